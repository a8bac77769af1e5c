"""The unit in which a column of time stamps counts."""

from pathlib import Path

import pandas as pd

from vigilflow.errors import InputError, suggest, warn
from vigilflow.readers.recording import Hints
from vigilflow.readers.time_units import SECONDS_PER_UNIT, standard_time_unit, time_unit_in

# A band a thousand wide, so that exactly one unit gives a rate inside it.
_LOWEST_GUESSED_RATE_HZ = 5.0
# Smart Eye and .NET count in these. Taken for microseconds, a camera would be ten times too slow.
_WINDOWS_TICK_S = 1e-7
_CAMERAS_HZ = (60, 90, 120)
# In these ticks, rates that would be odd ones in us or ns.
_SUSPECT_RATES_HZ = (22, 220)
# From 1970 to the start of the counts of .NET, of Windows and of Unix.
_EPOCHS_S = (-62_135_596_800, -11_644_473_600, 0)
# The years 2000 to 2050.
_DATES_S = (946_684_800, 2_524_608_000)


def stated_seconds_per_tick(path: Path, stamps: pd.Series, hints: Hints) -> float | None:
    unit = standard_time_unit(hints.time_unit or time_unit_in(str(stamps.name)))
    if unit and unit not in SECONDS_PER_UNIT:
        raise InputError(f"{path}: unknown time_unit '{unit}'. {suggest(unit, SECONDS_PER_UNIT)}")
    return SECONDS_PER_UNIT.get(unit)


def guessed_unit(path: Path, stamps: pd.Series, step: float, hints: Hints) -> tuple[str, float]:
    """Its name, and its length in seconds."""
    in_ticks_hz = 1 / (step * _WINDOWS_TICK_S)
    if hints.rate_hz:
        if abs(in_ticks_hz / hints.rate_hz - 1) <= 0.05:
            return "100 ns", _WINDOWS_TICK_S
        return _unit_by_rate(path, stamps, step, hints.rate_hz / 30)
    # Steps of exactly one may as well be seconds, milliseconds or sample numbers.
    if 0.2 < step <= 1:
        raise _unclear(path, stamps, step)
    unit, seconds = _unit_by_rate(path, stamps, step, _LOWEST_GUESSED_RATE_HZ)
    if unit not in ("us", "ns") or _is_date(stamps, seconds, 0):
        return unit, seconds
    if any(_is_date(stamps, _WINDOWS_TICK_S, epoch_s) for epoch_s in _EPOCHS_S):
        return "100 ns", _WINDOWS_TICK_S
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


def _is_date(stamps: pd.Series, seconds_per_tick: float, epoch_s: float) -> bool:
    return bool(_DATES_S[0] < stamps.min() * seconds_per_tick + epoch_s < _DATES_S[1])


def _unclear(path: Path, stamps: pd.Series, step: float) -> InputError:
    return InputError(
        f"{path}: the unit of '{stamps.name}' is unclear from its steps of {step:g}. "
        "Give time_unit (s, ms, us or ns), or name the column like time_ms."
    )
