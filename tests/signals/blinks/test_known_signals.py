import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.signals.blinks.scoring import counts, f1, match
from tests.signals.blinks.synthetic import (
    BLINK_UV,
    ac_coupled,
    glance,
    lid,
    ordinary_blinks,
    ramp,
    recording,
    times,
)
from vigilflow import detect_blinks
from vigilflow.signals.blinks import find_blinks

RATE_HZ = 256
TIME_S = times(70, RATE_HZ)
STARTS_S = np.array([2.0, 5.0, 9.0, 13.0, 56.0, 59.0, 63.0, 67.0])  # each test fills the middle
BLINKS = ordinary_blinks(TIME_S, STARTS_S)
NOISE = np.random.default_rng(0).normal(0, 0.02, TIME_S.size)
KINDS = ["dc", "ac", "eeg", "eyelid"]


def eog(added=0.0):
    """Return EOG with the ordinary blinks, and with this movement added."""
    return BLINK_UV * (BLINKS + NOISE + added)


def eyelid(added=0.0):
    """Return an eyelid's opening with the ordinary blinks, and with this closure added."""
    return np.maximum(10 * (1 - BLINKS + NOISE - added), 0)


def during(start_s, end_s):
    """Return a mask of the samples between two times."""
    return (start_s <= TIME_S) & (end_s > TIME_S)


def extra_blinks(signal):
    """Return what is found beside the ordinary blinks, all of which must be found too."""
    blinks = detect_blinks(signal, RATE_HZ)
    ordinary = match(blinks, pd.DataFrame({"start_s": STARTS_S, "end_s": STARTS_S + 0.3})) >= 0
    assert ordinary.sum() == STARTS_S.size
    assert not blinks.long[ordinary].any()
    return blinks[~ordinary]


def assert_one_long_blink(blinks, start_s, end_s, within_s=0.15):
    """Assert that there is exactly one blink, which is long and has these ends."""
    assert blinks.long.tolist() == [True]
    assert blinks.start_s.item() == pytest.approx(start_s, abs=within_s)
    assert blinks.end_s.item() == pytest.approx(end_s, abs=within_s)


@pytest.mark.parametrize("noise", [0.0, 0.005])
@pytest.mark.parametrize("rate_hz", [60, 100, 491.67, 4096])
def test_measures_are_those_of_the_blink(rate_hz, noise):
    time_s = times(16, rate_hz)
    shut = ordinary_blinks(time_s, STARTS_S[:4])
    shut += np.random.default_rng(0).normal(0, noise, time_s.size)
    blinks = detect_blinks(BLINK_UV * shut, rate_hz)
    np.testing.assert_allclose(blinks.start_s, STARTS_S[:4], atol=0.03)
    np.testing.assert_allclose(blinks.peak_s, STARTS_S[:4] + 0.1, atol=0.02)
    np.testing.assert_allclose(blinks.end_s, STARTS_S[:4] + 0.3, atol=0.03)
    np.testing.assert_allclose(blinks.duration_s, blinks.end_s - blinks.start_s)
    np.testing.assert_allclose(blinks.amplitude, BLINK_UV, rtol=0.05)
    np.testing.assert_allclose(blinks.closing_velocity, BLINK_UV * np.pi / 2 / 0.1, rtol=0.1)
    np.testing.assert_allclose(blinks.opening_velocity, BLINK_UV * np.pi / 2 / 0.2, rtol=0.1)


@pytest.mark.parametrize("rate_hz", [25, 120, 1000])
@pytest.mark.parametrize("kind", KINDS)
def test_mixed_recordings_agree_with_their_truth(kind, rate_hz):
    total, rightly_long = np.zeros(3), []
    for seed in range(100, 104):
        signal, truth = recording(kind, seed, rate_hz)
        blinks = detect_blinks(signal, rate_hz)
        total += counts(blinks, truth)
        rows = match(blinks, truth)
        long = (truth.end_s - truth.start_s).to_numpy()[rows] >= 0.5
        rightly_long.extend((blinks.long == long)[rows >= 0])
    assert f1(*total) > 0.95
    assert np.mean(rightly_long) > 0.95


