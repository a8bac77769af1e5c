"""Whether the amplitudes of EEG and EOG fit their unit."""

import numpy as np

from vigilflow.core.errors import InputError, warn
from vigilflow.io.channel_names import COUNTS, MICROVOLTS_PER_UNIT
from vigilflow.io.recording import Channel

# The spread of scalp EEG and of EOG, with room for filtering and for drift.
_PLAUSIBLE_SPREAD_UV = (0.3, 3000.0)
# The spread is measured over so many seconds, at the first of so many places that has a signal.
_PROBE_S, _PROBES = 60, 10
_GIVE_UNIT = "Give the true unit (V, mV, uV or nV) in the sheet's column 'unit'."


def microvolt_scales(channels: list[Channel], files: str) -> np.ndarray:
    """Return the factor that takes each voltage to microvolts. Without a unit it is 1.

    Warn if some amplitudes are implausible in their unit, and raise an input error if all are.
    """
    scales = np.array([MICROVOLTS_PER_UNIT.get(channel.unit, 1.0) for channel in channels])
    spreads_uv = scales * [_spread(channel) for channel in channels]
    low_uv, high_uv = _PLAUSIBLE_SPREAD_UV
    plausible = (spreads_uv >= low_uv) & (spreads_uv <= high_uv)
    odd = (spreads_uv > 0) & ~plausible
    for unit in dict.fromkeys(channel.unit for channel in channels):
        in_unit = np.array([channel.unit == unit for channel in channels])
        is_stated = unit in MICROVOLTS_PER_UNIT
        # One odd channel is a bad electrode. If all of a unit are odd, the unit is wrong.
        is_wrong = not (in_unit & plausible).any()
        if (in_unit & odd).any() and (is_wrong or not is_stated):
            problem = (
                f"{files}: {_list_names(channels, in_unit & odd)} would vary by "
                f"{np.median(spreads_uv[in_unit & odd]):.2g} uV "
                f"{f'in its unit {unit}' if is_stated else 'if its unit is uV'}, which is "
                f"implausible for {channels[0].kind.upper()}."
            )
            if not plausible.any():
                raise InputError(f"{problem} {_GIVE_UNIT}")
            warn(f"{problem} Correct the file's unit, or give it the kind 'other' under channels.")
        elif unit.lower() in (COUNTS, "count", "adc", "lsb"):
            warn(
                f"{files}: {_list_names(channels, in_unit)}: these are a converter's counts, and no uV. "
                "They are used as they are, so limits in uV do not hold. Convert them to uV."
            )
        elif unit and not is_stated:
            warn(f"{files}: '{unit}' of {_list_names(channels, in_unit)} is taken as uV. {_GIVE_UNIT}")
    return scales


def _list_names(channels: list[Channel], chosen: np.ndarray) -> str:
    """Return the names of the first few chosen channels, for a message."""
    names = [channels[index].name for index in np.flatnonzero(chosen)]
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _spread(channel: Channel) -> float:
    """Return the median standard deviation within a second, in the first minute with a signal."""
    second = min(max(2, round(channel.rate_hz)), channel.samples)
    if second < 2:
        return 0.0
    for start in range(0, channel.samples, max(_PROBE_S * second, channel.samples // _PROBES)):
        seconds = min(_PROBE_S, (channel.samples - start) // second)
        values = np.reshape(channel.load(start, start + seconds * second), (seconds, second))
        if is_gapped := not np.isfinite(values).all():
            values = values[np.count_nonzero(np.isfinite(values), axis=1) > second / 2]
            values = np.where(np.isfinite(values), values, np.nan)
        live = values[np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1)]
        if len(live):
            with np.errstate(over="ignore", invalid="ignore"):
                return float(np.median((np.nanstd if is_gapped else np.std)(live, axis=1)))
    return 0.0
