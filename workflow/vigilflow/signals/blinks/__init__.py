"""Detect blinks and eye closures in vertical EOG, frontal EEG or eyelid opening."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vigilflow.core.arrays import as_one_channel
from vigilflow.signals.blinks.calibration import fit_blinks
from vigilflow.signals.blinks.pairing import RESTING_SPEED_SHARE, Pulse
from vigilflow.signals.blinks.strokes import Trace

LONG_BLINK_S = 0.5
LOWEST_RATE_HZ = 10.0


class Blinks(NamedTuple):
    """This holds the columns of `detect_blinks` as arrays, and the polarity that was used.

    The polarity is None if none was given or found.
    """

    start_s: np.ndarray
    peak_s: np.ndarray
    end_s: np.ndarray
    amplitude: np.ndarray
    duration_s: np.ndarray
    closing_velocity: np.ndarray
    opening_velocity: np.ndarray
    long: np.ndarray
    polarity: int | None


def detect_blinks(
    signal: ArrayLike,
    rate_hz: float,
    *,
    polarity: int | None = None,
    long_s: float = LONG_BLINK_S,
    eyelid: bool | None = None,
) -> pd.DataFrame:
    """Find the blinks in one channel of vertical EOG, frontal EEG or eyelid opening.

    Parameters
    ----------
    signal : array_like
        Evenly spaced samples in any unit, with NaN where they are missing.
    rate_hz : float
        The sampling rate, which must be at least 10 Hz.
    polarity : {1, -1}, optional
        1 if the signal rises as the eye closes, and -1 if it falls. By default it is found out.
    long_s : float
        The duration from which a blink is long.
    eyelid : bool, optional
        Whether the signal is an eyelid's opening. By default this is told from its level.

    Returns
    -------
    pandas.DataFrame
        One row per blink, in order of time: `start_s`, `peak_s` and `end_s` from the first sample,
        `amplitude` in the signal's unit, `duration_s`, the peak `closing_velocity` and
        `opening_velocity` in that unit per second, and `long`. All sizes are positive.

    Examples
    --------
    >>> import numpy as np
    >>> import vigilflow as vf
    >>> time_s = np.arange(2000) / 100
    >>> eog_uv = 200 * np.exp(-(((time_s % 5 - 2) / 0.1) ** 2))
    >>> vf.detect_blinks(eog_uv, rate_hz=100)["peak_s"].tolist()
    [2.0, 7.0, 12.0, 17.0]
    """
    columns = find_blinks(
        signal, rate_hz, polarity=polarity, long_s=long_s, eyelid=eyelid
    )._asdict()
    del columns["polarity"]
    return pd.DataFrame(columns)


def find_blinks(
    signal: ArrayLike,
    rate_hz: float,
    *,
    polarity: int | None = None,
    long_s: float = LONG_BLINK_S,
    eyelid: bool | None = None,
) -> Blinks:
    """Return what `detect_blinks` does as plain arrays, for callers that search many windows."""
    samples = _as_samples(signal)
    _check_options(rate_hz, polarity, long_s, eyelid)

    measures = np.empty((6, 0))
    if (fit := fit_blinks(samples, float(rate_hz), polarity, eyelid)) is not None:
        polarity = fit.polarity
        measures = measure_pulses(fit.blinks, fit.trace, polarity)
    start_s, peak_s, end_s, amplitude, closing, opening = measures
    duration_s = end_s - start_s
    long = duration_s >= long_s
    return Blinks(start_s, peak_s, end_s, amplitude, duration_s, closing, opening, long, polarity)


def _as_samples(signal: ArrayLike) -> np.ndarray:
    """Return the signal as one channel of floats. Raise an error if a sample is infinite."""
    samples = as_one_channel(signal)
    if (infinite := np.isinf(samples)).any():
        raise ValueError(
            f"signal is infinite at sample {infinite.argmax()}. Mark missing samples with NaN."
        )
    return samples


def _check_options(
    rate_hz: float, polarity: int | None, long_s: float, eyelid: bool | None
) -> None:
    """Raise an error with a remedy if an argument of `detect_blinks` is invalid."""
    if not isinstance(rate_hz, Real) or not LOWEST_RATE_HZ <= rate_hz < np.inf:
        raise ValueError(
            f"rate_hz is {rate_hz!r}, but a blink shows only at {LOWEST_RATE_HZ:g} Hz or more. "
            "Pass the number of samples per second, not the time between them."
        )
    if polarity not in (None, 1, -1):
        raise ValueError(
            f"polarity is {polarity!r}. Pass 1 if the signal rises as the eye closes, "
            "-1 if it falls, or None to have it found."
        )
    if not isinstance(long_s, Real) or not long_s > 0:
        raise ValueError(f"long_s is {long_s!r}. Pass a positive duration in seconds, such as 0.5.")
    if eyelid not in (None, True, False):
        raise ValueError(f"eyelid is {eyelid!r}. Pass True, False, or None to have it found.")


def measure_pulses(pulses: list[Pulse], trace: Trace, polarity: int) -> np.ndarray:
    """Measure each pulse, and return an array with a column for each.

    The rows are start_s, peak_s, end_s, amplitude, closing velocity and opening velocity.
    """
    smooth, detail = polarity * trace.smooth, polarity * trace.detail
    steps, detail_steps = np.diff(smooth), np.diff(detail)
    rows = np.empty((len(pulses), 6))
    for row, pulse in zip(rows, pulses, strict=True):
        rise = slice(pulse.start, pulse.closing[-1].stop)
        fall = slice(pulse.opening[0].start, pulse.stop)
        first_stage, last_stage = pulse.closing[0].stop, pulse.opening[-1].start
        start = rise.stop - _steps_to_rest(steps[rise][::-1], rise.stop - first_stage, pulse.height)
        end = fall.start + _steps_to_rest(-steps[fall], last_stage - fall.start, pulse.height)
        peak = start + 1 + int(detail[start + 1 : end].argmax())
        # Smoothing flattens a sharp top; drift beyond the ends is no part of the blink.
        top = rise.stop
        flattened = detail[top - 1 : top + 2].max() - smooth[top] if fall.start - top <= 2 else 0.0
        amplitude = min(pulse.height + flattened, detail[peak] - min(smooth[start], smooth[end]))
        closing_step = detail_steps[start : rise.stop].max()
        opening_step = -detail_steps[fall.start : end].min()
        row[:] = start, peak, end, amplitude, closing_step, opening_step
    rows[:, :3] = rows[:, :3] / trace.rate_hz + trace.first_sample_s
    rows[:, 4:] *= trace.rate_hz
    return np.ascontiguousarray(rows.T)


def _steps_to_rest(descent: np.ndarray, outer_stage: int, height: float) -> int:
    """Count the steps from the top to the first rest past half height and the outermost stroke."""
    half_way = int((descent.cumsum() >= height / 2).argmax())
    fastest = outer_stage + int(descent[outer_stage:].argmax())
    moving = max(half_way, fastest) + 1
    resting = descent[moving:] < RESTING_SPEED_SHARE * descent[fastest]
    return moving + int(resting.argmax()) if resting.any() else descent.size
