"""How readers report a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vigilflow.errors import InputError, InputWarning, warn

EXPORT_AGAIN = "Copy or export it again."


@contextmanager
def as_input_error(path: Path, what: str, remedy: str = EXPORT_AGAIN) -> Iterator[None]:
    """Around a library's parser, which can fail at any step with an error of its own."""
    try:
        yield
    except (InputError, InputWarning):
        raise
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Correct its permissions.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is not a readable {what} ({cause}). {remedy}") from error


def warn_cut_short(path: Path, evidence: str) -> None:
    warn(f"{path} was cut short: {evidence}. What is there is read.")
