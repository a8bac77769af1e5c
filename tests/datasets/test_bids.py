import shutil

import mne
import mne_bids
import numpy as np
import pandas as pd
import pytest
from scipy.stats import hmean

from tests.datasets.bids_files import NAPS, write_run
from tests.datasets.opening import epochs_of, opened
from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.datasets import bids
from vigilflow.datasets.entry import files_of
from vigilflow.datasets.loading import load_recording


def first_recording(options):
    dataset = opened(options)
    return load_recording(next(iter(dataset.subjects.values()))[0], dataset.options)


def assert_like_mne_bids(recording, path):
    raw = mne_bids.read_raw_bids(path, verbose="error")
    for kind in ("eeg", "eog"):
        picks = mne.pick_types(raw.info, **{kind: True}, exclude="bads")
        ours = [channel for channel in recording.channels if channel.kind == kind]
        assert [channel.name for channel in ours] == [raw.ch_names[pick] for pick in picks]
        in_uv = [{"V": 1e6, "uV": 1}[channel.unit] * channel.values for channel in ours]
        np.testing.assert_allclose(in_uv, raw.get_data(picks) * 1e6, atol=0.01, rtol=1e-5)
    theirs = {(a["onset"], a["duration"], a["description"]) for a in raw.annotations}
    assert theirs <= set(recording.events)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("form", ["EDF", "BrainVision", "EEGLAB"])
def test_what_mne_bids_writes_is_read_as_it_reads_it(tmp_path, form):
    info = mne.create_info(["E1", "E2", "X", "Fz"], 100, ["eeg", "eeg", "eog", "misc"])
    info["bads"] = ["E2"]
    raw = mne.io.RawArray(np.random.default_rng(0).normal(0, 1e-5, (4, 2000)), info, verbose=False)
    raw.set_annotations(mne.Annotations([4, 14], [4, 2], "microsleep"))
    path = mne_bids.BIDSPath("01", "a", "drive", root=tmp_path / "my [lab]", datatype="eeg")
    mne_bids.write_raw_bids(raw, path, format=form, allow_preload=True, verbose="error")
    options = {"kind": "bids", "root": str(path.root)}
    with pytest.warns(InputWarning, match="marks E2 as bad"):
        assert_like_mne_bids(first_recording(options), path)
        epochs = epochs_of(options)
    assert epochs["label"].tolist() == [0, 0, 1, 1, 0, 0, 0, 1, 0, 0]
    assert {name.split("/")[1] for name in epochs if name.startswith("band-power")} == {"E1"}


def test_the_sample_of_mne_bids(sample_data):
    root = sample_data / "formats" / "bids"
    options = {"kind": "bids", "root": str(root), "reference": "kds"}
    path = mne_bids.BIDSPath("01", "eeg", "rest", root=root, datatype="eeg")
    assert_like_mne_bids(first_recording(options), path)
    files = files_of(opened(options).subjects["01"][0])
    assert [file.rpartition("_")[2] for file in files] == [
        *("eeg.vhdr", "eeg.eeg", "eeg.vmrk", "events.tsv", "channels.tsv")
    ]


def test_the_lane_keeping_task_gives_reaction_times(tmp_path, sample_data):
    stem, source = "sub-01_ses-01_task-driving", sample_data / "formats" / "bids-driving-events"
    options = write_run(tmp_path, stem, ("FP1", "vehicle_position"), 3623)
    shutil.copytree(source, tmp_path / "sub-01/ses-01/eeg", dirs_exist_ok=True)
    epochs = epochs_of(options | {"epoch_s": 10})
    events = pd.read_csv(source / f"{stem}_events.tsv", sep="\t")
    events["reaction_ms"] = -1000 * events["onset"].diff(-1)
    assert set(events["value"].shift(-1)[events["value"] < 253]) == {253}
    trials = events[events["value"] < 253].query("reaction_ms > 100")
    scored = epochs[epochs["time_s"] >= 90]
    windows = [trials[trials["onset"].between(t - 90, t + 3)] for t in scored["time_s"]]
    expected = [hmean(window["reaction_ms"]) if len(window) else np.nan for window in windows]
    np.testing.assert_allclose(scored["reference"], np.minimum(expected, 10_000))
    assert set(epochs["label"].dropna()) == {0, 1}
    assert "251 and 252" in opened(options).caveats[0]


def test_codes_without_a_trial_type_and_a_missed_response(tmp_path):
    events = {
        "onset": [1, 1.5, 2, 3, 5, 7, 8, None],
        "value": [251, 253, 253, 252, 251, 253, None, 1],
    }
    epochs = epochs_of(write_run(tmp_path, events=events) | {"reference": {"window_s": 8}})
    assert epochs.set_index("time_s")["reference"][8] == pytest.approx(3000 / (2 + 0 + 0.5))


