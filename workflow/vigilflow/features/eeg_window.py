"""The base of the feature sets that describe a trailing window of each EEG channel."""

import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from vigilflow.config.settings import Extraction
from vigilflow.features.epochs import Epoch, Trail
from vigilflow.features.regions import Regions
from vigilflow.io.channel_names import distinct, electrode
from vigilflow.signals.marking import flat_lengths
from vigilflow.signals.streams import Chunk, Flag, Stream

# Far below any amplifier's noise. It keeps the logarithm finite.
_FLOOR_UV2 = 1e-6
_LEAST_SHARE = 0.5
_BRIDGED_S = 0.02


class OfEeg(ABC):
    NEEDS = "EEG"

    @abstractmethod
    def __init__(self, eeg: dict[int, Stream], settings: Extraction) -> None: ...

    @classmethod
    def of(cls, streams: list[Stream], settings: Extraction) -> Self | None:
        eeg = {index: stream for index, stream in enumerate(streams) if stream.kind == "eeg"}
        return cls(eeg, settings) if eeg else None


class EegFeatures(OfEeg):
    def __init__(self, eeg: dict[int, Stream], settings: Extraction) -> None:
        self._options = settings.features
        self._window_s = self.window_s(settings)
        self._trails = {index: Trail(s.rate_hz, self._window_s) for index, s in eeg.items()}
        sites = distinct([electrode(name) for stream in eeg.values() for name in stream.channels])
        self.names = [f"{site}/{name}" for site in sites for name in self._channel_features()]

    @staticmethod
    def window_s(settings: Extraction) -> float:
        return settings.epoch_s

    @abstractmethod
    def _channel_features(self) -> list[str]: ...

    @abstractmethod
    def _measure(self, values_uv: np.ndarray, rate_hz: float) -> np.ndarray:
        """Channels by features, from channels by samples with NaN where they are marked."""

    def step(self, epoch: Epoch) -> np.ndarray:
        parts = []
        for index, trail in self._trails.items():
            trail.extend(with_brief_gaps_held(epoch.chunks[index], trail.rate_hz))
            parts.append(self._measure(trail.last(self._window_s), trail.rate_hz).ravel())
        return np.concatenate(parts)


class RegionalFeatures(EegFeatures):
    """Also has the channels' means over scalp regions, in which two montages can meet."""

    def __init__(self, eeg: dict[int, Stream], settings: Extraction) -> None:
        super().__init__(eeg, settings)
        self._regions = Regions(eeg.values(), self._channel_features(), self._columns())
        self.names = self._regions.names

    def _columns(self) -> str:
        return self._options.eeg_columns

    def step(self, epoch: Epoch) -> np.ndarray:
        return self._regions.values(super().step(epoch))


def with_brief_gaps_held(chunk: Chunk, rate_hz: float) -> np.ndarray:
    """A few lost samples keep their held value, as each would void a second of spectrum."""
    if not chunk.flags.any():
        return chunk.values
    if not chunk.has(Flag.MISSING).any():
        return chunk.masked()
    brief = flat_lengths(chunk.flags) <= math.ceil(_BRIDGED_S * rate_hz)
    return np.where(brief & (chunk.flags == Flag.MISSING), chunk.values, chunk.masked())


def log_power(power_uv2: np.ndarray) -> np.ndarray:
    return np.log10(np.maximum(power_uv2, _FLOOR_UV2))


def centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each channel less its mean, with 0 in its gaps, and which of its samples are known.

    A channel with less than half of its samples has none known.
    """
    known = ~np.isnan(values)
    known &= known.mean(axis=1, keepdims=True) >= _LEAST_SHARE
    filled = np.where(known, values, 0)
    mean = filled.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return (filled - mean) * known, known


def per_known(total: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each channel's row divided by its weight, or NaN where that is 0."""
    return total / np.where(weight > 0, weight, np.nan)[:, None]
