"""FIF, through MNE."""

import struct
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import EXPORT_AGAIN, as_input_error, warn_cut_short
from vigilflow.core.limits import MAX_LOADED_BYTES, require_at_most, require_usual_clock
from vigilflow.io.channel_names import kind_of
from vigilflow.io.companion_files import companions
from vigilflow.io.formats.triggers import trigger_events, with_triggers
from vigilflow.io.recording import Channel, Event, Hints, Recording
from vigilflow.io.samples import SharedBlocks

# A FIF tag: kind, type, size of the data, and the position of the next tag.
_TAG = struct.Struct(">iIii")
_UNITS = {FIFF.FIFF_UNIT_V: "V", FIFF.FIFF_UNIT_M: "m", FIFF.FIFF_UNIT_RAD: "rad"}
# Where each trigger line has a channel, one of these holds their sum.
_SUMS_OF_LINES = ("STI101", "STI 014")


def read_fif(path: Path, hints: Hints) -> Recording:
    """Read a raw FIF file, as far as it is whole."""
    with as_input_error(path, "raw FIF file"):
        raw = _open_fif(path)
    return from_mne(raw, path)


def from_mne(raw: Any, path: Path) -> Recording:
    """Return an MNE `Raw` as a recording. `path` names it in messages."""
    with as_input_error(path, "recording"):
        declared = raw.get_channel_types()
    rate_hz, samples = float(raw.info["sfreq"]), int(raw.n_times)
    events = [
        Event(
            float(note["onset"] - raw.first_time),
            float(note["duration"]),
            note["description"],
            channels=map(str, note.get("ch_names", ())),
        )
        for note in raw.annotations
    ]
    blocks = SharedBlocks(partial(_load_all, path, raw), len(raw.ch_names), samples)
    channels = []
    for row, (name, described) in enumerate(zip(raw.ch_names, raw.info["chs"], strict=True)):
        kind, unit = kind_of(name, declared[row]), _UNITS.get(described["unit"], "")
        kind = "other" if name in raw.info["bads"] else kind
        channels.append(Channel(name, kind, unit, rate_hz, samples, partial(blocks.load, row)))
    if bad := raw.info["bads"]:
        warn(
            f"{path} marks {', '.join(bad)} as bad. Bad channels are not used. To use one, give "
            "its kind under channels."
        )
    lines = [channel for channel, kind in zip(channels, declared, strict=True) if kind == "stim"]
    lines = [line for line in lines if line.name in _SUMS_OF_LINES] or lines
    inferred = []
    if len(lines) == 1:
        require_usual_clock(path, lines[0].name, rate_hz, lines[0].end_s)
        events = with_triggers(events, trigger_events(lines[0].load, samples, rate_hz))
        inferred.append(f"The codes in '{lines[0].name}' are events.")
    date = raw.info["meas_date"]
    started_s = date.timestamp() + raw.first_time if date else None
    return Recording(channels, events, inferred=inferred, started_s=started_s)


def _open_fif(path: Path) -> Any:
    """Return a FIF file as a `Raw`. One that was cut short is read up to there."""
    whole_bytes = _fif_break(path)
    if whole_bytes is None:
        for part in companions(path):
            if _fif_break(part) is not None:
                raise InputError(f"{part}, a part of {path.name}, was cut short. {EXPORT_AGAIN}")
        return mne.io.read_raw_fif(path, verbose="error")
    # MNE would fail at the broken tag, so it gets the file up to there, which it must load whole.
    require_at_most(path, whole_bytes, MAX_LOADED_BYTES, "bytes and is damaged", EXPORT_AGAIN)
    with path.open("rb") as file:
        raw = mne.io.read_raw_fif(BytesIO(file.read(whole_bytes)), preload=True, verbose="error")
    warn_cut_short(path, f"it breaks off after {raw.n_times:,} samples")
    return raw


def _fif_break(path: Path) -> int | None:
    """Return the byte at which a FIF file breaks off, or None if it is whole.

    MNE allocates what a tag states, so the tags are checked first.
    """
    size, at, depth = path.stat().st_size, 0, 0
    with path.open("rb", buffering=0) as file:
        while at + _TAG.size <= size:
            file.seek(at)
            kind, _, length, next_at = _TAG.unpack(file.read(_TAG.size))
            if at == 0 and kind != FIFF.FIFF_FILE_ID:
                raise ValueError("it does not begin like one")
            if not 0 <= length <= size - at - _TAG.size or 0 < next_at <= at or next_at > size:
                return at
            if next_at < 0:
                return None
            depth += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            at = next_at or at + _TAG.size + length
    return at if depth or at != size else None


def _load_all(path: Path, raw: Any, start: int, stop: int) -> np.ndarray:
    """Return the samples start:stop of a `Raw`, with a row for each channel."""
    with as_input_error(path, "recording"):
        return raw.get_data(start=start, stop=stop, verbose="error")
