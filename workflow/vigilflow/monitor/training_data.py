"""A data set's epochs, made by the workflow's own steps but without files between them."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
from tqdm import tqdm

from vigilflow.cleaning.cleaner import clean
from vigilflow.config import Options
from vigilflow.config.resolving import resolve
from vigilflow.datasets import KINDS, Dataset
from vigilflow.datasets.entry import Entry
from vigilflow.datasets.loading import load_recording
from vigilflow.detectors import sections_of
from vigilflow.errors import InputError, suggest, warn
from vigilflow.features import is_feature
from vigilflow.features.table import epochs_from_signals
from vigilflow.monitor.channels import Montage, montage_of
from vigilflow.monitor.model import settings_of
from vigilflow.store import stack

_SECTIONS = ("seed", "engine", "cleaning", "features", "grid", "hmm")


class TrainingData(NamedTuple):
    # Resolved, with the one data set.
    config: Options
    epochs: pd.DataFrame
    montages: list[Montage]

    def config_for(self, detector: str) -> Options:
        return {key: self.config[key] for key in (*_SECTIONS, "datasets", *sections_of(detector))}


def open_for_training(
    given: Options, name: str | None, detector: str, where: str
) -> tuple[Options, Dataset]:
    """Only this data set has to exist, whatever else the config compares or studies."""
    named = given.get("datasets")
    known = list(named) if isinstance(named, dict) else ["simulated"]
    if name is None and len(known) == 1:
        name = known[0]
    if name is None or name not in known:
        problem = f"has no data set '{name}'" if name else "has several data sets"
        raise InputError(f"{where} {problem}. Name one with --dataset. {suggest(name, known)}")
    compare = given["compare"] if isinstance(given.get("compare"), dict) else {}
    compare = {key: compare[key] for key in ("folds", "gap_s") if key in compare}
    compare |= {"datasets": [name], "detectors": [detector], "protocols": ["leave-subject-out"]}
    config, datasets = resolve(given | {"compare": compare, "studies": {}}, where)
    dataset = datasets[name]
    if not dataset.has_signals:
        raise InputError(
            f"{where}: data set '{name}' comes as ready features, which a monitor cannot compute "
            "from samples. Train on a data set of signals."
        )
    return config | {"datasets": {name: dataset.options}}, dataset


def read_training_data(config: Options, dataset: Dataset) -> TrainingData:
    settings, tables, montages = settings_of(config), [], []
    total = sum(map(len, dataset.subjects.values()))
    entries = entries_on_disk(config, dataset)
    for entry in tqdm(entries, "Reading", total, leave=False, unit="recording", disable=None):
        recording = load_recording(entry, dataset.options)
        cleaned = clean(recording, entry, config["cleaning"])
        tables.append(epochs_from_signals(cleaned, settings))
        features = list(filter(is_feature, tables[-1]))
        sets = list(dict.fromkeys(name.partition("/")[0] for name in features))
        montage = montage_of(recording.channels, cleaned.streams, sets, settings)
        montages.append((len(features), montage))
    epochs = stack(tables)
    return TrainingData(config, epochs, _fullest(montages, epochs, dataset.name))


def entries_on_disk(config: Options, dataset: Dataset) -> Iterator[Entry]:
    written = getattr(KINDS[dataset.options["kind"]], "written_for_now", None)
    for entries in dataset.subjects.values():
        yield from written(entries, dataset.options, config) if written else entries


def _fullest(montages: list[tuple[int, Montage]], epochs: pd.DataFrame, name: str) -> list[Montage]:
    """Those with most features. That one recording lacked a channel does not make it optional."""
    most, total = max(count for count, _ in montages), sum(map(is_feature, epochs))
    if not most or epochs.empty:
        raise InputError(
            f"Data set '{name}' gives no features. Check its channels' kinds and its length."
        )
    if most < total:
        warn(
            f"No recording of '{name}' has more than {most} of the {total} features. A monitor "
            "will treat the others as missing. Give the same channels the same names."
        )
    counted = Counter(montage for count, montage in montages if count == most)
    return [montage for montage, _ in counted.most_common()]
