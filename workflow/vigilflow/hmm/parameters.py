"""Conversion between a model's public attributes, which users may set, and the kernels' arrays."""

from typing import Any

import numpy as np

from vigilflow.hmm.kernels.densities import factorise_covariances
from vigilflow.hmm.kernels.structures import Floats, Parameters
from vigilflow.hmm.options import HMMOptions

ATTRIBUTES = (
    "startprob_",
    "transmat_",
    "weights_",
    "means_",
    "covariances_",
    "dof_",
    "emissionprob_",
)
_GAUSSIAN_DOF = 1e30  # stands for infinity
_LEAST_ACCEPTED_DOF = 1e-3
_SUM_TOLERANCE = 1e-5  # by which probabilities may miss a sum of 1
_SYMMETRY_TOLERANCE = 1e-6  # by which the correlations above and below the diagonal may differ


class NotFittedError(ValueError, AttributeError):
    """The model lacks a parameter, because it was neither fitted nor set.

    As in scikit-learn it has both bases, so that `hasattr` works on properties.
    """


def _copy_as_floats(name: str, value: Any) -> Floats:
    """Return a copy of `value` as a float array, or raise a ValueError that calls it `name`."""
    try:
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be an array of numbers.") from None


def _read_attribute(hmm: Any, name: str) -> Floats:
    """Return a copy of a fitted attribute as floats, or raise `NotFittedError`."""
    if getattr(hmm, name, None) is None:
        raise NotFittedError(f"The model is not fitted: it has no {name}. Call fit, or set it.")
    return _copy_as_floats(name, getattr(hmm, name))


def _check_shape(name: str, array: Floats, shape: tuple[int, ...]) -> Floats:
    """Return the array, or raise an error if it is empty or has another shape."""
    if array.shape != shape or array.size == 0:
        raise ValueError(f"{name} has shape {array.shape}, but this model needs {shape}.")
    return array


def check_probabilities(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    """Return `value` as a new array of floats, rescaled to add up to 1 along its last axis.

    It raises a ValueError that calls it `name` unless it has this `shape`, has no negative entry,
    and already adds up to 1 within 1e-5.
    """
    array = _check_shape(name, _copy_as_floats(name, value), shape)
    sums = array.sum(axis=-1, keepdims=True)
    if not (array.min() >= 0 and abs(sums - 1).max() <= _SUM_TOLERANCE):
        raise ValueError(f"{name} must hold probabilities: none negative, each row adding up to 1.")
    return array / sums


def _read_per_component(hmm: Any, name: str, options: HMMOptions, *shape: int) -> Floats:
    """Return a copy of the fitted attribute `name`, with the shape (states × mixtures, *shape).

    The attribute must have the shape (states, mixtures, *shape), or a ValueError is raised. With
    one component per state, it may lack the axis of the mixtures.
    """
    array, states = _read_attribute(hmm, name), options.n_states
    if options.mixtures == 1 and array.shape == (states, *shape):
        return array
    return _check_shape(name, array, (states, options.mixtures, *shape)).reshape(-1, *shape)


def _check_covariances(covariances: Floats, mixtures: int) -> None:
    """Raise a ValueError unless each covariance is finite, symmetric and positive definite.

    `covariances` is components by features by features. `mixtures`, the number of components per
    state, only serves to name the faulty matrix.
    """
    log_determinants = np.zeros(len(covariances))
    factorise_covariances(covariances, np.zeros_like(covariances), log_determinants)
    valid: Any = np.isfinite(log_determinants)
    if valid.all() and (covariances != covariances.swapaxes(1, 2)).any():
        deviations = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
        limits = _SYMMETRY_TOLERANCE * deviations[:, :, None] * deviations[:, None]
        valid = (abs(covariances - covariances.swapaxes(1, 2)) <= limits).all(axis=(1, 2))
    if not valid.all():
        state, component = divmod(int(valid.argmin()), mixtures)
        raise ValueError(
            f"covariances_[{state}, {component}] must be finite, symmetric and positive definite."
        )


def categorical_parameters(start: Floats, transitions: Floats, symbols: Floats) -> Parameters:
    """Return `Parameters` for a categorical model or a batch of them, with the other arrays empty.

    `start` has the start probabilities, and `symbols` the emission probabilities as states by
    symbols.
    """
    shapes = (0,), (0, 0), (0, 0, 0), (0,)
    weights, means, covariances, dof = (np.zeros(start.shape[:-1] + shape) for shape in shapes)
    return Parameters(start, transitions, weights, means, covariances, dof, symbols)


def read_parameters(hmm: Any, options: HMMOptions) -> Parameters:
    """Return a validated copy of an `HMM`'s fitted attributes, as `Parameters`.

    It raises `NotFittedError` if an attribute is not set, and a ValueError if one is invalid.
    `weights_` may be unset with one component per state. A Gaussian's degrees of freedom are 1e30,
    which stands for infinity.
    """
    states, mixtures = options.n_states, options.mixtures
    start = check_probabilities("startprob_", _read_attribute(hmm, "startprob_"), (states,))
    transitions = check_probabilities(
        "transmat_", _read_attribute(hmm, "transmat_"), (states, states)
    )
    if options.categorical:
        symbols = _read_attribute(hmm, "emissionprob_")
        shape = states, options.n_symbols or np.atleast_1d(symbols).shape[-1]
        symbols = check_probabilities("emissionprob_", symbols, shape)
        return categorical_parameters(start, transitions, symbols)
    size = np.atleast_1d(_read_attribute(hmm, "means_")).shape[-1]
    means = _read_per_component(hmm, "means_", options, size)
    if size == 0 or not np.isfinite(means).all():
        raise ValueError("means_ must hold a finite number for each feature.")
    covariances = _read_per_component(hmm, "covariances_", options, size, size)
    _check_covariances(covariances, mixtures)
    weights: Floats = np.ones(states)
    if mixtures > 1 or getattr(hmm, "weights_", None) is not None:
        weights = _read_per_component(hmm, "weights_", options).reshape(states, mixtures)
        weights = check_probabilities("weights_", weights, weights.shape).ravel()
    dof = np.full(len(means), _GAUSSIAN_DOF)
    if options.distribution == "student":
        dof = np.minimum(_read_per_component(hmm, "dof_", options), dof)
        if not dof.min() >= _LEAST_ACCEPTED_DOF:
            raise ValueError(f"dof_ must be positive, at least {_LEAST_ACCEPTED_DOF}.")
    return Parameters(start, transitions, weights, means, covariances, dof, np.zeros((states, 0)))


def as_attributes(model: Parameters, options: HMMOptions) -> dict[str, Floats]:
    """Return the parameters as a dictionary of an `HMM`'s public attributes, such as `transmat_`.

    The components' arrays get the leading axes (states, mixtures), and a Gaussian's `dof_` is
    infinite. A categorical model has `emissionprob_` instead of those arrays.
    """
    chain = {"startprob_": model.start, "transmat_": model.transitions}
    if options.categorical:
        return {**chain, "emissionprob_": model.symbols}
    shape, size = (options.n_states, options.mixtures), model.means.shape[1]
    student = options.distribution == "student"
    return {
        **chain,
        "weights_": model.weights.reshape(shape),
        "means_": model.means.reshape(*shape, size),
        "covariances_": model.covariances.reshape(*shape, size, size),
        "dof_": model.dof.reshape(shape) if student else np.full(shape, np.inf),
    }


def copy_restart(batch: Parameters, restart: int) -> Parameters:
    """Return a copy of one restart's model from a batch."""
    return Parameters(*(array[restart].copy() for array in batch))
