"""Small tables with named columns: sheets, events and responses."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path

from vigilflow.core.errors import InputError, suggest, warn
from vigilflow.core.limits import MAX_ROWS
from vigilflow.core.text import is_missing, split_line
from vigilflow.io.formats.unpacking import unpacked
from vigilflow.io.tables.body import body_rows, split_row
from vigilflow.io.tables.layout import Layout, RequiredColumns, find_layout
from vigilflow.io.tables.lines import table_lines
from vigilflow.io.tables.number_parser import NumberParser

_LISTED_LINES = 50
CHANNEL_COLUMNS = ("channel", "channels", "ch_names")
# The channels 1,2 or the session 1.2 say nothing about the decimal mark.
_NAME_COLUMNS = ("subject", "session", "recording", *CHANNEL_COLUMNS)
_LEAST_MISSPELLING_SIMILARITY = 0.8


@dataclass(frozen=True)
class Row:
    where: str
    cells: dict[str, str]
    # All rows of a table share one.
    parser: NumberParser = field(
        default_factory=lambda: NumberParser({}), repr=False, compare=False
    )

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def has(self, column: str) -> bool:
        return not is_missing(self.text(column))

    def number(self, column: str) -> float | None:
        """Return a cell's value, or None if it is missing."""
        value = self.parser.parse(self.text(column), column, self.where)
        return None if math.isnan(value) else value

    def required_number(self, column: str) -> float:
        value = self.number(column)
        if value is None:
            raise InputError(f"{self.where}: {column} is empty. Fill it in or delete the row.")
        return value


def read_rows(
    path: Path,
    required: Collection[str],
    aliases: Mapping[str, str] | None = None,
    header: Sequence[str] = (),
) -> list[Row]:
    """Return the filled rows below the header, which is the line that names the required columns.

    `aliases` are other keys that mean a column. `header` is for a table with tabs that has none.
    """
    columns = RequiredColumns(required, aliases or {})
    lines = table_lines(unpacked(path), lambda top: find_layout(path, top, columns))
    if len(lines) > MAX_ROWS:
        raise InputError(f"{path} is over the limit of {MAX_ROWS:,} rows. Split it.")
    top = ["\t".join(header)] if header else lines
    layout = find_layout(path, top, columns)
    if header and lines[:1] != top:
        layout = replace(layout, first_line=1)
    keys = columns.keys_of(layout.header or [])
    by_line = {
        number: {key: cell for key, cell in zip(keys, cells, strict=True) if key}
        for number, cells in _split_filled_rows(path, lines, layout).items()
    }
    by_column = {
        key: [cells[key] for cells in by_line.values()]
        for key in keys
        if key and key not in _NAME_COLUMNS
    }
    parser = NumberParser(by_column, layout.delimiter, len(by_line))
    return [Row(f"{path}, line {number}", cells, parser) for number, cells in by_line.items()]


def _split_filled_rows(path: Path, lines: list[str], layout: Layout) -> dict[int, list[str]]:
    """Return the cells of each filled row by its line. One error names all rows that are long."""
    texts = dict(body_rows(path, lines, layout))
    rows, errors = {}, {}
    for number, text in texts.items():
        try:
            if any(cells := split_row(path, number, text, layout)):
                rows[number] = cells
        except InputError as error:
            errors[number] = error
    if errors:
        first, *others = list(errors)[:_LISTED_LINES]
        also = f" Also too long: line {', '.join(map(str, others))}." if others else ""
        raise InputError(f"{errors[first]}{also}")
    if lines[-1].strip() and len(rows) > 2:
        *widths, last_width = (len(split_line(path, texts[n], layout.delimiter)) for n in rows)
        if last_width < min(widths):
            warn(
                f"{path}, line {max(rows)} may have been cut short: it has fewer cells than all "
                "others, and no line end. Delete that line if it is wrong, or else end it."
            )
    return rows


def refuse_misspelt_columns(path: Path, columns: Collection[str], known: Collection[str]) -> None:
    """Columns of the user's own are welcome, but a near miss would be ignored silently."""
    absent = [name for name in known if name not in columns]
    for column in columns:
        if column not in known and get_close_matches(
            column, absent, n=1, cutoff=_LEAST_MISSPELLING_SIMILARITY
        ):
            raise InputError(f"{path}: unknown column '{column}'. {suggest(column, absent)}")
