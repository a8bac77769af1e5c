"""Made-up files in the layouts of the DD-Database, DROZY and Sleep-EDF."""

from datetime import datetime, time, timedelta

import edfio
import numpy as np
import xlwt
from scipy.signal import lfilter

from tests.support import blink_wave


def write_psg(
    path, duration_s, rate_hz, eeg, eog, others, drowsy_spans_s=(), seed=0, start=None, unit="uV"
):
    """Write an EDF in which theta replaces alpha while drowsy. `others` are further channels."""
    rng, time_s = np.random.default_rng(seed), np.arange(duration_s * rate_hz) / rate_hz
    hz = np.full(len(time_s), 10.0)
    for start_s, stop_s in drowsy_spans_s:
        hz[(time_s >= start_s) & (time_s < stop_s)] = 6
    rhythm = 10 * np.sin(2 * np.pi * np.cumsum(hz) / rate_hz)
    shared, *noises = lfilter([1], [1, -0.9], rng.standard_t(5, (1 + len(eeg + eog), len(time_s))))
    blinks = 150 * blink_wave(duration_s, rate_hz, [(at, 0.3) for at in range(2, duration_s, 9)])
    gain = rng.uniform(0.8, 1.25)
    values = {
        name: (gain * (4 * shared + 2 * noise + (rhythm if name in eeg else blinks)), rate_hz)
        for name, noise in zip(eeg + eog, noises, strict=True)
    } | {name: (rng.normal(size=duration_s * hz), hz) for name, hz in others.items()}
    path.parent.mkdir(parents=True, exist_ok=True)
    signals = [edfio.EdfSignal(*s, label=n, physical_dimension=unit) for n, s in values.items()]
    edfio.Edf(signals, starttime=start).write(path)


def write_annotations(path, annotations):
    """Write an EDF+ file that has only annotations."""
    edfio.Edf(
        [], annotations=[edfio.EdfAnnotation(*annotation) for annotation in annotations]
    ).write(path)


def write_drive(root, name, duration_s, presses_s, seed=0):
    """Write a drive of the DD-Database, with drowsy EEG before each press."""
    eeg, eog = ["O1-Ref", "O2-Ref", "C3-Ref", "C4-Ref"], ["LOC-Ref", "ROC-Ref"]
    spans_s = [(at_s - 10, at_s) for at_s in presses_s]
    path = root / f"{name}.edf"
    write_psg(path, duration_s, 128, eeg, eog, {"ECG": 128}, spans_s, seed, unit="uV.")
    write_annotations(root / f"{name}_annotations.edf", [(at, None, "Event") for at in presses_s])


def write_drozy(root, ratings, duration_s):
    """Write DROZY's tests, except those rated 0. Reactions take 300 ms, or 600 ms if sleepy."""
    (root / "pvt-rt").mkdir(parents=True)
    (root / "KSS.txt").write_text("".join(" ".join(map(str, row)) + "\n" for row in ratings))
    eeg, others = ["Fz", "Cz", "C3", "C4", "Pz"], dict.fromkeys(["EMG", "ECG", "Cam-Sync"], 512)
    start = datetime(2014, 11, 26, 10, 8, 39, 274000)

    def stamp(at_s):
        """Return a time of the test as DROZY writes it."""
        return f"{start + timedelta(seconds=at_s):%Y-%m-%d_%H.%M.%S.%f}"[:-3]

    for (row, column), rating in np.ndenumerate(ratings):
        if not rating:
            continue
        name, spans_s = f"{row + 1}-{column + 1}", [(0, duration_s)] * int(rating > 6)
        path, eog = root / "psg" / f"{name}.edf", ["EOG-V", "EOG-H"]
        write_psg(path, duration_s, 512, eeg, eog, others | {"PVT": 512}, spans_s, 3 * row + column)
        reaction_s = 0.6 if spans_s else 0.3
        lines = [f"{stamp(at)};{stamp(at + reaction_s)}" for at in range(3, duration_s, 6)]
        (root / "pvt-rt" / f"{name}.csv").write_text("\n".join([stamp(0), *lines, ""]))


def write_subjects(root, lights_off):
    """Write Sleep-EDF's tables of subjects, from the lights off of each night such as SC4001."""
    tables = {
        "SC": [["subject", "night", "age", "sex (F=1)", "LightsOff"]],
        "ST": [
            ["Subject - age - sex", "", "", "Placebo night", "", "Temazepam night", ""],
            ["Nr", "Age", "M1/F2", "night nr", "lights off", "night nr", "lights off"],
        ],
    }
    for name, at in lights_off.items():
        subject, night, day = int(name[3:5]), int(name[5]), (at.hour + at.minute / 60) / 24
        row = [subject, night, 33, 1, day] if "SC" in name else [subject, 60, 1, 3 - night, 0.5]
        tables[name[:2]].append(row + [night, day] * ("ST" in name))
    root.mkdir(exist_ok=True)
    for study in {name[:2] for name in lights_off}:
        book = xlwt.Workbook()
        sheet = book.add_sheet("Blad1")
        for (row, column), cell in np.ndenumerate(np.array(tables[study], object)):
            sheet.write(row, column, cell)
        book.save(root / f"{study}-subjects.xls")


def write_night(root, name, stages, start=time(23, 50), lights_off=time(23, 50)):
    """Write a night of Sleep-EDF from stages such as ("W", 600), and return its signals' path.

    The hypnogram runs on after the signals have ended.
    """
    ends_s = np.cumsum([length_s for _, length_s in stages]).tolist()
    spans = [(end_s - s, s, stage) for (stage, s), end_s in zip(stages, ends_s, strict=True)]
    folder = root / ("sleep-cassette" if name.startswith("SC") else "sleep-telemetry")
    others = dict.fromkeys(["Resp oro-nasal", "EMG submental", "Temp rectal", "Event marker"], 1)
    eeg, eog = ["EEG Fpz-Cz", "EEG Pz-Oz"], ["EOG horizontal"]
    asleep_s = [(start_s, start_s + s) for start_s, s, stage in spans if stage != "W"]
    write_psg(folder / f"{name}E0-PSG.edf", ends_s[-1], 100, eeg, eog, others, asleep_s, 0, start)
    write_subjects(root, {name: lights_off})
    write_annotations(
        folder / f"{name}EC-Hypnogram.edf",
        [
            (start_s, s, "Movement time" if stage == "M" else f"Sleep stage {stage}")
            for start_s, s, stage in [*spans, (ends_s[-1], 6900, "?")]
        ],
    )
    return folder / f"{name}E0-PSG.edf"
