"""`ghmm` and `shmm`: states learned without labels, then mapped to vigilance (Schneider 2012)."""

from collections.abc import Callable
from typing import Self

import numpy as np

from vigilflow.config import Options
from vigilflow.detectors.hmm_fitting import fit_hmm, supported_dimensions
from vigilflow.detectors.interface import Follower, Prediction, Sequences, Setup, Targets
from vigilflow.detectors.projection import Projection
from vigilflow.hmm import HMM


class StateHMM:
    TAKES_PILOT = True

    def __init__(self, setup: Setup) -> None:
        self._setup = setup

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        setup, pilot = self._setup, self._setup.pilot
        dimensions = supported_dimensions(len(sequences.features), setup)
        self._project = pilot._project if pilot else Projection(sequences.features, dimensions)
        features, start = self._project(sequences.features), pilot._hmm if pilot else None
        self._hmm: HMM = fit_hmm(features, sequences.lengths, setup, "full", 1, start=start)
        states = self._hmm.filter(features, sequences.lengths)
        weights = targets.balanced_weights(self._setup.classes)
        # One epoch's worth of doubt, the same for each class that occurs, keeps states unsure.
        evidence = states.T @ weights + weights.any(axis=0) / weights.any(axis=1).sum()
        self._class_given_state = evidence / evidence.sum(axis=1, keepdims=True)
        self._reference_of_state = targets.mean_reference(states)

    def predict(self, sequences: Sequences) -> Prediction:
        return self._read(self._hmm.filter(self._project(sequences.features), sequences.lengths))

    def _read(self, states: np.ndarray) -> Prediction:
        return Prediction(states @ self._class_given_state, states @ self._reference_of_state)

    @property
    def ceiling(self) -> float:
        """The score of the drowsiest state, which no epoch can pass."""
        return float(1 - self._class_given_state[:, 0].min())

    def to_dict(self) -> Options:
        return {
            "projection": self._project.to_dict(),
            "hmm": self._hmm.to_dict(),
            "class_given_state": self._class_given_state.tolist(),
            "reference_of_state": self._reference_of_state.tolist(),
        }

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = cls(setup)
        detector._project = Projection.from_dict(record["projection"])
        detector._hmm = HMM.from_dict(record["hmm"])
        detector._class_given_state = np.array(record["class_given_state"], float)
        detector._reference_of_state = np.array(record["reference_of_state"], float)
        return detector

    def follower(self) -> Follower:
        previous = None

        def continued(features: np.ndarray) -> np.ndarray:
            nonlocal previous
            states = self._hmm.filter(features, previous=previous)
            previous = states[-1]
            return states

        return _StateFollower(self, continued)

    def adapting_follower(self, memory_s: float) -> Follower:
        """The states move with the person, and each keeps the classes that training gave it."""
        # SciPy's import is spared where nothing adapts.
        from vigilflow.hmm.online import OnlineEM

        return _StateFollower(self, OnlineEM(self._hmm, memory_s / self._setup.epoch_s).filter)


class _StateFollower:
    def __init__(self, detector: StateHMM, states_of: Callable[[np.ndarray], np.ndarray]) -> None:
        self._detector = detector
        self._states_of = states_of

    def advance(self, epochs: Sequences) -> Prediction:
        return self._detector._read(self._states_of(self._detector._project(epochs.features)))
