"""The base of the detectors that classify each epoch alone, by a margin (Golz et al. 2007)."""

from abc import ABC, abstractmethod
from itertools import product
from typing import ClassVar, Protocol, Self

import numpy as np

from vigilflow.config import Options
from vigilflow.config.settings import Classifiers
from vigilflow.detectors.following import WindowFollower
from vigilflow.detectors.interface import (
    CannotFitError,
    Follower,
    Prediction,
    Sequences,
    Setup,
    Targets,
    spared_blocks,
    thinned,
)
from vigilflow.detectors.margins import calibrated, softmax, usual_gap
from vigilflow.detectors.projection import Projection

LEAST_PER_CLASS = 2


class Model(Protocol):
    def margins(self, inputs: np.ndarray) -> np.ndarray:
        """Rows by classes. The highest wins, under equal priors."""
        ...

    def to_dict(self) -> Options: ...

    @classmethod
    def from_dict(cls, record: Options) -> Self: ...


def combinations(**values: list) -> list[Options]:
    return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]


def training_rows(label: np.ndarray, most: int) -> np.ndarray:
    """The labelled rows. Beyond `most`, the common classes are thinned evenly."""
    members = [np.flatnonzero(label == number) for number in np.unique(label)]
    members = sorted((rows for rows in members if len(rows) >= LEAST_PER_CLASS), key=len)
    if len(members) < 2:
        raise CannotFitError(
            f"the training part needs two classes with {LEAST_PER_CLASS} or more examples"
        )
    kept: list[np.ndarray] = []
    for done, rows in enumerate(members):
        kept.append(thinned(rows, (most - sum(map(len, kept))) // (len(members) - done)))
    return np.sort(np.concatenate(kept))


class Classifier(ABC):
    """Scaling, parameters and the way from margins to probabilities come from the training part.

    Each candidate is tried on held-out blocks of it. The margins that the best one had there set
    the probabilities, as its margins on its own training rows would be too sure.
    """

    TAKES_PILOT = True
    MODEL: ClassVar[type[Model]]
    parameters: Options

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._options: Classifiers = setup.section("classifiers")

    @abstractmethod
    def _candidates(self, rarest: int) -> list[Options]:
        """The parameters to choose from, given the number of rows in the rarest class."""

    @abstractmethod
    def _train(self, inputs: np.ndarray, labels: np.ndarray, parameters: Options) -> Model:
        """Labels count from 0, and every class occurs."""

    def _train_chosen(self, inputs: np.ndarray, labels: np.ndarray) -> Model:
        return self._train(inputs, labels, self.parameters)

    def _try(
        self, inputs: np.ndarray, labels: np.ndarray, tested: np.ndarray, candidates: list[Options]
    ) -> list[np.ndarray]:
        return [self._train(inputs, labels, each).margins(tested) for each in candidates]

    def _standardised(self, features: np.ndarray) -> np.ndarray:
        return np.nan_to_num(self._project(features))

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        rows = training_rows(targets.label, self._options.max_epochs)
        self._classes, labels = np.unique(targets.label[rows].astype(int), return_inverse=True)
        self._project = Projection(sequences.features[rows])
        inputs = self._standardised(sequences.features[rows])
        candidates = self._candidates(int(np.bincount(labels).min()))
        if (pilot := self._setup.pilot) and len(pilot._classes) == len(self._classes):
            self.parameters, self._sharpness = pilot.parameters, pilot._sharpness
            self._model = self._train_chosen(inputs, labels)
        else:
            self._tune(inputs, labels, targets.block[rows], candidates)
        weights = targets.balanced_weights(self._setup.classes)
        self._reference_of_class = targets.mean_reference(weights)

    def _tune(
        self, inputs: np.ndarray, labels: np.ndarray, blocks: np.ndarray, candidates: list[Options]
    ) -> None:
        margins, truth = self._validate(inputs, labels, blocks, candidates)
        if margins:
            mappings = [calibrated(each, truth) for each in margins]
            best = int(np.argmin([loss for loss, _ in mappings]))
            self.parameters, self._sharpness = candidates[best], mappings[best][1]
            self._model = self._train_chosen(inputs, labels)
        else:
            self.parameters = candidates[len(candidates) // 2]
            self._model = self._train_chosen(inputs, labels)
            self._sharpness = 1 / usual_gap(self._model.margins(inputs))

    def _validate(
        self, inputs: np.ndarray, labels: np.ndarray, blocks: np.ndarray, candidates: list[Options]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Each candidate's held-out margins, if blocks can be spared, and their labels."""
        spared = spared_blocks(labels, blocks, LEAST_PER_CLASS)
        truth = np.concatenate([labels[:0], *(labels[held_out] for held_out in spared)])
        if len(np.unique(truth)) < len(self._classes):
            return [], truth
        tried = [self._try(inputs[~out], labels[~out], inputs[out], candidates) for out in spared]
        return [np.concatenate(parts) for parts in zip(*tried, strict=True)], truth

    def predict(self, sequences: Sequences) -> Prediction:
        margins = self._model.margins(self._standardised(sequences.features))
        probabilities = np.zeros((len(margins), self._setup.classes))
        probabilities[:, self._classes] = softmax(self._sharpness * margins)
        return Prediction(probabilities, probabilities @ self._reference_of_class)

    def to_dict(self) -> Options:
        return {
            "projection": self._project.to_dict(),
            "classes": self._classes.tolist(),
            "parameters": self.parameters,
            "model": self._model.to_dict(),
            "sharpness": self._sharpness,
            "reference_of_class": self._reference_of_class.tolist(),
        }

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = cls(setup)
        detector._project = Projection.from_dict(record["projection"])
        detector._classes = np.array(record["classes"], int)
        detector.parameters = record["parameters"]
        detector._model = cls.MODEL.from_dict(record["model"])
        detector._sharpness = float(record["sharpness"])
        detector._reference_of_class = np.array(record["reference_of_class"], float)
        return detector

    def follower(self) -> Follower:
        return WindowFollower(self.predict, 0)
