"""Online EM (Cappé 2011), with forgetting, a prior at the trained model, and ordered states."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from vigilflow.hmm.inputs import check_compatible, read_observations
from vigilflow.hmm.kernels.structures import Floats
from vigilflow.hmm.model import HMM
from vigilflow.hmm.options import Options
from vigilflow.hmm.parameters import read_parameters

# Any two states keep this share of their trained distance, along the line that told them apart.
LEAST_SEPARATION = 0.5
# A row beyond this many deviations, per feature, teaches only as much as one at that distance.
_FARTHEST_DEVIATIONS = 5.0


class Prior(NamedTuple):
    """How many rows the trained model counts for. It is never forgotten."""

    # Against a shift of all states together, which also carries along those that are not visited.
    shift: float = 10.0
    # Against a change of one component, or of one state's transitions.
    own: float = 100.0


class Statistics(NamedTuple):
    """Expected sums over the remembered rows. Components are numbered state by state."""

    transitions: Floats  # (K, K)
    rows: Floats  # (C,)
    weights: Floats  # (C,), where a Student-t counts far rows for less
    sums: Floats  # (C, D), of the distances from the trained means
    products: Floats  # (C, D, D), likewise


class OnlineEM:
    """Filters one sequence, and after each row re-estimates means, covariances and transitions.

    A row's weight falls by a factor of e in `memory` observed rows. Mixture weights and degrees of
    freedom stay as trained. The given model is not changed.
    """

    def __init__(self, model: HMM, memory: float, prior: Prior | None = None) -> None:
        options = Options.of(model)
        if options.categorical:
            raise ValueError("Online EM needs Gaussian or Student-t emissions.")
        if options.covariance != "full":
            raise ValueError("Online EM re-estimates full covariances only.")
        if not memory > 0:
            raise ValueError(f"memory is {memory}, but must be above 0 rows.")
        self._trained = trained = read_parameters(model, options)
        self._student = options.distribution == "student"
        self._names = getattr(model, "feature_names_in_", None)
        self._kept = np.exp(-1 / memory)
        self._prior = prior or Prior()
        self.transitions = trained.transitions
        self.means, self.covariances = trained.means, trained.covariances

        states, (components, size) = len(trained.start), trained.means.shape
        self._state_of = np.repeat(np.arange(states), components // states)
        self._members = 1.0 * (self._state_of == np.arange(states)[:, None])
        self._precisions = np.linalg.inv(trained.covariances)
        self._pooled_precision = np.linalg.inv(
            np.tensordot(trained.weights / states, trained.covariances, 1)
        )
        self._separations = self._separation_gauges()
        self._belief: Floats | None = None
        # Each statistic given each present state, which lets later rows revise earlier ones.
        shapes = (states, states), (components,), (components,), (components, size)
        self._given_state = Statistics(
            *(np.zeros((states, *shape)) for shape in (*shapes, (components, size, size)))
        )

    def filter(self, X: Floats) -> Floats:
        """(T, K): the state probabilities of the next rows, each judged before it is learned."""
        observations = read_observations(X, None, self._names)
        check_compatible(observations, self._trained)
        rows = observations.columns.T
        beliefs = np.empty((len(rows), len(self.transitions)))
        for index, row in enumerate(rows):
            beliefs[index] = self._step(row)
        return beliefs

    @property
    def statistics(self) -> Statistics:
        belief = self._trained.start if self._belief is None else self._belief
        return Statistics(*(_mixed(belief, part) for part in self._given_state))

    def _step(self, row: Floats) -> Floats:
        seen = ~np.isnan(row)
        predicted = self._predict(learns=bool(seen.any()))
        if not seen.any():
            self._belief = predicted
            return predicted
        log_densities, weights, filled, doubt = self._expect(row, seen)
        with np.errstate(divide="ignore"):
            logs = np.log(predicted[self._state_of] * self._trained.weights) + log_densities
        joint = np.exp(logs - logs.max())
        in_state = self._members @ joint
        self._belief = in_state / in_state.sum()
        shares = self._members * joint / np.maximum(in_state, 1e-300)[:, None]
        offsets = filled - self._trained.means
        weighted = weights[:, None] * offsets
        _, rows, total_weights, sums, products = self._given_state
        rows += shares
        total_weights += shares * weights
        sums += shares[..., None] * weighted
        products += shares[..., None, None] * (weighted[:, :, None] * offsets[:, None] + doubt)
        self._maximise(self.statistics)
        return self._belief

    def _predict(self, learns: bool) -> Floats:
        """Move the belief and the statistics one step on. A gap neither teaches nor forgets."""
        if self._belief is None:
            return self._trained.start
        joint = self._belief[:, None] * self.transitions
        predicted = joint.sum(axis=0)
        came_from = (joint / np.maximum(predicted, 1e-300)).T
        carried = came_from * (self._kept if learns else 1.0)
        self._given_state = Statistics(*(_mixed(carried, part) for part in self._given_state))
        if learns:
            states = np.arange(len(predicted))
            self._given_state.transitions[states, :, states] += came_from
        return predicted

    def _expect(self, row: Floats, seen: np.ndarray) -> tuple[Floats, Floats, Floats, Floats]:
        """For each component: the row's log-density, weight, expected value and covariance."""
        size, across = int(seen.sum()), self.covariances[:, :, seen]
        known = across[:, seen]
        precisions, residuals = np.linalg.inv(known), row[seen] - self.means[:, seen]
        pulls = precisions @ residuals[..., None]
        distances = (residuals * pulls[..., 0]).sum(axis=1)
        log_densities = -0.5 * np.linalg.slogdet(known)[1]
        if self._student:
            dof = self._trained.dof
            log_densities += gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(dof)
            log_densities -= (dof + size) / 2 * np.log1p(distances / dof)
            weights = (dof + size) / (dof + distances)
        else:
            log_densities -= distances / 2
            weights = np.ones(len(distances))
        weights = np.minimum(weights, size * _FARTHEST_DEVIATIONS**2 / (distances + 1e-300))
        doubt = self.covariances - across @ precisions @ across.swapaxes(1, 2)
        return log_densities, weights, self.means + (across @ pulls)[..., 0], doubt

    def _maximise(self, seen: Statistics) -> None:
        trained, own = self._trained, self._prior.own
        counts = seen.transitions + own * trained.transitions
        self.transitions = counts / counts.sum(axis=1, keepdims=True)

        # A mean is the trained one plus the common shift plus its own move, both held by the prior.
        damping = 1 / (seen.weights + own)
        trust = own * damping[:, None, None] * self._precisions
        shift = np.linalg.solve(
            self._prior.shift * self._pooled_precision + _mixed(seen.weights, trust),
            (trust @ seen.sums[..., None]).sum(axis=0)[:, 0],
        )
        moves = damping[:, None] * (seen.sums - seen.weights[:, None] * shift)
        closing = -(self._separations @ moves.ravel()).min(initial=0)
        if closing > 1 - LEAST_SEPARATION:
            moves *= (1 - LEAST_SEPARATION) / closing
        offsets = shift + moves
        self.means = trained.means + offsets

        mixed = offsets[:, :, None] * (seen.sums - seen.weights[:, None] * offsets / 2)[:, None]
        scatter = seen.products - mixed - mixed.swapaxes(1, 2) + own * trained.covariances
        scatter = (scatter + scatter.swapaxes(1, 2)) / 2
        self.covariances = scatter / (seen.rows + own)[:, None, None]

    def _separation_gauges(self) -> Floats:
        """A row per pair of states. Times the moves, it gives the share by which they part."""
        mixing = self._members * self._trained.weights
        first, second = np.triu_indices(len(mixing), 1)
        contrasts = mixing[second] - mixing[first]
        gaps = contrasts @ self._trained.means
        directions = gaps @ self._pooled_precision
        directions /= np.maximum((directions * gaps).sum(axis=1, keepdims=True), 1e-12)
        gauges = contrasts[:, :, None] * directions[:, None]
        return gauges.reshape(len(first), self._trained.means.size)


def _mixed(weights: Floats, parts: Floats) -> Floats:
    """Weighted sums over the first axis. `np.tensordot` takes five times as long at this size."""
    return (weights @ parts.reshape(len(parts), -1)).reshape(weights.shape[:-1] + parts.shape[1:])
