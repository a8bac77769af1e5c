from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import welch

from tests.signals.blinks.synthetic import recording
from tests.support import blink_wave, channel, cleaned, settings
from vigilflow.features import FEATURE_SETS
from vigilflow.features.epochs import Epocher, extract
from vigilflow.features.traces import mean_spectrum, segment_spectra
from vigilflow.signals.blinks import LiveBlinkDetector
from vigilflow.signals.streams import Chunk, Stream

SETS = ("band-power", "eyelid-closure", "blinks", "eog", "driving")


def sine(duration_s, rate_hz, hertz, amplitude):
    """Return a sine wave."""
    return amplitude * np.sin(2 * np.pi * hertz * np.arange(duration_s * rate_hz) / rate_hz)


def feature_table(name, *channels, **options):
    """Clean the channels, and return one set's features by time, without its prefix."""
    table = extract(cleaned(*channels), [name], settings(**options)).set_index("time_s")
    return table.rename(columns=lambda column: column.removeprefix(f"{name}/"))


@pytest.mark.parametrize("rate_hz", [100, 125])
def test_spectra_equal_scipy(rate_hz):
    hop = rate_hz // 2
    values = np.random.default_rng(0).normal(size=(2, rate_hz + 4 * hop))
    frequencies_hz, density = segment_spectra(values, rate_hz, 1.0)
    expected = welch(values, rate_hz, nperseg=rate_hz, noverlap=rate_hz - hop)
    np.testing.assert_allclose(frequencies_hz, expected[0])
    np.testing.assert_allclose(mean_spectrum(density, 0.5), expected[1])


@pytest.mark.parametrize(("rate_hz", "unit", "scale"), [(128, "uV", 1), (500, "V", 1e-6)])
def test_band_power_is_the_power_of_a_known_rhythm(rate_hz, unit, scale):
    signal = sine(20, rate_hz, 10.3, 20) + sine(20, rate_hz, 21, 4) + 3000
    power = feature_table("band-power", channel("EEG T3-Ref", signal * scale, rate_hz, unit))[4:]
    np.testing.assert_allclose(10 ** power["T7/alpha"], 20**2 / 2, rtol=0.03)
    np.testing.assert_allclose(10 ** power["T7/beta"], 4**2 / 2, rtol=0.03)
    assert (power["T7/theta"] < 0).all()


@pytest.mark.parametrize("epoch_s", [8, 30])
def test_the_log_spectrum_of_a_long_epoch_sees_a_rhythm_between_whole_frequencies(epoch_s):
    signal = sine(60, 128, 10.4, 20) + np.random.default_rng(0).normal(size=60 * 128)
    result = feature_table("log-spectrum", channel("O1", signal, 128), epoch_s=epoch_s).iloc[-1]
    hertz, density = welch(signal, 128, "hamming", nperseg=256)
    assert result["O1/10 Hz"] == pytest.approx(np.log10(density[hertz == 10][0]), abs=0.03)


def test_a_dead_stretch_gives_missing_epochs_in_its_own_channel_only():
    signals = np.random.default_rng(0).normal(0, 20, (2, 30 * 128))
    signals[0, 10 * 128 : 20 * 128] = 0
    power = feature_table(
        "band-power", channel("O1", signals[0], 128), channel("O2", signals[1], 128)
    )
    assert len(power) == 15
    assert power.loc[14:20, "O1/alpha"].isna().all()
    assert power.loc[[6, 8, 28, 30], "O1/alpha"].notna().all()
    assert power["O2/alpha"].notna().all()


