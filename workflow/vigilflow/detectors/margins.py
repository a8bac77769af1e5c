"""From margins to probabilities."""

import numpy as np

_SHARPNESSES = np.logspace(-4, 1, 51)


def below_best(margins: np.ndarray) -> np.ndarray:
    return margins - margins.max(axis=1, keepdims=True)


def softmax(margins: np.ndarray) -> np.ndarray:
    odds = np.exp(below_best(margins))
    return odds / odds.sum(axis=1, keepdims=True)


def best_sharpness(margins: np.ndarray, weights: np.ndarray) -> float:
    """One factor on all margins, which tempers them without changing the winner."""
    labelled = weights.any(axis=1)
    margins, weights = margins[labelled], weights[labelled]
    present = weights.any(axis=0)
    # As in Platt's scaling, the targets stop short of 0 and 1, or a clean split has no optimum.
    doubt = 1 / (np.count_nonzero(weights, axis=0) + 2)
    wanted = weights * (1 - doubt) + (weights @ doubt)[:, None] * present / present.sum()
    losses = [
        -np.sum(wanted * np.log(softmax(sharpness * margins) + 1e-12)) for sharpness in _SHARPNESSES
    ]
    return float(_SHARPNESSES[np.argmin(losses)])
