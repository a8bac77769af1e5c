"""Clean EEG and EOG causally: mark, bridge, filter, decimate and reject artifacts."""

import math
from dataclasses import replace

import numpy as np
from scipy.signal import butter, sosfilt

from vigilflow.config.settings import Cleaning
from vigilflow.core.arrays import runs_of
from vigilflow.core.errors import InputError
from vigilflow.signals.artifacts import ArtifactMarker, can_reject_artifacts
from vigilflow.signals.streams import Chunk, SampleFlag, Stream

# The lowest rate after decimation, in cut-offs. What would alias into the band is 28 dB down.
_RATE_PER_CUTOFF = 2.5
# A low-pass filter is left out if its cut-off is this share of the rate, or more.
_HIGHEST_CUTOFF_SHARE = 0.48
# One or two samples at a limit are a peak: writers often set the limits to the data's extremes.
_FEWEST_CLIPPED_SAMPLES = 3


class VoltageCleaner:
    """Clean one stream of EEG or EOG, in microvolts.

    The result is the same however the signal is cut into chunks.
    """

    def __init__(self, raw: Stream, limits_uv: np.ndarray, options: Cleaning) -> None:
        is_eeg = raw.kind == "eeg"
        # EOG keeps its DC level: a high-pass filter would turn a closure into two blinks.
        low_hz, high_hz = options.eeg_band_hz if is_eeg else (None, options.eog_lowpass_hz)
        if low_hz is not None and low_hz >= raw.rate_hz / 4:
            raise InputError(
                f"{raw.channels[0]} has a rate of {raw.rate_hz:g} Hz, too low for EEG. Correct "
                "the rate, or give the channel the kind 'other' under channels."
            )
        sections = [np.array([[1.0, 0, 0, 1, 0, 0]])]
        if low_hz is not None:
            sections.append(butter(2, low_hz, "highpass", fs=raw.rate_hz, output="sos"))
        if high_hz < _HIGHEST_CUTOFF_SHARE * raw.rate_hz:
            sections.append(butter(8, high_hz, "lowpass", fs=raw.rate_hz, output="sos"))
        self._sections = np.concatenate(sections)
        self._decimation = max(1, int(raw.rate_hz / (_RATE_PER_CUTOFF * high_hz)))
        self._limit_uv = options.eeg_limit_uv if is_eeg else np.inf
        self._jump_uv = options.jump_limit_uv
        self._faults = _RawFaultMarker(limits_uv, raw.rate_hz, options.flat_s)
        stream = replace(raw, unit="uV", rate_hz=raw.rate_hz / self._decimation)
        self._artifacts, delay = None, self._faults.delay
        if can_reject_artifacts(stream, options):
            self._artifacts = ArtifactMarker(stream, options)
            delay += self._artifacts.delay * self._decimation
        self.stream = replace(stream, delay_s=delay / raw.rate_hz)
        channels = len(raw.channels)
        self._filter_state = np.zeros((len(self._sections), channels, 2))
        self._previous_uv = np.full((channels, 1), np.nan)
        self._level_uv = np.zeros((channels, 1))
        self._previous_flags = np.zeros((channels, self._decimation - 1), np.uint8)
        self._samples_done = 0

    def push(self, raw_uv: np.ndarray) -> Chunk:
        """Take the next raw samples, and return the cleaned ones that are finished."""
        return self._clean(self._faults.push(raw_uv))

    def flush(self) -> Chunk:
        """Return the samples that are still held back at the end of the stream."""
        last = self._clean(self._faults.flush())
        return Chunk.joined(last, self._artifacts.flush()) if self._artifacts else last

    def _clean(self, marked: Chunk) -> Chunk:
        """Bridge, filter and decimate a marked chunk, and flag its large values and artifacts."""
        if marked.samples == 0:
            return marked
        bridged = self._bridge_bad_samples(marked)
        values, self._filter_state = sosfilt(self._sections, bridged.values, zi=self._filter_state)
        is_beyond_limit = (values > self._limit_uv) | (values < -self._limit_uv)
        bridged.flags[is_beyond_limit & (bridged.flags == 0)] = SampleFlag.IMPLAUSIBLE
        decimated = self._decimate(Chunk(values, bridged.flags))
        return self._artifacts.push(decimated) if self._artifacts else decimated

    def _bridge_bad_samples(self, marked: Chunk) -> Chunk:
        """Hold the level across bad samples and jumps, so that they cannot ring in the filter."""
        # In place where it can be: these arrays are the largest of a run.
        good_uv = marked.masked() if marked.flags.any() else marked.values
        steps_uv = np.empty(good_uv.shape)
        steps_uv[:, :1] = good_uv[:, :1] - self._previous_uv
        np.subtract(good_uv[:, 1:], good_uv[:, :-1], out=steps_uv[:, 1:])
        jumps = (steps_uv > self._jump_uv) | (steps_uv < -self._jump_uv)
        steps_uv[jumps | np.isnan(steps_uv)] = 0
        steps_uv[:, :1] += self._level_uv
        level_uv = np.cumsum(steps_uv, axis=1, out=steps_uv)
        self._previous_uv, self._level_uv = good_uv[:, -1:].copy(), level_uv[:, -1:].copy()
        return Chunk(level_uv, np.where(jumps, np.uint8(SampleFlag.IMPLAUSIBLE), marked.flags))

    def _decimate(self, chunk: Chunk) -> Chunk:
        """Return every n-th sample, continuing the count from the chunk before."""
        first = -self._samples_done % self._decimation
        self._samples_done += chunk.samples
        values = chunk.values[:, first :: self._decimation]
        flags = np.concatenate([self._previous_flags, chunk.flags], axis=1)
        self._previous_flags = flags[:, chunk.samples :]
        # A kept sample also carries the flags of those dropped just before it.
        merged = np.zeros(values.shape, np.uint8)
        for lag in range(self._decimation):
            merged |= flags[:, first + lag :: self._decimation][:, : values.shape[1]]
        return Chunk(values, merged)


