"""Relative power, ratios, the aperiodic line, entropy and alpha spindles, and their regions."""

import numba
import numpy as np
import pandas as pd
import pytest

from tests.evaluation.cohorts import crossed
from tests.support import channel, cleaned, settings
from vigilflow.features import FEATURE_SETS
from vigilflow.features.epochs import Epoch, extract
from vigilflow.features.modalities import region_of
from vigilflow.signals.streams import Chunk, Stream

SETS = ["region-power", "relative-power", "band-ratios", "aperiodic", "entropy", "alpha-spindles"]
RATE_HZ = 100
TIME_S = np.arange(60 * RATE_HZ) / RATE_HZ


@pytest.fixture(scope="module")
def peers():
    """Import AntroPy and YASA without compiling them, which would take six seconds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(numba.config, "DISABLE_JIT", True)
        import antropy
        import yasa
    return antropy, yasa


def sine(hertz, amplitude=1):
    """Return a minute of a sine wave."""
    return amplitude * np.sin(2 * np.pi * hertz * TIME_S)


def power_law(slope, seed=0, rate_hz=RATE_HZ):
    """Return a minute of noise whose density has this slope, and is 100 µV²/Hz at 1 Hz."""
    frequencies_hz = np.fft.rfftfreq(60 * rate_hz, 1 / rate_hz)
    white = np.fft.rfft(np.random.default_rng(seed).normal(size=60 * rate_hz))
    return np.fft.irfft(white * np.sqrt(50 * rate_hz * np.maximum(frequencies_hz, 1) ** slope))


def one_epoch_features(name, values, **features):
    """Return a set's features of one uncleaned channel, taken as one epoch."""
    options = settings(epoch_s=60, features=features | {"eeg_columns": "channels"})
    extractor = FEATURE_SETS[name].of([Stream("eeg", ("Cz",), "uV", RATE_HZ)], options)
    result = extractor.step(Epoch(60, [Chunk(values[None], np.uint8(np.isnan(values))[None])]))
    return pd.Series(result, [name.removeprefix("Cz/") for name in extractor.names])


def feature_table(signals, sets=SETS, rate_hz=RATE_HZ, **options):
    """Clean the named signals, and return their table of features."""
    recording = cleaned(*(channel(name, values, rate_hz) for name, values in signals.items()))
    return extract(recording, sets, settings(**options))


def test_sines_of_known_power_give_their_shares_and_ratios():
    values = sine(6, 3) + sine(10, 2) + sine(20, 1)
    shares = 10 ** one_epoch_features("relative-power", values)
    np.testing.assert_allclose(shares, np.array([0, 9, 4, 1, 0]) / 14, atol=1e-6)
    np.testing.assert_allclose(
        10 ** one_epoch_features("band-ratios", values), [13, 4, 13 / 5, 9, 9 / 4]
    )


def test_bands_of_ones_own_may_overlap_and_need_not_have_the_ratios_names():
    values, bands_hz = sine(6, 3) + sine(10, 2) + sine(20, 1), {"a": [4, 13], "b": [8, 30]}
    shares = 10 ** one_epoch_features("relative-power", values, bands_hz=bands_hz)
    np.testing.assert_allclose(shares, [13 / 14, 5 / 14])
    assert one_epoch_features("band-ratios", values, bands_hz=bands_hz).equals(
        one_epoch_features("band-ratios", values)
    )


@pytest.mark.parametrize("slope", [0, -1, -2])
def test_the_aperiodic_line_is_that_of_a_power_law_whatever_its_alpha(slope):
    result = one_epoch_features("aperiodic", power_law(slope) + sine(10, 30))
    assert result.tolist() == pytest.approx([slope, 2], abs=0.1)


def test_entropy_is_1_for_white_noise_and_low_for_a_slow_rhythm():
    assert one_epoch_features("entropy", power_law(0)).tolist() == pytest.approx([1, 1], abs=0.005)
    # A Hann window spreads a sine over three bins.
    shares = np.array([1, 4, 1]) / 6
    assert one_epoch_features("entropy", sine(5))["spectral"] == pytest.approx(
        -shares @ np.log(shares) / np.log(30)
    )
    assert one_epoch_features("entropy", TIME_S)["permutation"] == 0


