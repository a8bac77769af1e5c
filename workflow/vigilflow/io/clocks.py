"""Puts rows on an even grid of samples, from their time stamps, a counter and a stated rate."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from vigilflow.core.arrays import runs_of
from vigilflow.core.errors import InputError, warn
from vigilflow.core.limits import MAX_GRID_SAMPLES
from vigilflow.io.channel_names import CAMERA_KINDS
from vigilflow.io.dejitter import (
    MOST_DRIFT,
    RATE_TOLERANCE,
    TOLERATED_ERROR_S,
    ClockEvidence,
    ClockResetError,
    Placement,
    SampleCounter,
    estimate_step,
    long_run_step,
    place_rows,
    read_counter,
)
from vigilflow.io.recording import Channel, Hints
from vigilflow.io.timestamps import (
    FEWEST_JITTERED_ROWS,
    describe_stamp,
    drop_repeated_stamps,
    fill_empty_stamps,
    guess_time_unit,
    likely_tick_s,
    stated_seconds_per_tick,
)

# Outside these, someone has converted the stamps of a device to another unit.
_CAMERA_STEP_S = (1 / 260, 2)
# Beyond this many steps, doubles no longer count them exactly.
_MOST_STEPS = 1e15
_LARGEST_STAMP = 1e30
# Losses only lower the rate that stamps show. Drift may raise it, to 1 / this of the device's.
_LEAST_RATE_RATIO = 0.988
# Gaps may add so many samples for each row, and so many in all. More is a jump of the clock.
_MOST_SAMPLES_PER_ROW, _FREE_SAMPLES = 100, 1_000_000


class StatedTiming(NamedTuple):
    """What a file or its device says about its timing."""

    # The rate that it states, or those that the device can have.
    rates_hz: tuple[float, ...] = ()
    tick_s: float | None = None
    # Its stamps are rounded to nearly a whole step.
    coarse: bool = False
    # An amplifier paces the samples, so their rate cannot wander as a camera's does.
    steady: bool = False


UNKNOWN_CLOCK = StatedTiming()


class SampleGrid(NamedTuple):
    """Evenly spaced samples, and the row of the file that fills each."""

    rate_hz: float
    # For each even step its row, or -1 where rows were lost. A slow camera's row fills several.
    rows: np.ndarray
    # The clock's reading at the first step.
    first_stamp: float = 0.0
    seconds_per_tick: float = 1.0

    def seconds(self, stamps: np.ndarray | float) -> np.ndarray:
        """Return readings of the clock as seconds from the first sample."""
        return np.round((stamps - self.first_stamp) * self.seconds_per_tick, 9)

    def seconds_of_rows(self, count: int) -> np.ndarray:
        """Return the time of each of the first `count` rows, by its place on the grid."""
        places = np.maximum.accumulate(self.rows).searchsorted(np.arange(count))
        return places / self.rate_hz

    @property
    def held_share(self) -> float:
        """Return the share of the samples that repeat the row before."""
        return float(np.mean((np.diff(self.rows, prepend=-1) == 0) & (self.rows >= 0)))


def on_grid(channel: Channel, grid: SampleGrid) -> Channel:
    """Return a channel of rows as one of even samples, with NaN where rows were lost."""

    def load(start: int, stop: int) -> np.ndarray:
        """Return the samples start:stop of the grid."""
        rows = grid.rows[start:stop]
        values, saved = np.full(len(rows), np.nan), rows[rows >= 0]
        if len(saved):
            values[rows >= 0] = channel.load(int(saved[0]), int(saved[-1]) + 1)[saved - saved[0]]
        return values

    unsaved = runs_of(grid.rows < 0)
    return replace(
        channel, rate_hz=grid.rate_hz, samples=len(grid.rows), load=load, unsaved=unsaved
    )


def grid_from_array(
    path: Path,
    name: str,
    stamps: np.ndarray,
    channels: list[Channel],
    hints: Hints,
    inferred: list[str],
    rates_hz: tuple[float, ...] = (),
) -> SampleGrid:
    """Return the grid for the channels' stamps, where those are an array and no table's column."""
    column = pd.Series(stamps, pd.RangeIndex(1, len(stamps) + 1, name="sample"), name=name)
    is_steady = not any(channel.kind in CAMERA_KINDS for channel in channels)
    return grid_from_stamps(
        path, column, hints, inferred, clock=StatedTiming(rates_hz, steady=is_steady)
    )


def grid_from_counter(
    path: Path, rows: int, rate_hz: float, counter: pd.Series | None, inferred: list[str]
) -> SampleGrid:
    """Return the grid for rows without stamps, where only a counter can show a loss."""
    count = _informative_counter(counter, np.arange(rows))
    if counter is None or count is None:
        return SampleGrid(rate_hz, np.arange(rows))
    places = np.append(0, np.cumsum(1 + count.skipped))
    grid = SampleGrid(rate_hz, _rows_by_place(path, counter, np.arange(rows), Placement(1, places)))
    if lost := len(grid.rows) - rows:
        inferred.append(f"'{counter.name}' skips {lost:,} samples, which are missing.")
    return grid


def grid_from_stamps(
    path: Path,
    stamps: pd.Series,
    hints: Hints,
    inferred: list[str],
    copies: np.ndarray | None = None,
    clock: StatedTiming = UNKNOWN_CLOCK,
    counter: pd.Series | None = None,
) -> SampleGrid:
    """Return the grid for stamped rows, and add to `inferred` how it was found.

    `copies` says which rows have the values of the row before.
    """
    tick_s = stated_seconds_per_tick(path, stamps, hints)
    stamps = fill_empty_stamps(path, stamps)
    copies = None if copies is None else copies[: len(stamps)]
    kept, ticks = drop_repeated_stamps(_ticks_from_start(path, stamps), copies)
    if extra := len(stamps) - len(kept):
        warn(
            f"{path}: {extra:,} rows repeat the '{stamps.name}' of the row before, and are left "
            "out. If they are samples of their own, delete that column and give rate_hz."
        )
    rates_hz = clock.rates_hz or ((hints.rate_hz,) if hints.rate_hz else ())
    highest_hz = max(rates_hz, default=None)
    long_run = long_run_step(ticks)
    if clock.tick_s and _CAMERA_STEP_S[0] < long_run * clock.tick_s < _CAMERA_STEP_S[1]:
        tick_s = tick_s or clock.tick_s
    likely_s = tick_s or likely_tick_s(long_run, highest_hz)
    likely_step = highest_hz and 1 / (highest_hz * likely_s)
    step, is_even = estimate_step(ticks, ClockEvidence(likely_s, likely_step, None, clock.coarse))
    if not step > 0:
        raise _backwards_error(path, stamps, kept[1 + np.argmax(np.diff(ticks) < 0)])
    if not np.ptp(ticks) < _MOST_STEPS * step:
        raise _jump_error(path, stamps, kept[1 + np.diff(ticks).argmax()])
    if not tick_s:
        unit, tick_s = guess_time_unit(path, stamps, step, hints._replace(rate_hz=highest_hz))
        inferred.append(f"'{stamps.name}' counts in {unit}, going by its steps of {step:.5g}.")
    possible_hz = [hz for hz in rates_hz if hz * step * tick_s > _LEAST_RATE_RATIO]
    stated_hz = min(possible_hz, default=highest_hz)
    stated_step = stated_hz and 1 / (stated_hz * tick_s)
    count = _informative_counter(counter, kept)
    evidence = ClockEvidence(tick_s, stated_step, count, clock.coarse, clock.steady)
    try:
        placed = place_rows(ticks, step, is_even, evidence)
    except ClockResetError as error:
        raise _backwards_error(path, stamps, kept[error.row]) from None
    rate_hz = float(f"{1 / (placed.step * tick_s):.9g}")
    if clock.rates_hz and stated_hz and abs(stated_hz / rate_hz - 1) * placed.places[-1] < 0.5:
        rate_hz = float(stated_hz)
    rows = _rows_by_place(path, stamps, kept, placed)
    grid = SampleGrid(rate_hz, rows, float(stamps.iloc[0] + placed.zero), tick_s)
    _check_rate(path, stamps, grid, hints, stated_hz if clock.rates_hz else None)
    _warn_of_doubts(path, stamps, grid, placed)
    source = f"the stamps of '{stamps.name}'"
    if counter is not None and count:
        source += f" and the counts of '{counter.name}'"
    note = f"The rate of {rate_hz:.6g} Hz follows from {source}."
    if missing := np.count_nonzero(rows < 0):
        note += f" {missing:,} samples have no stamp, and are missing."
    if placed.held is not None:
        note += f" The rate wanders, so {grid.held_share:.0%} of the samples repeat the one before."
    inferred.append(note)
    return grid


def _ticks_from_start(path: Path, stamps: pd.Series) -> np.ndarray:
    """Return the stamps less the first, or raise an input error if they are no clock."""
    if not stamps.max() > stamps.min():
        raise InputError(f"{path} needs at least two different times in '{stamps.name}'.")
    if not stamps.abs().max() < _LARGEST_STAMP:
        raise _jump_error(path, stamps, int(stamps.abs().argmax()))
    ticks = stamps.to_numpy(float) - stamps.iloc[0]
    if len(ticks) < FEWEST_JITTERED_ROWS and (back := np.diff(ticks) < 0).any():
        raise _backwards_error(path, stamps, 1 + int(back.argmax()))
    return ticks


def _informative_counter(counter: pd.Series | None, kept: np.ndarray) -> SampleCounter | None:
    """Return the counter of the kept rows, if it skips or wraps. If not, it tells nothing."""
    count = None if counter is None else read_counter(counter.to_numpy(float)[kept])
    return count if count and (count.bounds or count.skipped.any()) else None


def _backwards_error(path: Path, stamps: pd.Series, row: int) -> InputError:
    """Return the error for a clock that goes back at this row."""
    return InputError(
        f"{describe_stamp(path, stamps, row)} runs backwards. Sort the rows, or split the file "
        "where the clock was reset or another recording begins."
    )


def _jump_error(path: Path, stamps: pd.Series, row: int) -> InputError:
    """Return the error for a clock that jumps implausibly far at this row."""
    return InputError(
        f"{describe_stamp(path, stamps, row)} jumps far ahead. Correct it, or split the file there."
    )


def _rows_by_place(
    path: Path, column: pd.Series, kept: np.ndarray, placed: Placement
) -> np.ndarray:
    """Return the row that fills each sample, or -1. Warn if most samples have none."""
    most_samples = min(MAX_GRID_SAMPLES, _MOST_SAMPLES_PER_ROW * len(kept) + _FREE_SAMPLES)
    if not placed.places[-1] <= most_samples:
        raise _jump_error(path, column, kept[1 + np.diff(placed.places).argmax()])
    places = placed.places.astype(int)
    fillers = np.full(len(kept), -1) if placed.held is None else np.where(placed.held, kept, -1)
    rows = np.repeat(fillers, np.diff(places, append=places[-1] + 1))
    rows[places] = kept
    if (lost := np.mean(rows < 0)) > 0.5:
        warn(
            f"{path}: going by '{column.name}', {lost:.1%} of the samples are missing. If the "
            "recording has no such pauses or losses, give rate_hz, or correct that column."
        )
    return rows


def _check_rate(
    path: Path, stamps: pd.Series, grid: SampleGrid, hints: Hints, stated_hz: float | None
) -> None:
    """Warn or raise an input error if the stamps contradict the user's or the file's rate."""
    # Of a rate that wanders, the user may know the highest or the mean.
    shown_hz = np.array([1, 1 - grid.held_share]) * grid.rate_hz
    if hints.rate_hz and np.abs(shown_hz / hints.rate_hz - 1).min() > RATE_TOLERANCE:
        raise InputError(
            f"{path}: rate_hz is given as {hints.rate_hz:g}, but '{stamps.name}' shows "
            f"{grid.rate_hz:g} Hz. Correct rate_hz or time_unit, or delete the column if it is "
            "wrong."
        )
    given_hz = hints.rate_hz or grid.rate_hz
    if stated_hz and abs(grid.rate_hz / stated_hz - 1) > MOST_DRIFT:
        warn(
            f"{path}: the file or its device states {stated_hz:g} Hz, but '{stamps.name}' shows "
            f"{grid.rate_hz:.5g} Hz, which is used. Check that every sample was saved."
        )
    elif abs(grid.rate_hz / given_hz - 1) > MOST_DRIFT and not grid.held_share:
        warn(
            f"{path}: rate_hz is given as {given_hz:g}, but '{stamps.name}' shows "
            f"{grid.rate_hz:.5g} Hz, which is used. Correct or remove rate_hz."
        )


def _warn_of_doubts(path: Path, stamps: pd.Series, grid: SampleGrid, placed: Placement) -> None:
    """Warn of stamps that step back, hide losses, or lie far from their samples."""
    if len(back := np.flatnonzero(np.diff(stamps) < 0)):
        warn(
            f"{describe_stamp(path, stamps, back[0] + 1)} steps back a little, {len(back)} times "
            "in all. That is taken as jitter, and the samples keep their order. Sort the rows if "
            "it is not."
        )
    if placed.has_unseen_losses:
        warn(
            f"{path}: at {grid.rate_hz:g} Hz, {np.mean(grid.rows < 0):.1%} of the samples are "
            f"missing, but '{stamps.name}' shows only roughly where. Check that the rate is right."
        )
    error_s = placed.error * grid.seconds_per_tick
    if error_s > max(TOLERATED_ERROR_S, 1 / grid.rate_hz):
        warn(
            f"{path}: '{stamps.name}' is uneven. Read at {grid.rate_hz:.5g} Hz, samples lie up to "
            f"{error_s:.2g} s from their stamps. Resample the file if that matters."
        )
