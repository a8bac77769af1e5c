from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.signals.signals import (
    RATE_HZ,
    background_uv,
    clean_rows,
    flagged_runs,
    joined_chunks,
    recording_of,
    times_s,
)
from tests.support import blink_wave, channel
from vigilflow import read
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.datasets.simulator import Driver, Drowsiness, draw_blinks, lid_closure, record_eeg
from vigilflow.signals.streams import SampleFlag, StreamSignal, find_eye_signal

rates = pytest.mark.parametrize("rate_hz", [100, 128, 200, 500])


def during(time_s, start_s, length_s):
    """Return a mask of the times within a span."""
    return (time_s >= start_s) & (time_s < start_s + length_s)


def with_muscle(raw_uv, start_s, length_s, size_uv, rate_hz=RATE_HZ):
    """Return the EEG with a burst of white noise added."""
    # Scaled to the same density at every rate.
    noise = np.random.default_rng(1).normal(0, size_uv * np.sqrt(rate_hz / RATE_HZ), len(raw_uv))
    return raw_uv + noise * during(times_s(raw_uv, rate_hz), start_s, length_s)


def rejected_s(raw_uv, rate_hz=RATE_HZ, **changes):
    """Clean the EEG, and return the start and end of each artifact."""
    stream, chunk = clean_rows(raw_uv, rate_hz=rate_hz, **changes)
    return np.reshape(flagged_runs(chunk, SampleFlag.ARTIFACT), (-1, 2)) / stream.rate_hz


@rates
def test_a_muscle_burst_is_rejected_from_start_to_end(rate_hz):
    raw_uv = with_muscle(background_uv(60, rate_hz), 30, 3, 60, rate_hz)
    ((start_s, end_s),) = rejected_s(raw_uv, rate_hz)
    assert 29.5 <= start_s <= 30
    assert 33 <= end_s <= 33.6


@pytest.mark.parametrize("at", range(3000, 3032, 5))
def test_a_spike_is_rejected_wherever_it_falls_in_a_window(at):
    raw_uv = background_uv(40)
    raw_uv[at] += 400
    ((start_s, end_s),) = rejected_s(raw_uv)
    assert start_s <= at / RATE_HZ < end_s <= start_s + 1


@rates
def test_an_electrode_pop_is_rejected_with_its_tail(rate_hz):
    raw_uv = background_uv(60, rate_hz)
    since_s = times_s(raw_uv, rate_hz) - 30.1
    raw_uv += 800 * np.exp(-np.abs(since_s) / 0.3) * (since_s >= 0)
    _, chunk = clean_rows(raw_uv, rate_hz=rate_hz)
    assert np.nanmax(np.abs(chunk.masked())) < 110
    assert np.isnan(chunk.masked()).mean() < 3 / 60


def test_a_tail_is_followed_for_two_seconds_at_most():
    raw_uv = background_uv(60)
    time_s = times_s(raw_uv)
    raw_uv += 150 * np.sin(2 * np.pi * 10 * time_s) * during(time_s, 30, 10)
    raw_uv[30 * RATE_HZ + 8] += 400
    ((_, end_s),) = rejected_s(raw_uv)
    # The window with the spike ends at 30.25 s.
    assert end_s == 32.25


@rates
@pytest.mark.parametrize("rhythm_hz", [3, 6, 8, 10, 12, 14])
def test_sudden_bursts_of_brain_rhythms_are_kept(rate_hz, rhythm_hz):
    raw_uv = background_uv(60, rate_hz)
    time_s = times_s(raw_uv, rate_hz)
    raw_uv += 80 * np.sin(2 * np.pi * rhythm_hz * time_s) * (time_s % 10 >= 8)
    assert len(rejected_s(raw_uv, rate_hz)) == 0


@rates
def test_blinks_and_closures_in_frontal_eeg_are_kept(rate_hz):
    blinks_s = [(2 + 7.1 * n, length_s) for n, length_s in enumerate([0.2, 0.3, 0.6, 1, 2, 5] * 2)]
    raw_uv = background_uv(90, rate_hz) + 250 * blink_wave(90, rate_hz, blinks_s)
    assert not clean_rows(raw_uv, rate_hz=rate_hz)[1].flags.any()


