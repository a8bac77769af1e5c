"""Measure the heart rate and its variability, from the beats that SleepECG finds in the ECG."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vigilflow.features.epochs import mostly_known
from vigilflow.features.traces import (
    RATE_TOLERANCE,
    OrganFeatures,
    bridge_gaps,
    drop_nan,
    filter_zero_phase,
)
from vigilflow.signals.streams import Stream

_LOWEST_RATE_HZ = 100
_SHORTEST_S = 5
_INTERVALS_S = (0.3, 2.0)
# From the median of its neighbours. Further away, a beat was missed, false or ectopic.
_MOST_DEVIATION = 0.2
_LEAST_NORMAL_SHARE = 0.7
_FEWEST_INTERVALS = 4
# A window may cut a beat in two.
_EDGE_S = 0.15
# An R peak stands out from the signal this long before and after it.
_PEAK_HALF_WIDTH_S = 0.03
_LONGEST_GAP_S = 0.05
# At each side of an interval.
_NEIGHBOURS = 4
# The band in which SleepECG seeks the peaks.
_QRS_BAND_HZ = (5, 30)


class Heart(OrganFeatures):
    """Measure the heart rate, SDNN and RMSSD in a trailing window of one ECG lead."""

    NEEDS = f"ECG at {_LOWEST_RATE_HZ} Hz or more"
    names = ("rate_per_min", "log_sdnn", "log_rmssd")

    @staticmethod
    def _select_rows(stream: Stream) -> list[int]:
        """Return the row of the lead whose name comes first, if the stream is ECG fast enough."""
        if stream.kind != "ecg" or stream.rate_hz < RATE_TOLERANCE * _LOWEST_RATE_HZ:
            return []
        return [stream.channels.index(min(stream.channels))]

    def _measure_window(self, window: np.ndarray, rate_hz: float) -> list[float] | None:
        """Return the three measures, or None if the window has too few normal beats."""
        (ecg,) = window
        if len(ecg) < _SHORTEST_S * rate_hz or not mostly_known(ecg):
            return None
        normal_ms = 1000 * normal_intervals_s(ecg, rate_hz)
        steps_ms, known_ms = drop_nan(np.diff(normal_ms)), drop_nan(normal_ms)
        is_mostly_normal = len(known_ms) >= _LEAST_NORMAL_SHARE * len(normal_ms)
        if len(steps_ms) < _FEWEST_INTERVALS or not is_mostly_normal:
            return None
        spreads_ms = np.array([known_ms.std(ddof=1), np.sqrt(np.mean(steps_ms**2))])
        return [60_000 / known_ms.mean(), *np.log(spreads_ms + 1)]


def normal_intervals_s(ecg: np.ndarray, rate_hz: float) -> np.ndarray:
    """Return the time from each beat to the next, or NaN where it is implausible or has a gap."""
    from sleepecg import detect_heartbeats

    whole = bridge_gaps(ecg)
    # The detector looks for peaks, and a lead may have either sign.
    lag = round(_PEAK_HALF_WIDTH_S * rate_hz)
    sharpness = 2 * whole[lag:-lag] - whole[2 * lag :] - whole[: -2 * lag]
    low, high = np.percentile(sharpness, [1, 99])
    if not high > low:
        return np.empty(0)
    upright = (whole - whole[0]) * np.sign(high + low or 1)
    try:
        beats = detect_heartbeats(upright, rate_hz)
    except ValueError:
        # It refuses a signal that has only just begun to move.
        return np.empty(0)
    beats = beats[(beats > _EDGE_S * rate_hz) & (beats < len(ecg) - _EDGE_S * rate_hz)]
    if len(beats) - 1 <= _FEWEST_INTERVALS:
        return np.empty(0)
    intervals_s = np.diff(_peak_times_s(upright, beats, rate_hz))
    padded_s = np.pad(intervals_s, _NEIGHBOURS, "reflect")
    usual_s = np.median(sliding_window_view(padded_s, 2 * _NEIGHBOURS + 1), axis=1)
    is_normal = np.abs(intervals_s / usual_s - 1) <= _MOST_DEVIATION
    is_normal &= (intervals_s >= _INTERVALS_S[0]) & (intervals_s <= _INTERVALS_S[1])
    has_gap = np.diff(np.cumsum(np.isnan(ecg))[beats]) > _LONGEST_GAP_S * rate_hz
    return np.where(is_normal & ~has_gap, intervals_s, np.nan)


def _peak_times_s(ecg: np.ndarray, beats: np.ndarray, rate_hz: float) -> np.ndarray:
    """Time each R peak between the samples, by a parabola through its three highest ones.

    Whole samples at 100 Hz would add 7 ms of noise to the differences that make RMSSD.
    """
    qrs = filter_zero_phase(ecg, rate_hz, _QRS_BAND_HZ)
    before, peak, after = qrs[beats - 1], qrs[beats], qrs[beats + 1]
    bend = 2 * peak - before - after
    shift = np.divide(after - before, 2 * bend, out=np.zeros(len(beats)), where=bend > 0)
    return (beats + shift.clip(-1, 1)) / rate_hz
