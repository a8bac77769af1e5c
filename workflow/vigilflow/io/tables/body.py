"""Takes the rows below a table's header: comments, quotes, messages and a cut end.

Signals, features, sheets, events and standard input all get their rows from here.
"""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import warn_cut_short
from vigilflow.core.text import is_comment, is_missing, parse_number, split_line
from vigilflow.io.tables.layout import Layout
from vigilflow.io.tables.number_parser import is_broken, is_number

_LONGEST_NOTE_LINES = 100
_MESSAGE_MARKS = ("MSG", "MESSAGE", "EVENT", "EVT")
_WORDS = re.compile(r"(# )?[^\W\d]")
_NOT_MESSAGES = ("true", "false")
_COMPARED_ROWS = 1000
# Among fewer, the last number may well be the shortest by chance.
_FEWEST_COMPARED_ROWS = 20


class OpenQuoteError(InputError):
    """A quote is not closed. With `at_end`, lines that are yet to come may close it."""

    def __init__(self, message: str, line: int = 0, at_end: bool = False) -> None:
        super().__init__(message)
        self.line, self.at_end = line, at_end


def body_rows(
    path: Path, lines: list[str], layout: Layout, lines_before: int = 0
) -> Iterator[tuple[int, str]]:
    """Yield the line number and the text of each row, without comments and empty lines.

    `lines_before` counts the lines of a stream that came before `lines`.
    """
    skipped = max(layout.first_line - 1 - lines_before, 0)
    numbered = enumerate(lines[skipped:], lines_before + skipped + 1)
    # A quote inside a cell, as in 24", opens nothing.
    delimiter, quoted = re.escape(layout.delimiter), '"(?:[^"]|"")*+'
    whole_cell = f' *+(?:{quoted}"|(?!"))[^{delimiter}]*+{delimiter}'
    open_quote = re.compile(f"(?:{whole_cell})*+ *+{quoted}")
    for number, line in numbered:
        if not (layout.keeps_blank_lines or line.strip(" ")):
            continue
        if "#" in line and _is_note(path, line, layout):
            continue
        while '"' in line and open_quote.fullmatch(line):
            line = _read_to_closing_quote(path, number, line, numbered, layout.delimiter)
        yield number, line


def _is_note(path: Path, line: str, layout: Layout) -> bool:
    """Return whether a line is a comment. A typed name may begin with #, but not with '# '."""
    if not is_comment(line.lstrip(' "') if layout.is_typed else line):
        return False
    if not layout.is_typed:
        return True
    first, *others = split_line(path, line, layout.delimiter)
    return first[1:2] in ("", " ") or not any(others)


def _read_to_closing_quote(
    path: Path, number: int, line: str, following: Iterator[tuple[int, str]], delimiter: str
) -> str:
    """Return a line joined with those over which its note in quotes runs.

    A quote that was left open would swallow whole rows, and is refused.
    """
    problem = f"{path}, line {number}: a quote is left open. Close or remove it."
    parts = [line]
    for _, text in islice(following, _LONGEST_NOTE_LINES):
        parts.append(text)
        starts_with_number = is_number(text.partition(delimiter)[0])
        if starts_with_number and text.count(delimiter) == line.count(delimiter) > 0:
            raise OpenQuoteError(problem)
        if re.match(f'(?:[^"]|"")*+" *({re.escape(delimiter)}|$)', text):
            return "\n".join(parts)
        # A stray quote further down would close it, but in the middle of a cell.
        if '"' in text.replace('""', ""):
            raise OpenQuoteError(problem)
    raise OpenQuoteError(problem, number, at_end=len(parts) <= _LONGEST_NOTE_LINES)


