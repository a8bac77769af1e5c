"""Blinks are measured in a channel that shows them, and the user is told of a change."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest

import vigilflow as vf
from tests.signals.signals import background_uv
from tests.support import blink_wave, channel, cleaned, settings, write_edf
from vigilflow.config.settings import Cleaning
from vigilflow.features.epochs import extract
from vigilflow.monitor.channels import channels_read_by
from vigilflow.monitor.streaming import LiveFeatures
from vigilflow.references.kds import blinks_and_bins
from vigilflow.signals.streams import find_eye_signal

RATE_HZ, DURATION_S = 128, 120
TIME_S = np.arange(DURATION_S * RATE_HZ) / RATE_HZ
STARTS_S = np.arange(2, DURATION_S - 1, 4) + np.random.default_rng(0).uniform(-1, 1, 30)
BLINKS_UV = 180 * blink_wave(DURATION_S, RATE_HZ, [(start_s, 0.3) for start_s in STARTS_S])
MUSE = {"TP9": -BLINKS_UV, "AF7": 0.02 * BLINKS_UV, "AF8": 0, "TP10": -0.8 * BLINKS_UV}


def channels_of(signals_uv, flat_from_s=None):
    """Return the signals on EEG. The first one is flat from this time on."""
    rows = [uv + background_uv(DURATION_S, seed=n) for n, uv in enumerate(signals_uv.values())]
    if flat_from_s is not None:
        rows[0][flat_from_s * RATE_HZ :] = 0
    return [channel(name, row, RATE_HZ) for name, row in zip(signals_uv, rows, strict=True)]


def rates_and_warnings(channels, chosen=None):
    """Return the blinks per minute at each epoch, and what was said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = extract(cleaned(*channels), ["blinks"], chosen or settings())
    return table["blinks/rate_per_min"].to_numpy(), [str(warning.message) for warning in caught]


def test_a_muses_file_gets_the_blinks_behind_the_ears(tmp_path):
    columns = {channel.name: channel.values for channel in channels_of(MUSE)}
    pd.DataFrame({"time_s": TIME_S} | columns).to_csv(tmp_path / "muse.csv", index=False)
    with pytest.warns(vf.InputWarning, match="measured in TP9, because AF7 misses the blinks"):
        table = vf.extract_features(tmp_path / "muse.csv", progress=False)
    np.testing.assert_allclose(table["blinks/rate_per_min"][15:], 15, atol=2.5)


@pytest.mark.parametrize("flat_from_s", [0, 50])
def test_a_dead_channel_is_replaced_once(flat_from_s):
    signals_uv = {"VEOG": BLINKS_UV, "Fp1": 0, "Fp2": BLINKS_UV}
    rates, (said,) = rates_and_warnings(channels_of(signals_uv, flat_from_s))
    assert "in Fp2, because VEOG has no usable signal" in said
    np.testing.assert_allclose(rates[15:], 15, atol=2.5)


def test_a_channel_that_falls_off_and_goes_on_with_noise_is_replaced():
    signals_uv = {"Fp1": BLINKS_UV * (TIME_S < 20), "Fp2": BLINKS_UV}
    rates, (said,) = rates_and_warnings(channels_of(signals_uv))
    assert "in Fp2" in said and rates[-1] == pytest.approx(15, abs=1.5)


def test_a_channel_with_blinks_is_kept_through_a_dropout_although_another_has_larger_ones():
    channels = channels_of({"Fp1": 0.7 * BLINKS_UV, "Fp2": 2 * BLINKS_UV, "TP9": -2 * BLINKS_UV})
    channels[0].values[40 * RATE_HZ : 43 * RATE_HZ] = np.nan
    rates, said = rates_and_warnings(channels)
    assert not said
    np.testing.assert_array_equal(rates, rates_and_warnings(channels[:1])[0])


def test_a_named_channel_is_kept_and_so_is_that_of_an_older_model():
    named = replace(settings(), eye_channel="AF7")
    for chosen in named, settings(features={"eye_fallback": False}):
        rates, said = rates_and_warnings(channels_of(MUSE), chosen)
        assert not said and rates[-1] < 3


