"""Columns of cells as numbers, also after a spreadsheet has had its way with them."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from vigilflow.core.errors import InputError, warn
from vigilflow.core.naming import format_count
from vigilflow.core.text import BROKEN_CELL, MISSING_CELLS, MOST_BROKEN_SHARE
from vigilflow.io.channel_names import heading_key, is_event_column

# Dates are none, and nor are points such as (0.5, 0.4).
_NEARLY_A_NUMBER = "(?![0-9]+[.][0-9]+[.][0-9]{4}$|[(].*, )[-+(]?[0-9][0-9.,' \xa0\u202f]*[%)]?"
_WITH_UNIT = r"-?[0-9][0-9.,]* ?([mnuµμ]?[sv]|[mc]m|deg|°|px|hz)"
# Text even where it looks like a number: software 1.145.28180, stimulus 12, key 1.
_DESCRIPTION = re.compile(r"(\w+_)?(name|version|firmware|event_(value|data))|key_press_event")


def to_numbers(path: Path, cells: pd.DataFrame, unused: Collection[str]) -> pd.DataFrame:
    """The columns that hold numbers. Only the `unused` may have more than a few broken cells."""
    columns, broken = {}, {}
    for name in cells:
        if (values := _column(path, cells[name])) is None:
            continue
        if (is_broken := np.isinf(values)).any():
            if is_broken.mean() > MOST_BROKEN_SHARE and name not in unused:
                raise _not_a_number(path, cells[name], is_broken.idxmax())
            broken[name] = is_broken
        columns[name] = values.mask(is_broken) if name in broken else values
    _refuse_mixed_decimal_marks(path, cells[list(columns)])
    if broken:
        name, line = min(((n, own.idxmax()) for n, own in broken.items()), key=lambda at: at[1])
        warn(
            f"{path}, line {line}: '{cells[name][line]}' in column '{name}' is read as a missing "
            f"value, {format_count(sum(int(own.sum()) for own in broken.values()), 'such cell')} in "
            "all. Correct them if they should have values."
        )
    return pd.DataFrame(columns)


def _not_a_number(path: Path, column: pd.Series, line: int) -> InputError:
    where = f"{path}, line {line}"
    if pd.api.types.is_numeric_dtype(column):
        return InputError(
            f"{where}: column '{column.name}' is infinite. Leave the cell empty if the value is "
            "missing."
        )
    return InputError(
        f"{where}: '{column[line]}' in column '{column.name}' is not a number. Write it like "
        "1234.5, or leave it empty if it is missing."
    )


def _column(path: Path, column: pd.Series) -> pd.Series | None:
    """A broken cell is infinite."""
    if column.dtype.kind in "mMc" or _DESCRIPTION.fullmatch(heading_key(str(column.name))):
        return None
    if pd.api.types.is_numeric_dtype(column):
        return column.astype(float)
    return _parsed(path, column) if (values := _plain_numbers(column)) is None else values


def _plain_numbers(column: pd.Series) -> pd.Series | None:
    """The quick way, for a column whose only oddity is its decimal commas."""
    try:
        text = pc.replace_substring(pa.array(column, pa.large_string(), from_pandas=True), ",", ".")
        return pd.Series(np.asarray(text.cast(pa.float64())), column.index, name=column.name)
    except (pa.ArrowException, TypeError):
        return None


def _parsed(path: Path, column: pd.Series) -> pd.Series | None:
    """None for a column of text. That has few different cells, so each is looked at once."""
    codes, cells = pd.factorize(column.astype("string").fillna(""))
    text = pd.Series(cells).str.strip().str.lower()
    filled = ~text.isin(MISSING_CELLS)
    plain = text.str.replace(",", ".").str.replace("−", "-").replace({"true": "1", "false": "0"})
    plain = plain.mask(text.str.fullmatch(BROKEN_CELL, case=False), "inf")
    failed = filled & pd.to_numeric(plain.where(filled), errors="coerce").isna()
    # Digits with separators, dates aside, are numbers to the user: refuse them, not the column.
    is_text = failed & ~text.str.fullmatch(_NEARLY_A_NUMBER)
    counts = np.bincount(codes)
    if counts[is_text.to_numpy(bool)].sum() > counts[filled].sum() / 2:
        if text[filled].str.fullmatch(_WITH_UNIT).all():
            warn(
                f"{path}: column '{column.name}' is left out, as its cells have units, such as "
                f"'{cells[filled.argmax()]}'. To use it, move the unit to its heading."
            )
        return None
    if is_event_column(str(column.name)) and (failed | (plain == "inf")).any():
        return None
    if failed.any():
        raise _not_a_number(path, column, column.index[failed.to_numpy()[codes].argmax()])
    values = plain.where(filled, "nan").astype(object).astype(float).to_numpy()
    return pd.Series(values[codes], column.index, name=column.name)


def _refuse_mixed_decimal_marks(path: Path, cells: pd.DataFrame) -> None:
    """With both marks in one table, one of them separates thousands."""
    written = [cells[c].astype("string").dropna() for c in cells if cells[c].dtype.kind == "O"]
    text = next((text for text in written if text.str.contains(",", regex=False).any()), None)
    if text is None:
        return
    dotted = (column[column.str.contains(".", regex=False)] for column in written)
    with_point = any(column.str.contains(r"[0-9]\.[0-9]").any() for column in dotted) or any(
        (cells[c] % 1 > 0).any() for c in cells if cells[c].dtype.kind == "f"
    )
    if with_point:
        text = text[text.str.contains(",", regex=False)]
        raise InputError(
            f"{path}, line {text.index[0]}: '{text.iloc[0]}' has a comma, while other numbers "
            "have a point. Use one decimal mark and no thousands separator."
        )
