"""Keep, bin, bridge and filter a window of a slow signal, in which NaN marks a missing sample."""

from abc import ABC, abstractmethod
from functools import lru_cache
from itertools import pairwise
from typing import Self

import numpy as np

from vigilflow.config.settings import Extraction
from vigilflow.core.arrays import drop_short_runs, movement_boundaries
from vigilflow.features.epochs import Epoch, Trail
from vigilflow.signals.streams import Chunk, Stream, mean_of_channels

# A rate that was measured from time stamps may fall this far short of the nominal one.
RATE_TOLERANCE = 0.99


class OrganFeatures(ABC):
    """This is the base of the sets for the pupil, the gaze, slow eye movements and the heart.

    Each describes the last `organ_window_s` of some channels of one stream.
    """

    names: tuple[str, ...]

    def __init__(self, index: int, stream: Stream, rows: list[int], window_s: float) -> None:
        self._index, self._stream, self._rows = index, stream, rows
        self._trail = Trail(stream.rate_hz, window_s)

    @classmethod
    def of(cls, streams: list[Stream], settings: Extraction) -> Self | None:
        """Build the set on the first stream that has its channels, or return None."""
        for index, stream in enumerate(streams):
            if rows := cls._select_rows(stream):
                return cls(index, stream, rows, cls.window_s(settings))
        return None

    @staticmethod
    def window_s(settings: Extraction) -> float:
        """Return the length of the trailing window."""
        return max(settings.features.organ_window_s, settings.epoch_s)

    def step(self, epoch: Epoch) -> np.ndarray:
        """Return the measures of the window that ends with this epoch, or NaN for each."""
        self._trail.extend(self._read_values(epoch.chunks[self._index])[self._rows])
        window = self._trail.values
        measures = window.size and self._measure_window(window, self._trail.rate_hz)
        return np.array(measures or [np.nan] * len(self.names))

    def _read_values(self, chunk: Chunk) -> np.ndarray:
        """Return the values of a chunk as the set wants them, by default with NaN where marked."""
        return chunk.masked()

    @staticmethod
    @abstractmethod
    def _select_rows(stream: Stream) -> list[int]:
        """Return the rows of the channels to follow, or an empty list for a stream of no use."""

    @abstractmethod
    def _measure_window(self, window: np.ndarray, rate_hz: float) -> list[float] | None:
        """Return the measures of a window, or None if it has too little signal."""


def bin_means(values: np.ndarray, rate_hz: float, bin_s: float) -> tuple[np.ndarray, float]:
    """Return the means over bins of about `bin_s`, and the bins' exact length.

    The last bin ends with the window.
    """
    size = max(1, round(bin_s * rate_hz))
    return mean_of_channels(values[len(values) % size :].reshape(-1, size).T), size / rate_hz


def bridge_gaps(values: np.ndarray, longest: float = np.inf) -> np.ndarray:
    """Return the values with a straight line across each gap of up to `longest` samples."""
    is_lost = np.isnan(values)
    if is_lost.all() or not is_lost.any():
        return values
    known = np.flatnonzero(~is_lost)
    filled = np.interp(np.arange(len(values)), known, values[known])
    return np.where(drop_short_runs(is_lost, longest + 1), np.nan, filled)


def filter_zero_phase(
    values: np.ndarray, rate_hz: float, cutoff_hz: float | tuple[float, float]
) -> np.ndarray:
    """Filter forwards and backwards, with a second-order Butterworth low pass or band pass."""
    from scipy.signal import filtfilt

    numerator, denominator = _butterworth(rate_hz, cutoff_hz)
    # As MATLAB pads, with which the steering reversals were defined.
    padding = min(3 * (len(denominator) - 1), len(values) - 1)
    return filtfilt(numerator, denominator, values, padlen=padding)


@lru_cache(32)
def _butterworth(rate_hz: float, cutoff_hz: float | tuple[float, float]) -> tuple[np.ndarray, ...]:
    """Return the coefficients of a second-order low pass, or band pass for two cut-offs."""
    from scipy.signal import butter

    return butter(2, cutoff_hz, "bandpass" if np.ndim(cutoff_hz) else "lowpass", fs=rate_hz)


def drop_nan(values: np.ndarray) -> np.ndarray:
    """Return the values that are not NaN."""
    return values[~np.isnan(values)]


def widen_mask(mask: np.ndarray, reach: int) -> np.ndarray:
    """Return a mask that is also true up to `reach` steps before and after each true value."""
    sums = np.cumsum(np.pad(mask, (reach + 1, reach)))
    return sums[2 * reach + 1 :] > sums[: len(mask)]


def find_swings(values: np.ndarray, gap: float) -> np.ndarray:
    """Return the start and end of each movement of at least `gap`. Smaller turns do not end one."""
    return np.array(list(pairwise(movement_boundaries(values, gap))), int).reshape(-1, 2)
