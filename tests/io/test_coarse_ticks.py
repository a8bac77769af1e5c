"""Stamps on a coarse tick, and a camera's uneven ones, in files and in piped rows."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.test_clocks import QUICK, SEEDS, grid_of, places_of
from vigilflow.core.errors import InputWarning
from vigilflow.io import read
from vigilflow.io.recording import Hints
from vigilflow.monitor.channels import NeededChannel
from vigilflow.monitor.rows import RowReader

pytestmark = pytest.mark.filterwarnings("error")
# A rate in Hz, and a tick in ms.
CLOCKS = st.sampled_from(
    [
        *((800, 1), (1200, 1), (200, 4), (150, 4), (300, 4), (90, 10), (70, 10), (120, 10)),
        *((256, 10), (60, 15.625), (50, 15.625), (100, 15.625), (50, 50 / 3), (90, 50 / 3)),
    ]
)
JITTERS = st.sampled_from([0, 0.05, 0.1])
DRIFTS = st.sampled_from([0, 1e-4, -0.003, 0.003])


def rounded_s(rng, kept, rate_hz, tick_ms, jitter=0.0, cut=np.floor):
    """The jitter, in steps, comes before the rounding. The file has six decimals."""
    times_ms = 1e3 * (np.sort(kept + rng.normal(0, jitter, len(kept))) / rate_hz + rng.random())
    return (cut(times_ms / tick_ms) * tick_ms / 1e3).round(6)


def stalling_s(rng, frames):
    """Like a phone's lane camera: about 30 Hz, with stalls of any length up to 0.2 s."""
    stalls_s = (rng.random(frames) < 0.25) * rng.exponential(0.04, frames).clip(0, 0.15)
    return np.cumsum(rng.uniform(0.02, 0.04, frames) + stalls_s)


def piped(stamps_s, model_hz, block=10**9):
    """Return the rate and the samples. Each row's value is its number."""
    text = pd.DataFrame({"time_s": stamps_s, "eyelid": range(len(stamps_s))}).to_csv(index=False)
    reader = RowReader([[NeededChannel("eyelid", "eyelid", "", model_hz)]], {}, 2, Hints())
    cuts = pairwise([*range(0, len(text), block), None])
    pieces = [piece for piece in reader.read(text[a:b].encode() for a, b in cuts) if len(piece)]
    return reader.rate_hz, np.vstack(pieces).ravel()


@QUICK
@given(SEEDS, CLOCKS, JITTERS, DRIFTS, st.sampled_from([np.floor, np.round]), st.booleans())
def test_rounding_invents_no_loss(seed, clock, jitter, drift, cut, is_given):
    rng, (rate_hz, tick_ms) = np.random.default_rng(seed), clock
    rows, true_hz = np.arange(rng.integers(1000, 4000)), rate_hz * (1 + drift)
    stamps_s = rounded_s(rng, rows, true_hz, tick_ms, jitter, cut)
    grid = grid_of(stamps_s, rate_hz if is_given else None)
    np.testing.assert_array_equal(grid.rows, rows)
    assert grid.rate_hz == pytest.approx(true_hz, rel=5e-4)


@QUICK
@given(SEEDS, st.sampled_from([10, 30, 51.2, 128, 256]), JITTERS, DRIFTS)
def test_whole_seconds_keep_the_rate_and_a_pause(seed, rate_hz, jitter, drift):
    kept = np.r_[0 : int(70 * rate_hz), int(80 * rate_hz) : int(150 * rate_hz)]
    true_hz = rate_hz * (1 + drift)
    grid = grid_of(rounded_s(np.random.default_rng(seed), kept, true_hz, 1000, jitter))
    assert grid.rate_hz == pytest.approx(true_hz, rel=4e-3)
    assert np.abs(places_of(grid) - kept).max() <= rate_hz


@QUICK
@given(SEEDS, CLOCKS, st.sampled_from([0, 0.05]), DRIFTS)
def test_single_rows_bursts_and_pauses_are_found_under_the_rounding(seed, clock, jitter, drift):
    rng, (rate_hz, tick_ms) = np.random.default_rng(seed), clock
    singles = np.array([400, 1500, 3900]) + rng.integers(100, size=3)
    kept = np.delete(np.arange(5000), [*singles, *range(1000, 1007), *range(2000, 3000)])
    grid = grid_of(rounded_s(rng, kept, rate_hz * (1 + drift), tick_ms, jitter))
    off = places_of(grid) - kept
    assert grid.rate_hz == pytest.approx(rate_hz * (1 + drift), rel=5e-4)
    assert np.abs(off).max() <= 1 + rate_hz * tick_ms / 1e3
    assert np.count_nonzero(grid.rows < 0) == pytest.approx(1010, abs=1)


@QUICK
@given(SEEDS, st.sampled_from([(200, 4), (90, 10), (50, 15.625), (100, 15.625)]))
def test_many_single_losses_leave_the_rate(seed, clock):
    rng = np.random.default_rng(seed)
    kept = np.flatnonzero(rng.random(6000) > 0.02)
    grid = grid_of(rounded_s(rng, kept, *clock))
    assert grid.rate_hz == pytest.approx(clock[0], rel=3e-3)
    assert np.count_nonzero(grid.rows < 0) == pytest.approx(6000 - len(kept), rel=0.15)


