import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation

from tests.signals.imputation.trials import ar_process
from vigilflow import impute_ar

RATE_HZ = 100
both_forms = pytest.mark.parametrize("causal", [True, False])
any_gaps = st.lists(st.tuples(st.integers(0, 1499), st.integers(1, 400)), max_size=12)


def pupil_mm(*gaps, seed=0):
    """Return a slowly changing pupil with gaps, each given as a start and a length."""
    signal = 4 + 0.02 * ar_process([0.98], 1500, seed)
    for start, length in gaps:
        signal[start : start + length] = np.nan
    return signal


def with_spikes(signal, seed):
    """Return the signal with 3% of its samples lowered by 1."""
    return signal - (np.random.default_rng(seed).random(len(signal)) < 0.03)


@given(any_gaps, st.integers(0, 99), st.booleans())
def test_only_gaps_and_their_edges_change_and_values_stay_in_range(gaps, seed, causal):
    signal = with_spikes(pupil_mm(*gaps, seed=seed), seed)
    before = signal.copy()
    filled = impute_ar(signal, RATE_HZ, causal)
    far = ~binary_dilation(np.isnan(signal), iterations=10)
    np.testing.assert_array_equal(filled[far], signal[far])
    np.testing.assert_array_equal(signal, before)
    assert not (filled < np.nanmin(signal, initial=9)).any()
    assert not (filled > np.nanmax(signal, initial=0)).any()


@given(any_gaps, st.integers(0, 99), st.integers(10, 1499))
def test_the_causal_form_looks_no_further_ahead_than_an_edge(gaps, seed, stop):
    signal = with_spikes(pupil_mm(*gaps, seed=seed), seed)
    early, whole = impute_ar(signal[:stop], RATE_HZ), impute_ar(signal, RATE_HZ)
    np.testing.assert_allclose(early[: stop - 10], whole[: stop - 10], rtol=1e-12)


@given(any_gaps, st.floats(-6, 6), st.floats(-100, 100), st.booleans())
def test_unit_and_origin_do_not_matter(gaps, log_scale, offset, causal):
    signal, scale = pupil_mm(*gaps), -(10**log_scale)
    converted = impute_ar((signal + offset) * scale, RATE_HZ, causal) / scale - offset
    np.testing.assert_allclose(converted, impute_ar(signal, RATE_HZ, causal), atol=1e-6)


@both_forms
def test_the_edges_of_a_closure_are_replaced_and_do_not_steer_the_fill(causal):
    truth, signal = pupil_mm(), pupil_mm((1000, 30))
    signal[995:1000] -= np.linspace(0.4, 2, 5)
    signal[1030:1037] -= np.linspace(2.1, 0.3, 7)
    filled = impute_ar(signal, RATE_HZ, causal)
    np.testing.assert_array_equal(np.flatnonzero(filled != signal), np.arange(995, 1037))
    assert np.abs(filled - truth).max() < 0.35
    untrimmed = impute_ar(signal, RATE_HZ, causal, edge_s=0)
    np.testing.assert_array_equal(np.flatnonzero(untrimmed != signal), np.arange(1000, 1030))


def test_a_saccade_that_ended_before_the_gap_is_no_edge():
    gaze = pupil_mm((1000, 30))
    gaze[994:] += 5
    filled = impute_ar(gaze, RATE_HZ)
    np.testing.assert_array_equal(filled[:1000], gaze[:1000])
    assert filled[1000] == pytest.approx(gaze[999], abs=1)


@both_forms
def test_a_saccade_that_still_wobbles_is_no_edge(causal):
    gaze = pupil_mm((1000, 30))
    gaze[994:] += 5
    gaze[996:1000] += [0.6, -0.6, 0.5, -0.3]
    np.testing.assert_array_equal(impute_ar(gaze, RATE_HZ, causal)[:1000], gaze[:1000])


@pytest.mark.parametrize(("comes_back", "trimmed"), [(False, 0), (True, 4)])
def test_the_two_sided_form_tells_a_saccade_from_a_lid_by_the_far_side(comes_back, trimmed):
    gaze = pupil_mm((1000, 30))
    gaze[996:1000] += [1, 2, 3, 4]
    gaze[1030:] += 0 if comes_back else 5
    assert np.count_nonzero(impute_ar(gaze, RATE_HZ, causal=False) != gaze) == 30 + trimmed


def test_gaze_does_not_drift_back_to_a_mean_that_it_crossed_once():
    gaze = np.random.default_rng(0).normal(0, 0.1, 100) + 10 * (np.arange(100) >= 30)
    gaze[50:] = np.nan
    np.testing.assert_allclose(impute_ar(gaze, RATE_HZ)[50:], 10, atol=0.4)


@both_forms
def test_a_stray_sample_within_a_closure_is_replaced(causal):
    signal = pupil_mm((1000, 60))
    signal[1030] = 1
    assert impute_ar(signal, RATE_HZ, causal).min() > 3.5


@both_forms
def test_gaps_close_together_are_all_filled(causal):
    signal = pupil_mm(*((start, 8) for start in range(600, 1400, 12)))
    filled = impute_ar(signal, RATE_HZ, causal)
    assert np.abs(filled - pupil_mm()).max() < 0.2


def test_a_gap_at_the_start_needs_the_two_sided_form():
    signal = pupil_mm((0, 20), (1480, 20))
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(impute_ar(signal, RATE_HZ))), range(20))
    assert np.abs(impute_ar(signal, RATE_HZ, causal=False) - pupil_mm()).max() < 0.35


@pytest.mark.parametrize(
    ("causal", "length", "left"),
    [(True, 100, []), (False, 100, []), (True, 101, [700]), (False, 101, range(600, 701))],
)
def test_a_gap_past_the_limit_stays_missing(causal, length, left):
    filled = impute_ar(pupil_mm((600, length)), RATE_HZ, causal, max_gap_s=1)
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(filled)), left)


@both_forms
@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        ([], []),
        ([np.nan] * 50, [np.nan] * 50),
        ([2, np.nan], [2, 2]),
        ([2, 2, np.inf, 2], [2] * 4),
        (np.ma.masked_equal([3, 3, 0, 3], 0), [3] * 4),
    ],
)
def test_signals_with_little_to_go_on(signal, expected, causal):
    np.testing.assert_array_equal(impute_ar(signal, RATE_HZ, causal), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signal": np.ones((2, 9))}, "one channel at a time"),
        ({"signal": ["a"]}, "real numbers"),
        ({"signal": [1j]}, "complex"),
        ({"rate_hz": 0}, "rate_hz is 0"),
        ({"fit_s": np.nan}, "fit_s is nan"),
        ({"max_gap_s": -1}, "max_gap_s is -1"),
        ({"edge_s": None}, "edge_s is None"),
        ({"max_order": 2.5}, "max_order is 2.5"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        impute_ar(**{"signal": [1.0], "rate_hz": RATE_HZ} | arguments)