@pytest.mark.parametrize("seed", range(3))
def test_the_simulators_alpha_and_slow_blinks_add_no_rejection(seed):
    rng = np.random.default_rng(seed)
    driver = replace(Driver.drawn(rng), alpha_response=1.5, eyelid_response=1.5)
    drowsiness = Drowsiness(rng, driver, 2, 900)
    time_s = np.arange(900 * RATE_HZ) / RATE_HZ
    blinks = draw_blinks(rng, driver, drowsiness)
    lid, size = lid_closure(blinks, time_s)

    def artifact_mask(driver, blink_wave):
        """Simulate EEG with the same noise each time, and return where it is rejected."""
        same_noise = np.random.default_rng(seed)
        raw_uv = record_eeg(same_noise, driver, drowsiness, time_s, blink_wave, blink_wave > 0.7)
        return clean_rows(raw_uv)[1].has(SampleFlag.ARTIFACT)

    drowsy = artifact_mask(driver, lid * size)
    without_signs = artifact_mask(replace(driver, alpha_response=-5), 0 * lid)
    assert (blinks["kind"] == "slow").sum() > 10
    assert drowsy.mean() < 0.02
    assert (drowsy & ~without_signs).mean() < 0.001


def test_the_threshold_follows_the_recording():
    assert len(rejected_s(with_muscle(background_uv(60), 30, 1, 30))) == 1
    noisy_uv = with_muscle(with_muscle(background_uv(240), 60, 180, 30), 200, 1, 140)
    spans_s = rejected_s(noisy_uv)
    assert spans_s[0, 0] == pytest.approx(60, abs=0.5)
    ((start_s, end_s),) = spans_s[spans_s[:, 1] > 120]
    assert (start_s, end_s) == pytest.approx((200, 201), abs=0.6)


def test_a_long_dropout_does_not_lower_the_threshold():
    raw_uv = 4 * background_uv(180)
    raw_uv[60 * RATE_HZ : 110 * RATE_HZ] = np.nan
    assert not (rejected_s(raw_uv) > 10).any()


def test_a_small_change_in_a_very_quiet_recording_is_kept():
    raw_uv = with_muscle(background_uv(60) / 20, 30, 1, 5)
    assert len(rejected_s(raw_uv)) == 0
    assert len(rejected_s(raw_uv, artifact_floor_uv=0.5)) == 1


def test_rejection_is_per_channel_for_eeg_only_and_can_be_turned_off():
    raw_uv = [with_muscle(background_uv(30), 15, 1, 60), background_uv(30)]
    _, chunk = clean_rows(raw_uv)
    assert chunk.flags.any(axis=1).tolist() == [True, False]
    assert not clean_rows(raw_uv, "eog")[1].flags.any()
    stream, plain = clean_rows(raw_uv, reject_artifacts=False)
    assert not plain.flags.any()
    assert stream.delay_s < 0.25
    np.testing.assert_array_equal(plain.values, chunk.values)


def test_a_blink_with_muscle_stays_visible_in_the_eye_signal():
    raw_uv = background_uv(30) + 250 * blink_wave(30, RATE_HZ, [(15, 0.4)])
    recording = recording_of(channel("Fp1", with_muscle(raw_uv, 15, 0.4, 60), RATE_HZ))
    eye_uv = recording.whole(find_eye_signal(recording.streams, None))
    assert 15 < eye_uv.argmax() / RATE_HZ < 15.4
    assert np.isfinite(eye_uv).all()
    assert np.isnan(recording.whole(StreamSignal(0, recording.streams[0], (0,)))[eye_uv.argmax()])


def test_a_band_that_cannot_be_used_is_reported():
    with pytest.raises(InputError, match=r"artifact_band_hz is \[40, 20\]"):
        clean_rows(background_uv(5), artifact_band_hz=[40, 20])
    with pytest.warns(InputWarning, match="EEG that ends at 16 Hz"):
        clean_rows(background_uv(5, 32), rate_hz=32)


def test_the_spikes_of_eye_state_go_and_the_rest_stays(sample_data):
    table = pd.read_csv(sample_data / "eye-state" / "eeg-eye-state.csv").drop(columns="class")
    spikes = (table - table.rolling(5, center=True).median()).abs().to_numpy().T > 100
    _, chunk = clean_rows(table.to_numpy().T)
    assert spikes.sum() >= 50
    assert chunk.flags[spikes].all()
    assert np.nanmax(np.abs(chunk.masked())) < 200
    assert (chunk.flags == 0).all(axis=0).mean() >= 0.9


@pytest.mark.parametrize("name", [f"Subject{n:02d}_{n % 2 + 1}.edf" for n in range(0, 18, 3)])
def test_little_of_the_already_cleaned_eegmat_is_rejected(sample_data, name):
    chunk = joined_chunks(
        recording_of(*(c for c in read(sample_data / "eegmat" / name).channels if c.kind == "eeg"))
    )
    assert chunk.has(~SampleFlag.FLAT).mean() < 0.05
