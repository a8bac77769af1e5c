"""Names that mean one thing here and another there, flags of loss, and rows of several sensors."""

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

from vigilflow import extract_features, read
from vigilflow.core.errors import InputError

ROWS = 300
TIME_S = np.arange(ROWS) / 100
NOISE = np.random.default_rng(0).normal(0, 1, ROWS)
LOST = (TIME_S >= 1) & (TIME_S < 1.2)


def table(folder, columns, **options):
    pd.DataFrame(columns).to_csv(folder / "table.csv", index=False, **options)
    return read(folder / "table.csv")


def kinds(recording):
    return {channel.name: channel.kind for channel in recording.channels}


def test_digital_pins_are_told_from_the_sites_of_their_names(tmp_path):
    names = ["I1", "I2", "O1", "O2"]
    pins = table(tmp_path, {"time_s": TIME_S} | dict.fromkeys(names, LOST.astype(int)))
    assert kinds(pins) == dict.fromkeys(names, "other")
    sites = table(tmp_path, {"time_s": TIME_S} | dict.fromkeys(names, NOISE) | {"O1": 0})
    assert kinds(sites) == dict.fromkeys(names, "eeg")


@pytest.mark.parametrize(("sets", "box"), [("A", ""), ("AB", "1-"), ("ABCDEFGH", "")])
def test_all_of_a_biosemi_cap_is_eeg(tmp_path, sets, box):
    cap = [f"{box}{letter}{number}" for letter in sets for number in range(1, 33)]
    signals = [edfio.EdfSignal(NOISE, 100, label=name) for name in [*cap, "EXG1", "GSR1"]]
    edfio.Edf(signals).write(tmp_path / "cap.edf")
    expected = dict.fromkeys(cap, "eeg") | {"EXG1": "other", "GSR1": "other"}
    assert kinds(read(tmp_path / "cap.edf")) == expected


def test_the_c3_of_a_biosemi_cap_is_in_no_region(tmp_path):
    names = [f"{letter}{number}" for letter in "AC" for number in range(1, 33)] + ["Oz"]
    noise_uv = np.random.default_rng(1).normal(0, 10, 1280)
    signals = [edfio.EdfSignal(noise_uv, 128, label=n, physical_dimension="uV") for n in names]
    edfio.Edf(signals).write(tmp_path / "cap.edf")
    columns = extract_features(
        tmp_path / "cap.edf", features=["region-power"], progress=False
    ).columns
    places = {column.split("/")[1] for column in columns if column.startswith("region-power/")}
    assert {place for place in places if "_mean" in place} == {"occipital_mean", "scalp_mean"}


def test_a_few_lettered_inputs_are_no_cap(tmp_path):
    inputs = {f"A{number}": NOISE for number in range(1, 7)}
    assert set(kinds(table(tmp_path, {"time_s": TIME_S} | inputs)).values()) == {"other"}


def test_a_bad_electrode_of_a_cap_stays_unused():
    info = mne.create_info([f"A{number}" for number in range(1, 33)], 100, "eeg")
    info["bads"] = ["A1"]
    with pytest.warns(match="as bad"):
        recording = read(mne.io.RawArray(np.tile(NOISE, (32, 1)) / 1e5, info, verbose="error"))
    assert [channel.kind for channel in recording.channels] == ["other"] + ["eeg"] * 31


def test_ear_is_the_eye_aspect_ratio_unless_it_is_something_else(tmp_path):
    ratios = ["ear", "left_EAR", "EAR_avg", "rightEAR", "EAR_L", "Avg EAR", "smoothed_ear"]
    others = ["ear_threshold", "left_ear_x", "gear", "rear", "year", "ear_temp", "ear_r [uV]"]
    columns = dict.fromkeys(ratios + others, np.where(LOST, 0.08, 0.3) + NOISE / 100)
    electrodes = {"right_ear": 20 * NOISE, "ear1": NOISE / 1e5, "ear2": 800 + NOISE}
    recording = table(tmp_path, {"time_s": TIME_S} | columns | electrodes)
    assert [name for name, kind in kinds(recording).items() if kind != "other"] == ratios
    assert {kinds(recording)[name] for name in ratios} == {"eyelid"}


