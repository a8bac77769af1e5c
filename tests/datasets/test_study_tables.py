"""One table of ratings, events or responses for all recordings of a study."""

import numpy as np
import pytest

from tests.datasets.opening import epochs_of, opened
from tests.support import write_edf
from vigilflow.core.errors import InputError, InputWarning

NIGHTS = "01,1,a.edf\n01,2,b.edf\n02,1,c.edf\n"


@pytest.fixture
def study(tmp_path):
    def write(table, rows=NIGHTS, column="rating_table", **options):
        lines = [f"subject,session,path,{column}", *(f"{row},t.csv" for row in rows.split())]
        (tmp_path / "sheet.csv").write_text("\n".join(lines) + "\n")
        (tmp_path / "t.csv").write_text(table)
        return {"kind": "sheet", "path": str(tmp_path / "sheet.csv"), **options}

    for name in "abc":
        write_edf(
            tmp_path / f"{name}.edf", {"Cz": (np.random.default_rng(0).normal(0, 9, 400), 100)}
        )
    return write


@pytest.mark.parametrize(
    "table",
    [
        "subject,session,onset_s,kss\n01,1,4,2\n01,2,4,8\n02,1,4,5\n03,1,4,9\n",
        "Participant ID;Session;Onset;KSS\n2;1;4;5\n1;2;4;8\n1;1;4;2\n",
        "recording,onset_s,kss\na,4,2\nb,4,8\nc,4,5\n",
        "subject,session,kss\nsub-01,ses-1,2\nsub-01,ses-2,8\nsub-02,ses-1,5\n",
    ],
)
def test_each_recording_gets_its_own_ratings(study, table):
    assert epochs_of(study(table))["reference"].tolist() == [2, 2, 8, 8, 5, 5]


def test_events_too(study):
    table = "subject,session,onset_s,duration_s,name\n01,1,0,2,nap\n01,2,2,2,nap\n02,1,0,4,nap\n"
    epochs = epochs_of(study(table, column="events", reference={"annotation": "nap"}))
    assert epochs["label"].tolist() == [1, 0, 0, 1, 1, 1]


def test_sessions_are_nights_in_a_shared_table_and_blocks_in_a_recordings_own(study):
    table = "subject,session,onset_s,kss\n01,1,2,3\n01,2,4,8\n"
    assert epochs_of(study(table, "01,1,a.edf"))["reference"].tolist() == [3, 8]
    shared = epochs_of(study(table, "01,1,a.edf 01,2,b.edf"))
    np.testing.assert_array_equal(shared["reference"], [3, np.nan, 8, 8])


@pytest.mark.parametrize(
    ("table", "rows", "cause"),
    [
        ("subject,onset_s,kss\n01,4,2\n02,4,8\n", NIGHTS, "which rows belong to 'b'"),
        ("subject,onset_s,kss\n1,4,2\n2,4,8\n", "01,1,a.edf 001,1,b.edf", "which rows belong"),
        ("subject,onset_s,kss\n1,2,2\n,4,3\n2,4,8\n", "1,1,a.edf", "line 3: subject is empty"),
        ("subject,kss\n1,2\n1,3\n2,8\n", "1,1,a.edf", "no column 'onset_s'"),
        ("subject,time_frames,kss\n1,2,2\n2,2,8\n", "1,1,a.edf", "no column 'onset_s'"),
    ],
)
def test_rows_that_cannot_be_placed_are_refused(study, table, rows, cause):
    with pytest.raises(InputError, match=cause):
        opened(study(table, rows))


def test_the_user_hears_of_a_recording_without_rows_and_of_a_table_without_subjects(study):
    with pytest.warns(InputWarning) as caught:
        epochs = epochs_of(study("subject,session,onset_s,kss\n01,1,4,2\n01,2,4,8\n"))
    assert any("no row for subject '02'" in str(warning.message) for warning in caught)
    assert epochs["reference"].isna().tolist() == [False] * 4 + [True] * 2
    caveats = opened(study("who,onset_s,kss\n01,2,2\n02,4,8\n")).caveats
    assert any("3 recordings get the same ratings" in caveat for caveat in caveats)
