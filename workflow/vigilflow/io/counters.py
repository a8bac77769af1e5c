"""Sample counters, which show lost rows whenever those rows would have arrived."""

import re
from typing import NamedTuple

import numpy as np

from vigilflow.io.channel_names import heading_key

_COUNTER = re.compile(
    r"(eeg_|sample_?|frame_?|pack(et|age)_?)?(counter|cnt)|n_?seq|seq(uence)?(_(number|num|no))?"
    r"|(sample|frame|pack(et|age))_?(index|number|num|no|nr|id)|frame"
)
# A counter has at least so many rows, and this share of its steps and of its wraps are alike.
_FEWEST_COUNTS, _LEAST_REGULAR_SHARE = 10, 0.6


class Counted(NamedTuple):
    """A sample counter. It shows lost rows, whenever those would have arrived."""

    # Between each row and the next.
    skipped: np.ndarray
    # What the counter adds for a sample: 2 in OpenBCI's board of 16 channels.
    stride: float
    # The first and the last value of a counter that wraps.
    bounds: tuple[float, float] | None

    @property
    def turn(self) -> float | None:
        """Return the number of samples after which the counter wraps, if it does."""
        return self.bounds and (self.bounds[1] - self.bounds[0]) / self.stride + 1

    def skips_in(self, values: np.ndarray) -> np.ndarray:
        """Return the samples skipped between these values. One outside the bounds tells none."""
        advances = np.diff(values) / self.stride
        if self.bounds and self.turn:
            inside = (values >= self.bounds[0]) & (values <= self.bounds[1])
            advances = np.where(inside[1:] & inside[:-1], advances % self.turn, 1)
        return np.where(advances > 1, np.round(advances) - 1, 0)


def is_counter_name(heading: str) -> bool:
    """Return whether a heading is that of a sample, frame or packet counter."""
    return bool(_COUNTER.fullmatch(heading_key(heading)))


def counted(values: np.ndarray) -> Counted | None:
    """Return the counter in a column, or None if it does not count single rows."""
    steps = np.diff(values)
    if len(values) < _FEWEST_COUNTS or not np.abs(np.nan_to_num(values)).max() < 2**53:
        return None
    stride = next((n for n in (1, 2) if np.mean(steps == n) >= _LEAST_REGULAR_SHARE), None)
    if stride is None:
        return None
    bounds = None
    if len(falls := np.flatnonzero(steps < 0)):
        # The commonest, as a loss may take the last value, and Emotiv slips in its battery level.
        low, high = _commonest(values[falls + 1]), -_commonest(-values[falls])
        is_reached = np.any((values[1:] == high) & (steps == stride))
        bounds = (low, high if is_reached else -_commonest(-values[np.maximum(falls - 1, 0)]))
        if not bounds[1] > bounds[0]:
            return None
        # A count that starts anew with each trial has no fixed length, and is no power of two.
        turns = np.count_nonzero(values[falls] >= bounds[1])
        if np.log2(bounds[1] - bounds[0] + stride) % 1 and turns <= max(_LEAST_REGULAR_SHARE * len(falls), 1):
            bounds = None
    counter = Counted(np.empty(0), stride, bounds)
    return counter._replace(skipped=counter.skips_in(values))


def _commonest(values: np.ndarray) -> float:
    """Return the most common value, and the lowest of several that are equally common."""
    levels, counts = np.unique(values, return_counts=True)
    return float(levels[counts.argmax()])
