"""Checks that a fold can be fitted and tested, and that a prediction can be scored."""

import numpy as np

from vigilflow.core.errors import InputError
from vigilflow.core.users_files import is_vigilflow_module
from vigilflow.detectors.interface import (
    CannotFitError,
    DetectorInterface,
    Prediction,
    subsample_evenly,
)
from vigilflow.evaluation.cohort import Cohort
from vigilflow.evaluation.protocols import Fold

# So many rows show for nearly every feature that it varies.
_FIRST_LOOK_ROWS = 64


def checked_prediction(
    detector: DetectorInterface, cohort: Cohort, rows: np.ndarray, classes: int | None
) -> Prediction:
    """Return the detector's prediction for these rows, after checking that it can be scored.

    NaN probabilities from one of our detectors raise `CannotFitError`. A malformed prediction from
    a user's detector raises an input error.
    """
    prediction = detector.predict(cohort.sequences(rows))
    if is_vigilflow_module(type(detector).__module__):
        if np.isnan(prediction.probabilities).any():
            raise CannotFitError("its fit diverged, so it gives no probabilities")
        return prediction
    shapes = [np.shape(part) for part in prediction] if isinstance(prediction, tuple) else []
    if len(shapes) != 2 or len(shapes[0]) != 2 or not shapes[0][:1] == shapes[1] == rows.shape:
        problem = "a Prediction with a row of probabilities and an estimate for each epoch"
    elif classes not in (None, shapes[0][1]):
        problem = f"a probability for each of the {classes} classes, but gave {shapes[0][1]}"
    elif not np.isfinite(probabilities := np.asarray(prediction[0], float)).all():
        problem = "probabilities that are not NaN or infinite, also where features are missing"
    elif probabilities.min() < 0 or not np.allclose(probabilities.sum(axis=1), 1, atol=1e-4):
        problem = "probabilities that add up to 1, also where features are missing"
    elif np.isinf(estimate := np.asarray(prediction[1], float)).any() or np.ptp(
        1 * np.isnan(estimate)
    ):
        problem = "a finite estimate for every epoch, or NaN for all if it has none"
    else:
        return prediction
    code = detector.predict.__code__
    place = f"{code.co_filename}, line {code.co_firstlineno}"
    raise InputError(f"{place}: predict must give {problem}.")


def require_test_epochs(fold: Fold) -> None:
    """Raise `CannotFitError` if the fold has nothing to test on."""
    if not len(fold.test):
        raise CannotFitError(
            "no epoch is left to test, as the recordings are too short for the gap or the "
            "calibration. The gap covers the windows of the reference and the features. Shorten "
            "those, or use leave-subject-out"
        )


def varying_features(features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a mask of the features that take several values in these rows."""
    varies = np.zeros(features.shape[1], bool)
    for tried in (subsample_evenly(rows, _FIRST_LOOK_ROWS), rows):
        values = features[np.ix_(tried, ~varies)]
        lowest = np.fmin.reduce(values, initial=np.inf)
        varies[~varies] = np.fmax.reduce(values, initial=-np.inf) > lowest
    return varies


def require_signal(cohort: Cohort, fold: Fold, varies: np.ndarray) -> None:
    """Raise `CannotFitError` unless a feature varies in training and has a value in the test.

    This holds for baselines that read no feature too, or they would be ranked on other subjects.
    """
    require_test_epochs(fold)
    if cohort.foreign_epochs and not len(varies):
        raise CannotFitError("the two data sets share no feature")
    # The first row usually settles it.
    looks = (fold.test[:1], fold.test)
    if all(np.isnan(cohort.features[rows][:, varies]).all() for rows in looks):
        raise CannotFitError("no feature has signal in both the training and the test part")
