"""Tries one recording as the jobs will, short of cleaning it and computing its features."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import numpy as np

from vigilflow.config import Options
from vigilflow.config.settings import Cleaning, Extraction, Features
from vigilflow.core.errors import InputError
from vigilflow.core.files import as_input_error, require_file
from vigilflow.core.registry import title_of
from vigilflow.datasets import KINDS, comes_as_features
from vigilflow.datasets.entry import files_of
from vigilflow.datasets.epochs import reference_of
from vigilflow.datasets.loading import TABLES_BESIDE, load_recording, read_beside, read_column
from vigilflow.datasets.ready_tables import are_epochs, without_signals
from vigilflow.features import FEATURE_SETS, USUAL_SETS, is_feature, require_sets
from vigilflow.features.epochs import epoch_ends_s
from vigilflow.io import EDF_SUFFIXES, is_table
from vigilflow.io.recording import Entry, Recording
from vigilflow.references import MAX_CLASSES
from vigilflow.references.perclos import require_eyelids
from vigilflow.references.reaction_time import names_of
from vigilflow.signals.cleaner import BLOCK_S, USED_KINDS, clean
from vigilflow.signals.eye_signal import find_eye_signal, require_eye_signal
from vigilflow.signals.streams import CleanRecording

# Any bytes are valid samples in these, so only a failing disk makes them unreadable in the middle.
_PLAIN_FORMATS = (*EDF_SUFFIXES, ".vhdr")
_SLOW_OR_RAW = ("kds", "perclos", "column")
_GLIMPSE_S = 2.0
_SHOWN_EVENTS = 50
_MAYBE_FEATURES = " If its rows are ready features, give the data set 'features: [table]'."


class _Findings:
    def __init__(self, entry: Entry) -> None:
        self._path = entry["sources"][0]["path"]
        self.problems: list[tuple[str, str]] = []
        self.facts: Options = {
            "levels": None,
            "duration_s": None,
            **{key: [] for key in ("events", "wanted_events", "found_events", "columns", "sets")},
        }

    @contextmanager
    def trying(self, path: str | None = None) -> Iterator[None]:
        """`path` is the file whose row of the sheet is to blame."""
        try:
            yield
        except (InputError, OSError) as error:
            if all(str(error) != known for _, known in self.problems):
                self.problems.append((path or self._path, str(error)))


def probe(entry: Entry, settings: Options) -> Options:
    """The recording's `problems`, and what the check of the whole data set needs to know."""
    findings, dataset = _Findings(entry), settings["dataset"]
    # The jobs warn again, and their warnings reach the report.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if comes_as_features(dataset):
            _try_table(entry, dataset, findings)
        elif recording := _try_signals(entry, settings, findings):
            findings.facts["duration_s"] = float(recording.duration_s)
            _try_needs(recording, settings, findings)
    return {"problems": findings.problems, **findings.facts}


def _try_table(entry: Entry, dataset: Options, findings: _Findings) -> None:
    for path in files_of(entry):
        with findings.trying():
            require_file(Path(path))
    if findings.problems:
        return
    with findings.trying():
        epochs = KINDS[dataset["kind"]].read_epochs(entry, dataset)
        findings.facts["columns"] = [n.partition("/")[2] for n in filter(is_feature, epochs)]
        findings.facts["levels"] = _levels(epochs["reference"].to_numpy())
        findings.facts["table_s"] = float(epochs["time_s"].to_numpy().max(initial=0))
        findings.facts |= _events_of(without_signals(entry, dataset, np.inf), dataset)
    _try_tables_beside(entry, dataset, findings)


def _try_signals(entry: Entry, settings: Options, findings: _Findings) -> CleanRecording | None:
    dataset = settings["dataset"]
    try:
        recording = _loaded(entry, dataset)
    except InputError as error:
        # It stops at the first bad file, so each is tried alone.
        alone = {key: value for key, value in entry.items() if key not in TABLES_BESIDE}
        for source in entry["sources"]:
            with findings.trying(source["path"]):
                part = _loaded(cast(Entry, alone | {"sources": [source]}), dataset)
                if len(entry["sources"]) == 1:
                    clean(part, entry, Cleaning.of(settings["cleaning"]))
        _try_tables_beside(entry, dataset, findings)
        if not findings.problems:
            with findings.trying():
                raise error
        return None
    with findings.trying():
        if "responses" in entry and not recording.responses:
            raise InputError(f"{entry['responses']} has no responses. Add them.")
    with findings.trying():
        return _cleaned(recording, entry, settings)
    return None


def _loaded(entry: Entry, dataset: Options) -> Recording:
    with as_input_error(Path(entry["sources"][0]["path"]), "recording"):
        recording = load_recording(entry, dataset)
        is_plain = all(s["path"].lower().endswith(_PLAIN_FORMATS) for s in entry["sources"])
        _read_through(recording, everything=dataset["unreadable"] == "skip" or not is_plain)
    return recording


