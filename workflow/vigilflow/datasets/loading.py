"""Reads all files of one recording, with its tables of events and responses, onto one clock."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from pathlib import Path
from typing import cast

import numpy as np

from vigilflow.config import Options
from vigilflow.config.settings import Cleaning, Reference
from vigilflow.core.errors import InputError, suggest, warn
from vigilflow.core.naming import column_key
from vigilflow.datasets import KINDS
from vigilflow.datasets.alignment import aligned
from vigilflow.datasets.renaming import UNUSED, kinds_before_renaming, new_names, renamed
from vigilflow.io import EDF_SUFFIXES, format_of, read_with
from vigilflow.io.bad_spans import told_of_bad_spans, with_bad_spans, without_bad_spans
from vigilflow.io.channel_names import (
    VOLTAGE_KINDS,
    declared_kinds,
    distinct,
    kinds_in_next_file,
    matching,
    split_unit,
)
from vigilflow.io.formats.edf_header import read_header
from vigilflow.io.formats.unpacking import unpacked
from vigilflow.io.recording import Channel, Entry, Event, Hints, Recording, Source
from vigilflow.io.tables import events
from vigilflow.references.labels import column_of
from vigilflow.signals.cleaner import USED_KINDS, clean
from vigilflow.signals.streams import CleanRecording

TABLES_BESIDE = ("events", "responses")


# Gives an entry's cleaned signals, whether they are stored or cleaned on the way.
Cleaned = Callable[[Entry], CleanRecording]


def cleaner_of(options: Options, cleaning: Cleaning) -> Cleaned:
    return lambda entry: clean(load_recording(entry, options), entry, cleaning)


@dataclass(frozen=True)
class LoadedRecording(Recording):
    # Each file before it was renamed and aligned. `channels` has their channels, in this order.
    files: list[Recording] = field(default_factory=list)


def load_recording(
    entry: Entry, options: Options, overrides: Sequence[Options] = ()
) -> LoadedRecording:
    """Read, rename and align the entry's files, and leave out their bad spans.

    `overrides` has for each file a `kind` and `channel_names`, in place of the data set's.
    """
    as_read: list[Recording] = []
    files: list[Recording] = []
    for source, override in zip_longest(entry["sources"], overrides):
        of_file = options | (override or {})
        earlier = [channel.name for file in files for channel in file.channels]
        new = new_names(source, of_file.get("channel_names") or {})
        wanted = kinds_before_renaming(new, kinds_in_next_file(options["channels"], earlier))
        as_read.append(read_source(source, of_file["kind"], wanted))
        files.append(renamed(as_read[-1], source, new))
    files = aligned(files, entry["sources"])
    channels = [channel for file in files for channel in file.channels]
    sources = [s for s, file in zip(entry["sources"], files, strict=True) for _ in file.channels]
    marked = [event for file in files for event in file.events]
    end_s = max(file.duration_s for file in files)
    names = distinct([channel.name for channel in channels])
    _warn_of_absent(entry, names, options)
    kinds = declared_kinds(names, options["channels"])
    listed, responses = (read_beside(entry, key, options, end_s) for key in TABLES_BESIDE)
    declared = [
        _as_declared(
            replace(channel, name=name, kind=kinds.get(name, channel.kind)), source, options
        )
        for channel, name, source in zip(channels, names, sources, strict=True)
    ]
    usable = list(map(without_bad_spans, with_bad_spans(declared, listed, entry.get("events"))))
    for note in told_of_bad_spans(usable):
        warn(f"Recording '{entry['recording']}': {note}")
    return LoadedRecording(usable, sorted(marked + listed), responses, files=as_read)


def read_source(source: Source, dataset_kind: str, kinds: Mapping[str, str]) -> Recording:
    """Read one file as its kind of data set does, with the file's own names and clock."""
    hints = Hints(source.get("rate_hz"), source.get("time_unit"), kinds, source.get("event_column"))
    own_reader, path = getattr(KINDS[dataset_kind], "read_own_format", None), Path(source["path"])
    file = own_reader(path) if own_reader else read_with(path, hints)
    if interpret := getattr(KINDS[dataset_kind], "interpret", None):
        file = interpret(file, source["path"])
    return _with_column_as_events(file, source) if "event_column" in source else file


