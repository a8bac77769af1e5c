import numpy as np
import pytest
import pywt
from scipy.signal import lfilter, periodogram
from statsmodels.regression.linear_model import burg

from tests.leaks import LEAKY, see_later_samples
from tests.support import channel, cleaned, settings
from vigilflow.features import FEATURE_SETS
from vigilflow.features.band_power import packet_energies
from vigilflow.features.epochs import Epoch, extract
from vigilflow.signals.streams import Chunk, Stream

SETS = ("wavelet-power", "log-spectrum", "ar")
NOISE = np.random.default_rng(0).normal(0, 10, (2, 512))


def one_epoch_features(name, values, rate_hz=128):
    """Return a set's channels by features, for uncleaned values taken as one epoch."""
    stream = Stream("eeg", ("O1", "O2")[: len(values)], "uV", rate_hz)
    extractor = FEATURE_SETS[name].of([stream], settings(epoch_s=values.shape[1] / rate_hz))
    chunk = Chunk(values, np.isnan(values).astype(np.uint8))
    return extractor.step(Epoch(4, [chunk])).reshape(len(values), -1)


def test_ar_coefficients_equal_statsmodels():
    values = lfilter([1], [1, -1.2, 0.6], NOISE) + 50
    expected = [burg(row, 10)[0] for row in values]
    np.testing.assert_allclose(one_epoch_features("ar", values), expected, atol=1e-9)
    assert expected[0][:2] == pytest.approx([1.2, -0.6], abs=0.1)


def test_a_gap_does_not_bias_the_ar_coefficients():
    values = lfilter([1], [1, -1.8, 0.9], NOISE)
    gapped = values.copy()
    gapped[:, 200:260] = np.nan
    np.testing.assert_allclose(
        one_epoch_features("ar", gapped), one_epoch_features("ar", values), atol=0.12
    )


def test_the_log_spectrum_equals_scipy():
    _, density = periodogram(NOISE[:, :256], 128, "hamming")
    np.testing.assert_allclose(
        one_epoch_features("log-spectrum", NOISE[:, :256]), np.log10(density[:, 2:33:2])
    )


def test_packets_equal_pywavelets_in_order_of_frequency():
    nodes = pywt.WaveletPacket(NOISE[0], "db4", "periodization", 6).get_level(6, "freq")
    np.testing.assert_allclose(
        packet_energies(NOISE, "db4", 6)[0], [n.data @ n.data for n in nodes]
    )


@pytest.mark.parametrize("rate_hz", [125, 128])
@pytest.mark.parametrize(("band", "hertz"), list(enumerate([2, 6, 10.5, 22, 38])))
def test_a_rhythm_falls_in_its_wavelet_band(rate_hz, band, hertz):
    values = 20 * np.sin(2 * np.pi * hertz * np.arange(4 * rate_hz) / rate_hz)
    power = 10 ** one_epoch_features("wavelet-power", values[None], rate_hz)[0]
    assert power[band] == pytest.approx(200, rel=0.25)
    assert power.sum() <= 201


@pytest.mark.parametrize("name", SETS)
def test_a_mostly_marked_channel_is_missing_and_spares_the_others(name):
    values = NOISE.copy()
    values[0, 200:] = values[1, 100:110] = np.nan
    first, second = one_epoch_features(name, values)
    assert np.isnan(first).all()
    assert np.abs(second - one_epoch_features(name, NOISE)[1]).mean() < 0.2


@LEAKY
def test_no_value_uses_a_later_sample(leaky, monkeypatch):
    if leaky:
        see_later_samples(monkeypatch)
    signal = np.random.default_rng(1).normal(0, 20, 30 * 250)
    whole, start = (
        extract(cleaned(channel("Cz", signal[: n * 250], 250)), SETS, settings()) for n in (30, 20)
    )
    assert whole[2:10].notna().all(axis=None)
    assert whole[:10].equals(start) != leaky
