"""Measures on real recordings, against peers and against the marks of pyblinker's authors."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample_poly
from scipy.stats import hmean

from tests.signals.blinks.recordings import MARKED_RATE_HZ, marked_recording
from tests.support import channel, cleaned, settings
from vigilflow.features import FEATURE_SETS
from vigilflow.features.epochs import Epoch, extract
from vigilflow.io.tables.events import read_bids_responses
from vigilflow.references import REFERENCES, complete_reference
from vigilflow.signals.streams import Chunk, Stream

RATE_HZ = 100
SITES = ("Fz", "Cz", "O1")
BANDS_HZ = settings().features.bands_hz


@pytest.fixture(scope="module", params=["00", "01", "03"])
def eeg_uv(sample_data, request):
    """Return a minute of real EEG, resampled to 100 Hz."""
    path = sample_data / "eegmat" / f"Subject{request.param}_1.edf"
    raw = mne.io.read_raw_edf(path, verbose="error")
    values = raw.get_data([f"EEG {site}" for site in SITES], stop=30_000)
    return resample_poly(1e6 * values, 1, 5, axis=1)


def uncleaned_features(name, values, epoch_s=60):
    """Return a set's features of uncleaned channels, with a row for each epoch."""
    options = settings(epoch_s, features={"eeg_columns": "channels"})
    extractor = FEATURE_SETS[name].of([Stream("eeg", SITES, "uV", RATE_HZ)], options)
    parts = np.split(values, 60 // epoch_s, axis=1)
    chunks = [Chunk(part, np.zeros(part.shape, np.uint8)) for part in parts]
    return np.array(
        [extractor.step(Epoch(epoch_s * n, [chunk])) for n, chunk in enumerate(chunks, 1)]
    )


def welch_powers(values):
    """Return MNE's density on a fine grid, summed in each band."""
    density, hertz = mne.time_frequency.psd_array_welch(
        values, RATE_HZ, n_fft=4000, n_per_seg=100, n_overlap=50, window="hann", verbose="error"
    )
    inside = [(hertz >= low) & (hertz < high) for low, high in BANDS_HZ.values()]
    return density @ np.transpose(inside) * hertz[1]


def test_band_power_of_real_eeg_agrees_with_mne(eeg_uv):
    result = 10 ** uncleaned_features("band-power", eeg_uv).reshape(3, -1)
    np.testing.assert_allclose(result, welch_powers(eeg_uv), rtol=0.1)


def test_band_ratios_of_real_eeg_agree_with_mne(eeg_uv):
    theta, alpha, beta = welch_powers(eeg_uv).T[1:4]
    slow = theta + alpha
    expected = [slow / beta, alpha / beta, slow / (alpha + beta), theta / beta, theta / alpha]
    result = 10 ** uncleaned_features("band-ratios", eeg_uv).reshape(3, -1)
    np.testing.assert_allclose(result.T, expected, rtol=0.1)


def test_the_covariance_of_real_eeg_agrees_with_pyriemann(eeg_uv):
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace

    # pyRiemann takes all frequencies, so it gets a signal that has only ours.
    hertz = np.fft.rfftfreq(eeg_uv.shape[1], 1 / RATE_HZ)
    passed = np.fft.irfft(np.fft.rfft(eeg_uv) * (hertz > 5) * (hertz < 29))
    matrices = Covariances().transform(np.array(np.split(passed, 30, axis=1)))
    # At the identity, the tangent is the logarithm, with weights of √2 off the diagonal.
    tangents = TangentSpace().fit(np.eye(3)[None]).transform(matrices)
    weights = np.where(np.eye(3), 1, np.sqrt(2))[np.triu_indices(3)]
    expected = tangents.mean(axis=0) / weights / np.log(10)
    np.testing.assert_allclose(
        uncleaned_features("covariance", passed, 2).mean(axis=0), expected, atol=0.06
    )


def test_the_blink_rate_follows_the_marked_closures(sample_data):
    channels, marked = marked_recording(sample_data)
    recording = cleaned(channel("VEOG", 1e6 * channels["eog"], MARKED_RATE_HZ))
    result = extract(recording, ["blinks"], settings(epoch_s=60))
    expected = np.histogram(marked["end_s"], [0, *result["time_s"]])[0]
    assert result["blinks/rate_per_min"].mean() == pytest.approx(expected.mean(), rel=0.2)
    assert np.corrcoef(result["blinks/rate_per_min"], expected)[0, 1] > 0.85


@pytest.mark.parametrize("session", ["9001_ses-1", "9001_ses-2", "9002_ses-1", "9002_ses-2"])
def test_real_vigilance_logs_give_scipys_harmonic_mean_and_their_lapses(sample_data, session):
    path = sample_data / "pvt" / f"sub-{session}_task-PVT_events.tsv"
    # These logs have a carriage return after each onset.
    log = pd.read_csv(path, sep="\t", lineterminator="\n", index_col=0)["response_time"]
    responses = read_bids_responses(path)
    assert len(responses) == len(log)
    recording = cleaned(channel("lane", np.zeros(10), 1), responses=responses)
    time_s = np.arange(120.05, log.index[-1], 2)
    expected = {
        "reaction-time": [1000 * hmean(log.loc[end - 60 : end + 3]) for end in time_s],
        "error-rate": [np.mean(log.loc[end - 120 : end] >= 0.5) for end in time_s],
    }
    for kind, values in expected.items():
        options = settings(reference=complete_reference(kind, None, "test"))
        np.testing.assert_allclose(REFERENCES[kind].compute(recording, time_s, options), values)
