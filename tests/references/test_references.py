import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import hmean

from tests.support import blink_wave, channel, cleaned, settings
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.io.recording import Event
from vigilflow.io.tables.events import read_responses
from vigilflow.references import REFERENCES, complete_reference, kds, to_labels

ANY_CHANNEL = channel("lane", np.zeros(10), 1)


def compute_reference(kind, recording, time_s, epoch_s=2, **options):
    """Return a reference's values at these times, with its defaults and these options."""
    reference = complete_reference({"kind": kind, **options}, None, "test")
    return REFERENCES[kind].compute(
        recording, np.array(time_s, float), settings(epoch_s, reference)
    )


def test_labels_leave_the_middle_out():
    labels = to_labels(np.array([300, 400, 450, 500, np.nan]), [[None, 400], [500, None]])
    np.testing.assert_array_equal(labels, [0, 0, np.nan, 1, np.nan])


def test_reaction_time_is_a_harmonic_mean_from_60_s_before_to_3_s_after():
    trials = [(5, 0.9), (10, 0.3), (30, 0.05), (40, 0.4), (73, 0.6), (74, 2), (200, np.inf)]
    recording = cleaned(ANY_CHANNEL, responses=[Event(*trial, "response") for trial in trials])
    values = compute_reference("reaction-time", recording, [58, 70, 150, 210])
    np.testing.assert_allclose(values, [np.nan, hmean([300, 400, 600]), np.nan, 10_000])


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 12)), min_size=1, max_size=6))
def test_annotated_share_equals_counting_seconds(spans):
    events = sorted(Event(start, length, " Nap") for start, length in spans)
    covered = np.array([any(a <= second < a + n for a, n in spans) for second in range(60)])
    recording = cleaned(ANY_CHANNEL, events=events, annotation="nap")
    shares = compute_reference("annotation", recording, range(4, 61, 4), epoch_s=4)
    np.testing.assert_allclose(shares, covered.reshape(-1, 4).mean(axis=1))


def test_an_absent_or_instant_annotation_is_not_passed_over():
    events = [Event(1, 0, "microsleep")]
    with pytest.warns(InputWarning, match="Did you mean 'microsleep'"):
        compute_reference(
            "annotation", cleaned(ANY_CHANNEL, events=events, annotation="microslep"), [2]
        )
    with pytest.raises(InputError, match="no duration"):
        compute_reference(
            "annotation", cleaned(ANY_CHANNEL, events=events, annotation="microsleep"), [2]
        )


def test_hits_count_in_their_own_window():
    events = [Event(onset_s, 0, "Rumble strip") for onset_s in (0, 19.9, 20, 55)]
    assert list(compute_reference("hits", cleaned(ANY_CHANNEL, events=events), [20, 40, 80])) == [
        2,
        1,
        0,
    ]


def test_perclos_counts_eyes_that_are_four_fifths_closed():
    # From 10 to 1.5, four fifths of the way end at 3.2.
    opening = np.full(60 * 30, 10.0)
    opening[300:480], opening[900:1200] = 1.5, 3.5
    values = compute_reference("perclos", cleaned(channel("eyelid", opening, 30)), [20, 40, 60], 20)
    np.testing.assert_allclose(values, [np.nan, 6 / 40, 6 / 60])


def test_kds_worked_by_hand():
    # One blink across a bin's edge, two in one bin, and a closure that fills three bins.
    long_blinks_s = np.array([[1.8, 2.5], [8.1, 8.7], [9.2, 9.8], [22.5, 27.4]])
    seen_s = np.r_[0:30:0.1, 36:60:0.1]
    bins = kds.drowsy_bins(long_blinks_s, seen_s, 10, 60)
    assert list(np.flatnonzero(bins == 1)) == [1, 4, 11, 12, 13]
    np.testing.assert_allclose(kds.score(bins, np.array([20, 40, 60]), 20), [20, 300 / 7, 0])
    smoothed = kds.smooth(np.array([10, 20, np.nan, 30, 40, 50.0]), 5)
    np.testing.assert_allclose(smoothed, [10, 15, 15, 20, 25, 35])


