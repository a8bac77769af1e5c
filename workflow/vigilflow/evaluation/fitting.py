"""The one fit loop: a detector under a protocol, for some subjects and grid points."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from itertools import chain, starmap
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from vigilflow.config import GridPoint, Options
from vigilflow.core.errors import warn
from vigilflow.core.registry import title_of, working_folder_of
from vigilflow.core.users_files import is_vigilflow_module, stop_workers
from vigilflow.detectors import ALL_BASELINES, maker_of
from vigilflow.detectors.interface import (
    BadAnswerError,
    CannotFitError,
    DetectorInterface,
    Prediction,
    Setup,
    score_of,
    subsample_evenly,
)
from vigilflow.evaluation import columns
from vigilflow.evaluation.cohort import Cohort, calibrations_in
from vigilflow.evaluation.folds import Design, Fold
from vigilflow.evaluation.metrics import balanced_brier
from vigilflow.evaluation.one_fit import (
    Fitting,
    design_for,
    fit_detector,
    gap_epochs,
    predict_fold,
    require_test_epochs,
    setup_for,
)
from vigilflow.evaluation.protocols import PROTOCOLS, pilot_of
from vigilflow.evaluation.scoring import best_first
from vigilflow.evaluation.tasks import Task
from vigilflow.features.selection import select_features
from vigilflow.io.store import stack, typed

_FLAT_WITHIN, _FEWEST_FLAT_EPOCHS = 0.01, 5
_FLAT = (
    f"Its scores are flat: all are within {_FLAT_WITHIN} of chance. Calibration flattens a "
    "detector whose answers do not follow the labels of held-out training data."
)


def fit_and_predict(
    task: Task,
    settings: Fitting,
    epochs: Iterable[pd.DataFrame],
    foreign: pd.DataFrame | None = None,
    windows: Any = None,
) -> dict[str, pd.DataFrame]:
    """Predictions, and a row about each fit.

    `epochs` has a table for each of the task's subjects or, across subjects, one of them all.
    `foreign` are the epochs that `cross-dataset` trains on, and `windows` the task's samples.
    """
    records: list[dict[str, Any]] = []
    rows, owners = [], []
    # No name holds on to a cohort here, so that its calibrated copy can take its place in memory.
    cohorts = _cohorts(task, iter(epochs), foreign, windows)
    for record, own in chain.from_iterable(
        starmap(partial(evaluate, task=task, settings=settings), cohorts)
    ):
        if own is not None:
            rows.append(own)
            owners += [len(records)] * len(own)
        records.append(record)
    folds = typed(records, columns.FOLDS)
    about = folds.drop(columns=["subject", *columns.CALIBRATION])
    about = about.take(owners).reset_index(drop=True)
    predictions = pd.concat([stack(rows), about], axis=1) if rows else pd.DataFrame()
    unknown = {"estimate": np.nan} if task.transfer and not task.transfer.same_scale else {}
    return {
        "predictions": typed(predictions.assign(**unknown), columns.PREDICTIONS),
        "folds": typed(records, columns.FOLDS | {"caveat": "str"}),
        "times": typed(records, columns.TIMES),
    }


def _cohorts(
    task: Task, epochs: Iterator[pd.DataFrame], foreign: pd.DataFrame | None, windows: Any
) -> Iterator[tuple[Cohort, list[str]]]:
    if PROTOCOLS[task.protocol].within_subject:
        for table, subject in zip(epochs, task.subjects, strict=True):
            own = None if windows is None else windows.of(subject)
            yield replace(Cohort.of(table), windows=own), [subject]
    elif foreign is None or task.transfer is None:
        yield replace(Cohort.of(next(epochs)), windows=windows), task.subjects
    else:
        # Alert stays alert, and the other classes spread over those of the tested data set.
        transfer = task.transfer
        spread = foreign["label"] * (transfer.tested_classes - 1) / (transfer.trained_classes - 1)
        foreign = foreign.assign(label=np.ceil(spread))
        cohort = Cohort.joined(foreign, next(epochs), transfer.same_people)
        yield replace(cohort, windows=windows), task.subjects


def evaluate(
    cohort: Cohort, subjects: Sequence[str], task: Task, settings: Fitting
) -> Iterator[tuple[Options, pd.DataFrame | None]]:
    """A record of each subject, grid point and fold, with its predictions if there are any."""
    run: Options = {"dataset": task.dataset, "detector": task.detector, "protocol": task.protocol}
    run["trained_on"] = task.transfer and task.transfer.trained_on
    run["origin"] = task.transfer.origin if task.transfer else settings.origin
    fitter, protocol = Fitter.of(cohort, task, settings), PROTOCOLS[task.protocol]
    cohort = fitter.cohort
    calibrations = calibrations_in(cohort.table).set_index("subject").to_dict("index")
    gap_s = fitter.design.gap_epochs * settings.epochs.epoch_s
    run["gap_s"] = gap_s if protocol.within_subject else None
    where = f"{run['detector']} on {run['dataset']} under {run['protocol']}, in one or more folds"
    for point in task.points:
        fitter = fitter.at(point)
        design = fitter.design
        for subject in subjects:
            for fold in protocol.folds(cohort.index, subject, design):
                record = run | point | {"subject": subject, "fold": fold.number}
                record |= calibrations.get(subject, {})
                record |= {"training_epochs": len(fold.train), "test_epochs": len(fold.test)}
                try:
                    fit = fitter.fit(fold, subject, task.validate)
                    found = fitter.test(fit, fold)
                except CannotFitError as error:
                    if isinstance(error, BadAnswerError):
                        warn(f"{where}: Not scored, because {error}. Correct the estimator.")
                    yield record | {"problem": str(error)}, None
                    continue
                record |= {"validation_loss": fit.validation_loss, "fit_time_s": fit.cpu_s}
                caveat = None if run["detector"] in ALL_BASELINES else _caveat(fit, found)
                # Of several grid points, this one may not be chosen.
                if caveat and not task.validate:
                    warn(f"{where}: {caveat}")
                yield record | {"caveat": caveat}, _as_rows(cohort, fold, fit, found)


class _Fit(NamedTuple):
    detector: DetectorInterface
    # Which features vary in the training part.
    varies: np.ndarray
    class_epochs: np.ndarray
    cpu_s: float
    validation_loss: float = math.nan


@dataclass
class Fitter:
    """One detector at one grid point. A fit that serves several subjects is made once."""

    cohort: Cohort
    protocol: str
    source: Any
    seeded_as: str
    design: Design
    settings: Fitting
    point: GridPoint
    # Where the relative paths in a user's code start.
    folder: Path = Path()
    _shared: dict[str, _Fit | None] = field(default_factory=dict)

    @classmethod
    def of(cls, cohort: Cohort, task: Task, settings: Fitting) -> Self:
        """Prepare the cohort for the task: restrict its features, and calibrate it."""
        # A detector keeps its seeds under any other name, and its import is no part of a fit.
        seeded_as = title_of(task.source) if isinstance(task.source, str) else task.detector
        make = maker_of(task.source, settings.estimators.get(seeded_as))
        settings = replace(settings, users_window_s=task.longest_window_s)
        # The gap is that of all features, so that a restricted detector has the others' folds.
        design = design_for(cohort, PROTOCOLS[task.protocol], settings)
        design = replace(design, official_folds=task.official_folds)
        if task.features:
            cohort = cohort.restricted(select_features(cohort.names, task.features, task.eye_kinds))
        if design.calibration_epochs:
            cohort = cohort.calibrated(design.calibration_epochs)
        _restart_workers(folder := working_folder_of(task.source))
        return cls(cohort, task.protocol, make, seeded_as, design, settings, {}, folder)

    def at(self, point: GridPoint) -> Self:
        design = replace(self.design, training_ratio=point.get("training_ratio"))
        return replace(self, point=point, design=design, _shared={})

    def fit(self, fold: Fold, subject: str, validates: bool) -> _Fit:
        if known := self._shared.get(fold.shared_as or ""):
            return known._replace(cpu_s=math.nan)
        started_s = time.process_time()
        with chdir(self.folder):
            fit = _fit_once(self.cohort, fold, self.source, self.setup(fold, subject))
            fit = fit._replace(cpu_s=time.process_time() - started_s)
            if validates:
                fit = fit._replace(validation_loss=self.validation_loss(fold, subject))
        if fold.shared_as:
            self._shared[fold.shared_as] = fit
        return fit

    def test(self, fit: _Fit, fold: Fold) -> Prediction:
        # A shared fit has been checked against its first subject only.
        _require_signal(self.cohort, fold, fit.varies)
        with chdir(self.folder):
            gap, classes = self.design.gap_epochs, len(fit.class_epochs)
            return predict_fold(fit.detector, self.cohort, fold, gap, classes)

    def setup(self, fold: Fold, subject: str) -> Setup:
        setup, (_, pilot) = self._seeded(fold, subject), self._pilot(fold, subject)
        if pilot is None:
            return setup
        same = np.array_equal(pilot.class_epochs > 0, _class_epochs(self.cohort, fold, setup) > 0)
        return replace(setup, pilot=pilot.detector) if same else setup

    def validation_loss(self, fold: Fold, subject: str) -> float:
        """What a grid point is chosen by, or NaN if the training part cannot support it."""
        inner, trial = self._pilot(fold, subject)
        try:
            if inner is None:
                setup, index = self._seeded(fold, subject), self.cohort.index
                inner = PROTOCOLS[self.protocol].validation(index, fold, self.design)
                setup = replace(setup, seed=setup.seed + 1)
                trial = _fit_once(self.cohort, inner, self.source, setup)
            if trial is None:
                return math.nan
            probabilities = self.test(trial, inner).probabilities
        except CannotFitError:
            return math.nan
        return balanced_brier(self.cohort.targets(inner.test).label, probabilities)

    def _seeded(self, fold: Fold, subject: str) -> Setup:
        unit = (self.seeded_as, self.protocol, fold.shared_as or subject, fold.number)
        return setup_for(self.settings, self.point, *unit)

    def _pilot(self, fold: Fold, subject: str) -> tuple[Fold | None, _Fit | None]:
        protocol = PROTOCOLS[self.protocol]
        is_one_out = not (protocol.within_subject or protocol.trains_elsewhere)
        takes_one = is_one_out and getattr(maker_of(self.source), "TAKES_PILOT", False)
        inner = pilot_of(self.cohort.index, fold, subject) if takes_one else None
        if inner is None:
            return None, None
        if (name := str(inner.shared_as)) not in self._shared:
            self._shared[name] = None
            # Nothing in it may depend on which of its subjects asks first.
            alone = inner._replace(test=inner.train)
            with suppress(CannotFitError):
                setup = self._seeded(inner, subject)
                self._shared[name] = _fit_once(self.cohort, alone, self.source, setup)
        return inner, self._shared[name]


def fit_best_point(
    fitter: Fitter, points: Sequence[GridPoint], fold: Fold, subject: str = ""
) -> tuple[Fitter, _Fit, list[float]]:
    """Fit the one grid point that the comparison would choose for this fold.

    Return the fitter at that point, its fit, and each point's validation loss. A single training
    subject is validated on the last third of their recordings.
    """
    validator = fitter
    if len(set(fitter.cohort.index.subject[fold.train])) < 2:
        gap = gap_epochs(fitter.cohort.feature_sets, fitter.settings)
        design = replace(fitter.design, gap_epochs=gap)
        validator = replace(fitter, protocol="chronological", design=design)
    losses = [
        validator.at(point).validation_loss(fold, subject) if len(points) > 1 else math.nan
        for point in points
    ]
    for place in best_first(pd.DataFrame(points).assign(validation_loss=losses)).index:
        chosen = fitter.at(points[place])
        try:
            return chosen, chosen.fit(fold, subject, validates=False), losses
        except CannotFitError as error:
            problem = error
    raise problem


@lru_cache(maxsize=1)
def _restart_workers(folder: Path) -> None:
    """Stop joblib's workers when the folder changes, as they stay where they were started."""
    stop_workers()


