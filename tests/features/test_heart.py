"""The heart's features after swings and faulty beats, at low rates, and from lists of beats."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample_poly

import vigilflow as vf
from vigilflow.datasets.simulator import heartbeat_uv

STRAP_HZ = 130


def heart_of(source, **keys):
    """Return the rate, SDNN and RMSSD by the epochs' times."""
    with warnings.catch_warnings(action="ignore"):
        table = vf.extract_features(source, features=["heart"], progress=False, **keys)
    table = table.set_index("time_s").filter(like="heart/")
    table.columns = ["rate", "sdnn", "rmssd"]
    return table.assign(sdnn=np.expm1(table.sdnn), rmssd=np.expm1(table.rmssd))


def by_definition(intervals_ms):
    """Return the rate, SDNN and RMSSD of the intervals that end in the first minute."""
    kept_ms = intervals_ms[intervals_ms.cumsum() < 60_000]
    return [60_000 / kept_ms.mean(), kept_ms.std(ddof=1), np.sqrt(np.mean(np.diff(kept_ms) ** 2))]


def breathing_ms(sway_ms, beats=80):
    """Return intervals that sway with the breath."""
    noise_ms = np.random.default_rng(0).normal(0, 8, beats)
    return np.round(900 + sway_ms * np.sin(1.2 * np.arange(beats)) + noise_ms)


def real_ecg(sample_data, subject, rate_hz):
    """Return a minute of real ECG at this rate."""
    channel = vf.read(sample_data / "eegmat" / f"Subject{subject}_1.edf").channels[-1]
    return resample_poly(channel.load(0, 30_000), rate_hz, 500, padtype="line")


@pytest.mark.parametrize(("subject", "at_s", "height"), [("00", 0, 25), ("10", 30, -12)])
def test_a_swing_leaves_a_real_hearts_features_right_or_missing(sample_data, subject, at_s, height):
    ecg = real_ecg(sample_data, subject, STRAP_HZ)
    since_s = np.arange(len(ecg)) / STRAP_HZ - at_s
    swing = height * np.ptp(ecg) * np.exp(-np.abs(since_s) / 2) * (since_s > 0)
    noise = np.random.default_rng(0).normal(0, np.ptp(ecg), len(ecg))
    spoilt = np.where((since_s > -3) & (since_s < 0), noise, ecg + swing)
    clean, after = (heart_of(pd.DataFrame({"ECG": v}), rate_hz=STRAP_HZ) for v in (ecg, spoilt))
    assert (after / clean).max(axis=None) < 1.3
    np.testing.assert_allclose(after.loc[60], clean.loc[60], rtol=0.1)


def test_a_slow_real_ecg_gives_the_rate_alone(sample_data):
    fast, slow = (
        heart_of(pd.DataFrame({"ECG": real_ecg(sample_data, "04", hz)}), rate_hz=hz, epoch_s=60)
        for hz in (500, 51)
    )
    assert slow.rate[60] == pytest.approx(fast.rate[60], rel=0.01)
    assert slow[["sdnn", "rmssd"]].isna().all(axis=None)


@pytest.mark.parametrize(
    "shares",
    [(2,), (0.84, 0.16), (0.15, 0.85), (0.85, 1.15), (0.7, 1.15), (2, 2, 2, 2, 2)],
    ids=["missed", "extra late", "extra early", "premature", "atrial", "run of missed"],
)
def test_faulty_beats_do_not_reach_the_variability(shares):
    intervals_ms = breathing_ms(15)
    faulty_ms = np.insert(intervals_ms, 30, 900 * np.array(shares))
    measured = heart_of(pd.DataFrame({"RR": faulty_ms}), epoch_s=60).loc[60]
    np.testing.assert_allclose(measured, by_definition(intervals_ms), rtol=0.06)


def test_deep_breathing_keeps_its_variability():
    intervals_ms = breathing_ms(220)
    measured = heart_of(pd.DataFrame({"RR": intervals_ms}), epoch_s=60).loc[60]
    np.testing.assert_allclose(measured, by_definition(intervals_ms), rtol=0.02)


def test_a_list_gives_the_features_of_its_ecg_and_does_not_look_ahead():
    intervals_ms = breathing_ms(40, 100)
    beats_s, time_s = intervals_ms.cumsum() / 1000, np.arange(88 * 250) / 250
    nearest_s = beats_s[np.searchsorted((beats_s[1:] + beats_s[:-1]) / 2, time_s)]
    from_ecg = heart_of(pd.DataFrame({"ECG": heartbeat_uv(time_s - nearest_s)}), rate_hz=250)
    beats = pd.DataFrame({"time_s": beats_s, "RR": intervals_ms})
    whole, cut = heart_of(beats), heart_of(beats[:50])
    is_close = np.isclose(whole.loc[:88], from_ecg, rtol=0.002, equal_nan=True).all(axis=1)
    # A beat within one sample of a window's edge may fall on either side.
    assert is_close.mean() > 0.9
    np.testing.assert_allclose(whole.loc[20:88], from_ecg.loc[20:], rtol=0.03)
    pd.testing.assert_frame_equal(cut, whole[: len(cut)], check_exact=True)
