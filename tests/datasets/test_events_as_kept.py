"""Tables of events, responses and ratings as labs keep them, placed in their recordings."""

import warnings
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import edfio
import mne
import numpy as np
import openpyxl
import pandas as pd
import pytest

import vigilflow as vf
from vigilflow.config.settings import Cleaning
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.datasets.folder_scan import scan_folder
from vigilflow.datasets.loading import cleaner_of, load_recording, read_events_or_responses
from vigilflow.signals.storage import read_cleaned, write_cleaned

OPTIONS = {"kind": "sheet", "channels": {}, "duration_s": None, "features": None}
# The first of February, which is also a valid date with the month first.
START = datetime(2024, 2, 1, 23, 58)
BERLIN, NEW_YORK = ZoneInfo("Europe/Berlin"), ZoneInfo("America/New_York")
SPANS = [(30.0, 15.0), (110.0, 20.0), (400.0, 30.0)]


def edf(folder, start=START, duration_s=600, rate_hz=1):
    values = np.random.default_rng(0).normal(0, 10, duration_s * rate_hz)
    signal = edfio.EdfSignal(values, rate_hz, label="EEG C3-M2", physical_dimension="uV")
    about = edfio.Recording(startdate=start.date())
    file = edfio.Edf([signal], starttime=start.time(), recording=about, data_record_duration=60)
    file.write(path := folder / "night.edf")
    return path


def entry_of(path, table, key="events", **cells):
    if isinstance(table, str):
        (path.parent / "table.csv").write_text(table)
        table = path.parent / "table.csv"
    names = {"subject": "s", "session": "1", "recording": "r"}
    return names | {"sources": [{"path": str(path)}], key: str(table)} | cells


