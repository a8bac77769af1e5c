"""Welch spectra that leave out the segments with a marked sample."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


def without_slope(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Less the slope of their straight line over `places`. The mean stays."""
    time = places - places.mean()
    return values - time * (time @ values) / (time @ time)


def segment_spectra(
    values: np.ndarray, rate_hz: float, segment_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the power density of each half-overlapping Hann segment.

    A segment with a NaN has NaN power, which `scipy.signal.welch` would spread over all of them.
    The last segment ends at the newest sample.
    """
    length = min(round(segment_s * rate_hz), values.shape[-1])
    hop = max(length // 2, 1)
    skipped = (values.shape[-1] - length) % hop
    segments = sliding_window_view(values[..., skipped:], length, axis=-1)[..., ::hop, :]
    taper = np.hanning(length + 1)[:-1]
    centred = segments - segments.mean(axis=-1, keepdims=True)
    density = np.abs(np.fft.rfft(centred * taper)) ** 2 / (rate_hz * np.sum(taper**2))
    density[..., 1 : (length + 1) // 2] *= 2
    return np.fft.rfftfreq(length, 1 / rate_hz), density


def mean_spectrum(density: np.ndarray, least_share: float) -> np.ndarray:
    """The mean over the whole segments, or NaN where too few are whole."""
    whole = np.count_nonzero(~np.isnan(density[..., :1]), axis=-2)
    enough = (whole > 0) & (whole >= least_share * density.shape[-2])
    return np.where(enough, np.nansum(density, axis=-2) / np.maximum(whole, 1), np.nan)


def band_overlaps_hz(frequencies_hz: np.ndarray, bands_hz: np.ndarray) -> np.ndarray:
    """Bands by bins. A bin counts by its overlap with a band, so rates give comparable powers."""
    half_hz = frequencies_hz[1] / 2
    low_hz, high_hz = bands_hz.T[:, :, None]
    upper_hz = np.minimum(frequencies_hz + half_hz, high_hz)
    return np.maximum(upper_hz - np.maximum(frequencies_hz - half_hz, low_hz), 0)
