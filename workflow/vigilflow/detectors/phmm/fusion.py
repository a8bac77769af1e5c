"""Rules that combine several classifiers' supports, given as epochs by members by classes."""

from functools import lru_cache, reduce

import numpy as np
from scipy.optimize import brentq

# The sum of a class's densities: below 1 the members must agree, above 1 a few suffice.
_DENSITY_SUMS = (1.0, 0.5, 0.75, 1.5, 2.0)
_DENSITY_RANGE = (1e-3, 0.999)


def _votes(supports: np.ndarray) -> np.ndarray:
    won = supports.argmax(axis=2)[..., None] == np.arange(supports.shape[2])
    # The sum rule settles ties, and can outweigh no vote.
    return (won.sum(axis=1) + supports.mean(axis=1) / 2) / supports.shape[1]


FIXED_RULES = {
    "sum": lambda supports: supports.mean(axis=1),
    "vote": _votes,
    # The geometric mean ranks as the product does, and cannot underflow.
    "product": lambda supports: np.exp(np.log(supports + 1e-12).mean(axis=1)),
    "maximum": lambda supports: supports.max(axis=1),
}


def sugeno_lambda(densities: np.ndarray) -> float:
    """The λ above -1 with ∏(1 + λg) = 1 + λ. It is 0 only if the densities sum to 1."""
    if len(densities) < 2 or abs(densities.sum() - 1) < 1e-12:
        return 0.0
    product = reduce(np.convolve, np.column_stack([densities, np.ones(len(densities))])).tolist()

    def excess(value: float) -> float:
        """With the trivial root at 0 divided out, one root is left in the range."""
        return reduce(lambda total, factor: total * value + factor, product[:-1]) - 1

    if densities.sum() > 1:
        return -1.0 if excess(-1) >= 0 else brentq(excess, -1, 0, xtol=1e-15)
    return brentq(excess, 0, 2 * (1 - densities.sum()) / product[-3], xtol=1e-15)


@lru_cache(maxsize=64)
def _remembered_lambda(densities: tuple[float, ...]) -> float:
    """A monitor fuses one epoch at a time, always with the same densities."""
    return sugeno_lambda(np.array(densities))


def fuzzy_integral(supports: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Sugeno's integral of each class's supports, with densities of members by classes."""
    return _integral(*_ranked(supports), densities)


def _ranked(supports: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranks by classes by epochs: the member, and its support."""
    supports = np.ascontiguousarray(supports.transpose(2, 0, 1))
    order = np.argsort(-supports, axis=2)
    ranked = np.take_along_axis(supports, order, axis=2)
    return order.transpose(2, 0, 1).copy(), ranked.transpose(2, 0, 1).copy()


def _integral(order: np.ndarray, ranked: np.ndarray, densities: np.ndarray) -> np.ndarray:
    lambdas = np.array([[_remembered_lambda(tuple(own))] for own in densities.T])
    # All members together have the measure 1.
    measure, best = np.zeros(ranked.shape[1:]), ranked[-1]
    for members, support in zip(order[:-1], ranked, strict=False):
        measure += np.take_along_axis(densities.T, members, axis=1) * (1 + lambdas * measure)
        best = np.maximum(best, np.minimum(support, measure))
    return best.T


def learn_densities(supports: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A member's density for a class follows its F1 on it. Their sum is the one that scores best.

    `weights` are the training epochs' balanced weights, epochs by classes.
    """
    said = supports.argmax(axis=2)[..., None] == np.arange(supports.shape[2])
    right = np.einsum("tqc,tc->qc", said, weights)
    claimed = np.einsum("tqc,t->qc", said, weights.sum(axis=1))
    merit = 2 * right / (claimed + 1) + 1e-6
    shares = merit / merit.sum(axis=0)
    candidates = [np.clip(total * shares, *_DENSITY_RANGE) for total in _DENSITY_SUMS]
    ranked = _ranked(supports)

    def recall(densities: np.ndarray) -> float:
        winners = _integral(*ranked, densities).argmax(axis=1)
        return weights[np.arange(len(weights)), winners].sum()

    return max(candidates, key=recall)
