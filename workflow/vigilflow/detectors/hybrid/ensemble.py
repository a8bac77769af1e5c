"""The ensemble of `hybrid-hmm`: ridge regression and boosted trees, for classes and reference.

Each member is fitted once without each block that can be held out. So there are predictions for
training epochs from fits that have not seen them.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dposv

from vigilflow.detectors.base import split_at_blocks
from vigilflow.detectors.context import Context, Scales, calibration_context
from vigilflow.detectors.hybrid.trees import Trees
from vigilflow.detectors.interface import (
    Record,
    Sequences,
    Targets,
    subsample_evenly,
    validation_masks,
)
from vigilflow.detectors.serialiser import Integers, Stored

# Neighbouring epochs repeat each other, so more of them cost time and add little.
_MOST_ROWS = 6000
# Of a context that is held during a fit. A larger one is computed twice, to save memory.
_MOST_HELD_VALUES = 10_000_000
_TAIL_PERCENTILES = (1, 99)
# Per unit of the inputs' total variance. The largest leaves little but their correlations.
_PENALTIES = np.logspace(-4, 1, 6)

_Piece = tuple[int, np.ndarray, np.ndarray | None]


class RegressionProblem(NamedTuple):
    """The rows to learn from. `target` has mean 0 under `weight`, whose mean is 1."""

    inputs: np.ndarray
    target: np.ndarray
    weight: np.ndarray
    # Rows by fits: what each fit leaves out.
    held_out: np.ndarray


class Ridge(NamedTuple):
    """A ridge regression, with one fit for each held-out block."""

    # Inputs by fits.
    slopes: np.ndarray
    intercepts: np.ndarray

    @classmethod
    def fit(cls, problem: RegressionProblem) -> Self:
        """Fit a ridge regression without each held-out block, all with one penalty.

        The penalty is the one whose held-out predictions correlate best with the target, or the
        middle one if none does. Each fit centres the inputs on its own rows and does not add its
        mean target back, because either mean would leak the rows that it leaves out.
        """
        centre = problem.weight @ problem.inputs / problem.weight.sum()
        root = np.sqrt(problem.weight)
        inputs, target = problem.inputs - centre, problem.target * root
        inputs *= root[:, None]
        penalties = _PENALTIES * max(np.vdot(inputs, inputs), 1e-12)
        # A fit's sums are those of all rows less those of its block, which are fewer.
        blocks, rest = [inputs[out] for out in problem.held_out.T], ~problem.held_out.any(axis=1)
        grams, never_out = [left.T @ left for left in blocks], inputs[rest]
        gram, moments, sums = sum(grams, never_out.T @ never_out), target @ inputs, root @ inputs
        paths, shifts, predictions = [], [], []
        for out, left, left_gram in zip(problem.held_out.T, blocks, grams, strict=True):
            fit_root = root[~out]
            mass, target_sum = fit_root @ fit_root, fit_root @ target[~out]
            shift = (sums - root[out] @ left) / mass
            if len(fit_root) < inputs.shape[1]:
                kept = inputs[~out] - np.outer(fit_root, shift)
                wanted = target[~out] - fit_root * (target_sum / mass)
                paths.append(kept.T @ _ridge_path(kept @ kept.T, wanted, penalties))
            else:
                fit_gram = gram - left_gram - np.outer(mass * shift, shift)
                fit_moments = moments - target[out] @ left - target_sum * shift
                paths.append(_ridge_path(fit_gram, fit_moments, penalties))
            shifts.append(shift)
            predictions.append(left @ paths[-1] - np.outer(root[out], shift @ paths[-1]))
        truth = np.concatenate([target[out] for out in problem.held_out.T])
        predicted = np.vstack(predictions)
        agreement = truth @ predicted / (np.linalg.norm(predicted, axis=0) + 1e-300)
        # Held-out rows that contradict every penalty are no guide.
        best = agreement.argmax() if agreement.max() > 0 else len(_PENALTIES) // 2
        slopes = np.array(paths)[:, :, best]
        return cls(slopes.T, -np.sum((centre + np.array(shifts)) * slopes, axis=1))

    def predict(self, inputs: np.ndarray, fit: int) -> np.ndarray:
        """Return a prediction for each row, from the fit that left out the block numbered `fit`."""
        return inputs @ self.slopes[:, fit] + self.intercepts[fit]


def _ridge_path(gram: np.ndarray, moments: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Return the solution x of (`gram` + penalty × I) x = `moments`, with a column per penalty."""
    solutions = []
    for penalty in penalties:
        # The transpose is the same matrix, in the order that LAPACK factorises in place.
        penalised = gram.copy().T
        penalised[np.diag_indices(len(gram))] += penalty
        solutions.append(dposv(penalised, moments, lower=True, overwrite_a=True)[1])
    return np.column_stack(solutions)


class TrainingContext:
    """The context of the training part. It is several times as large, so it is made in pieces."""

    def __init__(
        self, sequences: Sequences, targets: Targets, scales: Scales, epoch_s: float
    ) -> None:
        self.targets, self.lengths = targets, sequences.lengths
        masks = validation_masks(targets.label, targets.block)
        # Epochs by fits.
        self.held_out = np.column_stack(masks or [np.zeros(len(targets.label), bool)])
        self._parts = split_at_blocks(sequences, targets.block)
        self._scales, self._epoch_s = scales, epoch_s
        self.is_small = len(targets.label) * len(scales.source_features()) <= _MOST_HELD_VALUES

    def pieces(self) -> Iterator[_Piece]:
        """Yield a tuple for each run of training epochs within one sequence and one block.

        It holds the index of the run's first epoch, the run's context as epochs by columns, and the
        subject's `calibration_context`, which is None without a calibration.
        """
        first = 0
        for part in self._parts:
            context = Context(self._scales, self._epoch_s).advance(part.features, part.calibration)
            yield first, context, calibration_context(self._scales, part.calibration)
            first += len(context)


