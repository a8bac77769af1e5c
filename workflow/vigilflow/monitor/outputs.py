"""Where readings go: JSON lines, and a Parquet file that is written as they come."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, TextIO

import pyarrow as pa
import pyarrow.parquet as pq

from vigilflow.core.files import atomic_output
from vigilflow.io.store import stamped
from vigilflow.monitor.judge import Reading
from vigilflow.monitor.model import Model

_SCHEMA = pa.schema(
    dict.fromkeys(Reading._fields, pa.float64())
    | {"level": pa.int64(), "warning": pa.string(), "model_origin": pa.string()}
)
_ROWS_PER_GROUP = 1000


class Output(Protocol):
    def write(self, reading: Reading, /) -> None: ...


class JsonLines:
    def __init__(self, file: TextIO) -> None:
        self._file = file

    def write(self, reading: Reading) -> None:
        self._file.write(json.dumps(reading._asdict(), allow_nan=False) + "\n")
        self._file.flush()


class _Table:
    def __init__(self, writer: pq.ParquetWriter, origin: str) -> None:
        self._writer, self._origin = writer, origin
        self._rows: list[dict[str, object]] = []
        self.epochs = 0

    def write(self, reading: Reading) -> None:
        self._rows.append(reading._asdict() | {"model_origin": self._origin})
        self.epochs += 1
        if len(self._rows) >= _ROWS_PER_GROUP:
            self.flush()

    def flush(self) -> None:
        self._writer.write_table(pa.Table.from_pylist(self._rows, self._writer.schema))
        self._rows = []


@contextmanager
def parquet_table(path: Path, model: Model) -> Iterator[Output]:
    """However the block ends, the file has every reading. With none, an earlier file stays."""
    failure = None
    with atomic_output(path) as partial:
        schema = stamped(_SCHEMA, model.config)
        with pq.ParquetWriter(partial, schema, compression="zstd") as writer:
            table = _Table(writer, model.provenance["origin"])
            try:
                yield table
            except BaseException as error:
                if not table.epochs:
                    raise
                failure = error
            table.flush()
    if failure:
        raise failure
