"""Exports whose header states the rate, names and units, written in the ways that they vary."""

import gzip
import warnings

import numpy as np
import openpyxl
import pytest

from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning

VALUES = np.random.default_rng(0).normal(0, 20, (600, 3)).round(4)
NOON = 44000.5
NOON_S = 1_592_481_600
SAVINGS = {
    "tabs": lambda text: text.encode(),
    "decimal commas": lambda text: text.replace(".", ",").replace("\n", "\r\n").encode(),
    "commas": lambda text: text.replace("\t", ",").encode("utf-8-sig"),
    "semicolons": lambda text: text.replace(".", ",").replace("\t", ";").encode("utf-16"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "packed": lambda text: gzip.compress(text.encode()),
}


def saved(folder, text, saving="tabs"):
    (path := folder / "export.txt").write_bytes(SAVINGS[saving](text))
    return path


def rows(values, stamps=None, end=""):
    cells = [[f"{value:g}" for value in row] for row in values]
    if stamps is not None:
        cells = [[stamp, *row] for stamp, row in zip(stamps, cells, strict=True)]
    return ["\t".join(row) + end for row in cells]


def seconds(count, step_s=0.004, first_s=0.0):
    return [f"{first_s + step_s * row:.7g}" for row in range(count)]


def labchart(body, after_s=0.0, interval="0.004 s", ranges="200.0 µV\t2.000 mV\t10.000 V"):
    header = [
        f"Interval=\t{interval}",
        f"ExcelDateTime=\t{NOON + after_s / 86400:.16e}\t06/18/20 12:00:00.000000",
        "TimeFormat=\tStartOfBlock",
        "DateFormat=\t",
        "ChannelTitle=\tEEG Fz\tECG\tECG rate",
        f"Range=\t{ranges}",
        "UnitName=\t*\t*\tBPM",
        "TopValue=\t*\t*\t180.80",
        "BottomValue=\t*\t*\t-0.09",
    ]
    return "\n".join([*header, *body, ""])


def assert_holds(recording, described, rate_hz, values=VALUES):
    assert [(c.name, c.kind, c.unit) for c in recording.channels] == described
    assert {c.rate_hz for c in recording.channels} == {rate_hz}
    np.testing.assert_allclose(np.transpose([c.values for c in recording.channels]), values)


LABCHART = [("EEG Fz", "eeg", "uV"), ("ECG", "ecg", "mV"), ("ECG rate", "other", "BPM")]
CLOCKS = {
    "none": None,
    "selection": seconds(600, first_s=432),
    "time of day": [f"12:00:{0.004 * row:06.3f}" for row in range(600)],
    "date": [f"6/18/20\t{stamp}" for stamp in seconds(600)],
}


@pytest.mark.parametrize(
    ("clock", "saving"),
    [*((clock, "tabs") for clock in CLOCKS), *(("selection", name) for name in list(SAVINGS)[1:])],
)
def test_labchart_gives_its_channels_and_comments(tmp_path, clock, saving):
    body = rows(VALUES, CLOCKS[clock])
    body[0] += "\t#* start "
    body[250] += "\t#* lights off #2 KSS 7 "
    recording = read(saved(tmp_path, labchart(body, interval="4 ms"), saving))
    assert_holds(recording, LABCHART, 250)
    assert recording.events == [(0, 0, "start"), (1, 0, "KSS 7"), (1, 0, "lights off")]
    assert recording.device == "LabChart"


def test_labchart_is_read_from_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for line in labchart(rows(VALUES[:50], seconds(50))).splitlines():
        book.active.append(line.split("\t"))
    book.save(tmp_path / "export.xlsx")
    assert_holds(read(tmp_path / "export.xlsx"), LABCHART, 250, VALUES[:50])


def test_labchart_blocks_keep_their_time_and_one_unit(tmp_path):
    later = rows(VALUES[300:] * [1e-3, 1, 1], seconds(300))
    later[25] += "\t#* again"
    text = labchart(rows(VALUES[:300], seconds(300)))
    text += labchart([], 2) + labchart(later, 10, ranges="2.000 mV\t2.000 mV\t10.000 V")
    recording = read(saved(tmp_path, text))
    expected = np.vstack([VALUES[:300], np.full((2200, 3), np.nan), VALUES[300:]])
    assert_holds(recording, LABCHART, 250, expected)
    assert recording.events == [(10.1, 0, "again")]
    assert recording.started_s == pytest.approx(NOON_S, abs=1e-3)


def test_blocks_without_times_are_joined_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="pause before block 2"):
        recording = read(
            saved(tmp_path, labchart(rows(VALUES[:300])) + labchart(rows(VALUES[300:])))
        )
    assert_holds(recording, LABCHART, 250)


