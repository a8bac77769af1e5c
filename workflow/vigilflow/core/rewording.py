"""Rewords errors and warnings for a caller who knows things by other names."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
    """Hold back the block's warnings, and give them at its end through `reword`."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
            yield
    finally:
        for text, category in dict.fromkeys((str(w.message), w.category) for w in caught):
            warnings.warn(reword(text), category, stacklevel=4)
