"""`phmm`: an HMM for each class and feature, with their verdicts fused (Sun and Lu 2012)."""

from dataclasses import replace
from typing import Self

import numpy as np

from vigilflow.config import Options
from vigilflow.config.settings import Phmm
from vigilflow.core.arrays import row_blocks
from vigilflow.detectors import DETECTORS
from vigilflow.detectors.class_hmm import ClassHMM
from vigilflow.detectors.following import WindowFollower
from vigilflow.detectors.hmm_fitting import fit_hmm
from vigilflow.detectors.interface import (
    CannotFitError,
    Follower,
    Prediction,
    Sequences,
    Setup,
    Targets,
    window_epochs,
)
from vigilflow.detectors.margins import below_best, best_sharpness, held_out_sharpness, softmax
from vigilflow.detectors.phmm.dynamics import shifted, with_dynamics
from vigilflow.detectors.phmm.fusion import FIXED_RULES, fuzzy_integral, learn_densities
from vigilflow.detectors.phmm.lds import LDS
from vigilflow.detectors.projection import Projection
from vigilflow.hmm import HMM

_COLUMNS_AT_ONCE = 16


class _Member(ClassHMM):
    """The HMMs of one feature's vector."""

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        """Its supports need only a common scale. The fused result is what gets calibrated."""
        self.learn(sequences, targets)
        if pilot := self._setup.pilot:
            self._sharpness = pilot._sharpness
        else:
            weights = targets.balanced_weights(self._setup.classes)
            self._sharpness = best_sharpness(self.margins(sequences), weights)

    def _is_scarce(self, epochs: int, dimensions: int) -> bool:
        return False

    def _fit_class(self, features: np.ndarray, lengths: np.ndarray, start: HMM | None) -> HMM:
        pieces = [
            min(self._window, length - first)
            for length in lengths.tolist()
            for first in range(0, length, self._window)
        ]
        return fit_hmm(features, np.array(pieces), self._setup, "full", 1, "adjacent", start)


