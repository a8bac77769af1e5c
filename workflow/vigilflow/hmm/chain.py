"""What a model does without data: its chain's moves, its long run, and the sequences it draws."""

from bisect import bisect_right
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vigilflow.hmm.kernels.structures import CATEGORICAL, STUDENT, Floats, Integers, Parameters

_MIN_LEAVING = 1e-250  # a state that is left with a lower probability counts as absorbing


def allowed_transitions(topology: str, n_states: int) -> NDArray[np.bool_]:
    """Return a (K, K) mask of the moves from the row's state to the column's that are allowed."""
    jumps = np.arange(n_states) - np.arange(n_states)[:, None]
    if topology == "adjacent":
        return abs(jumps) <= 1
    if topology == "left-to-right":
        return jumps >= 0
    return np.ones((n_states, n_states), dtype=bool)


def advance_distributions(distributions: Floats, transitions: Floats, steps: int = 1) -> Floats:
    """Return the distributions of the state `steps` steps later.

    Each row's digits do not depend on the other rows.
    """
    power = np.eye(len(transitions))
    while steps:
        if steps % 2:
            power = power @ transitions
        transitions, steps = transitions @ transitions, steps // 2
        transitions /= transitions.sum(axis=1, keepdims=True)  # squaring doubles the rounding error
    later = np.zeros_like(distributions)
    for state, row in enumerate(power):
        later += distributions[..., state, None] * row
    return later


def stationary_distribution(start: Floats, transitions: Floats) -> Floats:
    """Return the long-run share of time in each state, of a chain that begins with `start`.

    States are censored one by one (Grassmann, Taksar and Heyman's method). That needs no
    subtraction, so it stays exact for the nearly absorbing states that EM produces.
    """
    n_states = len(start)
    matrix, mass = transitions.copy(), start.copy()
    np.fill_diagonal(matrix, 0.0)
    # visits[i, j]: the time spent in j for each step in i, once j is censored
    visits = np.eye(n_states)
    closed = []
    for state in range(n_states):
        leaving = matrix[state].sum()
        if leaving < _MIN_LEAVING:
            closed.append(state)
            matrix[state] = 0.0
            continue
        exits, entries = matrix[state] / leaving, matrix[:, state].copy()
        visits += np.outer(entries / leaving, visits[state])
        matrix += np.outer(entries, exits)
        mass += mass[state] * exits
        matrix[state] = matrix[:, state] = mass[state] = 0.0
        np.fill_diagonal(matrix, 0.0)
        # A common factor on a row of both changes nothing, and keeps them in range.
        norms = visits.sum(axis=1, keepdims=True)
        visits, matrix = visits / norms, matrix / norms
    return mass[closed] @ visits[closed]


def _cumulative_probabilities(probabilities: Floats) -> Floats:
    """Return cumulative sums that end at exactly 1, so that nothing of probability 0 is drawn."""
    sums = probabilities.cumsum(axis=-1)
    return sums / sums[..., -1:]


def _draw_per_state(table: Floats, states: Integers, rng: np.random.Generator) -> Integers:
    """Draw a column of `table` for each step, with the probabilities in its state's row."""
    draws, chosen = rng.random(len(states)), np.empty_like(states)
    for state, thresholds in enumerate(_cumulative_probabilities(table)):
        chosen[states == state] = thresholds.searchsorted(draws[states == state], side="right")
    return chosen


def sample_sequence(
    model: Parameters, distribution: int, n_steps: int, rng: np.random.Generator
) -> tuple[NDArray[Any], Integers]:
    """Draw one sequence from a model, and return its (T, D) observations and (T,) states."""
    rows = _cumulative_probabilities(np.vstack([model.transitions, model.start])).tolist()
    state = -1  # the row of the start probabilities
    path = [state := bisect_right(rows[state], draw) for draw in rng.random(n_steps).tolist()]
    states = np.array(path, dtype=np.int64)
    if distribution == CATEGORICAL:
        return _draw_per_state(model.symbols, states, rng)[:, None], states
    weights = model.weights.reshape(len(model.start), -1)
    components = states * weights.shape[1] + _draw_per_state(weights, states, rng)
    noise = rng.standard_normal((n_steps, model.means.shape[1]))
    if distribution == STUDENT:
        dof = model.dof[components, None]
        noise *= np.sqrt(dof / rng.chisquare(dof))
    for component, factor in enumerate(np.linalg.cholesky(model.covariances)):
        noise[components == component] = noise[components == component] @ factor.T
    return model.means[components] + noise, states
