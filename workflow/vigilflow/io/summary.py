"""What was read from a file, for `vigilflow inspect`."""

from collections import Counter
from typing import Any

import numpy as np

from vigilflow.core.errors import InputError, warn
from vigilflow.core.naming import format_count
from vigilflow.io.amplitude import microvolt_scales
from vigilflow.io.channel_names import MICROVOLTS_PER_UNIT, VOLTAGE_KINDS, infer_kind
from vigilflow.io.devices.tracker_loss import lost_as_nan
from vigilflow.io.recording import Channel, Recording

_BLOCK_VALUES = 2**22
_LISTED_EVENTS = 10


def summarise(recording: Recording, path: str) -> dict[str, Any]:
    """It goes through all samples once, and warns of channels that the run could not use."""
    channels = recording.channels
    missing, lowest, highest = _scan(channels)
    dead = [
        c.name
        for c, low, high in zip(channels, lowest, highest, strict=True)
        if _is_dead(c, low, high)
    ]
    if dead:
        warn(f"{path}: {', '.join(dead)}: no signal, only one value or none. Check the sensor.")
    for kind in VOLTAGE_KINDS:
        try:
            microvolt_scales([channel for channel in channels if channel.kind == kind], path)
        except InputError as error:
            warn(str(error))
    return {
        **({"device": recording.device} if recording.device else {}),
        "duration_s": float(recording.duration_s),
        "events": len(recording.events),
        "channels": [
            {
                "name": channel.name,
                "kind": channel.kind,
                "unit": channel.unit,
                "rate_hz": float(channel.rate_hz),
                "samples": int(channel.samples),
                "missing": count,
            }
            for channel, count in zip(channels, missing, strict=True)
        ],
    }


def _is_dead(channel: Channel, lowest: float, highest: float) -> bool:
    return channel.kind != "other" and channel.samples > 1 and not highest > lowest


def _scan(channels: list[Channel]) -> tuple[list[int], list[float], list[float]]:
    """Each channel's missing samples, and its extremes. Block by block, as files are laid out."""
    count = len(channels)
    missing, lowest, highest = [0] * count, [np.inf] * count, [-np.inf] * count
    blocks = sum(channel.samples for channel in channels) // _BLOCK_VALUES + 1
    for block in range(blocks):
        for index, channel in enumerate(channels):
            start, stop = (channel.samples * bound // blocks for bound in (block, block + 1))
            values = lost_as_nan(channel.load(start, stop), channel.kind)
            missing[index] += int(np.isnan(values).sum())
            lowest[index] = np.fmin.reduce(values, initial=lowest[index])
            highest[index] = np.fmax.reduce(values, initial=highest[index])
    return missing, lowest, highest


def inferences(recording: Recording) -> list[str]:
    """What the file does not say, in sentences."""
    notes, channels = list(recording.inferred), recording.channels
    by_name = sorted({c.kind for c in channels if c.kind == infer_kind(c.name)} - {"other"})
    if by_name:
        notes.append(f"The channels' names give their kinds: {', '.join(by_name)}.")
    if any(channel.kind == "other" for channel in channels):
        notes.append(
            "Channels of the kind 'other' are not used. To use one, give its kind under the data "
            "set's channels."
        )
    voltages = [channel for channel in channels if channel.kind in VOLTAGE_KINDS]
    if blank := [channel.name for channel in voltages if channel.unit not in MICROVOLTS_PER_UNIT]:
        notes.append(
            f"No unit of voltage is stated for {', '.join(blank)}. uV is taken if it fits."
        )
    return notes


def as_text(recording: Recording, summary: dict[str, Any]) -> str:
    lines = [f"{summary['duration_s']:.6g} s, {format_count(len(summary['channels']), 'channel')}"]
    if recording.device:
        lines.insert(0, f"Device: {recording.device}")
    if channels := summary["channels"]:
        rows = [list(channels[0]), *([_cell(value) for value in c.values()] for c in channels)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    counts = Counter(event.full_name for event in recording.events)
    lines += ["", format_count(summary["events"], "event")]
    lines += [f"  {n} x {_cell(name)}" for name, n in counts.most_common(_LISTED_EVENTS)]
    if len(counts) > _LISTED_EVENTS:
        lines.append(f"  and {len(counts) - _LISTED_EVENTS} other names")
    if notes := inferences(recording):
        lines += ["", "inferred", *(f"  {_cell(note)}" for note in notes)]
    return "\n".join(lines)


def _cell(value: object) -> str:
    """A name from a file must not be able to steer the terminal."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value) or "-"
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
