"""Turns users' names into path parts, sort keys and seeds, and files into digests."""

import hashlib
import re
from pathlib import Path

_SAFE = re.compile(r"[a-z0-9][a-z0-9_-]{0,39}")
_STAMPED_BYTES = 65_536


def digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_stamp(path: str | Path) -> list[int | str]:
    """Changes when another file takes this one's place, without reading all of it.

    Files of equal length from one archive share size and time, so their two ends count too.
    """
    status = Path(path).stat()
    with Path(path).open("rb") as file:
        ends = hashlib.sha256(file.read(_STAMPED_BYTES))
        file.seek(max(status.st_size - _STAMPED_BYTES, 0))
        ends.update(file.read(_STAMPED_BYTES))
    return [status.st_size, status.st_mtime_ns, ends.hexdigest()[:16]]


def slug(name: str) -> str:
    """A path part that is safe in any shell and distinct on file systems that ignore case."""
    if _SAFE.fullmatch(name):
        return name
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:30] or "x"
    return f"{readable}.{digest(name)[:8]}"


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts s2 before s10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def derive_seed(seed: int, *unit: object) -> int:
    """A seed for one unit of work, the same whichever job happens to run it."""
    return int(digest(repr((seed, *map(str, unit))))[:8], 16)


def column_key(name: str) -> str:
    """A column's name without the differences of case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
