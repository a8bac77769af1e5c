"""Clocks that are made up, so that each row's true place is known."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vigilflow.core.errors import InputError, InputWarning
from vigilflow.io.clocks import StatedTiming, grid_from_counter, grid_from_stamps
from vigilflow.io.recording import Hints

SEEDS = st.integers(0, 10**6)
QUICK = settings(max_examples=40, derandomize=True, deadline=None)
pytestmark = pytest.mark.filterwarnings("error", "ignore:.*steps back")


def grid_of(stamps_s, given_hz=None, stated_hz=None, counter=None):
    stamps = pd.Series(1_709_632_800 + stamps_s, name="time_s")
    clock = StatedTiming((stated_hz,) if stated_hz else ())
    counter = None if counter is None else pd.Series(counter, name="counter")
    return grid_from_stamps(Path("r.csv"), stamps, Hints(given_hz), [], None, clock, counter)


def places_of(grid):
    return np.flatnonzero(grid.rows >= 0)


def arrivals_s(rng, samples, rate_hz, size, jitter_s):
    """Each packet comes a little after its last sample, and never overtakes another."""
    packet = np.arange(samples) // size
    sent_s = (np.arange(packet[-1] + 1) + 1) * size / rate_hz
    came_s = np.maximum.accumulate(sent_s + rng.uniform(0, jitter_s, len(sent_s)))
    return came_s[packet] + np.arange(samples) % size * 2e-5


@QUICK
@given(
    seed=SEEDS,
    rate_hz=st.sampled_from([125, 250, 256, 500]),
    size=st.sampled_from([2, 3, 12, 32, 120]),
    jitter_s=st.sampled_from([0, 0.002, 0.02]),
    drift=st.sampled_from([0, -0.003, 0.003]),
    decimals=st.sampled_from([3, 6]),
    is_given=st.booleans(),
)
def test_bursts_invent_no_gap(seed, rate_hz, size, jitter_s, drift, decimals, is_given):
    rng = np.random.default_rng(seed)
    samples, true_hz = 30 * rate_hz + rng.integers(size), rate_hz * (1 + drift)
    stamps_s = arrivals_s(rng, samples, true_hz, size, jitter_s)
    # The computer stalls once, and then takes all that has waited.
    stall_s = rng.uniform(5, 20)
    stamps_s[(stamps_s > stall_s) & (stamps_s < stall_s + 1.5)] = stall_s + 1.5
    grid = grid_of(stamps_s.round(decimals), rate_hz if is_given else None)
    np.testing.assert_array_equal(grid.rows, np.arange(samples))
    assert grid.rate_hz == pytest.approx(true_hz, rel=1.5e-3)
    assert grid.first_stamp == pytest.approx(1_709_632_800, abs=0.05)


@QUICK
@given(
    seed=SEEDS,
    size=st.sampled_from([1, 12, 120]),
    pause_s=st.sampled_from([1, 5, 20]),
    is_given=st.booleans(),
)
def test_a_pause_is_a_gap_in_its_place(seed, size, pause_s, is_given):
    rng = np.random.default_rng(seed)
    start = rng.integers(1000, 6000)
    kept = np.r_[0:start, start + 250 * pause_s : 7500 + 250 * pause_s]
    stamps_s = arrivals_s(rng, kept[-1] + 1, 250, size, 0.01)[kept]
    places = places_of(grid_of(stamps_s, 250 if is_given else None))
    assert np.flatnonzero(np.diff(places) > 1).tolist() == [start - 1]
    assert np.abs(places - kept).max() <= 5


@QUICK
@given(
    seed=SEEDS,
    size=st.sampled_from([1, 12, 120]),
    counter=st.sampled_from([(256, 1), (256, 2), (128, 1), (2**32, 1)]),
    long_loss=st.sampled_from([0, 300, 512, 1000]),
    drift=st.sampled_from([0, 0.002]),
)
def test_a_counter_places_each_lost_sample(seed, size, counter, long_loss, drift):
    rng, (modulus, stride) = np.random.default_rng(seed), counter
    arrived = rng.random(10_000) > 0.01
    arrived[0], arrived[4000 : 4000 + long_loss] = True, False
    kept = np.flatnonzero(arrived)
    stamps_s = arrivals_s(rng, 10_000, 250 * (1 + drift), size, 0.02)[kept]
    grid = grid_of(stamps_s, stated_hz=250, counter=(7 + kept) * stride % modulus)
    np.testing.assert_array_equal(places_of(grid), kept)


@QUICK
@given(seed=SEEDS, is_given=st.booleans())
def test_lost_packets_are_found_without_a_counter(seed, is_given):
    rng = np.random.default_rng(seed)
    arrived = rng.random(1000) > 0.04
    arrived[:3] = arrived[-3:] = True
    kept = np.flatnonzero(arrived.repeat(12))
    grid = grid_of(arrivals_s(rng, 12_000, 256, 12, 0.004)[kept], 256 if is_given else None)
    assert grid.rate_hz == pytest.approx(256, rel=2e-3)
    assert np.abs(places_of(grid) - kept).max() <= 12


def test_losses_that_jitter_hides_leave_the_stated_rate_and_are_named():
    rng = np.random.default_rng(0)
    kept = np.flatnonzero((rng.random(2000) > 0.08).repeat(12))
    stamps_s = arrivals_s(rng, 24_000, 256, 12, 0.08)[kept]
    with warnings.catch_warnings(record=True, action="always") as told:
        grid = grid_of(stamps_s, stated_hz=256)
    assert any("shows only roughly where" in str(warning.message) for warning in told)
    assert grid.rate_hz == 256
    assert np.abs(places_of(grid) - kept + kept[0]).max() < 0.25 * 256


@QUICK
@given(seed=SEEDS, shift_s=st.sampled_from([-0.6, -0.018, -0.005, 0.005, 0.018, 0.6]))
def test_packets_with_wrong_stamps_keep_their_place_beside_a_true_loss(seed, shift_s):
    kept = np.r_[0:5000, 5003:7000]
    stamps_s = kept / 256
    for packet in np.random.default_rng(seed).choice(np.arange(5, 350), 4, replace=False):
        stamps_s[12 * packet : 12 * packet + 12] += shift_s
    np.testing.assert_array_equal(places_of(grid_of(stamps_s.round(3))), kept)


@QUICK
@given(
    seed=SEEDS,
    rates_hz=st.lists(st.sampled_from([10, 15, 18, 24, 29, 30]), min_size=2, max_size=4),
    jitter_s=st.sampled_from([0, 0.002, 0.008]),
)
def test_a_camera_whose_rate_wanders_keeps_every_frame_near_its_stamp(seed, rates_hz, jitter_s):
    steps_s = np.concatenate([np.full(20 * hz, 1 / hz) for hz in rates_hz])
    steps_s[100] += 3
    stamps_s = np.cumsum(steps_s) + np.random.default_rng(seed).normal(0, jitter_s, len(steps_s))
    grid = grid_of(stamps_s)
    places = places_of(grid)
    assert set(grid.rows[places]) == set(range(len(stamps_s)))
    off_s = places / grid.rate_hz - (stamps_s - stamps_s[0])[grid.rows[places]]
    assert np.abs(off_s).max() < 0.25
    assert np.sum(grid.rows < 0) / grid.rate_hz == pytest.approx(3, abs=0.35)


@pytest.mark.parametrize(("rate_hz", "tick_s"), [(60, 1 / 64), (800, 1e-3), (90, 0.01)])
def test_a_given_rate_tells_rounding_from_losses(rate_hz, tick_s):
    stamps_s = np.floor(np.arange(3000) / rate_hz / tick_s + 1e-6) * tick_s
    np.testing.assert_array_equal(grid_of(stamps_s, rate_hz).rows, np.arange(3000))


def test_stamps_in_whole_seconds():
    grid = grid_of(np.arange(70, 5000) // 256)
    assert (grid.rate_hz, len(grid.rows)) == (pytest.approx(256, rel=1e-3), 4930)


def test_a_tracker_that_writes_rows_only_while_it_sees_the_eye_has_no_bursts():
    seen = np.random.default_rng(0).random(300) < 0.3
    kept = np.flatnonzero(np.append(True, seen).repeat(10))
    with pytest.warns(InputWarning, match="% of the samples are missing"):
        np.testing.assert_array_equal(places_of(grid_of(kept / 60)), kept)


def test_a_rate_that_the_stamps_contradict_is_named():
    stamps_s = arrivals_s(np.random.default_rng(0), 3000, 125, 60, 0.002)
    with pytest.warns(InputWarning, match=r"states 250 Hz, but 'time_s' shows 12[45]"):
        assert len(grid_of(stamps_s, stated_hz=250).rows) == 3000
    with pytest.raises(InputError, match="rate_hz is given as 250"):
        grid_of(stamps_s, 250)
    with pytest.warns(InputWarning, match="rate_hz is given as 121"):
        grid_of(stamps_s, 121)


@pytest.mark.parametrize(
    "order",
    [
        np.r_[0:1500, 0:1500],
        np.r_[1500:3000, 0:1500],
        np.arange(3000)[::-1],
        np.arange(3000) % 40,
        np.random.default_rng(0).permutation(3000),
    ],
    ids=["two recordings", "swapped halves", "reversed", "a clock for each trial", "shuffled"],
)
@pytest.mark.parametrize("size", [1, 12])
def test_a_clock_that_does_not_come_back_is_refused(order, size):
    with pytest.raises(InputError, match="runs backwards"):
        grid_of(arrivals_s(np.random.default_rng(0), 3000, 250, size, 0)[order])


@pytest.mark.parametrize(
    ("counts", "lost"),
    [
        (np.delete(np.arange(200) % 16, [15, 16, 40]), 3),
        (np.tile([*range(128), 230], 4), 0),
        (np.r_[0, np.tile(np.arange(1, 201), 3)], 0),
        (np.arange(200) // 2 % 50, 0),
        (np.r_[0:500, 0:800, 0:300, 0:450], 0),
    ],
    ids=["lost as it wraps", "a battery's charge", "0 only at first", "packets of two", "trials"],
)
def test_a_counter_without_stamps(counts, lost):
    grid = grid_from_counter(Path("r.csv"), len(counts), 100, pd.Series(counts, name="n"), [])
    assert len(grid.rows) == len(counts) + lost
