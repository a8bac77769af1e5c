"""`class-hmm`: one HMM per class, and the likelier wins on a trailing window (Choi et al. 2014)."""

from typing import Self

import numpy as np

from vigilflow.config import Options
from vigilflow.core.arrays import run_lengths
from vigilflow.detectors.following import WindowFollower
from vigilflow.detectors.hmm_fitting import fit_hmm, supported_dimensions
from vigilflow.detectors.interface import (
    Follower,
    Prediction,
    Sequences,
    Setup,
    Targets,
    window_epochs,
)
from vigilflow.detectors.margins import held_out_sharpness, softmax
from vigilflow.detectors.projection import Projection
from vigilflow.hmm import HMM

# With few epochs, a state's variances lean this many epochs' worth on those of its class.
_SCARCE_PRIOR_EPOCHS = 10


class ClassHMM:
    TAKES_PILOT = True

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._window = window_epochs(setup.hmm.window_s, setup.epoch_s)

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        self.learn(sequences, targets)
        self._sharpness = held_out_sharpness(self, self._setup, sequences, targets)

    def learn(self, sequences: Sequences, targets: Targets) -> None:
        setup, pilot = self._setup, self._setup.pilot
        weights = targets.balanced_weights(setup.classes)
        counts = np.count_nonzero(weights, axis=0)
        wanted = min(setup.hmm.max_dimensions, sequences.features.shape[1])
        if pilot:
            self._scarce, self._project = pilot._scarce, pilot._project
        else:
            self._scarce = self._is_scarce(counts[counts > 0].min(), wanted)
            self._project = Projection(sequences.features, None if self._scarce else wanted)
        features = self._project(sequences.features)
        sequence = np.repeat(np.arange(len(sequences.lengths)), sequences.lengths)
        self._hmms: dict[int, HMM] = {}
        for label in np.flatnonzero(counts).tolist():
            rows = np.flatnonzero(targets.label == label)
            start = pilot._hmms.get(label) if pilot else None
            self._hmms[label] = self._fit_class(features[rows], run_lengths(rows, sequence), start)
        self._reference_of_class = targets.mean_reference(weights)

    def _is_scarce(self, epochs: int, dimensions: int) -> bool:
        """Principal components of few epochs may miss what separates the classes.

        Then every feature is kept, at the price of their correlations.
        """
        return supported_dimensions(epochs, self._setup) < dimensions

    def _fit_class(self, features: np.ndarray, lengths: np.ndarray, start: HMM | None) -> HMM:
        covariance, prior_epochs = ("diag", _SCARCE_PRIOR_EPOCHS) if self._scarce else ("full", 1)
        return fit_hmm(features, lengths, self._setup, covariance, prior_epochs, start=start)

    def predict(self, sequences: Sequences) -> Prediction:
        probabilities = softmax(self._sharpness * self.margins(sequences))
        return Prediction(probabilities, probabilities @ self._reference_of_class)

    def margins(self, sequences: Sequences) -> np.ndarray:
        """Each class's log-likelihood of the window."""
        features, lengths = self._project(sequences.features), sequences.lengths
        scores = np.full((len(features), self._setup.classes), -np.inf)
        for label, hmm in self._hmms.items():
            # `fit_hmm` has made that the stationary distribution, which need not be found again.
            scores[:, label] = hmm.score_windows(features, self._window, lengths, start="startprob")
        return scores

    def to_dict(self) -> Options:
        return {
            "projection": self._project.to_dict(),
            "hmms": {str(label): hmm.to_dict() for label, hmm in self._hmms.items()},
            "sharpness": self._sharpness,
            "reference_of_class": self._reference_of_class.tolist(),
        }

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = cls(setup)
        detector._project = Projection.from_dict(record["projection"])
        detector._hmms = {int(label): HMM.from_dict(hmm) for label, hmm in record["hmms"].items()}
        detector._sharpness = float(record["sharpness"])
        detector._reference_of_class = np.array(record["reference_of_class"], float)
        return detector

    def follower(self) -> Follower:
        return WindowFollower(self.predict, self._window - 1)
