"""Gives a file as its reader needs it: unpacked, and with the suffix that a library goes by."""

import gzip
import shutil
import weakref
import zlib
from pathlib import Path
from tempfile import mkdtemp
from typing import TYPE_CHECKING

from vigilflow.core.errors import InputError
from vigilflow.core.files import EXPORT_AGAIN, require_file, warn_cut_short
from vigilflow.core.limits import (
    FREELY_UNPACKED_BYTES,
    MAX_PACKING,
    MAX_TEXT_BYTES,
    MAX_UNPACKED_BYTES,
)
from vigilflow.io.formats.recognition import GZIP_SIGNATURE, PHYSIO, bare_suffix, format_of

# Before Python 3.12, only the platform's own class can be extended.
_Path = Path if TYPE_CHECKING else type(Path())
_OPENED_BY_SUFFIX = {".fif", ".gdf", ".xlsx", ".parquet"}
_PIECE_BYTES = 2**20
_TEXT_FORMATS = {".csv", ".tsv", ".txt", ".dat", ".asc", PHYSIO}
# After this many unpacked bytes, the size of the whole is estimated.
_PROBED_BYTES = 64 * 1024**2
# A gzip file ends with its unpacked size, in four bytes.
_GZIP_SIZE_BYTES, _GZIP_SIZE_WRAP = 4, 2**32
# Two estimates of a size agree if they differ by less than this share.
_SIZE_AGREEMENT = 0.05


class _TemporaryCopy(_Path):  # type: ignore[valid-type,misc]
    """The path of a copy, which lasts while a channel holds this path to load from."""

    original: Path | None = None

    def __format__(self, spec: str) -> str:
        """Return the original's name, so that messages name the user's file."""
        return str(self.original or self)


def unpacked(path: Path) -> Path:
    """Return the path itself, or a temporary copy if the file is packed or misnamed."""
    require_file(path)
    try:
        with path.open("rb") as file:
            is_packed = file.read(2) == GZIP_SIGNATURE
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Correct its permissions.") from error
    file_format, suffix = format_of(path), path.suffix.lower().replace(".xlsm", ".xlsx")
    is_misnamed = file_format != suffix and (
        file_format in _OPENED_BY_SUFFIX or suffix in (".xls", ".xlsx", ".parquet")
    )
    if not is_packed and not is_misnamed:
        return path
    folder = mkdtemp(prefix="vigilflow-")
    suffix = file_format if file_format in (".txt", *_OPENED_BY_SUFFIX) else bare_suffix(path)
    copy = _TemporaryCopy(folder, Path(path.name.removesuffix(".gz")).stem + suffix)
    copy.original = path
    weakref.finalize(copy, shutil.rmtree, folder, ignore_errors=True)
    try:
        _write_unpacked(copy, path, is_packed, is_text=file_format in _TEXT_FORMATS)
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path} is not a whole gzip file ({error}). {EXPORT_AGAIN}") from error
    except OSError as error:
        raise InputError(
            f"{path} cannot be unpacked into {folder} ({error}). Make room, or set TMPDIR."
        ) from error
    require_file(copy)
    return copy


def _write_unpacked(copy: Path, path: Path, is_packed: bool, is_text: bool) -> None:
    """Write the content of `path` to `copy`. Stop as soon as it is seen to be too large."""
    size = path.stat().st_size
    most_bytes = min(max(MAX_PACKING * size, FREELY_UNPACKED_BYTES), MAX_UNPACKED_BYTES)
    with path.open("rb") as file, copy.open("wb") as target:
        file.seek(max(size - _GZIP_SIZE_BYTES, 0))
        stated_bytes = int.from_bytes(file.read(), "little")
        file.seek(0)
        source = gzip.GzipFile(fileobj=file) if is_packed else file
        try:
            while piece := source.read1(_PIECE_BYTES):
                done_bytes = target.tell() + len(piece)
                if done_bytes > most_bytes:
                    remedy = "Unpack it yourself." if is_packed else f"Call it *{copy.suffix}."
                    raise InputError(
                        f"{path} holds over the limit of {most_bytes:,} bytes. {remedy}"
                    )
                if is_packed and is_text and done_bytes > _PROBED_BYTES:
                    total_bytes = _likely_unpacked_bytes(
                        done_bytes, file.tell() / size, stated_bytes
                    )
                    if total_bytes > MAX_TEXT_BYTES:
                        raise InputError(
                            f"{path} unpacks to about {total_bytes:,.0f} bytes of text, over the "
                            f"limit of {MAX_TEXT_BYTES:,}. Split it, or use EDF or Parquet."
                        )
                target.write(piece)
        except EOFError:
            warn_cut_short(path, f"it breaks off after {target.tell():,} unpacked bytes")


def _likely_unpacked_bytes(done_bytes: int, done_share: float, stated_bytes: int) -> float:
    """Estimate a gzip file's unpacked size from its first part and from the size at its end.

    Neither will do alone. The first part may pack better than the rest. The stated size wraps at
    4 GiB, covers only the last of several joined files, and is noise in a truncated file.
    """
    projected_bytes = done_bytes / done_share
    wraps = round((projected_bytes - stated_bytes) / _GZIP_SIZE_WRAP)
    unwrapped_bytes = stated_bytes + wraps * _GZIP_SIZE_WRAP
    if abs(unwrapped_bytes / projected_bytes - 1) < _SIZE_AGREEMENT:
        return unwrapped_bytes
    return min(stated_bytes, projected_bytes) if stated_bytes >= done_bytes else projected_bytes
