import numpy as np
import pandas as pd
from scipy.linalg import logm

from tests.support import channel, cleaned, settings
from vigilflow.features.epochs import extract

RATE_HZ = 200
TIME_S = np.arange(20 * RATE_HZ) / RATE_HZ
SOURCES = np.sin(2 * np.pi * np.array([[8], [13], [21]]) * TIME_S)
MIXED = np.array([[20, 5, 0], [10, -15, 4], [0, 8, 12]]) @ SOURCES


def covariance_table(signals):
    """Return the covariance features of these named signals, after cleaning."""
    recording = cleaned(*(channel(name, values, RATE_HZ) for name, values in signals.items()))
    return extract(recording, ["covariance"], settings()).drop(columns="time_s")


def test_it_is_the_logarithm_of_the_covariance_within_its_band():
    slow = 30 * np.sin(2 * np.pi * TIME_S)
    features = covariance_table(dict(zip(["Cz", "Fz", "Pz"], MIXED + slow, strict=True))).iloc[-1]
    expected = logm(np.cov(MIXED)) / np.log(10)
    np.testing.assert_allclose(features, expected[np.triu_indices(3)], atol=0.02)


def test_the_order_of_channels_changes_nothing_and_a_dead_one_is_left_out():
    first = covariance_table({"Cz": MIXED[0], "Pz": MIXED[1]})
    second = covariance_table({"Pz": MIXED[1], "O1": 0 * TIME_S, "Cz": MIXED[0]})
    pd.testing.assert_frame_equal(second[first.columns][2:], first[2:])
    assert second.drop(columns=first.columns)[2:].isna().all(axis=None)
