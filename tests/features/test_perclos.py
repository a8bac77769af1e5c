"""PERCLOS counts slow closures, whatever a shut eye reads, and neither blinks nor dropped rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vigilflow as vf
from tests.signals.blinks.recordings import marked_recording, tobii_openness
from tests.support import blink_wave, channel, cleaned, settings
from vigilflow.config.settings import Features
from vigilflow.features.epochs import epochs_of
from vigilflow.features.eye_opening import EyeOpening
from vigilflow.monitor.watches import ClosureWatch
from vigilflow.references import perclos

RATE_HZ = 30
TIME_S = np.arange(120 * RATE_HZ) / RATE_HZ
BLINKS = TIME_S % 3 > 2.7


def aspect_ratio(is_shut, shut=0.38, seed=0):
    """Return an eye aspect ratio with the level and the noise of the real recording."""
    noise = np.random.default_rng(seed).normal(0, 0.04, len(is_shut))
    return 0.3 * (1 - (1 - shut) * is_shut + noise)


def perclos_of(values, name="eyelid", rate_hz=RATE_HZ, **options):
    """Return the PERCLOS of a signal's last minute."""
    recording = cleaned(channel(name, values, rate_hz, ""))
    return perclos.perclos(recording, settings(features=options), 60)[-1]


def features_of(folder, table):
    """Write a table as a file, and return the closure features of its last minute."""
    table.to_csv(folder / "eye.csv", index=False)
    features = vf.extract_features(folder / "eye.csv", features=["eyelid-closure"], progress=False)
    return np.exp(features.filter(regex="/log_.*_60s").iloc[-1]).rename(lambda name: name[19:-4])


@given(shut=st.floats(0, 0.5), seed=st.integers(0, 99), blinks=st.booleans())
def test_an_eye_that_is_shut_for_30_percent_of_the_time(shut, seed, blinks):
    is_shut = (TIME_S % 10 >= 7) | (blinks & (TIME_S % 10 > 2) & (TIME_S % 10 < 2.2))
    assert perclos_of(aspect_ratio(is_shut, shut, seed)) == pytest.approx(0.28, abs=0.03)


@pytest.mark.parametrize(
    ("is_wrong", "value"),
    [((TIME_S > 3) & (TIME_S < 3.1), 0.01), (TIME_S % 10 < 0.2, 0), (TIME_S % 3 < 0.03, 0.01)],
    ids=["slip", "lost face", "single frames"],
)
def test_a_trackers_slips_do_not_set_the_shut_level(is_wrong, value):
    eye = np.where(is_wrong, value, aspect_ratio(TIME_S % 10 >= 7))
    assert perclos_of(eye) == pytest.approx(0.29, abs=0.03)


def test_one_lost_eye_of_an_aspect_ratio_is_no_closure():
    left, right = aspect_ratio(BLINKS), aspect_ratio(BLINKS, seed=1) * (TIME_S % 20 > 3)
    recording = cleaned(channel("eyelid l", left, 30, ""), channel("eyelid r", right, 30, ""))
    assert perclos.perclos(recording, settings(), 60)[-1] == 0


def test_a_burst_of_dropped_rows_does_not_cut_a_closure_into_blinks(tmp_path):
    table = pd.DataFrame({"time_s": TIME_S, "eyelid": aspect_ratio(TIME_S % 5 >= 4.2)})
    features = features_of(tmp_path, table[abs(TIME_S % 5 - 4.6) > 0.07])
    assert features["closure_rate"] - 5 == pytest.approx(12)
    assert features["perclos"] - 0.01 == pytest.approx(0.16, abs=0.015)


def test_a_stated_shut_level_is_not_learned():
    eye = aspect_ratio(TIME_S % 10 >= 7)
    assert perclos_of(eye, shut_level=0) == 0
    assert perclos_of(eye, shut_level=0.38) == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize(("name", "shut"), [("eyelid", 0), ("eyelid", 1.9), ("pupil", np.nan)])
def test_twenty_blinks_a_minute_do_not_count(name, shut):
    eye = np.where(BLINKS, shut, 5)
    assert perclos_of(eye, name) == 0
    assert perclos_of(eye, name, perclos_min_closure_s=0) == pytest.approx(0.1, abs=0.012)


def test_a_closure_counts_whole_where_the_window_cuts_it():
    assert perclos_of(np.where(abs(TIME_S - 59.59) < 0.6, 0, 5)) == pytest.approx(0.2 / 60)