@given(
    kind=st.sampled_from(["dc", "ac", "eeg"]),
    seed=st.integers(0, 1000),
    gain=st.sampled_from([-1e-6, -1.0, 1e-3, 1e6]),
    offset=st.sampled_from([0.0, -1e5, 1e5]),
)
def test_sign_unit_and_offset_of_eog_do_not_matter(kind, seed, gain, offset):
    signal, _ = recording(kind, seed, 100)
    expected = detect_blinks(signal, 100)
    expected[["amplitude", "closing_velocity", "opening_velocity"]] *= abs(gain)
    pd.testing.assert_frame_equal(detect_blinks(gain * (signal + offset), 100), expected, atol=0)


@given(seed=st.integers(0, 1000), gain=st.sampled_from([-100, 0.1]), offset=st.integers(-50, 50))
def test_an_eyelid_has_the_same_blinks_in_any_unit(seed, gain, offset):
    signal, _ = recording("eyelid", seed, 100)
    expected, blinks = detect_blinks(signal, 100), detect_blinks(gain * (signal + offset), 100)
    np.testing.assert_allclose(
        blinks[["start_s", "end_s"]], expected[["start_s", "end_s"]], atol=0.1
    )


@given(kind=st.sampled_from(KINDS), seed=st.integers(0, 1000), end_s=st.integers(60, 110))
def test_a_trailing_window_shows_the_blinks_of_the_whole(kind, seed, end_s):
    signal, _ = recording(kind, seed, 100, noise=0.02)
    whole = find_blinks(signal, 100)
    window = find_blinks(signal[(end_s - 60) * 100 : end_s * 100], 100, polarity=whole.polarity)
    inside = (whole.start_s > end_s - 59) & (whole.end_s < end_s - 1)
    distances_s = np.abs(whole.peak_s[inside, None] - (window.peak_s + end_s - 60)).min(axis=1)
    assert (distances_s > 0.1).sum() <= 1


def test_a_given_polarity_is_obeyed():
    signal = eog(-0.8 * lid(TIME_S, 30))
    assert len(detect_blinks(signal, RATE_HZ, polarity=1)) == STARTS_S.size
    assert np.abs(detect_blinks(signal, RATE_HZ, polarity=-1).peak_s - 30.1).min() < 0.03


def test_the_threshold_for_long_is_an_option():
    signal = eog(lid(TIME_S, 30, shut_s=0.5))
    long = [detect_blinks(signal, RATE_HZ, long_s=s).long.sum() for s in (0.2, 0.5, 1.0)]
    assert long == [STARTS_S.size + 1, 1, 0]


def test_a_lone_blink_in_a_short_signal():
    blinks = detect_blinks(eog()[during(1, 3)], RATE_HZ)
    np.testing.assert_allclose(blinks.peak_s, [1.1], atol=0.02)