def _take(pieces: Iterable[_Piece], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return only these rows and columns of the training context. `rows` must be rising."""
    taken = np.empty((len(rows), len(columns)))
    for first, piece, _ in pieces:
        start, stop = rows.searchsorted([first, first + len(piece)])
        taken[start:stop] = piece[rows[start:stop] - first].take(columns, axis=1)
    return taken


def _all_columns(ensemble: Record) -> range:
    """Return the indices of all input columns, for a stored ensemble that does not list them.

    Ensembles of format version 1 used every column.
    """
    return range(len(ensemble["members"][0]["slopes"]))


class Ensemble(NamedTuple):
    """The members, of which each answers with the mean of its fits."""

    members: list[Ridge | Trees]
    fits: int
    # Of the context: what the members see, and the changes from a calibration among that.
    columns: Annotated[Integers, Stored(fallback=_all_columns)]
    changes: Annotated[Integers, Stored(fallback=lambda _: [])]

    @classmethod
    def fit(
        cls, training: TrainingContext, columns: np.ndarray, changes: np.ndarray, seed: int
    ) -> tuple[Self, np.ndarray]:
        """Fit a ridge regression and boosted trees to each target from `_regression_targets`.

        The targets are the labels and usually the reference. Each model is fitted once for each
        held-out block, and sees only these `columns` of `Context.advance`'s result. `changes` has
        the columns from which the distance to a person's calibration is computed.

        The second result has the out-of-fold outputs of `predict`, as training epochs by outputs. A
        block that could not be held out is predicted by all fits, which have seen it.
        """
        held = list(training.pieces()) if training.is_small else []
        members: list[Ridge | Trees] = []
        goals, held_out = _regression_targets(training.targets), training.held_out
        needed = np.unique(np.concatenate([rows for _, rows, _ in goals]))
        context = _take(held or training.pieces(), needed, columns)
        for values, rows, weight in goals:
            target = values[rows] - np.average(values[rows], weights=weight)
            target /= np.sqrt(np.average(target**2, weights=weight))
            # Subsampling may leave a fit without rows, and then it takes them all.
            out = held_out[rows] & ~held_out[rows].all(axis=0)
            inputs = context[needed.searchsorted(rows)]
            problem = RegressionProblem(inputs, target, weight / weight.mean(), out)
            members += [Ridge.fit(problem), Trees.fit(*problem, seed)]
        ensemble = cls(members, held_out.shape[1], columns, np.intersect1d(changes, columns))
        outputs = [
            ensemble.predict(piece, rest, np.flatnonzero(held_out[first]).tolist())
            for first, piece, rest in held or training.pieces()
        ]
        return ensemble, np.vstack(outputs)

    @property
    def is_member(self) -> list[bool]:
        """Return for each column of `predict`'s result whether it is a regression's prediction.

        It is False for the three columns that a calibration adds.
        """
        return [True] * len(self.members) + [False] * (3 if len(self.changes) else 0)

    def predict(
        self, context: np.ndarray, rest: np.ndarray | None, fits: Sequence[int] = ()
    ) -> np.ndarray:
        """Return each regression's prediction, averaged over `fits` or all, as epochs by outputs.

        With `rest`, the context of the person's calibration, three columns are added. Two are the
        distance from `rest` with either sign, because the person may have been drowsy then. The
        third is minus the mean prediction for `rest`, which can cancel a person's constant error.
        """
        anchor = rest if rest is not None and len(self.changes) else context[:0]
        inputs = np.vstack([context, anchor]).take(self.columns, axis=1)
        fits = fits or range(self.fits)
        answers = [[member.predict(inputs, fit) for member in self.members] for fit in fits]
        outputs = np.mean(answers, axis=0).T
        if not len(anchor):
            return outputs
        distance = np.sqrt(np.mean((context[:, self.changes] - anchor[:, self.changes]) ** 2, 1))
        offset = np.full(len(context), -outputs[-1].mean())
        return np.column_stack([outputs[:-1], distance, -distance, offset])


def _regression_targets(targets: Targets) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Return the regression targets, each as its values for all epochs, rows to use, and weights.

    The first target is the label, with balanced classes. The second is the clipped reference,
    signed to rise with drowsiness, which also covers unlabelled epochs. It is left out unless it
    has more distinct values than there are classes.
    """
    label, reference = targets.label, targets.reference
    classes = np.unique(label[~np.isnan(label)])
    by_class = [
        subsample_evenly(np.flatnonzero(label == number), _MOST_ROWS // len(classes))
        for number in classes
    ]
    weight = np.concatenate([np.full(len(rows), 1 / len(rows)) for rows in by_class])
    goals = [(label, np.concatenate(by_class), weight)]
    rows = subsample_evenly(np.flatnonzero(~np.isnan(reference)), _MOST_ROWS)
    if len(rows):
        clipped = reference.clip(*np.percentile(reference[rows], _TAIL_PERCENTILES))
        if len(np.unique(clipped[rows])) > len(classes):
            alert, drowsy = reference[by_class[0]], reference[label == classes[-1]]
            falls = np.nanmean(drowsy) < np.nanmean(alert)
            goals.append((-clipped if falls else clipped, rows, np.ones(len(rows))))
    return goals