@QUICK
@given(SEEDS, st.sampled_from([200, 1000, 7000]), st.sampled_from([0.005, 0.03, 0.1, 0.2]))
def test_losses_by_chance_on_an_exact_clock_stay_losses(seed, samples, share):
    kept = np.flatnonzero(np.random.default_rng(seed).random(samples) > share)
    np.testing.assert_array_equal(places_of(grid_of(kept / 100)), kept - kept[0])


@pytest.mark.parametrize(("rate_hz", "tick_ms"), [(100, 10), (200, 4)])
@pytest.mark.parametrize("evidence", ["given_hz", "stated_hz", "counter"])
def test_a_counter_or_a_rate_shows_a_regular_loss(evidence, rate_hz, tick_ms):
    kept = np.flatnonzero(np.arange(3000) % 13 != 6)
    stamps_s = rounded_s(np.random.default_rng(0), kept, rate_hz, tick_ms)
    grid = grid_of(stamps_s, **{evidence: kept % 256 if evidence == "counter" else rate_hz})
    assert grid.rate_hz == pytest.approx(rate_hz, rel=1e-3)
    assert np.abs(places_of(grid) - kept).max() <= (evidence != "counter" and tick_ms == 4)


def test_rows_that_catch_up_after_a_stall_are_no_loss():
    stamps_s = rounded_s(np.random.default_rng(0), np.arange(6000), 200, 4)
    stamps_s[3000:3150] = stamps_s[3150]
    np.testing.assert_array_equal(grid_of(stamps_s).rows, np.arange(6000))


def test_a_table_keeps_rows_that_share_a_tick_but_not_copies(tmp_path):
    values = np.arange(1.0, 2001)
    stamps_s = rounded_s(np.random.default_rng(0), values, 70, 15.625)
    pd.DataFrame({"time_s": stamps_s, "pupil": values}).to_csv(tmp_path / "a.csv", index=False)
    recording = read(tmp_path / "a.csv")
    np.testing.assert_array_equal(recording.channels[0].values, values)
    assert "rounded to 15.6 ms" in " ".join(recording.inferred)
    # Here a program polls, at 70 Hz, a tracker of 64 Hz.
    pd.DataFrame({"time_s": stamps_s, "pupil": stamps_s}).to_csv(tmp_path / "b.csv", index=False)
    with pytest.warns(InputWarning, match="rows repeat"):
        assert read(tmp_path / "b.csv").channels[0].rate_hz == pytest.approx(64)


@QUICK
@given(SEEDS, st.sampled_from([2, 3, 6]))
def test_a_camera_that_stalls_misses_only_its_pause(seed, decimals):
    stamps_s = stalling_s(np.random.default_rng(seed), 2000) + 3 * (np.arange(2000) > 900)
    grid = grid_of(stamps_s.round(decimals))
    places = places_of(grid)
    assert set(grid.rows[places]) == set(range(2000))
    assert np.abs(places / grid.rate_hz - (stamps_s - stamps_s[0])[grid.rows[places]]).max() < 0.35
    assert np.sum(grid.rows < 0) / grid.rate_hz == pytest.approx(3, abs=0.25)


@QUICK
@given(SEEDS, CLOCKS, JITTERS, st.sampled_from([0, 300]))
def test_piped_rows_get_the_rate_of_the_file(seed, clock, jitter, lost):
    kept = np.r_[0:500, 500 + lost : 1000 + lost]
    stamps_s = rounded_s(np.random.default_rng(seed), kept, *clock, jitter)
    file_hz = grid_of(stamps_s).rate_hz
    rate_hz, values = piped(stamps_s, file_hz)
    assert rate_hz == file_hz == pytest.approx(clock[0], rel=2e-3)
    np.testing.assert_array_equal(values[~np.isnan(values)], np.arange(1000))
    assert np.isnan(values).sum() == pytest.approx(lost, abs=3 if lost else 0)


@pytest.mark.parametrize("model_hz", [85, 100])
def test_piped_rows_on_a_coarse_tick_do_not_pass_for_another_rate(model_hz):
    stamps_s = rounded_s(np.random.default_rng(0), np.arange(1000), 90, 10)
    assert piped(stamps_s, model_hz)[0] == pytest.approx(90, rel=0.01)


def test_a_piped_camera_gets_the_samples_of_the_file_in_any_pieces():
    stamps_s = stalling_s(np.random.default_rng(0), 1000).round(2) + 3 * (np.arange(1000) > 600)
    grid = grid_of(stamps_s)
    for block in (37, 10**9):
        rate_hz, values = piped(stamps_s, grid.rate_hz, block)
        assert rate_hz == grid.rate_hz
        np.testing.assert_array_equal(np.nan_to_num(values, nan=-1), grid.rows)


@pytest.mark.parametrize("tick_ms", [0.001, 4])
def test_a_wrong_stated_rate_invents_no_loss(tick_ms):
    kept = np.delete(np.arange(5000), [700, 2900])
    stamps_s = rounded_s(np.random.default_rng(0), kept, 93, tick_ms, 0.03)
    with pytest.warns(InputWarning, match="states 100 Hz, but 'time_s' shows 9[23]"):
        np.testing.assert_array_equal(places_of(grid_of(stamps_s, stated_hz=100)), kept)
