"""Files and folders that are either whole or absent."""

import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from vigilflow.errors import InputError


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """A temporary path, for a file or a folder, that becomes `path` if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    # The leading dot hides it from readers of a whole folder.
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield partial
        if partial.is_file():
            # Or a node's crash could keep the new name and lose the content.
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        _remove(partial)


def require_writable(path: Path, option: str, others: Iterable[Path]) -> None:
    """For an output, before the work that would be lost on it."""
    if path.is_dir():
        raise InputError(f"{option}: {path} is a folder. Name a file.")
    if any(path.resolve() == other.resolve() for other in others):
        raise InputError(f"{option}: {path} is also named for something else. Choose another name.")
    if path.exists() and not path.is_file():
        raise InputError(f"{option}: {path} is not an ordinary file. Name one.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{option}: {folder} is no folder that may be written. Choose another.")


def remove_partial_files(folder: Path, deep: bool = True) -> None:
    """What killed jobs have left."""
    for partial in list(folder.glob(f"{'**/' if deep else ''}.*.[0-9]*.partial")):
        _remove(partial)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