@pytest.mark.parametrize(("name", "shut"), [("eyelid", 0), ("pupil", np.nan), ("pupil", -1)])
def test_closure_statistics_of_known_closures(name, shut):
    signal = np.full(90 * 30, 5.0)
    for start_s, length_s in [(10, 4), (40, 3), (50, 0.2), (70, 1)]:
        signal[round(start_s * 30) : round((start_s + length_s) * 30)] = shut
    last = np.exp(feature_table("eyelid-closure", channel(name, signal, 30)).loc[90])
    assert last["log_perclos_60s"] - 0.01 == pytest.approx(4 / 60)
    assert last["log_closed_share_60s"] - 0.01 == pytest.approx(4.2 / 60)
    assert last["log_closure_rate_60s"] - 5 == pytest.approx(3)
    assert last["log_mean_closure_60s"] - 0.1 == pytest.approx(1.4)
    assert last["log_longest_closure_60s"] - 0.1 == pytest.approx(3)
    assert last["log_long_share_60s"] - 0.01 == pytest.approx(4 / 60)
    assert last["log_perclos_15s"] - 0.01 == pytest.approx(0)


def test_one_eye_stands_in_for_both_and_a_long_loss_is_no_signal():
    left, right = np.full((2, 120 * 30), 4.0)
    left[: 30 * 30] = left[60 * 30 :] = right[60 * 30 :] = np.nan
    table = feature_table(
        "eyelid-closure", channel("pupil l", left, 30), channel("pupil r", right, 30)
    )
    perclos = np.exp(table["log_perclos_5s"]) - 0.01
    assert perclos[[20, 70]].tolist() == pytest.approx([0, 1])
    assert perclos.loc[90:].isna().all()


def test_eye_movement_of_a_known_oscillation_on_a_drift():
    signal = sine(60, 256, 3, 100) + np.arange(60 * 256) / 256 * 2
    signal[45 * 256 : 51 * 256] = 0
    table = feature_table("eog", channel("VEOG", signal, 256), epoch_s=20)
    for time_s in (40, 60):
        expected = [100 / np.sqrt(2), 100 * 4 * 3, 3]
        assert table.loc[time_s].tolist() == pytest.approx(expected, rel=0.03)


