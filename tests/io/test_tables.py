import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.writers import little_memory
from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.io.tables.events import read_events, read_responses
from vigilflow.io.tables.features import read_feature_table
from vigilflow.io.tables.numbers import read_number_table
from vigilflow.io.tables.rows import read_rows

CLEAN = "time_s,Fz [µV],pupil_mm\n0.00,1.5,3.25\n0.04,-2.5,\n0.08,1234.5,3.5\n0.12,4.0,3.75\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "decimal commas": EUROPEAN.encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "title": f"Exported 1 May, 2020;;\n\n{EUROPEAN}".encode(),
    "comment": f"# made by hand, 2020\n{CLEAN}".encode(),
    "empty rows": (CLEAN.replace("\n0.08", "\n\n,,\n0.08") + ",,\n\n").encode(),
    "stray spaces": CLEAN.replace(",", " , ").encode(),
    "closing delimiter": CLEAN.replace("\n", ",\n").encode(),
    "row of units": CLEAN.replace("time_s,Fz [µV],pupil_mm", "time,Fz,pupil\ns,µV,mm").encode(),
    "NA for empty": CLEAN.replace(",\n", ",NA\n").encode(),
    "minus sign": CLEAN.replace("-", "−").encode(),
}


def saved(tmp_path, content, name="table.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_the_clean_table(recording):
    fz, pupil = recording.channels
    assert (fz.name, fz.kind, fz.unit, fz.rate_hz) == ("Fz", "eeg", "uV", 25)
    assert (pupil.name, pupil.kind, pupil.unit) == ("pupil", "pupil", "mm")
    np.testing.assert_array_equal(fz.values, [1.5, -2.5, 1234.5, 4])
    np.testing.assert_array_equal(pupil.values, [3.25, np.nan, 3.5, 3.75])


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    assert_is_the_clean_table(read(saved(tmp_path, SAVED_AS[form])))


def test_a_windows_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="Windows-1252"):
        assert_is_the_clean_table(read(saved(tmp_path, CLEAN.encode("cp1252"))))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.04,", "#DIV/0!,", "line 3: '#DIV/0!' in column 'time_s'"),
        ("1234.5", "12x4", "line 4: '12x4' in column 'Fz"),
        ("1234.5", '"1,234"', "line 4: '1,234' is ambiguous"),
        ("1234.5", "inf", "line 4: column 'Fz .* is infinite"),
        ("1234.5,", "", "line 4 has 2 cells"),
        ("1234.5", "1234,5", "line 4 has 4 cells"),
        ("0.08", "0.01", "line 4: 'time_s' runs backwards"),
        ("0.12", "99999999", "line 5: 'time_s' jumps far ahead"),
        ("time_s", "x", "sampling rate is unknown"),
        (CLEAN, "", "is empty"),
        (CLEAN, "a,b\n", "no rows of numbers"),
    ],
)
def test_a_broken_table_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"table.csv.*{message}"):
        read(saved(tmp_path, CLEAN.replace(old, new)))


@given(
    values=st.lists(
        st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3), min_size=2, max_size=20
    ),
    width=st.integers(1, 3),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_pandas_writes_comes_back_exactly(tmp_path_factory, values, width, dialect, encoding):
    frame = pd.DataFrame(values, columns=["a", "b", "c"]).iloc[:, :width]
    path = tmp_path_factory.mktemp("table") / "table.csv"
    frame.to_csv(path, sep=dialect[0], decimal=dialect[1], encoding=encoding, index=False)
    pd.testing.assert_frame_equal(read_number_table(path).numbers.reset_index(drop=True), frame)


@pytest.mark.parametrize(("heading", "per_s"), [("time", 1), ("Timestamp", 1e3), ("t", 1e6)])
def test_jittered_stamps_with_lost_rows_keep_their_times(tmp_path, heading, per_s):
    rng = np.random.default_rng(0)
    kept = np.r_[0:200, 260:600]
    stamps = (1000 + kept / 60 + rng.normal(0, 3e-4, len(kept))) * per_s
    path = tmp_path / "tracker.csv"
    pd.DataFrame({heading: stamps, "pupil": kept + 1.0}).to_csv(path, index=False)
    (pupil,) = read(path).channels
    assert pupil.rate_hz == pytest.approx(60, rel=1e-3)
    expected = np.where(np.isin(np.arange(600), kept), np.arange(600) + 1.0, np.nan)
    np.testing.assert_array_equal(pupil.values, expected)


