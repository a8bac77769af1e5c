"""Rewords errors and warnings for a caller who knows things by other names."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from vigilflow.core.errors import InputError, InputWarning


@contextmanager
def rewording_errors(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the text of an input error through `reword`."""
    try:
        yield
    except InputError as error:
        error.args = (reword(str(error)),)
        raise


@contextmanager
def rewording_warnings(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the text of each warning through `reword` as it is shown."""
    show = warnings.showwarning

    def show_reworded(message: Warning | str, category: type[Warning], *place: Any) -> None:
        """Show one warning."""
        show(
            category(reword(str(message))) if category is InputWarning else message,
            category,
            *place,
        )

    warnings.showwarning = show_reworded  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning = show