def split_row(path: Path, number: int, line: str, layout: Layout) -> list[str]:
    """Return a row's cells, one for each column. Refuse a row in which a cell may have slipped."""
    cells = split_line(path, line, layout.delimiter)
    is_long = any(cells[layout.width :])
    if is_long or (any(cells) and len(cells) < layout.least_width):
        remedy = (
            f"Put quotes around a cell that contains {layout.delimiter!r}."
            if is_long
            else "Complete the row, with NaN for a missing value, or delete it."
        )
        raise InputError(
            f"{path}, line {number} has {len(cells)} cells, but the table has {layout.width} "
            f"columns. {remedy}"
        )
    return cells[: layout.width] + [""] * (layout.width - len(cells))


class Message(NamedTuple):
    line: int
    stamp: float | None
    text: str


def take_messages(path: Path, lines: list[str], layout: Layout, clocks: list[int]) -> list[Message]:
    """Empties the lines that have words in place of values. `clocks` are columns of stamps."""
    messages = []
    for number in range(layout.first_line, len(lines) + 1):
        line = lines[number - 1]
        if is_comment(line) or not re.search(r"[^\W\d_eE]", line):
            continue
        cells = split_line(path, line, layout.delimiter)
        words = [
            index
            for index, cell in enumerate(cells)
            if _WORDS.match(cell)
            and not (is_missing(cell) or is_broken(cell))
            and cell.lower() not in _NOT_MESSAGES
        ]
        if not words or (len(cells) == layout.width and not set(words) & set(layout.numeric)):
            continue
        numbers = [index for index, cell in enumerate(cells) if is_number(cell)]
        marks = [index for index in words if cells[index].upper() in _MESSAGE_MARKS]
        # Words beside values are a broken sample, unless the line says that it is a message.
        if not marks and not set(numbers) <= set(clocks):
            continue
        at = clocks[0] if clocks[0] in numbers else numbers[0] if marks and numbers else None
        told = [i for i in range(words[0], len(cells)) if i not in (at, *marks[:1])]
        # Before the words of a marked line may come further bookkeeping, such as the trial.
        told = told[next((n for n, index in enumerate(told) if index in words), 0) :]
        text = " ".join(cells[index] for index in told if not is_missing(cells[index]))
        stamp = None if at is None else parse_number(cells[at])
        messages.append(Message(number, stamp, text.removeprefix("# Message: ") or cells[words[0]]))
        lines[number - 1] = ""
    return messages


def drop_broken_end(path: Path, lines: list[str], layout: Layout, of_samples: bool) -> None:
    """Other tables than those `of_samples` are typed by hand, and a short row is refused later."""
    if not lines[-1].strip() or is_comment(lines[-1]) or len(lines) <= layout.first_line:
        return
    cells = split_line(path, lines[-1], layout.delimiter)
    in_exponent = re.fullmatch(r"[-+0-9.,]+[eE][-+]?", cells[-1])
    if of_samples and (len(cells) < layout.least_width or in_exponent):
        _drop(path, lines)
    elif len(cells) == layout.width and parse_number(cells[-1]) is not None:
        _check_last_number(path, lines, layout, cells[-1])


def _check_last_number(path: Path, lines: list[str], layout: Layout, last: str) -> None:
    """Many whole files lack the last line end, so only a number unlike the others shows a cut."""
    before = lines[max(layout.first_line - 1, len(lines) - 1 - _COMPARED_ROWS) : -1]
    ends = (line.strip().rpartition(layout.delimiter)[2].strip() for line in before)
    others = [cell for cell in ends if parse_number(cell) is not None]
    if len(others) < _FEWEST_COMPARED_ROWS:
        return
    formats = set(map(_after_the_mark, others))
    if len(formats) == 1 and _after_the_mark(last) < formats.pop():
        _drop(path, lines)
    elif len(last) < min(map(len, others)):
        warn(
            f"{path} may have been cut short: its last number, {last}, is shorter than those "
            "above it, and no line end follows. Delete that line if it is wrong, or else end it."
        )


def _after_the_mark(number: str) -> int:
    return len(number.replace(",", ".").partition(".")[2])


def _drop(path: Path, lines: list[str]) -> None:
    warn_cut_short(path, f"its last line, {len(lines)}, is incomplete")
    lines[-1] = ""
