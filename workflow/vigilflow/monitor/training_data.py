"""A data set's epochs, made by the workflow's own steps but without files between them."""

from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pandas as pd
from tqdm import tqdm

from vigilflow.config import Options
from vigilflow.config.settings import Cleaning, DatasetOptions
from vigilflow.core.errors import InputError, suggest, warn
from vigilflow.core.users_files import explain_user_errors
from vigilflow.datasets import KINDS, Dataset
from vigilflow.datasets.epochs import epochs_from_signals
from vigilflow.datasets.loading import load_recording
from vigilflow.datasets.simulated import on_disk
from vigilflow.detectors import DETECTORS, ON_SIGNALS, listed_as
from vigilflow.features import FEATURE_SETS, is_feature
from vigilflow.features.samples import WindowLayout, Windows, write_samples
from vigilflow.io.store import stack
from vigilflow.monitor.channels import Montage, montage_of
from vigilflow.monitor.devices import DeviceLog
from vigilflow.monitor.model import fitting_of
from vigilflow.resolving import resolve
from vigilflow.signals.cleaner import clean

_SECTIONS = ("seed", "engine", "cleaning", "features", "grid", "hmm")


class TrainingData(NamedTuple):
    # Resolved, with the one data set.
    config: Options
    epochs: pd.DataFrame
    montages: list[Montage]
    # For a detector on signals.
    layout: WindowLayout | None = None
    windows: Windows | None = None
    # How the files were read, as the model file has it.
    devices: Sequence[Options] = ()

    def config_for(self, detector: str) -> Options:
        """A user's kind of data set is stored as a sheet, as a model names no code to import."""
        ((name, options),) = self.config["datasets"].items()
        if options["kind"] not in KINDS:
            ours = DatasetOptions.__dataclass_fields__
            options = {key: options[key] for key in options if key in ours} | {"kind": "sheet"}
        sections = {key: self.config[key] for key in (*_SECTIONS, *listed_as(detector).sections)}
        return sections | {"datasets": {name: options}}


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
    if detector in ON_SIGNALS:
        # These features only tell the monitor which channels to ask for, and their usual range.
        own = named[name] if isinstance(named, dict) else {"kind": "simulated"}
        if isinstance(own, dict):
            given = given | {"datasets": {name: own | {"features": ["band-power"]}}}
    config, datasets = resolve(given | {"compare": compare, "studies": {}}, where)
    dataset = datasets[name]
    if not dataset.has_signals:
        raise InputError(
            f"{where}: data set '{name}' comes as ready features, which a monitor cannot compute "
            "from samples. Train on a data set of signals."
        )
    if own := [
        chosen for chosen in dataset.options["features"] or [] if chosen not in FEATURE_SETS
    ]:
        raise InputError(
            f"{where}: a model file names no code to import, so it cannot use the feature set "
            f"{own[0]}. Train on our own feature sets."
        )
    return config | {"datasets": {name: dataset.options}}, dataset


@explain_user_errors()
def read_training_data(
    config: Options, dataset: Dataset, unused: Collection[str] = ()
) -> TrainingData:
    """Extract the epochs. Of the `unused` subjects, only note how their files are read."""
    options, settings = dataset.options, fitting_of(config).epochs
    (detector, *_), tables, montages = config["compare"]["detectors"], [], []
    sampled, layout, windows = [], None, None
    devices = DeviceLog(options)
    with ExitStack() as files:
        for listed in tqdm(dataset.subjects.values(), "Reading", leave=False, disable=None):
            for entry in files.enter_context(on_disk(listed, options, config["seed"])):
                recording = load_recording(entry, options)
                devices.add(entry, recording)
                if entry["subject"] in unused:
                    continue
                cleaned = clean(recording, entry, Cleaning.of(config["cleaning"]))
                tables.append(epochs_from_signals(cleaned, options, settings))
                features = list(filter(is_feature, tables[-1]))
                sets = list(dict.fromkeys(name.partition("/")[0] for name in features))
                montage = montage_of(recording.channels, cleaned.streams, sets, settings)
                montages.append((len(features), montage))
                sampled += [(cleaned, settings.epoch_s)] * (detector in ON_SIGNALS)
        if sampled:
            # The mapped file outlives its name.
            folder = Path(files.enter_context(TemporaryDirectory(prefix="vigilflow-")))
            layout = write_samples(folder, sampled, **DETECTORS[detector].samples(settings.epoch_s))
            windows = Windows.open(folder)
    epochs = stack(tables)
    fullest = _fullest(montages, epochs, dataset.name)
    return TrainingData(config, epochs, fullest, layout, windows, devices.to_list())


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
