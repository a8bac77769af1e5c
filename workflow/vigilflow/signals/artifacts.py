"""Reject EEG artifacts by a sliding double window on power spectra (Golz et al. 2007)."""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from vigilflow.config.settings import Cleaning
from vigilflow.core.errors import InputError, warn
from vigilflow.signals.streams import Chunk, SampleFlag, Stream

# Fewer differences than this say too little about the recording to take their median.
_FEWEST_DIFFERENCES = 4
# How long the slow tail of an artifact is followed, such as an electrode's recovery from a pop.
_LONGEST_TAIL_S = 2.0


class ArtifactMarker:
    """Mark the artifacts in a stream of filtered EEG, in microvolts.

    It holds samples back until the last window over them is judged.

    Windows overlap by half, and each is compared with the one that ends where it starts. An
    artifact starts with a change in `artifact_band_hz`, above the rhythms and eye movements
    of drowsiness. It lasts while the whole spectrum up to that band's top stays too high.
    """

    def __init__(self, stream: Stream, options: Cleaning) -> None:
        self._hop = max(round(options.artifact_window_s * stream.rate_hz / 2), 1)
        self._artifact_bins = _artifact_bins(stream, 2 * self._hop, options.artifact_band_hz)
        # A Hann periodogram's, up to the band's top. SciPy's own takes several times as long.
        self._taper = np.hanning(2 * self._hop + 1)[:-1]
        sides = np.r_[1, [2] * (self._hop - 1), 1][self._artifact_bins[1]]
        self._scales = sides / (stream.rate_hz * np.sum(self._taper**2))
        self._ratio = options.artifact_ratio
        low_hz, high_hz = options.artifact_band_hz
        self._floor_uv2_per_hz = options.artifact_floor_uv**2 / (high_hz - low_hz)
        self._memory = round(options.artifact_memory_s * stream.rate_hz / self._hop)
        self._longest_tail = round(_LONGEST_TAIL_S * stream.rate_hz / self._hop)
        self.delay = 2 * self._hop - 1

        channels = len(stream.channels)
        self._held = Chunk.absent(channels, 0)
        # What the next windows need of earlier ones. Windows run along axis 1.
        self._spectra = np.full((channels, 2, len(self._scales)), np.nan)
        self._marked = np.zeros((channels, 2), bool)
        self._differences = np.empty((len(self._artifact_bins) * channels, 0))
        self._tail_left = np.zeros((channels, 1), int)

    def push(self, chunk: Chunk) -> Chunk:
        """Take the next samples, and return those whose windows have all been judged."""
        hop, held = self._hop, Chunk.joined(self._held, chunk)
        windows = max(held.samples // hop - 1, 0)
        if windows:
            windows_uv, marked = (
                sliding_window_view(samples, 2 * hop, axis=1)[:, ::hop]
                for samples in (held.values, held.has(~SampleFlag.ARTIFACT))
            )
            is_rejected = self._reject_windows(windows_uv, np.asarray(marked.any(axis=2)))
            halves = np.pad(is_rejected, ((0, 0), (0, 1))) | np.pad(is_rejected, ((0, 0), (1, 0)))
            covered = held.flags[:, : (windows + 1) * hop]
            covered[np.repeat(halves, hop, axis=1) & (covered == 0)] = SampleFlag.ARTIFACT
        self._held = held.cut(windows * hop)
        return held.cut(0, windows * hop)

    def flush(self) -> Chunk:
        """Return the samples that are still held back at the end of the stream."""
        rest, self._held = self._held, self._held.cut(0, 0)
        return rest

    def _reject_windows(self, windows_uv: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """Return which windows are rejected, as a mask of channels by windows."""
        transforms = np.fft.rfft(windows_uv * self._taper)[..., : len(self._scales)]
        new_spectra = (transforms.real**2 + transforms.imag**2) * self._scales
        spectra = np.concatenate([self._spectra, new_spectra], axis=1)
        marked = np.hstack([self._marked, marked])
        self._spectra, self._marked = spectra[:, -2:], marked[:, -2:]
        change = new_spectra - spectra[:, :-2]
        differences = np.array([_rms(change[..., band]) for band in self._artifact_bins])
        levels = np.array([_rms(new_spectra[..., band]) for band in self._artifact_bins])
        # Flat and missing stretches would pull the threshold down.
        clean_differences = np.where(marked[:, 2:] | marked[:, :-2], np.nan, differences)
        thresholds = self._update_thresholds(clean_differences)
        # The quiet window after an artifact differs from it as much, but is not to blame.
        starts = np.fmin(differences[0], levels[0]) > thresholds[0]
        return self._extend_over_tails(starts, unsettled=levels[1] > thresholds[1])

    def _update_thresholds(self, differences: np.ndarray) -> np.ndarray:
        """Remember the new spectral differences, and return the threshold for each window."""
        history = np.hstack([self._differences, differences.reshape(len(self._differences), -1)])
        self._differences = history[:, -self._memory :]
        typical = _trailing_medians(history, self._memory, differences.shape[-1])
        typical = np.nan_to_num(typical, nan=self._floor_uv2_per_hz).reshape(differences.shape)
        return np.maximum(self._ratio * typical, self._floor_uv2_per_hz)

    def _extend_over_tails(self, starts: np.ndarray, unsettled: np.ndarray) -> np.ndarray:
        """Return the windows in which an artifact starts, and those until it has settled."""
        window = np.arange(1, starts.shape[1] + 1)
        # The last start, counted so that one in an earlier chunk lies at or before 0.
        earlier = self._tail_left - self._longest_tail - 1
        last_start = np.maximum.accumulate(np.where(starts, window, earlier), axis=1)
        settled = np.logical_not(starts | unsettled)
        last_calm = np.maximum.accumulate(np.where(settled, window, earlier - 1), axis=1)
        tail_left = np.maximum(last_start + self._longest_tail + 1 - window, 0)
        tail_left[last_calm > last_start] = 0
        self._tail_left = tail_left[:, -1:]
        return tail_left > 0


def _trailing_medians(values: np.ndarray, window: int, count: int) -> np.ndarray:
    """Return the median of the trailing window for each of the last `count` columns.

    pandas would go through all columns, which slows a monitor.
    """
    if count > window // 2:
        rolling = pd.DataFrame(values.T).rolling(window, min_periods=_FEWEST_DIFFERENCES)
        return rolling.median().to_numpy().T[:, -count:]
    padded = np.hstack([np.full((len(values), window), np.nan), values])
    ranked = np.sort(sliding_window_view(padded, window, axis=1)[:, -count:])
    known_counts = np.count_nonzero(~np.isnan(ranked), axis=2)[..., None]
    low, high = (
        np.take_along_axis(ranked, place, 2)
        for place in ((known_counts - 1) // 2, known_counts // 2)
    )
    return np.where(known_counts >= _FEWEST_DIFFERENCES, (low + high) / 2, np.nan)[..., 0]


def _artifact_bins(stream: Stream, window: int, band_hz: list[float]) -> tuple[slice, slice]:
    """Return the frequency bins in which an artifact starts, and those in which it lasts."""
    frequencies_hz = np.fft.rfftfreq(window, 1 / stream.rate_hz)
    low, high = (
        frequencies_hz.searchsorted(band_hz[0]),
        frequencies_hz.searchsorted(band_hz[1], "right"),
    )
    return slice(low, high), slice(0, high)


def can_reject_artifacts(stream: Stream, options: Cleaning) -> bool:
    """Return whether rejection is switched on, and the stream carries the band that it needs."""
    if stream.kind != "eeg" or not options.reject_artifacts:
        return False
    low_hz, high_hz = options.artifact_band_hz
    # Two steps of the spectrum, so that the band holds a bin wherever it lies.
    narrowest_hz = 2 / options.artifact_window_s
    if high_hz - low_hz < narrowest_hz:
        raise InputError(
            f"cleaning.artifact_band_hz is [{low_hz:g}, {high_hz:g}]. Give a rising band at least "
            f"{narrowest_hz:g} Hz wide, or lengthen cleaning.artifact_window_s."
        )
    top_hz = min(stream.rate_hz / 2, options.eeg_band_hz[1])
    if top_hz - low_hz < narrowest_hz:
        warn(
            f"No artifacts are rejected in EEG that ends at {top_hz:g} Hz, as they are looked for "
            f"from {low_hz:g} Hz. Lower cleaning.artifact_band_hz, or set reject_artifacts: false."
        )
        return False
    return True


def _rms(values: np.ndarray) -> np.ndarray:
    """Return the root mean square along the last axis."""
    return np.sqrt(np.einsum("...i,...i", values, values) / values.shape[-1])
