"""The DD-Database, DROZY and Sleep-EDF, on made-up signals in the published layouts."""

import shutil
from datetime import time
from itertools import groupby

import edfio
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from tests.datasets.opening import epochs_of, opened
from tests.datasets.psg_files import (
    write_annotations,
    write_drive,
    write_drozy,
    write_night,
    write_subjects,
)
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.datasets import dd_database, sleep_edf
from vigilflow.datasets.downloading import bundled_checksums
from vigilflow.datasets.entry import files_of


def options(kind, root, **more):
    return {"kind": kind, "root": str(root), "features": ["band-power"], **more}


def theta_over_alpha(epochs):
    return epochs.filter(like="theta").mean(axis=1) - epochs.filter(like="alpha").mean(axis=1)


@pytest.mark.parametrize("kind", ["uah-driveset", "dd-database", "drozy", "sleep-edf"])
def test_a_wrong_root_says_what_it_should_hold(kind, tmp_path):
    (tmp_path / "notes.edf").touch()
    with pytest.raises(InputError, match=r"has no recordings\. Set root to the folder with"):
        opened(options(kind, tmp_path))
    with pytest.raises(InputError, match="is not a folder"):
        opened(options(kind, tmp_path / "notes.edf"))


@pytest.mark.filterwarnings("error::vigilflow.core.errors.InputWarning")
def test_dd_takes_the_10_s_before_a_press_but_not_the_marks_of_start_and_end(tmp_path):
    write_drive(tmp_path, "03F_2", 160, [20, 60, 64, 100, 130, 132])
    epochs = epochs_of(options("dd-database", tmp_path))
    assert epochs.loc[0, ["subject", "session", "recording"]].tolist() == ["03", "2", "03F_2"]
    drowsy = epochs.query("label == 1")
    assert drowsy["time_s"].tolist() == [*range(52, 66, 2), *range(92, 102, 2)]
    assert epochs["label"].notna().all()
    assert theta_over_alpha(drowsy).median() > theta_over_alpha(epochs).quantile(0.7)


def test_dd_reads_the_real_presses(tmp_path, sample_data):
    """The length of each drive follows from its file's size: 7 channels at 128 Hz."""
    sizes, counts = bundled_checksums("dd-database"), {}
    for real in sorted(sample_data.glob("dd-annotations/*.edf")):
        path = tmp_path / real.name.replace("_annotations", "")
        duration_s = (int(sizes[path.name].removeprefix("bytes:")) - 2048) // 1792
        edfio.Edf([edfio.EdfSignal(np.zeros(duration_s), 1, label="O1-Ref")]).write(path)
        shutil.copy(real, tmp_path)
        found = [e.onset_s for e in dd_database.read_own_format(path).events if e.name == "press"]
        onsets_s = sorted({annotation.onset for annotation in edfio.read_edf(real).annotations})
        assert found == onsets_s[1 : 1 + len(found)]
        assert len(found) >= len(onsets_s) - 3
        counts[path.stem] = len(found)
    assert (len(counts), counts["01M_1"], counts["09M_1"], counts["10M_1"]) == (20, 23, 0, 1)


def test_dd_names_a_missing_or_foreign_annotation_file(tmp_path):
    write_drive(tmp_path, "01M_1", 70, [8, 25, 7000])
    with pytest.warns(UserWarning, match="presses until 7000 s, but 01M_1.edf ends at 70 s"):
        dd_database.read_own_format(tmp_path / "01M_1.edf")
    write_annotations(tmp_path / "01M_1_annotations.edf", [(8, None, "Lights off")])
    with pytest.raises(InputError, match="has no annotation 'Event'"):
        opened(options("dd-database", tmp_path))
    (tmp_path / "01M_1_annotations.edf").unlink()
    with pytest.raises(InputError, match=r"01M_1_annotations\.edf"):
        opened(options("dd-database", tmp_path))


