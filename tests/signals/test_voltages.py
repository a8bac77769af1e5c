from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, sosfilt

from tests.signals.signals import (
    background_uv,
    clean_rows,
    flagged_runs,
    joined_chunks,
    recording_of,
    times_s,
)
from tests.support import channel
from vigilflow.core.errors import InputError
from vigilflow.features.eeg import equal_run_lengths
from vigilflow.signals.streams import SampleFlag


@pytest.mark.parametrize(("rate_hz", "factor"), [(128, 1), (256, 2), (500, 4), (1000, 8)])
def test_eeg_equals_scipys_filters_and_every_nth_sample(rate_hz, factor):
    raw_uv = 4000 + background_uv(130, rate_hz)
    stream, chunk = clean_rows(raw_uv, rate_hz=rate_hz)
    expected = sosfilt(butter(2, 0.5, "highpass", fs=rate_hz, output="sos"), raw_uv - raw_uv[0])
    expected = sosfilt(butter(8, 45, fs=rate_hz, output="sos"), expected)
    assert (stream.rate_hz, stream.unit) == (rate_hz / factor, "uV")
    np.testing.assert_allclose(chunk.values[0], expected[::factor], atol=1e-4)
    assert not chunk.flags.any()


def test_eog_keeps_its_level():
    raw_uv = background_uv(20, 300)
    raw_uv[3000:] += 600
    stream, chunk = clean_rows(raw_uv, "eog", 300)
    expected = sosfilt(butter(8, 30, fs=300, output="sos"), raw_uv - raw_uv[0])
    assert stream.rate_hz == 75
    np.testing.assert_allclose(chunk.masked()[0], expected[::4], atol=1e-4)


def test_what_would_alias_into_the_band_is_28_db_down():
    # 225 Hz is decimated to 112.5 Hz, which folds 67.5 Hz onto the cut-off.
    tone_uv = 100 * np.sin(2 * np.pi * 67.5 * np.arange(2250) / 225)
    _, chunk = clean_rows(tone_uv, rate_hz=225)
    assert chunk.values[0, 300:].std() < tone_uv.std() * 10 ** (-28 / 20)


@given(st.lists(st.integers(0, 2), min_size=1, max_size=40))
def test_flat_lengths_equal_a_plain_count(row):
    lengths = [len(list(run)) for _, run in groupby(row)]
    expected = [length for length in lengths for _ in range(length)]
    assert equal_run_lengths(np.array([row, row])).tolist() == [expected, expected]


def test_flat_and_missing_stretches_are_marked_from_start_to_end():
    raw_uv = background_uv(30)
    raw_uv[500:532], raw_uv[900:931], raw_uv[-40:] = 1, 1, 0
    raw_uv[1500:1600], raw_uv[2000] = np.nan, np.inf
    _, chunk = clean_rows(raw_uv)
    assert flagged_runs(chunk, SampleFlag.FLAT) == [[500, 532], [3800, 3840]]
    assert flagged_runs(chunk, SampleFlag.MISSING) == [[1500, 1600], [2000, 2001]]
    assert np.isfinite(chunk.values).all()
    np.testing.assert_array_equal(np.isnan(chunk.masked()), chunk.flags != 0)
    np.testing.assert_array_equal(chunk.filled(), chunk.masked())


def test_three_samples_at_the_converters_limit_are_clipped():
    raw_mv = background_uv(10) / 1000
    raw_mv[300:303], raw_mv[600:602], raw_mv[900:905] = 0.1, 0.1, -0.1
    limited = replace(channel("Cz", raw_mv, 128, "mV"), limits=(-0.1, 0.1))
    assert flagged_runs(joined_chunks(recording_of(limited)), SampleFlag.CLIPPED) == [
        [300, 303],
        [900, 905],
    ]


def test_a_huge_spike_is_marked_and_does_not_ring():
    raw_uv = background_uv(10)
    _, calm = clean_rows(raw_uv)
    raw_uv[600] += 500_000
    _, chunk = clean_rows(raw_uv)
    assert flagged_runs(chunk, SampleFlag.IMPLAUSIBLE) == [[600, 602]]
    assert np.abs(chunk.values - calm.values).max() < 60


def test_a_slow_swing_is_implausible_for_eeg_but_not_for_eog():
    raw_uv = background_uv(20)
    raw_uv += 1500 * np.exp(-(((times_s(raw_uv) - 10) / 0.15) ** 2))
    _, eeg = clean_rows(raw_uv)
    np.testing.assert_array_equal(eeg.has(SampleFlag.IMPLAUSIBLE), np.abs(eeg.values) > 500)
    assert eeg.flags.any()
    assert not clean_rows(raw_uv, "eog")[1].flags.any()


@pytest.mark.parametrize("lost", [1000, 1001, 1002, 1003])
def test_decimation_drops_no_mark(lost):
    raw_uv = background_uv(5, 500)
    raw_uv[lost] = np.nan
    kept = -(-lost // 4)
    assert flagged_runs(clean_rows(raw_uv, rate_hz=500)[1], SampleFlag.MISSING) == [
        [kept, kept + 1]
    ]


@pytest.mark.parametrize(("unit", "per_uv"), [("V", 1e-6), ("mV", 1e-3), ("nV", 1e3), ("", 1)])
def test_every_unit_becomes_microvolts(unit, per_uv):
    raw_uv = background_uv(5)
    converted = clean_rows(raw_uv * per_uv, unit=unit)[1].values
    np.testing.assert_allclose(converted, clean_rows(raw_uv)[1].values, atol=1e-4)


@pytest.mark.parametrize(
    ("unit", "per_uv", "message"), [("", 1e-6, "if its unit is uV"), ("V", 1, "in its unit V")]
)
def test_an_implausible_unit_is_an_error(unit, per_uv, message):
    with pytest.raises(InputError, match=f"r.edf: c0 .* {message}.*column 'unit'"):
        clean_rows(background_uv(5) * per_uv, unit=unit)


def test_one_odd_or_dead_channel_is_no_unit_error():
    raw_uv = background_uv(5)
    _, chunk = clean_rows([raw_uv, raw_uv * 1e-4, raw_uv * 0, raw_uv * np.nan])
    assert chunk.flags.tolist() == [
        [flag] * 640 for flag in (0, 0, SampleFlag.FLAT, SampleFlag.MISSING)
    ]


def test_a_rate_too_low_for_eeg_is_an_error():
    with pytest.raises(InputError, match="1 Hz, too low for EEG"):
        clean_rows(background_uv(5), rate_hz=1)


def test_a_recording_without_a_known_channel_is_an_error():
    with pytest.raises(InputError, match=r"its channels: c0.*Give each channel's kind"):
        clean_rows(background_uv(5), "other")


def test_millivolts_of_mains_are_no_unit_error():
    raw_uv = background_uv(5, 250)
    hum_uv = 9000 * np.sin(2 * np.pi * 60.1 * times_s(raw_uv, 250))
    assert not clean_rows(raw_uv + hum_uv, rate_hz=250)[1].flags[:, 125:-125].any()
    with pytest.raises(InputError, match="implausible for EEG"):
        clean_rows(1000 * (raw_uv + hum_uv / 200), rate_hz=250)
