"""Made-up cohorts in which it is known what a comparison may find.

Each subject has 60 epochs of 10 s. The features are collinear and heavy-tailed, and drift for about
a minute at a time. Unless a design says otherwise, they know nothing.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

EPOCHS, EPOCH_S, FEATURES = 60, 10, 4
TIME = np.linspace(0, 1, EPOCHS)
# From a generator and the number of subjects, their drowsiness as subjects by epochs.
# Above 0 is drowsy.
Course = Callable[[np.random.Generator, int], np.ndarray]


def slow(rng: np.random.Generator, *shape: int, lasting_s: float = 60) -> np.ndarray:
    """Return noise of unit variance with a last axis of epochs."""
    kept = np.exp(-EPOCH_S / lasting_s)
    shocks = rng.standard_t(5, (*shape, 2 * EPOCHS)) * np.sqrt(0.6 * (1 - kept**2))
    return lfilter([1], [1, -kept], shocks)[..., EPOCHS:]


def noise(rng: np.random.Generator, *shape: int, offset: float = 1) -> np.ndarray:
    """Return the sum of each subject's offset, a slow drift and a fast jitter."""
    offsets = rng.normal(0, offset, (*shape, 1))
    return offsets + slow(rng, *shape) + slow(rng, *shape, lasting_s=1)


def wandering(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return drowsiness that drifts up and down around each subject's own level."""
    return slow(rng, subjects, lasting_s=40) + rng.normal(-0.2, 0.3, (subjects, 1))


def counterbalanced(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return drowsiness in the second half for every other subject, and else in the first."""
    return np.sign(TIME - 0.5) * (-1) ** np.arange(subjects)[:, None] + 0.3 * slow(rng, subjects)


def in_the_middle(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return drowsiness that peaks in the middle of every recording."""
    return 2.5 * np.sin(np.pi * TIME) - 1.7 + 0.7 * wandering(rng, subjects)


def by_person(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return drowsiness that differs much between subjects."""
    return slow(rng, subjects, lasting_s=40) + rng.normal(size=(subjects, 1))


def rare(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return drowsiness in about one epoch in twenty. Half of the subjects have none."""
    return slow(rng, subjects, lasting_s=40) - 1.2 - 3 * (np.arange(subjects) % 2)[:, None]


def of_noise(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return features by subjects by epochs.

    Only one cohort in three has offsets, because they hide how much the folds depend on each other.
    """
    offset = rng.choice([0, 0, 1])
    return noise(rng, FEATURES, subjects, offset=offset) + noise(rng, 1, subjects, offset=offset)


def of_time(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return features that tell only the time."""
    curves = np.array([TIME, TIME**2, np.sin(np.pi * TIME), np.cos(2 * np.pi * TIME)])
    return curves[:, None] + 0.03 * of_noise(rng, subjects)


def of_identity(rng: np.random.Generator, subjects: int) -> np.ndarray:
    """Return features that tell only who the subject is."""
    return rng.normal(size=(FEATURES, subjects, 1)) + 0.03 * of_noise(rng, subjects)


def telling(rng: np.random.Generator, drowsiness: np.ndarray, accuracy: float) -> np.ndarray:
    """Return a feature whose best threshold has this balanced accuracy in new subjects."""
    return noise(rng, len(drowsiness)) + _distance(accuracy) * (drowsiness > 0)


@cache
def _distance(accuracy: float) -> float:
    """Return how far apart two classes must lie in the noise for this accuracy."""
    return 2 * float(np.quantile(noise(np.random.default_rng(0), 20_000), accuracy))


def epochs_table(drowsiness: np.ndarray, features: np.ndarray, is_continuous: bool) -> pd.DataFrame:
    """Return the table that `extract_features` would give."""
    subject = np.repeat([f"s{number}" for number in range(len(drowsiness))], EPOCHS)
    label = 1.0 * (drowsiness.ravel() > 0)
    about = {"subject": subject, "recording": subject, "session": "1", "label": label}
    about["time_s"] = np.tile(EPOCH_S * np.arange(1.0, EPOCHS + 1), len(drowsiness))
    about["reference"] = drowsiness.ravel() if is_continuous else label
    return pd.DataFrame(features.reshape(len(features), -1).T).add_prefix("table/").assign(**about)
