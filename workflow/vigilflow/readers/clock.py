"""From a column of time stamps to even samples."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from vigilflow.errors import InputError, warn
from vigilflow.readers.clock_unit import guessed_unit, stated_seconds_per_tick
from vigilflow.readers.limits import MAX_GRID_SAMPLES
from vigilflow.readers.recording import Channel, Hints
from vigilflow.readers.stamps import rising_ticks, where, without_repeats

_LONG_BASELINE_ROWS = 256
_TOLERATED_ERROR_S = 0.25


class Grid(NamedTuple):
    rate_hz: float
    # For each even step its row, or -1 where rows were lost.
    rows: np.ndarray
    first_stamp: float = 0.0
    seconds_per_tick: float = 1.0

    def seconds(self, stamps: np.ndarray | float) -> np.ndarray:
        return np.round((stamps - self.first_stamp) * self.seconds_per_tick, 9)


def on_grid(channel: Channel, grid: Grid) -> Channel:
    """The channel that has a sample for each stamp, with NaN where stamps are missing."""

    def load(start: int, stop: int) -> np.ndarray:
        rows = grid.rows[start:stop]
        values, known = np.full(len(rows), np.nan), rows[rows >= 0]
        if len(known):
            values[rows >= 0] = channel.load(int(known[0]), int(known[-1]) + 1)[known - known[0]]
        return values

    return replace(channel, rate_hz=grid.rate_hz, samples=len(grid.rows), load=load)


def on_clock(
    path: Path,
    channels: list[Channel],
    name: str,
    stamps: np.ndarray,
    hints: Hints,
    inferred: list[str],
) -> list[Channel]:
    """For stamps that come as an array. Channels of another length are left as they are."""
    numbered = pd.RangeIndex(1, len(stamps) + 1, name="sample")
    grid = even_grid(path, pd.Series(stamps, numbered, name=name), hints, inferred)
    return [on_grid(c, grid) if c.samples == len(stamps) else c for c in channels]


def even_grid(
    path: Path,
    stamps: pd.Series,
    hints: Hints,
    inferred: list[str],
    copies: np.ndarray | None = None,
) -> Grid:
    """`copies` says which rows have the values of the row before."""
    seconds = stated_seconds_per_tick(path, stamps, hints)
    ticks = rising_ticks(path, stamps, _TOLERATED_ERROR_S / seconds if seconds else 0)
    kept, ticks = without_repeats(ticks, copies)
    if extra := len(stamps) - len(kept):
        warn(
            f"{path}: {extra:,} rows repeat the '{stamps.name}' of the row before, and are left "
            "out. If they are samples of their own, delete that column and give rate_hz."
        )
    step, unbroken = _step_and_breaks(ticks)
    if not seconds:
        unit, seconds = guessed_unit(path, stamps, step, hints)
        inferred.append(f"'{stamps.name}' counts in {unit}, going by its steps of {step:.5g}.")
    rate_hz = float(f"{1 / (step * seconds):.9g}")
    if hints.rate_hz is not None and abs(rate_hz / hints.rate_hz - 1) > 0.05:
        raise InputError(
            f"{path}: rate_hz is given as {hints.rate_hz:g}, but '{stamps.name}' shows "
            f"{rate_hz:g} Hz. Correct rate_hz or time_unit, or delete the column if it is wrong."
        )
    if ticks[-1] / step > min(MAX_GRID_SAMPLES, 100 * len(ticks) + 1_000_000):
        raise InputError(
            f"{where(path, stamps, kept[1 + np.diff(ticks).argmax()])} jumps far ahead. Correct "
            "it, or split the file there."
        )
    # Rows between two breaks are consecutive samples. Each stretch goes where its stamps say.
    stretch = np.append(0, np.cumsum(~unbroken))
    lost = pd.Series(ticks / step - np.arange(len(ticks))).groupby(stretch).median().to_numpy()
    places = np.arange(len(ticks)) + np.maximum.accumulate(np.round(lost - lost[0]))[stretch]
    error_s = np.abs(ticks - step * (places + lost[0])).max() * seconds
    if error_s > max(_TOLERATED_ERROR_S, step * seconds):
        warn(
            f"{path}: '{stamps.name}' is uneven. Read at {rate_hz:.5g} Hz, samples lie up to "
            f"{error_s:.2g} s from their stamps. Resample the file if that matters."
        )
    rows = np.full(int(places[-1]) + 1, -1)
    rows[places.astype(int)] = kept
    gaps = f" {len(rows) - len(kept):,} samples have no stamp, and are missing."
    inferred.append(
        f"The rate of {rate_hz:.6g} Hz follows from the stamps of '{stamps.name}'."
        + (gaps if len(rows) > len(kept) else "")
    )
    return Grid(rate_hz, rows, float(stamps.min()), seconds)


def _step_and_breaks(ticks: np.ndarray) -> tuple[float, np.ndarray]:
    """The time between samples, and which steps from row to row lose none.

    Lost rows only lengthen steps. Jitter, bursts and coarse rounding also shorten them, and then
    only a step far beyond the usual ones is a loss.
    """
    steps = np.diff(ticks)
    typical = np.median(steps)
    reach = max(1, min(_LONG_BASELINE_ROWS, len(steps) // 4))
    long_run = np.median(ticks[reach:] - ticks[:-reach]) / reach
    precise = np.mean(steps <= 0.55 * typical) <= 5e-4 and long_run <= 1.5 * typical
    longest = (
        1.5 * typical if precise else 3 * max(np.percentile(steps, 99, method="lower"), long_run)
    )
    unbroken = steps <= longest
    if not steps[unbroken].sum() > 0:
        unbroken[:] = True
    return steps[unbroken].mean(), unbroken
