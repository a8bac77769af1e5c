"""Learn from the signal which way the eye closes, how large a blink is, and if it is an eyelid."""

from typing import NamedTuple

import numpy as np

from vigilflow.blinks.closures import with_level_closures
from vigilflow.blinks.pairing import LONGEST_BLINK_WIDTH_S, Pulse, find_pulses
from vigilflow.blinks.strokes import Stroke, find_strokes, typical_size, usual_large_movement
from vigilflow.blinks.trace import (
    Trace,
    blank_flat_stretches,
    noise_around,
    prepare_trace,
    without_drift,
)

SHORTEST_SIGNAL_S = 1.0
CLEAR_STROKE_NOISES = 6.0  # out of reach for Gaussian noise of any colour
SMALLEST_BLINK_NOISES = 4.5
SMALLEST_BLINK_SHARE = 1 / 3  # a partial blink, against the typical one
SMALLEST_CLOSURE_SHARE = 2 / 3  # a lid that stays down is shut; less is a glance or a squint
LARGEST_BLINK_SHARE = 5.0
USUAL_BLINK_WIDTH_S = 0.2
SHUT_LIMIT_ODDS = 3.0


class Reading(NamedTuple):
    """The blinks of a signal, if the eye closes in the direction of `polarity`."""

    polarity: int
    eyelid: bool
    trace: Trace
    blinks: list[Pulse]
    evidence: float


def best_reading(
    samples: np.ndarray, rate_hz: float, polarity: int | None, is_eyelid: bool | None
) -> Reading | None:
    """Take the direction with the larger, briefer pulses. None if nothing stands out of noise."""
    live = blank_flat_stretches(samples, rate_hz)
    if np.count_nonzero(~np.isnan(live)) < SHORTEST_SIGNAL_S * rate_hz:
        return None
    plain = prepare_trace(live, rate_hz)

    views: dict[bool, tuple[Trace, list[Stroke]]] = {}
    readings = []
    for sign in (1, -1) if polarity is None else (int(polarity),):
        eyelid = _is_eyelid(sign * live, plain, sign) if is_eyelid is None else bool(is_eyelid)
        if eyelid not in views:
            # An eyelid does not drift, and one that holds still is open or shut, not switched off.
            if eyelid:
                trace = plain if live is samples else prepare_trace(samples, rate_hz)
            else:
                trace = without_drift(plain)
            views[eyelid] = trace, find_strokes(trace)
        trace, strokes = views[eyelid]
        blinks, evidence = _blink_sized(find_pulses(strokes, trace.rate_hz, sign, eyelid), trace)
        # An eye that is shut half of the time looks the same upside down, but for its limit.
        if eyelid and _stops_at_limit(sign * live):
            evidence *= SHUT_LIMIT_ODDS
        if blinks:
            readings.append(Reading(sign, eyelid, trace, blinks, evidence))
    best = max(readings, key=lambda reading: reading.evidence, default=None)
    if best is None or not best.eyelid:
        return best
    return best._replace(blinks=with_level_closures(best.blinks, best.trace, best.polarity))


def _blink_sized(pulses: list[Pulse], trace: Trace) -> tuple[list[Pulse], float]:
    """Keep the pulses that fit the typical blink, and say how large and brief they are in all."""
    heights = np.array([pulse.height for pulse in pulses])
    widths_s = np.array([pulse.width_s for pulse in pulses])
    tops = np.array([pulse.closing[-1].stop for pulse in pulses], dtype=int)
    sharpest = [max(s.sharpest_change for s in p.closing + p.opening) for p in pulses]
    noise = noise_around(trace, tops)
    above_noise = heights > SMALLEST_BLINK_NOISES * noise
    clear = above_noise & (sharpest > CLEAR_STROKE_NOISES * noise)
    if not clear.any():
        return [], 0.0
    typical = typical_size(heights[clear], outliers=1 + int(clear.sum()) // 10)

    shares = np.interp(
        widths_s,
        [USUAL_BLINK_WIDTH_S, LONGEST_BLINK_WIDTH_S],
        [SMALLEST_BLINK_SHARE, SMALLEST_CLOSURE_SHARE],
    )
    # A tracker that loses the eye on its way down shows only a part of the height.
    shares[trace.in_gap[tops]] = SMALLEST_BLINK_SHARE
    fits = above_noise & (heights >= shares * typical) & (heights <= LARGEST_BLINK_SHARE * typical)
    weights = np.minimum(heights, typical) ** 2 / np.maximum(widths_s, USUAL_BLINK_WIDTH_S)
    return [pulses[index] for index in np.flatnonzero(fits)], float(weights[fits].sum())


def _is_eyelid(closing: np.ndarray, trace: Trace, polarity: int) -> bool:
    """An eyelid stays within its travel, and shuts near zero or at a level where it is clipped."""
    travel = usual_large_movement(trace)
    if travel is None:
        return False
    level = polarity * trace.smooth
    shut = level.max()
    depth = shut - level.mean()
    if depth > 3 * travel:
        return False
    # EOG that rests at zero could pass for an eyelid that is mostly shut.
    open_share = np.mean(level < shut - travel / 2)
    if open_share < (1 / 4 if _stops_at_limit(closing) else 2 / 3):
        return False
    return -max(depth, travel / 2) < shut < travel / 2 or _is_clipped(closing)


def _is_clipped(closing: np.ndarray) -> bool:
    return bool(np.count_nonzero(closing == np.nanmax(closing)) > max(2, closing.size / 100))


def _stops_at_limit(closing: np.ndarray) -> bool:
    return bool(np.nanmax(closing) <= 0) or _is_clipped(closing)
