"""The compiled loops of Golz et al. 2007. They draw no random numbers, and train in place."""

import numpy as np

from vigilflow.hmm.jit import cached_njit

# Lets sums run in vector registers. Their order is fixed at compilation, so results repeat.
_vectorised_njit = cached_njit(fastmath={"reassoc", "contract"})


@_vectorised_njit
def _distance(inputs: np.ndarray, row: int, prototypes: np.ndarray, index: int) -> float:
    """Return the squared distance between a row and a prototype."""
    total = np.float32(0)
    for k in range(inputs.shape[1]):
        difference = inputs[row, k] - prototypes[index, k]
        total += difference * difference
    return total  # type: ignore[return-value]


@_vectorised_njit
def _weighted_distance(
    inputs: np.ndarray, row: int, prototypes: np.ndarray, index: int, relevances: np.ndarray
) -> float:
    """Return the squared distance between a row and a prototype, weighted by the relevances."""
    total = np.float32(0)
    for k in range(inputs.shape[1]):
        difference = inputs[row, k] - prototypes[index, k]
        total += relevances[k] * difference * difference
    return total  # type: ignore[return-value]


@cached_njit
def class_distances(
    inputs: np.ndarray, prototypes: np.ndarray, owners: np.ndarray, classes: int
) -> np.ndarray:
    """Return for each row and class the squared distance to that class's nearest prototype.

    `owners` has the class of each prototype.
    """
    nearest = np.full((len(inputs), classes), np.inf)
    for row in range(len(inputs)):
        for index in range(len(prototypes)):
            distance = _distance(inputs, row, prototypes, index)
            nearest[row, owners[index]] = min(nearest[row, owners[index]], distance)
    return nearest


@cached_njit
def olvq1_steps(
    inputs: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    prototypes: np.ndarray,
    owners: np.ndarray,
    first_rate: float,
) -> None:
    """Train `prototypes` in place by OLVQ1 (equations 1 to 3), on the rows in `order`.

    `owners` has each prototype's class. A row pulls its nearest prototype if their classes agree,
    and otherwise pushes it away. The push is divided by the number of other classes, because with
    more than two it could drive a prototype off to infinity.
    """
    push = -1 / max(owners.max(), 1)
    rates = np.full(len(prototypes), first_rate)
    for row in order:
        winner, least = 0, np.inf
        for index in range(len(prototypes)):
            distance = _distance(inputs, row, prototypes, index)
            if distance < least:
                winner, least = index, distance
        sign = 1.0 if owners[winner] == labels[row] else push
        pull = np.float32(sign * rates[winner])
        for k in range(inputs.shape[1]):
            prototypes[winner, k] += pull * (inputs[row, k] - prototypes[winner, k])
        # Without the cap, a few errors in a row take the rate to infinity.
        rates[winner] = min(rates[winner] / (1 + sign * rates[winner]), first_rate)


@_vectorised_njit
def grlvq_steps(
    inputs: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    prototypes: np.ndarray,
    owners: np.ndarray,
    relevances: np.ndarray,
    first_rate: float,
    relevance_rate: float,
) -> None:
    """Train `prototypes` and the feature weights `relevances` in place by GRLVQ (equations 7-11).

    `owners` has each prototype's class. Each row in `order` pulls the nearest prototype of its
    class, and pushes the nearest of another. The prototypes' rate falls from `first_rate` to 0.
    """
    for step, row in enumerate(order):
        right, wrong, to_right, to_wrong = 0, 0, np.inf, np.inf
        for index in range(len(prototypes)):
            distance = _weighted_distance(inputs, row, prototypes, index, relevances)
            if owners[index] == labels[row]:
                if distance < to_right:
                    right, to_right = index, distance
            elif distance < to_wrong:
                wrong, to_wrong = index, distance
        both = to_right + to_wrong
        if not 1e-12 < both < np.inf:
            continue
        sigmoid = 1 / (1 + np.exp((to_wrong - to_right) / both))
        slope = sigmoid * (1 - sigmoid) / both**2
        # Distances grow with the relevances' sum, so this makes one rate suit any dimension.
        rate = first_rate * (1 - step / len(order)) * relevances.sum()
        # The factors have no bound where both prototypes are near. A step must not overshoot.
        pull = np.float32(min(rate * slope * to_wrong, 1.0))
        push = np.float32(min(rate * slope * to_right, 1.0))
        fade = np.float32(relevance_rate * slope * to_wrong)
        grow = np.float32(relevance_rate * slope * to_right)
        norm = np.float32(0)
        for k in range(inputs.shape[1]):
            near, far = inputs[row, k] - prototypes[right, k], inputs[row, k] - prototypes[wrong, k]
            prototypes[right, k] += pull * near
            prototypes[wrong, k] -= push * far
            relevances[k] = max(
                relevances[k] - fade * near * near + grow * far * far, np.float32(0)
            )
            norm += relevances[k] * relevances[k]
        if norm > 0:
            relevances /= np.sqrt(norm)
        else:
            relevances[:] = 1 / np.sqrt(len(relevances))
