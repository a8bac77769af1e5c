"""The order of a subject's recordings, and the one that a sheet or BIDS names as calibration."""

import pandas as pd
import pytest

import vigilflow as vf
from tests.datasets.bids_files import NAPS, write_run
from tests.datasets.opening import opened
from tests.support import write_edf
from vigilflow.cli import main
from vigilflow.core.errors import InputError
from vigilflow.datasets.entry import order_names


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        ("rested deprived", None),
        ("pre post follow-up", None),
        ("rested1 deprived1 rested2 deprived2", None),
        ("sleep_8h sleep_4h", None),
        ("s01_rest s01_drive", None),
        ("28.02.2024 01.03.2024", None),
        ("12/30/23 01/02/24", None),
        ("10 2 01", "01 2 10"),
        ("1.5 1.25 -1", "-1 1.25 1.5"),
        ("ses-10 ses-2", "ses-2 ses-10"),
        ("rested 10 2", "rested 2 10"),
        ("2_deprived 1_rested", "1_rested 2_deprived"),
        ("day2run1 Day1run2", "Day1run2 day2run1"),
        ("day2_a day1_rest2 day1_drive1", "day1_rest2 day1_drive1 day2_a"),
        ("2024-03-01_10-30-00 2024-02-28_11-00-00", "2024-02-28_11-00-00 2024-03-01_10-30-00"),
    ],
)
def test_names_stay_as_listed_unless_they_are_numbered(listed, expected):
    assert order_names(listed.split()) == (expected or listed).split()


def write_files(folder, names):
    for number, name in enumerate(names):
        write_edf(folder / f"{name}.edf", {"Cz": ([number, 1.0, -2.0, 5.0] * 200, 100)})
    return [str(folder / f"{name}.edf") for name in names]


def sheet_of(folder, names, **columns):
    rows = {"subject": "anna", "path": write_files(folder, names), **columns}
    return vf.dataset("sheet", path=pd.DataFrame(rows))


def test_each_subject_has_their_own_order_of_sessions_and_of_recordings(tmp_path):
    dataset = sheet_of(
        tmp_path,
        ["rest", "night", "drive", "b", "a"],
        subject=["s10", "s10", "s10", "s2", "s2"],
        session=["rested", "deprived", "rested", "deprived", "rested"],
    )
    assert dataset.recordings["recording"].tolist() == ["b", "a", "rest", "drive", "night"]


def test_a_kind_that_lists_a_folder_in_any_order_is_sorted_by_name(tmp_path):
    write_files(tmp_path, ["rested", "tired"])
    (tmp_path / "naps.py").write_text(
        "from vigilflow.datasets.entry import Entry, Listing\n"
        "def naps(name, options, config):\n"
        "    return Listing([Entry(subject='anna', session='1', recording=name, sources=[\n"
        "        {'path': f\"{options['root']}/{name}.edf\"}]) for name in ('tired', 'rested')])\n"
    )
    dataset = vf.dataset(f"{tmp_path}/naps.py:naps", root=tmp_path)
    assert dataset.recordings["recording"].tolist() == ["rested", "tired"]


def named_in(dataset):
    table = vf.extract_features(dataset, features=["band-power"])
    return table.loc[table["calibration"] == 1, "recording"].unique().tolist()


@pytest.mark.parametrize(
    "marks", [["", "yes"], ["No", " X "], [False, True], [None, 1], [0, 1], ["FALSCH", "WAHR"]]
)
def test_the_calibration_is_marked_as_people_type_it_and_keeps_the_order(tmp_path, marks):
    dataset = sheet_of(tmp_path, ["b", "a"], Calibration=marks)
    assert named_in(dataset) == ["a"]
    assert dataset.recordings["recording"].tolist() == ["b", "a"]


def test_one_file_may_mark_its_recording_but_two_recordings_are_refused(tmp_path):
    together = sheet_of(tmp_path, "ab", recording="r", offset_s=0, calibration=[False, True])
    assert named_in(together) == ["r"]
    with pytest.raises(InputError, match="row 2: subject 'anna' already has the calibration 'a'"):
        sheet_of(tmp_path, "ab", calibration="yes")
    with pytest.raises(InputError, match=r"calibration is 'rested'\. Write yes"):
        sheet_of(tmp_path, "a", calibration="rested")
    with pytest.raises(InputError, match="Did you mean 'calibration'"):
        sheet_of(tmp_path, "a", calibraton="yes")
    table = vf.extract_features(sheet_of(tmp_path, "a", calibration_date="May"))
    assert "calibration" not in table


def test_init_says_that_its_rows_are_sorted_by_name_and_offers_the_column(tmp_path, capsys):
    write_files(tmp_path, ["s1_rested", "s1_deprived"])
    assert main(["init", str(tmp_path)]) == 0
    assert "are sorted by name" in capsys.readouterr().err
    path = tmp_path / "recordings.tsv"
    path.write_text(path.read_text().replace("s1_rested.edf\t\t\t\t", "s1_rested.edf\t\t\t\tx"))
    assert named_in(vf.dataset("sheet", path=path)) == ["s1_rested"]
    (tmp_path / "numbered").mkdir()
    write_files(tmp_path / "numbered", ["s1_1", "s1_2"])
    assert main(["init", str(tmp_path / "numbered")]) == 0
    assert not capsys.readouterr().err


def test_bids_follows_its_tables_of_sessions_and_scans(tmp_path):
    runs = ["deprived_task-drive", "rested_task-drive", "rested_task-rest"]
    for run in runs:
        options = write_run(tmp_path, f"sub-01_ses-{run}", events=NAPS)

    def order(**more):
        names = [entry["recording"] for entry in opened(options | more).entries]
        return [runs.index(name[11:-4]) for name in names]

    assert order() == [0, 1, 2]
    assert order(tasks={"rest": 0, "drive": 1}) == [0, 2, 1]
    sessions = tmp_path / "sub-01" / "sub-01_sessions.tsv"
    sessions.write_text("session_id\nses-rested\nses-deprived\n")
    assert order() == [1, 2, 0]
    (tmp_path / "sub-01" / "ses-rested" / "sub-01_ses-rested_scans.tsv").write_text(
        "filename\tacq_time\tcalibration\n"
        f"eeg/sub-01_ses-{runs[2]}_eeg.edf\tn/a\tyes\neeg/sub-01_ses-{runs[1]}_eeg.edf\tn/a\tn/a\n"
    )
    assert order() == [2, 1, 0]
    sessions.write_text("session_id\tacq_time\nses-rested\t2020-01-02\nses-deprived\t2020-01-01\n")
    assert order() == [0, 2, 1]
    assert named_in(vf.dataset(**options)) == [f"sub-01_ses-{runs[2]}_eeg"]
