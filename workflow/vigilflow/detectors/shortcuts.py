"""Baselines for shortcuts that only some data offer. Logistic regression sets their threshold."""

import re

import numpy as np

from vigilflow.detectors.base import split_sequences
from vigilflow.detectors.context import CLIP_SD, TrailingMeans
from vigilflow.detectors.interface import (
    CannotFitError,
    Follower,
    Prediction,
    Sequences,
    Setup,
    Targets,
)
from vigilflow.detectors.logistic import Logistic
from vigilflow.detectors.projection import Projection

_PERCLOS = re.compile(r"eyelid-closure/log_perclos_(.+)s")
_USUAL_WINDOW_S = 60
_SMOOTHING_S = 8.0


class Perclos(Logistic):
    """`perclos` is the share of the last minute with closed eyes, as the industry uses it.

    The training part chooses between the two usual criteria: at least 80% closed, or half closed.
    Neither counts blinks.
    """

    INVERSE_PENALTIES = (1.0,)

    # Which of the two criteria is used.
    _criterion: int

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        windows_s = [match[1] for match in map(_PERCLOS.fullmatch, setup.features) if match]
        if not windows_s:
            raise CannotFitError("it needs the feature set eyelid-closure")
        window_s = min(windows_s, key=lambda text: abs(float(text) - _USUAL_WINDOW_S))
        self._columns = [
            setup.features.index(f"eyelid-closure/log_{name}_{window_s}s")
            for name in ("perclos", "long_share")
        ]

    def _criteria(self, sequences: Sequences) -> np.ndarray:
        """Return both criteria for each epoch, as absolute levels also under a calibration."""
        criteria = sequences.features[:, self._columns]
        if sequences.calibration is None:
            return criteria
        return criteria + sequences.calibration[:, self._columns]

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        """Choose the criterion that separates the classes most, and fit the regression to it."""
        criteria = self._criteria(sequences)
        scale = Projection(criteria)
        weights = targets.balanced_weights(self._setup.classes)
        class_means = weights.T @ np.nan_to_num(scale(criteria))
        self._criterion = np.flatnonzero(scale.kept)[np.ptp(class_means, axis=0).argmax()]
        super().fit(sequences, targets)

    def _inputs(self, sequences: Sequences) -> np.ndarray:
        """Return the chosen criterion as the only input."""
        return self._criteria(sequences)[:, [self._criterion]]


class CalibrationDistance(Logistic):
    """`calibration-distance` is how far the smoothed features have moved from the calibration."""

    INVERSE_PENALTIES = (1.0,)

    _scale: Projection

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        """Learn the features' scale, and fit the regression to the distance."""
        if sequences.calibration is None:
            raise CannotFitError(
                "it needs a calibration: the protocol calibrated, or train --calibrate"
            )
        self._scale = Projection(sequences.features)
        super().fit(sequences, targets)

    def _inputs(self, sequences: Sequences) -> np.ndarray:
        """Return the distance as the only input."""
        runs = split_sequences(sequences)
        return np.concatenate([_DistanceFollower(self).distances(run.features) for run in runs])

    def follower(self) -> Follower:
        """Return a follower that carries the smoothed features."""
        return _DistanceFollower(self)


class _DistanceFollower:
    """Follows one sequence for `calibration-distance`."""

    def __init__(self, detector: CalibrationDistance) -> None:
        self._detector = detector
        self._means = TrailingMeans([_SMOOTHING_S], detector._setup.epoch_s)

    def distances(self, changes: np.ndarray) -> np.ndarray:
        """Return the root mean square of each next epoch's smoothed change, in z-scores."""
        scale = self._detector._scale
        standard = scale(changes) - scale(np.zeros((1, changes.shape[1])))
        (smoothed,) = self._means.advance(standard.clip(-CLIP_SD, CLIP_SD))
        return np.sqrt(np.mean(smoothed**2, axis=1, keepdims=True))

    def advance(self, epochs: Sequences) -> Prediction:
        """Predict the next epochs from their distance."""
        return self._detector._predict_inputs(self.distances(epochs.features))
