"""From margins to probabilities."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Protocol

import numpy as np

from vigilflow.detectors.interface import CannotFitError, Sequences, Setup, Targets, spared_blocks

_SHARPNESSES = np.logspace(-4, 1, 51)


def below_best(margins: np.ndarray) -> np.ndarray:
    # Along a few classes, NumPy reduces many times faster in this layout.
    margins = np.asfortranarray(margins)
    return margins - margins.max(axis=1, keepdims=True)


def softmax(margins: np.ndarray) -> np.ndarray:
    odds = np.exp(below_best(margins))
    return odds / odds.sum(axis=1, keepdims=True)


def best_sharpness(margins: np.ndarray, weights: np.ndarray) -> float:
    """One factor on all margins, which tempers them without changing the winner."""
    labelled = weights.any(axis=1)
    margins, weights = below_best(margins[labelled]), np.asfortranarray(weights[labelled])
    present = weights.any(axis=0)
    # As in Platt's scaling, the targets stop short of 0 and 1, or a clean split has no optimum.
    doubt = 1 / (np.count_nonzero(weights, axis=0) + 2)
    wanted = weights * (1 - doubt) + (weights @ doubt)[:, None] * present / present.sum()

    @cache
    def loss(place: int) -> float:
        odds = np.exp(_SHARPNESSES[place] * margins)
        return -np.sum(wanted * np.log(odds / odds.sum(axis=1, keepdims=True) + 1e-12))

    # The loss is smooth, so every fifth place shows where to look closer.
    near = min(range(0, len(_SHARPNESSES), 5), key=loss)
    places = range(max(near - 4, 0), min(near + 5, len(_SHARPNESSES)))
    return float(_SHARPNESSES[min(places, key=loss)])


def calibrated(margins: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The balanced log loss, and the factor on the margins that gives it. Every class occurs."""
    margins = below_best(margins)
    scale = usual_gap(margins)
    members = labels[:, None] == np.arange(margins.shape[1])
    weights = members / members.sum(axis=0)
    sharpness = best_sharpness(margins / scale, weights) / scale
    return float(-np.sum(weights * np.log(softmax(sharpness * margins) + 1e-12))), sharpness


def usual_gap(margins: np.ndarray) -> float:
    """Between an epoch's best class and its worst."""
    return float(np.ptp(margins, axis=1).mean()) or 1.0


class MarginModel(Protocol):
    def __init__(self, setup: Setup) -> None: ...

    def learn(self, sequences: Sequences, targets: Targets) -> None: ...

    def margins(self, sequences: Sequences) -> np.ndarray: ...


def held_out_sharpness(
    model: MarginModel, setup: Setup, sequences: Sequences, targets: Targets
) -> float:
    """The factor that makes probabilities of a model's margins, from refits on half of the blocks.

    If some class cannot be held out, no label is asked: the usual gap counts as odds of e to 1.
    """
    if setup.pilot:
        return setup.pilot._sharpness
    labelled = ~np.isnan(targets.label)
    classes = np.unique(targets.label[labelled]).astype(int)
    margins, truth = [], [np.empty(0)]
    # One factor hardly depends on which optimum EM finds, so a refit takes one start.
    trial = type(model)(replace(setup, hmm=replace(setup.hmm, restarts=1)))
    spared = spared_blocks(targets.label, targets.block % 2)
    if len(spared) < 2:
        spared = spared_blocks(targets.label, targets.block)
    for out in () if setup.winners_only else spared:
        if not labelled[out].any():
            continue
        with suppress(CannotFitError):
            trial.learn(sequences.take(~out), targets.take(~out))
            margins.append(trial.margins(sequences.take(out))[labelled[out]][:, classes])
            truth.append(targets.label[out & labelled])
    held_out, labels = np.unique(np.concatenate(truth), return_inverse=True)
    if len(held_out) < len(classes):
        return 1 / usual_gap(model.margins(sequences)[:, classes])
    return calibrated(np.concatenate(margins), labels)[1]
