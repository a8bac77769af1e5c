"""Events that trackers write among their samples: in a column of their own, or as whole rows."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pandas as pd

from vigilflow.naming import column_key
from vigilflow.readers.channel_names import is_event_column
from vigilflow.readers.recording import Event
from vigilflow.readers.text import MISSING_CELLS, code_name

_ROW_TYPE_COLUMN = re.compile(r"sensor|(row_|record_)?type")
_SAMPLE_TYPES = ("eye tracker", "eyetracker", "smp", "sample", "samples", "data")
# More rows with one event, and no values, are lost samples: a blink, say.
_MOST_ROWS_OF_ONE_EVENT = 2


def event_labels(numbers: pd.DataFrame, texts: pd.DataFrame, blank: pd.Series) -> pd.DataFrame:
    """The columns that name events, with "" where there is none. `blank` rows have no values.

    A column of codes counts only if no sample has one. Otherwise it is a channel.
    """
    labels = {}
    for heading in filter(is_event_column, texts):
        text = texts[heading].astype("string").fillna("").str.strip()
        text = text.map({cell: code_name(cell) for cell in text.unique()})
        labels[heading] = text.mask(text.str.lower().isin((*MISSING_CELLS, "0")), "")
    for heading in filter(is_event_column, numbers):
        codes = numbers[heading]
        if codes.notna().any() and codes[~blank].isna().all():
            labels[heading] = codes.dropna().map("{:.15g}".format).reindex(codes.index).fillna("")
    return pd.DataFrame(labels, index=numbers.index)


def sample_rows(texts: pd.DataFrame, labels: pd.DataFrame, blank: pd.Series) -> np.ndarray:
    """Which rows are samples, lost or not."""
    for heading in texts:
        if _ROW_TYPE_COLUMN.fullmatch(column_key(heading)):
            typed = texts[heading].astype("string").str.strip().str.lower().isin(_SAMPLE_TYPES)
            if typed.any():
                # The mouse has a gaze point too, but any other row with values is a sample.
                is_mouse = texts[heading].astype("string").str.lower().isin(["mouse"])
                return np.asarray(typed | ~(blank | is_mouse))
    samples, is_blank = np.ones(len(blank), bool), blank.to_numpy()
    for start, stop, _ in _runs(labels):
        if stop - start <= _MOST_ROWS_OF_ONE_EVENT and is_blank[start:stop].all():
            samples[start:stop] = False
    return samples


def labelled_events(
    labels: pd.DataFrame, time_s: np.ndarray, samples: np.ndarray, rate_hz: float
) -> list[Event]:
    """A name that fills consecutive samples is one event, which lasts as long."""
    events = [
        Event(float(time_s[row]), 0.0, name)
        for start, stop, name in _runs(labels[~samples])
        for row in np.flatnonzero(~samples)[start:stop]
    ]
    time_s = time_s[samples]
    for start, stop, name in _runs(labels[samples]):
        duration_s = time_s[stop - 1] - time_s[start] + 1 / rate_hz if stop - start > 1 else 0
        events.append(Event(float(time_s[start]), round(float(duration_s), 9), name))
    return events


def _runs(labels: pd.DataFrame) -> Iterator[tuple[int, int, str]]:
    for heading in labels:
        codes, names = pd.factorize(labels[heading])
        bounds = np.flatnonzero(np.diff(codes, prepend=-2, append=-2)).tolist()
        for start, stop in pairwise(bounds):
            if name := names[codes[start]]:
                yield start, stop, name
