"""Closures of an eyelid by its level, which EOG does not have.

A drowsy lid may creep shut, or flutter so much that its strokes do not pair up.
"""

from bisect import bisect_left, bisect_right
from operator import attrgetter

import numpy as np

from vigilflow.blinks.pairing import LONGEST_BLINK_WIDTH_S, LONGEST_CLOSURE_S, Pulse
from vigilflow.blinks.strokes import Stroke
from vigilflow.blinks.trace import Trace, runs_longer_than

OPEN_QUANTILE = 0.15  # of closure; an eyelid signal is open for at least a quarter of the time
SHUT_SHARE = 0.75  # of the way from open to the most closed


def with_level_closures(blinks: list[Pulse], trace: Trace, polarity: int) -> list[Pulse]:
    """Make one blink of each time the lid stays shut, until it is half open again."""
    level = polarity * trace.smooth
    open_level = np.quantile(level, OPEN_QUANTILE)
    if level.max() == open_level:
        return blinks
    closure = (level - open_level) / (level.max() - open_level)
    shortest = LONGEST_BLINK_WIDTH_S * trace.rate_hz
    longest = round(LONGEST_CLOSURE_S * trace.rate_hz)
    blinks = list(blinks)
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
    return blinks


def _overlap(blinks: list[Pulse], start: int, stop: int) -> slice:
    return slice(
        bisect_right(blinks, start, key=attrgetter("stop")),
        bisect_left(blinks, stop, key=attrgetter("start")),
    )


def _steps_downhill(level: np.ndarray) -> int:
    return int(np.append(level[1:] >= level[:-1], True).argmax())


def _stroke(start: int, stop: int, height: float, rate_hz: float) -> Stroke:
    return Stroke(start, stop, height, (start + stop) / 2, (stop - start) / rate_hz, 0.0, False)
