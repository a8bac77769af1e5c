"""`logistic` and `elapsed-time`: linear models of each epoch alone."""

from typing import Self

import numpy as np

from vigilflow.config import Options
from vigilflow.detectors.following import WindowFollower
from vigilflow.detectors.interface import (
    Follower,
    Prediction,
    Sequences,
    Setup,
    Targets,
    spared_blocks,
)
from vigilflow.detectors.linear import logistic_path, ridge, rotated
from vigilflow.detectors.margins import softmax
from vigilflow.detectors.projection import Projection

# Newton's method about squares the error in its last step. Choosing a penalty needs few digits.
_TRIAL_TOLERANCE, _TOLERANCE = 1e-3, 1e-9


class Logistic:
    """Logistic regression with balanced classes, and a ridge regression for the estimate.

    Neighbouring epochs repeat each other, so their number says little about how much the data can
    carry. The penalty is therefore chosen on held-out blocks of the training part.
    """

    INVERSE_PENALTIES = tuple(np.logspace(-5, 1, 7))

    def __init__(self, setup: Setup) -> None:
        self._classes = setup.classes

    def _inputs(self, sequences: Sequences) -> np.ndarray:
        return sequences.features

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        self._project = Projection(inputs := self._inputs(sequences))
        design, back = rotated(inputs, self._project)
        self._line = back @ ridge(design, targets.reference, penalty=len(back) - 1)
        self._range = np.array([np.nanmin(targets.reference), np.nanmax(targets.reference)])
        labelled = ~np.isnan(targets.label)
        self._present = np.unique(targets.label[labelled]).astype(int)
        labels = np.where(labelled, self._present.searchsorted(targets.label), -1)
        chosen = self.INVERSE_PENALTIES[self._choose_penalty(design, labels, targets)]
        # A column for each class, with the intercept last.
        self._logits = back @ next(logistic_path(design, labels, [chosen], _TOLERANCE))

    def _choose_penalty(self, design: np.ndarray, labels: np.ndarray, targets: Targets) -> int:
        losses = np.zeros(len(self.INVERSE_PENALTIES))
        weights = targets.balanced_weights(self._classes).sum(axis=1)
        for out in spared_blocks(targets.label, targets.block) if len(losses) > 1 else ():
            if not (out := out & (labels >= 0)).any():
                continue
            taught, held_out = np.where(out, -1, labels), design[out]
            path = logistic_path(design, taught, self.INVERSE_PENALTIES, _TRIAL_TOLERANCE)
            for index, logits in enumerate(path):
                right = np.take_along_axis(softmax(held_out @ logits), labels[out, None], axis=1)
                losses[index] -= weights[out] @ np.log(right[:, 0] + 1e-12)
        # Where no block can be spared, the middle of the range is as good a guess as any.
        return int(losses.argmin()) if losses.any() else len(losses) // 2

    def predict(self, sequences: Sequences) -> Prediction:
        return self._predict_inputs(self._inputs(sequences))

    def _predict_inputs(self, inputs: np.ndarray) -> Prediction:
        inputs = np.nan_to_num(self._project(inputs))
        probabilities = np.zeros((len(inputs), self._classes))
        logits = inputs @ self._logits[:-1] + self._logits[-1]
        probabilities[:, self._present] = softmax(logits)
        estimate = inputs @ self._line[:-1] + self._line[-1]
        return Prediction(probabilities, np.clip(estimate, *self._range))

    def to_dict(self) -> Options:
        return {
            "projection": self._project.to_dict(),
            "classes": self._present.tolist(),
            "logits": self._logits.tolist(),
            "line": self._line.tolist(),
            "range": self._range.tolist(),
        }

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = cls(setup)
        detector._project = Projection.from_dict(record["projection"])
        detector._present = np.array(record["classes"], int)
        detector._logits = np.array(record["logits"], float)
        detector._line = np.array(record["line"], float)
        detector._range = np.array(record["range"], float)
        return detector

    def follower(self) -> Follower:
        return WindowFollower(self.predict, 0)


class ElapsedTime(Logistic):
    """Knows only the time since the recording began. A detector has to beat this to be of use."""

    # One slope cannot overfit.
    INVERSE_PENALTIES = (1.0,)

    def _inputs(self, sequences: Sequences) -> np.ndarray:
        return sequences.time_s[:, None]
