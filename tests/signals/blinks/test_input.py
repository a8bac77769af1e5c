import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.signals.blinks.synthetic import coloured_noise, recording
from vigilflow import detect_blinks
from vigilflow.signals.blinks import find_blinks

SIGNAL = recording("dc", seed=0, rate_hz=100, duration_s=40)[0].round()
MEASURES = ["amplitude", "duration_s", "closing_velocity", "opening_velocity"]


def read_only(signal):
    """Return a copy that cannot be written to."""
    signal = signal.copy()
    signal.flags.writeable = False
    return signal


@pytest.mark.parametrize(
    "convert",
    [
        list,
        read_only,
        lambda signal: signal.astype(np.float32),
        lambda signal: signal.astype(np.uint16),
        lambda signal: pd.Series(signal, index=np.arange(signal.size) + 500),
        lambda signal: pd.Series(signal, dtype="Int64"),
    ],
)
def test_any_container_gives_the_same_table(convert):
    expected = detect_blinks(SIGNAL, 100)
    assert len(expected) > 5
    pd.testing.assert_frame_equal(detect_blinks(convert(SIGNAL), np.float32(100)), expected)


def test_masked_samples_are_missing():
    hidden = np.arange(SIGNAL.size) < 2000
    pd.testing.assert_frame_equal(
        detect_blinks(np.ma.masked_array(SIGNAL, hidden), 100),
        detect_blinks(np.where(hidden, np.nan, SIGNAL), 100),
    )


def test_the_callers_signal_is_left_alone():
    signal = SIGNAL.copy()
    signal[1000:1600], signal[2000:2100] = 0, np.nan
    before = signal.copy()
    detect_blinks(signal, 100)
    np.testing.assert_array_equal(signal, before)


@pytest.mark.parametrize(
    "signal",
    [[], [1.0], [0, 5, 0], np.zeros(3000), np.full(3000, 0.1), np.full(3000, np.nan), range(3000)],
)
def test_nothing_to_find_gives_the_same_columns(signal):
    pd.testing.assert_frame_equal(detect_blinks(signal, 100), detect_blinks(SIGNAL, 100).iloc[:0])


@given(
    seed=st.integers(0, 10_000),
    exponent=st.sampled_from([0, 1, 2, 3]),
    rate_hz=st.sampled_from([25, 100, 512]),
    duration_s=st.sampled_from([3, 20, 300]),
)
def test_noise_has_no_blinks(seed, exponent, rate_hz, duration_s):
    noise = coloured_noise(np.random.default_rng(seed), duration_s * rate_hz, exponent)
    assert detect_blinks(noise, rate_hz).empty


@pytest.mark.parametrize("spread", [0.15, 0.2, 0.3, 1.0])
@pytest.mark.parametrize("rate_hz", [30, 100, 512])
def test_noise_in_the_last_digit_has_no_blinks(spread, rate_hz):
    noise = np.random.default_rng(0).normal(12, spread, 120 * rate_hz).round()
    assert detect_blinks(noise, rate_hz).empty


@given(
    levels=arrays(float, st.integers(1, 80), elements=st.floats(-1e9, 1e9) | st.just(np.nan)),
    held=st.integers(1, 40),
    rate_hz=st.sampled_from([10, 25, 59.94, 250]),
)
@pytest.mark.filterwarnings("error")
def test_any_signal_gives_a_well_formed_table(levels, held, rate_hz):
    signal = np.repeat(levels, held)
    blinks = detect_blinks(signal, rate_hz)
    moments_s = blinks[["start_s", "peak_s", "end_s"]].to_numpy().ravel()
    assert (np.diff(moments_s, prepend=0, append=signal.size / rate_hz) >= 0).all()
    assert (blinks[MEASURES] > 0).all(axis=None)


def test_arrays_equal_the_table():
    arrays = find_blinks(-SIGNAL, 100)
    assert arrays.polarity == -1
    for name, column in detect_blinks(-SIGNAL, 100).items():
        np.testing.assert_array_equal(getattr(arrays, name), column)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"signal": np.zeros((2, 500))}, r"shape \(2, 500\).*one channel"),
        ({"signal": 3.0}, "one-dimensional"),
        ({"signal": [0, np.inf, 0]}, "infinite at sample 1.*NaN"),
        ({"signal": ["open", "shut"]}, "real numbers"),
        ({"signal": np.zeros(500, complex)}, "complex"),
        *[({"rate_hz": bad}, "rate_hz.*per second") for bad in (0, 0.01, np.nan, np.inf, "100")],
        *[({"polarity": bad}, "polarity.*rises") for bad in (0, 2, "up")],
        *[({"long_s": bad}, "long_s.*seconds") for bad in (0, np.nan, None)],
    ],
)
def test_bad_input_names_cause_and_remedy(arguments, message):
    with pytest.raises(ValueError, match=message):
        detect_blinks(**{"signal": SIGNAL, "rate_hz": 100, **arguments})
