"""The periodogram, and the fusion of streams."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import periodogram

from tests.leaks import LEAKY, see_later_samples
from tests.support import DATASET, channel, cleaned, settings
from vigilflow.datasets.epochs import epochs_from_signals
from vigilflow.features.epochs import extract
from vigilflow.features.fusion import FusedSignal, equal_bands_hz, log_band_powers

BANDS_HZ = equal_bands_hz(0.5, 23, 1)


def test_the_papers_bands_give_its_345_features_for_15_signals():
    assert 15 * len(BANDS_HZ) == 345
    assert BANDS_HZ[[0, -1]].tolist() == [[0.5, 1.5], [22.5, 23]]


@given(seed=st.integers(0, 1000), rate_hz=st.sampled_from([60, 128, 250]), slope=st.floats(-50, 50))
def test_band_powers_are_integrals_of_scipys_periodogram(seed, rate_hz, slope):
    values = np.random.default_rng(seed).normal(size=8 * rate_hz)
    values += slope * np.arange(len(values))
    frequencies_hz, density = periodogram(values, rate_hz, "hann", detrend="linear")
    inside = [
        (frequencies_hz > low - 0.01) & (frequencies_hz < high + 0.01) for low, high in BANDS_HZ
    ]
    expected = [np.trapezoid(density[band], frequencies_hz[band]) for band in inside]
    np.testing.assert_allclose(
        log_band_powers(values, rate_hz, BANDS_HZ), np.log10(expected), atol=1e-6
    )


def streams(change_from_s=np.inf):
    """Return EEG with 10 Hz throughout, and a slower tracker that starts at 6 s and shows 3 Hz."""
    rng = np.random.default_rng(0)
    channels = []
    for name, rate_hz, start_s, hertz, level in (
        ("EEG Cz", 128, 0, 10, 0),
        ("pupil a/b", 30, 6, 3, 40),
    ):
        time_s = start_s + np.arange((24 - start_s) * rate_hz) / rate_hz
        values = 10 * np.sin(2 * np.pi * hertz * time_s) + rng.normal(level, 0.5, len(time_s))
        values[time_s >= change_from_s] *= 2
        channels.append(replace(channel(name, values, rate_hz), start_s=start_s))
    return channels


def test_streams_with_their_own_rates_and_starts_are_fused():
    table = extract(cleaned(*streams()), ["periodogram"], settings()).set_index("time_s")
    eeg, pupil = table.filter(like="/eeg/Cz/"), table.filter(like="/pupil/")
    assert {FusedSignal.of(name) for name in table} == {("eeg", "Cz"), ("pupil", "pupil a/b")}
    assert eeg.loc[24].idxmax().endswith("/9.5-10.5Hz")
    assert pupil.loc[24].idxmax().endswith("/2.5-3.5Hz")
    assert 10 ** table.loc[24].nlargest(2).to_numpy() == pytest.approx([50, 50], rel=0.05)
    assert pupil.loc[:6].isna().all(axis=None)
    assert eeg.loc[4].isna().all()
    assert pupil.loc[24].notna().tolist() == [high <= 15 for _, high in BANDS_HZ]


@LEAKY
def test_no_feature_uses_a_later_sample(leaky, monkeypatch):
    if leaky:
        see_later_samples(monkeypatch)
    sets, options = (
        ["periodogram", "dvv", "dvv-surrogates"],
        settings(epoch_s=4, features={"segment_s": 4}),
    )
    before, after = (extract(cleaned(*streams(at_s)), sets, options) for at_s in (np.inf, 16))
    assert after[:4].equals(before[:4]) != leaky
    assert before.filter(like="dvv").loc[3].notna().all()
    assert not after.loc[4].equals(before.loc[4])


def test_a_closure_that_hides_most_of_a_window_still_leaves_features():
    eeg, pupil = streams()
    pupil.values[-150:] = np.nan
    table = extract(cleaned(eeg, pupil), ["periodogram"], settings())
    assert table.filter(like="/pupil/").iloc[-1].idxmax().endswith("/2.5-3.5Hz")


def test_these_sets_are_computed_only_when_named():
    options = settings(reference={"kind": "condition", "classes": [[0, 0], [1, 1]]})
    table = epochs_from_signals(cleaned(*streams(), label=1.0), DATASET, options)
    assert not table.filter(like="band-power/").empty
    assert table.filter(regex="periodogram|dvv").empty


@pytest.mark.parametrize(
    "spellings",
    [
        ("VEOG", "veog", "EOG vertical", "EOG_V"),
        ("LOC", "loc"),
        ("pupil_left", "Pupil Left"),
        ("T3-T5", "EEG T7-P7"),
        ("C3-M2", "c3m2"),
    ],
)
def test_any_spelling_of_a_channel_gives_the_same_columns(spellings):
    values = np.random.default_rng(0).normal(100, 10, 1000)
    first, *others = (
        extract(cleaned(channel(name, values, 100)), ["periodogram"], settings())
        for name in spellings
    )
    assert first.shape[1] > 1
    for table in others:
        pd.testing.assert_frame_equal(table, first)
