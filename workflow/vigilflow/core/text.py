"""Decodes users' text, and splits it into cells.

It imports nothing heavy, because sheets are read each time Snakemake starts.
"""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import require_file, warn_cut_short
from vigilflow.core.limits import MAX_TEXT_BYTES, require_at_most

# Rarest first: a comma may be a decimal mark, and a space part of a name.
DELIMITERS = ("\t", ";", "|", ",", " ")
MISSING_CELLS = ("", ".", "-", "na", "n/a", "nan", "-nan", "#n/a", "null", "none")
# Up to this share of a column may be a spreadsheet's errors, or rows without a stamp.
MOST_BROKEN_SHARE = 0.1
LABEL_WORDS = {"alert": 0.0, "drowsy": 1.0}

# The encodings that are read. With any others, charset_normalizer takes µV for Chinese.
WIDE_ENCODINGS = ("utf_32", "utf_16", "utf_16_le", "utf_16_be")
_FILE_ENCODINGS = ("utf_8", "cp1252")
_FIELD_ENCODINGS = (*_FILE_ENCODINGS, "latin_1")
# Text in a wide encoding has a zero byte among this many first bytes.
_BYTES_BEFORE_A_ZERO = 256
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-ZÄÖÜА-Я/0]+[!?]|#N/?[ABDV]\b|#{3,}[,;|\t]")
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][+-]?[0-9]+)?")


class Decoded(NamedTuple):
    """Text, and the encoding that it was in. Both are empty if no encoding fits."""

    text: str
    encoding: str


def decode(content: bytes, encodings: tuple[str, ...] = _FIELD_ENCODINGS) -> Decoded:
    """Turn bytes into text. All text of users goes through this function.

    The default is for text inside a recording, and fits any bytes.
    """
    # Tables look messy to the library, so no candidate is dropped for its looks.
    matches = charset_normalizer.from_bytes(
        content, cp_isolation=list(encodings), threshold=math.inf, preemptive_behaviour=False
    )
    # Its own ranking would read the valid UTF-8 of ° as Â°, so the order of the encodings counts.
    by_encoding = {name: match for match in matches for name in match.could_be_from_charset}
    preferred = (by_encoding[name] for name in _FIELD_ENCODINGS if name in by_encoding)
    match = next(preferred, matches.best())
    if match is None:
        return Decoded("", "")
    return Decoded(str(match).lstrip("\ufeff"), match.encoding)


def file_encodings(content: bytes) -> tuple[str, ...]:
    """Return the encodings that a text file may be in. Only the wide ones have zero bytes."""
    return WIDE_ENCODINGS if b"\0" in content[:_BYTES_BEFORE_A_ZERO] else _FILE_ENCODINGS


def read_text(path: Path) -> str:
    """Return a file's text with `\\n` line ends, in whichever common encoding it was saved."""
    require_file(path)
    content = read_bytes(path)
    if len(content) % 2 and content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        warn_cut_short(path, "it ends inside a character")
        content = content[:-1]
    text, encoding = decode(content, file_encodings(content))
    if not encoding or "\0" in text:
        raise InputError(f"{path} is not a text file in a known encoding. Save it as UTF-8 text.")
    if encoding == "cp1252":
        warn(
            f"{path} is not UTF-8 and was read as Windows-1252. "
            "If a name comes out wrong, save the file as UTF-8."
        )
    if "\n" in text:
        # A script that joins columns to a Windows file leaves the old line end inside each row.
        text = text.replace("\r\t", "\t")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path) -> bytes:
    """The content of a text file. Zero bytes at its end are space that a crash left unwritten."""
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
    """Return the trimmed text of a field in a recording, such as a channel's name."""
    return _tidy(decode(field.replace(b"\0", b" ")).text)


def split_cells(path: Path, lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and trimmed cells."""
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
    """Return the trimmed cells of one row."""
    return next(split_cells(path, [line], delimiter))[1]


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip()


def is_comment(start: str) -> bool:
    """For a line or its first cell. A spreadsheet's #DIV/0! is a broken value, not a comment."""
    return start.startswith("#") and not _SPREADSHEET_ERROR.match(start)


def parse_number(cell: str) -> float | None:
    """The value of a cell with a decimal point or comma, or None if it is no number."""
    cell = cell.replace("−", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def code_name(cell: str) -> str:
    """A column of codes with gaps is often saved as 251.0."""
    number = parse_number(cell)
    return str(int(number)) if number is not None and cell.endswith(".0") else cell


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_CELLS