def test_a_droop_is_no_closure_in_an_eye_that_has_been_seen_shut():
    blinking = 1 - blink_wave(120, RATE_HZ, [(start, 0.3) for start in (5, 45, 85)])
    assert perclos_of(5 * blinking * np.where(TIME_S % 10 > 7, 0.4, 1) + 0.01) == 0


@pytest.mark.parametrize(("open_level", "shut_level"), [(8, 0), (0.3, 0.45)], ids=["px", "ratio"])
def test_partial_blinks_do_not_set_the_shut_level_of_a_distance(open_level, shut_level):
    recording = cleaned(channel("eyelid", open_level * np.where(BLINKS, 0.45, 1), RATE_HZ, ""))
    opening = EyeOpening.of(recording.streams, Features(), 10)
    for epoch in epochs_of(recording, 10):
        opening.advance(epoch)
    assert opening.shut_level == pytest.approx(shut_level, abs=0.01)


def test_real_squints_are_no_closures_but_very_long_blinks_are(sample_data):
    for task in ("squints", "very long blinks"):
        openness_mm = tobii_openness(sample_data, task, "left")
        # This tracker reads 0 for a shut eye, and at times loses it.
        shut = np.mean(~(openness_mm > 0.2 * np.nanpercentile(openness_mm, 90)))
        assert perclos_of(openness_mm, rate_hz=120) == pytest.approx(shut, abs=0.02)


@pytest.mark.parametrize(("shut_level", "least", "most"), [(None, 75, 130), (0, 0, 15)])
def test_the_closures_that_people_marked_in_a_real_aspect_ratio(
    sample_data, shut_level, least, most
):
    signals, marks = marked_recording(sample_data)
    recording = cleaned(channel("eyelid", signals["ear"], 100, ""))
    opening, parts = EyeOpening.of(recording.streams, Features(shut_level=shut_level), 10), []
    for epoch in epochs_of(recording, 10):
        opening.advance(epoch)
        parts.append(opening.last(10))
    whole = np.concatenate(parts)
    lowest = np.array([whole[start:end].min() for start, end in (100 * marks.values).astype(int)])
    assert least <= np.count_nonzero(lowest <= 0.2) <= most
    if shut_level is None:
        assert np.count_nonzero(lowest < 0.5) >= 120


@pytest.mark.parametrize("shut_level", [None, 0])
def test_the_monitor_sees_shut_eyes_in_an_aspect_ratio_however_long_they_last(shut_level):
    time_s = np.arange(800 * RATE_HZ) / RATE_HZ
    recording = cleaned(channel("eyelid", aspect_ratio((time_s % 4 > 3.8) | (time_s > 100)), 30))
    watch = ClosureWatch(recording.streams, settings(features={"shut_level": shut_level}))
    warned = pd.Series({epoch.time_s: watch.step(epoch) for epoch in epochs_of(recording, 2)})
    assert not warned.loc[:102].any()
    assert warned.loc[104:].all()


@pytest.mark.parametrize(("rate_hz", "name"), [(100, "pupil"), (30, "pupil"), (15, "eyelid")])
def test_dropped_rows_neither_make_a_closure_nor_split_one(tmp_path, rate_hz, name):
    time_s, rng = np.arange(70 * rate_hz) / rate_hz, np.random.default_rng(0)
    is_shut = (time_s % 20 >= 15) & (time_s % 20 < 17)
    eye = np.where(is_shut, 0, rng.normal(4, 0.01, len(time_s)))
    is_saved = (rng.random(len(time_s)) > 0.03) | (np.arange(len(time_s)) % 2 == 0)
    features = features_of(tmp_path, pd.DataFrame({"time_s": time_s, name: eye})[is_saved])
    assert features["closure_rate"] - 5 == pytest.approx(3)
    assert features["perclos"] - 0.01 == pytest.approx(0.1, abs=0.004)


@pytest.mark.parametrize(
    ("name", "writes_blinks", "closed"),
    [("eyelid", True, 0), ("pupil", True, 0), ("pupil", False, 0.1)],
)
def test_a_pause_is_a_closure_only_in_a_file_that_writes_no_lost_eye(
    tmp_path, name, writes_blinks, closed
):
    eye = np.random.default_rng(0).normal(4, 0.01, len(TIME_S)) * ~(BLINKS & writes_blinks)
    table = pd.DataFrame({"time_s": TIME_S, name: eye})[abs(TIME_S - 91) > 3]
    assert features_of(tmp_path, table)["perclos"] - 0.01 == pytest.approx(closed, abs=0.001)