def test_drozy_labels_each_test_by_its_rating(tmp_path):
    write_drozy(tmp_path / "DROZY", [[3, 6, 7], [0, 5, 9]], 6)
    (tmp_path / "DROZY" / "psg" / "2-3.edf").unlink()
    tests = epochs_of(options("drozy", tmp_path)).groupby("recording").first()
    assert tests["reference"].to_dict() == {"1-1": 3, "1-2": 6, "1-3": 7, "2-2": 5}
    np.testing.assert_array_equal(tests["label"], [0, np.nan, 1, 0])
    assert tests["session"].tolist() == ["1", "2", "3", "2"]


def test_drozy_has_reaction_times_too(tmp_path):
    write_drozy(tmp_path, [[3, 0, 8]], 20)
    (tmp_path / "KSS.txt").unlink()
    timed = options("drozy", tmp_path, reference={"kind": "reaction-time", "window_s": 10})
    tests = epochs_of(timed).groupby("recording").last()
    np.testing.assert_allclose(tests[["reference", "label"]], [[300, 0], [600, 1]])
    (tmp_path / "pvt-rt" / "1-3.csv").unlink()
    with pytest.raises(InputError, match=r"1-3\.csv"):
        opened(timed)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, r"KSS\.txt is missing"),
        ("3 6 7\n", "no line for subject 2"),
        ("3 6 7\n3 6\n", "line 2: expected a subject's 3 ratings"),
        ("3 6 7\n3 6 70\n", "line 2"),
        ("1 3 6 7\n2 3 6 7\n", "line 1"),
    ],
)
def test_drozy_names_bad_ratings(tmp_path, text, message):
    write_drozy(tmp_path, [[0, 0, 0], [3, 0, 0]], 4)
    (tmp_path / "KSS.txt").unlink() if text is None else (tmp_path / "KSS.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        opened(options("drozy", tmp_path))


def test_sleep_edf_has_wake_and_stage_1_in_step_with_the_signals(tmp_path):
    stages = [("W", 1800), ("1", 60), ("M", 30), ("W", 30), ("1", 90), ("2", 60), ("1", 30)]
    write_night(tmp_path, "SC4012", stages)
    epochs = epochs_of(options("sleep-edf", tmp_path))
    assert epochs.loc[0, ["subject", "session", "recording"]].tolist() == ["SC01", "2", "SC4012"]
    lead = len(epochs) - 105
    assert 150 <= lead <= 750
    expected = np.repeat([0, 1, np.nan, 0, 1], [lead, 30, 15, 15, 45])
    np.testing.assert_array_equal(epochs["label"], expected)
    theta = theta_over_alpha(epochs)
    assert (theta > (theta[expected == 0].mean() + theta[expected == 1].mean()) / 2).eq(
        expected != 0
    ).mean() > 0.95


@pytest.mark.parametrize(
    ("stages", "expected"),
    [
        ([("W", 60), ("1", 30)], [(0, 60, "0"), (60, 30, "1")]),
        ([("W", 60), ("2", 30), ("1", 30)], [(0, 60, "0")]),
        ([("?", 30), ("W", 30), ("1", 30), ("R", 30)], [(30, 30, "0"), (60, 30, "1")]),
    ],
)
def test_sleep_edf_takes_what_a_short_night_has(tmp_path, stages, expected):
    night = sleep_edf.read_own_format(write_night(tmp_path, "ST7011", stages))
    assert [(e.onset_s, e.duration_s, e.name[-1]) for e in night.events] == expected


def test_sleep_edf_passes_over_a_doze_and_varies_the_lead(tmp_path):
    stages = [("W", 30), ("1", 30), ("W", 1860), ("1", 60), ("2", 30)]
    first = write_night(tmp_path, "SC4001", stages)
    whole, leads_s = edfio.read_edf(first).signals[0].data, set()
    names = ("SC4011", "SC4012", "SC4021", "SC4022")
    write_subjects(tmp_path, dict.fromkeys(names, time(23, 50)))
    for name in names:
        for file in first.parent.glob("SC4001*"):
            file.with_name(file.name.replace("SC4001", name)).symlink_to(file)
        night = sleep_edf.read_own_format(first.with_name(f"{name}E0-PSG.edf"))
        wake, light = night.events
        assert light == (wake.duration_s, 60, "Sleep stage 1")
        start = round(100 * (1920 - wake.duration_s))
        np.testing.assert_allclose(night.channels[0].values, whole[start:198_000], atol=1e-6)
        leads_s.add(wake.duration_s)
    assert len(leads_s) > 2


def clock_night(folder, name, start, stages=(), duration_s=50_000):
    """The cut of a night whose one signal is the time since its start, and that time."""
    path = folder / f"{name}E0-PSG.edf"
    clock = edfio.EdfSignal(np.arange(duration_s) * 1.0, 1, physical_range=(0, 65_535))
    edfio.Edf([clock], starttime=start, data_record_duration=1000).write(path)
    if stages:
        onsets_s = np.cumsum([0] + [length_s for _, length_s in stages]).tolist()
        pages = zip(onsets_s, stages, strict=False)
        annotations = [(at_s, length_s, f"Sleep stage {name}") for at_s, (name, length_s) in pages]
        write_annotations(folder / f"{name}EC-Hypnogram.edf", annotations)
    night = sleep_edf.read_own_format(path)
    return night, night.channels[0].values.round()


def test_sleep_edf_passes_over_a_nap_and_all_wake_before_lights_off(tmp_path):
    stages = [("W", 300), ("1", 30), ("2", 60), ("W", 630), ("1", 90), ("2", 30)]
    path = write_night(tmp_path, "SC4001", stages, time(23, 50), lights_off=time(0, 5))
    dataset = options("sleep-edf", path.parent)
    labels = epochs_of(dataset)["label"].value_counts()
    assert labels[1] == 45
    assert 30 <= labels[0] <= 60
    table = tmp_path / "SC-subjects.xls"
    assert str(table) in files_of(opened(dataset).entries[0])

    table.unlink()
    remedy = r"SC-subjects\.xls is missing, so lights off is unknown.*Copy https"
    with pytest.warns(InputWarning, match=remedy):
        assert epochs_of(dataset)["label"].sum() == 15
    assert "SC-subjects.xls is missing" in opened(dataset).caveats[-1]


def test_sleep_edf_names_a_table_that_it_cannot_use(tmp_path):
    write_night(tmp_path, "SC4001", [("W", 30), ("1", 30)])
    write_subjects(tmp_path, {"SC4002": time(23, 50)})
    with pytest.raises(InputError, match=r"xls does not give one time .* night 1 of subject 0"):
        opened(options("sleep-edf", tmp_path))
    write_subjects(tmp_path, {"SC4001": time(23, 55)})
    with pytest.raises(InputError, match=r"has no sleep.* after lights off at 300 s"):
        opened(options("sleep-edf", tmp_path))
    (tmp_path / "SC-subjects.xls").write_text("<html>Please wait</html>")
    with pytest.raises(InputError, match=r"xls is not a readable table .* Download it again"):
        opened(options("sleep-edf", tmp_path))


def test_sleep_edf_finds_wake_for_one_who_is_asleep_at_lights_off(tmp_path):
    write_subjects(tmp_path, {"ST7012": time(23, 10)})
    stages = [("W", 570), ("1", 60), ("2", 600), ("W", 60), ("1", 30), ("2", 30)]
    with pytest.warns(InputWarning, match="lights off and sleep. The next awakening is used"):
        night, clock_s = clock_night(tmp_path, "ST7012", time(23), stages)
    assert (clock_s[0], [event.duration_s for event in night.events]) == (1230, [60, 30])
    with pytest.warns(InputWarning, match="The night gives no wake"):
        assert clock_night(tmp_path, "ST7012", time(23), stages[:3])[1][0] == 600
    with pytest.warns(InputWarning, match="The next awakening is used"):
        unscored = [("?", 630), *stages[2:]]
        assert clock_night(tmp_path, "ST7012", time(23), unscored)[1][0] == 1230


def test_sleep_edf_has_wake_before_a_long_stage_1(tmp_path):
    write_subjects(tmp_path, {"SC4001": time(23)})
    stages = [("W", 60), ("1", 1800), ("?", 30), ("1", 1800), ("2", 30)]
    assert clock_night(tmp_path, "SC4001", time(23), stages)[0].events[0] == (
        0,
        60,
        "Sleep stage 0",
    )


@pytest.mark.parametrize(
    ("name", "start", "lights_off_s"),
    [
        ("SC4002", time(14, 50), 7 * 3600 + 7 * 60),  # 21:57
        ("SC4191", time(15), 10 * 3600 + 50 * 60),  # 01:50
        ("ST7011", time(23), 60),  # The placebo night, at 23:01
        ("ST7021", time(23, 30), 1800),  # The temazepam night, at midnight
        ("ST7022", time(23, 30), 0),  # 23:27, before the recording
        ("ST7071", time(0, 1), 60),  # 00:02
    ],
)
def test_sleep_edf_reads_the_real_tables(tmp_path, sample_data, name, start, lights_off_s):
    shutil.copy(sample_data / "sleep-edf-sheets" / f"{name[:2]}-subjects.xls", tmp_path)
    stages = [("W", lights_off_s + 30), ("1", 30), ("2", 30)]
    assert clock_night(tmp_path, name, start, stages)[1][0] == lights_off_s


def test_sleep_edf_cuts_a_real_hypnogram_after_lights_off(tmp_path, sample_data):
    """It starts at 16:13. Lights off is at 00:38, stage 1 at 00:43:30 and stage 2 at 00:45:30."""
    for name in ("SC-subjects.xls", "SC4001EC-Hypnogram.edf"):
        shutil.copy(sample_data / "sleep-edf-sheets" / name, tmp_path)
    night, clock_s = clock_night(tmp_path, "SC4001", time(16, 13))
    assert 30_300 <= clock_s[0] <= 30_570
    assert (clock_s[-1] + 1, night.events[-1].duration_s) == (30_750, 120)


def test_sleep_edf_varies_the_lead_after_lights_off_on_real_stages(tmp_path, sample_data):
    """These files lack their start times, so lights off is put 10 min before sleep."""
    cuts, fixed = [], []
    for file in sorted(sample_data.glob("sleep-edf-bands/*.npz")):
        name, pages = file.name[:6], np.load(file)["y"]
        deeper = np.argmax(pages > 1)
        onset = deeper - 60 + np.argmax(pages[deeper - 60 :] > 0)
        stages = [("W123R"[n], 30 * len([*run])) for n, run in groupby(pages[onset - 20 :])]
        write_subjects(tmp_path, {name: time(23)})
        clock_s = clock_night(tmp_path, name, time(23), stages)[1]
        cuts.append(pages[onset - 20 + clock_s[::30].astype(int) // 30])
        fixed.append(pages[onset - 20 : deeper])

    def clock_auroc(nights):
        return roc_auc_score(np.hstack(nights), np.hstack([np.arange(len(n)) for n in nights]))

    assert [set(labels) for labels in cuts] == [{0, 1}] * 20
    assert clock_auroc(cuts) < 0.92 < 0.96 < clock_auroc(fixed)


def test_sleep_edf_names_a_night_that_it_cannot_cut(tmp_path):
    path = write_night(tmp_path, "SC4001", [("W", 30)])
    hypnogram = path.with_name("SC4001EC-Hypnogram.edf")
    with pytest.raises(InputError, match=r"Hypnogram\.edf has no sleep"):
        opened(options("sleep-edf", tmp_path))
    write_annotations(hypnogram, [(0, 900, "Sleep stage W"), (900, 30, "Sleep stage 1")])
    with pytest.raises(InputError, match="ends at 30 s, before sleep begins at 900 s"):
        opened(options("sleep-edf", tmp_path))
    hypnogram.unlink()
    with pytest.raises(InputError, match="needs one hypnogram beside it"):
        opened(options("sleep-edf", tmp_path))