def test_they_agree_with_yasa_and_antropy(peers):
    antropy, yasa = peers
    values = power_law(-1.5) + sine(10.3, 6)
    bands = [(low, high, name) for name, (low, high) in settings().features.bands_hz.items()]
    # Its default, the median of the segments, overstates a steady rhythm.
    welch = {"average": "mean", "window": "hann"}
    yasa_powers = yasa.bandpower(values, sf=RATE_HZ, bands=bands, win_sec=4, welch_kwargs=welch)
    yasa_powers = yasa_powers.iloc[0, :5].astype(float)
    np.testing.assert_allclose(
        10 ** one_epoch_features("relative-power", values), yasa_powers, atol=0.03
    )
    line = yasa.irasa(values, sf=RATE_HZ, band=(2, 25), hset=[1.3, 1.5, 1.7, 1.9], verbose=False)[3]
    assert one_epoch_features("aperiodic", values)["slope"] == pytest.approx(
        line["Slope"][0], abs=0.1
    )
    result = one_epoch_features("entropy", values)
    assert result["permutation"] == pytest.approx(antropy.perm_entropy(values, 3, 3, True))
    # AntroPy takes all frequencies, so it gets a signal that has only ours.
    spectrum, frequencies_hz = np.fft.rfft(values), np.fft.rfftfreq(len(values), 1 / RATE_HZ)
    values = np.fft.irfft(spectrum * (frequencies_hz > 2.5) * (frequencies_hz < 28))
    bits = antropy.spectral_entropy(values, RATE_HZ, "welch", RATE_HZ)
    assert one_epoch_features("entropy", values)["spectral"] == pytest.approx(
        bits / np.log2(30), abs=0.005
    )


@pytest.mark.parametrize("epoch_s", [0.5, 2, 30])
def test_planted_spindles_are_counted_and_measured(epoch_s):
    bursts = sine(9.5, 30) * (TIME_S % 6 >= 2) * (TIME_S % 6 < 4)
    result = feature_table({"O1": power_law(-1.5) + bursts}, ["alpha-spindles"], epoch_s=epoch_s)
    rate, share, duration_s, log_uv, hertz = result.filter(like="/O1/").iloc[-1]
    assert rate == pytest.approx(10, abs=2)
    assert (share, duration_s) == pytest.approx((1 / 3, 2), rel=0.25)
    assert np.exp(log_uv) == pytest.approx(30, rel=0.2)
    assert hertz == pytest.approx(9.5, abs=0.15)


@pytest.mark.parametrize(("hertz", "share"), [(0, 0), (5, 0), (9, 1), (16, 0)])
def test_only_a_rhythm_in_the_alpha_band_is_a_spindle(hertz, share):
    result = one_epoch_features("alpha-spindles", power_law(-1.5) + sine(hertz, 30))
    assert result["share"] == pytest.approx(share, abs=0.05)


def test_a_gap_does_not_lower_the_share_of_spindles_and_a_long_one_leaves_none():
    values = power_law(-1.5) + sine(10, 30)
    values[1000:3000] = np.nan
    assert one_epoch_features("alpha-spindles", values)["share"] == 1
    values[3000:4500] = np.nan
    assert one_epoch_features("alpha-spindles", values).isna().all()


def test_channels_find_their_regions():
    regions = {
        "frontal": ["EEG FP1-Ref", "AF7", "Fz", "EEG Fpz-Cz"],
        "central": ["C3-M2", "FCz", "CP5", "FCC3h"],
        "temporal": ["T3", "FT8", "TP9"],
        "parietal": ["Pz-Oz", "P4"],
        "occipital": ["O1", "POz", "Iz"],
        None: ["EEG 001", "E17", "Cam"],
    }
    for region, names in regions.items():
        assert [region_of(name) for name in names] == [region] * len(names)


