"""Compute Welch spectra that leave out the segments with a marked sample."""

from functools import lru_cache

import numpy as np


def remove_slope(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Subtract the slope of the values' straight line over `places`, and keep their mean."""
    time = places - places.mean()
    return values - time * (time @ values) / (time @ time)


def fit_slopes(places: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the slope of each row's least-squares line over `places`."""
    about_mean = places - places.mean()
    return rows @ about_mean / (about_mean @ about_mean)


def segment_spectra(
    values: np.ndarray, rate_hz: float, segment_s: float, highest_hz: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, and the power density of each half-overlapping Hann segment.

    A segment with a NaN has NaN power, which `scipy.signal.welch` would spread over all of them.
    The last segment ends at the newest sample. Bins wholly above `highest_hz` are left out.
    """
    length = min(round(segment_s * rate_hz), values.shape[-1])
    hop = max(length // 2, 1)
    places, taper, scales, frequencies_hz = _plan_segments(values.shape[-1], length, hop, rate_hz)
    segments = values.take(places, axis=-1).astype(float, copy=False)
    segments -= segments.sum(axis=-1, keepdims=True) / length
    segments *= taper
    bins = frequencies_hz.searchsorted(highest_hz) + 1
    spectra = np.fft.rfft(segments)[..., :bins]
    return frequencies_hz[:bins], (spectra.real**2 + spectra.imag**2) * scales[:bins]


@lru_cache(32)
def _plan_segments(samples: int, length: int, hop: int, rate_hz: float) -> tuple[np.ndarray, ...]:
    """Return the segments' sample indices, the taper, each bin's scale and the frequencies."""
    starts = np.arange((samples - length) % hop, samples - length + 1, hop)
    taper = np.hanning(length + 1)[:-1]
    scales = np.full(length // 2 + 1, 1 / (rate_hz * np.sum(taper**2)))
    scales[1 : (length + 1) // 2] *= 2
    return starts[:, None] + np.arange(length), taper, scales, np.fft.rfftfreq(length, 1 / rate_hz)


def mean_spectrum(density: np.ndarray, least_share: float) -> np.ndarray:
    """Return the mean over the segments without a NaN, or NaN if there are too few of them."""
    is_whole = ~np.isnan(density[..., :1])
    if is_whole.size and is_whole.all():
        return density.sum(axis=-2) / density.shape[-2]
    whole = is_whole.sum(axis=-2)
    enough = (whole > 0) & (whole >= least_share * density.shape[-2])
    return np.where(is_whole, density, 0).sum(axis=-2) / np.where(enough, whole, np.nan)


def band_overlaps_hz(frequencies_hz: np.ndarray, bands_hz: np.ndarray) -> np.ndarray:
    """Return how much of each frequency bin lies in each band, as bands by bins.

    A bin counts by its overlap with a band, so that different rates give comparable powers.
    """
    half_hz = frequencies_hz[1] / 2
    low_hz, high_hz = bands_hz.T[:, :, None]
    upper_hz = np.minimum(frequencies_hz + half_hz, high_hz)
    return np.maximum(upper_hz - np.maximum(frequencies_hz - half_hz, low_hz), 0)
