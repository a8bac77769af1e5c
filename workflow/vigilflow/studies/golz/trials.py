"""Errors on segments, which are classified one by one: a trial is one detector on one fold."""

import time
from typing import Any, NamedTuple

import numpy as np

from vigilflow.detectors.interface import Setup
from vigilflow.evaluation.cohort import Cohort
from vigilflow.evaluation.folds import Fold
from vigilflow.evaluation.one_fit import fit_detector


class Trial(NamedTuple):
    detector: Any
    # The predicted classes of the fold's two parts. Leaving one out gives none for training.
    training: np.ndarray | None
    test: np.ndarray
    # Of all threads, for choosing the parameters, training and classifying the test part.
    cpu_s: float


def run_trial(cohort: Cohort, fold: Fold, name: str, setup: Setup) -> Trial:
    started_s = time.process_time()
    detector = fit_detector(cohort, fold, name, setup)
    test = detector.predict(cohort.sequences(fold.test)).probabilities.argmax(axis=1)
    cpu_s = time.process_time() - started_s
    training = detector.predict(cohort.sequences(fold.train)).probabilities.argmax(axis=1)
    return Trial(detector, training, test, cpu_s)


def run_leave_one_out(cohort: Cohort, fold: Fold, name: str, setup: Setup) -> Trial:
    """Scaling and parameters come from the training part. Each test row is then left out of all."""
    started_s = time.process_time()
    detector: Any = fit_detector(cohort, fold, name, setup)
    rows = np.arange(len(cohort.features))
    test = detector.leave_one_out(cohort.sequences(rows), cohort.targets(rows), fold.test)
    return Trial(detector, None, test, time.process_time() - started_s)
