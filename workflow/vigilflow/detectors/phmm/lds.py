"""A linear dynamical system for each feature: x' = a x + noise, seen as y = x + noise."""

from typing import NamedTuple

import numpy as np

from vigilflow.hmm.jit import cached_njit

_MAX_ITERATIONS = 100
_TOLERANCE = 1e-4
_LEAST_VARIANCE = 1e-6


class LDS(NamedTuple):
    """One value per feature, for standardised features. A sequence starts from N(0, 1)."""

    persistence: np.ndarray
    state_variance: np.ndarray
    noise_variance: np.ndarray

    @classmethod
    def learned(cls, features: np.ndarray, lengths: np.ndarray) -> "LDS":
        """By expectation-maximisation."""
        starts, y = _starts(lengths), np.ascontiguousarray(features)
        model = np.repeat([[0.95], [0.05], [0.5]], y.shape[1], axis=1)
        _learn(y, starts, model, _moments(y))
        return cls(*model)

    def of(self, columns: np.ndarray) -> "LDS":
        return LDS(*(values[columns] for values in self))

    def apply(self, features: np.ndarray, lengths: np.ndarray, looks_ahead: bool) -> np.ndarray:
        """The Kalman filter's means, or the smoother's. Missing epochs get a value too."""
        starts, moments, model = _starts(lengths), _moments(features), np.array(self)
        _filter(np.ascontiguousarray(features), starts, model, moments)
        if looks_ahead:
            _smooth(starts, model, moments)
        return moments[0, 1:]

    def resume(
        self, features: np.ndarray, last: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Kalman filter's means for a sequence's next epochs, and `last` for the next call."""
        starts, moments = np.zeros(len(features), np.bool_), _moments(features)
        starts[0], moments[:, 0] = last is None, 0 if last is None else last
        _filter(np.ascontiguousarray(features), starts, np.array(self), moments)
        return moments[0, 1:], moments[:, -1].copy()


def _moments(features: np.ndarray) -> np.ndarray:
    """Room for the state's means and variances. Step t has the row t + 1."""
    return np.zeros((2, len(features) + 1, features.shape[1]))


def _starts(lengths: np.ndarray) -> np.ndarray:
    starts = np.zeros(lengths.sum(), np.bool_)
    starts[np.cumsum(lengths) - lengths] = True
    return starts


# Each recursion waits for its last step, so the kernels take the features side by side.


@cached_njit
def _filter(y: np.ndarray, starts: np.ndarray, model: np.ndarray, moments: np.ndarray) -> None:
    for t in range(len(y)):
        kept = 0.0 if starts[t] else 1.0
        for f in range(y.shape[1]):
            a, q, r = model[0, f], model[1, f], model[2, f]
            mean = kept * a * moments[0, t, f]
            variance = kept * (a * a * moments[1, t, f] + q) + (1 - kept)
            seen = not np.isnan(y[t, f])
            gain = variance / (variance + r) if seen else 0.0
            moments[0, t + 1, f] = mean + gain * (y[t, f] - mean) if seen else mean
            moments[1, t + 1, f] = (1 - gain) * variance


@cached_njit
def _smooth(starts: np.ndarray, model: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Rauch, Tung and Striebel, in place. Gives the expected products of successive states."""
    sums = np.zeros((3, model.shape[1]))
    for t in range(len(starts) - 1, 0, -1):
        if starts[t]:
            continue
        for f in range(model.shape[1]):
            a, later, spread = model[0, f], moments[0, t + 1, f], moments[1, t + 1, f]
            mean, variance = moments[0, t, f], moments[1, t, f]
            predicted = a * a * variance + model[1, f]
            gain = a * variance / predicted
            mean += gain * (later - a * mean)
            variance += gain * gain * (spread - predicted)
            moments[0, t, f], moments[1, t, f] = mean, variance
            sums[0, f] += mean * mean + variance
            sums[1, f] += later * mean + gain * spread
            sums[2, f] += later * later + spread
    return sums


@cached_njit
def _learn(y: np.ndarray, starts: np.ndarray, model: np.ndarray, moments: np.ndarray) -> None:
    steps, seen = len(y) - starts.sum(), np.zeros(y.shape[1])
    moving = np.full(y.shape[1], steps > 0)
    for _ in range(_MAX_ITERATIONS):
        _filter(y, starts, model, moments)
        sums, residual = _smooth(starts, model, moments), np.zeros(y.shape[1])
        seen[:] = 0
        for t in range(len(y)):
            for f in range(y.shape[1]):
                error = (y[t, f] - moments[0, t + 1, f]) ** 2 + moments[1, t + 1, f]
                residual[f] += 0.0 if np.isnan(error) else error
                seen[f] += 0.0 if np.isnan(error) else 1.0
        for f in range(y.shape[1]):
            moving[f] &= seen[f] > 0
            if moving[f]:
                before, across, after = sums[0, f], sums[1, f], sums[2, f]
                a = min(max(across / before, 0.0), 1.0)
                q = max((after - 2 * a * across + a * a * before) / steps, _LEAST_VARIANCE)
                r = max(residual[f] / seen[f], _LEAST_VARIANCE)
                change = abs(a - model[0, f]) + abs(q - model[1, f]) + abs(r - model[2, f])
                model[0, f], model[1, f], model[2, f] = a, q, r
                moving[f] = change >= _TOLERANCE
        if not moving.any():
            break
