"""Planted leaks. A test against leakage is worth something only if it catches them."""

import numpy as np
import pytest

from vigilflow.detectors import classifier, margins
from vigilflow.evaluation.cohort import Cohort
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.features.epochs import Epocher

LEAKY = pytest.mark.parametrize("leaky", [False, True], ids=["honest", "planted leak"])


def train_on_test_epochs(monkeypatch):
    """Make every protocol add each fold's test epochs to its training epochs."""

    def with_leak(folds):
        """Return a protocol's function for folds, changed so that it trains on the test epochs."""
        return lambda *arguments: [
            fold._replace(train=np.union1d(fold.train, fold.test)) for fold in folds(*arguments)
        ]

    for name, protocol in PROTOCOLS.items():
        monkeypatch.setitem(PROTOCOLS, name, protocol._replace(folds=with_leak(protocol.folds)))


def look_ahead(monkeypatch):
    """Give each epoch the features of the next."""
    honest = Cohort.sequences

    def sequences(cohort, rows):
        """Return the sequences, with each row's features taken from the row after it."""
        following = np.minimum(rows + 1, rows[-1])
        return honest(cohort, rows)._replace(features=cohort.features[following])

    monkeypatch.setattr(Cohort, "sequences", sequences)


def see_later_samples(monkeypatch, ahead_s=2.5):
    """Let each epoch's features use the samples up to `ahead_s` after its end."""
    honest = Epocher._samples_before
    later = staticmethod(lambda stream, time_s: honest(stream, time_s + ahead_s))
    monkeypatch.setattr(Epocher, "_samples_before", later)


class _Everything(np.ndarray):
    """A mask of all epochs, whose complement is all epochs too."""

    def __invert__(self):
        return np.asarray(self)


def calibrate_on_seen_epochs(monkeypatch):
    """Make detectors calibrate their probabilities on the epochs that they were trained on."""

    def validation_masks(label, *_):
        """Return one block that is both trained on and held out."""
        return [np.ones(len(label), bool).view(_Everything)]

    for module in (classifier, margins):
        monkeypatch.setattr(module, "validation_masks", validation_masks)
