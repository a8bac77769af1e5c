"""Cut a trace into strokes: movements in one direction that are faster than drift."""

from typing import NamedTuple

import numpy as np

from vigilflow.core.arrays import corners, extrema
from vigilflow.signals.blinks.trace import (
    NOISE_LAG_S,
    SMOOTHING_S,
    Trace,
    extend_ends,
    gaussian_smooth,
)

SMALLEST_STROKE_NOISES = 3.0
SMALLEST_STROKE_SHARE = 0.2  # of the usual large movement
SLOWEST_STROKE_S = 3.0  # what needs longer to cover the usual large movement is drift
SLOW_STROKE_WINDOW_S = 0.2


class Stroke(NamedTuple):
    start: int
    stop: int
    height: float  # signed
    middle: float  # where it is fastest, on average
    travel_s: float  # height over peak velocity: short for a saccade, longer for a lid
    sharpest_change: float  # the largest over NOISE_LAG_S
    in_gap: bool


def find_strokes(trace: Trace, scale: float | None) -> list[Stroke]:
    """List the strokes in order of time. `scale` is the usual large movement."""
    if scale is None:
        return []
    smooth = trace.smooth
    smallest = max(SMALLEST_STROKE_NOISES * trace.noise, SMALLEST_STROKE_SHARE * scale)
    steps = np.diff(smooth)
    direction = _direction(smooth, smallest)
    speed = direction * steps * trace.rate_hz
    in_gap = trace.in_gap[1:]
    moving = np.maximum(speed, _sustained_speed(trace, direction)) > scale / SLOWEST_STROKE_S

    kind = direction * np.where(in_gap, 2, moving)
    starts = np.concatenate([[0], 1 + np.flatnonzero(kind[1:] != kind[:-1])])
    stops = np.concatenate([starts[1:], [steps.size]])
    heights = smooth[stops] - smooth[starts]
    peak_speeds = np.maximum.reduceat(speed, starts)
    lag = round(NOISE_LAG_S * trace.rate_hz)
    padded = extend_ends(smooth, lag)
    changes = (padded[lag:] - padded[:-lag])[(lag + 1) // 2 :][: steps.size]
    sharpest = np.maximum.reduceat(direction * changes, starts)

    keep = heights * np.sign(kind[starts]) >= smallest
    travel_s = _unsmoothed(np.abs(heights[keep]) / peak_speeds[keep], trace.rate_hz)
    weight = np.maximum(speed / scale, 0.0) ** 2
    moments = np.add.reduceat(weight * np.arange(0.5, steps.size), starts)
    middles = moments[keep] / np.add.reduceat(weight, starts)[keep]
    columns = starts[keep], stops[keep], heights[keep], middles, travel_s, sharpest[keep]
    return list(map(Stroke, *(c.tolist() for c in columns), in_gap[starts[keep]].tolist()))


def typical_size(sizes: np.ndarray, outliers: int) -> float:
    """The median by size, so that many small ones count little and a few huge ones no more."""
    ordered = np.sort(sizes)
    ordered = np.minimum(ordered, ordered[max(ordered.size - 1 - outliers, ordered.size // 2)])
    weight = np.cumsum(ordered)
    return float(ordered[np.searchsorted(weight, weight[-1] / 2)])


def usual_large_movement(trace: Trace) -> float | None:
    """A first scale, from blinks and saccades alike."""
    steps = np.where(trace.in_gap[1:], 0.0, np.diff(trace.smooth))
    swings = np.abs(np.add.reduceat(steps, extrema(trace.smooth)[:-1]))
    swings = swings[swings > SMALLEST_STROKE_NOISES * trace.noise]
    if not swings.size:
        return None
    minutes = trace.smooth.size / trace.rate_hz / 60
    return typical_size(swings, outliers=round(2 + 2 * minutes))


def _direction(values: np.ndarray, smallest_reversal: float) -> np.ndarray:
    """+1 or -1 for each step between samples, blind to reversals that are too small."""
    turns = corners(values, smallest_reversal)
    # There is none before the first turn, and the last one lasts to the end.
    signs = [0, *np.sign(np.diff(values[turns]))]
    return np.repeat(signs, np.diff([0, *turns[:-1], values.size - 1]))


def _sustained_speed(trace: Trace, direction: np.ndarray) -> np.ndarray:
    """The speed kept up both before and after each step: it shows a slow lid through noise."""
    window = round(SLOW_STROKE_WINDOW_S * trace.rate_hz)
    coarse = extend_ends(gaussian_smooth(trace.smooth, window / 4), window)
    velocity = (coarse[window:] - coarse[:-window]) * (trace.rate_hz / window)
    return np.minimum(direction * velocity[: direction.size], direction * velocity[window + 1 :])


def _unsmoothed(travel_s: np.ndarray, rate_hz: float) -> np.ndarray:
    """Take out the time that smoothing and sampling give even to an instant step."""
    instant_step_s2 = 2 * np.pi * SMOOTHING_S**2 + rate_hz**-2
    return np.sqrt(np.maximum(travel_s**2 - instant_step_s2, 0.0))
