"""From raw samples through filters and cleaning, no feature set sees a later sample."""

from itertools import pairwise

import numpy as np
import pytest

from tests.leaks import LEAKY, see_later_samples
from tests.support import blink_wave, channel, cleaned, settings
from vigilflow.config.settings import Cleaning
from vigilflow.datasets.simulator import heartbeat_uv
from vigilflow.features import FEATURE_SETS
from vigilflow.features.epochs import extract
from vigilflow.features.modalities import OTHER, modality_of
from vigilflow.monitor.streaming import LiveFeatures

DURATION_S, RATE_HZ = 72, 100


def channels(feature_set, changed_after_s=np.inf):
    """Return a channel of every kind, which changes after this time.

    Afterwards come the faults that a cleaning is tempted to look ahead for.
    """
    rng = np.random.default_rng(0)
    samples = DURATION_S * RATE_HZ
    blinks = blink_wave(DURATION_S, RATE_HZ, [(start, 0.3) for start in np.arange(1.9, 70, 2)])
    time_s = np.arange(samples) / RATE_HZ
    signals = {
        "Cz": (rng.normal(0, 20, samples) + 20 * np.sin(60 * time_s) * (time_s % 5 < 2), "uV"),
        "Fp1": (rng.normal(0, 10, samples) + 100 * blinks, "uV"),
        "VEOG": (rng.normal(0, 5, samples) + 300 * blinks, "uV"),
        "eyelid": (10 - 10 * blinks + rng.normal(0, 0.05, samples), "mm"),
        "pupil": (np.where(blinks > 0.3, np.nan, rng.normal(3, 0.02, samples)), "mm"),
        "steering": (rng.normal(0, 0.2, samples).cumsum(), "deg"),
        "lane position": (rng.normal(0, 0.01, samples).cumsum(), "m"),
        "gaze x": (rng.normal(0, 0.1, samples) + rng.normal(0, 5, samples // 50).repeat(50), "deg"),
        "gaze y": (rng.normal(0, 0.1, samples), "deg"),
        "HEOG": (rng.normal(0, 2, samples).cumsum(), "uV"),
        "ECG": (
            heartbeat_uv((time_s + np.sin(time_s) / 20) % 0.8 - 0.4) + rng.normal(0, 9, samples),
            "uV",
        ),
    }
    later = time_s > changed_after_s
    for number, (values, _) in enumerate(signals.values()):
        values[later] = [values[later] * 30, 0, np.nan][number % 3]
    if feature_set == "dvv-surrogates":
        # It is slow, and `dvv` tries the same windows on all channels.
        signals = {name: signals[name] for name in ("Cz", "pupil")}
    return [channel(name, values, RATE_HZ, unit) for name, (values, unit) in signals.items()]


@LEAKY
@pytest.mark.parametrize("name", list(FEATURE_SETS))
def test_changing_the_signal_after_a_time_changes_no_epoch_up_to_it(name, leaky, monkeypatch):
    if leaky:
        see_later_samples(monkeypatch)
    options = settings(epoch_s=8, features={"segment_s": 2})
    before, after = (
        extract(cleaned(*channels(name, at_s)), [name], options) for at_s in (np.inf, 64)
    )
    assert before.filter(like="/").iloc[7].notna().any()
    assert after[:8].equals(before[:8]) != leaky


@pytest.mark.parametrize("name", list(FEATURE_SETS))
def test_a_stream_in_any_chunks_gets_the_features_of_its_file(name):
    options, offered = settings(epoch_s=8, features={"segment_s": 2}), channels(name, 64)
    expected = extract(cleaned(*offered), [name], options).drop(columns="time_s")
    live, rows = LiveFeatures(offered, list(expected), Cleaning(), options), []
    for start, stop in pairwise([0, 1, 799, 801, 3333, DURATION_S * RATE_HZ]):
        for intake in live.intakes:
            intake.add(np.array([offered[place].load(start, stop) for place in intake.places]))
        rows += [features for _, features, _ in live.epochs()]
    np.testing.assert_allclose(rows, expected.replace([np.inf, -np.inf], np.nan), atol=1e-9)


def test_each_set_belongs_to_a_modality_unless_it_mixes_them():
    mixing = {name for name in FEATURE_SETS if modality_of(f"{name}/x") == OTHER}
    assert mixing == {"periodogram", "dvv", "dvv-surrogates"}
