"""OpenSignals describes its columns in a line of JSON, and writes a converter's counts."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from vigilflow.io.channel_names import COUNTS, distinct
from vigilflow.io.devices.profile import Columns, Device, Top

# In uV: the supply voltage over the sensor's gain, as PLUX's transfer functions have them.
_SPANS_UV = {
    "bitalino": {"eeg": 3.3e6 / 40_000, "eog": 3.3e6 / 2040},
    "biosignalsplux": {"eeg": 3e6 / 41_990, "eog": 3e6 / 2040},
}
_CONVERTED_UNITS = {"eeg": "uV", "eog": "mV", "ecg": "mV", "emg": "mV"}


def as_its_header_states(device: Device, top: Top) -> Device:
    """Add the columns, rate and start that OpenSignals states in a line of JSON.

    Several boards stand side by side. A header that cannot be read states nothing.
    """
    with suppress(ValueError, TypeError, LookupError, AttributeError, OverflowError):
        described = json.loads(re.findall(r"\{.*\}", top.above)[0]).values()
        boards = sorted(described, key=lambda board: board.get("position", 0))
        names, columns = list[str](), list[Columns]()
        for board in boards:
            names += map(str, board["column"])
            columns += _opensignals_sensors(board, len(names))
        rate_hz = float(boards[0]["sampling rate"])
        return replace(
            device,
            names=tuple(distinct(names)),
            columns=tuple(columns),
            stated_hz=rate_hz if 0 < rate_hz < 1e6 else None,
            zero_s=_opensignals_start_s(boards[0]),
        )
    return device


def _opensignals_sensors(board: dict[str, Any], stop: int) -> list[Columns]:
    """Return a rule for each sensor of a board. They are its last columns, before `stop`."""
    sensors, columns = board.get("sensor", []), []
    is_bitalino = str(board.get("device")).startswith("bitalino")
    spans_uv = (
        _SPANS_UV["bitalino" if is_bitalino else "biosignalsplux"] if "device" in board else {}
    )
    for back in range(-len(sensors), 0):
        kind, place = sensors[back][:3].lower(), range(stop + back, stop + back + 1)
        kind = kind if kind in _CONVERTED_UNITS else "other"
        if board.get("convertedValues"):
            columns.append(Columns(place, kind, _CONVERTED_UNITS.get(kind, "")))
        elif kind in spans_uv and len(bits := board.get("resolution", [])) >= -back:
            counts = 2 ** min(max(int(bits[back]), 1), 32)
            columns.append(Columns(place, kind, "uV", converter=(counts, spans_uv[kind])))
        else:
            columns.append(Columns(place, kind, COUNTS))
    return columns


def _opensignals_start_s(board: dict[str, Any]) -> float | None:
    """Return when a board began to record, in seconds since 1970, if it says so."""
    with suppress(ValueError, KeyError):
        whole, _, fraction = f"{board['date']} {board['time']}".partition(".")
        started = datetime.strptime(whole, "%Y-%m-%d %H:%M:%S").replace(tzinfo=UTC)
        return started.timestamp() + float(f"0.{fraction}")
    return None
