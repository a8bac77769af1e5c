"""Reads a large table's columns quickly, by the rules of `body` and `number_parser`.

pandas and PyArrow read the columns whose numbers can be read in only one way. In every other
column, each distinct cell goes through the `NumberParser`.
"""

import io
import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vigilflow.core.errors import InputError, warn
from vigilflow.core.naming import format_count
from vigilflow.core.text import MISSING_CELLS, MOST_BROKEN_SHARE, is_missing
from vigilflow.io.channel_names import heading_key, is_event_column
from vigilflow.io.tables.body import body_rows, split_row
from vigilflow.io.tables.layout import Layout
from vigilflow.io.tables.number_parser import NumberParser, is_broken, is_number, not_a_number_error

# Dates are none, and nor are points such as (0.5, 0.4).
_NEARLY_A_NUMBER = re.compile(
    "(?![0-9]+[.][0-9]+[.][0-9]{4}$|[(].*, )[-+(]?[0-9][0-9.,' \xa0\u202f]*[%)]?"
)
_WITH_UNIT = re.compile(r"-?[0-9][0-9.,]* ?([mnuµμ]?[sv]|[mc]m|deg|°|px|hz)", re.IGNORECASE)
# Text even where it looks like a number: software 1.145.28180, stimulus 12, key 1.
_DESCRIPTION = re.compile(r"(\w+_)?(name|version|firmware|event_(value|data))|key_press_event")
_FLAG_VALUES = {"true": 1.0, "false": 0.0}


def read_cells(path: Path, lines: list[str], layout: Layout) -> pd.DataFrame:
    """Return a table's cells, indexed by line. Columns of plain numbers are numbers already."""
    rows = dict(body_rows(path, lines, layout))
    by_spaces = layout.delimiter == " "
    for number, line in rows.items():
        width = len(line.split()) if by_spaces else line.count(layout.delimiter) + 1
        # A delimiter in quotes is counted too, and may hide that a cell is lacking.
        if width == layout.width and not ('"' in line and _has_quoted(layout.delimiter, line)):
            continue
        if not any(split_row(path, number, line, layout)):
            rows[number] = ""
        elif width < layout.width:
            rows[number] += layout.delimiter * (layout.width - width)
    content = "\n".join([*rows.values(), ""]).encode()

    def read_columns(places: Sequence[int], dtype: type | None) -> pd.DataFrame:
        """Return the columns at these places, of one type or of those that pandas infers."""
        return pd.read_csv(
            io.BytesIO(content),
            dtype=dtype,
            sep=r"\s+" if by_spaces else layout.delimiter,
            names=range(layout.width),
            usecols=places,
            keep_default_na=False,
            na_values=[""],
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )

    try:
        cells = read_columns(range(layout.width), None)
        if places := _floats_to_read_as_text(cells):
            cells[places] = read_columns(places, object)
        cells.index = list(rows)
    except ValueError as error:
        raise InputError(f"{path} cannot be split into rows. Is a quote left open?") from error
    return cells.set_axis(layout.column_names, axis=1)


def _has_quoted(delimiter: str, line: str) -> bool:
    """Return whether a line has the delimiter between quotes."""
    return delimiter in "".join(line.split('"')[1::2])


