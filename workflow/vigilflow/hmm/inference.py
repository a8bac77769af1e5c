"""What a model with fixed parameters says, for any kind of emission.

Given data, it tells their states. Without data, it has a long run and draws sequences.
"""

from bisect import bisect_right
from functools import cached_property

import numpy as np

from vigilflow.hmm.kernels.densities import compute_emissions, factorise_covariances
from vigilflow.hmm.kernels.log_recursions import run_backward, run_forward, run_viterbi
from vigilflow.hmm.kernels.scaled_recursions import compute_window_scores
from vigilflow.hmm.kernels.simd import LANES
from vigilflow.hmm.kernels.structures import (
    CATEGORICAL,
    DIAGONAL,
    FULL,
    STUDENT,
    Floats,
    Integers,
    KernelSettings,
    PackedData,
    Parameters,
    allocate_emission_workspace,
)

_MIN_LEAVING = 1e-250  # a state that is left with a lower probability counts as absorbing


def _softmax(logs: Floats) -> Floats:
    """Turn each row of logarithms into probabilities that add up to 1."""
    masses = np.exp(logs - logs.max(axis=1, keepdims=True))
    return masses / masses.sum(axis=1, keepdims=True)


class Inference:
    """The state probabilities, best path and likelihood of some data under one fixed model."""

    def __init__(self, data: PackedData, model: Parameters, distribution: int) -> None:
        workspace = allocate_emission_workspace(data, model, distribution)
        factorise_covariances(model.covariances, workspace.whiteners, workspace.log_determinants)
        # By the values and not by the option, because a user may have set them.
        is_set = model.covariances != 0  # a mask is faster to count
        covariance = DIAGONAL if np.count_nonzero(is_set) == model.means.size else FULL
        compute_emissions(data, model, KernelSettings(distribution, covariance), workspace)
        self.model, self.slots, self.bounds = model, data.slots, data.bounds
        self._states = workspace.states
        self._shape = len(data.slots), len(model.start)
        self._scratch = np.zeros((max(len(model.start), 2), len(model.start)))

    def log_emissions(self) -> Floats:
        """Return the (T, K) log-likelihood of each step by itself, in each state."""
        return self._states.take(self.slots, axis=1).T

    def _run_forward(self, slots: Integers, bounds: Integers) -> tuple[Floats, Floats, Floats]:
        """Run the forward recursion, and return (log predicted, filtered, step log-likelihoods).

        The first has the (T, K) log state probabilities given the earlier steps, the second the (T,
        K) state probabilities given that step too, and the third each step's log-likelihood given
        the earlier steps. `slots` has each step's column in the packed data. `bounds` has the first
        step of each sequence, followed by T.
        """
        start, transitions = self.model.start, self.model.transitions
        predicted, out = np.empty((len(slots), len(start))), np.empty((len(slots), len(start) + 1))
        run_forward(self._states, slots, bounds, start, transitions, predicted, out, self._scratch)
        return predicted, out[:, :-1], out[:, -1]

    @cached_property
    def _forward(self) -> tuple[Floats, Floats, Floats]:
        """The cached (log predicted, filtered, step log-likelihoods) of all steps."""
        return self._run_forward(self.slots, self.bounds)

    @property
    def log_likelihood(self) -> float:
        """The total log-likelihood of all sequences."""
        return float(self._forward[2].sum())

    def _require_possible(self) -> None:
        """Raise an error that names the first row of probability 0, if there is one."""
        if (impossible := np.isneginf(self._forward[2])).any():
            raise ValueError(
                f"Row {impossible.argmax()} of X has probability 0 in every state reachable"
                " there. Fit with shrinkage, or mark the row as missing with NaN."
            )

    def filtered_probabilities(self) -> Floats:
        """Return the (T, K) state probabilities given the steps up to and including each step.

        It raises a ValueError if a step has probability 0 under the model.
        """
        self._require_possible()
        return np.ascontiguousarray(self._forward[1])

    def predicted_probabilities(self) -> Floats:
        """Return the (T, K) state probabilities given the steps before each step.

        It raises a ValueError if a step has probability 0 under the model.
        """
        self._require_possible()
        return _softmax(self._forward[0])

    def _leave_one_out_logs(self) -> Floats:
        """Return the (T, K) log state probabilities given all other steps, not normalised.

        It raises a ValueError if a step has probability 0 under the model.
        """
        self._require_possible()
        future, transposed = np.empty(self._shape), self.model.transitions.T.copy()
        run_backward(self._states, self.slots, self.bounds, transposed, future, self._scratch)
        return np.add(future, self._forward[0], out=future)

    def leave_one_out_probabilities(self) -> Floats:
        """Return the (T, K) state probabilities given all steps but the present one.

        It raises a ValueError if a step has probability 0 under the model.
        """
        return _softmax(self._leave_one_out_logs())

    def smoothed_probabilities(self) -> Floats:
        """Return the (T, K) state probabilities given each step's whole sequence.

        It raises a ValueError if a step has probability 0 under the model.
        """
        logs = self._leave_one_out_logs()
        emissions = np.where(logs > -np.inf, self.log_emissions(), -np.inf)
        return _softmax(logs + (emissions - emissions.max(axis=1, keepdims=True)))

    def viterbi_path(self) -> Integers:
        """Return the state at each step on the most probable path.

        It raises a ValueError if a step has probability 0 under the model.
        """
        model, path = self.model, np.zeros(len(self.slots), dtype=np.int64)
        sequences = self._states, self.slots, self.bounds, model.start, model.transitions
        if run_viterbi(*sequences, np.empty(self._shape), self._scratch, path) == -np.inf:
            self._require_possible()
        return path

    def window_scores(self, window: int) -> Floats:
        """Return for each step the log-likelihood of the `window` steps that end with it.

        Each window is scored as a sequence by itself. At a sequence's start, windows are shorter.
        """
        (n_steps, n_states), model = self._shape, self.model
        window = min(window, n_steps)
        padded = np.zeros((n_states, n_steps + LANES))
        padded[:, :n_steps] = self.log_emissions().T
        beliefs, (peaks, out) = np.zeros((n_states, 4 * LANES)), np.zeros((2, 1, n_steps + LANES))
        compute_window_scores(
            padded, n_steps, window, model.start, model.transitions, beliefs, peaks, out
        )
        scores = np.roll(out[0, :n_steps], window - 1)
        for first, end in zip(self.bounds[:-1], self.bounds[1:], strict=True):
            head = slice(first, min(first + window, end))
            scores[head] = self._cumulative_log_likelihood(head)
        for last in np.flatnonzero(np.isnan(scores)):
            scores[last] = self._cumulative_log_likelihood(slice(last + 1 - window, last + 1))[-1]
        return scores

    def _cumulative_log_likelihood(self, steps: slice) -> Floats:
        """Return for each of `steps` the log-likelihood from the slice's start up to that step.

        The slice is scored as a sequence by itself, which begins in the start probabilities.
        """
        slots = self.slots[steps]
        return self._run_forward(slots, np.array([0, len(slots)], dtype=np.int64))[2].cumsum()


def advance_distributions(distributions: Floats, transitions: Floats, steps: int = 1) -> Floats:
    """Return the state probabilities `steps` steps after each row of `distributions`.

    A row's result is the same to the last digit, whichever other rows are passed with it.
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
    """Return the cumulative sums along the last axis, rescaled to end at exactly 1.

    So a draw never picks an entry of probability 0.
    """
    sums = probabilities.cumsum(axis=-1)
    return sums / sums[..., -1:]


def _draw_per_state(table: Floats, states: Integers, rng: np.random.Generator) -> Integers:
    """Draw a column index for each of `states`, with the probabilities in `table[state]`."""
    draws, chosen = rng.random(len(states)), np.empty_like(states)
    for state, thresholds in enumerate(_cumulative_probabilities(table)):
        chosen[states == state] = thresholds.searchsorted(draws[states == state], side="right")
    return chosen


def sample_sequence(
    model: Parameters, distribution: int, n_steps: int, rng: np.random.Generator
) -> tuple[np.ndarray, Integers]:
    """Draw one sequence from a model, and return its (T, D) observations and (T,) states.

    `distribution` is `GAUSSIAN`, `STUDENT` or `CATEGORICAL`. Categorical observations are one
    column of integers.
    """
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
