"""No detector in the registry can use what it must not know."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import balanced_accuracy_score, roc_auc_score

from tests.evaluation.cohorts import GRID, crossed, epochs, evaluated
from vigilflow.detectors import DETECTORS, grid_points

EVERY = [*DETECTORS, "sklearn.naive_bayes.GaussianNB"]
OUTPUTS = ["score", "predicted", "estimate"]
QUICK = {"classifiers": {"max_epochs": 300}}


@pytest.mark.parametrize("detector", EVERY)
def test_labels_unrelated_to_the_signal_score_at_chance(detector):
    """The features drift slowly, which is what a leak would feed on."""
    table = epochs(subjects=6, effect=0, run=3)
    table["table/0"] = table["table/0"].cumsum()
    grid = GRID | {"states": [2]}
    found, _ = evaluated(table, detector, "leave-subject-out", grid, subject_folds=2, **QUICK)
    assert len(found) == len(table)
    chance = balanced_accuracy_score(found["label"].astype(int), found["predicted"])
    assert chance == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("protocol", ["chronological", "leave-subject-out", "calibrated"])
@pytest.mark.parametrize("detector", EVERY)
def test_test_labels_and_later_epochs_change_no_prediction(detector, protocol):
    table = epochs()
    before, _ = evaluated(table, detector, protocol, subjects=["s0"], **QUICK)
    first_s = before["time_s"].min() if protocol == "chronological" else 0
    tested = (table["subject"] == "s0") & (table["time_s"] >= first_s)
    table.loc[tested, ["label", "reference"]] = 1 - table.loc[tested, ["label", "reference"]]
    table.loc[tested & (table["time_s"] > 200), table.filter(like="/").columns] *= -30
    after, _ = evaluated(table, detector, protocol, subjects=["s0"], **QUICK)
    early = before["time_s"] <= 200
    assert early.any()
    pd.testing.assert_frame_equal(after.loc[early, OUTPUTS], before.loc[early, OUTPUTS])
    if detector not in ("majority", "elapsed-time"):
        assert not np.allclose(after.loc[~early, "score"], before.loc[~early, "score"])


@pytest.mark.parametrize("detector", EVERY)
def test_nor_do_they_when_another_data_set_trains(tmp_path, detector):
    foreign, own = epochs(seed=1, subjects=2), epochs(subjects=1)
    task = {"detector": detector, "points": grid_points(detector, GRID)[:1]}
    before = crossed(tmp_path, foreign, own, **task)["predictions"]
    own[["label", "reference"]] = 1 - own[["label", "reference"]]
    own.loc[own["time_s"] > 200, own.filter(like="/").columns] *= -30
    after = crossed(tmp_path, foreign, own, **task)["predictions"]
    early = before["time_s"] <= 200
    assert early.any()
    pd.testing.assert_frame_equal(after.loc[early, OUTPUTS], before.loc[early, OUTPUTS])


@pytest.mark.parametrize("protocol", ["blocked-kfold", "cross-session", "shuffled"])
@pytest.mark.parametrize("detector", ["class-hmm", "hybrid-hmm", "logistic"])
def test_a_folds_own_labels_change_none_of_its_predictions(detector, protocol):
    table = epochs(subjects=1)
    before = evaluated(table, detector, protocol)[0].query("fold == 1")
    key = ["recording", "time_s"]
    tested = table.set_index(key).index.isin(before.set_index(key).index)
    table.loc[tested, ["label", "reference"]] = 1 - table.loc[tested, ["label", "reference"]]
    after = evaluated(table, detector, protocol)[0].query("fold == 1")
    assert tested.any()
    np.testing.assert_array_equal(after[OUTPUTS], before[OUTPUTS])


@pytest.mark.parametrize("detector", ["hybrid-hmm", "logistic"])
def test_knowing_who_is_often_drowsy_earns_no_pooled_auroc(detector):
    table = epochs(subjects=8, effect=0, length=240)
    shares = np.repeat(np.linspace(0.1, 0.7, 8), 480)
    table["label"] = table["reference"] = 1.0 * (np.random.default_rng(0).random(3840) < shares)
    found, _ = evaluated(table, detector, "chronological")
    label = found["label"].astype(int)
    assert roc_auc_score(label, found["score"]) == pytest.approx(0.5, abs=0.06)
    assert roc_auc_score(label, found["score_at_base_rate"]) > 0.65