def test_a_regions_mean_leaves_out_a_dead_channel():
    signals = {name: power_law(-1.5, n) + sine(10, 15) for n, name in enumerate(["O1", "O2", "Fz"])}
    result = feature_table(signals | {"Oz": 0 * TIME_S}, ["band-power", *SETS])[2:]
    result = result.rename(columns=lambda name: name.replace("band-power", "region-power"))
    for column in result.filter(like="/occipital_mean/"):
        for region, sites in {"occipital": ["O1", "O2"], "scalp": list(signals)}.items():
            channel_values = result[[column.replace("occipital_mean", site) for site in sites]]
            assert channel_values.notna().all(axis=None)
            np.testing.assert_allclose(
                result[column.replace("occipital", region)], channel_values.mean(axis=1)
            )
    assert result.filter(like="/Oz/").isna().all(axis=None)


def test_one_bipolar_channel_has_every_feature_whatever_the_gain_and_rate():
    def features_at(gain, rate_hz):
        """Return the last epoch's features of one signal, at this gain and rate."""
        values = power_law(-1.5, rate_hz=500) + 9 * np.sin(np.arange(30_000) * 2 * np.pi / 50)
        spectrum = np.fft.rfft(values)[: 30 * rate_hz + 1] * rate_hz / 500
        signals = {"EEG Fpz-Cz": gain * np.fft.irfft(spectrum)}
        return feature_table(signals, SETS[1:], rate_hz, epoch_s=30).iloc[-1, 1:]

    first, second = features_at(1, 100), features_at(2, 256)
    assert {name.split("/")[1] for name in first.index} == {"Fpz-Cz", "frontal_mean", "scalp_mean"}
    assert first.notna().all()
    gained = np.log(2) * first.index.str.endswith("amplitude")
    gained += np.log10(4) * first.index.str.endswith("offset")
    steady = ~first.index.str.contains("rate_per_min|duration")
    np.testing.assert_allclose(second[steady], (first + gained)[steady], atol=0.07)


@pytest.mark.parametrize(("rate_hz", "epoch_s"), [(20, 2), (100, 0.1)])
def test_too_slow_a_rate_or_too_short_an_epoch_leaves_gaps_and_no_error(rate_hz, epoch_s):
    stream = Stream("eeg", ("Cz",), "uV", rate_hz)
    values = power_law(0)[None, : round(rate_hz * epoch_s)]
    epoch = Epoch(epoch_s, [Chunk(values, np.zeros(values.shape, np.uint8))])
    extractors = [FEATURE_SETS[name].of([stream], settings(epoch_s)) for name in SETS]
    result = [extractor.step(epoch) for extractor in extractors]
    assert list(map(len, result)) == [len(extractor.names) for extractor in extractors]
    assert np.isnan(result[-1]).all()


def test_two_montages_without_a_common_channel_meet_under_cross_dataset():
    def cohort(sites, rate_hz, columns):
        """Return two subjects with this montage, whose alpha rhythm starts half way."""
        tables = []
        for subject in range(2):
            time_s = np.arange(60 * rate_hz) / rate_hz
            alpha = 12 * np.sin(2 * np.pi * 10 * time_s) * (time_s >= 30)
            signals = {
                site: power_law(-1.5, [subject, rate_hz, number], rate_hz) + alpha
                for number, site in enumerate(sites)
            }
            channel_values = feature_table(
                signals, SETS[1:], rate_hz, features={"eeg_columns": columns}
            )
            label = 1.0 * (channel_values["time_s"] > 30)
            about = {"subject": f"s{subject}", "recording": "r", "label": label, "reference": label}
            tables.append(channel_values.assign(**about))
        return pd.concat(tables, ignore_index=True)

    def score_across_montages(columns):
        """Train on one montage, and test on another."""
        return crossed(
            cohort(["F3", "P4"], 128, columns), cohort(["Fpz-Cz", "Pz-Oz"], 100, columns)
        )

    predictions = score_across_montages("both")["predictions"]
    assert (predictions["predicted"] == predictions["label"]).mean() > 0.9
    assert score_across_montages("channels")["predictions"].empty
