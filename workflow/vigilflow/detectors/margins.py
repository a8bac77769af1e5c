"""Turns margins into probabilities.

A margin is a detector's raw output for a class, and the highest wins. The sharpness is the one
factor on all margins that makes their softmax a calibrated probability.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np

from vigilflow.detectors.interface import (
    CannotFitError,
    Sequences,
    Setup,
    Targets,
    validation_masks,
)

_SHARPNESSES = np.logspace(-4, 1, 51)
# The loss is smooth, so a first search in such steps shows where to look closer.
_COARSE_STEP = 5


def subtract_highest(margins: np.ndarray) -> np.ndarray:
    """Return the margins less the highest of their epoch."""
    # Along a few classes, NumPy reduces many times faster in this layout.
    margins = np.asfortranarray(margins)
    return margins - margins.max(axis=1, keepdims=True)


def softmax(margins: np.ndarray) -> np.ndarray:
    """Turn each epoch's margins into probabilities.

    Parameters
    ----------
    margins : ndarray of shape (epochs, classes)
        The evidence for each class, as a logarithm. Minus infinity rules a class out.

    Returns
    -------
    ndarray of shape (epochs, classes)
        The probabilities. Each row sums to 1.

    Examples
    --------
    >>> softmax(np.log([[1.0, 3.0]]))
    array([[0.25, 0.75]])
    """
    odds = np.exp(subtract_highest(margins))
    return odds / odds.sum(axis=1, keepdims=True)


def best_sharpness(margins: np.ndarray, weights: np.ndarray) -> float:
    """Return the factor on all margins with the least log loss. It changes no epoch's winner."""
    labelled = weights.any(axis=1)
    margins, weights = subtract_highest(margins[labelled]), np.asfortranarray(weights[labelled])
    present = weights.any(axis=0)
    # As in Platt's scaling, the targets stop short of 0 and 1, or a clean split has no optimum.
    doubt = 1 / (np.count_nonzero(weights, axis=0) + 2)
    wanted = weights * (1 - doubt) + (weights @ doubt)[:, None] * present / present.sum()

    @cache
    def log_loss(index: int) -> float:
        """Return the loss at the sharpness with this index."""
        odds = np.exp(_SHARPNESSES[index] * margins)
        return -np.sum(wanted * np.log(odds / odds.sum(axis=1, keepdims=True) + 1e-12))

    near = min(range(0, len(_SHARPNESSES), _COARSE_STEP), key=log_loss)
    around = range(max(near - _COARSE_STEP + 1, 0), min(near + _COARSE_STEP, len(_SHARPNESSES)))
    return float(_SHARPNESSES[min(around, key=log_loss)])


def calibrate_margins(margins: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Return the least balanced log loss, and the sharpness that gives it. Every class occurs."""
    margins = subtract_highest(margins)
    scale = mean_margin_range(margins)
    members = labels[:, None] == np.arange(margins.shape[1])
    weights = members / members.sum(axis=0)
    sharpness = best_sharpness(margins / scale, weights) / scale
    return float(-np.sum(weights * np.log(softmax(sharpness * margins) + 1e-12))), sharpness


def mean_margin_range(margins: np.ndarray) -> float:
    """Return the mean gap between an epoch's best class and its worst, or 1 if there is none."""
    return float(np.ptp(margins, axis=1).mean()) or 1.0


class MarginDetector(Protocol):
    """A detector whose margins can be fitted apart from their calibration."""

    def __init__(self, setup: Setup) -> None: ...

    def fit_margins(self, sequences: Sequences, targets: Targets) -> None:
        """Fit all but the sharpness."""

    def margins(self, sequences: Sequences) -> np.ndarray:
        """Return the margins, as epochs by classes."""


def held_out_sharpness(
    detector: MarginDetector, setup: Setup, sequences: Sequences, targets: Targets
) -> float:
    """Return the sharpness for a detector's margins, from refits on half of the blocks.

    If some class cannot be held out, no label is used: the mean range counts as odds of e to 1.
    """
    if setup.pilot:
        return setup.pilot._sharpness
    labelled = ~np.isnan(targets.label)
    classes = np.unique(targets.label[labelled]).astype(int)
    margins, truth = [], [np.empty(0)]
    # One factor hardly depends on which optimum EM finds, so a refit takes one start.
    refit = type(detector)(replace(setup, hmm=replace(setup.hmm, restarts=1)))
    masks = validation_masks(targets.label, targets.block % 2)
    if len(masks) < 2:
        masks = validation_masks(targets.label, targets.block)
    for held_out in () if setup.winners_only else masks:
        if not labelled[held_out].any():
            continue
        with suppress(CannotFitError):
            refit.fit_margins(sequences.take(~held_out), targets.take(~held_out))
            margins.append(refit.margins(sequences.take(held_out))[labelled[held_out]][:, classes])
            truth.append(targets.label[held_out & labelled])
    tested_classes, labels = np.unique(np.concatenate(truth), return_inverse=True)
    if len(tested_classes) < len(classes):
        return 1 / mean_margin_range(detector.margins(sequences)[:, classes])
    return calibrate_margins(np.concatenate(margins), labels)[1]
