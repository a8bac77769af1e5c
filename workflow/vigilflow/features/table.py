"""A recording as a table with one row per epoch: features, reference and label."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from vigilflow.cleaning.storage import read_cleaned
from vigilflow.cleaning.streams import CleanRecording
from vigilflow.config import Options
from vigilflow.datasets import KINDS, comes_as_features
from vigilflow.datasets.entry import Entry
from vigilflow.errors import warn
from vigilflow.features import FEATURE_SETS, USUAL_SETS, require_sets
from vigilflow.features.epochs import epoch_ends_s, epochs_of
from vigilflow.references import REFERENCES, to_labels
from vigilflow.store import stack


def extract(recording: CleanRecording, sets: Iterable[str], settings: Options) -> pd.DataFrame:
    """`time_s`, and the features of those sets whose channels the recording has."""
    built = {name: FEATURE_SETS[name].of(recording.streams, settings) for name in sets}
    extractors = {name: extractor for name, extractor in built.items() if extractor is not None}
    epoch_s = settings["dataset"]["epoch_s"]
    time_s = epoch_ends_s(recording.duration_s, epoch_s)
    columns = [f"{name}/{feature}" for name, e in extractors.items() for feature in e.names]
    values = np.empty((len(time_s), len(columns)))
    for row, epoch in enumerate(epochs_of(recording, epoch_s) if extractors else ()):
        values[row] = np.concatenate([extractor.step(epoch) for extractor in extractors.values()])
    return pd.concat(
        [pd.DataFrame({"time_s": time_s}), pd.DataFrame(values, columns=columns)], axis=1
    )


def subject_epochs(cleaned_path: str, entries: list[Entry], settings: Options) -> pd.DataFrame:
    if comes_as_features(settings["dataset"]):
        return stack([epochs_from_table(entry, settings) for entry in entries])
    return stack([epochs_from_signals(read_cleaned(cleaned_path, e), settings) for e in entries])


def epochs_from_signals(recording: CleanRecording, settings: Options) -> pd.DataFrame:
    dataset, name = settings["dataset"], recording.entry["recording"]
    epochs = extract(recording, dataset["features"] or USUAL_SETS, settings)
    require_sets(name, dataset["features"] or [], {column.partition("/")[0] for column in epochs})
    if epochs.empty:
        message = f"Recording '{name}' is shorter than one epoch of {dataset['epoch_s']:g} s."
        warn(message)
    time_s = epochs["time_s"].to_numpy()
    if read_reference := getattr(KINDS[dataset["kind"]], "read_reference", None):
        values = read_reference(recording.entry, time_s)
    else:
        values = REFERENCES[dataset["reference"]["kind"]].compute(recording, time_s, settings)
    return _described(epochs, values, recording.entry, dataset)


def epochs_from_table(entry: Entry, settings: Options) -> pd.DataFrame:
    dataset = settings["dataset"]
    epochs = KINDS[dataset["kind"]].read_epochs(entry, dataset)
    reference = epochs.pop("reference").to_numpy()
    return _described(epochs, reference, entry, dataset)


def _described(
    epochs: pd.DataFrame, reference: np.ndarray, entry: Entry, dataset: Options
) -> pd.DataFrame:
    description = pd.DataFrame(
        {
            "origin": dataset["origin"],
            "subject": entry["subject"],
            "session": entry["session"],
            "recording": entry["recording"],
            "reference": reference,
            "label": to_labels(reference, dataset["reference"]["classes"]),
        }
    )
    return pd.concat([description, epochs.reset_index(drop=True)], axis=1)
