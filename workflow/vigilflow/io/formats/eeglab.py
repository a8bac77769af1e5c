"""EEGLAB: a MATLAB struct (.set), with the samples in it or in a file beside it (.fdt)."""

from pathlib import Path
from typing import Any

import numpy as np

from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import EXPORT_AGAIN, warn_cut_short
from vigilflow.core.limits import require_few_channels, require_usual_clock
from vigilflow.io.channel_names import file_names, kind_of
from vigilflow.io.companion_files import beside
from vigilflow.io.formats.mat_variables import as_list, as_number, as_text, is_array, read_variables
from vigilflow.io.recording import Channel, Event, Hints, Recording
from vigilflow.io.samples import Load, RecordFile, from_matrix, from_vector

_FLOAT = np.dtype("<f4")


def read_eeglab(path: Path, hints: Hints) -> Recording:
    """Read an EEGLAB data set (.set), whose samples are in it or in a .fdt file beside it."""
    variables = read_variables(path)
    # Since 2021, EEGLAB saves the struct's fields as loose variables.
    struct = variables.get("EEG", variables)
    if not is_eeglab(struct):
        raise InputError(f"{path} holds no EEGLAB data set. Save one with pop_saveset.")
    return eeglab_recording(path, struct)


def is_eeglab(struct: Any) -> bool:
    """Return whether a value is a struct with the fields of an EEGLAB data set."""
    return isinstance(struct, dict) and {"data", "srate", "nbchan", "pnts"} <= set(struct)


def eeglab_recording(path: Path, struct: dict[str, Any]) -> Recording:
    """Return the channels and events of an EEGLAB struct."""
    if (as_number(struct.get("trials")) or 1) > 1:
        raise InputError(f"{path} is cut into epochs. Save the continuous recording.")
    rate_hz = as_number(struct["srate"]) or 0.0
    require_usual_clock(path, "its data", rate_hz, 0)
    count, stated = (_eeglab_count(path, struct, name) for name in ("nbchan", "pnts"))
    require_few_channels(path, count)
    if isinstance(struct["data"], str):
        samples, loads = _fdt_loaders(path, struct["data"], count, stated)
    else:
        samples, loads = stated, _struct_loaders(path, struct["data"], count, stated)
    described = _struct_elements(struct.get("chanlocs"), "labels")
    if described and len(described) != count:
        raise InputError(f"{path} names {len(described)} of its {count} channels. {EXPORT_AGAIN}")
    channels = []
    for load, fields in zip(loads, described or [{}] * count, strict=True):
        name = as_text(fields.get("labels"))
        kind = kind_of(name, as_text(fields.get("type")))
        unit = "uV" if kind in ("eeg", "eog", "ecg", "emg") else ""
        channels.append(Channel(name, kind, unit, rate_hz, samples, load))
    inferred = ["Voltages are in uV, as is usual in EEGLAB, which stores no unit."]
    names = file_names([channel.name for channel in channels])
    return Recording(channels, _eeglab_events(path, struct, rate_hz, names), inferred=inferred)


def _eeglab_count(path: Path, struct: dict[str, Any], name: str) -> int:
    """Return a field's whole number, or raise an input error if it is not above 0."""
    value = as_number(struct[name])
    if value is None or not value.is_integer() or value < 1:
        raise InputError(f"{path} has no samples: its {name} is {value}. {EXPORT_AGAIN}")
    return int(value)


def _fdt_loaders(path: Path, named: str, count: int, stated: int) -> tuple[int, list[Load]]:
    """Return the number of samples in the .fdt file, and a loader for each channel."""
    if not named.lower().endswith(".fdt"):
        raise InputError(f"{path} has its samples in '{named}'. Save it with a current EEGLAB.")
    data = beside(path, named, ".fdt")
    if data is None:
        raise InputError(f"{path}: its data file '{named}' is missing. Put it beside it.")
    samples = data.stat().st_size // (count * _FLOAT.itemsize)
    if not 0 < samples <= stated:
        raise InputError(
            f"{path} states {stated:,} samples, but {data.name} holds {samples:,}. {EXPORT_AGAIN}"
        )
    if samples < stated:
        warn_cut_short(data, f"it holds {samples:,} of the {stated:,} samples stated")
    file = RecordFile(data, 0, count * _FLOAT.itemsize, samples)
    return samples, [file.column(index, _FLOAT) for index in range(count)]


def _struct_loaders(path: Path, data: Any, count: int, stated: int) -> list[Load]:
    """Return a loader for each channel of the data that an EEGLAB struct holds itself."""
    if count == 1 and is_array(data, 1) and data.shape == (stated,):
        return [from_vector(data)]
    if not is_array(data, 2) or data.shape != (count, stated):
        raise InputError(
            f"{path}: its data are not the {count} channels by {stated:,} samples that it states. "
            + EXPORT_AGAIN
        )
    return from_matrix(data, 0)


def _struct_elements(array: Any, key: str) -> list[dict[str, Any]]:
    """Return the elements of a struct array, which comes as a dict of lists with `key`."""
    if not isinstance(array, dict) or key not in array:
        return [item for item in as_list(array) if isinstance(item, dict)]
    count = len(as_list(array[key]))
    fields = {name: as_list(values) for name, values in array.items()}
    return [{k: v[index] for k, v in fields.items() if len(v) == count} for index in range(count)]


def _eeglab_events(path: Path, struct: dict[str, Any], rate_hz: float, names: list[str]) -> list[Event]:
    """Return the events of an EEGLAB struct, and warn if the recording was cut or joined."""
    numbered: dict[float | None, str] = dict(enumerate(names, start=1))
    events, cuts = [], 0
    for fields in _struct_elements(struct.get("event"), "latency"):
        latency, name = as_number(fields.get("latency")), as_text(fields.get("type"))
        if latency is None or not np.isfinite(latency):
            continue
        length = as_number(fields.get("duration")) or 0.0
        # A boundary's duration is that of what was cut out there.
        is_cut = name == "boundary"
        cuts += is_cut and latency > 1
        duration_s = length / rate_hz if 0 < length < np.inf and not is_cut else 0.0
        event = Event((latency - 1) / rate_hz, duration_s, name)
        # What EEGLAB keeps of a BrainVision marker's type and channel.
        code = "" if event.is_bad else as_text(fields.get("code"))
        channel = numbered.get(as_number(fields.get("channel")))
        events.append(Event(*event, "" if code == name else code, [channel] if channel else []))
    if cuts:
        warn(
            f"{path} was cut or joined in {cuts} places. Times count the samples that are left, "
            "as its events do. Mind that if other files go with it."
        )
    return sorted(events)
