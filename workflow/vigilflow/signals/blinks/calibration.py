"""Learn from the signal which way the eye closes, how large a blink is, and if it is an eyelid.

An eyelid's closures also go by its level, which EOG does not have: a drowsy lid may creep shut, or
flutter so much that its strokes do not pair up.
"""

from bisect import bisect_left, bisect_right
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from vigilflow.signals.blinks.pairing import (
    LONGEST_BLINK_WIDTH_S,
    LONGEST_CLOSURE_S,
    Pulse,
    find_pulses,
)
from vigilflow.signals.blinks.strokes import (
    Stroke,
    find_strokes,
    typical_size,
    usual_large_movement,
)
from vigilflow.signals.blinks.trace import (
    SMOOTHING_S,
    Trace,
    blank_flat_stretches,
    block_means,
    noise_around,
    prepare_trace,
    runs_longer_than,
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
OPEN_QUANTILE = 0.15  # of closure; an eyelid signal is open for at least a quarter of the time
SHUT_SHARE = 0.75  # of the way from open to the most closed


class Reading(NamedTuple):
    """The blinks of a signal, if the eye closes in the direction of `polarity`."""

    polarity: int
    eyelid: bool
    trace: Trace
    blinks: list[Pulse]
    evidence: float
    # The sizes of the usual large movement and of the typical blink.
    scale: float | None
    typical: float
    # Of an eyelid: open, and the most closed.
    levels: tuple[float, float] = (0.0, 0.0)


def best_reading(
    samples: np.ndarray, rate_hz: float, polarity: int | None, is_eyelid: bool | None
) -> Reading | None:
    """Take the direction with the larger, briefer pulses. None if nothing stands out of noise."""
    live = blank_flat_stretches(samples, rate_hz)
    if np.count_nonzero(~np.isnan(live)) < SHORTEST_SIGNAL_S * rate_hz:
        return None
    plain = prepare_trace(live, rate_hz)

    views: dict[bool, tuple[Trace, float | None, list[Stroke]]] = {}
    readings = []
    for sign in (1, -1) if polarity is None else (int(polarity),):
        eyelid = _is_eyelid(sign * live, plain, sign) if is_eyelid is None else bool(is_eyelid)
        if eyelid not in views:
            # An eyelid does not drift, and one that holds still is open or shut, not switched off.
            if eyelid:
                trace = plain if live is samples else prepare_trace(samples, rate_hz)
            else:
                trace = without_drift(plain)
            scale = usual_large_movement(trace)
            views[eyelid] = trace, scale, find_strokes(trace, scale)
        trace, scale, strokes = views[eyelid]
        pulses = find_pulses(strokes, trace.rate_hz, sign, eyelid)
        blinks, evidence, typical = _blink_sized(pulses, trace)
        # An eye that is shut half of the time looks the same upside down, but for its limit.
        if eyelid and _stops_at_limit(sign * live):
            evidence *= SHUT_LIMIT_ODDS
        if blinks:
            readings.append(Reading(sign, eyelid, trace, blinks, evidence, scale, typical))
    best = max(readings, key=lambda reading: reading.evidence, default=None)
    if best is None or not best.eyelid:
        return best
    level = best.polarity * best.trace.smooth
    return _with_level_closures(
        best._replace(levels=(np.quantile(level, OPEN_QUANTILE), level.max()))
    )


def may_open(known: Reading, samples: np.ndarray, rate_hz: float) -> bool:
    """Whether a piece has a gap, or falls as far as the smallest blink. If not, none ends in it."""
    block = max(1, min(int(2 * SMOOTHING_S * rate_hz), len(samples)))
    closure = known.polarity * block_means(samples[len(samples) % block :], block)
    smallest = max(SMALLEST_BLINK_SHARE * known.typical, SMALLEST_BLINK_NOISES * known.trace.noise)
    return not (np.maximum.accumulate(closure) - closure).max() < smallest


def read_like(known: Reading, samples: np.ndarray, rate_hz: float) -> tuple[Reading, list[Stroke]]:
    """A further piece of the signal that gave `known`, too short to learn from, and its strokes."""
    live = samples if known.eyelid else blank_flat_stretches(samples, rate_hz)
    if np.count_nonzero(~np.isnan(live)) < SHORTEST_SIGNAL_S * rate_hz:
        return known._replace(blinks=[]), []
    trace = prepare_trace(live, rate_hz, known.trace.noise)
    trace = trace if known.eyelid else without_drift(trace, known.trace.noise)
    strokes = find_strokes(trace, known.scale)
    pulses = find_pulses(strokes, trace.rate_hz, known.polarity, known.eyelid)
    found = known._replace(trace=trace, blinks=_blink_sized(pulses, trace, known.typical)[0])
    return _with_level_closures(found), strokes


def _blink_sized(
    pulses: list[Pulse], trace: Trace, typical: float = 0.0
) -> tuple[list[Pulse], float, float]:
    """The pulses that fit the typical blink, how large and brief they are in all, and its size."""
    if not pulses:
        return [], 0.0, typical
    heights = np.array([pulse.height for pulse in pulses])
    widths_s = np.array([pulse.width_s for pulse in pulses])
    tops = np.array([pulse.closing[-1].stop for pulse in pulses], dtype=int)
    sharpest = [max(s.sharpest_change for s in p.closing + p.opening) for p in pulses]
    noise = noise_around(trace, tops)
    above_noise = heights > SMALLEST_BLINK_NOISES * noise
    clear = above_noise & (sharpest > CLEAR_STROKE_NOISES * noise)
    if not (typical or clear.any()):
        return [], 0.0, typical
    typical = typical or typical_size(heights[clear], outliers=1 + int(clear.sum()) // 10)

    shares = np.interp(
        widths_s,
        [USUAL_BLINK_WIDTH_S, LONGEST_BLINK_WIDTH_S],
        [SMALLEST_BLINK_SHARE, SMALLEST_CLOSURE_SHARE],
    )
    # A tracker that loses the eye on its way down shows only a part of the height.
    shares[trace.in_gap[tops]] = SMALLEST_BLINK_SHARE
    fits = above_noise & (heights >= shares * typical) & (heights <= LARGEST_BLINK_SHARE * typical)
    weights = np.minimum(heights, typical) ** 2 / np.maximum(widths_s, USUAL_BLINK_WIDTH_S)
    return [pulses[index] for index in np.flatnonzero(fits)], float(weights[fits].sum()), typical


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


def _with_level_closures(reading: Reading) -> Reading:
    """Make one blink of each time the lid stays shut, until it is half open again."""
    (open_level, shut_level), trace = reading.levels, reading.trace
    if shut_level == open_level:
        return reading
    level = reading.polarity * trace.smooth
    closure = (level - open_level) / (shut_level - open_level)
    shortest = LONGEST_BLINK_WIDTH_S * trace.rate_hz
    longest = round(LONGEST_CLOSURE_S * trace.rate_hz)
    blinks = list(reading.blinks)
    for start, stop in runs_longer_than(closure > 0.5, shortest).tolist():
        shut = start + np.flatnonzero(closure[start:stop] > SHUT_SHARE)
        if start == 0 or stop == level.size or shut.size < shortest or stop - start > longest:
            continue
        first, last = int(shut[0]), int(shut[-1])
        if any(b.start <= first and last <= b.stop for b in blinks[_overlap(blinks, first, last)]):
            continue
        start -= _steps_downhill(level[start::-1][:longest])
        stop += _steps_downhill(level[stop:][:longest])
        height = float(np.median(level[shut]) - min(level[start], level[stop]))
        closing = _stroke(start, first, height, trace.rate_hz)
        opening = _stroke(last, stop, -height, trace.rate_hz)
        pulse = Pulse([closing], [opening], height, (last - first) / trace.rate_hz)
        blinks[_overlap(blinks, start, stop)] = [pulse]
    return reading._replace(blinks=blinks)


def _overlap(blinks: list[Pulse], start: int, stop: int) -> slice:
    return slice(
        bisect_right(blinks, start, key=attrgetter("stop")),
        bisect_left(blinks, stop, key=attrgetter("start")),
    )


def _steps_downhill(level: np.ndarray) -> int:
    return int(np.append(level[1:] >= level[:-1], True).argmax())


def _stroke(start: int, stop: int, height: float, rate_hz: float) -> Stroke:
    return Stroke(start, stop, height, (start + stop) / 2, (stop - start) / rate_hz, 0.0, False)
