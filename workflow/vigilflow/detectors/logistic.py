"""`logistic` and `elapsed-time`: linear models of each epoch alone."""

from typing import TYPE_CHECKING, Self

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
from vigilflow.detectors.margins import softmax
from vigilflow.detectors.projection import Projection

if TYPE_CHECKING:
    from sklearn.linear_model import LogisticRegression


def _classifier(inverse_penalty: float) -> "LogisticRegression":
    # Only fitting needs scikit-learn, whose import would hold up a monitor's start.
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(
        C=inverse_penalty, class_weight="balanced", max_iter=2000, warm_start=True
    )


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

    def _standardised(self, sequences: Sequences) -> np.ndarray:
        return np.nan_to_num(self._project(self._inputs(sequences)))

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        from sklearn.linear_model import Ridge

        self._project = Projection(self._inputs(sequences))
        inputs = self._standardised(sequences)
        labelled, known = ~np.isnan(targets.label), ~np.isnan(targets.reference)
        classifier = _classifier(self._choose_penalty(inputs, targets))
        classifier.fit(inputs[labelled], targets.label[labelled].astype(int))
        self._present = classifier.classes_
        # A column for each class, with the intercept last. Of two classes, the first has zeros.
        self._logits = np.zeros((inputs.shape[1] + 1, len(self._present)))
        fitted = np.vstack([classifier.coef_.T, classifier.intercept_])
        self._logits[:, -fitted.shape[1] :] = fitted
        regressor = Ridge(alpha=inputs.shape[1]).fit(inputs[known], targets.reference[known])
        self._line = np.append(regressor.coef_, regressor.intercept_)
        self._range = np.array([np.nanmin(targets.reference), np.nanmax(targets.reference)])

    def _choose_penalty(self, inputs: np.ndarray, targets: Targets) -> float:
        weights = targets.balanced_weights(self._classes)
        labelled = weights.any(axis=1)
        losses = np.zeros(len(self.INVERSE_PENALTIES))
        for out in spared_blocks(targets.label, targets.block) if len(losses) > 1 else ():
            held_out, kept = labelled & out, labelled & ~out
            if not held_out.any():
                continue
            classifier = _classifier(1.0)
            for index, inverse_penalty in enumerate(self.INVERSE_PENALTIES):
                classifier.set_params(C=inverse_penalty)
                classifier.fit(inputs[kept], targets.label[kept].astype(int))
                surprise = -np.log(classifier.predict_proba(inputs[held_out]) + 1e-12)
                losses[index] += np.sum(weights[held_out][:, classifier.classes_] * surprise)
        # Where no block can be spared, the middle of the range is as good a guess as any.
        return self.INVERSE_PENALTIES[losses.argmin() if losses.any() else len(losses) // 2]

    def predict(self, sequences: Sequences) -> Prediction:
        inputs = self._standardised(sequences)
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
