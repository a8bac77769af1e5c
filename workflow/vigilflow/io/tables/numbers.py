"""Tables of numbers, as signals or as features."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from vigilflow.core.errors import InputError, warn
from vigilflow.core.limits import require_few_channels
from vigilflow.io.channel_names import distinct, heading_key, infer_kind, split_unit
from vigilflow.io.stamps import rises, seconds_of_text
from vigilflow.io.tables.body import Message, drop_broken_end, take_messages
from vigilflow.io.tables.cells import read_cells, to_numbers
from vigilflow.io.tables.layout import Layout, find_layout
from vigilflow.io.tables.lines import table_lines

# Not ms alone, which in this field is also a microsleep.
_CLOCK = re.compile(
    r"t|seconds?|secs?|msec|millis(econds)?|date_?time|time_[0-9]+_?hz"
    r"|(times?|(\w+_)?time_?stamps?)(_(s|sec|ms|us|ns))?"
)
_MAYBE_A_CLOCK = re.compile(r"(?!reaction|response)\w+_times?")


@dataclass(frozen=True)
class NumberTable:
    """`numbers` and `texts` share out the columns, and are indexed by line of the file."""

    numbers: pd.DataFrame
    has_header: bool
    texts: pd.DataFrame
    # Those of all columns in their order, and the lines before the first row.
    headings: list[str] = field(default_factory=list)
    above: str = ""
    messages: list[Message] = field(default_factory=list)
    # The problem, where a header does not fit the rows.
    misfit: str = ""

    @property
    def text_columns(self) -> list[str]:
        return list(self.texts)


def is_clock_name(heading: str) -> bool:
    key = heading_key(heading)
    return bool(_CLOCK.fullmatch(key) or _MAYBE_A_CLOCK.fullmatch(key))


def is_clock(column: pd.Series) -> bool:
    """By its name. `blink_time` could be a duration, so it must also keep rising."""
    if _CLOCK.fullmatch(heading_key(str(column.name))):
        return True
    return is_clock_name(str(column.name)) and rises(column)


def clock_in_text(texts: pd.DataFrame) -> pd.Series | None:
    """The first column of dates or times of day that moves, in seconds."""
    for heading in filter(is_clock_name, texts):
        seconds = seconds_of_text(texts[heading])
        if seconds is not None and seconds.max() > seconds.min():
            return seconds
    return None


def read_number_table(path: Path, of_samples: bool = False) -> NumberTable:
    """A table `of_samples` may break off in a row, and may have messages among its rows."""
    if path.suffix.lower() == ".parquet":
        return _converted(path, _parquet_cells(path), True, of_samples)
    lines = table_lines(path, lambda top: find_layout(path, top))
    layout = find_layout(path, lines)
    drop_broken_end(path, lines, layout, of_samples)
    if layout.misfit and not (of_samples and layout.misfit.is_certain):
        warn(f"{misfit_problem(path, layout)} Until then the columns have numbers for names.")
    if not of_samples:
        return _from_lines(path, lines, layout, of_samples)
    require_few_channels(path, layout.width)
    try:
        return _from_lines(path, lines, layout, of_samples)
    except InputError:
        # Looking at each line is slow, so it is done only for a table that does not read as it is.
        clocks = [i for i, heading in enumerate(layout.header or []) if is_clock_name(heading)]
        if not clocks or not (messages := take_messages(path, lines, layout, clocks)):
            raise
    table = replace(_from_lines(path, lines, layout, of_samples), messages=messages)
    warn(
        f"{path}: {len(messages):,} rows have words in place of values, first '{messages[0].text}' "
        f"at line {messages[0].line}. They are read as events. Correct them if they are samples."
    )
    return table


def misfit_problem(path: Path, layout: Layout) -> str:
    assert layout.misfit
    return (
        f"{path}, line {layout.misfit.line}: the header has {layout.misfit.names} names, but the "
        f"rows have {layout.width} cells. Correct it, so that each column has one name."
    )


def _from_lines(path: Path, lines: list[str], layout: Layout, of_samples: bool) -> NumberTable:
    cells = read_cells(path, lines, layout)
    headings = layout.header or [""] * layout.width
    # Beside named columns, an unnamed one holds row numbers or follows a closing delimiter.
    unnamed = [
        column
        for index, column in enumerate(cells)
        if not headings[index]
        and (
            (layout.header and index == 0)
            or (index == layout.width - 1 and cells[column].isna().all())
        )
    ]
    cells = cells.drop(columns=unnamed)
    return replace(
        _converted(path, cells, layout.header is not None, of_samples, layout.delimiter),
        above="\n".join(lines[: layout.first_line - 1]),
        misfit=misfit_problem(path, layout) if layout.misfit and layout.misfit.is_certain else "",
    )


def _parquet_cells(path: Path) -> pd.DataFrame:
    from vigilflow.io.tables.parquet import parquet_frame

    cells = parquet_frame(path)
    return cells.set_axis(distinct(list(cells)), axis=1)


def _converted(
    path: Path, cells: pd.DataFrame, has_header: bool, of_samples: bool, delimiter: str = ""
) -> NumberTable:
    unused = [
        name
        for name in cells
        if of_samples and infer_kind(split_unit(name)[0]) == "other" and not is_clock_name(name)
    ]
    numbers = to_numbers(path, cells, unused, delimiter)
    if numbers.empty:
        raise InputError(f"{path} has no column of numbers. Is it the right file?")
    texts, numbers = cells.drop(columns=list(numbers)), _drop_empty_rows(path, numbers, cells)
    return NumberTable(numbers, has_header, texts.loc[numbers.index], list(cells))


def _drop_empty_rows(path: Path, numbers: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
    empty = cells.isna().all(axis=1).to_numpy()
    if any(is_clock(numbers[name]) if name in numbers else is_clock_name(name) for name in cells):
        return numbers[~empty]
    # Without a clock, dropping an inner row would shift everything after it.
    inside = np.maximum.accumulate(~empty[::-1])[::-1]
    if (empty & inside).any():
        warn(
            f"{path}: {(empty & inside).sum()} empty rows, first at line "
            f"{numbers.index[empty & inside][0]}, count as missing values and keep their place "
            "in time. Delete them if they are only spacing."
        )
    return numbers[inside]