@pytest.mark.parametrize("make", [eog, eyelid])
class TestLids:
    """Test the lid's movements in both kinds of signal."""

    @pytest.mark.parametrize("shut_s", [0.5, 3, 12, 28])
    def test_a_closure_is_one_long_blink(self, make, shut_s):
        blinks = extra_blinks(make(lid(TIME_S, 20, 0.2, shut_s, 0.3)))
        assert_one_long_blink(blinks, 20, 20.5 + shut_s)

    def test_a_slow_blink_is_long(self, make):
        assert_one_long_blink(extra_blinks(make(lid(TIME_S, 20, 1, 0, 1))), 20, 22, within_s=0.25)

    def test_halts_and_flutter_do_not_split_a_closure(self, make):
        closing = 0.5 * ramp(TIME_S, 20, 0.2) + 0.5 * ramp(TIME_S, 20.8, 0.2)
        flutter = 0.35 * ordinary_blinks(TIME_S, [22, 23.5])
        blinks = extra_blinks(make(closing - flutter - ramp(TIME_S, 25, 0.3)))
        assert_one_long_blink(blinks, 20, 25.3)

    def test_a_cluster_stays_separate_blinks(self, make):
        starts_s = 20 + 0.33 * np.arange(5)
        blinks = extra_blinks(make(ordinary_blinks(TIME_S, starts_s)))
        np.testing.assert_allclose(blinks.peak_s, starts_s + 0.1, atol=0.03)

    def test_a_half_blink_counts_and_a_twitch_does_not(self, make):
        blinks = extra_blinks(make(0.5 * lid(TIME_S, 20) + 0.15 * lid(TIME_S, 30)))
        np.testing.assert_allclose(blinks.peak_s, [20.1], atol=0.03)

    def test_closures_alone_are_found(self, make):
        shut = sum(lid(TIME_S, start_s, 0.2, 2, 0.3) for start_s in range(3, 65, 8))
        blinks = detect_blinks(make(shut - BLINKS), RATE_HZ)
        np.testing.assert_allclose(blinks.start_s, range(3, 65, 8), atol=0.1)

    def test_an_unfinished_closure_is_not_reported(self, make):
        assert extra_blinks(make(ramp(TIME_S, 68.5, 0.2))).empty

    def test_a_lost_eye_between_closing_and_opening_was_shut(self, make):
        signal = make(lid(TIME_S, 20, 0.2, 3, 0.3))
        signal[during(20.4, 23)] = np.nan
        assert_one_long_blink(extra_blinks(signal), 20, 23.5)

    def test_a_lost_open_eye_is_no_blink(self, make):
        signal = make()
        signal[during(20, 20.2) | during(25, 28) | during(0, 1) | during(69, 70)] = np.nan
        assert extra_blinks(signal).empty

    def test_scattered_missing_samples_are_bridged(self, make):
        lost = np.random.default_rng(1).random(TIME_S.size) < 0.3
        assert extra_blinks(np.where(lost, np.nan, make())).empty


class TestEyelid:
    """Test what only an eyelid's opening shows."""

    def test_an_eye_shut_most_of_the_time_keeps_its_polarity(self):
        shut = sum(lid(TIME_S, start_s, 0.2, 2.8, 0.2) for start_s in range(1, 65, 5))
        for offset in (0, 100):
            blinks = detect_blinks(eyelid(shut - BLINKS) + offset, RATE_HZ)
            np.testing.assert_allclose(blinks.start_s, range(1, 65, 5), atol=0.1)

    def test_a_closure_that_reads_exactly_zero(self):
        assert_one_long_blink(extra_blinks(np.where(during(20, 24), 0, eyelid())), 20, 24)

    def test_an_eye_lost_while_shut_and_found_open(self):
        signal = eyelid(lid(TIME_S, 20, 0.2, 2, 0.2))
        signal[during(21, 22.5)] = np.nan
        assert_one_long_blink(extra_blinks(signal), 20, 22.5)

    def test_an_eye_lost_half_way_down(self):
        shut = lid(TIME_S, 20, 0.2, 2, 0.2)
        assert_one_long_blink(extra_blinks(np.where(shut > 0.5, np.nan, eyelid(shut))), 20, 22.4)

    def test_a_lid_that_creeps_shut(self):
        blinks = extra_blinks(eyelid(lid(TIME_S, 20, 8, 2, 0.3)))
        assert blinks.long.tolist() == [True]
        assert 20 < blinks.start_s.item() < 26
        assert blinks.end_s.item() == pytest.approx(30.3, abs=0.1)

    def test_looking_down_is_no_closure(self):
        assert extra_blinks(eyelid(0.4 * lid(TIME_S, 20, 0.1, 2, 0.1))).empty

    def test_whole_pixels_at_video_rate(self):
        time_s = times(70, 30)
        noise = np.random.default_rng(0).normal(0, 0.2, time_s.size)
        pixels = (8 * (1 - ordinary_blinks(time_s, STARTS_S)) + noise).round()
        np.testing.assert_allclose(detect_blinks(pixels, 30).peak_s, STARTS_S + 0.1, atol=0.05)


