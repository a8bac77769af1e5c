"""The one fit loop: a detector under a protocol, for some subjects and grid points."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from vigilflow.config import Options
from vigilflow.detectors import DETECTORS
from vigilflow.detectors.interface import (
    CannotFitError,
    Detector,
    Prediction,
    Setup,
    score_of,
)
from vigilflow.evaluation import PROTOCOLS
from vigilflow.evaluation.cohort import Cohort
from vigilflow.evaluation.folds import Design, Fold
from vigilflow.evaluation.metrics import balanced_brier
from vigilflow.evaluation.one_fit import (
    design_for,
    fit_detector,
    predict_fold,
    require_test_epochs,
    setup_for,
)


def evaluate(
    cohort: Cohort, subjects: Sequence[str], task: Options, settings: Options
) -> Iterator[tuple[Options, pd.DataFrame | None]]:
    """A record of each subject, grid point and fold, with its predictions if there are any."""
    protocol, dataset = PROTOCOLS[task["protocol"]], settings["dataset"]
    design = design_for(cohort, task["protocol"], settings)
    if design.calibration_epochs:
        cohort = cohort.calibrated(design.calibration_epochs)
    run = {key: task.get(key) for key in ("dataset", "detector", "protocol", "trained_on")}
    run["origin"] = task.get("origin", dataset["origin"])
    run["gap_s"] = design.gap_epochs * dataset["epoch_s"] if protocol.WITHIN_SUBJECT else None
    for point in task["points"]:
        design = replace(design, training_ratio=point.get("training_ratio"))
        shared: dict[str, _Fit] = {}
        for subject in subjects:
            for fold in protocol.folds(cohort.index, subject, design):
                record = run | point | {"subject": subject, "fold": fold.number}
                record |= {"training_epochs": len(fold.train), "test_epochs": len(fold.test)}
                unit = (task["detector"], task["protocol"], fold.shared_as or subject, fold.number)
                try:
                    fit = shared.get(fold.shared_as) or _fit(
                        cohort, fold, task, design, setup_for(settings, point, *unit)
                    )
                    if fold.shared_as:
                        shared[fold.shared_as] = fit._replace(cpu_s=math.nan)
                    prediction = _test(fit, cohort, fold, design)
                except CannotFitError as error:
                    yield record | {"problem": str(error)}, None
                    continue
                record |= {"validation_loss": fit.validation_loss, "fit_time_s": fit.cpu_s}
                yield record, _as_rows(cohort, fold, fit, prediction)


class _Fit(NamedTuple):
    detector: Detector
    # Which features vary in the training part.
    varies: np.ndarray
    class_epochs: np.ndarray
    cpu_s: float
    validation_loss: float = math.nan


def _fit(cohort: Cohort, fold: Fold, task: Options, design: Design, setup: Setup) -> _Fit:
    fit = _fit_once(cohort, fold, task["detector"], setup)
    if not task["validate"]:
        return fit
    inner = PROTOCOLS[task["protocol"]].validation(cohort.index, fold, design)
    loss = validation_loss(cohort, inner, task["detector"], setup, design)
    return fit._replace(validation_loss=loss)


def validation_loss(cohort: Cohort, inner: Fold, name: str, setup: Setup, design: Design) -> float:
    """What a grid point is chosen by, or NaN if this split cannot support it."""
    try:
        trial = _fit_once(cohort, inner, name, replace(setup, seed=setup.seed + 1))
        probabilities = _test(trial, cohort, inner, design).probabilities
    except CannotFitError:
        return math.nan
    return balanced_brier(cohort.targets(inner.test).label, probabilities)


def _fit_once(cohort: Cohort, fold: Fold, name: str, setup: Setup) -> _Fit:
    trained = cohort.features[fold.train]
    lowest = np.fmin.reduce(trained, initial=np.inf)
    varies = np.fmax.reduce(trained, initial=-np.inf) > lowest
    # Before fitting, as a detector may fail on no signal with a less telling reason.
    if len(fold.train):
        _require_signal(cohort, fold, varies)
    DETECTORS[name]  # Importing it is no part of the fitting time.
    started_s = time.process_time()
    detector = fit_detector(cohort, fold, name, setup)
    cpu_s = time.process_time() - started_s
    class_epochs = (cohort.targets(fold.train).label[:, None] == np.arange(setup.classes)).sum(0)
    return _Fit(detector, varies, class_epochs, cpu_s)


def _test(fit: _Fit, cohort: Cohort, fold: Fold, design: Design) -> Prediction:
    # A shared fit has been checked against its first subject only.
    _require_signal(cohort, fold, fit.varies)
    return predict_fold(fit.detector, cohort, fold, design.gap_epochs)


def _require_signal(cohort: Cohort, fold: Fold, varies: np.ndarray) -> None:
    """Also for the baselines that need none, or they would be ranked on other subjects."""
    require_test_epochs(fold)
    if cohort.foreign_epochs and not len(varies):
        raise CannotFitError("the two data sets share no feature")
    if np.isnan(cohort.features[fold.test][:, varies]).all():
        raise CannotFitError("no feature has signal in both the training and the test part")


def _as_rows(cohort: Cohort, fold: Fold, fit: _Fit, found: Prediction) -> pd.DataFrame:
    """A score under the fold's own class shares would tell folds apart, and bend pooled AUROCs."""
    weighed = found.probabilities * fit.class_epochs
    return cohort.table.iloc[fold.test].assign(
        score=score_of(found.probabilities),
        score_at_base_rate=score_of(weighed / weighed.sum(axis=1, keepdims=True)),
        predicted=found.probabilities.argmax(axis=1),
        estimate=found.estimate,
    )