def test_varjo_loses_each_eye_by_its_status_but_keeps_its_openness(tmp_path):
    columns = {
        "raw_timestamp": 10**18 + np.arange(ROWS) * 5_000_000,
        "status": np.where(TIME_S < 0.1, 1, 2),
        "gaze_forward_x": NOISE / 10,
        "inter_pupillary_distance_in_mm": 63.0,
    }
    for side, status in (("left", np.where(LOST, np.arange(ROWS) % 2, 3)), ("right", 2)):
        columns |= {
            f"{side}_pupil_size": 0.3 + NOISE / 100,
            f"{side}_status": status,
            f"{side}_pupil_diameter_in_mm": 3 + NOISE / 10,
            f"{side}_pupil_iris_diameter_ratio": 0.25,
            f"{side}_eye_openness": np.where(LOST, 0, 0.9),
        }
    channels = table(tmp_path, columns, sep=";", decimal=",").channels
    assert {c.name: (c.kind, np.isnan(c.values).sum()) for c in channels if c.kind != "other"} == {
        "gaze_forward_x": ("gaze", 10),
        "left_pupil_diameter_in": ("pupil", 20),
        "left_eye_openness": ("eyelid", 0),
        "right_pupil_diameter_in": ("pupil", 0),
        "right_eye_openness": ("eyelid", 0),
    }


@pytest.mark.parametrize("clock", ["timestamp", "World Timestamp"])
@pytest.mark.parametrize("more", [{}, {"id": 0, "diameter": 40 + NOISE}])
def test_older_pupil_core_loses_samples_by_their_confidence(tmp_path, clock, more):
    columns = {clock: 5021 + TIME_S, "confidence": np.where(LOST, 0.3, 0.9), "norm_pos_x": NOISE}
    (used,) = [c for c in table(tmp_path, columns | more).channels if c.kind != "other"]
    np.testing.assert_array_equal(np.isnan(used.values), LOST)


def two_sensors(heading, names, step_s=0.25):
    fast = pd.DataFrame({"time_s": TIME_S, heading: names[0], "value": NOISE})
    slow = pd.DataFrame({"time_s": np.arange(0.003, 3, step_s), heading: names[1], "value": 62})
    return pd.concat([fast, slow])


@pytest.mark.parametrize(
    ("heading", "names", "step_s", "order"),
    [
        ("Sensor", ("chest", "wrist"), 0.25, "time_s"),
        ("device_id", (1, 2), 0.25, "time_s"),
        ("what", ("raw", "hr"), 0.25, "time_s"),
        ("what", ("raw", "acc"), 0.01, "time_s"),
        ("type", ("ECG", "HR"), 0.25, "type"),
    ],
)
def test_two_sensors_in_one_column_are_refused(tmp_path, heading, names, step_s, order):
    with pytest.raises(InputError, match=f"'{heading}'.*several sensors"):
        table(tmp_path, two_sensors(heading, names, step_s).sort_values(order, kind="stable"))


def test_states_and_sensors_with_columns_of_their_own_are_read(tmp_path):
    states = np.where(np.arange(ROWS) % 20 == 7, "saccade", "fixation")
    halves = np.where(TIME_S < 1.5, "a.csv", "b.csv")
    columns = {"time_s": TIME_S, "type": states, "source": halves, "gaze_x": NOISE}
    columns["artifact"] = np.where(states == "saccade", "EOG", "clean")
    columns["light"] = [("on", "off")[row // 10 % 2] * (row % 10 == 0) for row in range(ROWS)]
    np.testing.assert_allclose(table(tmp_path, columns).channels[0].values, NOISE)
    columns = {"time_s": TIME_S, "sensor": np.where(states == "saccade", "HR", "ECG")}
    columns |= {"ecg": np.where(states == "saccade", np.nan, NOISE)}
    assert kinds(table(tmp_path, columns)) == {"ecg": "ecg"}


@pytest.mark.parametrize("text", ["3.4.8", "192.168.0.12", "01.02.20", "1920 1080", "85%"])
def test_a_label_that_looks_like_a_broken_number_is_text(tmp_path, text):
    columns = {"time_s": TIME_S, "Build": text, "StudioVersionRec": "3.2", "pupil": 3 + NOISE / 10}
    assert kinds(table(tmp_path, columns, sep="\t", decimal=",")) == {"pupil": "pupil"}


def test_a_signal_of_broken_numbers_is_still_refused(tmp_path):
    with pytest.raises(InputError, match=r"'3\.0\.5' in column 'pupil'"):
        table(tmp_path, {"time_s": TIME_S, "pupil": [f"3.{row % 9}.5" for row in range(ROWS)]})


def test_three_decimals_after_spaced_thousands_stay_decimals(tmp_path):
    (tmp_path / "t.csv").write_text("time_s;pupil\n0;1 700,198\n0,1;1 700,25\n0,2;999,5\n")
    assert read(tmp_path / "t.csv").channels[0].values.tolist() == [1700.198, 1700.25, 999.5]
