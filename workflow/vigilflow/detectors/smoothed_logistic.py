"""`smoothed-logistic` is logistic regression with the trailing means that `hybrid-hmm` has."""

import numpy as np

from vigilflow.detectors.base import follow_each, split_at_blocks
from vigilflow.detectors.context import Context, Scales, robust_projection
from vigilflow.detectors.interface import Follower, Prediction, Sequences, Targets, subsample_evenly
from vigilflow.detectors.logistic import Logistic

# Trailing means hardly change from epoch to epoch, so one training row in so long is enough.
_ROW_EVERY_S = 8.0
_FEWEST_ROWS, _MOST_ROWS = 300, 3000


class SmoothedLogistic(Logistic):
    """Fits a logistic regression to the features and their trailing means."""

    STOPS_EARLY = True
    # Smooth inputs overfit the estimate too. A squared error curves four times as much as log loss.
    SHARED_PENALTY = 4

    _scales: Scales

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        """Fit the regression to the context of a subsample of the training epochs."""
        is_spread, is_trained_on = _training_masks(targets, self._setup.epoch_s)
        self._scales = _linear_scales(sequences.take(is_trained_on))
        parts = split_at_blocks(sequences, targets.block)
        ends = np.cumsum([len(part.time_s) for part in parts])
        inputs = [
            _SmoothedFollower(self).context.advance(part.features, part.calibration)[mask]
            for part, mask in zip(parts, np.split(is_trained_on, ends[:-1]), strict=True)
        ]
        # The added rows of a rare class would bias the estimate.
        targets = targets._replace(reference=np.where(is_spread, targets.reference, np.nan))
        self._fit_inputs(np.vstack(inputs), targets.take(is_trained_on))

    def predict(self, sequences: Sequences) -> Prediction:
        """Predict each sequence from its start, as a monitor would."""
        return follow_each(sequences, self.follower)

    def follower(self) -> Follower:
        """Return a follower that carries the trailing means."""
        return _SmoothedFollower(self)


def _linear_scales(sequences: Sequences) -> Scales:
    """Return scales that take no feature's logarithm, as `logistic` takes none."""
    features, calibration = sequences.features, sequences.calibration
    levels = None if calibration is None else robust_projection(features + calibration)
    return Scales(robust_projection(features), levels, np.zeros(features.shape[1]))


def _training_masks(targets: Targets, epoch_s: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a mask of evenly spread epochs, and the same with more epochs of each rare class."""
    known = np.flatnonzero(~np.isnan(targets.reference))
    count = int(np.clip(len(known) * epoch_s / _ROW_EVERY_S, _FEWEST_ROWS, _MOST_ROWS))
    is_spread = np.zeros(len(targets.label), bool)
    is_spread[subsample_evenly(known, count)] = True
    is_trained_on, classes = is_spread.copy(), np.unique(targets.label[~np.isnan(targets.label)])
    enough = count // (2 * len(classes))
    for number in classes:
        members = np.flatnonzero(targets.label == number)
        if is_spread[members].sum() < enough:
            is_trained_on[subsample_evenly(members, enough)] = True
    return is_spread, is_trained_on


class _SmoothedFollower:
    """Follows one sequence for `smoothed-logistic`."""

    def __init__(self, detector: SmoothedLogistic) -> None:
        self._detector = detector
        self.context = Context(detector._scales, detector._setup.epoch_s)

    def advance(self, epochs: Sequences) -> Prediction:
        """Update the trailing means with the next epochs, and predict those."""
        if not len(epochs.features):
            return Prediction(np.empty((0, self._detector._setup.classes)), np.empty(0))
        inputs = self.context.advance(epochs.features, epochs.calibration)
        return self._detector._predict_inputs(inputs)
