"""Users' Parquet files, through PyArrow."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vigilflow.core.files import as_input_error, require_file
from vigilflow.core.limits import MAX_LOADED_BYTES, MAX_ROWS, MAX_TABLE_CELLS, require_at_most
from vigilflow.core.text import decode_field

_REMEDY = "Save it again."


def parquet_frame(path: Path, max_rows: int = MAX_TABLE_CELLS) -> pd.DataFrame:
    """Its columns, and pandas's index if that is more than row numbers. Rows count from 1."""
    require_file(path)
    with as_input_error(path, "Parquet file", _REMEDY), pq.ParquetFile(path) as file:
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        rows = max(file.metadata.num_rows, sum(group.num_rows for group in groups))
        unpacked = sum(group.total_byte_size for group in groups)
        require_at_most(path, rows, max_rows, "rows", "Split it.")
        require_at_most(
            path, rows * file.metadata.num_columns, MAX_TABLE_CELLS, "cells", "Split it."
        )
        require_at_most(path, unpacked, MAX_LOADED_BYTES, "bytes once unpacked", "Split it.")
        # In batches, so that memory follows the rows that are there and not the stated number.
        table = pa.Table.from_batches(file.iter_batches(use_threads=False), file.schema_arrow)
        frame = table.to_pandas(integer_object_nulls=True)
    for field in table.schema:
        is_binary = pa.types.is_binary(field.type) or pa.types.is_large_binary(field.type)
        if (is_binary or pa.types.is_fixed_size_binary(field.type)) and field.name in frame:
            frame[field.name] = frame[field.name].map(decode_field, na_action="ignore")
    if frame.index.names == [None] and frame.index.dtype.kind in "mM":
        frame.index.name = "time"
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    frame.columns = [str(name).strip() for name in frame.columns]
    return frame.set_axis(range(1, len(frame) + 1))


def parquet_rows(path: Path) -> list[list[str]]:
    """The header and the cells as text."""
    frame = parquet_frame(path, MAX_ROWS)
    cells = frame.astype(object).where(frame.notna(), "")
    return [list(frame.columns), *([_text(cell) for cell in row] for row in cells.to_numpy())]


def _text(cell: object) -> str:
    # One empty cell turns pandas's whole numbers into floats, and session 1 into 1.0.
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