def test_kds_from_raw_eog():
    blinks_s = [(start + 0.4, 0.9 if start >= 100 else 0.25) for start in range(2, 200, 4)]
    signal = np.random.default_rng(0).normal(0, 3, 200 * 128) + 250 * blink_wave(200, 128, blinks_s)
    assert list(compute_reference("kds", cleaned(channel("VEOG", signal, 128)), [100, 200])) == [
        0,
        50,
    ]


def test_the_error_rate_counts_wrong_slow_and_missed_responses(tmp_path):
    rows = ["1,1.3,0", "10,10.3,1", "20,20.3,0", "30,30.6,1", "40,,", "50,50.4,TRUE", "135,135.9,1"]
    (tmp_path / "r.csv").write_text("\n".join(["stimulus_s,response_s,correct", *rows]))
    recording = cleaned(ANY_CHANNEL, responses=read_responses(tmp_path / "r.csv"))
    np.testing.assert_allclose(
        compute_reference("error-rate", recording, [100, 120, 130]), [np.nan, 4 / 6, 3 / 5]
    )
    assert compute_reference("error-rate", recording, [130], lapse_s=5) == 2 / 5


def test_an_annotation_window_is_never_shorter_than_the_epoch():
    recording = cleaned(ANY_CHANNEL, events=[Event(35, 25, "nap")], annotation="nap")
    assert list(compute_reference("annotation", recording, [20, 40], epoch_s=20, window_s=2)) == [
        0,
        0.25,
    ]


def test_kds_counts_a_tracker_that_loses_the_closing_eye():
    opening = 10 * (1 - blink_wave(100, 60, [(start + 0.2, 1.5) for start in range(4, 100, 10)]))
    opening += np.random.default_rng(0).normal(0, 0.05, len(opening))
    opening[opening < 5] = np.nan
    assert list(compute_reference("kds", cleaned(channel("eyelid", opening, 60)), [100])) == [20]


def test_one_long_blink_at_the_start_makes_no_epoch_drowsy():
    blinks_s = [(1.0, 0.9), *((start, 0.25) for start in range(4, 120, 4))]
    signal = np.random.default_rng(0).normal(0, 3, 120 * 128) + 250 * blink_wave(120, 128, blinks_s)
    values = compute_reference("kds", cleaned(channel("VEOG", signal, 128)), [4, 48, 50, 100])
    np.testing.assert_allclose(values, [np.nan, np.nan, 4, 2])


def test_no_hit_falls_between_long_epochs():
    recording = cleaned(ANY_CHANNEL, events=[Event(35, 0, "rumble strip")])
    assert list(compute_reference("hits", recording, [30, 60], epoch_s=30)) == [0, 1]


def test_a_button_that_was_not_recorded_makes_nobody_drowsy():
    recording = cleaned(ANY_CHANNEL, events=[Event(s, 0, "251") for s in range(5, 90, 5)])
    with pytest.warns(InputWarning, match="not one response"):
        values = compute_reference("reaction-time", recording, [70, 80], stimulus=251, response=253)
    assert np.isnan(values).all()


@pytest.mark.parametrize(("name", "value"), [("KSS-7", 7), ("KSS_7", 7), ("KSS -1", -1)])
def test_a_hyphen_after_a_ratings_name_is_no_minus(name, value):
    assert compute_reference("rating", cleaned(ANY_CHANNEL, events=[Event(9, 0, name)]), [4]) == [
        value
    ]


def test_kds_refuses_an_eyelid_too_slow_for_blinks():
    with pytest.raises(InputError, match="eyelid has 5 Hz, too slow to show blinks"):
        compute_reference("kds", cleaned(channel("eyelid", np.full(500, 10.0), 5)), [100])


def test_a_subjects_shift_of_speed_makes_no_lapse_and_answers_no_miss():
    def with_speed_shift(kind, reaction_s, shift_hz):
        """Return the reference for equal reaction times, with the speeds shifted."""
        responses = [Event(onset_s, reaction_s, "response") for onset_s in range(5, 130, 5)]
        lane = channel("lane", np.zeros(130), 1, "m")
        return compute_reference(
            kind, cleaned(lane, responses=responses, speed_shift_hz=shift_hz), [125]
        )

    assert with_speed_shift("error-rate", 0.45, -0.3) == 0
    assert with_speed_shift("reaction-time", 0.5, -0.4) == pytest.approx(625)
    assert with_speed_shift("reaction-time", np.inf, 0.3) == 10_000