def repeated(shape, times_s):
    """Return the sum of a shape at these times."""
    return sum(shape(TIME_S - time_s) for time_s in times_s)


BEATS_S = np.cumsum(np.random.default_rng(1).normal(0.9, 0.05, 135))
IMPOSTORS_UV = {
    "pulse": repeated(lambda s: 150 * np.exp(-0.5 * (s / 0.08) ** 2), BEATS_S),
    "ecg": repeated(lambda s: 250 * np.exp(-0.5 * (s / 0.02) ** 2), BEATS_S),
    "pops": repeated(lambda s: 300 * (s > 0) * np.exp(-np.abs(s) / 0.08), STARTS_S),
    "muscle": BLINKS_UV * np.random.default_rng(2).normal(0, 1, len(TIME_S)),
}


@pytest.mark.parametrize("kind", IMPOSTORS_UV)
def test_artifacts_are_not_taken_for_blinks(kind):
    wave_uv = IMPOSTORS_UV[kind]
    channels = channels_of({"AF7": 0, "AF8": wave_uv, "TP9": -wave_uv, "TP10": -wave_uv})
    assert not rates_and_warnings(channels)[1]


def test_dips_behind_one_ear_only_are_no_blinks():
    assert not rates_and_warnings(channels_of(MUSE | {"TP10": 0}))[1]


@pytest.mark.filterwarnings("ignore:From")
def test_a_monitor_reads_the_spares_and_gives_the_same_values_from_the_past_alone():
    channels = channels_of(MUSE)
    table = extract(recording := cleaned(*channels), ["blinks", "eog"], settings()).iloc[:, 1:]
    assert channels_read_by("blinks", recording.streams, settings()) == set(MUSE)
    live, rows = LiveFeatures(channels, list(table), Cleaning(), settings()), []
    for piece in np.array_split(np.array([signal.values for signal in channels]), 171, axis=1):
        live.intakes[0].add(piece)
        rows += [features for _, features, _ in live.epochs()]
    np.testing.assert_array_equal(rows, table)


@pytest.mark.filterwarnings("ignore::vigilflow.InputWarning")
def test_a_model_reads_spare_channels_but_does_not_need_them(tmp_path):
    rows = []
    for subject, label in product("ab", (0, 1)):
        channels = channels_of({"VEOG": BLINKS_UV * (1 + label), "Fp1": BLINKS_UV})
        signals = {channel.name: (channel.values[: 60 * RATE_HZ], RATE_HZ) for channel in channels}
        path = write_edf(tmp_path / f"{subject}{label}.edf", signals)
        rows.append({"subject": subject, "path": path.name, "label": label})
    pd.DataFrame(rows).to_csv(tmp_path / "sheet.csv", index=False)
    model = vf.train(vf.dataset("sheet", path=tmp_path / "sheet.csv", features=["eog"]), "lda")
    assert vf.Monitor(model, ["Fp1", "VEOG"]).used == ["VEOG", "Fp1"]
    assert vf.Monitor(model, ["O1", "VEOG"]).used == ["VEOG"]


@pytest.mark.parametrize(
    "channels", [channels_of(MUSE), channels_of({"VEOG": BLINKS_UV, "Fp1": BLINKS_UV}, 90)]
)
def test_the_kds_follows_the_choice(channels):
    recording = cleaned(*channels)
    eye = find_eye_signal(recording.streams, None)
    with pytest.warns(vf.InputWarning, match="are measured in"):
        blinks, bins = blinks_and_bins(recording, eye, settings().features)
    np.testing.assert_allclose(blinks["peak_s"], STARTS_S + 0.12, atol=0.1)
    assert len(bins) == DURATION_S / 2 and not np.isnan(bins).any()


def test_a_real_vertical_eog_is_kept_beside_frontal_eeg_with_artifacts(sample_data):
    _, eeg, eog = vf.read(sample_data / "eog-blinks" / "ear_eog_raw.fif").channels
    pairs = ("VEOG", eog), ("Fp1", eeg)
    channels = [channel(name, real.values[:60000], 100, "V") for name, real in pairs]
    assert not rates_and_warnings(channels)[1]
