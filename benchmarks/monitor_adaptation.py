"""Online EM against the frozen model, on simulated people: python -m benchmarks.monitor_adaptation

`features`: people switch between two known states. A drifting one's features shift steadily.
`alpha`: raw EEG whose alpha rises when drowsy, through `train` and `Monitor`.
`eeg`: models of the simulator's default cohort follow the raw EEG of new drivers. In both, a drift
is the same recording under a gain that doubles or halves. Arguments choose among the three.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.monitor_massoz import with_interval
from benchmarks.timing import print_header, print_row
from tests.monitor.recordings import alpha_levels, model_file
from tests.support import fitting
from vigilflow import Dataset, Model, Monitor, dataset, train
from vigilflow.datasets.loading import load_recording
from vigilflow.datasets.simulated import on_disk
from vigilflow.detectors import DETECTORS, grid_points
from vigilflow.detectors.interface import Sequences, Targets
from vigilflow.evaluation.fitting import setup_for
from vigilflow.io.recording import Channel, Entry
from vigilflow.monitor import ADAPTABLE, MEMORY_S
from vigilflow.monitor.streaming import play
from vigilflow.references import REFERENCES, to_labels
from vigilflow.signals.cleaner import clean

NEW_DRIVERS = [f"new{number:02d}" for number in range(12)]
FINAL_GAINS = (2.0, 0.5)
DRIVERS = ("steady", "drifting")
EPOCH_S, HOUR_EPOCHS, STAY_S, FEATURES = 4.0, 900, 180.0, 4
# For each feature, in standard deviations within a state.
EFFECT, OFFSET, DRIFT = 1.0, 0.2, 2.0


def simulated(**keys: object) -> Dataset:
    """Return the simulator's cohort with the features of the EEG."""
    return dataset("simulated", features=["band-power"], **keys)


def with_drift(channel: Channel, final_gain: float) -> Channel:
    """Return the channel under a gain that drifts from 1 to `final_gain`."""
    gain = final_gain ** np.linspace(0, 1, channel.samples)
    drifted = Channel.from_array("", "", "", 1, channel.values * gain)
    return replace(channel, load=drifted.load, limits=None)


def entries_on_disk(cohort: Dataset) -> Iterator[Entry]:
    """Yield each simulated recording while its files exist."""
    for listed in cohort.opened.subjects.values():
        with on_disk(listed, cohort.options, seed=0) as entries:
            yield from entries


def followed(models: dict[str, Model]) -> Iterator[pd.DataFrame]:
    """Yield the levels and labels of each new driver, steady or drifting, frozen or adapting."""
    cohort, trained = simulated(subjects=NEW_DRIVERS), models["ghmm"]
    reference = cohort.options["reference"]
    for entry in entries_on_disk(cohort):
        recording = load_recording(entry, cohort.options)
        cleaned = clean(recording, entry, trained.cleaning)
        final_gain = FINAL_GAINS[NEW_DRIVERS.index(entry["subject"]) % 2]
        drivers = {
            "steady": recording.channels,
            "drifting": [with_drift(channel, final_gain) for channel in recording.channels],
        }
        for name, driver, adapt in product(models, drivers, (False, True)):
            batches = play(Monitor(models[name], drivers[driver], adapt=adapt), drivers[driver])
            table = pd.DataFrame([reading for batch in batches for reading in batch])
            time_s = table["time_s"].to_numpy()
            values = REFERENCES[reference["kind"]].compute(cleaned, time_s, trained.settings)
            table["label"] = to_labels(values, reference["classes"])
            about = {"detector": name, "driver": driver, "adapt": adapt}
            yield table.assign(**about, subject=entry["subject"]).dropna(subset=["label", "level"])


def balanced_accuracy(epochs: pd.DataFrame) -> float:
    """Return the mean recall of the classes, or NaN if only one occurs."""
    recalls = (epochs["level"] == epochs["label"]).groupby(epochs["label"]).mean()
    return recalls.mean() if len(recalls) > 1 else np.nan


def person(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return an hour's features and labels. Each person has a small offset."""
    label = np.cumsum(rng.random(HOUR_EPOCHS) < EPOCH_S / STAY_S) % 2
    noise = rng.normal(size=(HOUR_EPOCHS, FEATURES)) + rng.normal(0, OFFSET, FEATURES)
    return noise + EFFECT * label[:, None], 1.0 * label


def from_features() -> Iterator[pd.DataFrame]:
    """Yield levels and labels for people who switch between two known states."""
    rng, time_s = np.random.default_rng(0), EPOCH_S * np.arange(1, HOUR_EPOCHS + 1)
    features, label = map(np.concatenate, zip(*(person(rng) for _ in range(6)), strict=True))
    cohort = Sequences(features, np.tile(time_s, 6), np.full(6, HOUR_EPOCHS))
    people = [(*person(rng), rng.choice([-DRIFT, DRIFT], FEATURES)) for _ in range(20)]
    for name in ADAPTABLE:
        (point,) = grid_points(name, {"mixtures": [1], "states": [2]})
        detector = DETECTORS[name](setup_for(fitting(EPOCH_S), point, classes=2))
        detector.fit(cohort, Targets(label, label, np.zeros(len(label))))
        for (subject, (values, truth, drift)), driver in product(enumerate(people), DRIVERS):
            shift = np.linspace(0, drift, HOUR_EPOCHS) * (driver == "drifting")
            hour = Sequences(values + shift, time_s, np.array([HOUR_EPOCHS]))
            for adapt in (False, True):
                follower = detector.adapting_follower(MEMORY_S) if adapt else detector.follower()
                level = follower.advance(hour).probabilities.argmax(axis=1)
                about = {"detector": name, "driver": driver, "adapt": adapt, "subject": subject}
                yield pd.DataFrame({"level": level, "label": truth, **about})


def from_alpha() -> Iterator[pd.DataFrame]:
    """Yield levels and labels for raw EEG whose alpha rises when drowsy."""
    for name, subject, driver, adapt in product(ADAPTABLE, range(12), DRIVERS, (False, True)):
        final_gain = FINAL_GAINS[subject % 2] if driver == "drifting" else 1.0
        table = alpha_levels(100 + subject, model_file("eeg", name), adapt, final_gain)
        yield table.assign(detector=name, driver=driver, adapt=adapt, subject=subject)


def from_eeg() -> Iterator[pd.DataFrame]:
    """Return levels and labels for the simulator's drivers."""
    return followed({name: train(simulated(), name) for name in ADAPTABLE})


def print_gains(epochs: pd.DataFrame) -> None:
    """Print the balanced accuracy without and with online EM."""
    scores = epochs.groupby(["detector", "driver", "subject", "adapt"]).apply(balanced_accuracy)
    print_header("detector", "driver", "drivers", "frozen", "online EM", "difference", "gained")
    for key, rows in scores.unstack().dropna().groupby(["detector", "driver"]):
        gain = rows[True] - rows[False]
        difference = with_interval(gain, gain.index.get_level_values("subject"))
        means = (f"{rows[adapt].mean():.3f}" for adapt in (False, True))
        print_row([*key, len(rows), *means, difference, int((gain > 0).sum())])


def main() -> None:
    """Run the chosen parts."""
    parts = {"features": from_features, "alpha": from_alpha, "eeg": from_eeg}
    for part in sys.argv[1:] or parts:
        print(f"\nBalanced accuracy on simulated {part}, as the mean over new people\n")
        print_gains(pd.concat(parts[part]()))


if __name__ == "__main__":
    main()