@pytest.mark.parametrize("rate_hz", [256, 300, 512, 600])
def test_stamps_rounded_to_milliseconds_lose_no_sample(tmp_path, rate_hz):
    values = np.arange(3000.0)
    frame = pd.DataFrame({"time_s": (values / rate_hz).round(3), "Cz": values})
    frame.to_csv(tmp_path / "eeg.csv", index=False)
    (cz,) = read(tmp_path / "eeg.csv").channels
    assert cz.rate_hz == pytest.approx(rate_hz, rel=1e-3)
    np.testing.assert_array_equal(cz.values, values)


def test_steps_of_one_need_a_unit(tmp_path):
    path = saved(tmp_path, "time,Cz\n0,5\n1,6\n2,7\n")
    with pytest.raises(InputError, match="Give time_unit"):
        read(path)
    assert read(path, time_unit="ms").channels[0].rate_hz == 1000


def test_without_a_clock_an_empty_row_keeps_its_place(tmp_path):
    with pytest.warns(InputWarning, match="keep their place"):
        recording = read(saved(tmp_path, "O1,O2\n1,2\n,\n3,4\n,\n"), rate_hz=128)
    np.testing.assert_array_equal(recording.channels[0].values, [1, np.nan, 3])


def test_an_empty_line_of_a_single_column_is_a_lost_sample(tmp_path):
    with pytest.warns(InputWarning, match="keep their place"):
        (eyelid,) = read(saved(tmp_path, "eyelid\n9\n8\n\n\n7\n\n"), rate_hz=30).channels
    np.testing.assert_array_equal(eyelid.values, [9, 8, np.nan, np.nan, 7])
    (spaced,) = read(saved(tmp_path, "eyelid\n\n9\n\n8\n\n7\n\n"), rate_hz=30).channels
    np.testing.assert_array_equal(spaced.values, [9, 8, 7])


def test_a_single_column_keeps_its_heading(tmp_path):
    (eyelid,) = read(saved(tmp_path, "eyelid,\n9.5,\n8.5,\n"), rate_hz=30).channels
    assert (eyelid.name, eyelid.values.tolist()) == ("eyelid", [9.5, 8.5])
    for broken in ("inf", "#DIV/0!", "about 9.5"):
        with pytest.raises(InputError, match="line 2"):
            read(saved(tmp_path, f"eyelid\n{broken}\n9.5\n8.5\n7.5\n"), rate_hz=30)


ROWS = "0.1\t0.2\t0.3\t0.4\t0.5\t7\t0\n0.6\t0.7\t0.8\t0.9\t1\t3\t1\n"
HEADER = "Amplitude\tVelocity\tFrequency\tPosition\tSteering wheel\tKDS\tHits\n"


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ROWS,
        ROWS,
        (HEADER + ROWS).replace("\t", " "),
        (HEADER + ROWS).replace("\t", ";").replace(".", ","),
        HEADER + "-\t" * 6 + "-\n" + ROWS,
        HEADER + "".join(f'"{n}"\t{row}\n' for n, row in enumerate(ROWS.splitlines(), 1)),
        "V1\tV2\tV3\tV4\tV5\tV6\tV7\n" + ROWS,
    ],
)
def test_a_thesis_table_has_five_features_and_two_references(tmp_path, text):
    table = read_feature_table(saved(tmp_path, text, "input_HMM_fp01.txt"))
    assert table.features.iloc[0].to_dict() == {
        "amplitude": 0.1,
        "velocity": 0.2,
        "frequency": 0.3,
        "lane_variance": 0.4,
        "steering_velocity": 0.5,
    }
    assert (list(table.kds), list(table.hits)) == ([7, 3], [0, 1])


def test_times_references_and_text_are_not_features(tmp_path):
    text = "Time (s),kds,alpha,note,reaction_time,HITS\n20,1,0.5,ok,0.3,0\n40,2,0.7,ok,0.4,1\n"
    table = read_feature_table(saved(tmp_path, text))
    assert list(table.features) == ["alpha", "reaction_time"]
    assert (list(table.others), table.text_columns) == (["Time (s)"], ["note"])


