"""Fits a detector on a whole data set as the comparison would, then its warnings and forecast."""

import math
import platform
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from vigilflow.config import Options
from vigilflow.core.errors import InputError, warn
from vigilflow.detectors import grid_points
from vigilflow.detectors.base import follow_each
from vigilflow.detectors.interface import CannotFitError, Prediction, Sequences, Setup, score_of
from vigilflow.evaluation.cohort import Cohort, calibration_epochs, calibration_warnings
from vigilflow.evaluation.fitting import Fitter
from vigilflow.evaluation.folds import Design, Fold
from vigilflow.evaluation.metrics import auroc
from vigilflow.evaluation.one_fit import fit_detector, gap_epochs, predict_fold
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.evaluation.scoring import best_first
from vigilflow.features import is_feature
from vigilflow.monitor import ADAPTABLE, FALSE_ALARMS_PER_HOUR, MEMORY_S
from vigilflow.monitor.alarms import Run, choose_rule
from vigilflow.monitor.forecast import fit_forecast
from vigilflow.monitor.model import Model, Policy, fitting_of
from vigilflow.monitor.training_data import TrainingData

_LIBRARIES = ("vigilflow", "numpy", "scipy", "scikit-learn", "lightgbm")


@dataclass(frozen=True)
class Wishes:
    false_alarms_per_hour: float = FALSE_ALARMS_PER_HOUR
    calibrate: bool = False
    memory_s: float = MEMORY_S
    # A subject to leave out. The detector is then the one that the comparison tests on them.
    without: str | None = None


def train(data: TrainingData, detector: str, wishes: Wishes) -> Model:
    training = Training(data, detector, wishes)
    return training.model(training.held_out_runs())