def _cleaned(recording: Recording, entry: Entry, settings: Options) -> CleanRecording:
    try:
        return clean(recording, entry, Cleaning.of(settings["cleaning"]))
    except InputError as error:
        if is_table(entry["sources"][0]["path"]) and are_epochs(recording):
            raise InputError(f"{error}{_MAYBE_FEATURES}") from error
        raise


def _try_tables_beside(entry: Entry, dataset: Options, findings: _Findings) -> None:
    for key in TABLES_BESIDE:
        with findings.trying():
            read_beside(entry, key, dataset)
    if ratings := entry.get("ratings"):
        with findings.trying():
            require_file(Path(ratings))


def _read_through(recording: Recording, everything: bool) -> None:
    """A reader may take only the header at first, and meet damage when it loads the samples."""
    channels = [channel for channel in recording.channels if channel.kind in USED_KINDS]
    end_s = recording.duration_s
    blocks_s = [(start_s, start_s + BLOCK_S) for start_s in np.arange(0, end_s, BLOCK_S)]
    # Block by block, as some readers load all channels of a stretch at once.
    for block_s in blocks_s if everything else [(end_s - _GLIMPSE_S, end_s)]:
        for channel in channels:
            start, stop = map(channel.samples_before, block_s)
            if stop > start and len(channel.load(start, stop)) != stop - start:
                raise ValueError(f"{channel.name} ends before its header says")


def _try_needs(recording: CleanRecording, settings: Options, findings: _Findings) -> None:
    """Whether it has the channels, events and columns that the config asks for."""
    dataset = settings["dataset"]
    if "ratings" in recording.entry:
        with findings.trying():
            require_file(Path(recording.entry["ratings"]))
    with findings.trying():
        if eye := find_eye_signal(recording.streams, dataset["eye_channel"]):
            findings.facts["eye_kind"] = eye.stream.kind
    # A study chooses its own features.
    if settings["is_compared"]:
        with findings.trying():
            findings.facts["sets"] = _possible_sets(recording, settings)
    findings.facts |= _events_of(recording, dataset)
    if dataset["reference"]:
        with findings.trying():
            findings.facts["levels"] = _reference_levels(recording, settings)


def _possible_sets(recording: CleanRecording, settings: Options) -> list[str]:
    name, chosen = recording.entry["recording"], settings["dataset"]["features"]
    sets, wanted = chosen or USUAL_SETS, _extraction(settings)
    possible = [title_of(s) for s in sets if FEATURE_SETS[s].of(recording.streams, wanted)]
    if chosen:
        require_sets(name, chosen, possible)
    elif not possible:
        channels = ", ".join(name for stream in recording.streams for name in stream.channels)
        raise InputError(
            f"Recording '{name}' has only {channels}, from which no usual feature set comes. Give "
            "its other channels' kinds under channels, or name one as eye_channel."
        )
    return possible


def _reference_levels(recording: CleanRecording, settings: Options) -> list[float] | None:
    """None where only the jobs can tell, or the recording is too short to have a value."""
    dataset, wanted = settings["dataset"], _extraction(settings)
    kind, time_s = wanted.reference.kind, epoch_ends_s(recording.duration_s, wanted.epoch_s)
    if hasattr(KINDS[dataset["kind"]], "read_reference") or kind not in _SLOW_OR_RAW:
        values = reference_of(recording, time_s, dataset, wanted)
    elif kind == "column":
        values = read_column(recording.entry, dataset).values
    else:
        if kind == "kds" and settings["is_compared"]:
            require_eye_signal(recording, wanted.eye_channel, "the reference kds")
        elif settings["is_compared"]:
            require_eyelids(recording)
        return None
    is_short = recording.duration_s < max(wanted.reference_span_s, wanted.epoch_s)
    return _levels(values) or (None if is_short and kind != "rating" else [])


def _extraction(settings: Options) -> Extraction:
    return Extraction.of_dataset(settings["dataset"], Features.of(settings["features"]))


def _events_of(recording: CleanRecording, dataset: Options) -> Options:
    """Each wanted event is a list of names, any of which will do."""
    reference, wanted = dataset["reference"] or {}, []
    if reference.get("kind") == "annotation":
        wanted = [[recording.entry.get("annotation") or reference["annotation"]]]
    elif reference.get("kind") == "hits":
        wanted = [[dataset["hit_annotation"]]]
    elif reference.get("stimulus"):
        wanted = [names_of(reference[key]) for key in ("stimulus", "response")]
    titles = {"' or '".join(names).strip().casefold(): names for names in wanted if names[0]}
    found = [title for title, names in titles.items() if any(map(recording.events_named, names))]
    return {
        "events": recording.event_names[:_SHOWN_EVENTS],
        "wanted_events": list(titles),
        "found_events": found,
    }


def _levels(values: np.ndarray) -> list[float]:
    """The values that occur or, if they are many, those at the ends of their range."""
    levels = np.unique(values[~np.isnan(values)])
    return (levels if len(levels) <= MAX_CLASSES else levels[[0, 1, -2, -1]]).tolist()
