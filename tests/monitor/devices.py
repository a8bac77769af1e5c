"""Files of an amplifier and a tracker that start at different times."""

import datetime as dt
from pathlib import Path

import edfio

from tests.monitor.recordings import AMPLIFIER_HZ, EYELIDS, TRACKER_HZ, eyelids, voltages

# How many seconds after the amplifier each subject's tracker starts.
LATE_S = (20, 3, 11)
NOON = dt.datetime(2024, 3, 5, 12)
PULSES_S = (25.0, 41.5, 49.0, 77.0, 103.5)


def write_edf(path, signals, rate_hz, unit, late_s=0, marks=()):
    """Write an EDF+ file that starts `late_s` after noon."""
    started = NOON + dt.timedelta(seconds=late_s)
    edfio.Edf(
        [edfio.EdfSignal(x, rate_hz, label=n, physical_dimension=unit) for n, x in signals.items()],
        recording=edfio.Recording(startdate=started.date()),
        starttime=started.time(),
        annotations=[edfio.EdfAnnotation(onset_s, None, name) for onset_s, name in marks],
    ).write(path)


def eeg(seed, names=("ch1", "ch2")):
    """Return two channels of EEG under these names."""
    return dict(zip(names, voltages(seed).values(), strict=False))


def lids(seed, late_s=0, names=EYELIDS):
    """Return the eyelids of a tracker that starts late."""
    return dict(zip(names, eyelids(seed)[late_s * TRACKER_HZ :].T, strict=True))


def as_new_file(path):
    """Return a copy with the same samples, which the model cannot know by its checksum."""
    content, copy = Path(path).read_bytes(), Path(f"new-{path}")
    copy.write_bytes(content + b"\n" if copy.suffix == ".csv" else content[:8] + b"Y" + content[9:])
    assert copy.read_bytes() != content
    return copy


def two_devices(evidence, delays_s=LATE_S):
    """Write each subject's files, and return the sheet's rows. `evidence` tells their offset."""
    rows = []
    for seed, late_s in enumerate(delays_s):
        sent, received = {"markers": ("sync", "sync"), "sync_marker": ("out", "in")}.get(
            evidence, (None, None)
        )
        marks = [(at_s, sent) for at_s in PULSES_S if sent]
        write_edf(f"s{seed}-eeg.edf", eeg(seed), AMPLIFIER_HZ, "uV", marks=marks)
        marks = [(at_s - late_s, received) for at_s in PULSES_S if received]
        clock_s = late_s if evidence == "clocks" else 0
        signals = lids(seed, late_s, ("a", "b"))
        write_edf(f"s{seed}-eyes.edf", signals, TRACKER_HZ, "mm", clock_s, marks)
        first = {"path": f"s{seed}-eeg.edf", "channel_names": "O1 T3"}
        second = {"path": f"s{seed}-eyes.edf", "channel_names": "a=eyelid left; b=eyelid right"}
        if evidence == "sync_marker":
            first["sync_marker"], second["sync_marker"] = sent, received
        if evidence == "offset_s":
            second["offset_s"] = late_s
        rows += [{"subject": f"s{seed}"} | row for row in (first, second)]
    return rows
