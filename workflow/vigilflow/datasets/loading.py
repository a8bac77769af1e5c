"""Reads all files of one recording onto one clock."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from vigilflow.config import Options
from vigilflow.datasets import KINDS
from vigilflow.datasets.entry import Entry, Source
from vigilflow.errors import InputError, suggest, warn
from vigilflow.readers import events, read
from vigilflow.readers.channel_names import distinct, matching
from vigilflow.readers.recording import Channel, Event, Recording


def load_recording(entry: Entry, options: Options) -> Recording:
    channels, sources, marked, end_s = [], [], [], 0.0
    for source in entry["sources"]:
        file = read(
            source["path"], rate_hz=source.get("rate_hz"), time_unit=source.get("time_unit")
        )
        if interpret := getattr(KINDS[options["kind"]], "interpret", None):
            file = interpret(file, source["path"])
        if "event_column" in source:
            file = _with_column_as_events(file, source)
        offset_s = source.get("offset_s", 0.0)
        end_s = max(end_s, offset_s + file.duration_s)
        channels += file.channels
        sources += [source] * len(file.channels)
        marked += [event._replace(onset_s=event.onset_s + offset_s) for event in file.events]
    names = distinct([channel.name for channel in channels])
    kinds = _declared_kinds(entry, names, options)
    if "events" in entry:
        listed = events.read_events(Path(entry["events"]))
        events.require_within(listed, entry["events"], end_s)
        marked += listed
    responses: list[Event] = []
    if "responses" in entry:
        reader = getattr(KINDS[options["kind"]], "read_responses", events.read_responses)
        responses = reader(Path(entry["responses"]))
        events.require_within(responses, entry["responses"], end_s)
    declared = [
        _as_declared(
            replace(channel, name=name, kind=kinds.get(name, channel.kind)), source, options
        )
        for channel, name, source in zip(channels, names, sources, strict=True)
    ]
    return Recording(declared, sorted(marked), sorted(responses))


def _declared_kinds(entry: Entry, names: list[str], options: Options) -> dict[str, str]:
    """The config's `Fp1` also means a subject's `EEG FP1-Ref`, unless that is given itself."""
    kinds: dict[str, str] = {}
    for wanted, kind in options["channels"].items():
        if not (found := matching(wanted, names)):
            warn(
                f"Recording '{entry['recording']}' has no channel '{wanted}'. "
                + suggest(wanted, names)
            )
        kinds |= {name: options["channels"].get(name, kind) for name in found}
    return kinds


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
    runs = [run._replace(onset_s=run.onset_s + column.start_s) for run in runs]
    others = [channel for channel in file.channels if channel is not column]
    return replace(file, channels=others, events=[*file.events, *runs])


def _as_declared(channel: Channel, source: Source, options: Options) -> Channel:
    """The channel with what the sheet and the config say about it."""
    channel = replace(channel, start_s=source.get("offset_s", 0.0) + channel.start_s)
    if options["duration_s"] is not None:
        channel = replace(channel, samples=channel.samples_before(options["duration_s"]))
    unit = source.get("unit", channel.unit) if channel.kind in ("eeg", "eog") else channel.unit
    return replace(channel, unit=unit)
