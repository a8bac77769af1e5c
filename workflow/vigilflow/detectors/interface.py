"""Defines what a detector is given and what it gives back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from vigilflow.config import GridPoint, Options
from vigilflow.config.settings import Config, Hmm
from vigilflow.core.arrays import run_lengths

# A fitted model, or a part of one, in values that strict JSON can hold.
Record = dict[str, Any]


class CannotFitError(Exception):
    """Raise this if the training part cannot support your detector.

    The fold is then not scored, and the message goes into the notes of the results.

    Examples
    --------
    >>> if len(sequences.features) < 100:
    ...     raise CannotFitError("it needs 100 training epochs")
    """


class BadAnswerError(CannotFitError):
    """A user's estimator gave something that is no prediction. The user is warned as well."""


@dataclass(frozen=True)
class Setup:
    """The settings with which a detector is made for one fit.

    Parameters
    ----------
    point : dict
        The grid point: one value for each axis of the config's `grid` that the detector uses.
    classes : int
        The number of classes. Class 0 is alert. Some classes may be absent from the training part.
    epoch_s : float
        The length of an epoch.
    hmm : Hmm or dict
        The config's section `hmm`.
    engine : str
        The engine that fits HMMs.
    seed : int
        The seed from which the detector must take all its randomness.
    threads : int
        How many threads the detector may use. They must not change its results.
    sections : dict
        The config's other sections, by name.
    winners_only : bool
        Whether only the likeliest class will be read, so that probabilities need no calibration.
    features : tuple of str
        The names of the features' columns.
    pilot : detector or None
        Only for a class with `TAKES_PILOT`: a fit of it on some of the training subjects, with the
        same classes. What that fit has tuned need not be tuned again.

    Attributes
    ----------
    point, classes, epoch_s, hmm, engine, seed, threads, sections, winners_only, features, pilot
        The parameters. `hmm` has defaults for what it lacked.

    Examples
    --------
    >>> class Guess:
    ...     def __init__(self, setup: Setup) -> None:
    ...         self._rng = np.random.default_rng(setup.seed)
    """

    point: GridPoint
    classes: int
    epoch_s: float
    hmm: Hmm
    engine: str
    seed: int
    threads: int = 1
    sections: Options = field(default_factory=dict)
    winners_only: bool = False
    features: tuple[str, ...] = ()
    pilot: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "hmm", Hmm.given(self.hmm))

    def section(self, name: str) -> Any:
        """Return the config's section of this name, with defaults for what it lacks."""
        return Config.__annotations__[name].given(self.sections.get(name, {}))


class Sequences(NamedTuple):
    """The epochs that a detector sees: runs of consecutive epochs, one below the other.

    Parameters
    ----------
    features : ndarray of shape (epochs, features)
        The features, with NaN where a value is missing.
    time_s : ndarray of shape (epochs,)
        The time of each epoch since its recording began.
    lengths : ndarray of int
        The number of epochs in each run.
    calibration : ndarray of shape (epochs, features) or None
        The subject's calibration, which has been subtracted from `features`.

    Attributes
    ----------
    features, time_s, lengths, calibration
        The parameters.

    Examples
    --------
    >>> sequences = Sequences(np.zeros((5, 2)), np.array([2, 4, 6, 2, 4]), np.array([3, 2]))
    >>> runs = np.split(sequences.features, np.cumsum(sequences.lengths)[:-1])
    """

    features: np.ndarray
    time_s: np.ndarray
    lengths: np.ndarray
    calibration: np.ndarray | None = None

    def take(self, kept: np.ndarray) -> Self:
        """Return the epochs of the mask `kept`. Where it skips some, a new sequence begins."""
        sequence = np.repeat(np.arange(len(self.lengths)), self.lengths)
        return self._replace(
            features=self.features[kept],
            time_s=self.time_s[kept],
            lengths=run_lengths(np.flatnonzero(kept), sequence),
            calibration=None if self.calibration is None else self.calibration[kept],
        )


