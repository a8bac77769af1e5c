"""A linear model and boosted trees, for the reference and for the balanced classes."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from vigilflow.config import Options
from vigilflow.detectors.hybrid.members import Problem, Ridge, Trees
from vigilflow.detectors.interface import Targets

# Neighbouring epochs repeat each other, so more of them cost time and add little.
_MOST_ROWS = 6000
_TAIL_PERCENTILES = (1, 99)


class Ensemble(NamedTuple):
    """Each member has one fit for each spared block, and answers with their mean."""

    members: list[Ridge | Trees]
    fits: int

    @classmethod
    def fitted(cls, inputs: np.ndarray, targets: Targets, held_out: np.ndarray, seed: int) -> Self:
        members: list[Ridge | Trees] = []
        for values, rows, weight in _goals(targets):
            target = values[rows] - np.average(values[rows], weights=weight)
            target /= np.sqrt(np.average(target**2, weights=weight))
            # Thinning may leave a fit without rows, and then it takes them all.
            out = held_out[rows] & ~held_out[rows].all(axis=0)
            problem = Problem(inputs[rows], target, weight / weight.mean(), out)
            members += [Ridge.fitted(problem), Trees.fitted(problem, seed)]
        return cls(members, held_out.shape[1])

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """Epochs by members."""
        return np.mean([self._predict(inputs, fit) for fit in range(self.fits)], axis=0)

    def predict_held_out(self, inputs: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        """For the training epochs. Those of a block that could not be spared have been seen."""
        outputs = np.empty((len(inputs), len(self.members)))
        for fit, out in enumerate(held_out.T):
            outputs[out] = self._predict(inputs[out], fit)
        seen = ~held_out.any(axis=1)
        outputs[seen] = self.predict(inputs[seen])
        return outputs

    def _predict(self, inputs: np.ndarray, fit: int) -> np.ndarray:
        if not len(inputs):
            return np.empty((0, len(self.members)))
        return np.column_stack([member.predict(inputs, fit) for member in self.members])

    def to_dict(self) -> Options:
        return {"members": [member.to_dict() for member in self.members], "fits": self.fits}

    @classmethod
    def from_dict(cls, record: Options) -> Self:
        members = [(Trees if "lightgbm" in m else Ridge).from_dict(m) for m in record["members"]]
        return cls(members, int(record["fits"]))


def votes_of(outputs: np.ndarray, targets: Targets) -> np.ndarray:
    """The members' weights. Half are equal, as a few subjects cannot tell members well apart."""
    weight = targets.balanced_weights(int(np.nanmax(targets.label)) + 1).sum(axis=1)
    both = np.column_stack([outputs, np.nan_to_num(targets.label)])
    both = (both - np.average(both, 0, weight)) * np.sqrt(weight)[:, None]
    earned = nnls(both[:, :-1], both[:, -1])[0]
    equal = np.full(len(earned), 1 / len(earned))
    return (equal + earned / earned.sum()) / 2 if earned.any() else equal


def _goals(targets: Targets) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The values to learn, rising with drowsiness, with their rows and the rows' weights.

    The reference teaches also where there is no label, and in people who never reach a class.
    """
    label, reference = targets.label, targets.reference
    classes = np.unique(label[~np.isnan(label)])
    each = [_thinned(label == number, _MOST_ROWS // len(classes)) for number in classes]
    weight = np.concatenate([np.full(len(rows), 1 / len(rows)) for rows in each])
    goals = [(label, np.concatenate(each), weight)]
    rows = _thinned(~np.isnan(reference), _MOST_ROWS)
    if len(rows):
        tamed = reference.clip(*np.percentile(reference[rows], _TAIL_PERCENTILES))
        if len(np.unique(tamed[rows])) > len(classes):
            falls = np.nanmean(reference[label == classes[-1]]) < np.nanmean(reference[each[0]])
            goals.append((-tamed if falls else tamed, rows, np.ones(len(rows))))
    return goals


def _thinned(wanted: np.ndarray, most: int) -> np.ndarray:
    rows = np.flatnonzero(wanted)
    count = min(len(rows), most)
    return rows[np.arange(count) * len(rows) // max(count, 1)]
