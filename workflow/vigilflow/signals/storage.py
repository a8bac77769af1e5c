"""A subject's cleaned recordings as one Parquet file, with a row per channel and block."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from vigilflow.config import Options
from vigilflow.core.files import replacing
from vigilflow.io.recording import Entry, Event
from vigilflow.io.store import open_table, stack, stamped, typed
from vigilflow.signals import quality
from vigilflow.signals.streams import Chunk, CleanRecording, Stream

_INDEX_KEY = b"vigilflow.recordings"
_SCHEMA = pa.schema(
    {
        "recording": pa.string(),
        "channel": pa.string(),
        "start_s": pa.float64(),
        "rate_hz": pa.float64(),
        "values": pa.list_(pa.float32()),
        "flags": pa.list_(pa.uint8()),
    }
)


def write_cleaned(
    recordings: Iterator[CleanRecording], path: str | Path, config: Options
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Write the recordings without holding any in memory. Return their quality and stretches."""
    index: dict[str, Any] = {}
    channel_rows: list[dict[str, Any]] = []
    marked = [typed([], quality.STRETCH_COLUMNS)]
    row_group = 0
    with (
        replacing(path) as partial_path,
        pq.ParquetWriter(
            partial_path,
            stamped(_SCHEMA, config),
            compression={"values.list.element": "none", "flags.list.element": "zstd"},
            write_statistics=False,
            use_dictionary=False,
            # Without a stored Arrow schema, readers see the metadata that is added last.
            store_schema=False,
        ) as writer,
    ):
        for recording in recordings:
            name, counter = recording.entry["recording"], quality.QualityCounter(recording)
            collector = quality.StretchCollector(recording)
            written, blocks = [0] * len(recording.streams), []
            for number, chunk in recording.chunks():
                writer.write_table(_block(name, recording.streams[number], written[number], chunk))
                counter.add(number, chunk)
                collector.add(number, chunk)
                written[number] += chunk.samples
                blocks.append((row_group, number))
                row_group += 1
            channel_rows += counter.rows()
            marked.append(collector.table())
            index[name] = {
                "streams": [asdict(stream) for stream in recording.streams],
                "duration_s": recording.duration_s,
                "events": [(*event, event.type, event.channels) for event in recording.events],
                "responses": recording.responses,
                "blocks": blocks,
            }
        writer.add_key_value_metadata({**writer.schema.metadata, _INDEX_KEY: json.dumps(index)})
    return typed(channel_rows, quality.COLUMNS), stack(marked)


def _block(recording: str, stream: Stream, first_sample: int, chunk: Chunk) -> pa.Table:
    channels = len(stream.channels)
    offsets = pa.array(np.arange(channels + 1, dtype=np.int32) * chunk.samples)
    columns = [
        [recording] * channels,
        list(stream.channels),
        [stream.start_s + first_sample / stream.rate_hz] * channels,
        [stream.rate_hz] * channels,
        pa.ListArray.from_arrays(offsets, chunk.values.astype(np.float32).ravel()),
        pa.ListArray.from_arrays(offsets, chunk.flags.ravel()),
    ]
    return pa.table(columns, schema=_SCHEMA)


def read_cleaned(path: str | Path, entry: Entry) -> CleanRecording:
    with open_table(path) as file:
        stored = json.loads(file.schema_arrow.metadata[_INDEX_KEY])[entry["recording"]]
    return CleanRecording(
        entry,
        [Stream(**{**s, "channels": tuple(s["channels"])}) for s in stored["streams"]],
        stored["duration_s"],
        [Event(*event) for event in stored["events"]],
        [Event(*response) for response in stored["responses"]],
        partial(_chunks, path, stored["blocks"]),
    )


def _chunks(
    path: str | Path, blocks: list[tuple[int, int]], only: int | None = None
) -> Iterator[tuple[int, Chunk]]:
    with open_table(path) as file:
        for row_group, stream in blocks:
            if only not in (None, stream):
                continue
            block = file.read_row_group(row_group, ["values", "flags"], use_threads=False)
            values, flags = (
                column.combine_chunks().flatten().to_numpy().reshape(block.num_rows, -1)
                for column in block.columns
            )
            yield stream, Chunk(values.astype(float), flags)
