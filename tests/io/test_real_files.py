"""Every real recording, against another reader or its own header."""

import edfio
import mne
import numpy as np
import pandas as pd
import pyedflib
import pytest
import pyxdf

from vigilflow import read
from vigilflow.io import FORMATS
from vigilflow.io.channel_names import MICROVOLTS_PER_UNIT
from vigilflow.io.tables.events import read_events

pytestmark = pytest.mark.filterwarnings("ignore::vigilflow.errors.InputWarning")


def files(folder, *patterns):
    found = sorted(path for pattern in patterns for path in folder.rglob(pattern))
    # Those are made up, and some are broken on purpose.
    found = [path for path in found if path.parent.name not in ("devices", "more-devices")]
    assert found
    return found


def assert_events(recording, onsets_s, names):
    expected = sorted(zip(np.round(onsets_s, 4), names, strict=True))
    assert sorted((round(e.onset_s, 4), e.name) for e in recording.events) == expected


def test_no_kind_of_recording_is_left_unchecked(sample_data):
    suffixes = {path.suffix for path in sample_data.rglob("*")} & set(FORMATS)
    assert suffixes == {
        ".edf",
        ".bdf",
        ".vhdr",
        ".fif",
        ".xdf",
        ".mat",
        ".t7",
        ".csv",
        ".tsv",
        ".txt",
        ".dat",
        ".gz",
    }


def signals_of_pyedflib(path):
    with pyedflib.EdfReader(str(path)) as peer:
        return [
            (peer.getLabel(n).strip(), peer.getSampleFrequency(n), peer.readSignal(n))
            for n in range(peer.signals_in_file)
            if peer.getLabel(n).strip() != "EDF Annotations"
        ]


@pytest.mark.filterwarnings("ignore:Incomplete data record")
def test_edf_and_bdf(sample_data):
    for path in files(sample_data, "*.edf", "*.bdf"):
        recording = read(path)
        peer = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path)
        try:
            signals = signals_of_pyedflib(path)
        except OSError:
            # pyEDFlib refuses what departs from the specification.
            signals = [(s.label, s.sampling_frequency, s.data) for s in peer.signals]
        for channel, (name, rate_hz, values) in zip(recording.channels, signals, strict=True):
            assert channel.name.partition(" #")[0] == name, path
            assert channel.rate_hz == pytest.approx(rate_hz), path
            assert np.abs(channel.values - values).max() < 1e-6, path
        # The triggers of its Status are compared with MNE's in test_triggers.py.
        if path.name == "test.bdf":
            continue
        notes = [note for note in peer.annotations if note.text]
        assert_events(recording, [note.onset for note in notes], [note.text for note in notes])


def test_brainvision_and_fif(sample_data):
    for path in files(sample_data, "*.vhdr", "*.fif"):
        recording, peer = read(path), mne.io.read_raw(path, verbose="error")
        assert [channel.name for channel in recording.channels] == peer.ch_names
        for channel, values in zip(recording.channels, peer.get_data(), strict=True):
            to_si = MICROVOLTS_PER_UNIT.get(
                channel.unit, 1 if channel.unit in ("µS", "uS") else 1e6
            )
            assert channel.rate_hz == peer.info["sfreq"]
            np.testing.assert_allclose(channel.values * to_si / 1e6, values, rtol=1e-6)
        names = [text.partition("/")[2] or text.strip("/") for text in peer.annotations.description]
        assert_events(recording, peer.annotations.onset - peer.first_time, names)


def test_xdf(sample_data):
    for path in files(sample_data, "*.xdf"):
        recording, streams = read(path), pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
        (signal,) = (
            s for s in streams if np.size(s["time_series"]) and hasattr(s["time_series"], "T")
        )
        stamps_s = signal["time_stamps"] - signal["time_stamps"][0]
        for channel, values in zip(recording.channels, signal["time_series"].T, strict=True):
            known = np.flatnonzero(~np.isnan(channel.values))
            np.testing.assert_array_equal(channel.values[known], values)
            # In one file the rate wanders. That draws a warning, and its gap lasts 274 s.
            np.testing.assert_allclose(known / channel.rate_hz, stamps_s, atol=0.6)
        (marks,) = (s for s in streams if s is not signal and len(s["time_stamps"]))
        onsets_s = marks["time_stamps"] - signal["time_stamps"][0]
        assert_events(recording, onsets_s, [row[0] for row in marks["time_series"]])


def test_tobii_exports(sample_data):
    for path in files(sample_data / "tobii", "*.tsv"):
        table, recording = pd.read_csv(path, sep="\t", decimal=","), read(path)
        table = table[table["Sensor"] == "Eye Tracker"]
        time_s = (table["Recording timestamp"] - table["Recording timestamp"].iloc[0]) / 1e6
        channels = {channel.name: channel for channel in recording.channels}
        for side in ("left", "right"):
            for name, kind in (
                (f"Eye openness {side}", "eyelid"),
                (f"Pupil diameter {side}", "pupil"),
            ):
                channel = channels[name]
                assert (channel.kind, round(channel.rate_hz)) == (kind, 120)
                places = np.round(time_s * channel.rate_hz).astype(int)
                np.testing.assert_allclose(channel.values[places], table[name], err_msg=str(path))
                assert np.count_nonzero(~np.isnan(channel.values)) == table[name].count()


def test_the_eye_state_table(sample_data):
    (path,) = files(sample_data / "eye-state", "*.csv")
    values = [channel.values for channel in read(path, rate_hz=128).channels]
    np.testing.assert_allclose(values, np.loadtxt(path, delimiter=",", skiprows=1).T, rtol=1e-15)


def test_eyelid_tensors(sample_data):
    for path in files(sample_data, "*.t7"):
        expected = np.fromfile(path, "<f8", offset=127).reshape(18000, 2)
        recording = read(path)
        assert recording.duration_s == 600
        np.testing.assert_array_equal([c.values for c in recording.channels], expected.T)


def test_the_events_of_bids(sample_data):
    for path in files(sample_data / "formats" / "bids", "*_events.tsv"):
        table = pd.read_csv(path, sep="\t")
        assert [e.onset_s for e in read_events(path)] == sorted(table["onset"])
