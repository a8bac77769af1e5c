"""The one kind of error that reaches users as a message instead of a traceback."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something in the user's files or config is wrong. The text names it and the remedy."""


class UnknownRateError(InputError):
    """A file does not say its sampling rate, and can be read once that is given."""


class InputWarning(UserWarning):
    """The input was usable, but the user should know how it was read."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that helps with an unknown name."""
    by_lower_case = {str(option).lower(): option for option in known}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    options = list(by_lower_case.values())
    listing = ", ".join(options[:30]) + (", ..." if len(options) > 30 else "")
    guess = f"Did you mean '{by_lower_case[close[0]]}'? " if close else ""
    return f"{guess}Choose from: {listing}." if options else "There is none to choose from."
