import numpy as np
import pytest

from tests.detectors.test_no_leak import changes_early_predictions, predictor
from tests.evaluation.cohorts import epochs, evaluated
from tests.leaks import look_ahead, train_on_test_epochs
from vigilflow.detectors import SHORTCUTS

CLOSURE = [f"eyelid-closure/log_{name}_60s" for name in ("perclos", "long_share")]


def accuracy(table, detector, protocol):
    """Return the share of the epochs that the detector classifies correctly."""
    predictions, _ = evaluated(table, detector, protocol)
    return (predictions["label"] == predictions["predicted"]).mean()


def with_eyelids(table, shut=0.0, half=0.0):
    """Add features in which the label raises the time with shut lids, or with half closed ones."""
    rng, label = np.random.default_rng(1), table["label"].to_numpy()
    shares = [0.02 * np.exp(rng.normal(effect * label, 0.5)) for effect in (shut, half)]
    return table.assign(**dict(zip(CLOSURE, np.log(np.add(shares, 0.01)), strict=True)))


@pytest.mark.parametrize("protocol", ["leave-subject-out", "calibrated"])
def test_perclos_takes_the_criterion_that_tells_and_no_other_feature(protocol):
    table = epochs(effect=3)
    assert accuracy(with_eyelids(table, shut=2), "perclos", protocol) > 0.93
    assert accuracy(with_eyelids(table, half=2), "perclos", protocol) > 0.93
    assert accuracy(with_eyelids(table), "perclos", protocol) < 0.6


def test_the_distance_finds_a_change_that_goes_another_way_in_each_person():
    table = epochs(subjects=8, effect=0, features=6)
    table["label"] = table["reference"] = 1.0 * (table["recording"] == "b")
    ways = np.tile([[1, -1] * 3, [-1, 1] * 3], (4, 1)).repeat(240, axis=0)
    table[table.filter(like="/").columns] += 1.5 * ways * table[["label"]].to_numpy()
    assert accuracy(table, "calibration-distance", "calibrated") > 0.9
    assert accuracy(table, "logistic", "calibrated") < 0.6


@pytest.mark.parametrize(
    ("detector", "lack"), [("perclos", "eyelid-closure"), ("calibration-distance", "calibrated")]
)
def test_a_shortcut_that_the_data_do_not_offer_says_what_it_needs(detector, lack):
    predictions, folds = evaluated(epochs(), detector, "leave-subject-out")
    assert predictions.empty
    assert folds["problem"].str.contains(lack).all()


@pytest.mark.parametrize(
    ("leak", "changes"),
    [(None, set()), (train_on_test_epochs, {"labels", "later"}), (look_ahead, {"later"})],
)
@pytest.mark.parametrize("detector", SHORTCUTS)
def test_test_labels_and_later_epochs_count_only_through_a_leak(
    detector, leak, changes, monkeypatch
):
    if leak:
        leak(monkeypatch)
    table = with_eyelids(epochs(effect=0.7), shut=1)
    assert changes_early_predictions(predictor(detector, "calibrated"), table) == changes