@pytest.mark.parametrize(
    ("later", "problem"),
    [({"after_s": 9, "interval": "1 ms"}, "1000 Hz"), ({"after_s": 86400}, "24.0 hours")],
)
def test_blocks_that_are_no_one_recording_are_refused(tmp_path, later, problem):
    with pytest.raises(InputError, match=f"{problem}.*Export each block"):
        read(saved(tmp_path, labchart(rows(VALUES)) + labchart(rows(VALUES), **later)))


def test_deleted_rows_are_missing_and_an_empty_channel_shifts_no_name(tmp_path):
    body = rows(VALUES[:, :2], seconds(600), end="\t")
    recording = read(saved(tmp_path, labchart(body[:100] + body[150:])))
    expected = VALUES[:, 0].copy()
    expected[100:150] = np.nan
    assert recording.channels[0].name == "EEG Fz"
    np.testing.assert_allclose(recording.channels[0].values, expected)


def test_a_broken_row_is_named_by_its_line(tmp_path):
    body = rows(VALUES, seconds(600))
    body[5] = "0.02\t1\tx\t3"
    with pytest.raises(InputError, match="line 624: 'x'"):
        read(saved(tmp_path, labchart(rows(VALUES, seconds(600))) + labchart(body, 9)))


def biopac(clock, counts):
    per_s = {"sec": 1, "milliSec": 1000, "min": 1 / 60, "": None}[clock]
    stamps = per_s and [f"{row / 2000 * per_s:.6G}" for row in range(600)]
    lead = "\t" * bool(clock)
    header = ["C:\\Data\\s 01.acq", "Recording on: 2025-02-21 11:05:38.634", "0.5 msec/sample"]
    header += ["3 channels", "EEG (5 - 35 Hz)", "microV", "EOG100C", "Volts", "Digital input", ""]
    header += [f"{clock}{lead}CH1\tCH2\tCH40\t", *([lead + f"{counts}\t" * 3] if counts else [])]
    return "\n".join([*header, *rows(VALUES, stamps, end="\t"), ""])


@pytest.mark.parametrize(
    ("clock", "counts", "saving"),
    [
        ("min", "600", "tabs"),
        ("", "600", "decimal commas"),
        ("", "", "tabs"),
        ("sec", "600 samples", "commas"),
        ("milliSec", "", "semicolons"),
    ],
)
def test_biopac_gives_its_channels(tmp_path, clock, counts, saving):
    described = [("EEG (5 - 35 Hz)", "eeg", "uV"), ("EOG100C", "eog", "V")]
    recording = read(saved(tmp_path, biopac(clock, counts), saving))
    assert_holds(recording, [*described, ("Digital input", "other", "")], 2000)


def biosppy(labels, values, more=""):
    header = f"# Simple Text Format\n# Sampling Rate (Hz):= 360.00\n{more}# Labels:= {labels}\n"
    return header + "\n".join([*rows(values), ""])


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize("count", [1, 3])
def test_biosppy_gives_its_channels(tmp_path, saving, count):
    described = [("ECG", "ecg", ""), ("EEG", "eeg", ""), ("Resp", "other", "")][:count]
    labels = "\t".join(name for name, *_ in described)
    text = biosppy(labels, VALUES[:, :count], "# Date:= 2020-01-01T10:00:00\n")
    assert_holds(read(saved(tmp_path, text, saving)), described, 360, VALUES[:, :count])


def test_biosppy_with_too_few_labels_guesses_no_name(tmp_path):
    with pytest.warns(InputWarning, match="3 channels, but the header names 1"):
        recording = read(saved(tmp_path, biosppy("ECG", VALUES)))
    assert_holds(recording, [(f"column {n}", "other", "") for n in (1, 2, 3)], 360)


@pytest.mark.parametrize(
    ("name", "text", "explanation"),
    [
        ("gazedata", '{"type":"gaze","timestamp":0.01,"data":{}}\n' * 9, "Tobii Glasses.*Pro Lab"),
        ("livedata.json", '{"ts":48,"s":0,"gidx":9,"pd":3.1}\n' * 9, "Tobii Glasses.*Pro Lab"),
        ("log.txt", '{"t": 1, "ear": 0.3}\n' * 9, "JSON.*CSV"),
        ("car.txt", "Driver: 7\r\nUsed Format = Time (ms): Speed\r\n" + "15:2.5\r\n" * 9, "OpenDS"),
        ("EDA.csv", "1600000000.000000\n4.000000\n" + "0.25\n" * 9, "Empatica.*IBI.csv"),
        ("ACC.csv", "1600000000.0, 1600000000.0\n32.0, 32.0\n" + "-3,60\n" * 9, "Empatica"),
        ("BVP.csv", "2023-03-01 10:00:00\n64.0\n" + "0.25\n" * 9, "Empatica"),
    ],
)
def test_a_file_that_is_not_read_is_explained(tmp_path, name, text, explanation):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=explanation), warnings.catch_warnings(action="error"):
        read(tmp_path / name, rate_hz=64)
