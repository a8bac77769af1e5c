"""Time stamps as devices write them: as text, in an unstated unit, not at all, or twice."""

from pathlib import Path

import numpy as np
import pandas as pd

from vigilflow.core.errors import InputError, suggest, warn
from vigilflow.core.naming import format_count
from vigilflow.core.text import MOST_BROKEN_SHARE
from vigilflow.io.recording import Hints
from vigilflow.io.time_units import SECONDS_PER_UNIT, standard_time_unit, time_unit_in

_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO = _DATE + r"[ T][0-9]{2}:[0-9]{2}:[0-9]{2}.*"
_TIME_OF_DAY = r"^(.* |)([0-9]+):([0-9]{1,2}):([0-9]{2}(?:\.[0-9]+)?) ?([AaPp][Mm])?$"
# Without the fraction, it could as well be hours and minutes.
_MINUTES_AND_SECONDS = r"^([0-9]{1,2}:[0-9]{2}\.[0-9]+)$"
_DAY_S = 86_400
# A band a thousand wide, so that exactly one unit gives a rate inside it.
_LOWEST_GUESSED_RATE_HZ = 5.0
# Smart Eye and .NET count in these. Taken for microseconds, a camera would be ten times too slow.
WINDOWS_TICK_S = 1e-7
_CAMERAS_HZ = (60, 90, 120)
# In these ticks, rates that would be odd ones in us or ns.
_SUSPECT_RATES_HZ = (22, 220)
# From 1970 to the start of the counts of .NET, of Windows and of Unix.
_EPOCHS_S = (-62_135_596_800, -11_644_473_600, 0)
# The years 2000 to 2050.
_DATES_S = (946_684_800, 2_524_608_000)
# Among fewer rows, jitter cannot be told from disorder.
FEWEST_JITTERED_ROWS = 50
# More repeats than this share are samples that arrive in packets.
MOST_REPEATS = 0.4


def where(path: Path, stamps: pd.Series, row: int) -> str:
    return f"{path}, {stamps.index.name or 'line'} {stamps.index[row]}: '{stamps.name}'"


def rises(column: pd.Series) -> bool:
    """As a clock does, whose jitter takes back far less than it gains. A duration does not."""
    steps = np.diff(column.dropna().to_numpy(float))
    with np.errstate(over="ignore", invalid="ignore"):
        lost = -steps[steps < 0].sum()
        return bool(not lost or (len(steps) >= FEWEST_JITTERED_ROWS and lost < steps.sum() / 2))


def seconds_of_text(column: pd.Series) -> pd.Series | None:
    """Dates with times, or times of day, in seconds. None if the column holds something else."""
    if column.dtype.kind not in "mM":
        text = column.astype("string").str.strip().str.replace(",", ".")
        # Spreadsheets write midnight as its date alone.
        timed = text.dropna()[~text.dropna().str.fullmatch(_DATE)]
        if timed.empty or timed.str.fullmatch(_ISO).mean() < 1 - MOST_BROKEN_SHARE:
            return _seconds_of_day(text)
        column = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    return (column - column.min()).dt.total_seconds()


def _seconds_of_day(text: pd.Series) -> pd.Series | None:
    if text.isna().all():
        return None
    parts = text.str.replace(_MINUTES_AND_SECONDS, r"0:\1", regex=True).str.extract(_TIME_OF_DAY)
    hours, half = parts[1].astype(float), parts[4].fillna("").str.lower()
    hours = hours.where(half == "", hours % 12 + 12 * (half == "pm").astype(float))
    seconds = 3600 * hours + 60 * parts[2].astype(float) + parts[3].astype(float)
    # A spreadsheet shows a time with a fraction without its hour.
    turn_s = 3600 if text.dropna().str.count(":").max() == 1 and seconds.max() < 3600 else _DAY_S
    midnights = (seconds.ffill().diff() < -turn_s * 23 / 24).cumsum()
    # The order of day and month is unknown, so a date may change only at midnight.
    if seconds.isna().mean() > 0.5 or parts[0].nunique() > midnights.iloc[-1] + 1:
        return None
    return (seconds + turn_s * midnights).rename(text.name)


def stated_seconds_per_tick(path: Path, stamps: pd.Series, hints: Hints) -> float | None:
    unit = standard_time_unit(hints.time_unit or time_unit_in(str(stamps.name)))
    if unit and unit not in SECONDS_PER_UNIT:
        raise InputError(f"{path}: unknown time_unit '{unit}'. {suggest(unit, SECONDS_PER_UNIT)}")
    return SECONDS_PER_UNIT.get(unit)


def guessed_unit(path: Path, stamps: pd.Series, step: float, hints: Hints) -> tuple[str, float]:
    """Its name, and its length in seconds."""
    in_ticks_hz = 1 / (step * WINDOWS_TICK_S)
    if hints.rate_hz:
        if abs(in_ticks_hz / hints.rate_hz - 1) <= 0.05:
            return "100 ns", WINDOWS_TICK_S
        return _unit_by_rate(path, stamps, step, hints.rate_hz / 30)
    # Steps of exactly one may as well be seconds, milliseconds or sample numbers.
    if 0.2 < step <= 1:
        raise _unclear(path, stamps, step)
    unit, seconds = _unit_by_rate(path, stamps, step, _LOWEST_GUESSED_RATE_HZ)
    if unit not in ("us", "ns") or _is_date(stamps, seconds, 0):
        return unit, seconds
    if any(_is_date(stamps, WINDOWS_TICK_S, epoch_s) for epoch_s in _EPOCHS_S):
        return "100 ns", WINDOWS_TICK_S
    doubt = (
        f"{path}: '{stamps.name}' shows {1 / (step * seconds):.4g} Hz in {unit}, but "
        f"{in_ticks_hz:.4g} Hz if it counts in 100 ns."
    )
    if any(abs(in_ticks_hz / hz - 1) < 0.02 for hz in _CAMERAS_HZ):
        raise InputError(f"{doubt} Give rate_hz.")
    if _SUSPECT_RATES_HZ[0] < in_ticks_hz < _SUSPECT_RATES_HZ[1]:
        warn(f"{doubt} It is read in {unit}. Give rate_hz to say which is right.")
    return unit, seconds


