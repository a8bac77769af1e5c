"""Labels from a sheet's value, a column or ratings, for signals and for ready features."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.datasets.opening import epochs_of, opened
from tests.support import settings, write_edf
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.features import is_feature
from vigilflow.pipeline.plan import Plan
from vigilflow.references.labels import mean_in_window

NAN = np.nan
EEG_UV = np.random.default_rng(0).normal(0, 10, 1200)


@pytest.fixture
def lab(tmp_path):
    def write(sheet, tables=(), **options):
        (tmp_path / "sheet.csv").write_text(sheet)
        for name, columns in dict(tables).items():
            table = pd.DataFrame(columns)
            save = {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}
            save[name.partition(".")[2]](tmp_path / name, index=False)
        return {"kind": "sheet", "path": str(tmp_path / "sheet.csv"), **options}

    for name in "abc":
        notes = [(4, 0, "KSS: 3"), (10, 0, "kss 8"), (1, 0, "S 1"), (1.25, 0, "R"), (3, 0, "S 1")]
        write_edf(tmp_path / f"{name}.edf", {"Cz": (EEG_UV, 100)}, notes)
    return write


def assert_equal(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_kss_column_brings_its_classes(lab):
    epochs = epochs_of(lab("subject,path,KSS\ns,a.edf,5\ns,b.edf,6\ns,c.edf,7\n"))
    assert_equal(epochs[["reference", "label"]][::6], [[5, 0], [6, NAN], [7, 1]])
    with pytest.raises(InputError, match="line 2: kss must be at most 10"):
        opened(lab("subject,path,kss\ns,a.edf,55\n"))


def test_kss_gives_way_to_another_reference(lab):
    dataset = opened(
        lab("subject,path,kss,kss2,label\ns,a.edf,9,1,0\nS,b.edf,2,1,1\nS,c.edf,2,,\n")
    )
    assert dataset.subjects["s"][0]["label"] == 0
    assert dataset.caveats[0].endswith("not scored: c.")
    assert dataset.caveats[1].endswith("different people: S, s.")


def test_ratings_in_annotations_describe_the_time_before_them(lab):
    epochs = epochs_of(lab("subject,path\ns,a.edf\n", reference="rating"))
    assert_equal(epochs["reference"], [3, 3, 8, 8, 8, NAN])
    assert_equal(epochs["label"], [0, 0, 1, 1, 1, NAN])
    shorter = epochs_of(lab("subject,path\ns,a.edf\n", reference={"kind": "rating", "window_s": 2}))
    assert_equal(shorter["reference"], [NAN, 3, NAN, NAN, 8, NAN])
    with pytest.raises(InputError, match="no recording has a value of 'SSS'"):
        opened(lab("subject,path\ns,a.edf\n", reference={"kind": "rating", "annotation": "SSS"}))


def test_ratings_in_a_table_may_have_durations(lab):
    sheet = "subject,path,rating_table\ns,a.edf,r.csv\n"
    ratings = {"onset_s": [0, 8], "duration_s": [4, 4], "kss": [2, 9]}
    assert_equal(epochs_of(lab(sheet, {"r.csv": ratings}))["label"], [0, 0, NAN, NAN, 1, 1])
    with pytest.raises(InputError, match="all lie after the recording"):
        opened(lab(sheet, {"r.csv": ratings | {"onset_s": [5000, 8000]}}))


def test_only_the_kss_gets_the_classes_of_the_kss(lab):
    sheet, tables = (
        "subject,path,rating_table\ns,d.csv,r.csv\n",
        {"r.csv": {"time_s": [4, 8], "SSS": [2, 7]}},
    )
    tables["d.csv"] = {"time_s": np.arange(1200) / 100, "Cz": EEG_UV}
    with pytest.raises(InputError, match="For another scale"):
        opened(lab(sheet, tables))
    with pytest.raises(InputError, match="'sss' runs from 2 to 7"):
        opened(lab(sheet, reference={"kind": "rating", "annotation": "sss"}))


def test_reaction_times_from_a_files_own_markers(lab):
    reference = {"stimulus": "S 1", "response": "R", "window_s": 4}
    # The second stimulus comes too near the end to count as missed.
    assert epochs_of(lab("subject,path\ns,a.edf\n", reference=reference))["reference"][1] == 250


@pytest.mark.parametrize(
    ("values", "classes", "labels"),
    [
        ([0, 0, 1, 0, 1, 1], None, [0, NAN, 1]),
        ([0, 0, 1, 1, 2, 2], None, [0, 1, 2]),
        ([0.1, 0.1, 0.3, 0.5, NAN, 0.9], [[0, 0.1], [0.5, 1]], [0, NAN, 1]),
    ],
)
def test_a_column_of_a_signal_table_is_the_reference(lab, values, classes, labels):
    table = {"Cz": EEG_UV, "State": np.repeat(values, 200)}
    options = lab(
        "subject,path,rate_hz,label_column\ns,t.csv,100,state\n", {"t.csv": table}, epoch_s=4
    )
    if classes:
        with pytest.raises(InputError, match=r"'state' runs from 0\.1 to 0\.9\. Say which"):
            opened(options)
        options["reference"] = {"classes": classes}
    epochs = epochs_of(options)
    assert_equal(epochs["reference"], np.nanmean(np.reshape(values, (3, 2)), axis=1))
    assert_equal(epochs["label"], labels)


def test_the_reference_cannot_be_a_feature_too(lab):
    table = {"time_s": np.arange(1200) / 100, "Cz": EEG_UV, "lane": EEG_UV}
    reference = {"column": "lane", "classes": [[None, 0], [0, None]]}
    options = lab("subject,path\ns,t.csv\n", {"t.csv": table}, reference=reference)
    with pytest.raises(InputError, match="both the reference and a source of features"):
        opened(options)
    epochs = epochs_of(options | {"channels": {"lane": "other"}})
    assert {name.split("/")[0] for name in filter(is_feature, epochs)} == {"band-power"}


@given(st.lists(st.floats(-9, 9) | st.just(NAN), min_size=1, max_size=30), st.integers(1, 8))
def test_the_mean_in_a_window_equals_a_rolling_mean(values, window_s):
    time_s, reference = np.arange(1.0, len(values) + 1), {"kind": "column", "window_s": window_s}
    means = mean_in_window(time_s, np.array(values), time_s, settings(1, reference))
    np.testing.assert_allclose(means, pd.Series(values).rolling(window_s, 1).mean(), atol=1e-8)


ROWS = {"Alpha": [1.0, 2, 3], "theta/alpha": [4.0, 5, 7], "KSS": [2, 6, 8], "epoch": [1, 2, 3]}
READY = {"features": ["table"], "reference": {"column": "kss"}}


@pytest.mark.parametrize("name", ["t.csv", "t.xlsx", "t.parquet"])
def test_ready_features_with_their_own_clock(lab, name):
    options = lab(f"subject,path\ns,{name}\n", {name: ROWS | {"time_s": [30, 60, 90]}}, **READY)
    epochs = epochs_of(options)
    assert list(filter(is_feature, epochs)) == ["table/alpha", "table/theta_alpha"]
    assert_equal(
        epochs[["time_s", "table/theta_alpha", "label"]].T, [[30, 60, 90], [4, 5, 7], [0, NAN, 1]]
    )
    assert "not verifiably causal" in opened(options).caveats[0]


@pytest.mark.parametrize(
    ("clock", "ends_s"),
    [
        ({}, [10, 20, 30, 40]),
        ({"time_s": [0, 10, 20, 40]}, [10, 20, 30, 50]),
        ({"time": [60_000, 70_020, 79_990, 90_000]}, [60, 70, 80, 90]),
        ({"start": [20, 30, 40, 50]}, [30, 40, 50, 60]),
        ({"timestamp": 1.7e9 + np.array([0, 10, 20, 30])}, [10, 20, 30, 40]),
    ],
)
def test_rows_are_placed_at_their_epochs_ends(lab, clock, ends_s):
    table = {"x": [1, 2, 3, 4], "label": ["alert", "Alert", "drowsy", ""], **clock}
    sheet = "subject,path,label_column\ns,t.csv,label\n"
    epochs = epochs_of(lab(sheet, {"t.csv": table}, features=["table"], epoch_s=10))
    assert_equal(np.diff(epochs["time_s"]), 10)
    assert_equal(epochs.dropna(subset="table/x")[["time_s", "label"]].T, [ends_s, [0, 0, 1, NAN]])


def test_rows_do_not_drift_from_their_clock(lab):
    def placed(step_s):
        time_s = step_s * np.arange(1, 401)
        table = {"time_s": time_s, "x": time_s, "label": np.arange(400) % 2}
        sheet = "subject,path,label_column\ns,t.csv,label\n"
        return epochs_of(lab(sheet, {"t.csv": table}, features=["table"], epoch_s=2)).dropna()

    epochs = placed(2.03)
    assert len(epochs) == 400
    assert (epochs["time_s"] - epochs["table/x"]).between(-1.1, 3).all()
    with pytest.raises(InputError, match=r"rows are 1\.97 s apart"):
        placed(1.97)


def test_a_column_that_is_slower_than_the_epochs_labels_them_all(lab, tmp_path):
    write_edf(tmp_path / "a.edf", {"Cz": (EEG_UV, 100), "score": ([0.0, 1.0], 1 / 6)})
    epochs = epochs_of(lab("subject,path,label_column\ns,a.edf,score\n"))
    assert_equal(epochs["label"], [0, 0, 0, 1, 1, 1])


def test_two_tables_of_one_recording_with_events(lab):
    tables = {
        "t.csv": ROWS,
        "u.csv": {"blinks": [7, 8]},
        "e.csv": {"onset_s": [2], "duration_s": [2], "name": ["nap"]},
    }
    sheet = (
        "subject,recording,path,offset_s,events,annotation\ns,r,t.csv,,e.csv,nap\ns,r,u.csv,2,,\n"
    )
    epochs = epochs_of(lab(sheet, tables, features=["table"], epoch_s=2))
    assert_equal(
        epochs[["table/alpha", "table/blinks", "label"]].T, [[1, 2, 3], [NAN, 7, 8], [0, 1, 0]]
    )


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {}, "Set the data set's epoch_s"),
        ({"time_s": [5, 10, 15]}, {"epoch_s": 2}, "moves by 5 s from row to row"),
        ({"time_s": [5, 10, 5]}, {"epoch_s": 5}, "runs backwards"),
        ({"subject": ["a", "a", "b"]}, {"epoch_s": 2}, "rows of 2 subjects"),
        ({"KSS": ["alert", "so-so", "drowsy"]}, {"epoch_s": 2}, "line 3: KSS is 'so-so'"),
        ({}, {"epoch_s": 2, "reference": {"column": "ks"}}, "no column 'ks'. Did you mean"),
        ({}, {"epoch_s": 2, "columns": ["alfa"]}, "no column of numbers 'alfa'"),
        ({}, {"epoch_s": 2, "reference": "perclos"}, "computed from signals"),
        ({"time_s": [5, 10, 15]}, {"features": None}, r"'features: \[table\]'"),
    ],
)
def test_a_table_that_cannot_be_placed_is_refused(lab, columns, options, message):
    with pytest.raises(InputError, match=message):
        opened(lab("subject,path\ns,t.csv\n", {"t.csv": ROWS | columns}, **READY | options))


def test_tables_with_other_columns_are_named(lab):
    tables = {"t.csv": ROWS, "u.csv": ROWS, "v.csv": {"ALPHA": [1, 2], "kss": [3, 8]}}
    sheet = "subject,path\ns,t.csv\ns,u.csv\ns,v.csv\n"
    assert (
        "'v' differs from the others in the columns theta_alpha"
        in (opened(lab(sheet, tables, epoch_s=2, **READY)).caveats[1])
    )
    with pytest.raises(InputError, match=r"line 4: .*v\.csv shares no column"):
        opened(lab(sheet, {"v.csv": {"beta": [1, 2], "kss": [3, 8]}}, epoch_s=2, **READY))
    with pytest.raises(InputError, match="thesis needs signals"):
        ready = lab("subject,path\ns,t.csv\n", epoch_s=2, **READY)
        Plan({"datasets": {"d": ready}, "studies": {"thesis": {}}})


@pytest.mark.parametrize(
    "columns",
    [
        {"Start (s)": [2], "End (s)": [6], "Event": ["ms"]},
        {"Onset": [2], "Duration": [4], "Annotation": ["ms"]},
        {"onset_s": [2], "end_s": [6], "description": ["a long one"], "name": ["ms"]},
    ],
)
def test_spans_as_scoring_programs_list_them(lab, columns):
    options = lab("subject,path,events,annotation\ns,a.edf,e.csv,ms\n", {"e.csv": columns})
    assert_equal(epochs_of(options)["label"], [0, 1, 1, 0, 0, 0])


def test_a_ratings_length_is_never_passed_over(lab):
    sheet, ratings = (
        "subject,path,rating_table\ns,a.edf,r.csv\n",
        {"onset_s": [0, 8], "kss": [2, 9]},
    )
    epochs = epochs_of(lab(sheet, {"r.csv": ratings | {"end_s": [4, 12]}}))
    assert_equal(epochs["label"], [0, 0, NAN, NAN, 1, 1])
    for column, cause in (("duration_frames", "is unknown"), ("duration_s", "negative")):
        with pytest.raises(InputError, match=cause):
            opened(lab(sheet, {"r.csv": ratings | {column: [-1, 1]}}))


def test_lengths_in_milliseconds_are_named(lab):
    responses = {"stimulus_s": [1, 5], "response_s": [300, 450], "correct": [1, "n/a"]}
    with pytest.raises(InputError, match="Convert the times to seconds"):
        opened(lab("subject,path,responses\ns,a.edf,r.csv\n", {"r.csv": responses}))
    spans = {"onset": [2], "duration": [4000], "name": ["ms"]}
    with pytest.warns(InputWarning, match="'ms' lasts 4000 s"):
        epochs_of(lab("subject,path,events,annotation\ns,a.edf,e.csv,ms\n", {"e.csv": spans}))


def test_no_recording_goes_unscored_without_a_word(lab):
    spans = {"e.csv": {"onset": [2], "duration": [4], "name": ["ms"]}}
    dataset = opened(lab("subject,path,events,annotation\ns,a.edf,e.csv,ms\ns,b.edf,,\n", spans))
    assert dataset.caveats == ["With nothing under annotation in the sheet, and so not scored: b."]
    tables = {"r.csv": {"time_s": [4], "SSS": [2]}, "q.csv": {"time_s": [4], "sleepy": [2]}}
    sheet = "subject,path,rating_table\ns,a.edf,r.csv\ns,b.edf,q.csv\n"
    reference = {"kind": "rating", "annotation": "SSS", "classes": [[1, 3], [5, 7]]}
    with pytest.warns(InputWarning, match="'b' has no column or annotation with a rating 'SSS'"):
        epochs_of(lab(sheet, tables, reference=reference))


def test_a_row_that_is_commented_out(lab):
    rows = "subject,path,label\ns,a.edf,0\ns,b.edf,1\n"
    dataset = opened(lab(f"{rows}# s,c.edf,1\n# bad EEG, see notes, p. 2, 3\n"))
    assert list(dataset.subjects) == ["s"]
    assert "subjects of their own: #s." in opened(lab(f"{rows}#s,c.edf,1\n")).caveats[0]


def test_identifiers_and_outcomes_are_no_ready_features(lab):
    columns = {"epoch_start_s": [0, 2, 4, 6], "alpha": [1.5, 2, 3, 4], "state": [0, 0, 1, 1]}
    columns |= {"Subject ID": [7] * 4, "KSS score": [2, 3, 8, 9], "true_label": [0, 0, 1, 1]}
    sheet = "subject,path,label_column\ns,t.csv,state\n"
    epochs = epochs_of(lab(sheet, {"t.csv": columns}, features=["table"]))
    assert list(filter(is_feature, epochs)) == ["table/alpha"]
    assert_equal(epochs["time_s"], [2, 4, 6, 8])
    with pytest.raises(InputError, match="rows of 2 subjects"):
        opened(lab(sheet, {"t.csv": columns | {"Subject ID": [7, 7, 8, 8]}}, features=["table"]))


def ready(lab, columns, /, **options):
    sheet, tables = "subject,path\ns,t.csv\n", {"t.csv": columns}
    return epochs_of(lab(sheet, tables, features=["table"], **options))


@pytest.mark.parametrize("minute", ["2024-01-01 10:00", "10:30", "00:30", "0:00"])
def test_ready_rows_keep_their_time_by_a_clock_in_text(lab, minute):
    stamps = [f"{minute}:{second:02d}" for second in (2, 4, 6, 12, 14)]
    columns = {"timestamp": stamps, "alpha": [1.5, 2, 3, 4, 9], "label": [0, 0, 1, 1, 0]}
    epochs = ready(lab, columns, reference={"column": "label"})
    assert_equal(epochs["time_s"], np.arange(2, 15, 2))
    assert_equal(epochs["table/alpha"], [1.5, 2, 3, NAN, NAN, 4, 9])


def test_a_copy_of_the_reference_among_ready_features_is_named(lab):
    label = np.arange(30) % 2
    columns = {"alpha": EEG_UV[:30], "awake": 1 - label, "label": label}
    with pytest.warns(InputWarning, match="'awake' is a copy of the reference"):
        ready(lab, columns, reference={"column": "label"}, epoch_s=2)


def test_ratings_in_milliseconds_draw_a_warning_though_the_first_fits(lab):
    ratings = {"onset_s": [5, 600_005, 1_200_005], "kss": [2, 9, 9]}
    with pytest.warns(InputWarning, match="2 of its 3 times lie outside"):
        epochs_of(lab("subject,path,rating_table\ns,a.edf,r.csv\n", {"r.csv": ratings}))


@pytest.mark.parametrize("epoch_s", [0.5, 2.5])
def test_ready_rows_are_counted_where_their_clock_is_too_coarse(lab, epoch_s):
    stamps = [f"10:00:{int(row * epoch_s):02d}" for row in range(6)]
    columns = {"time": stamps, "alpha": EEG_UV[:6], "label": [0, 1] * 3}
    with pytest.warns(InputWarning, match="'time' is too coarse"):
        epochs = ready(lab, columns, reference={"column": "label"}, epoch_s=epoch_s)
    assert_equal(epochs["time_s"], epoch_s * np.arange(1, 7))


def test_ready_columns_go_by_their_names_without_a_unit(lab):
    columns = {"Lane position (m)": [1.5, 2], "kds": [3, 4], "label": [0, 1]}
    options = {"columns": ["lane position", "kds"], "reference": {"column": "label"}}
    assert_equal(
        ready(lab, columns, epoch_s=2, **options).filter(like="table/"), [[1.5, 3], [2, 4]]
    )


def test_ratings_that_reach_no_epoch_are_refused_though_they_come_soon_after(lab):
    ratings = {"onset_s": [600, 900], "kss": [2, 9]}
    with pytest.raises(InputError, match="all lie after the recording"):
        epochs_of(lab("subject,path,rating_table\ns,a.edf,r.csv\n", {"r.csv": ratings}))
