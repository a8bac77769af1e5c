"""Where a live stream's samples land, under made-up clocks. Each sample's value is its number."""

import warnings

import numpy as np
import pytest

from vigilflow.core.errors import InputWarning
from vigilflow.monitor.live_streams import StreamTimeline

pytestmark = pytest.mark.filterwarnings("error")

RATE_HZ, ORIGIN_S, EPOCH_S = 100, 5000.0, 2
NUMBERS = np.arange(6000)
TRUE_S = NUMBERS / RATE_HZ
LATE_S = np.random.default_rng(0).exponential(0.02, len(NUMBERS))
CLOCKS = {
    "exact": TRUE_S,
    "jitter": np.maximum.accumulate(TRUE_S + LATE_S),
    "backward steps": TRUE_S + LATE_S,
    "bursts": (NUMBERS // 48 + 1) * 0.48,
    "a hiccup": np.where((TRUE_S > 20) & (TRUE_S < 20.8), 20.8, TRUE_S + LATE_S / 10),
}


def timeline(first_s=0.0, leads=True):
    return StreamTimeline("lsl:test", RATE_HZ, ORIGIN_S + first_s, 0.0, 0.0, leads)


def placed(line, stamps_s, numbers=NUMBERS, now_s=0.0, pieces=97):
    parts = zip(np.array_split(stamps_s, pieces), np.array_split(numbers, pieces), strict=True)
    return np.concatenate([line.place(ORIGIN_S + s, n[:, None], now_s) for s, n in parts])[:, 0]


@pytest.mark.parametrize("leads", [True, False])
@pytest.mark.parametrize("clock", CLOCKS)
def test_late_stamps_invent_no_gap(clock, leads):
    stamps_s = CLOCKS[clock]
    np.testing.assert_array_equal(placed(timeline(stamps_s[0], leads), stamps_s), NUMBERS)


@pytest.mark.parametrize("lost", [1, 12, 500])
def test_exact_stamps_show_every_loss(lost):
    kept = (NUMBERS < 1000) | (1000 + lost <= NUMBERS)
    found = placed(timeline(), TRUE_S[kept], NUMBERS[kept])
    np.testing.assert_array_equal(found, np.where(kept, NUMBERS, np.nan))


@pytest.mark.parametrize("lost", [50, 500])
def test_after_a_loss_under_jitter_the_samples_keep_their_time(lost):
    kept = (NUMBERS < 1000) | (1000 + lost <= NUMBERS)
    with warnings.catch_warnings(action="ignore"):
        found = placed(timeline(), CLOCKS["jitter"][kept], NUMBERS[kept])
    assert np.isnan(found).sum() == pytest.approx(lost, abs=8)
    assert len(found) == pytest.approx(len(NUMBERS), abs=8)


@pytest.mark.parametrize("speed", [0.995, 1.005])
def test_the_leader_keeps_every_sample_and_the_others_follow_their_stamps(speed):
    leader = timeline()
    np.testing.assert_array_equal(placed(leader, TRUE_S * speed), NUMBERS)
    assert leader.drift_s == pytest.approx(60 * (speed - 1), abs=0.02)
    found = placed(timeline(leads=False), TRUE_S * speed)
    assert np.abs(found * speed - np.arange(len(found))).max() < 0.07 * RATE_HZ


def test_a_silence_is_given_up_epoch_by_epoch_and_late_samples_do_not_shift_the_rest():
    line = timeline()
    placed(line, TRUE_S[:250], NUMBERS[:250], now_s=2.5)
    assert not line.is_silent(3.4) and line.is_silent(3.6)
    owed = [line.count_overdue_samples(now_s, EPOCH_S) for now_s in (3.98, 4.01, 5.98, 6.01)]
    assert owed == [0, 150, 0, 200]
    np.testing.assert_array_equal(placed(line, TRUE_S[250:], NUMBERS[250:], 7), NUMBERS[600:])


@pytest.mark.parametrize("jump_s", [-4000, 1.7e9])
def test_a_clock_that_was_reset_goes_on_from_the_time_of_its_return(jump_s):
    line = timeline()
    placed(line, TRUE_S[:200], NUMBERS[:200], now_s=2)
    assert line.count_overdue_samples(5, EPOCH_S) == 200
    with pytest.warns(InputWarning, match="its clock jumps at 4 s"):
        found = placed(line, TRUE_S[500:] + jump_s, NUMBERS[500:], 5)
    np.testing.assert_array_equal(found, np.r_[np.full(100, np.nan), NUMBERS[500:]])


def test_a_rate_that_the_stamps_contradict_is_named():
    with pytest.warns(InputWarning, match="sends 80 samples a second, not 100"):
        placed(timeline(), TRUE_S / 0.8)
