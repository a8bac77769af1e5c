"""xlsx and Parquet, as signals, features, sheets and events."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.io.tables.events import read_events
from vigilflow.io.tables.features import read_feature_table
from vigilflow.io.tables.rows import read_rows

SHEET = "xl/worksheets/sheet1.xml"


@pytest.fixture(params=["xlsx", "parquet"])
def saved(request, tmp_path):
    def save(columns):
        path, frame = tmp_path / f"table.{request.param}", pd.DataFrame(columns)
        (frame.to_excel if request.param == "xlsx" else frame.to_parquet)(path, index=False)
        return path

    return save


def workbook(path, rows, edit=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    edit(book)
    book.save(path)
    return path


def replace_in_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members[SHEET]
    members[SHEET] = members[SHEET].replace(old, new)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_signals(saved):
    values = [1.5, np.nan, -1e-7, 4]
    (fz,) = read(saved({"time_ms": [0, 4, 8, 12], "Fz [µV]": values})).channels
    assert (fz.name, fz.unit, fz.rate_hz) == ("Fz", "uV", 250)
    np.testing.assert_array_equal(fz.values, values)


def test_features(saved):
    table = read_feature_table(saved({"alpha": [0.5, 0.7], "KDS": [1, 2], "note": ["a b", "c"]}))
    assert table.features.to_dict("list") == {"alpha": [0.5, 0.7]}
    assert (list(table.kds), table.text_columns) == ([1, 2], ["note"])


def test_names_in_a_sheet_stay_as_they_are(saved):
    names = ["01", "1", "s.1", "NA", "Müller A", 'a "b", c;d', "1.0"]
    rows = read_rows(saved({" Subject": names, "session": [1, None, 2, 2, 2, 2, 2]}), ["subject"])
    assert [row.text("subject") for row in rows] == names
    assert [row.text("session") for row in rows[:3]] == ["1", "", "2"]


def test_events(saved):
    path = saved({"onset": [1.5, 3], "duration": [None, 2], "trial_type": ["müde", "sleep"]})
    assert read_events(path) == [(1.5, 0, "müde"), (3, 2, "sleep")]


def test_text_among_numbers_is_refused(saved):
    with pytest.raises(InputError, match="'12x4' in column 'alpha'"):
        read_feature_table(saved({"alpha": ["1.5", "2", "12x4"], "beta": [1, 2, 3]}))


@pytest.mark.parametrize("name", ["x.xlsx", "x.parquet", "x.xls"])
def test_something_else_under_that_name(tmp_path, name):
    (tmp_path / name).write_text("subject,path\n1,a.edf\n")
    with pytest.raises(InputError, match=f"{name}.*Save it"):
        read_rows(tmp_path / name, ["subject"])


def test_a_sheet_as_it_looks_on_the_screen(tmp_path):
    def edit(book):
        book.active["B4"].number_format = "00"
        book.active.merge_cells("B4:B5")
        book.create_sheet("last year").append(["subject", "path"])
        book.create_sheet("cover", 0).append(["ask Anna"])

    rows = [["Night study"], [], [None, "Subject", "Path"], [None, 1, "a.edf"], [None, None, "b"]]
    with pytest.warns(InputWarning, match="only the worksheet 'Sheet'.*'last year'"):
        found = read_rows(workbook(tmp_path / "s.xlsx", rows, edit), ["subject", "path"])
    assert [(row.where[-6:], row.text("subject")) for row in found] == [
        ("line 4", "01"),
        ("line 5", "01"),
    ]


def test_a_formula_gives_its_result_and_is_refused_without_one(tmp_path):
    path = workbook(tmp_path / "e.xlsx", [["onset", "name"], ["=1+2", "sleep"]])
    with pytest.raises(InputError, match="cell A2 has no stored result"):
        read_events(path)
    replace_in_sheet(path, b"</f><v", b"</f><v>3</v><x")
    assert read_events(path) == [(3, 0, "sleep")]


@pytest.mark.parametrize("stated", [b"A1:XFD1048576", b"A1"])
def test_the_size_that_a_worksheet_states_is_not_trusted(tmp_path, stated):
    path = workbook(tmp_path / "e.xlsx", [["onset", "name"], [1, "a"], [2, "b"]])
    replace_in_sheet(path, b"A1:B3", stated)
    assert read_events(path) == [(1, 0, "a"), (2, 0, "b")]


def test_a_zip_bomb_is_not_unpacked(tmp_path):
    path = workbook(tmp_path / "e.xlsx", [["onset", "name"], [1, "a"]])
    replace_in_sheet(path, b"<sheetData>", b"<sheetData>" + b" " * 20_000_000)
    with pytest.raises(InputError, match="bytes once unpacked, over the limit"):
        read_events(path)


def test_a_stray_cell_far_away_is_not_padded_up_to(tmp_path):
    path = workbook(tmp_path / "e.xlsx", [["onset"]], lambda b: b.active.cell(9000, 16000, "x"))
    with pytest.raises(InputError, match="144,000,000 cells, over the limit"):
        read_events(path)


def test_a_parquet_index_of_times_is_the_clock(tmp_path):
    frame = pd.DataFrame({"Cz": [1.0, 2, 3]}, pd.Index([0, 0.01, 0.02], name="time_s"))
    frame.to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet").channels[0].rate_hz == 100


def test_too_many_rows_are_refused_from_the_footer(tmp_path):
    pd.DataFrame({"onset": np.zeros(1_000_001)}).to_parquet(tmp_path / "e.parquet")
    with pytest.raises(InputError, match="1,000,001 rows, over the limit"):
        read_events(tmp_path / "e.parquet")


def test_a_clock_may_pass_through_midnight(saved):
    stamps = pd.date_range("2024-01-01 23:59:58", periods=40, freq="100ms")
    (pupil,) = read(saved({"timestamp": stamps, "pupil": 3 + np.arange(40) / 100})).channels
    assert (pupil.rate_hz, pupil.samples) == (pytest.approx(10), 40)


def test_a_column_of_bytes_is_no_channel(tmp_path):
    table = pd.DataFrame(
        {"time_s": [0, 0.1, 0.2], "pupil": 3.5, "raw": [b"\xff\xfe\x00\xd8\x01"] * 3}
    )
    table.to_parquet(tmp_path / "t.parquet")
    assert [channel.name for channel in read(tmp_path / "t.parquet").channels] == ["pupil"]
