import json

import numpy as np
import pytest

from tests.io.writers import EYE_ROWS, bids_table, physio
from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.io import companions

EVENTS = "sub-01_task-drive_recording-eye1_physioevents.tsv.gz"


@pytest.mark.filterwarnings("error::vigilflow.errors.InputWarning")
@pytest.mark.parametrize("ticks_per_ms", [1e-3, 1, 1e3])
def test_pauses_and_a_lost_eye_are_missing(tmp_path, ticks_per_ms):
    rows = EYE_ROWS * [ticks_per_ms, 1, 1, 1]
    rows[100:110, 1:], rows[200:220, 3] = np.nan, 0
    path = physio(tmp_path, np.delete(rows, np.s_[500:700], 0), pupil_size={"Units": "mm"})
    channels = read(path).channels
    assert [(c.kind, c.unit, c.rate_hz) for c in channels] == [
        *[("gaze", "", 100)] * 2,
        ("pupil", "mm", 100),
    ]
    expected = EYE_ROWS[:, 3].copy()
    expected[np.r_[100:110, 200:220, 500:700]] = np.nan
    np.testing.assert_array_equal(channels[2].values, expected)


def test_other_physiology_has_no_stamps_and_inherits_its_description(tmp_path):
    described = {"SamplingFrequency": 50, "StartTime": -2, "Columns": ["cardiac", "VEOG"]}
    (tmp_path / "task-drive_physio.json").write_text(json.dumps(described))
    (tmp_path / "task-rest_physio.json").write_text('{"SamplingFrequency": 1}')
    path = tmp_path / "sub-01/beh/sub-01_task-drive_physio.tsv.gz"
    bids_table(path, EYE_ROWS[:, 1:3], VEOG={"Units": "µV"})
    recording = read(path)
    assert [(c.kind, c.unit) for c in recording.channels] == [("other", ""), ("eog", "uV")]
    assert (recording.duration_s, recording.offset_s, len(companions(path))) == (20, -2, 2)


@pytest.mark.parametrize(("source", "onsets"), [("timestamp", [4970, 7500]), ("n/a", [-3, 250])])
def test_events_are_placed_by_stamps_or_by_rows(tmp_path, source, onsets):
    rows = [(onsets[0], "n/a", "n/a", "Ready"), (onsets[1], 0.2, "blink", "n/a")]
    columns = ["onset", "duration", "trial_type", "message"]
    bids_table(tmp_path / EVENTS, rows, Columns=columns, OnsetSource=source)
    assert read(physio(tmp_path)).events == [(-0.03, 0, "Ready"), (2.5, 0.2, "blink")]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Columns": ["timestamp", "pupil_size"]}, "line 1 has 4 cells"),
        ({"Columns": "pupil_size"}, "no list of names"),
        ({"SamplingFrequency": "fast"}, "no number under SamplingFrequency"),
        ({"rows": [(0, 1, 2, 3), (10, 1, 2, "wide")]}, "line 2: 'wide' in column 'pupil_size'"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"physio\.tsv\.gz.*{cause}"):
        read(physio(tmp_path, **changes))


def test_stamps_outrank_the_stated_rate(tmp_path):
    with pytest.warns(InputWarning, match="states 250 Hz, but 'timestamp' shows 100 Hz"):
        assert read(physio(tmp_path, SamplingFrequency=250)).duration_s == 10


def test_the_json_file_is_asked_for(tmp_path):
    path = physio(tmp_path)
    companions(path)[0].unlink()
    with pytest.raises(InputError, match=r"needs .*_physio\.json"):
        read(path)