def test_response_time_is_a_miss_only_in_trials_that_ask_for_one(tmp_path):
    events = {
        "onset": [1, 2, 3, 4],
        "trial_type": ["go", "pause", "go", "go"],
        "response_time": [0.25, None, None, 0.5],
    }
    responses = first_recording(write_run(tmp_path, events=events)).responses
    assert [response[:2] for response in responses] == [(1, 0.25), (3, np.inf), (4, 0.5)]
    assert "vigilance test" in opened(write_run(tmp_path, events=events)).caveats[0]
    with pytest.raises(InputError, match=r"events\.tsv: response_time is typically 300"):
        opened(write_run(tmp_path, events=events | {"response_time": 300}))


def test_the_config_names_the_events(tmp_path):
    events = {"onset": [1, 1.4, 20], "trial_type": ["light", "press", "kss"], "value": [7, 8, 8]}
    options = write_run(tmp_path, events=events)
    with pytest.raises(InputError, match=r"say what .* Its events: .*light, press"):
        opened(options)
    named = {"stimulus": "Light", "response": 8, "window_s": 2}
    assert epochs_of(options | {"reference": named})["reference"][0] == pytest.approx(400)
    assert set(epochs_of(options | {"reference": "rating"})["label"]) == {1}
    with pytest.raises(InputError, match=r"no recording has the annotation 'lihgt'.*mean 'light'"):
        opened(options | {"reference": named | {"stimulus": "lihgt"}})
    with pytest.raises(InputError, match="no recording has a value of the reference error-rate"):
        opened(options | {"reference": {"kind": "error-rate", "window_s": 10}})


def test_tasks_are_chosen_or_labelled_and_dates_order_sessions(tmp_path):
    for session, task, day in [("post", "drive", 2), ("pre", "rest", 1), ("pre", "other", 1)]:
        stem = f"sub-01_ses-{session}_task-{task}"
        options = write_run(tmp_path, stem, events=NAPS)
        (tmp_path / "sub-01" / f"ses-{session}" / f"{stem}_scans.tsv").write_text(
            f"filename\tacq_time\neeg/{stem}_eeg.edf\t2020-01-0{day}T10:00:00\n"
        )
    write_run(tmp_path / "derivatives" / "cleaned", "sub-02_task-rest")
    dataset = opened(options | {"tasks": {"rest": 0, "drive": 1}})
    assert list(dataset.subjects) == ["01"]
    assert [(e["session"], e["label"]) for e in dataset.subjects["01"]] == [("pre", 0), ("post", 1)]
    assert len(opened(options | {"tasks": ["other"]}).subjects["01"]) == 1
    with pytest.raises(InputError, match=r"unknown task 'driev'. Did you mean 'drive'"):
        opened(options | {"tasks": ["driev"]})


def test_an_inherited_table_gives_kinds_and_the_unit_that_a_file_lacks(tmp_path):
    options = write_run(tmp_path, names=("E1", "X1", "X2", "lane"), unit="", events=NAPS)
    table = tmp_path / "task-drive_channels.tsv"
    table.write_text("name\ttype\tunits\ne1\tEEG\tµV\nX1\tHEOG\tµV\nX2\tVEOG\tµV\nlane\tMISC\tm\n")
    assert [(c.name, c.kind, c.unit) for c in first_recording(options).channels] == [
        ("E1", "eeg", "uV"),
        ("X1 HEOG", "eog", "uV"),
        ("X2 VEOG", "eog", "uV"),
        ("lane", "lane", "m"),
    ]
    assert str(table) in files_of(opened(options).subjects["01"][0])


def test_new_files_are_seen_and_all_broken_ones_are_listed(tmp_path):
    options = write_run(tmp_path, events=NAPS)
    assert list(opened(options).subjects) == ["01"]
    write_run(tmp_path, "sub-02_task-drive", events=NAPS | {"onset": ["soon", 3]})
    write_run(tmp_path, "sub-03_task-drive", channels={"name": ["Pz"], "type": "EEG"})
    (tmp_path / "sub-01/eeg/sub-01_task-later_eeg.edf").symlink_to("not fetched")
    write_run(tmp_path, "sub-04_task-drive", events=NAPS | {"onset": [4000, 14000]})
    write_run(tmp_path, "sub-05_task-drive")
    (tmp_path / "sub-05" / "sub-05_scans.tsv").write_text("file\nx\n")
    with pytest.raises(InputError, match="5 problems") as caught:
        opened(options)
    causes = ["'soon' in column 'onset'", "lists none of its", "task-later_eeg.edf does not exist"]
    for cause in [*causes, "lie outside the recording", "no column 'filename'"]:
        assert cause in str(caught.value)


def test_a_monitored_file_from_elsewhere_is_taken_as_it_is(tmp_path, monkeypatch):
    write_run(tmp_path, events=NAPS)
    monkeypatch.chdir(tmp_path / "sub-01" / "eeg")
    file = read("sub-01_task-drive_eeg.edf")
    assert len(bids.interpret(file, "sub-01_task-drive_eeg.edf").events) == 2
    assert bids.interpret(file, "my_key-value.edf") == file
