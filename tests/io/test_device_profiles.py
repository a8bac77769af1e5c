"""Made-up recordings in each device's layout. The samples that were planted must come back."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from vigilflow import read
from vigilflow.cli import main
from vigilflow.io.channel_names import infer_kind

pytestmark = pytest.mark.filterwarnings("error::vigilflow.core.errors.InputWarning")

ROWS = np.arange(3000)
SIGNAL = np.round(3 + np.sin(ROWS / 7) + np.random.default_rng(0).normal(0, 0.1, len(ROWS)), 3)
IS_LOST = (ROWS >= 1000) & (ROWS < 1024)
WITH_LOSS = np.where(IS_LOST, np.nan, SIGNAL)
FOUND = (~IS_LOST).astype(int)
UNIX_S = 1_709_632_800.5


def arrivals_s(rate_hz, packet):
    """Each packet is stamped when its last sample has come."""
    return UNIX_S + (ROWS // packet + 1) * packet / rate_hz + ROWS % packet * 2e-5


def as_dates(seconds):
    return pd.to_datetime(seconds, unit="s").strftime("%Y-%m-%d %H:%M:%S.%f").str[:-3]


def text(columns, above="", drops=False, **options):
    rows = pd.DataFrame(columns)
    return above + (rows[~IS_LOST] if drops else rows).to_csv(index=False, **options)


def openbci():
    above = "%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = 250 Hz\n%Board = x\n"
    columns = {"Sample Index": ROWS % 256.0} | {f" EXG Channel {n}": SIGNAL + n for n in range(8)}
    columns |= {" Accel Channel 0": 0.1, " Not Used": 192.0, " Digital Channel 0 (D11)": 0}
    columns |= {" Timestamp": (at_s := arrivals_s(250, 120)), " Marker Channel": 0.0}
    return text(columns | {" Timestamp (Formatted)": as_dates(at_s)}, above, drops=True)


def old_openbci():
    above = "%OpenBCI Raw EEG Data\n%\n%Sample Rate = 250.0 Hz\n%First Column = SampleIndex\n"
    columns = [ROWS % 256, *(SIGNAL + n for n in range(8)), 0.0, 0.0, 0.0]
    columns.append(as_dates(arrivals_s(250, 120)).str[11:])
    return text(dict(enumerate(columns)), above, drops=True, header=False)


def brainflow(rate_hz, channels, others, counts):
    columns = [counts, *(SIGNAL + n for n in range(channels)), *[0.0] * others]
    columns += [arrivals_s(rate_hz, 12), 0.0]
    return text(dict(enumerate(columns)), drops=True, header=False, sep="\t", float_format="%.6f")


def muse_lsl():
    sites = dict.fromkeys(["TP9", "AF7", "AF8", "TP10", "Right AUX"], SIGNAL)
    return text({"timestamps": np.round(UNIX_S + ROWS / 256, 3)} | sites, drops=True)


def mind_monitor():
    columns = {"TimeStamp": as_dates(arrivals_s(256, 12)), "Delta_TP9": 0.4, "Alpha_AF7": 0.7}
    columns |= {f"RAW_{site}": SIGNAL for site in ("TP9", "AF7", "AF8", "TP10")}
    return text(columns | {"AUX_RIGHT": SIGNAL, "HeadBandOn": FOUND, "HSI_TP9": 1, "Elements": ""})


def emotiv_pro():
    above = "title:drive, start timestamp:1709632800.5, sampling rate:eeg_128;mot_64;pow_8\n"
    columns = {"Timestamp": UNIX_S + ROWS / 128, "OriginalTimestamp": arrivals_s(128, 4)}
    columns |= {"EEG.Counter": ROWS % 128, "EEG.Interpolated": 1 - FOUND, "EEG.AF3": SIGNAL}
    columns |= {"EEG.Pz": SIGNAL, "EEG.RawCq": 500, "EEG.Battery": 4, "CQ.AF3": 4, "EQ.AF3": 4}
    return text(columns | {"POW.AF3.Theta": np.where(ROWS % 16, np.nan, 2.5)}, above)


def emotiv_testbench():
    above = "title:drive, sampling:128, labels:COUNTER INTERPOLATED AF3 F7 GYROX, chan:5\n"
    columns = [ROWS % 129, 1 - FOUND, SIGNAL, SIGNAL, 1700]
    return text(dict(enumerate(columns)), above, header=False)


def unicorn(**options):
    columns = {f"EEG {n + 1}": SIGNAL + n for n in range(8)}
    columns |= {f"{part} {axis}": 0.1 for part in ("Accelerometer", "Gyroscope") for axis in "XYZ"}
    columns |= {"Battery Level": 93.3, "Counter": ROWS + 1, "Validation Indicator": FOUND}
    return text(columns, **options)


def unicorn_recorder(**options):
    columns = {f"EEG {n + 1}": SIGNAL + n for n in range(8)}
    columns |= {f"{part} {axis}": 0.1 for part in ("ACC", "GYR") for axis in "XYZ"}
    columns |= {"CNT": ROWS + 1, "BAT": 93.3, "VALID": FOUND, "DT": 4.0, "STATUS": 0}
    return text(columns, **options)


def pupil_core():
    columns = {"pupil_timestamp": 5000 + ROWS / 120, "world_index": ROWS // 4, "eye_id": 0}
    columns |= {"confidence": 0.2 + 0.7 * FOUND, "norm_pos_x": 0.5, "diameter": 10 * SIGNAL}
    flat = pd.DataFrame(columns | {"method": "2d c++"})
    right = pd.concat([flat, flat.assign(method="pye3d", confidence=1, diameter_3d=SIGNAL)])
    left = right.assign(eye_id=1, pupil_timestamp=right["pupil_timestamp"] + 0.002, diameter_3d=9.0)
    return pd.concat([right, left]).sort_values("pupil_timestamp").to_csv(index=False)


def neon(columns):
    stamps_ns = round(UNIX_S * 1e9) + ROWS * 5_000_000
    return text(
        {"section id": "a1-f", "recording id": "9c-e", "timestamp [ns]": stamps_ns} | columns
    )


def gazepoint():
    columns = {"CNT": ROWS, "TIME(2024/03/05 10:00:00.500)": np.round(ROWS / 150, 5)}
    columns |= {"FPOGX": 0.5, "FPOGV": 0, "BPOGX": SIGNAL / 5, "BPOGV": 1, "LPCX": 0.4}
    return text(columns | {"LPD": SIGNAL * 4, "LPV": FOUND, "LPMM": SIGNAL, "LPMMV": FOUND})


def openface(columns):
    clock = {"frame": ROWS + 1, " face_id": 0, " timestamp": np.round(ROWS / 30, 3)}
    return text(clock | {" confidence": 0.9, " success": FOUND} | columns)


def tilted_eyes():
    """Each eye is 20 px wide, and turned so that no distance lies along an axis."""
    points = {8: 0, 14: 20, 11: 10 - 10j * SIGNAL, 17: 10 + 10j * SIGNAL}
    points = {n + eye: (at + 3 * eye) * (0.8 + 0.6j) for n, at in points.items() for eye in (0, 28)}
    axes = {"x": np.real, "y": np.imag}
    return {f" eye_lmk_{a}_{n}": part(at) for a, part in axes.items() for n, at in points.items()}


def smart_eye():
    columns = {"FrameNumber": ROWS + 70, "TimeStamp": 10**11 + ROWS * 166_667}
    columns |= {"LeftEyelidOpening": SIGNAL, "LeftEyelidOpeningQ": 0.8 * FOUND}
    return text(columns | {"LeftEyelidState": 1, "GazeOrigin.x": 0.1}, sep="\t")


def opensignals():
    board = {"device": "biosignalsplux", "sampling rate": 500, "resolution": [16, 16]}
    board |= {"column": ["nSeq", "DI", "CH1", "CH2"], "sensor": ["EOG", "RAW"]}
    above = f"# OpenSignals Text File Format\n# {json.dumps({'00:07': board})}\n# EndOfHeader\n"
    # PLUX's transfer function, backwards: a supply of 3 V and a gain of 2,040.
    counts = (SIGNAL * 1e-6 * 2040 / 3 + 0.5) * 2**16
    columns = [ROWS, 0, counts, 32_768, ""]
    return text(dict(enumerate(columns)), above, drops=True, header=False, sep="\t")


# The device, its file, its rate, the number of channels in use, and the planted channel.
CASES = [
    ("OpenBCI GUI", openbci, 250, 8, ("EXG Channel 0", "eeg", "uV")),
    ("OpenBCI GUI", old_openbci, 250, 8, ("column 2", "eeg", "uV")),
    ("BrainFlow (Cyton)", lambda: brainflow(250, 8, 13, ROWS % 256), 250, 8, None),
    ("BrainFlow (Cyton and Daisy)", lambda: brainflow(125, 16, 13, 2 * ROWS % 256), 125, 16, None),
    ("BrainFlow (Ganglion)", lambda: brainflow(200, 4, 8, ROWS // 2 % 100), 200, 4, None),
    ("BrainFlow (Muse", lambda: brainflow(256, 4, 1, ROWS // 12), 256, 4, None),
    ("Muse (muse-lsl)", muse_lsl, 256, 4, ("AF7", "eeg", "")),
    ("Muse (Mind Monitor)", mind_monitor, 256, 4, ("RAW_AF7", "eeg", "uV")),
    ("Emotiv", emotiv_pro, 128, 2, ("EEG.AF3", "eeg", "uV")),
    ("Emotiv", emotiv_testbench, 128, 2, ("AF3", "eeg", "")),
    ("Unicorn", unicorn, 250, 8, ("EEG 1", "eeg", "uV")),
    ("Unicorn", lambda: unicorn(header=False), 250, 8, ("column 1", "eeg", "uV")),
    ("Unicorn", unicorn_recorder, 250, 8, ("EEG 1", "eeg", "uV")),
    ("Unicorn", lambda: unicorn_recorder(header=False), 250, 8, ("column 1", "eeg", "uV")),
    ("OpenSignals", opensignals, 500, 1, ("CH1", "eog", "uV")),
    ("Pupil Core", pupil_core, 120, 2, ("diameter_3d right", "pupil", "mm")),
    (
        "Pupil Labs Neon",
        lambda: neon({"gaze x [px]": SIGNAL, "worn": FOUND, "fixation id": 1}),
        200,
        1,
        ("gaze x", "gaze", "px"),
    ),
    (
        "Pupil Labs Neon",
        lambda: neon(
            {"pupil diameter left [mm]": SIGNAL, "eyelid angle top left [rad]": 0.3}
            | {"eyelid aperture left [mm]": WITH_LOSS, "eyeball center left x [mm]": -30.1}
        ),
        200,
        2,
        ("eyelid aperture left", "eyelid", "mm"),
    ),
    ("Gazepoint", gazepoint, 150, 2, ("LPMM", "pupil", "mm")),
    ("Gazepoint", lambda: gazepoint().lower(), 150, 2, ("lpmm", "pupil", "mm")),
    ("OpenFace", lambda: openface(tilted_eyes()), 30, 2, ("eyelid left", "eyelid", "")),
    ("Smart Eye", smart_eye, 60, 1, ("LeftEyelidOpening", "eyelid", "m")),
]


def written(tmp_path, content):
    (tmp_path / "r.csv").write_text(content)
    return tmp_path / "r.csv"


@pytest.mark.parametrize(
    ("device", "content", "rate_hz", "used", "planted"), CASES, ids=[case[0] for case in CASES]
)
def test_a_device_is_read_without_being_told_anything(
    tmp_path, device, content, rate_hz, used, planted
):
    recording = read(written(tmp_path, content()))
    assert recording.device.startswith(device)
    channels = {(c.name, c.kind, c.unit): c for c in recording.channels if c.kind != "other"}
    assert len(channels) == used
    channel = channels[planted or ("column 2", "eeg", "uV")]
    assert channel.rate_hz == pytest.approx(rate_hz, rel=1e-3)
    np.testing.assert_allclose(channel.values, WITH_LOSS, atol=1e-6)


def test_without_landmarks_the_blinks_action_unit_shuts_the_lid(tmp_path):
    content = openface({" AU45_r": np.resize([0, 1.25, 2.5, 4], len(ROWS))})
    eyelid = read(written(tmp_path, content)).channels[-1]
    assert eyelid.kind == "eyelid"
    expected = np.where(IS_LOST, np.nan, np.resize([1, 0.5, 0, 0], len(ROWS)))
    np.testing.assert_array_equal(eyelid.values, expected)


def test_inspect_names_the_device(tmp_path, capsys):
    with warnings.catch_warnings(action="always"):
        main(["inspect", str(written(tmp_path, gazepoint()))])
    printed = capsys.readouterr()
    assert "Gazepoint" in printed.out
    # The file has no vertical gaze.
    assert "BPOGX cannot be used" in printed.err


@pytest.mark.parametrize("content", [openbci, muse_lsl, emotiv_pro, gazepoint])
def test_the_wall_clock_is_that_of_the_first_sample(tmp_path, content):
    assert read(written(tmp_path, content())).started_s == pytest.approx(UNIX_S, abs=0.05)


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("lane", ["LaneOffset", "Lane Gap", "RoadOffset", "Lateral lane position", "LatPos"]),
        ("lane", ["offsetFromLaneCenter", "SCC_Lane_Deviation", "lane_center_offset"]),
        ("steering", ["Steer", "SteeringWheelAngle", "CFS_Steering_Wheel_Angle", "SWA"]),
        ("other", ["LaneID", "Lane width", "SteeringTorque", "lane_index", "SteeringWheelRate"]),
    ],
)
def test_the_headings_of_driving_simulators(kind, names):
    assert [infer_kind(name) for name in names] == [kind] * len(names)
