"""The probability of being drowsy at some time within the next minute.

A logistic regression on the score and its recent means. Unlike a chain's own forecast, it serves
every detector, and it knows how rare drowsiness was in training and how often the detector errs.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vigilflow.detectors.interface import window_epochs
from vigilflow.monitor.alarms import Run

HORIZON_S = 60.0
_MEANS_OVER_S = np.array([30.0, 180.0])
_SUREST = 1e-3


class Trend:
    """The log-odds of the score and of its fading means, and a 1 for the intercept."""

    def __init__(self, epoch_s: float) -> None:
        self._kept = np.append(0, np.exp(-epoch_s / _MEANS_OVER_S))
        self._sums = self._weights = np.zeros(len(self._kept))

    def step(self, score: float) -> np.ndarray:
        self._sums, self._weights = self._kept * self._sums + score, self._kept * self._weights + 1
        means = np.clip(self._sums / self._weights, _SUREST, 1 - _SUREST)
        return np.append(np.log(means / (1 - means)), 1)


def forecast(trend: np.ndarray, coefficients: Sequence[float]) -> float:
    return (1 + math.tanh(trend @ coefficients / 2)) / 2


def outcomes(
    label: np.ndarray, reference: np.ndarray, epoch_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each epoch: whether the next minute has a drowsy one, and the share that is known."""
    epochs = window_epochs(HORIZON_S, epoch_s)

    def ahead(mask: np.ndarray) -> np.ndarray:
        return sliding_window_view(np.append(mask[1:], np.zeros(epochs, bool)), epochs)

    return ahead(label > 0).max(axis=1), ahead(~np.isnan(reference)).mean(axis=1)


def fit_forecast(runs: Sequence[Run], epoch_s: float) -> list[float]:
    from sklearn.linear_model import LogisticRegression

    inputs = []
    for run in runs:
        trend = Trend(epoch_s)
        inputs += [trend.step(score)[:-1] for score in run.score]
    pairs = [outcomes(run.label, run.reference, epoch_s) for run in runs]
    drowsy, known = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    # Neighbours share their outcome, so a minute counts once. Half a minute of each outcome is
    # added, for training data that lack one.
    weights = np.append(known / window_epochs(HORIZON_S, epoch_s), [0.5, 0.5])
    inputs += [np.mean(inputs, axis=0)] * 2
    table, target = np.array(inputs), np.append(drowsy, [False, True])
    while True:
        model = LogisticRegression(max_iter=1000).fit(table, target, sample_weight=weights)
        if model.coef_.min() >= 0:
            return np.append(model.coef_, model.intercept_).tolist()
        # The inputs are much alike, and few episodes can make a higher score lower the forecast.
        table[:, model.coef_.argmin()] = 0