def test_events_and_responses(tmp_path):
    events = saved(tmp_path, "Onset\tDuration\ttrial_type\n1,5\tn/a\tMüde\n3\t2\tsleep\n")
    assert read_events(events) == [(1.5, 0, "Müde"), (3, 2, "sleep")]
    responses = saved(tmp_path, "stimulus_s,response_s\n1,1.25\n5,\n")
    assert [r.duration_s for r in read_responses(responses)] == [0.25, np.inf]
    with pytest.raises(InputError, match="line 2: the response comes before"):
        read_responses(saved(tmp_path, "stimulus_s,response_s\n10,0.3\n"))


def test_a_tobii_export(sample_data):
    path = sample_data / "tobii" / "P1 - long blinks.tsv"
    expected = pd.read_csv(path, sep="\t", decimal=",")["Eye openness left"]
    openness = {channel.name: channel for channel in read(path).channels}["Eye openness left"]
    assert (openness.kind, round(openness.rate_hz)) == ("eyelid", 120)
    np.testing.assert_allclose(openness.values, expected)


def uneven_stamps(form):
    rng, time_s = np.random.default_rng(0), np.arange(256 * 120) / 256
    if form == "jitter":
        return np.sort(time_s + rng.normal(0, 1.5e-3, len(time_s)))
    if form == "bursts":
        return time_s[::12].repeat(12) + np.tile(np.arange(12) * 1e-4, len(time_s) // 12)
    return np.array([float(f"{stamp:g}") for stamp in 940 + time_s])


@pytest.mark.parametrize("form", ["jitter", "bursts", "six digits"])
def test_uneven_stamps_give_the_true_rate_and_only_the_true_gap(tmp_path, form):
    kept = np.r_[0:12000, 12600 : 256 * 120]
    frame = pd.DataFrame({"time_sec": uneven_stamps(form)[kept], "Cz": kept * 1.0})
    frame.to_csv(tmp_path / "eeg.csv", index=False)
    (cz,) = read(tmp_path / "eeg.csv", rate_hz=256).channels
    assert cz.rate_hz == pytest.approx(256, rel=1e-3)
    np.testing.assert_array_equal(cz.values[~np.isnan(cz.values)], kept)
    assert np.isnan(cz.values).sum() == pytest.approx(600, abs=15)


@pytest.mark.parametrize("rate_hz", [25, 30])
def test_a_slower_channel_in_a_merged_table_keeps_its_own_rate(tmp_path, rate_hz):
    eyelid, values = np.full(1000, np.nan), np.arange(9.0 * rate_hz)
    values[50:60] = np.nan
    eyelid[2 + np.round(np.arange(len(values)) * 100 / rate_hz).astype(int)] = values
    frame = pd.DataFrame({"time_s": np.arange(1000) / 100, "Cz": 1.0, "eyelid": eyelid})
    frame.to_csv(tmp_path / "merged.csv", index=False)
    cz, found = read(tmp_path / "merged.csv").channels
    assert (cz.rate_hz, found.rate_hz, found.start_s) == pytest.approx(
        (100, rate_hz, 0.02), rel=0.005
    )
    np.testing.assert_array_equal(found.values, values)


@pytest.mark.parametrize("header", ["0,1,2", "4,8,16", "epoch,4,8"])
def test_a_header_of_numbers_is_no_row(tmp_path, header):
    rows = "".join(f"{n}.5,0.{n},1.{n}\n" for n in range(9))
    table = read_number_table(saved(tmp_path, f"{header}\n{rows}"))
    assert (list(table.numbers), len(table.numbers)) == (header.split(","), 9)


def test_durations_are_features_and_bookkeeping_is_not(tmp_path):
    header = "Unnamed: 0,subject,start_s,device_time,label,blink_time,closing_time\n"
    path = saved(tmp_path, header + "0,7,0,5,0,0.3,0.2\n1,7,20,25,1,0.2,0.1\n")
    assert list(read_feature_table(path).features) == ["blink_time", "closing_time"]
    assert list(read_feature_table(path, ["Label"]).features) == ["label"]


def test_a_thesis_table_of_another_shape_is_mapped_or_refused(tmp_path):
    numbered = "".join(f"{n}\t{row}\n" for n, row in enumerate(ROWS.splitlines(), 1))
    assert list(read_feature_table(saved(tmp_path, numbered, "input_HMM_fp01.txt")).kds) == [7, 3]
    with pytest.raises(InputError, match="has 3 columns and no header"):
        read_feature_table(saved(tmp_path, "0.1,0.2,3\n0.4,0.5,6\n", "input_HMM_fp01.txt"))


def test_a_note_may_run_over_lines_and_an_inch_sign_opens_no_quote(tmp_path):
    text = 'alpha,note\n1.5,"two\nlines, or\nthree"\n2.5,24" screen\n3.5,a\n4.5,27" screen\n5.5,\n'
    table = read_feature_table(saved(tmp_path, text))
    assert table.features.to_dict("list") == {"alpha": [1.5, 2.5, 3.5, 4.5, 5.5]}


def test_a_column_with_units_in_its_cells_is_not_dropped_silently(tmp_path):
    with pytest.warns(InputWarning, match=r"'pupil' is left out.*'3\.1 mm'"):
        read(saved(tmp_path, "time_s,Cz,pupil\n0,1,3.1 mm\n0.01,2,3.2 mm\n"))


def test_an_empty_column_is_no_feature(tmp_path):
    table = read_feature_table(saved(tmp_path, "alpha,note,beta\n1,,2\n3,,4\n"))
    assert list(table.features) == ["alpha", "beta"]


def test_durations_in_another_unit_are_not_passed_over(tmp_path):
    with pytest.raises(InputError, match="unit of column 'duration_frames' is unknown"):
        read_events(saved(tmp_path, "onset_s,duration_frames,name\n1,500,sleep\n"))


@pytest.mark.filterwarnings("ignore:.*cells have units")
def test_spaces_inside_cells_do_not_shift_the_columns(tmp_path):
    path = saved(tmp_path, "latency\tblink rate\n12 ms\t0.5\n14 ms\t0.7\n")
    assert read_feature_table(path).features.to_dict("list") == {"blink rate": [0.5, 0.7]}


def test_a_closing_row_of_totals_is_no_epoch(tmp_path):
    with pytest.warns(InputWarning, match="line 4, 'Total'"):
        table = read_feature_table(saved(tmp_path, "who,alpha\na,1.5\na,2.5\nTotal,4\n"))
    assert list(table.features["alpha"]) == [1.5, 2.5]


def test_text_past_the_limits_is_refused_unread(tmp_path):
    path = saved(tmp_path, ",".join(f"c{n}" for n in range(5000)) + "\n" + "1.5," * 4999 + "1\n")
    with pytest.raises(InputError, match="5,000 channels, over the limit of 4,096"):
        read(path, rate_hz=100)
    with path.open("r+b") as file:
        file.truncate(2**31 + 1)
    with little_memory(), pytest.raises(InputError, match="bytes of text, over the limit"):
        read(path)


def test_all_rows_that_are_too_long_are_named_at_once(tmp_path):
    (path := tmp_path / "sheet.csv").write_text("subject,path\n1,a,b\n2,c\n3,d,e\n4,f,g\n")
    with pytest.raises(InputError, match=r"line 2 has 3 cells.*line 4, 5\."):
        read_rows(path, ["subject", "path"])


def test_a_rating_is_no_feature_unless_it_is_named(tmp_path):
    (path := tmp_path / "features.csv").write_text("alpha,KSS,theta\n1.5,3,2.5\n2.5,7,0.5\n")
    assert list(read_feature_table(path).features) == ["alpha", "theta"]
    assert list(read_feature_table(path, ["alpha", "kss"]).features) == ["alpha", "KSS"]


def test_labels_are_no_features_in_any_style(tmp_path):
    header = "alpha,TrueLabel,KSSScore,KDSmean,is_drowsy,elapsed_s,SubjectID,EpochNumber"
    table = read_feature_table(saved(tmp_path, f"{header}\n1,2,3,4,5,6,7,8\n"))
    assert list(table.features) == ["alpha"]


def test_of_similar_columns_each_is_found_by_its_own_heading(tmp_path):
    path = saved(tmp_path, "lane_position,lane_position_var,kds_mean,kds_max\n1,2,3,4\n")
    for value, heading in enumerate(["lane_position", "lane_position_var", "kds_mean", "kds_max"]):
        assert read_feature_table(path, [heading]).features.squeeze() == value + 1
    features = read_feature_table(path).features
    assert features.to_dict("list") == {"lane_position": [1], "lane_variance": [2]}
    with pytest.raises(InputError, match="no column of numbers 'kds_min'"):
        read_feature_table(path, ["kds_min"])


def test_seven_columns_of_another_name_are_not_silently_the_thesiss(tmp_path):
    with pytest.warns(InputWarning, match="is taken for a table of the thesis"):
        read_feature_table(saved(tmp_path, "1.5,2,3,4,5,6,0\n1.1,2,3,4,5,6,1\n"))