class Training:
    """The detector is fitted at once. Its warnings follow from `held_out_runs`."""

    def __init__(self, data: TrainingData, name: str, wishes: Wishes) -> None:
        self._data, self._name, self._wishes = data, name, wishes
        self._config = data.config_for(name)
        self._settings = replace(fitting_of(self._config), gap_s=data.config["compare"]["gap_s"])
        self._epoch_s = self._settings.epochs.epoch_s
        self._protocol = "calibrated" if wishes.calibrate else "leave-subject-out"
        skipped = calibration_epochs(self._settings.calibration_s, self._epoch_s) * wishes.calibrate
        cohort = replace(Cohort.of(data.epochs), windows=data.windows)
        self._cohort = cohort.calibrated(skipped) if skipped else cohort
        for note in calibration_warnings(self._cohort.table, next(iter(data.config["datasets"]))):
            warn(note)
        self._design = Design(
            gap_epochs(cohort.feature_sets, self._settings),
            data.config["compare"]["folds"],
            calibration_epochs=skipped,
        )
        (fold,) = PROTOCOLS[self._protocol].folds(cohort.index, wishes.without or "", self._design)
        # Nothing is tested, but a fold without test epochs is not fitted.
        self._fold = fold._replace(test=np.arange(len(cohort.features)))
        self._subjects = list(dict.fromkeys(cohort.index.subject[fold.train].tolist()))
        self._losses: list[Options] = []
        self._setup, self._detector = self._choose_and_fit()

    def _fit(self, fold: Fold, setup: Setup) -> Any:
        return fit_detector(self._cohort, fold, self._name, setup)

    def _predict(self, detector: Any, fold: Fold) -> Prediction:
        subject = self._cohort.index.subject
        # Within a subject, the detector settles on the gap.
        within = np.isin(subject[fold.test[:1]], subject[fold.train]).any()
        return predict_fold(detector, self._cohort, fold, self._design.gap_epochs if within else 0)

    def _choose_and_fit(self) -> tuple[Setup, Any]:
        points, subject = grid_points(self._name, self._config["grid"]), self._wishes.without or ""
        design, name = replace(self._design, gap_epochs=0), self._name
        fitters = [
            Fitter(self._cohort, self._protocol, name, name, design, self._settings, point)
            for point in points
        ]
        losses = [self._loss(own, subject) if len(points) > 1 else math.nan for own in fitters]
        rows = [{**p, "validation_loss": loss} for p, loss in zip(points, losses, strict=True)]
        self._losses = [
            row | {"validation_loss": None} if math.isnan(row["validation_loss"]) else row
            for row in rows
        ]
        for number in best_first(pd.DataFrame(rows)).index:
            try:
                setup = fitters[number].setup(self._fold, subject)
                # The held-out fits take no pilot, as it has seen what they hold out.
                return replace(setup, pilot=None), self._fit(self._fold, setup)
            except CannotFitError as error:
                problem = str(error).rstrip(".")
        raise InputError(
            f"{self._name} cannot be trained on '{next(iter(self._config['datasets']))}': "
            f"{problem}. It needs labelled epochs of two classes with signal"
            + (", after each recording's calibration_s." if self._wishes.calibrate else ".")
        )

    def _loss(self, fitter: Fitter, subject: str) -> float:
        if len(self._subjects) < 2:
            fitter = replace(fitter, protocol="chronological", design=self._design)
        return fitter.validation_loss(self._fold, subject)

    def _across_subjects(self) -> Iterator[Fold]:
        rows = self._fold.train
        blocks = self._cohort.index.blocks(rows)
        for block in np.unique(blocks) if len(self._subjects) > 1 else ():
            yield self._fold._replace(train=rows[blocks != block], test=rows[blocks == block])

    def _across_time(self) -> Iterator[Fold]:
        split, rows = PROTOCOLS["blocked-kfold"].folds, self._fold.train
        by_subject = [split(self._cohort.index, name, self._design) for name in self._subjects]
        for number, folds in enumerate(zip(*by_subject, strict=True)):
            joined = Fold.of(number, ((fold.train, fold.test) for fold in folds))
            yield Fold(
                number, np.intersect1d(joined.train, rows), np.intersect1d(joined.test, rows)
            )

    def _across_recordings(self) -> Iterator[Fold]:
        rows = self._fold.train
        recording = self._cohort.index.recording[rows]
        for number, own in enumerate(np.unique(recording)):
            yield Fold(number, rows[recording != own], rows[recording == own])

    def held_out_runs(self) -> tuple[str, list[Run], list[Run]]:
        """What was held out, and the runs of the frozen and of the adapting detector."""
        ways = {
            "subjects": self._across_subjects,
            "time": self._across_time,
            "recordings": self._across_recordings,
        }
        for held_out, folds in ways.items():
            frozen: list[Run] = []
            adapting: list[Run] = []
            for fold in folds():
                try:
                    detector = self._fit(fold, self._setup)
                except CannotFitError:
                    continue
                frozen += self._runs(detector, fold, self._predict(detector, fold))
                if self._name in ADAPTABLE:
                    adapted = self._predict(_Adapting(detector, self._wishes.memory_s), fold)
                    adapting += self._runs(detector, fold, adapted)
            if any((run.label == 0).any() for run in frozen):
                return held_out, frozen, adapting
        raise InputError(
            "No part of the data set can be held out to set the warning's threshold: the rest "
            "would lack a class. Add recordings of each class, or lengthen them to several times "
            f"the {self._design.gap_epochs * self._epoch_s:g} s that must lie between two parts."
        )

    def _runs(self, detector: Any, fold: Fold, found: Prediction) -> list[Run]:
        targets = self._cohort.targets(fold.test)
        cuts = np.cumsum(self._cohort.index.run_lengths(fold.test))[:-1]
        score, level = score_of(found.probabilities), found.probabilities.argmax(axis=1)
        parts = (np.split(part, cuts) for part in (score, level, targets.label, targets.reference))
        return [Run(*run)._replace(ceiling=_ceiling(detector)) for run in zip(*parts, strict=True)]

    def _with_reach(self, policy: Policy) -> Policy:
        """The fits that set the threshold may have scored on another scale than the final one."""
        own = self._fold._replace(test=self._fold.train)
        score = score_of(predict_fold(self._detector, self._cohort, own, 0).probabilities)
        reached = bool(score.max() >= policy.rule.threshold)
        return policy._replace(held_out=policy.held_out | {"reached": reached})

    def policy(self, held_out: str, runs: list[Run], false_alarms_per_hour: float) -> Policy:
        rule, tally = choose_rule(
            runs, self._epoch_s, false_alarms_per_hour, _ceiling(self._detector)
        )
        achieved = {
            "across": held_out,
            "allowed_per_hour": false_alarms_per_hour,
            "alert_h": tally.alert_h,
            "false_alarms": tally.false_alarms,
            "episodes": tally.episodes,
            "caught": len(tally.leads_s),
            "onsets": sum(map(_onsets, runs)),
            "auroc": _auroc(runs),
        }
        return Policy(rule, fit_forecast(runs, self._epoch_s), achieved)

    def model(self, predictions: tuple[str, list[Run], list[Run]]) -> Model:
        held_out, frozen, adapting = predictions
        rate = self._wishes.false_alarms_per_hour
        seen = pd.DataFrame(self._cohort.features[self._fold.train])
        return Model(
            config=self._config,
            montages=self._data.montages,
            features=sorted(filter(is_feature, self._data.epochs)),
            ranges=seen.agg(["min", "max"]).T.fillna(0).to_numpy(float),
            detector_name=self._name,
            point=self._setup.point,
            detector=self._detector,
            calibrates=self._wishes.calibrate,
            frozen=self._with_reach(self.policy(held_out, frozen, rate)),
            adapting=self.policy(held_out, adapting, rate) if adapting else None,
            memory_s=self._wishes.memory_s,
            provenance=self._provenance(),
            layout=self._data.layout,
        )

    def _provenance(self) -> Options:
        rows = self._fold.train
        label = self._cohort.targets(rows).label
        return {
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            "versions": {"python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
            "dataset": next(iter(self._config["datasets"])),
            "origin": self._settings.origin,
            "subjects": self._subjects,
            "recordings": len(np.unique(self._cohort.index.recording[rows])),
            "epochs": len(rows),
            "epochs_of_class": [int(np.sum(label == n)) for n in range(self._setup.classes)],
            "grid": self._losses,
            "devices": list(self._data.devices),
        }


def _onsets(run: Run) -> int:
    drowsy = run.label[~np.isnan(run.label)] > 0
    return int(np.count_nonzero(drowsy[1:] & ~drowsy[:-1]))


def _auroc(runs: list[Run]) -> float | None:
    label, score = (
        np.concatenate(parts) for parts in zip(*((r.label, r.score) for r in runs), strict=True)
    )
    drowsy, score = label[~np.isnan(label)] > 0, score[~np.isnan(label)]
    return auroc(drowsy, score) if 0 < drowsy.mean() < 1 else None


def _ceiling(detector: Any) -> float:
    return getattr(detector, "ceiling", 1.0)


class _Adapting:
    """Predicts each sequence as a monitor with online EM would."""

    def __init__(self, detector: Any, memory_s: float) -> None:
        self._detector = detector
        self._memory_s = memory_s

    def predict(self, sequences: Sequences) -> Prediction:
        return follow_each(sequences, lambda: self._detector.adapting_follower(self._memory_s))
