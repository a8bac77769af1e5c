"""What the cleaning marked and why: in each channel, as stretches, and in each class."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vigilflow.core.arrays import runs_of
from vigilflow.io.store import stack, typed
from vigilflow.signals.streams import Chunk, CleanRecording, Flag

REASONS = {str(flag.name).lower(): flag for flag in Flag if flag != Flag.ABSENT}
COLUMNS = {
    **dict.fromkeys(("subject", "recording", "channel", "kind", "unit"), "str"),
    **dict.fromkeys(("rate_hz", "duration_s", *REASONS, "usable"), "float64"),
}
STRETCH_COLUMNS = {
    **dict.fromkeys(("subject", "recording", "channel"), "str"),
    **dict.fromkeys(("start_s", "end_s"), "float64"),
    "reason": "str",
}
CLASS_COLUMNS = {
    **dict.fromkeys(("subject", "kind"), "str"),
    "label": "Int64",
    "epochs": "int64",
    **dict.fromkeys(("channel_time_s", *REASONS), "float64"),
}


class QualityCounter:
    def __init__(self, recording: CleanRecording) -> None:
        self._recording = recording
        self._samples = [0] * len(recording.streams)
        self._counts = [np.zeros((len(s.channels), len(REASONS) + 1)) for s in recording.streams]

    def add(self, index: int, chunk: Chunk) -> None:
        masks = [*map(chunk.has, REASONS.values()), ~np.isnan(chunk.masked())]
        self._counts[index] += np.column_stack([np.count_nonzero(mask, axis=1) for mask in masks])
        self._samples[index] += chunk.samples

    def rows(self) -> list[dict[str, Any]]:
        entry = self._recording.entry
        return [
            {
                "subject": entry["subject"],
                "recording": entry["recording"],
                "channel": channel,
                "kind": stream.kind,
                "unit": stream.unit,
                "rate_hz": stream.rate_hz,
                "duration_s": samples / stream.rate_hz,
                **dict(zip((*REASONS, "usable"), counts[row] / max(samples, 1), strict=True)),
            }
            for stream, samples, counts in zip(
                self._recording.streams, self._samples, self._counts, strict=True
            )
            for row, channel in enumerate(stream.channels)
        ]


class StretchCollector:
    def __init__(self, recording: CleanRecording) -> None:
        self._recording = recording
        self._samples = [0] * len(recording.streams)
        # Start and stop samples, by stream, channel and reason.
        self._runs: dict[tuple[int, int, str], list[np.ndarray]] = {}

    def add(self, index: int, chunk: Chunk) -> None:
        for reason, flag in REASONS.items():
            mask = chunk.has(flag)
            for row in np.flatnonzero(mask.any(axis=1)).tolist():
                runs = runs_of(mask[row]) + self._samples[index]
                self._runs.setdefault((index, row, reason), []).append(runs)
        self._samples[index] += chunk.samples

    def table(self) -> pd.DataFrame:
        entry, rows = self._recording.entry, []
        for (index, row, reason), parts in sorted(self._runs.items()):
            stream = self._recording.streams[index]
            # Where one chunk's run stops and the next one's starts, the two are one.
            bounds, repeats = np.unique(np.concatenate(parts), return_counts=True)
            spans_s = stream.start_s + bounds[repeats == 1].reshape(-1, 2) / stream.rate_hz
            owner = entry["subject"], entry["recording"], stream.channels[row]
            rows += [(*owner, *span_s, reason) for span_s in spans_s.tolist()]
        return typed(
            pd.DataFrame(rows, columns=list(STRETCH_COLUMNS)), STRETCH_COLUMNS
        ).sort_values("start_s", kind="stable", ignore_index=True)


def shares_by_class(
    quality: pd.DataFrame, stretches: pd.DataFrame, epochs: pd.DataFrame, epoch_s: float
) -> pd.DataFrame:
    """For one subject: the share of each kind's and class's samples that has each mark."""
    kinds = dict(
        zip(
            zip(quality["recording"], quality["channel"], strict=True), quality["kind"], strict=True
        )
    )
    spans: dict[tuple[str, str, str], list[tuple[float, float]]] = {}
    columns = (
        stretches[name].tolist() for name in ("recording", "channel", "reason", "start_s", "end_s")
    )
    for recording, channel, reason, start_s, end_s in zip(*columns, strict=True):
        spans.setdefault((recording, kinds[recording, channel], reason), []).append(
            (start_s, end_s)
        )
    totals: dict[tuple[str, float], np.ndarray] = {}
    labels = np.nan_to_num(epochs["label"].to_numpy(float, na_value=np.nan), nan=np.inf)
    for (recording, kind), channels in Counter(
        (key[0], kind) for key, kind in kinds.items()
    ).items():
        own = (epochs["recording"] == recording).to_numpy()
        ends_s = epochs["time_s"].to_numpy()[own]
        found = [
            np.reshape(spans.get((recording, kind, reason), []), (-1, 2)) for reason in REASONS
        ]
        marked_s = [_marked_s(each, ends_s) - _marked_s(each, ends_s - epoch_s) for each in found]
        sums = np.vstack([np.outer([1, epoch_s * channels], np.ones(len(ends_s))), *marked_s])
        for label in np.unique(labels[own]):
            totals[kind, label] = totals.get((kind, label), 0) + sums @ (labels[own] == label)
    rows = [
        [
            epochs["subject"].iloc[0],
            kind,
            label if label < np.inf else None,
            *own[:2],
            *own[2:] / own[1],
        ]
        for (kind, label), own in sorted(totals.items())
    ]
    return typed(pd.DataFrame(rows, columns=list(CLASS_COLUMNS)), CLASS_COLUMNS)


def _marked_s(spans_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """The summed length of the stretches up to each time. They may overlap."""

    def time_since(column: int) -> np.ndarray:
        moments_s = np.sort(spans_s[:, column])
        passed = moments_s.searchsorted(time_s)
        return passed * time_s - np.append(0, np.cumsum(moments_s))[passed]

    return time_since(0) - time_since(1)


def of_cohort(
    tables: Iterable[tuple[str, str, pd.DataFrame]], columns: Mapping[str, str]
) -> pd.DataFrame:
    """Joins subjects' tables, each of which comes after its data set's name and origin."""
    columns = {"dataset": "str", "origin": "str", **columns}
    own = [table.assign(dataset=name, origin=origin) for name, origin, table in tables]
    return stack([typed([], columns), *(typed(table, columns) for table in own)])
