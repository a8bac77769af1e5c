"""Millivolts of mains hum leave the EEG's features and its marks as they are without it."""

import numpy as np
import pytest

from tests.signals.signals import background_uv, clean_rows, flagged_runs, options, times_s
from tests.support import blink_wave, channel, cleaned, settings
from vigilflow import read
from vigilflow.features.epochs import extract
from vigilflow.signals.streams import Chunk, SampleFlag, Stream
from vigilflow.signals.voltages import VoltageCleaner


def with_hum(raw_uv, rate_hz, mains_hz, size_uv=2500):
    """Add hum with harmonics, whose frequency and size drift."""
    time_s = times_s(raw_uv, rate_hz)
    phase = 2 * np.pi * np.cumsum(mains_hz + 0.2 + 0.1 * np.sin(time_s / 5)) / rate_hz
    wave = np.sin(phase) + 0.05 * np.sin(2 * phase + 1) + 0.15 * np.sin(3 * phase + 2)
    return raw_uv + size_uv * (1 + 0.2 * np.sin(1.3 * time_s)) * wave


def features_of(name, raw_uv, rate_hz):
    """Return one set's features of a frontal channel, without the first two epochs."""
    table = extract(cleaned(channel("Fp1", raw_uv, rate_hz)), [name], settings())
    return table.to_numpy()[2:, 1:]


def assert_same_band_powers(raw_uv, rate_hz, mains_hz):
    clean = features_of("band-power", raw_uv, rate_hz)
    errors = np.abs(features_of("band-power", with_hum(raw_uv, rate_hz, mains_hz), rate_hz) - clean)
    assert np.isfinite(errors).sum() >= 0.9 * np.isfinite(clean).sum() > 0
    assert np.nanmedian(errors, axis=0).max() < 0.05


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize("rate_hz", [125, 128, 250, 1000])
def test_band_powers_are_those_without_the_hum(rate_hz, mains_hz):
    raw_uv = 9000 + background_uv(30, rate_hz)
    raw_uv[8 * rate_hz] = raw_uv[20 * rate_hz :][: rate_hz // 3] = np.nan
    assert_same_band_powers(raw_uv, rate_hz, mains_hz)


def test_band_powers_of_real_eeg_are_those_without_the_hum(sample_data):
    real = read(sample_data / "eegmat" / "Subject05_2.edf").channels[0]
    assert_same_band_powers(real.values[:15000], 500, 50)


def test_a_rhythm_at_a_folded_fourth_harmonic_is_kept():
    raw_uv = background_uv(20, 250)
    raw_uv += 30 * np.sin(2 * np.pi * 10 * times_s(raw_uv, 250))
    hum_uv = 1500 * np.sin(2 * np.pi * 60 * times_s(raw_uv, 250))
    clean, hummed = (features_of("band-power", x, 250) for x in (raw_uv, raw_uv + hum_uv))
    np.testing.assert_allclose(hummed[:, 2], clean[:, 2], atol=0.02)


def test_muscle_and_pops_under_hum_are_marked_and_nothing_else():
    raw_uv = background_uv(40, 250)
    raw_uv[3000:3500] += np.random.default_rng(0).normal(0, 90, 500)
    raw_uv[7000:] += 900 * np.exp(-np.arange(3000) / 60)
    clean, hummed = (clean_rows(x, rate_hz=250)[1] for x in (raw_uv, with_hum(raw_uv, 250, 60)))
    assert len(flagged_runs(clean, SampleFlag.ARTIFACT)) >= 2
    assert hummed.flags[0, 1500:1750].all() and hummed.flags[0, 3505:3530].all()
    assert np.mean((hummed.flags != 0) != (clean.flags != 0)) < 0.03


def test_blinks_are_found_under_hum():
    raw_uv = background_uv(60, 256) + 200 * blink_wave(60, 256, [(s, 0.3) for s in range(2, 58, 4)])
    assert features_of("blinks", with_hum(raw_uv, 256, 50), 256)[-1, 0] == pytest.approx(14, abs=1)


def test_weak_hum_and_spikes_change_no_bit_and_the_removal_can_be_switched_off():
    raw_uv = with_hum(background_uv(20, 250), 250, 50, size_uv=100)
    raw_uv[1000] += 300_000
    rows = [raw_uv, with_hum(raw_uv, 250, 50)]
    on, off = (clean_rows(rows, rate_hz=250, mains_limit_uv=uv)[1] for uv in (200, None))
    np.testing.assert_array_equal(on.values[0], off.values[0])
    assert np.mean(off.flags[1] != 0) > 0.5 > 0.15 > np.mean(on.flags[1] != 0)


@pytest.mark.parametrize(("kind", "flat_s"), [("eeg", 0.25), ("eog", 0.05), ("eeg", 1)])
def test_any_chunking_gives_the_same_bits_under_hum(kind, flat_s):
    raw_uv = np.array([background_uv(8, 250, seed) for seed in range(3)])
    raw_uv[0], raw_uv[1, 900:] = with_hum(raw_uv[0], 250, 60), with_hum(raw_uv[1, 900:], 250, 60)
    raw_uv[0, 500:700], raw_uv[1, 1400:1700], raw_uv[0, 1000] = np.nan, 0, np.inf
    results = []
    for cuts in [], np.cumsum(np.random.default_rng(0).integers(0, 20, 150)):
        limits = np.array([[-np.inf, np.inf]] * 3)
        cleaner = VoltageCleaner(
            Stream(kind, ("a",) * 3, "uV", 250), limits, options(flat_s=flat_s)
        )
        parts = map(cleaner.push, np.split(raw_uv, cuts, axis=1))
        results.append(Chunk.joined(*parts, cleaner.flush()))
    for at_once, in_parts in zip(*results, strict=True):
        np.testing.assert_array_equal(at_once, in_parts)
    assert results[0].values[:2, -40:-20].std(axis=1).max() < 60