class TestEog:
    """Test what only EOG shows."""

    @pytest.mark.parametrize("size", [-1.5, -0.5, 0.5, 1.0, 1.5])
    @pytest.mark.parametrize("held_s", [0.2, 1.0, 4.0])
    def test_glances_are_no_blinks(self, size, held_s):
        gaze = size * sum(glance(TIME_S, start_s, held_s) for start_s in (20, 30, 40))
        assert extra_blinks(eog(gaze)).empty
        assert detect_blinks(eog(gaze - BLINKS), RATE_HZ).empty

    def test_the_time_between_slow_glances_down_is_no_closure(self):
        gaze = -sum(lid(TIME_S, start_s, 0.15, 0.6, 0.15) for start_s in (20, 25, 30))
        assert extra_blinks(eog(gaze)).empty

    @pytest.mark.parametrize("size", [-0.6, 0.6])
    def test_a_blink_may_carry_a_gaze_shift(self, size):
        blinks = extra_blinks(eog(lid(TIME_S, 20) + size * ramp(TIME_S, 20.08, 0.06)))
        assert blinks.long.tolist() == [False]

    @pytest.mark.parametrize(("size", "period_s"), [(20, 200), (3, 20), (1, 10), (0.3, 4)])
    def test_drift_is_no_blink(self, size, period_s):
        drift = size * np.sin(2 * np.pi * TIME_S / period_s)
        assert extra_blinks(eog(drift)).empty
        assert detect_blinks(eog(drift - BLINKS), RATE_HZ).empty

    @pytest.mark.parametrize("fill", [np.nan, 0.0, "held"])
    @pytest.mark.parametrize("before_uv", [-5000, -400, -200, 0, 200, 5000])
    def test_rezeroing_gaps_are_no_blinks(self, fill, before_uv):
        signal = eog() + before_uv * during(0, 20) + 150 * during(26.3, 40)
        for start_s in (20, 40):
            last = signal[start_s * RATE_HZ - 1]
            signal[during(start_s, start_s + 6.3)] = last if fill == "held" else fill
        assert extra_blinks(signal).empty

    def test_a_blink_cut_by_a_gap_is_no_closure(self):
        signal = eog(lid(TIME_S, 20))
        signal[during(20.1, 26.4)] = np.nan
        assert extra_blinks(signal).empty

    @pytest.mark.parametrize("size", [-30, -1, 1, 30])
    def test_steps_and_pops_are_no_blinks(self, size):
        pop = during(45, 70) * np.exp(-np.abs(TIME_S - 45) / 0.4)
        assert extra_blinks(eog(size * (during(20, 26) + pop))).empty

    @pytest.mark.parametrize("time_constant_s", [0.3, 1.0, 3.0, 10.0])
    def test_a_closure_through_ac_coupling_is_one_long_blink(self, time_constant_s):
        signal = ac_coupled(eog(lid(TIME_S, 20, 0.15, 4, 0.2)), RATE_HZ, time_constant_s)
        assert_one_long_blink(extra_blinks(signal), 20, 24.35)

    def test_a_closure_beyond_the_amplifiers_range(self):
        signal = np.minimum(eog(1.5 * lid(TIME_S, 20, 0.2, 3, 0.3)), 1.2 * BLINK_UV)
        assert_one_long_blink(extra_blinks(signal), 20, 23.5)

    def test_hum_spikes_and_bursts_are_no_blinks(self):
        rng = np.random.default_rng(2)
        hum = 0.5 * np.sin(2 * np.pi * 50 * TIME_S)
        muscle = during(20, 25) * rng.normal(0, 0.6, TIME_S.size)
        alpha = during(30, 35) * 0.5 * np.sin(2 * np.pi * 10 * TIME_S)
        spikes = 100 * np.isin(np.arange(TIME_S.size), [40 * RATE_HZ, 45 * RATE_HZ])
        for disturbance in (hum, muscle, alpha, spikes):
            assert extra_blinks(eog(disturbance)).empty


@given(seed=st.integers(0, 1000), baseline_uv=st.integers(-500, 500))
def test_eog_that_is_known_to_be_no_eyelid_reads_the_same_at_any_baseline(seed, baseline_uv):
    signal, _ = recording("dc", seed, 100)
    moved = detect_blinks(signal - np.median(signal) + baseline_uv, 100, eyelid=False)
    pd.testing.assert_frame_equal(moved, detect_blinks(signal, 100))