def _warn_of_absent(entry: Entry, names: list[str], options: Options) -> None:
    renames = options.get("channel_names")
    if isinstance(renames, dict) and not any("channel_names" in s for s in entry["sources"]):
        for old, new in renames.items():
            if not matching(old if new == UNUSED else new, names):
                warn(f"Recording '{entry['recording']}' has no channel '{old}' to call '{new}'.")
    for wanted in options["channels"]:
        if not matching(wanted, names):
            warn(
                f"Recording '{entry['recording']}' has no channel '{wanted}'. "
                + suggest(wanted, names)
            )


def _with_column_as_events(file: Recording, source: Source) -> Recording:
    """The column is no channel any more, so that it cannot become a feature of its own events."""
    name, by_name = source["event_column"], {channel.name: channel for channel in file.channels}
    if not (found := matching(name, by_name)):
        raise InputError(
            f"{source['path']} has no column of numbers called '{name}'. Correct the sheet's "
            f"event_column. {suggest(name, by_name)}"
        )
    column = by_name[found[0]]
    marked = np.nan_to_num(column.values) != 0
    # BioSemi's Status, for one, has bits that are always set.
    if marked.all():
        warn(
            f"{source['path']}: '{name}' is never 0, so the whole recording is one event. If it "
            "holds trigger codes, see 'vigilflow inspect' for the events that the file has."
        )
    runs = events.events_of_runs(marked, column.rate_hz, name)
    runs = [run.at(run.onset_s + column.start_s) for run in runs]
    others = [channel for channel in file.channels if channel is not column]
    return replace(file, channels=others, events=[*file.events, *runs])


def _as_declared(channel: Channel, source: Source, options: Options) -> Channel:
    """The channel with what the sheet and the config say about it."""
    if options["duration_s"] is not None:
        channel = replace(channel, samples=channel.samples_before(options["duration_s"]))
    unit = source.get("unit", channel.unit) if channel.kind in VOLTAGE_KINDS else channel.unit
    return replace(channel, unit=unit)


def read_beside(entry: Entry, key: str, options: Options, end_s: float = math.inf) -> list[Event]:
    """In order of time, and checked against the recording's end."""
    if not (path := cast(Options, entry).get(key)):
        return []
    if key == "events" and options["kind"] == "bids":
        found = events.read_bids_events(Path(path))
    elif key == "events":
        found = events.read_events(Path(path), entry)
        late_s = _late_s(entry, Path(path), end_s)
        found = [event.at(event.onset_s + late_s) for event in found]
    elif own_reader := getattr(KINDS[options["kind"]], "read_responses", None):
        found = own_reader(Path(path))
    else:
        found = events.read_responses(Path(path), entry)
    events.require_within(found, path, end_s)
    return sorted(found)


def _late_s(entry: Entry, path: Path, end_s: float) -> float:
    """The annotations of an EDF+ file count from the start in its own header."""
    source = entry["sources"][0]
    paths = path, Path(source["path"])
    if end_s == math.inf or not all(format_of(each) in EDF_SUFFIXES for each in paths):
        return 0.0
    own, recorded = (read_header(unpacked(each)).started for each in paths)
    if own is None or recorded is None:
        return 0.0
    late_s = (own - recorded).total_seconds()
    if abs(late_s) < end_s:
        if late_s:
            warn(f"{path} starts {late_s:+g} s from {paths[1]}. Its events are moved with it.")
        return late_s + source.get("offset_s", 0.0)
    warn(
        f"{path} starts at {own:%Y-%m-%d %H:%M:%S}, outside {paths[1]}. Its times are counted "
        "from the recording's start. Check that the two belong together."
    )
    return 0.0


def read_column(entry: Entry, dataset: Options) -> Channel:
    name = column_of(entry, Reference.of(dataset["reference"]))
    channels = load_recording(entry, dataset).channels
    keys = (column_key(name), column_key(split_unit(name)[0]))
    found = [channel for channel in channels if column_key(channel.name) in keys]
    files = " and ".join(source["path"] for source in entry["sources"])
    if not found:
        known = [channel.name for channel in channels]
        raise InputError(f"{files} has no column of numbers '{name}'. {suggest(name, known)}")
    column = found[0]
    if column.kind in USED_KINDS:
        raise InputError(
            f"{files}: '{column.name}' would be both the reference and a source of features. "
            "Give it the kind 'other' under the data set's channels."
        )
    return column
