"""A column or channel of the recording's own files: its mean over a trailing window."""

import numpy as np

from vigilflow.cleaning.streams import CleanRecording
from vigilflow.config import Options
from vigilflow.datasets.entry import Entry
from vigilflow.errors import InputError, suggest
from vigilflow.naming import column_key
from vigilflow.readers.channel_names import split_unit
from vigilflow.readers.recording import Channel
from vigilflow.references import window_s_of

DEFAULTS = {"window_s": 0, "column": None}
LABEL = "Value in the file"


def column_of(entry: Entry, reference: Options) -> str:
    name = entry.get("label_column") or reference["column"]
    if name is None:
        raise InputError(
            f"Recording '{entry['recording']}' has no label_column. Fill it in, or set "
            "reference.column."
        )
    return name


def compute(recording: CleanRecording, time_s: np.ndarray, settings: Options) -> np.ndarray:
    dataset = settings["dataset"]
    column = read_column(recording.entry, dataset)
    if 1 / column.rate_hz > window_s_of(dataset):
        # Most windows have no sample of their own, but lie within one.
        middle_s = time_s - dataset["epoch_s"] / 2
        within = np.floor((middle_s - column.start_s) * column.rate_hz).astype(int)
        return np.append(column.values, np.nan)[within.clip(-1, column.samples)]
    ends_s = column.start_s + np.arange(1, column.samples + 1) / column.rate_hz
    return mean_in_window(ends_s, column.values, time_s, dataset)


def read_column(entry: Entry, dataset: Options) -> Channel:
    """From the raw files, as cleaning keeps only the channels that features may use."""
    from vigilflow.cleaning.cleaner import USED_KINDS
    from vigilflow.datasets.loading import load_recording

    name = column_of(entry, dataset["reference"])
    channels = load_recording(entry, dataset).channels
    keys = (column_key(name), column_key(split_unit(name)[0]))
    found = [channel for channel in channels if column_key(channel.name) in keys]
    files = " and ".join(source["path"] for source in entry["sources"])
    if not found:
        known = [channel.name for channel in channels]
        raise InputError(f"{files} has no column of numbers '{name}'. {suggest(name, known)}")
    column = found[0]
    if column.kind in USED_KINDS:
        raise InputError(
            f"{files}: '{column.name}' would be both the reference and a source of features. "
            "Give it the kind 'other' under the data set's channels."
        )
    return column


def mean_in_window(
    ends_s: np.ndarray, values: np.ndarray, time_s: np.ndarray, dataset: Options
) -> np.ndarray:
    """Of the known values whose samples end in each window, or NaN where there is none."""
    known = ~np.isnan(values)
    ends_s, values = ends_s[known], values[known]
    if not len(values):
        return np.full(len(time_s), np.nan)
    window_s = window_s_of(dataset)
    first, stop = np.searchsorted(ends_s, np.array([time_s - window_s, time_s]) + 1e-7)
    # Each window is summed by itself, so that a constant keeps its value, and so its class.
    totals = np.add.reduceat(np.append(values, 0), np.column_stack([first, stop]).ravel())[::2]
    return np.where(stop > first, np.round(totals / np.maximum(stop - first, 1), 9), np.nan)
