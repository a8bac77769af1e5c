"""Bring a raw signal to a common rate and smoothness, and measure its noise."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from vigilflow.core.arrays import runs_of

WORKING_RATE_HZ = 100.0  # faster signals are averaged down to between this and twice this
SMOOTHING_S = 0.02  # Gaussian sigma: removes mains hum and muscle noise, keeps a blink
DETAIL_SMOOTHING_S = 0.008  # lighter, so that amplitudes and velocities are not flattened
NOISE_LAG_S = 0.1  # about one closing of the lid
LONGEST_DROPOUT_S = 0.25  # anything longer could hide a whole blink, and counts as a gap
SHORTEST_FLAT_GAP_S = 1.0
DRIFT_WINDOW_S = 4.0  # a lid moves one way for less than half of this
DRIFT_STEP_S = 0.2
LOCAL_NOISE_WINDOW_S = 1.0
_NOISE_PER_MEDIAN_RIPPLE = 2.2  # for white noise, from the two smoothing kernels
_NORMAL_LOWER_TERCILE = 0.4307  # of |z|


@dataclass(frozen=True)
class Trace:
    """A signal without NaN, at the working rate."""

    smooth: np.ndarray
    detail: np.ndarray
    missing: np.ndarray
    in_gap: np.ndarray
    noise: float  # standard deviation of the background's change over NOISE_LAG_S
    rounding_noise: float  # the least that the signal's resolution allows
    rate_hz: float
    first_sample_s: float


def prepare_trace(samples: np.ndarray, rate_hz: float, noise: float | None = None) -> Trace:
    """Smooth `samples`, which hold at least a second of numbers, with straight lines across NaN.

    A short piece of a signal is given the `noise` of the whole.
    """
    block = max(1, int(rate_hz / WORKING_RATE_HZ))
    first_sample_s = (block - 1) / 2 / rate_hz
    rate_hz /= block
    values = block_means(samples, block)
    missing = np.isnan(values)
    values = values[~missing]
    # In slow video a single frame can be a whole blink.
    if rate_hz > WORKING_RATE_HZ / 2:
        values = _without_spikes(values)
    in_gap, smear = np.zeros(missing.size, dtype=bool), round(2 * SMOOTHING_S * rate_hz)
    if missing.any():
        values = np.interp(np.arange(missing.size), np.flatnonzero(~missing), values)
        for start, stop in runs_longer_than(missing, LONGEST_DROPOUT_S * rate_hz):
            in_gap[max(0, start - smear) : stop + smear] = True

    smooth = gaussian_smooth(values, SMOOTHING_S * rate_hz)
    detail = gaussian_smooth(values, DETAIL_SMOOTHING_S * rate_hz)
    rounding = noise or max(_rounding_noise(samples), 1e-12 * np.abs(smooth).max())
    noise = noise or max(_noise(smooth, missing, rate_hz), rounding)
    return Trace(smooth, detail, missing, in_gap, noise, rounding, rate_hz, first_sample_s)


def without_drift(trace: Trace, noise: float | None = None) -> Trace:
    """Take out the running median of the slope. Unlike a high-pass, this keeps steps square."""
    step = round(DRIFT_STEP_S * trace.rate_hz)
    slopes = np.diff(trace.smooth[::step]) / step
    seen = np.flatnonzero(~(trace.in_gap[::step][1:] | trace.in_gap[::step][:-1]))
    half = round(DRIFT_WINDOW_S / DRIFT_STEP_S / 2)
    if seen.size <= 2 * half:
        return trace
    # Mirrored at both ends.
    places = np.abs(np.arange(seen.size)[:, None] + np.arange(-half, half + 1))
    medians = np.sort(slopes[seen][np.minimum(places, 2 * seen.size - 2 - places)])[:, half]
    drift = np.interp(np.arange(trace.smooth.size), (seen + 0.5) * step, medians).cumsum()
    smooth = trace.smooth - drift
    noise = noise or max(_noise(smooth, trace.missing, trace.rate_hz), trace.rounding_noise)
    return replace(trace, smooth=smooth, detail=trace.detail - drift, noise=noise)


def noise_around(trace: Trace, centres: np.ndarray) -> np.ndarray:
    """The trace's noise, or more where a burst of muscle or alpha activity adjoins a sample."""
    window = np.arange(round(LOCAL_NOISE_WINDOW_S * trace.rate_hz))
    sides = np.clip(centres[:, None, None] + [-window, window], 0, trace.smooth.size - 1)
    ripple = np.sort(np.abs(trace.detail[sides] - trace.smooth[sides]))[..., window.size // 2]
    return np.maximum(trace.noise, _NOISE_PER_MEDIAN_RIPPLE * ripple.max(axis=1))


def blank_flat_stretches(samples: np.ndarray, rate_hz: float) -> np.ndarray:
    """Put NaN where a recorder wrote a constant. Without such a place, return `samples`."""
    if np.count_nonzero(repeats := samples[1:] == samples[:-1]) <= SHORTEST_FLAT_GAP_S * rate_hz:
        return samples
    flats = runs_longer_than(repeats, SHORTEST_FLAT_GAP_S * rate_hz)
    live_s = (samples.size - np.diff(flats).sum()) / rate_hz
    # A signal that moves only for moments is noise-free or coarse, not interrupted.
    if not len(flats) or live_s < 2 * SHORTEST_FLAT_GAP_S * len(flats):
        return samples
    blanked = samples.copy()
    for start, stop in flats:
        blanked[start : stop + 1] = np.nan
    return blanked


def gaussian_smooth(values: np.ndarray, sigma_samples: float) -> np.ndarray:
    # scipy.ndimage does the same, but importing it takes longer than an hour of signal.
    kernel = _gaussian(sigma_samples)
    return np.correlate(extend_ends(values, len(kernel) // 2), kernel, mode="valid")


@lru_cache(16)
def _gaussian(sigma_samples: float) -> np.ndarray:
    radius = int(np.ceil(4 * sigma_samples))
    kernel = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma_samples) ** 2)
    return kernel / kernel.sum()


def extend_ends(values: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([values[:1].repeat(count), values, values[-1:].repeat(count)])


def runs_longer_than(mask: np.ndarray, samples: float) -> np.ndarray:
    runs = runs_of(mask)
    return runs[runs[:, 1] - runs[:, 0] > samples]


def block_means(samples: np.ndarray, block: int) -> np.ndarray:
    if block == 1:
        return samples
    if samples.size % block == 0:
        means = samples.reshape(-1, block) @ np.full(block, 1 / block)
        if not np.isnan(means).any():
            return means
    starts = np.arange(0, samples.size, block)
    seen = ~np.isnan(samples)
    sums = np.add.reduceat(np.where(seen, samples, 0.0), starts)
    counts = np.add.reduceat(seen, starts, dtype=np.intp)
    return np.divide(sums, counts, out=np.full(sums.size, np.nan), where=counts > 0)


def _without_spikes(values: np.ndarray) -> np.ndarray:
    """Replace single samples that stand far outside both neighbours."""
    padded = np.concatenate([values[1:2], values, values[-2:-1]])
    before, after = padded[:-2], padded[2:]
    median = np.minimum(np.maximum(values, np.minimum(before, after)), np.maximum(before, after))
    steps, middle = np.abs(values - before), [(values.size - 1) // 2, values.size // 2]
    usual_step = np.partition(steps, middle)[middle].sum() / 2
    return np.where(np.abs(values - median) > 10 * usual_step, median, values)


def _noise(smooth: np.ndarray, missing: np.ndarray, rate_hz: float) -> float:
    lag = round(NOISE_LAG_S * rate_hz)
    changes = np.abs(smooth[lag:] - smooth[:-lag])[~(missing[lag:] | missing[:-lag])]
    if not changes.size:
        return np.inf
    # The quietest third is background even if the eye moves most of the time.
    tercile = np.partition(changes, changes.size // 3)[changes.size // 3]
    return float(tercile / _NORMAL_LOWER_TERCILE)


def _rounding_noise(samples: np.ndarray) -> float:
    """What rounding adds to a difference, if the last digit flickers. A tercile misses that."""
    steps = np.diff(samples)
    flickers = steps[1:][(steps[1:] == -steps[:-1]) & (steps[1:] != 0)]
    if not flickers.size:
        return 0.0
    sizes = np.abs(steps)
    return float(sizes[sizes > 0].min() / np.sqrt(6))
