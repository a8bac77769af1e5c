"""Decodes users' text, and splits it into cells.

It imports nothing heavy, because sheets are read each time Snakemake starts. chardet finds the
encoding, because charset-normalizer judges by looks and misreads valid UTF-8 with many symbols.
"""

import csv
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import require_file, warn_cut_short
from vigilflow.core.limits import MAX_TEXT_BYTES, require_at_most

# Rarest first: a comma may be a decimal mark, and a space part of a name.
DELIMITERS = ("\t", ";", "|", ",", " ")
MISSING_CELLS = ("", ".", "-", "na", "n/a", "nan", "-nan", "#n/a", "null", "none")
# Up to this share of a column may be a spreadsheet's errors, or rows without a stamp.
MOST_BROKEN_SHARE = 0.1
LABEL_WORDS = {"alert": 0.0, "drowsy": 1.0}

# Only these encodings are read. With all that it knows, chardet may take µV for another script.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_PLAIN_ASCII = b"\t\n\r" + bytes(range(32, 127))
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-ZÄÖÜА-Я/0]+[!?]|#N/?[ABDV]\b|#{3,}[,;|\t]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")


class Decoded(NamedTuple):
    """Text, and the encoding that it was in."""

    text: str
    encoding: str


def decode(content: bytes) -> Decoded:
    """Return the text in these bytes, and the name of the encoding that was detected.

    All users' text is decoded here. A byte that stands for no character becomes U+FFFD.
    """
    # Most text and nearly all fields of headers are plain, and need not wait for chardet's models.
    if content and not content.translate(None, _PLAIN_ASCII):
        return Decoded(content.decode("ascii"), "ascii")
    import chardet

    # Every byte is examined, as a file's first µ may stand in its last line.
    guess = chardet.detect(
        content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1, compat_names=False
    )
    # chardet names no encoding for text with many control characters.
    encoding = guess["encoding"] or "utf-8"
    return Decoded(content.decode(encoding, "replace").lstrip("\ufeff"), encoding)


def read_text(path: Path) -> str:
    r"""Return a file's text with `\n` line ends, in whichever common encoding it was saved.

    Warn if it was read as Windows-1252, or was cut short. A missing, empty, binary or overlarge
    file raises an input error.
    """
    require_file(path)
    content = read_bytes(path)
    # Zero bytes belong to characters of two or four bytes, so an odd last byte is part of one.
    is_cut = len(content) % 2 and b"\0" in content
    text, encoding = decode(content[:-1] if is_cut else content)
    if "\0" in text:
        raise InputError(f"{path} is not a text file in a known encoding. Save it as UTF-8 text.")
    if is_cut:
        warn_cut_short(path, "it ends inside a character")
    if encoding == "cp1252":
        warn(
            f"{path} is not UTF-8 and was read as Windows-1252. "
            "If a name comes out wrong, save the file as UTF-8."
        )
    text = text.rstrip("\x1a")
    if "\r" not in text:
        return text
    if "\n" in text:
        # A script that joins columns to a Windows file leaves the old line end inside each row.
        text = text.replace("\r\t", "\t")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path) -> bytes:
    """Return a text file's bytes, without the zero bytes that a crash may leave at its end.

    Removing them gives a warning. A file with zero bytes elsewhere, as in UTF-16, is returned
    whole. An overlarge or unreadable file raises an input error.
    """
    remedy = "Split it, or use EDF or Parquet."
    require_at_most(path, path.stat().st_size, MAX_TEXT_BYTES, "bytes of text", remedy)
    try:
        content = path.read_bytes()
    except PermissionError as error:
        raise InputError(f"{path} may not be read. Correct its permissions.") from error
    written = content.rstrip(b"\0")
    if written and len(written) < len(content) and b"\0" not in written:
        warn_cut_short(path, "it ends in zero bytes")
        return written
    return content


@lru_cache(maxsize=4096)
def decode_field(field: bytes) -> str:
    """Decode a field of a recording's header, such as a channel's name, and return it trimmed.

    The encoding is detected, and zero bytes count as spaces.
    """
    return _tidy(decode(field.replace(b"\0", b" ")).text)


def split_cells(path: Path, lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Parse `lines` as CSV, and yield (line number from 1, trimmed cells) for each row.

    A quoted cell may span lines. If `delimiter` is a space, any run of spaces and tabs separates
    cells. `path` only names the file in the input error for malformed text.
    """
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, [_tidy(cell) for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Is a quote left open?") from error


def split_line(path: Path, line: str, delimiter: str) -> list[str]:
    """Return the trimmed cells of one line of CSV. `path` only names the file in an error."""
    return next(split_cells(path, [line], delimiter))[1]


def _tidy(cell: str) -> str:
    """Return a cell without outer spaces, and with one spelling for each accented letter."""
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()


def is_comment(start: str) -> bool:
    """Return whether a line or its first cell starts with #, and is no error such as #DIV/0!."""
    return start.startswith("#") and not _SPREADSHEET_ERROR.match(start)


def parse_number(cell: str) -> float | None:
    """Return the value of a cell with a decimal point or comma, or None if it is no number."""
    cell = cell.replace("−", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def normalise_event_code(cell: str) -> str:
    """Return an event code without the ".0" of a whole number, and any other text unchanged.

    A column with gaps is often saved with 251.0 for 251.
    """
    number = parse_number(cell)
    return str(int(number)) if number is not None and cell.endswith(".0") else cell


def is_missing(cell: str) -> bool:
    """Return whether a trimmed cell stands for a missing value."""
    return cell.lower() in MISSING_CELLS