def _unit_by_rate(
    path: Path, stamps: pd.Series, step: float, lowest_rate_hz: float
) -> tuple[str, float]:
    for unit, seconds in SECONDS_PER_UNIT.items():
        if 1 / (step * seconds) >= lowest_rate_hz:
            return unit, seconds
    raise _unclear(path, stamps, step)


def likely_tick_s(step: float, rate_hz: float | None) -> float:
    """A first guess, which refuses nothing."""
    lowest_rate_hz = rate_hz / 30 if rate_hz else _LOWEST_GUESSED_RATE_HZ
    fitting = (s for s in SECONDS_PER_UNIT.values() if step * s * lowest_rate_hz <= 1)
    return next(fitting, SECONDS_PER_UNIT["ns"])


def wall_seconds(column: pd.Series) -> pd.Series | None:
    """Since 1970, if the column could be dates. One without a time zone is taken as it stands."""
    if column.dtype.kind in "iuf":
        counts = [(SECONDS_PER_UNIT[unit], 0) for unit in ("s", "ms", "us", "ns")]
        for tick_s, epoch_s in (*counts, *((WINDOWS_TICK_S, epoch_s) for epoch_s in _EPOCHS_S)):
            if column.notna().any() and _is_date(column, tick_s, epoch_s):
                return column * tick_s + epoch_s
        return None
    if column.dtype.kind != "M":
        text = column.astype("string").str.strip().str.replace(",", ".").str.replace("/", "-")
        column = text.where(text.str.fullmatch(_ISO).fillna(False))
    dates = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    dates = dates.where(dates.dt.year.between(1971, 2200))
    return (dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds() if dates.notna().any() else None


def _is_date(stamps: pd.Series, seconds_per_tick: float, epoch_s: float) -> bool:
    return bool(_DATES_S[0] < stamps.median() * seconds_per_tick + epoch_s < _DATES_S[1])


def _unclear(path: Path, stamps: pd.Series, step: float) -> InputError:
    return InputError(
        f"{path}: the unit of '{stamps.name}' is unclear from its steps of {step:g}. "
        "Give time_unit (s, ms, us or ns), or name the column like time_ms."
    )


def with_empty_filled(path: Path, stamps: pd.Series) -> pd.Series:
    """A few rows without a stamp lie between their neighbours. At the end they may be totals."""
    empty = stamps.isna().to_numpy()
    if not empty.any():
        return stamps
    first = where(path, stamps, int(empty.argmax()))
    if empty.mean() > MOST_BROKEN_SHARE:
        raise InputError(f"{first} is empty. Fill it in or delete the row.")
    known = np.flatnonzero(~empty)
    values, rows = stamps.to_numpy()[known], np.arange(known[-1] + 1)
    before = np.minimum(rows - known[0], 0) * np.median(np.diff(values))
    warn(
        f"{first} is empty, in {format_count(int(empty.sum()), 'row')} in all. Such rows keep their "
        "place among the others, and are left out at the end. Delete them if they are no samples."
    )
    filled = np.interp(rows, known, values) + before
    return pd.Series(filled, stamps.index[: len(rows)], name=stamps.name)


def without_repeats(ticks: np.ndarray, copies: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are samples of their own, and their ticks, for an otherwise even clock.

    A repeated stamp moves on to the next step if that is free. If not, its row is one too many.
    `copies` says which rows have the values of the row before.
    """
    rows = np.arange(len(ticks))
    repeats = np.append(False, np.diff(ticks) == 0)
    steps = np.diff(ticks[~repeats])
    typical = np.median(steps)
    is_even = typical > 0 and np.mean(steps <= 0.55 * typical) <= 5e-4
    if not 0 < repeats.mean() < MOST_REPEATS or not is_even:
        return rows, ticks
    stamp = np.cumsum(~repeats) - 1
    rank = rows - rows[~repeats][stamp]
    room = np.maximum(np.round(np.append(steps, typical) / typical), 1)[stamp]
    # Rows that were held up have their room before them.
    waited = np.maximum(np.round(np.append(typical, steps) / typical) - 1, 0)[stamp]
    kept = rank < room + (waited if copies is None else waited * ~copies)
    # Stamps rounded to 1 ms also repeat at 1024 Hz, but there the rows are no copies.
    maybe_rounded = abs(np.log10(typical) - round(np.log10(typical))) < 1e-3
    if not kept.all() and (copies is None or copies[~kept].mean() < 0.9):
        is_alone = (room == 1) & (rank == 1)
        if maybe_rounded or is_alone[~kept].mean() < 0.8:
            return rows, ticks
    return rows[kept], (ticks + np.minimum(rank, room - 1) * typical)[kept]
