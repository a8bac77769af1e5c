"""Cuts gaps out of signals whose values are known, and measures how well they are filled."""

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from vigilflow import impute_ar

# That of the Tobii exports.
RATE_HZ = 120
METHODS = ("hold", "linear", "causal AR", "two-sided AR")
TOBII_COLUMNS = {
    "pupil (mm)": ["Pupil diameter left", "Pupil diameter right"],
    "gaze x (mm)": ["Gaze point left X (DACSmm)", "Gaze point right X (DACSmm)"],
    "gaze y (mm)": ["Gaze point left Y (DACSmm)", "Gaze point right Y (DACSmm)"],
}
# Coefficients from the newest sample back.
PROCESSES = {
    "AR(1), slow": [0.97],
    "AR(2), resonant": [1.9, -0.95],
    "AR(4), two peaks": [2.7607, -3.8106, 2.6535, -0.9238],
}


def tobii_channels(folder, kind):
    """Yield both eyes of every export, read without the package's own readers."""
    for path in sorted((folder / "tobii").glob("*.tsv")):
        export = pd.read_csv(path, sep="\t", decimal=",", low_memory=False)
        yield from export.loc[export["Sensor"] == "Eye Tracker", TOBII_COLUMNS[kind]].to_numpy().T


def clean_starts(signal, gap, margin, stride):
    """Return where a gap can start, with `margin` observed samples at each side of it."""
    starts = range(margin, len(signal) - gap - margin, stride)
    return [at for at in starts if np.isfinite(signal[at - margin : at + gap + margin]).all()]


def filling_errors(signal, rate_hz, starts, gap, together=False):
    """Return each method's errors, gaps by samples. Gaps are cut singly unless `together`."""
    errors = {method: [] for method in METHODS}
    reach = round(12 * rate_hz)
    for group in [np.array(starts)] if together else np.array(starts)[:, None]:
        first = max(group[0] - reach, 0)
        truth = signal[first : group[-1] + gap + reach]
        inside = (group - first)[:, None] + np.arange(gap)
        cut = truth.copy()
        cut[inside] = np.nan
        fills = (
            pd.Series(cut).ffill().to_numpy(),
            pd.Series(cut).interpolate().to_numpy(),
            impute_ar(cut, rate_hz),
            impute_ar(cut, rate_hz, causal=False),
        )
        for collected, filled in zip(errors.values(), fills, strict=True):
            collected.extend((filled - truth)[inside])
    return {method: np.reshape(rows, (-1, gap)) for method, rows in errors.items()}


def tobii_errors(folder, kind, stride_s):
    """Return the errors in gaps of 0.5 s, with 0.25 s of observed signal at each side."""
    gap, stride = RATE_HZ // 2, round(stride_s * RATE_HZ)
    parts = [
        filling_errors(signal, RATE_HZ, clean_starts(signal, gap, gap // 2, stride), gap)
        for signal in tobii_channels(folder, kind)
    ]
    return {method: np.vstack([part[method] for part in parts]) for method in parts[0]}


def rms(errors):
    """Return the root mean square of all errors."""
    return float(np.sqrt(np.mean(np.square(errors))))


def median_rms(errors):
    """Return the median over the gaps of each gap's root mean square error."""
    return float(np.median([rms(row) for row in errors]))


def against_plain(errors, measure=rms):
    """Return the causal error over that of holding, and the two-sided one over a line's."""
    hold, linear, causal, two_sided = (measure(errors[method]) for method in METHODS)
    return causal / hold, two_sided / linear


def ar_process(coefficients, samples, seed):
    """Return a series of the AR process with these coefficients."""
    noise = np.random.default_rng(seed).standard_normal(samples + 2000)
    return lfilter([1], [1, *np.negative(coefficients)], noise)[2000:]


def least_rms(coefficients, gap, two_sided):
    """Return the error of the best predictor, from the process's true covariance."""
    response = lfilter([1], [1, *np.negative(coefficients)], np.eye(1, 5000)[0])
    order = len(coefficients)
    size = order + gap + order * two_sided
    covariance = toeplitz([response[lag:] @ response[: 5000 - lag] for lag in range(size)])
    inside = slice(order, order + gap)
    return float(np.sqrt(np.diag(np.linalg.inv(np.linalg.inv(covariance)[inside, inside])).mean()))


def process_errors(coefficients, gap, gaps, seed):
    """Return each method's errors in gaps that are cut from an AR process."""
    starts = 12 * RATE_HZ * np.arange(1, gaps + 1)
    signal = ar_process(coefficients, starts[-1] + 12 * RATE_HZ, seed)
    return filling_errors(signal, RATE_HZ, starts, gap, together=True)


def _drift(rng, samples, smooth_s):
    """Return a random walk whose steps are smoothed."""
    pole = np.exp(-1 / (smooth_s * RATE_HZ))
    return lfilter([1 - pole], [1, -pole], rng.standard_normal(samples)).cumsum()


def _steps(rng, samples, every_s, ramp):
    """Return levels that last a random time, and change within `ramp` samples."""
    levels = rng.standard_normal(samples)[(rng.random(samples) < 1 / (every_s * RATE_HZ)).cumsum()]
    return np.convolve(levels, np.hanning(ramp + 2) / np.hanning(ramp + 2).sum(), "same")


def _reflexes(rng, samples):
    """Return the constrictions of a pupil after flashes at random times."""
    time_s = np.arange(4 * RATE_HZ) / RATE_HZ
    flashes = rng.exponential(1, samples) * (rng.random(samples) < 1 / (6 * RATE_HZ))
    return -np.convolve(flashes, time_s**2 * np.exp(-time_s / 0.3))[:samples] * 600


def _noise(rng, samples):
    """Return white noise with heavy tails."""
    return rng.standard_t(3, samples)


# Made-up signals that no AR model describes, each from a generator and a number of samples.
UNTIDY = {
    "random walk": lambda rng, n: rng.standard_normal(n).cumsum(),
    "smooth drift": lambda rng, n: _drift(rng, n, 0.3) + 0.2 * _noise(rng, n),
    "light reflexes": lambda rng, n: (
        _reflexes(rng, n) + _drift(rng, n, 0.3) / 5 + _noise(rng, n) / 5
    ),
    "rounded drift": lambda rng, n: np.round(_drift(rng, n, 0.1) / 3),
    "short fixations": lambda rng, n: _steps(rng, n, 0.4, 5) + 0.02 * _noise(rng, n),
    "long fixations": lambda rng, n: _steps(rng, n, 4, 5) + 0.02 * _noise(rng, n),
    "changing noise": lambda rng, n: (
        np.exp(_steps(rng, n, 3, 1)) * rng.standard_normal(n)
    ).cumsum(),
}


def untidy_errors(name, gap, gaps, seed, seen_s=12):
    """Return each method's errors in gaps that are cut from one of the `UNTIDY` signals.

    Only `seen_s` of signal is left at each side of a gap.
    """
    starts = 26 * RATE_HZ * np.arange(gaps) + 12 * RATE_HZ
    signal = UNTIDY[name](np.random.default_rng(seed), 26 * RATE_HZ * gaps)
    seen = round(seen_s * RATE_HZ)
    by_gap = signal.reshape(gaps, -1)
    by_gap[:, : starts[0] - seen] = by_gap[:, starts[0] + gap + seen :] = np.nan
    return filling_errors(signal, RATE_HZ, starts, gap, together=True)