def correlations(features: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Pearson's, without their signs and up to one common factor."""
    known = ~np.isnan(reference)
    centred = features[known] - features[known].mean(axis=0)
    return np.abs(reference[known] @ centred) / (np.linalg.norm(centred, axis=0) + 1e-12)


class ParallelHMM:
    """The study's grid points may also have `looks_ahead`, and another detector as `member`."""

    TAKES_PILOT = True

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        options: Phmm = setup.section("phmm")
        self._options = replace(options, order=setup.point.get("order", options.order))
        self._looks_ahead = setup.point.get("looks_ahead", False)
        self._member = setup.point.get("member")

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        # The LDS carries a value across missing epochs, but those must teach nothing.
        blind = np.isnan(sequences.features).all(axis=1)
        if len(np.unique(targets.label[~blind & ~np.isnan(targets.label)])) < 2:
            raise CannotFitError("only one class has any signal in the training part")
        label, reference = (np.where(blind, np.nan, values) for values in targets[:2])
        targets = targets._replace(label=label, reference=reference)
        self.learn(sequences, targets)
        self._sharpness = held_out_sharpness(self, self._setup, sequences, targets)

    def learn(self, sequences: Sequences, targets: Targets) -> None:
        if pilot := self._setup.pilot:
            self._project, self._chosen, self._lds = pilot._project, pilot._chosen, pilot._lds
        else:
            self._choose_features(sequences, targets.reference)
        kind = DETECTORS[self._member] if self._member else _Member
        self._members = []
        vectors = self._vectors(self._smoothed(sequences))
        for number, own in enumerate(vectors):
            earlier = pilot._members[number] if pilot else None
            member = kind(replace(self._setup, seed=self._setup.seed + number, pilot=earlier))
            member.fit(own, targets)
            self._members.append(member)
        weights = targets.balanced_weights(self._setup.classes)
        self._present = weights.any(axis=0)
        self._reference_of_class = targets.mean_reference(weights)
        self._densities: np.ndarray = (
            pilot._densities if pilot else learn_densities(self._supports(vectors), weights)
        )

    def _choose_features(self, sequences: Sequences, reference: np.ndarray) -> None:
        """Those that follow the reference best once they are smoothed, the best first."""
        self._project = Projection(sequences.features)
        models, strengths = [], []
        for columns in row_blocks(self._project.kept.sum(), _COLUMNS_AT_ONCE):
            standard = self._project.columns(sequences.features, columns)
            models.append(lds := LDS.learned(standard, sequences.lengths))
            smoothed = lds.apply(standard, sequences.lengths, self._looks_ahead)
            strengths.append(correlations(smoothed, reference))
        order = np.argsort(-np.concatenate(strengths), kind="stable")
        self._chosen = order[: self._options.features]
        self._lds = LDS(*np.hstack(models)).of(self._chosen)

    def _standard(self, sequences: Sequences) -> np.ndarray:
        return self._project.columns(sequences.features, self._chosen)

    def _smoothed(self, sequences: Sequences) -> Sequences:
        features = self._lds.apply(self._standard(sequences), sequences.lengths, self._looks_ahead)
        return Sequences(features, sequences.time_s, sequences.lengths)

    def _vectors(self, smoothed: Sequences) -> list[Sequences]:
        features, time_s, lengths, _ = smoothed
        order, reach = self._options.order, self._options.delta_epochs
        vectors = with_dynamics(features, lengths, order, reach, self._looks_ahead)
        if self._member:
            # A classifier of single epochs is shown the same window as the HMMs.
            window = window_epochs(self._setup.hmm.window_s, self._setup.epoch_s)
            rows = [shifted(lengths, -lag) for lag in range(window)]
            vectors = np.concatenate([vectors[:, earlier] for earlier in rows], axis=2)
        return [Sequences(own, time_s, lengths) for own in vectors]

    def supports(self, sequences: Sequences) -> np.ndarray:
        """Each member's probabilities: epochs by members by classes."""
        return self._supports(self._vectors(self._smoothed(sequences)))

    def _supports(self, vectors: list[Sequences]) -> np.ndarray:
        pairs = zip(self._members, vectors, strict=True)
        return np.stack([member.predict(own).probabilities for member, own in pairs], axis=1)

    def fuse(self, supports: np.ndarray, rule: str) -> np.ndarray:
        if rule == "fuzzy-integral":
            return np.where(self._present, fuzzy_integral(supports, self._densities), -np.inf)
        return np.where(self._present, FIXED_RULES[rule](supports), -np.inf)

    def margins(self, sequences: Sequences) -> np.ndarray:
        return self._margins(self.supports(sequences))

    def _margins(self, supports: np.ndarray) -> np.ndarray:
        fused = self.fuse(supports, self._options.fusion)
        # Supports lie within 0 and 1. This brings them into the range of log-likelihood ratios.
        return 100 * below_best(fused)

    def predict(self, sequences: Sequences) -> Prediction:
        return self._predict_smoothed(self._smoothed(sequences))

    def _predict_smoothed(self, smoothed: Sequences) -> Prediction:
        supports = self._supports(self._vectors(smoothed))
        probabilities = softmax(self._sharpness * self._margins(supports))
        return Prediction(probabilities, probabilities @ self._reference_of_class)

    def to_dict(self) -> Options:
        """For the detector as the comparison runs it: causal, and with HMMs as members."""
        return {
            "projection": self._project.to_dict(),
            "chosen": self._chosen.tolist(),
            "lds": {name: values.tolist() for name, values in self._lds._asdict().items()},
            "members": [member.to_dict() for member in self._members],
            "present": self._present.tolist(),
            "densities": self._densities.tolist(),
            "sharpness": self._sharpness,
            "reference_of_class": self._reference_of_class.tolist(),
        }

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = cls(setup)
        detector._project = Projection.from_dict(record["projection"])
        detector._chosen = np.array(record["chosen"], int)
        detector._lds = LDS(*(np.array(record["lds"][name], float) for name in LDS._fields))
        detector._members = [_Member.from_dict(setup, member) for member in record["members"]]
        detector._present = np.array(record["present"], bool)
        detector._densities = np.array(record["densities"], float)
        detector._sharpness = float(record["sharpness"])
        detector._reference_of_class = np.array(record["reference_of_class"], float)
        return detector

    def follower(self) -> Follower:
        return _ParallelFollower(self)


class _ParallelFollower:
    """The Kalman filter carries its state. All that comes after it reaches back a fixed way."""

    def __init__(self, detector: ParallelHMM) -> None:
        setup, options = detector._setup, detector._options
        slopes = 2 * options.delta_epochs * options.order
        window = window_epochs(setup.hmm.window_s, setup.epoch_s)
        self._detector = detector
        self._window = WindowFollower(detector._predict_smoothed, slopes + window - 1)
        self._last: np.ndarray | None = None

    def advance(self, epochs: Sequences) -> Prediction:
        standard = self._detector._standard(epochs)
        smoothed, self._last = self._detector._lds.resume(standard, self._last)
        return self._window.advance(epochs._replace(features=smoothed))