def test_driving_features_follow_the_thesis_windows():
    rng = np.random.default_rng(0)
    lane, angle = (pd.Series(np.cumsum(rng.normal(size=1500))) for _ in range(2))
    table = feature_table(
        "driving", channel("lane", lane, 25), channel("steering", angle, 25), epoch_s=20
    )
    variance = lane.rolling(100).var().rolling(100).mean()
    steering_velocity = (25 * angle.diff().abs()).rolling(30).mean()
    expected = (
        pd.concat([variance, steering_velocity], axis=1).groupby(np.arange(1500) // 500).mean()
    )
    np.testing.assert_allclose(table, expected, rtol=1e-5)


@pytest.mark.parametrize("rate_hz", [50, 200])
def test_steering_velocity_does_not_grow_with_the_rate(rate_hz):
    def steering_velocity(at_hz):
        """Return the steering velocity of one noisy wheel, sampled at this rate."""
        angle = sine(60, at_hz, 0.2, 2) + np.random.default_rng(0).normal(0, 0.05, 60 * at_hz)
        return feature_table("driving", channel("steering", angle, at_hz, "deg"), epoch_s=20).iloc[
            -1, 0
        ]

    assert steering_velocity(rate_hz) == pytest.approx(steering_velocity(25), rel=0.1)


@pytest.mark.parametrize(
    ("name", "feature", "signal"),
    [
        ("eog", "amplitude", "VEOG"),
        ("blinks", "rate_per_min", "VEOG"),
        ("driving", "steering_velocity", "steering"),
    ],
)
def test_the_start_of_a_long_epoch_is_not_passed_over(name, feature, signal):
    def last_value(starts_s):
        """Return the feature in the last epoch, with further blinks at these times."""
        values = 250 * blink_wave(180, 100, [(start_s, 0.3) for start_s in [5, 20, 40, *starts_s]])
        values += np.random.default_rng(0).normal(0, 0.5, len(values))
        return feature_table(name, channel(signal, values, 100, ""), epoch_s=90)[feature].iloc[-1]

    early, late = last_value(range(94, 118, 3)), last_value(range(150, 174, 3))
    assert early == pytest.approx(late, rel=0.05)
    assert early > 1.5 * last_value([])


def test_the_amplitude_velocity_ratio_of_known_blinks():
    # A raised cosine that takes T has a peak velocity of π / 2T times its amplitude.
    since_s = np.arange(60 * 200) / 200 % 4 - 1
    phase = np.pi * np.interp(since_s, [0, 0.15, 0.2, 0.5], [0, 1, 1, 0])
    eog_uv = 125 * (1 - np.cos(phase)) + np.random.default_rng(0).normal(0, 0.5, len(phase))
    result = np.exp(feature_table("blinks", channel("VEOG", eog_uv, 200)).iloc[-1])
    expected_s = 2 / np.pi * np.array([0.15, 0.3])
    assert result[["log_closing_time", "log_opening_time"]].tolist() == pytest.approx(
        expected_s, 0.1
    )


def test_blink_statistics_of_known_blinks():
    blinks_s = [
        (start, 0.9 if start > 60 and start % 12 == 2 else 0.25) for start in range(2, 120, 4)
    ]
    noise = np.random.default_rng(0).normal(0, 3, 120 * 128)
    table = feature_table(
        "blinks", channel("VEOG", noise - 250 * blink_wave(120, 128, blinks_s), 128)
    )
    assert table.loc[[60, 120], "rate_per_min"].tolist() == pytest.approx([15, 15], abs=0.1)
    assert table.loc[[60, 120], "long_rate_per_min"].tolist() == pytest.approx([0, 5], abs=0.1)
    assert np.exp(table.loc[120, "log_longest_duration"]) == pytest.approx(0.9, abs=0.15)


@pytest.mark.parametrize("name", ["VEOG", "eyelid"])
def test_following_blinks_finds_what_a_search_of_the_whole_past_does(name):
    rng = np.random.default_rng(1)
    starts_s = [start for start in range(2, 200, 4) if not 130 < start < 146]
    blinks_s = [(s + rng.random(), 12 if s == 130 else rng.choice([0.25, 0.9])) for s in starts_s]
    closure = blink_wave(200, 60, blinks_s) + rng.normal(0, 0.01, 200 * 60)
    signal = channel(name, 250 * closure if name == "VEOG" else 10.5 - 10 * closure, 60)
    followed, whole = (
        feature_table("blinks", signal, features={"blink_relearn_s": each_s}) for each_s in (60, 0)
    )
    assert np.exp(followed.loc[146:190, "log_longest_duration"]).min() > 10
    same = np.isclose(followed, whole, atol=0.05).all(axis=1)
    assert same[5:].mean() > 0.9 and not followed.equals(whole)


@pytest.mark.parametrize("opening_s", [0.2, 6])
def test_a_resting_eye_is_not_searched_but_a_slow_opening_is(monkeypatch, opening_s):
    time_s = np.arange(110 * 60) / 60
    closure = blink_wave(110, 60, [(start, 0.3) for start in range(2, 40, 3)] + [(41, 0.9)])
    closure += np.interp(time_s, [70, 70.2, 73, 73 + opening_s], [0, 1, 1, 0])
    eyelid_mm = 10.5 - 10 * closure + np.random.default_rng(0).normal(0, 0.05, len(time_s))
    detector, searched_s = LiveBlinkDetector(60, 3600, -1, True), []
    search = detector._search_newest
    monkeypatch.setattr(
        detector, "_search_newest", lambda *args: (searched_s.append(args[2]), search(*args))
    )
    for now_s in range(2, 90, 2):
        start_s, _, end_s = detector.step(eyelid_mm[: now_s * 60], now_s)[:3]
    assert not [now_s for now_s in searched_s if 46 < now_s < 72]
    assert any(now_s > 73 for now_s in searched_s)
    assert (start_s[-1], end_s[-1]) == pytest.approx((70, 73 + opening_s), abs=opening_s / 2)


def drive_channels(seed):
    """Return 50 s of EEG, EOG, eyelid and lane channels, each at its own rate."""
    rng = np.random.default_rng(seed)
    blinks_s = [(start + rng.random(), rng.choice([0.25, 0.8])) for start in range(1, 48, 3)]
    return [
        channel("Cz", rng.normal(0, 20, 50 * 250), 250),
        channel("VEOG", rng.normal(0, 4, 50 * 100) + 250 * blink_wave(50, 100, blinks_s), 100),
        channel("eyelid", rng.normal(5, 0.1, 50 * 30) * (1 - blink_wave(50, 30, blinks_s)), 30),
        channel("lane", rng.normal(0, 1, 50 * 25), 25),
    ]


@pytest.mark.parametrize("change", ["other signal", "flat", "cut"])
def test_no_feature_uses_a_sample_after_its_time(change):
    before = extract(cleaned(*drive_channels(0)), SETS, settings())
    changed = []
    for old, new in zip(drive_channels(0), drive_channels(1), strict=True):
        kept = old.values[: round(30 * old.rate_hz)]
        rest = {"other signal": new.values, "flat": np.full(500, kept[-1]), "cut": []}[change]
        changed.append(channel(old.name, np.append(kept, rest), old.rate_hz))
    after = extract(cleaned(*changed), SETS, settings())
    assert before[10:15].notna().all(axis=None)
    pd.testing.assert_frame_equal(after[:15], before[:15], check_exact=True)


def test_features_do_not_depend_on_the_chunks():
    recording = cleaned(*drive_channels(0))

    def small_chunks():
        """Yield the recording in chunks of 37 samples."""
        for index, chunk in recording.chunks():
            for start in range(0, chunk.samples, 37):
                yield index, chunk.cut(start, start + 37)

    pd.testing.assert_frame_equal(
        extract(replace(recording, chunks=small_chunks), SETS, settings()),
        extract(recording, SETS, settings()),
    )


@given(
    rate_hz=st.floats(5, 300),
    start_s=st.floats(-3, 3),
    delay_s=st.floats(0, 1),
    epoch_s=st.floats(0.5, 3),
)
def test_each_sample_is_in_the_first_epoch_that_may_know_it(rate_hz, start_s, delay_s, epoch_s):
    known_at_s = start_s + delay_s + np.arange(int(10 * rate_hz)) / rate_hz
    epocher = Epocher([Stream("gaze", ("x",), "", rate_hz, start_s, delay_s)], epoch_s)
    epocher.push(0, Chunk(known_at_s[None], np.zeros((1, len(known_at_s)), np.uint8)))
    given_out = []
    for epoch in epocher.ready(ended_by_s=20):
        times_s = epoch.chunks[0].values[~np.isnan(epoch.chunks[0].values)]
        assert ((times_s < epoch.time_s + 1e-6) & (times_s > epoch.time_s - epoch_s - 1e-6)).all()
        given_out += list(times_s)
    assert len(given_out) in {np.sum(known_at_s >= edge) for edge in (-1e-6, 0, 1e-6)}


def test_single_lost_samples_cost_no_epoch():
    signal = sine(60, 256, 10.3, 20)
    signal[np.random.default_rng(0).random(len(signal)) < 0.01] = np.nan
    alpha = feature_table("band-power", channel("O1", signal, 256))["O1/alpha"]
    np.testing.assert_allclose(10 ** alpha[4:], 200, rtol=0.15)


def test_the_blinks_in_eog_do_not_depend_on_its_baseline():
    eog_uv = recording("dc", 1001, 100)[0]
    result = [
        feature_table("blinks", channel("VEOG", eog_uv - np.median(eog_uv) + baseline_uv, 100))
        for baseline_uv in (5000, -300)
    ]
    np.testing.assert_array_equal(*(table["rate_per_min"][10:] for table in result))


def test_an_eyelid_too_slow_for_blinks_still_has_its_closures():
    streams = cleaned(channel("eyelid", 10 + sine(60, 5, 1, 1), 5)).streams
    usable = [name for name in SETS if FEATURE_SETS[name].of(streams, settings())]
    assert usable == ["eyelid-closure", "eog"]
