"""Small recordings whose drowsy minutes are known, and models trained on them."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tests.support import blink_wave, write_edf
from vigilflow import Monitor
from vigilflow.monitor.training import Wishes, train
from vigilflow.monitor.training_data import open_for_training, read_training_data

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
    starts_s = np.arange(1, duration_s - 2, 3.0)
    starts_s += rng.uniform(0, 1, len(starts_s))
    blinks_s = [(start_s, 1.2 if is_drowsy(start_s) else 0.3) for start_s in starts_s]
    return blink_wave(duration_s, rate_hz, blinks_s)


def is_drowsy(time_s):
    return (time_s % DURATION_S >= DROWSY_S[0]) & (time_s % DURATION_S < DROWSY_S[1])


def eyelids(seed, duration_s=DURATION_S):
    """Samples by eyes."""
    rng = np.random.default_rng(seed)
    opening = 10 * (1 - _closure(rng, duration_s, TRACKER_HZ))[:, None]
    return np.round(np.abs(opening + rng.normal(0, 0.2, (len(opening), 2))), 3)


def voltages(seed, duration_s=DURATION_S):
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
    table = pd.DataFrame(samples, columns=EYELIDS)
    return table.assign(time_s=np.arange(len(table)) / rate_hz)[["time_s", *EYELIDS]]


def write_dataset(folder, kind, subjects=3):
    """The files of each subject, and a config. The tracker starts late, and stops early."""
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
    dataset = {"kind": "sheet", "path": str(folder / "sheet.tsv"), "features": FEATURES[kind]}
    return {
        "datasets": {"lab": dataset | {"calibration_s": 20}},
        "features": {"closure_windows_s": [5, 10], "blink_window_s": 10, "movement_window_s": 8},
        "hmm": {"restarts": 1},
    }


@cache
def _folder(kind):
    return TemporaryDirectory()


@cache
def training_data(kind):
    """The folder of the files, and their epochs."""
    folder = Path(_folder(kind).name)
    given = write_dataset(folder, kind)
    return folder, read_training_data(*open_for_training(given, "lab", "logistic", "config"))


@cache
def model_file(kind="eyelid", detector="logistic", calibrate=False):
    """Trained without s0."""
    folder, data = training_data(kind)
    if detector in ("riemann", "eegnet"):
        data = read_training_data(*open_for_training(data.config, "lab", detector, "config"))
    path = folder / f"{detector}-{calibrate}.json"
    train(data, detector, Wishes(calibrate=calibrate, without="s0")).save(path)
    return path


def as_table(readings):
    return pd.DataFrame(readings).astype({"score": float, "raw_score": float, "level": float})


def alpha_levels(seed, model, adapt, final_gain, duration_s=1800):
    """The monitor's level and the true label, for EEG under a gain that drifts from 1."""
    signals_uv = voltages(seed, duration_s)
    gain = final_gain ** np.linspace(0, 1, duration_s * AMPLIFIER_HZ)
    monitor = Monitor(model, adapt=adapt)
    table = pd.DataFrame(monitor.push({name: gain * signals_uv[name] for name in monitor.used}))
    return table[["level"]].assign(label=1 * is_drowsy(table["time_s"] - 1)).dropna()
