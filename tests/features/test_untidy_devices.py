"""Faults of cheap devices that must change no feature, or must be named."""

import numpy as np
import pandas as pd
import pytest

import vigilflow as vf
from tests.features.test_missing import DURATION_S, RATE_HZ, TIME_S, blinks, ecg, noise
from tests.support import blink_wave

pytestmark = pytest.mark.filterwarnings("ignore::vigilflow.InputWarning")


def last_epoch(sets=None, **channels):
    """Return the features of the last epoch of these channels."""
    keys = {"features": sets} if sets else {}
    return vf.extract_features(pd.DataFrame({"time_s": TIME_S, **channels}), **keys).iloc[-1]


def test_a_frozen_eye_does_not_hide_the_closures_of_the_other():
    shut = blink_wave(DURATION_S, RATE_HZ, [(start_s, 2.5) for start_s in (8, 28, 48)])
    eyelid = 10 - 9.8 * shut + noise(0.05)
    frozen, sound = (
        last_epoch(["eyelid-closure"], eyelid_left=left, eyelid_right=eyelid).filter(like="perclos")
        for left in (10.0, eyelid)
    )
    never_shut = last_epoch(["eyelid-closure"], eyelid=10 + noise(0.05)).filter(like="perclos")
    assert frozen.tolist() == pytest.approx(sound.tolist())
    assert sound.max() > never_shut.max()
    with pytest.warns(vf.InputWarning, match="eyelid_left has one constant value"):
        last_epoch(eyelid_left=10.0, eyelid_right=eyelid)


def test_mains_hum_does_not_change_the_hearts_rate():
    hummed = last_epoch(["heart"], ECG=ecg() + 2 * np.sin(2 * np.pi * 50.02 * TIME_S))
    assert hummed["heart/rate_per_min"] == pytest.approx(60 / 0.85, abs=1)


def test_one_column_beside_the_row_numbers_is_no_decimal_comma(tmp_path):
    values = np.round(500 + noise(20)[:300]).astype(int)
    pd.DataFrame({"O1": values}).to_csv(tmp_path / "t.csv")
    channels = {
        channel.name: channel for channel in vf.read(tmp_path / "t.csv", rate_hz=100).channels
    }
    assert channels["O1"].values.tolist() == values.tolist()


def test_a_refusal_says_why_the_reader_passed_over_a_column(tmp_path):
    pd.DataFrame({"time_s": range(100), "HR": 70 + np.arange(100) % 5}).to_csv(tmp_path / "t.csv")
    with pytest.raises(vf.InputError, match="averaged heart rate"):
        vf.extract_features(tmp_path / "t.csv")


def test_electrodes_behind_the_ears_alone_are_named_with_the_remedy():
    dips = -blinks(range(2, DURATION_S, 4))
    with pytest.warns(vf.InputWarning, match="TP9 and TP10 are not searched for blinks"):
        last_epoch(TP9=dips, TP10=dips)
    samples = pd.DataFrame({"time_s": TIME_S, "TP9": dips, "TP10": dips})
    named = vf.extract_features(samples, eye_channel="TP9")
    assert named["blinks/rate_per_min"].iloc[-1] == pytest.approx(15, abs=1)


def test_a_change_of_the_eye_channel_is_told_once_with_its_recording():
    with pytest.warns(vf.InputWarning) as caught:
        last_epoch(["blinks", "eog"], Fp1=0.0, Fp2=blinks(range(2, DURATION_S, 4)))
    (message,) = (str(note.message) for note in caught if "measured in Fp2" in str(note.message))
    assert message.startswith("Recording '")