def _fit_once(cohort: Cohort, fold: Fold, source: Any, setup: Setup) -> _Fit:
    varies = _varying(cohort.features, fold.train)
    # Before fitting, as a detector may fail on no signal with a less telling reason.
    if len(fold.train):
        _require_signal(cohort, fold, varies)
    detector = fit_detector(cohort, fold, source, setup)
    return _Fit(detector, varies, _class_epochs(cohort, fold, setup), math.nan)


def _varying(features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A few rows settle it for nearly every column."""
    varies = np.zeros(features.shape[1], bool)
    for own in (subsample_evenly(rows, 64), rows):
        values = features[np.ix_(own, ~varies)]
        lowest = np.fmin.reduce(values, initial=np.inf)
        varies[~varies] = np.fmax.reduce(values, initial=-np.inf) > lowest
    return varies


def _class_epochs(cohort: Cohort, fold: Fold, setup: Setup) -> np.ndarray:
    label = cohort.table["label"].to_numpy(float, na_value=np.nan)[fold.train]
    return (label == np.arange(setup.classes)[:, None]).sum(axis=1)


def _require_signal(cohort: Cohort, fold: Fold, varies: np.ndarray) -> None:
    """Also for the baselines that need none, or they would be ranked on other subjects."""
    require_test_epochs(fold)
    if cohort.foreign_epochs and not len(varies):
        raise CannotFitError("the two data sets share no feature")
    if np.isnan(cohort.features[fold.test][:, varies]).all():
        raise CannotFitError("no feature has signal in both the training and the test part")


def _caveat(fit: _Fit, found: Prediction) -> str | None:
    """Say what the user must know before they use this fold's scores."""
    trained = found.probabilities[:, fit.class_epochs > 0]
    is_flat = np.abs(trained - 1 / trained.shape[1]).max() < _FLAT_WITHIN
    if is_flat and len(trained) >= _FEWEST_FLAT_EPOCHS:
        return _FLAT
    return (
        getattr(fit.detector, "caveat", None)
        if is_vigilflow_module(type(fit.detector).__module__)
        else None
    )


def _as_rows(cohort: Cohort, fold: Fold, fit: _Fit, found: Prediction) -> pd.DataFrame:
    """A score under the fold's own class shares would tell folds apart, and bend pooled AUROCs."""
    weighed = found.probabilities * fit.class_epochs
    return cohort.table.iloc[fold.test].assign(
        score=score_of(found.probabilities),
        score_at_base_rate=score_of(weighed / weighed.sum(axis=1, keepdims=True)),
        predicted=found.probabilities.argmax(axis=1),
        estimate=found.estimate,
    )
