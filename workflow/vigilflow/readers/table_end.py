"""The last line of a table, where a writer that crashed stops without ending it."""

import re
from pathlib import Path

from vigilflow.errors import warn
from vigilflow.readers.failures import warn_cut_short
from vigilflow.readers.table_layout import Layout
from vigilflow.readers.text import is_comment, parse_number, split_cells

_COMPARED_ROWS = 1000
# Among fewer, the last number may well be the shortest by chance.
_FEWEST_COMPARED_ROWS = 20


def drop_broken_end(path: Path, lines: list[str], layout: Layout, of_samples: bool) -> None:
    """Other tables than those `of_samples` are typed by hand, and a short row is refused later."""
    if not lines[-1].strip() or is_comment(lines[-1]) or len(lines) <= layout.first_line:
        return
    _, cells = next(split_cells(path, lines[-1:], layout.delimiter))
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
