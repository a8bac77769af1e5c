"""`hgmm`: a Gaussian mixture for each extreme of the reference (Rosipal et al.)."""

from dataclasses import replace
from typing import Self

import numpy as np

from vigilflow.config import Options
from vigilflow.detectors.following import WindowFollower
from vigilflow.detectors.hmm_fitting import fit_hmm
from vigilflow.detectors.interface import Follower, Prediction, Sequences, Setup, Targets, thinned
from vigilflow.detectors.margins import softmax
from vigilflow.detectors.projection import Projection
from vigilflow.hmm import HMM

_EPOCHS_PER_DIMENSION = 5
# Of a class. BIC takes neighbouring epochs for new evidence, and would go on adding components.
_MOST_EPOCHS = 4000
_SIZES = (1, 2, 4, 8, 16, 32)


class HierarchicalGMM:
    """A mixture is an HMM with one state, so the engine fits it. The classes have equal priors."""

    TAKES_PILOT = True

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._components = setup.point.get("components", setup.section("hgmm").components)

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        weights = targets.balanced_weights(self._setup.classes)
        self._extremes = np.flatnonzero(weights.any(axis=0))[[0, -1]]
        members = [np.flatnonzero(targets.label == label) for label in self._extremes]
        dimensions = max(1, min(map(len, members)) // _EPOCHS_PER_DIMENSION)
        pilot = self._setup.pilot
        # The prior assumes uncorrelated features, or else it favours the larger class.
        self._project: Projection = (
            pilot._project
            if pilot
            else Projection(sequences.features[np.union1d(*members)], dimensions, whiten=True)
        )
        starts = pilot.mixtures if pilot else (None, None)
        self.mixtures = [
            self._fit_mixture(
                self._project(sequences.features[rows if size else thinned(rows, _MOST_EPOCHS)]),
                start.mixtures if start else size,
                start,
            )
            for rows, size, start in zip(members, self._components or (0, 0), starts, strict=True)
        ]
        self._reference_of_class = targets.mean_reference(weights)

    def _fit_mixture(self, features: np.ndarray, size: int, start: HMM | None) -> HMM:
        """Without a given size, the mixture grows for as long as that lowers its BIC."""
        best, lowest = None, np.inf
        for mixtures in (size,) if size else _SIZES:
            point = {"distribution": "gaussian", "states": 1, "mixtures": mixtures}
            # As many epochs as dimensions keep a small component's covariance sound.
            setup = replace(self._setup, point=point)
            model = fit_hmm(features, None, setup, "full", features.shape[1], start=start)
            criterion = 0 if size else model.bic(features)
            if best is not None and not criterion < lowest:
                break
            best, lowest = model, criterion
        assert best is not None
        return best

    def predict(self, sequences: Sequences) -> Prediction:
        features = self._project(sequences.features)
        scores = np.column_stack(
            [model.score_windows(features, 1, start="startprob") for model in self.mixtures]
        )
        probabilities = np.zeros((len(features), self._setup.classes))
        probabilities[:, self._extremes] = softmax(scores)
        return Prediction(probabilities, probabilities @ self._reference_of_class)

    def to_dict(self) -> Options:
        return {
            "projection": self._project.to_dict(),
            "extremes": self._extremes.tolist(),
            "mixtures": [model.to_dict() for model in self.mixtures],
            "reference_of_class": self._reference_of_class.tolist(),
        }

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = cls(setup)
        detector._project = Projection.from_dict(record["projection"])
        detector._extremes = np.array(record["extremes"], int)
        detector.mixtures = [HMM.from_dict(model) for model in record["mixtures"]]
        detector._reference_of_class = np.array(record["reference_of_class"], float)
        return detector

    def follower(self) -> Follower:
        return WindowFollower(self.predict, 0)
