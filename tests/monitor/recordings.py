"""Small recordings whose drowsy minutes are known, and models trained on them."""

import warnings
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.support import blink_wave, write_edf
from vigilflow import InputWarning, Monitor, dataset, train

DURATION_S, DROWSY_S = 120, (60, 100)
AMPLIFIER_HZ, TRACKER_HZ = 200, 30
EYELIDS = ["eyelid left", "eyelid right"]
# What each kind of model reads.
FEATURES = {
    "eeg": ["band-power"],
    "eog": ["eog", "blinks"],
    "eyelid": ["eyelid-closure"],
    "both": ["band-power", "eyelid-closure"],
}
TRACKER_OFFSET_S = 1.5


def _closure(rng, duration_s, rate_hz):
    """Return how far the eyes are shut. Blinks are four times as long when drowsy."""
    starts_s = np.arange(1, duration_s - 2, 3.0)
    starts_s += rng.uniform(0, 1, len(starts_s))
    blinks_s = [(start_s, 1.2 if is_drowsy(start_s) else 0.3) for start_s in starts_s]
    return blink_wave(duration_s, rate_hz, blinks_s)


def is_drowsy(time_s):
    """Say whether each time lies in a drowsy stretch."""
    return (time_s % DURATION_S >= DROWSY_S[0]) & (time_s % DURATION_S < DROWSY_S[1])


def eyelids(seed, duration_s=DURATION_S):
    """Return the eyes' opening, as samples by eyes."""
    rng = np.random.default_rng(seed)
    opening = 10 * (1 - _closure(rng, duration_s, TRACKER_HZ))[:, None]
    return np.round(np.abs(opening + rng.normal(0, 0.2, (len(opening), 2))), 3)


def voltages(seed, duration_s=DURATION_S):
    """Return two channels of EEG and two of EOG, by name. Alpha rises when drowsy."""
    rng = np.random.default_rng(seed)
    time_s = np.arange(duration_s * AMPLIFIER_HZ) / AMPLIFIER_HZ
    alpha = (2 + 3 * is_drowsy(time_s)) * np.sin(2 * np.pi * 10 * time_s)
    noise = rng.normal(0, 10, (4, len(time_s)))
    noise[0, 4000:4100] *= 20
    return {
        "EEG O1": noise[0] + alpha,
        "EEG T3": noise[1] + alpha / 2,
        "EOG horizontal": noise[2],
        "EOG vertical": noise[3] + 250 * _closure(rng, duration_s, AMPLIFIER_HZ),
    }


def tracker_table(samples, rate_hz=TRACKER_HZ):
    """Return the eyes' samples as a tracker would save them."""
    table = pd.DataFrame(samples, columns=EYELIDS)
    return table.assign(time_s=np.arange(len(table)) / rate_hz)[["time_s", *EYELIDS]]


def write_dataset(folder, kind, subjects=3):
    """Write each subject's files, and return a config. The tracker starts late and stops early."""
    rows = []
    for seed in range(subjects):
        signals = {name: (values, AMPLIFIER_HZ) for name, values in voltages(seed).items()}
        write_edf(folder / f"s{seed}.edf", signals)
        tracker_table(eyelids(seed)[: -6 * TRACKER_HZ]).to_csv(folder / f"s{seed}.csv", index=False)
        about = {"subject": f"s{seed}", "recording": f"r{seed}"}
        marks = {"events": "events.csv", "annotation": "drowsy"}
        if kind != "eyelid":
            rows.append(about | {"path": f"s{seed}.edf"} | marks)
        if kind in ("eyelid", "both"):
            later = {"offset_s": TRACKER_OFFSET_S} if kind == "both" else marks
            rows.append(about | {"path": f"s{seed}.csv"} | later)
    start_s, end_s = DROWSY_S
    (folder / "events.csv").write_text(f"onset,duration,name\n{start_s},{end_s - start_s},drowsy\n")
    pd.DataFrame(rows).to_csv(folder / "sheet.tsv", sep="\t", index=False)
    keys = {"kind": "sheet", "path": str(folder / "sheet.tsv"), "features": FEATURES[kind]}
    return {
        "datasets": {"lab": keys | {"calibration_s": 20}},
        "features": {"closure_windows_s": [5, 10], "blink_window_s": 10, "movement_window_s": 8},
        "hmm": {"restarts": 1},
    }


class Lab(NamedTuple):
    """A written data set."""

    folder: Path
    config: dict
    data: object
    # Keeps the folder.
    temporary: TemporaryDirectory


@cache
def lab_of(kind):
    """Write and open the data set that this kind of model reads."""
    temporary = TemporaryDirectory()
    config = write_dataset(Path(temporary.name), kind)
    return Lab(Path(temporary.name), config, dataset(**config["datasets"]["lab"]), temporary)


@cache
def model_file(kind="eyelid", detector="logistic", calibrate=False):
    """Train without s0, and return the model's file."""
    lab = lab_of(kind)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        model = train(
            {"lab": lab.data}, detector, without="s0", calibrate=calibrate, config=lab.config
        )
    model.save(path := lab.folder / f"{detector}-{calibrate}.json")
    return path


def as_table(readings):
    """Return readings as a table, with NaN for None."""
    return pd.DataFrame(readings).astype({"score": float, "raw_score": float, "level": float})


def alpha_levels(seed, model, adapt, final_gain, duration_s=1800):
    """Return the monitor's level and the true label, for EEG under a gain that drifts from 1."""
    signals_uv = voltages(seed, duration_s)
    gain = final_gain ** np.linspace(0, 1, duration_s * AMPLIFIER_HZ)
    monitor = Monitor(model, adapt=adapt)
    table = pd.DataFrame(monitor.push({name: gain * signals_uv[name] for name in monitor.used}))
    return table[["level"]].assign(label=1 * is_drowsy(table["time_s"] - 1)).dropna()