class Targets(NamedTuple):
    """What a detector learns from, for each training epoch. Two or more classes occur.

    Parameters
    ----------
    label : ndarray of shape (epochs,)
        The class, counted from 0, or NaN where it is unknown.
    reference : ndarray of shape (epochs,)
        The measure of vigilance from which the labels come, or NaN where it is unknown.
    block : ndarray of shape (epochs,)
        A detector that validates a setting must hold out all epochs of a block together.

    Attributes
    ----------
    label, reference, block
        The parameters.

    Examples
    --------
    >>> targets = Targets(np.array([0.0, 0, 1]), np.array([280.0, 320, 600]), np.array([0, 1, 1]))
    >>> targets.mean_reference(targets.balanced_weights(2)).round()
    array([300., 600.])
    """

    label: np.ndarray
    reference: np.ndarray
    block: np.ndarray

    def take(self, kept: np.ndarray) -> "Targets":
        """Return the targets of the epochs in the mask `kept`."""
        return Targets(*(values[kept] for values in self))

    def balanced_weights(self, classes: int) -> np.ndarray:
        """Return weights, as epochs by classes, that sum to 1 for each class that occurs."""
        members = self.label == np.arange(classes)[:, None]
        return (members / np.maximum(members.sum(axis=1, keepdims=True), 1)).T

    def mean_reference(self, weights: np.ndarray) -> np.ndarray:
        """Return a weighted mean of the reference for each column of `weights`.

        `weights` has a row for each epoch. A column without any weight gets the overall mean.
        """
        has_reference = ~np.isnan(self.reference)
        reference, weights = self.reference[has_reference], weights[has_reference]
        return (reference @ weights + 1e-9 * reference.mean()) / (weights.sum(axis=0) + 1e-9)


class Prediction(NamedTuple):
    """What a detector says of each epoch.

    Parameters
    ----------
    probabilities : ndarray of shape (epochs, classes)
        The probability of each class, under equal priors. Each row sums to 1.
    estimate : ndarray of shape (epochs,)
        The estimate of the reference, on its scale.

    Attributes
    ----------
    probabilities, estimate
        The parameters.

    Examples
    --------
    >>> probabilities = np.array([[0.9, 0.1], [0.2, 0.8]])
    >>> prediction = Prediction(probabilities, probabilities @ [300, 600])
    """

    probabilities: np.ndarray
    estimate: np.ndarray


class DetectorInterface(Protocol):
    """The methods that every detector has."""

    def __init__(self, setup: Setup) -> None: ...

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        """Learn from the training epochs."""

    def predict(self, sequences: Sequences) -> Prediction:
        """Predict each epoch, from that epoch and earlier ones of its sequence only."""


class Follower(Protocol):
    """Predicts one sequence as it arrives, in bounded memory."""

    def advance(self, epochs: Sequences) -> Prediction:
        """Predict the next epochs of the sequence, as `predict` would if given all of it so far."""


def score_of(probabilities: np.ndarray) -> np.ndarray:
    """Return each epoch's score, which is the probability of not being alert."""
    return np.clip(probabilities[:, 1:].sum(axis=1), 0, 1)


def window_epochs(window_s: float, epoch_s: float) -> int:
    """Return the number of epochs in a window of `window_s` seconds, rounded and at least 1."""
    return max(1, round(window_s / epoch_s))


def subsample_evenly(rows: np.ndarray, n: int) -> np.ndarray:
    """Return at most `n` evenly spaced rows."""
    count = min(len(rows), n)
    return rows[np.arange(count) * len(rows) // max(count, 1)]


def validation_masks(label: np.ndarray, block: np.ndarray, least: int = 1) -> list[np.ndarray]:
    """Return a mask for each block that can be held out.

    A block can be held out if the other blocks have at least `least` epochs of every class.
    """
    members = label == np.unique(label[~np.isnan(label)])[:, None]
    masks = (block == number for number in np.unique(block))
    return [held_out for held_out in masks if (members & ~held_out).sum(axis=1).min() >= least]