class _RawFaultMarker:
    """Mark the missing, flat and clipped samples of a raw signal.

    It holds back the newest samples, so that a flat stretch is marked from its very start.
    """

    def __init__(self, limits: np.ndarray, rate_hz: float, flat_s: float) -> None:
        self._flat_samples = max(math.ceil(flat_s * rate_hz), 2 * _FEWEST_CLIPPED_SAMPLES)
        self.delay = self._flat_samples - 1
        self._limits = limits
        # Samples already given out, as context, followed by those held back.
        self._buffer = np.full((len(limits), self.delay), np.nan)

    def push(self, raw: np.ndarray) -> Chunk:
        """Take the next raw samples, and return with their flags those that are old enough."""
        values = np.concatenate([self._buffer, raw], axis=1)
        stop = max(values.shape[1] - self.delay, self.delay)
        self._buffer = values[:, stop - self.delay :].copy()
        flags = self._flag_flat_and_clipped(values)
        flags[~np.isfinite(values)] = SampleFlag.MISSING
        return Chunk(values, flags).cut(self.delay, stop)

    def _flag_flat_and_clipped(self, values: np.ndarray) -> np.ndarray:
        """Return the flags FLAT and CLIPPED for each sample.

        Few samples equal the next, so this goes by runs and not by samples.
        """
        repeated = np.zeros(values.shape, bool)
        np.equal(values[:, 1:], values[:, :-1], out=repeated[:, :-1])
        starts, lasts = runs_of(repeated.ravel()).T
        lengths, levels = lasts + 1 - starts, values.ravel()[starts]
        low, high = self._limits[starts // values.shape[1]].T
        clipped = ((levels <= low) | (levels >= high)) & (lengths >= _FEWEST_CLIPPED_SAMPLES)
        marked = clipped | (lengths >= self._flat_samples)
        reasons = np.where(clipped, SampleFlag.CLIPPED, SampleFlag.FLAT)[marked]
        starts, lengths = starts[marked], lengths[marked]
        samples = np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)
        flags = np.zeros(values.shape, np.uint8)
        flags.ravel()[samples] = np.repeat(reasons, lengths)
        return flags

    def flush(self) -> Chunk:
        """Return the samples that are still held back at the end of the stream."""
        return self.push(np.full((len(self._limits), self.delay), np.nan))