def placed(path, table, key="events", **cells):
    """The table's onsets and durations in the recording, and all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recording = load_recording(entry_of(path, table, key, **cells), OPTIONS)
    spans = [(round(e.onset_s, 3), round(e.duration_s, 3)) for e in getattr(recording, key)]
    return spans, " ".join(str(warning.message) for warning in caught)


def spans_table(write, start=START, spans=SPANS, header="Start time;End time;Event"):
    times = [(start + timedelta(seconds=a), start + timedelta(seconds=a + n)) for a, n in spans]
    return "\n".join([header, *(f"{write(onset)};{write(end)};nap" for onset, end in times), ""])


def excel_days(time):
    return (time - datetime(1899, 12, 30)) / timedelta(days=1)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%H:%M:%S", "%H:%M:%S,%f", "%H.%M.%S", "%I:%M:%S %p", "%Y-%m-%d %H:%M:%S"),
        *("%Y-%m-%dT%H:%M:%S.%f+01:00", "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"),
        *(
            "%d/%m/%y %H:%M:%S",
            "%d-%b-%Y %H:%M:%S",
            "%a, %b %d, %Y %H:%M:%S",
            "%Y/%m/%d %H:%M:%S CET",
        ),
    ],
)
def test_a_wall_clock_across_midnight(tmp_path, spelling):
    assert placed(edf(tmp_path), spans_table(lambda t: t.strftime(spelling))) == (SPANS, "")


def test_excels_times(tmp_path):
    path = edf(tmp_path)
    assert placed(path, spans_table(excel_days)) == (SPANS, "")
    spans, said = placed(path, spans_table(lambda time: excel_days(time) % 1))
    assert spans == SPANS and "fractions of a day" in said
    for cell in (lambda time: time, datetime.time):
        book = openpyxl.Workbook()
        book.active.append(["Onset", "Duration", "Event"])
        for at_s in (30, 120, 400):
            book.active.append([cell(START + timedelta(seconds=at_s)), timedelta(seconds=9), "a"])
        book.save(tmp_path / "e.xlsx")
        assert placed(path, tmp_path / "e.xlsx") == ([(30, 9), (120, 9), (400, 9)], "")


@pytest.mark.parametrize("per_second", [1, 1000])
def test_unix_times_need_the_labs_zone(tmp_path, per_second):
    table = spans_table(lambda time: int(time.replace(tzinfo=BERLIN).timestamp() * per_second))
    assert placed(edf(tmp_path), table, time_zone="Europe/Berlin") == (SPANS, "")
    spans, said = placed(edf(tmp_path), table)
    assert spans == SPANS and "1 h apart" in said
    table = f"onset,name\n{1_706_835_000 * per_second},a\n"
    assert "time_zone" in placed(edf(tmp_path, duration_s=28_800), table)[1]


def test_notes_by_the_local_clock_beside_unix_stamps(tmp_path):
    stamps = START.replace(tzinfo=NEW_YORK).timestamp() + np.arange(6000) / 10
    pd.DataFrame({"timestamp": stamps, "pupil": 3.0}).to_csv(
        path := tmp_path / "s.csv", index=False
    )
    table = spans_table(datetime.time)
    assert placed(path, table, time_zone="America/New_York") == (SPANS, "")
    spans, said = placed(path, table)
    assert spans == SPANS and "5 h apart" in said


CHANGES = [
    (datetime(2024, 3, 30, 23), BERLIN),
    (datetime(2024, 10, 26, 23), BERLIN),
    (datetime(2023, 3, 11, 23), NEW_YORK),
    (datetime(2023, 11, 4, 23), NEW_YORK),
]


@pytest.mark.parametrize(("start", "zone"), CHANGES)
@pytest.mark.parametrize("spelling", ["%H:%M:%S", "%d.%m.%Y %H:%M:%S"])
def test_a_change_of_daylight_saving(tmp_path, start, zone, spelling):
    path, start_utc = edf(tmp_path, start, 25_200), start.replace(tzinfo=zone).astimezone(UTC)

    def table(spans, spelling=spelling):
        return spans_table(lambda t: t.astimezone(zone).strftime(spelling), start_utc, spans)

    epochs, sparse = [(at_s, 300) for at_s in range(0, 21_600, 300)], [(600, 5), (18_600, 5)]
    for spans in (epochs, sparse):
        assert placed(path, table(spans), time_zone=zone.key) == (spans, "")
        assert placed(path, table(spans, f"{spelling}%z")) == (spans, "")
    spans, said = placed(path, table(epochs))
    assert spans == epochs and "daylight saving" in said
    assert "an hour off" in placed(path, table(sparse))[1]
    assert "an hour off" in placed(path, table(sparse[1:], f"{spelling}%z"))[1]


def test_a_repeated_or_skipped_hour_is_not_guessed_in_silence(tmp_path):
    table, zone = "onset,name\n02:30:00,nap\n", {"time_zone": "Europe/Berlin"}
    assert "repeated hour" in placed(edf(tmp_path, CHANGES[1][0], 21_600), table, **zone)[1]
    with pytest.raises(InputError, match="does not exist in Europe/Berlin"):
        placed(edf(tmp_path, CHANGES[0][0], 21_600), table, **zone)
    table = "onset,name\n02:59:00,a\n02:59:30,a\n02:00:00,a\n02:00:30,a\n"
    assert "an hour off" in placed(edf(tmp_path, datetime(1985, 1, 1, 23), 21_600), table)[1]


def test_a_recording_without_a_start(tmp_path):
    path, table = edf(tmp_path, datetime(1985, 1, 1)), spans_table(datetime.time)
    with pytest.raises(InputError, match=r"does not state when it starts.*recording_start"):
        placed(path, table)
    for start in ("2024-02-01 23:58:00", "23:58"):
        assert placed(path, table, recording_start=start) == (SPANS, "")
    with pytest.raises(InputError, match=r"01/02/2024 23:58' is not clear"):
        placed(path, table, recording_start="01/02/2024 23:58")


def test_what_lies_outside_is_said(tmp_path):
    rows = "".join(f"{at_s},a\n" for at_s in range(5, 610, 10))
    assert "1 of its 61 times lie outside" in placed(edf(tmp_path), f"onset,name\n{rows}")[1]
    with pytest.raises(InputError, match="which starts at 2024-02-01 23:58:00"):
        placed(edf(tmp_path), spans_table(str, START + timedelta(days=3)))
    with pytest.raises(InputError, match="all lie outside"):
        placed(edf(tmp_path), "Date,Time,Event\n05.02.2024,23:59:00,a\n")


@pytest.mark.parametrize(
    "table",
    [
        "onset_ms,duration_ms,name\n90000,45000,a\n",
        "onset [ns],duration_us,name\n90000000000,45000000,a\n",
        "Onset [min];Duration (sec);Label\n1,5;45;a\n",
        "start (h),stop,name\n0.025,0.0375,a\n",
        "startTimeMs,endTimeMs,event\n90000,135000,a\n",
        "Time in minutes,End (s),event\n1.5,135,a\n",
        "onset,duration,name\nms,s,\n90000,45,a\n",
        "onset (mm:ss),end (mm:ss),name\n1:30,2:15,a\n",
        "elapsed,duration,name\n00:01:30,00:00:45,a\n",
        "Date,Time,Duration[s],Event\n01.02.2024,23:59:30,45,a\n",
    ],
)
def test_units_and_notations_in_the_heading(tmp_path, table):
    assert placed(edf(tmp_path), table) == ([(90, 45)], "")


def test_small_numbers_and_stopwatches_are_no_times_of_day(tmp_path):
    path = edf(tmp_path, datetime(2024, 2, 1, 10))
    assert placed(path, "onset,name\n0.51234,a\n1.23412,a\n") == ([(0.512, 0), (1.234, 0)], "")
    assert placed(path, "onset,name\n00:01:00,a\n0:03:00,a\n") == ([(60, 0), (180, 0)], "")
    assert placed(edf(tmp_path), "onset,name\n00:00:00,a\n00:01:00,a\n")[0] == [(0, 0), (60, 0)]


def test_a_time_that_may_be_a_stopwatchs_is_said_to_be_unclear(tmp_path):
    spans, said = placed(edf(tmp_path, duration_s=28_800), "onset,name\n01:00:00,a\n")
    assert spans == [(3720, 0)] and "may also be hours from the start" in said


@pytest.mark.parametrize(
    ("table", "epoch_s", "is_assumed"),
    [
        ("W\nW\nN1\nN2\n", 30, True),
        ("0\n0\n1\n2\n", 30, True),
        ("Sleep stage\nW\nW\nN1\nN2\n", 30, True),
        ("Epoch,Stage\n1,W\n2,W\n3,N1\n4,N2\n", 30, True),
        ("Epoch length: 20 s\n\nepoch\tstage\n0\t0\n1\t0\n2\t1\n3\t2\n", 20, False),
        ("stage,duration\nW,20\nW,20\nN1,20\nN2,20\n", 20, False),
        ("onset,description\n0,W\n20,W\n40,N1\n60,N2\n", 20, False),
        (
            "Epoch,Start Time,Stage\n7,23:58:00,0\n8,23:58:30,0\n9,23:59:00,1\n10,23:59:30,2\n",
            30,
            False,
        ),
    ],
)
def test_a_row_for_each_epoch(tmp_path, table, epoch_s, is_assumed):
    spans, said = placed(edf(tmp_path), table)
    assert spans == [(epoch * epoch_s, epoch_s) for epoch in range(4)]
    assert "assumed to last 30 s" in said if is_assumed else not said


def test_hypnograms_with_gaps_changes_and_short_epochs(tmp_path):
    path = edf(tmp_path)
    assert placed(path, "epoch,stage\n2,W\n5,N1\n")[0] == [(30, 30), (120, 30)]
    assert placed(path, "onset,stage\n0,W\n90,N1\n150,W\n")[0] == [(0, 90), (90, 60), (150, 450)]
    assert placed(path, "W\n" * 30)[0][-1] == (580, 20)
    with pytest.raises(InputError, match="line 5 follows a line without a stage"):
        placed(path, "stage\nW\nW\n\nN1\n")
    with pytest.raises(InputError, match="no column 'onset_s'"):
        placed(path, "onset (samples),stage\n0,W\n3000,N1\n")


@pytest.mark.parametrize("name", ["marks.txt", "marks.csv", "marks-annot.fif"])
@pytest.mark.parametrize("date", [None, datetime(2020, 1, 1, 23, 59, 30, 250_000, UTC)])
def test_mnes_annotations_of_a_cropped_file(tmp_path, name, date):
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(np.zeros((1, 3000)), mne.create_info(["O1"], 10, "eeg"), 125)
        raw.set_meas_date(date).set_annotations(mne.Annotations([60, 100.5], [10, 0], ["a", "b"]))
        raw.crop(30).annotations.save(tmp_path / name)
        raw.set_annotations(None).save(tmp_path / "drive_raw.fif")
    spans, said = placed(tmp_path / "drive_raw.fif", tmp_path / name)
    assert spans == [(30, 10), (70.5, 0)]
    assert not said if date else "cropped by 42.5 s" in said


@pytest.mark.parametrize(
    "table",
    [
        "onset\tduration\tresponse_time\n100\tn/a\t0.25\n130\tn/a\tn/a\n",
        "onset,trial_type,response_time\n1,rest,n/a\n100,go,0.25\n130,go,n/a\n",
        "Time,RT (ms),response\n23:59:40,250,space\n00:00:10,,\n",
        "stimulus_ms,response_ms\n100000,100250\n130000,\n",
        "stimulus_time,response_time\n100,100.25\n130,\n",
        "stimulus_time,response_time\n100,0.25\n130,\n",
        "stimulus,response\n23:59:40.000,23:59:40.250\n00:00:10.000,\n",
    ],
)
def test_responses(tmp_path, table):
    path, trials = edf(tmp_path), [(100, 0.25), (130, np.inf)]
    assert placed(path, table, "responses") == (trials, "")
    # As the scores of single stimuli read them, without the signals at hand.
    responses = read_events_or_responses(entry_of(path, table, "responses"), "responses", OPTIONS)
    assert [response[:2] for response in responses] == trials


def test_the_real_logs_serve_as_responses_and_ratings(tmp_path, sample_data):
    path = edf(tmp_path, rate_hz=64)
    for log in sorted((sample_data / "pvt").glob("*PVT_events.tsv")):
        trials = pd.read_csv(log, sep="\t", lineterminator="\n").iloc[:, [0, 2]]
        assert placed(path, log, "responses") == (list(trials.itertuples(index=False)), "")
    log = sample_data / "pvt" / "sub-9001_ses-1_task-sleepiness_events.tsv"
    epochs = vf.extract_features(path, rating_table=str(log), progress=False).set_index("time_s")
    assert epochs.reference[[126, 130, 300, 500]].tolist() == [5, 6, 7, 7]


def test_a_rating_from_before_the_recording_is_said_to_be_unused(tmp_path):
    (table := tmp_path / "kss.csv").write_text("onset (min),KSS\n-2,1\n5,3\n10,8\n")
    with pytest.warns(InputWarning, match="1 of its 3 ratings lie outside"):
        epochs = vf.extract_features(edf(tmp_path, rate_hz=64), rating_table=table, progress=False)
    assert epochs.set_index("time_s").reference[[200, 400]].tolist() == [3, 8]


def test_init_tells_such_tables_from_signals(tmp_path):
    edf(tmp_path, rate_hz=64)
    (tmp_path / "night_stages.csv").write_text("Time,Stage\n23:58:00,W\n23:58:30,N1\n")
    (tmp_path / "night_pvt.tsv").write_text("onset\tresponse_time\n1\t0.3\n")
    samples = {"time": np.arange(200) / 100, "Fz": np.arange(200) % 7, "event": 0}
    pd.DataFrame(samples).to_csv(tmp_path / "day.csv", index=False)
    day, night = scan_folder(tmp_path, []).rows
    assert day["path"] == "day.csv"
    assert (night["events"], night["responses"]) == ("night_stages.csv", "night_pvt.tsv")


def test_ratings_by_the_time_of_day(tmp_path):
    (table := tmp_path / "kss.csv").write_text("Clock time,KSS score\n00:03,3\n00:08,8\n")
    entry = entry_of(edf(tmp_path, rate_hz=64), table, "ratings")
    cleaned = cleaner_of(OPTIONS, Cleaning())(entry)
    write_cleaned(iter([cleaned]), tmp_path / "clean.parquet", {"seed": 0})
    assert read_cleaned(tmp_path / "clean.parquet", entry).started_s == 1_706_831_880
    keys = {"rating_table": table, "recording_start": START + timedelta(minutes=1)}
    epochs = vf.extract_features(edf(tmp_path, rate_hz=64), progress=False, **keys)
    assert epochs.set_index("time_s").reference[[240, 242]].tolist() == [3, 8]
    epochs = vf.extract_features(edf(tmp_path, rate_hz=64), rating_table=table, progress=False)
    assert epochs.set_index("time_s").reference[[300, 302]].tolist() == [3, 8]
