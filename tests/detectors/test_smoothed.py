"""What `smoothed-logistic` adds to `logistic`."""

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score

from tests.evaluation.cohorts import epochs, evaluated
from tests.support import fitting
from vigilflow.detectors.baselines import SmoothedLogistic
from vigilflow.detectors.interface import Sequences, Targets
from vigilflow.evaluation.fitting import setup_for


def regression_data(features, targets):
    """Return the inputs and targets that reach the regression from one sequence."""
    detector, seen = SmoothedLogistic(setup_for(fitting(), {}, classes=2)), []
    detector._fit_inputs = lambda *arguments: seen.extend(arguments)
    count = len(features)
    detector.fit(Sequences(features, 2.0 * np.arange(count), np.array([count])), targets)
    return seen


@pytest.mark.parametrize("protocol", ["leave-subject-out", "calibrated"])
def test_it_finds_a_faint_and_lasting_change_that_logistic_misses(protocol):
    table = epochs(subjects=4, length=480, run=120, effect=0.4)
    smoothed, plain = (
        balanced_accuracy_score(rows["label"].astype(int), rows["predicted"])
        for rows, _ in (evaluated(table, n, protocol) for n in ("smoothed-logistic", "logistic"))
    )
    assert smoothed > plain + 0.1


@pytest.mark.parametrize("blocks", [2, 1], ids=["two blocks", "one block"])
def test_trailing_means_carry_no_block_into_the_next(blocks):
    features, label = np.random.default_rng(0).normal(size=(200, 3)), np.arange(200.0) % 2
    targets = Targets(label, label, np.arange(200) * blocks // 200)
    # Another order leaves the scales as they are.
    reordered = np.vstack([features[99::-1], features[100:]])
    before, after = (regression_data(values, targets)[0][100:] for values in (features, reordered))
    assert np.allclose(before, after) == (blocks == 2)


def test_thinning_keeps_a_rare_class_and_the_mean_reference():
    rng = np.random.default_rng(0)
    label = 1.0 * (rng.random(30_000) < 0.01)
    _, targets = regression_data(
        rng.normal(size=(30_000, 2)), Targets(label, label, np.zeros(30_000, int))
    )
    assert len(targets.label) < 4000
    assert targets.label.sum() == label.sum()
    assert np.nanmean(targets.reference) == pytest.approx(0.01, abs=0.005)