def _may_hide_thousands(values: pd.Series) -> bool:
    """Return whether 996, 1.0 and 1.004 could be the values 996, 1,000 and 1,004."""
    sizes = np.abs(values.to_numpy(float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return bool(len(sizes) and ((sizes >= 1) & (sizes < 1000) & (sizes.round(3) == sizes)).all())


def _floats_to_read_as_text(cells: pd.DataFrame) -> list[int]:
    """Return the places of the columns in which pandas may have misread a thousands separator."""
    # Whole numbers with gaps are floats too, without any point in the file.
    with_points = {
        place: column
        for place, (_, column) in enumerate(cells.items())
        if column.dtype.kind == "f" and (column.notna().all() or (column % 1 > 0).any())
    }
    doubtful = {place: c.abs() for place, c in with_points.items() if _may_hide_thousands(c)}
    if not doubtful:
        return []
    texts = (column.astype("string") for _, column in cells.items() if column.dtype.kind == "O")
    if any(text.str.fullmatch("[^a-zA-Z:]*[0-9],[0-9]+").any() for text in texts):
        return list(doubtful)
    others = (column for place, column in with_points.items() if place not in doubtful)
    is_point_proven = any((column % 1 > 0).any() for column in others)
    has_hundreds = any(((sizes % 1 == 0) & (sizes >= 100)).any() for sizes in doubtful.values())
    return list(doubtful) if has_hundreds and not is_point_proven else []


def to_numbers(
    path: Path, cells: pd.DataFrame, unused: Collection[str], delimiter: str = ""
) -> pd.DataFrame:
    """Return the columns that hold numbers. Only the `unused` may have many broken cells."""
    plain, marked_cells, texts = {}, {}, {}
    for name, column in cells.items():
        if column.dtype.kind in "mMc" or _DESCRIPTION.fullmatch(heading_key(name)):
            continue
        if quick := _read_plain_column(column):
            plain[name], marked_cells[name] = quick
        elif _holds_numbers(path, text := column.astype("string").fillna("").str.strip()):
            texts[name] = text
    # A plain column proves its decimal mark, and any fraction with that mark stands for it.
    evidence = {name: [f"0{mark}5" for mark in lines] for name, lines in marked_cells.items()}
    evidence |= {name: list(text.unique()) for name, text in texts.items()}
    parser, columns = NumberParser(evidence, delimiter, len(cells)), {}
    for name in cells:
        if name in texts:
            columns[name] = _parse_column(path, texts[name], parser)
        elif name in plain:
            columns[name] = plain[name]
            for mark, line in sorted(marked_cells[name].items(), key=lambda item: item[1]):
                parser.require_mark(mark, str(cells[name][line]), f"{path}, line {line}")
    return _without_broken_cells(path, pd.DataFrame(columns), cells, unused)


def _read_plain_column(column: pd.Series) -> tuple[pd.Series, dict[str, int]] | None:
    """Return a column's values and the first line of each decimal mark, if it needs no parser."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.astype(float)
        is_fraction = values % 1 > 0
        return values, {".": is_fraction.idxmax()} if is_fraction.any() else {}
    try:
        text = pa.array(column, pa.large_string(), from_pandas=True)
        text = pc.if_else(pc.is_in(pc.ascii_lower(text), pa.array(MISSING_CELLS)), None, text)
        numbers = pc.replace_substring(text, ",", ".").cast(pa.float64())
    except (pa.ArrowException, TypeError):
        return None
    values = pd.Series(np.asarray(numbers), column.index, name=column.name)
    firsts = {mark: pc.index(pc.match_substring(text, mark), True).as_py() for mark in ".,"}
    lines = {mark: column.index[row] for mark, row in firsts.items() if row >= 0}
    is_proven = len(lines) == 1 and (values % 1 > 0).any() and not _may_hide_thousands(values)
    return (values, lines) if is_proven or not lines else None


def _holds_numbers(path: Path, column: pd.Series) -> bool:
    """Return whether most of a column's filled cells are meant as numbers."""
    counts = column.value_counts(sort=False)
    filled = {
        cell: n
        for cell, n in zip(counts.index.tolist(), counts, strict=True)
        if not is_missing(cell)
    }
    others = [cell for cell in filled if not (is_number(cell) or cell.lower() in _FLAG_VALUES)]
    # Digits with separators are numbers to the user. So such a cell is refused, not its column.
    words = [cell for cell in others if not (is_broken(cell) or _NEARLY_A_NUMBER.fullmatch(cell))]
    if sum(map(filled.__getitem__, words)) <= sum(filled.values()) / 2:
        return not (others and is_event_column(str(column.name)))
    if all(map(_WITH_UNIT.fullmatch, filled)):
        warn(
            f"{path}: column '{column.name}' is left out, as its cells have units, such as "
            f"'{words[0]}'. To use it, move the unit to its heading."
        )
    return False


def _parse_column(path: Path, column: pd.Series, parser: NumberParser) -> pd.Series:
    """Return a column's values, with infinity for a broken cell. Equal cells are parsed once."""
    codes, cells = pd.factorize(column)
    first_lines = column.index[np.unique(codes, return_index=True)[1]]
    name, place, values = str(column.name), f"{path}, line", []
    for cell, line in zip(cells.tolist(), first_lines.tolist(), strict=True):
        value = np.inf if is_broken(cell) else _FLAG_VALUES.get(cell.lower())
        values.append(parser.parse(cell, name, f"{place} {line}") if value is None else value)
    return pd.Series(np.array(values)[codes], column.index, name=name)


def _without_broken_cells(
    path: Path, numbers: pd.DataFrame, cells: pd.DataFrame, unused: Collection[str]
) -> pd.DataFrame:
    """Make broken cells missing, with a warning. Refuse a column in use that has many."""
    broken = np.isinf(numbers)
    if not broken.any(axis=None):
        return numbers
    for name in numbers:
        if broken[name].mean() > MOST_BROKEN_SHARE and name not in unused:
            line = broken[name].idxmax()
            raise not_a_number_error(cells[name][line], name, f"{path}, line {line}")
    line = broken.any(axis=1).idxmax()
    name = broken.loc[line].idxmax()
    warn(
        f"{path}, line {line}: '{cells[name][line]}' in column '{name}' is read as a missing "
        f"value, {format_count(int(broken.sum().sum()), 'such cell')} in all. Correct them if they "
        "should have values."
    )
    return numbers.mask(broken)
