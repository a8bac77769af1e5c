"""Writes and reads Parquet files that carry their format version, config and seed."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vigilflow.core.errors import InputError
from vigilflow.core.files import atomic_output

FORMAT_VERSION = 1
_VALUES_AT_ONCE = 1_000_000
_KEY = b"vigilflow"
_dtype = cache(pd.api.types.pandas_dtype)


def add_schema_metadata(schema: pa.Schema, config: Mapping[str, Any]) -> pa.Schema:
    """Return the schema with the format version, the seed and the config as its metadata."""
    stamp = {"format_version": FORMAT_VERSION, "seed": config["seed"], "config": config}
    return schema.with_metadata({**(schema.metadata or {}), _KEY: json.dumps(stamp)})


def write_table(frame: pd.DataFrame, path: str | Path, config: Mapping[str, Any]) -> None:
    """Write a table as Parquet, atomically, with the config as metadata and without its index."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    table = table.replace_schema_metadata(add_schema_metadata(table.schema, config).metadata)
    # Measured values hardly repeat, so a dictionary of them would cost time and space. The default
    # compression takes half of zstd's time.
    repeating = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
    with atomic_output(path) as partial:
        pq.write_table(table, partial, use_dictionary=repeating)


def open_table(path: str | Path) -> pq.ParquetFile:
    """Open a Parquet file that vigilflow wrote, for the caller to read and close.

    Raise an input error if it is damaged, was written by another program, or has too new a format.
    """
    remedy = "Delete it and run again to make it anew."
    try:
        file = pq.ParquetFile(path, pre_buffer=False)
    except pa.ArrowInvalid as error:
        raise InputError(f"{path} is not a whole Parquet file. {remedy}") from error
    stamp = (file.schema_arrow.metadata or {}).get(_KEY)
    if stamp is None:
        raise InputError(f"{path} was not written by vigilflow. {remedy}")
    version = json.loads(stamp)["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this vigilflow reads up to "
            f"{FORMAT_VERSION}. Upgrade vigilflow."
        )
    return file


def read_table(path: str | Path) -> pd.DataFrame:
    """Return a table that vigilflow wrote."""
    with open_table(path) as file:
        return file.read(use_threads=False).to_pandas(use_threads=False)


def read_large_table(path: str | Path) -> pd.DataFrame:
    """Return a table that vigilflow wrote, reading a few columns at a time to save memory."""
    with open_table(path) as file:
        names = file.schema_arrow.names
        at_once = _VALUES_AT_ONCE // (file.metadata.num_rows + 1) + 1
        # A copy, because Arrow would keep its memory after the table is gone.
        parts = [
            file.read(names[first : first + at_once], use_threads=False)
            .to_pandas(use_threads=False)
            .copy()
            for first in range(0, len(names), at_once)
        ]
    return pd.concat(parts, axis=1)


def read_tables(paths: Sequence[str | Path]) -> pd.DataFrame:
    """Return the tables of several files, one below the other."""
    return stack([read_table(path) for path in paths])


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate the frames' rows under a new index.

    Empty frames are skipped, so that they cannot change a column's type.
    """
    filled = [frame for frame in frames if len(frame)]
    return pd.concat(filled or frames[:1], ignore_index=True)


def typed_frame(rows: Any, columns: Mapping[str, str]) -> pd.DataFrame:
    """Return `rows` as a frame with exactly the names and dtypes in `columns`, even if empty.

    Other columns are dropped, and absent ones are filled with missing values.
    """
    # Column by column, as the frame's own reindex and astype take several times as long.
    if isinstance(rows, list) and all(isinstance(row, dict) for row in rows):
        index: pd.Index = pd.RangeIndex(len(rows))
        given = {name: [row.get(name, np.nan) for row in rows] for name in columns}
    else:
        frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows)
        index, absent = frame.index, np.full(len(frame), np.nan)
        given = {name: frame.get(name, absent) for name in columns}
    arrays = {name: _typed_array(given[name], _dtype(kind)) for name, kind in columns.items()}
    return pd.DataFrame(arrays, index)


def _typed_array(values: list[Any] | np.ndarray | pd.Series, dtype: Any) -> Any:
    """Return the values as an array of `dtype`, converted as by `Series.astype`.

    Values of several types first get the common type that a Series gives them.
    """
    if isinstance(values, list) and len(set(map(type, values))) > 1:
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        return (values if values.dtype == dtype else values.astype(dtype)).array
    return pd.array(values, dtype)


def iter_groups(
    frame: pd.DataFrame, keys: list[str]
) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Group the rows by the columns `keys`, and yield each group's dict of keys and its rows.

    Groups come in order of first appearance. Rows with a missing key form groups too.
    """
    for values, group in frame.groupby(keys, sort=False, dropna=False):
        yield dict(zip(keys, values, strict=True)), group


def stack_by_name(tables: Sequence[Mapping[str, pd.DataFrame]]) -> dict[str, pd.DataFrame]:
    """Return for each name the concatenation of that name's table from all the mappings."""
    return {name: stack([named[name] for named in tables]) for name in tables[0]}


def read_tables_by_name(paths: Iterable[str | Path]) -> dict[str, pd.DataFrame]:
    """Read Parquet tables, and return them by their files' names without the suffix."""
    return {Path(path).stem: read_table(path) for path in paths}
