"""Models to test, and slow answers to hold them against that share no code with the engine."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from vigilflow.hmm import HMM

CONTINUOUS = {
    "gaussian": {},
    "gaussian-diag": {"covariance": "diag"},
    "gaussian-tied": {"covariance": "tied"},
    "gaussian-mixture": {"mixtures": 2},
    "student": {"distribution": "student"},
    "student-diag": {"distribution": "student", "covariance": "diag"},
    "student-tied-mixture": {"distribution": "student", "covariance": "tied", "mixtures": 2},
    "student-mixture": {"distribution": "student", "mixtures": 2},
}
EMISSIONS = {**CONTINUOUS, "categorical": {"distribution": "categorical"}}
every_emission = pytest.mark.parametrize("emission", EMISSIONS.values(), ids=EMISSIONS)
every_continuous = pytest.mark.parametrize("emission", CONTINUOUS.values(), ids=CONTINUOUS)
quiet = pytest.mark.filterwarnings("ignore::vigilflow.hmm.HMMWarning")


def make_model(emission, states=3, features=2, seed=0, separation=2.0, stickiness=0.6, **options):
    """Return a model with random parameters, whose means rise in steps of `separation`."""
    rng, model = np.random.default_rng(seed), HMM(states, **emission, **options)
    jumps = np.arange(states) - np.arange(states)[:, None]
    allowed = {"ergodic": 1, "adjacent": abs(jumps) < 2, "left-to-right": jumps >= 0}
    moves = rng.uniform(0.2, 1, (states, states)) * allowed[model.topology]
    moves /= moves.sum(axis=1, keepdims=True)
    model.startprob_ = rng.dirichlet(np.full(states, 3))
    model.transmat_ = stickiness * np.eye(states) + (1 - stickiness) * moves
    if model.distribution == "categorical":
        bands = np.arange(2 * states) // 2 == np.arange(states)[:, None]
        table = rng.uniform(0.2, 1, bands.shape) + separation * bands
        model.emissionprob_ = table / table.sum(axis=1, keepdims=True)
        return model
    shape = states, model.mixtures
    factors = rng.normal(size=(*shape, features, features)) / np.sqrt(2 * features)
    covariances = factors @ factors.swapaxes(2, 3) + 0.5 * np.eye(features)
    if model.covariance == "diag":
        covariances *= np.eye(features)
    if model.covariance == "tied":
        covariances[:] = covariances[0, 0]
    ladder = np.arange(states * model.mixtures).reshape(*shape, 1)
    model.weights_ = rng.dirichlet(np.full(model.mixtures, 8), states)
    model.means_ = separation * ladder + rng.normal(scale=0.3, size=(*shape, features))
    model.covariances_ = covariances
    model.dof_ = rng.uniform(3, 8, shape)
    return model


def draw(model, steps, seed=0, missing=0.0):
    """Return a sample with NaN in the share `missing` of the cells, and half that of the rows."""
    rng = np.random.default_rng(seed)
    X = model.sample(steps, rng)[0].astype(float)
    X[(rng.random(X.shape) < missing) | (rng.random((steps, 1)) < missing / 2)] = np.nan
    return X


def scipy_component(model, state, member, features):
    """Return SciPy's distribution of some features in one component of a state."""
    mean = model.means_[state, member][features]
    matrix = model.covariances_[state, member][np.ix_(features, features)]
    if model.distribution == "student":
        return stats.multivariate_t(mean, matrix, df=model.dof_[state, member])
    return stats.multivariate_normal(mean, matrix)


def log_emissions(model, X):
    """Return the (T, K) log-likelihood of each row's observed cells in each state, by SciPy."""
    out, observed = np.zeros((len(X), model.n_states)), ~np.isnan(X)
    for pattern in np.unique(observed[observed.any(axis=1)], axis=0):
        rows, features = (observed == pattern).all(axis=1), np.flatnonzero(pattern)
        values = X[np.ix_(rows, features)]
        for k in range(model.n_states):
            if model.distribution == "categorical":
                out[rows, k] = log(model.emissionprob_[k, values[:, 0].astype(int)])
            else:
                parts = [
                    np.log(weight) + scipy_component(model, k, m, features).logpdf(values)
                    for m, weight in enumerate(model.weights_[k])
                ]
                out[rows, k] = logsumexp(parts, axis=0)
    return out


def log(probabilities):
    """Return the logarithms, with -inf for 0 and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def enumerate_paths(model, X):
    """Return the log-likelihood, the posteriors and the best path, from all paths one by one."""
    paths = np.array(list(itertools.product(range(model.n_states), repeat=len(X))))
    joint = log(model.startprob_)[paths[:, 0]]
    joint = joint + log(model.transmat_)[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    joint = joint + log_emissions(model, X)[np.arange(len(X)), paths].sum(axis=1)
    weights = np.exp(joint - joint.max())
    posteriors = [np.bincount(states, weights, model.n_states) for states in paths.T]
    return logsumexp(joint), np.array(posteriors) / weights.sum(), paths[joint.argmax()]


def expected_counts(model, X):
    """Return the log-likelihood, the posteriors and the expected transitions, by the textbook."""
    emissions, moves = log_emissions(model, X), log(model.transmat_)
    alpha, beta = np.zeros((2, *emissions.shape))
    alpha[0] = log(model.startprob_) + emissions[0]
    for t in range(1, len(X)):
        alpha[t] = np.logaddexp.reduce(alpha[t - 1, :, None] + moves, axis=0) + emissions[t]
        beta[-1 - t] = np.logaddexp.reduce(moves + emissions[-t] + beta[-t], axis=1)
    total = logsumexp(alpha[-1])
    pairs = alpha[:-1, :, None] + moves + (emissions + beta)[1:, None] - total
    return total, np.exp(alpha + beta - total), np.exp(pairs).sum(axis=0)


def line_model(means, transmat, startprob, **options):
    """Return a model of one feature, whose states are Gaussians of variance 1."""
    model = HMM(len(means), **options)
    model.startprob_, model.transmat_ = np.array(startprob, float), np.array(transmat, float)
    model.weights_ = np.ones((len(means), 1))
    model.means_ = np.reshape(means, (-1, 1, 1)).astype(float)
    model.covariances_ = np.ones((len(means), 1, 1, 1))
    return model


def assert_never_falls(model):
    """Assert that the training objective is finite, and never fell by more than rounding."""
    assert np.isfinite(model.history_).all()
    assert np.diff(model.history_).min() >= -1e-10 * (
        abs(model.history_[-1]) + model.n_observations_
    )


def assert_valid(model, X, lengths=None):
    """Assert that a fitted model is finite and normalised, and that all its methods work."""
    categorical = model.distribution == "categorical"
    for table in (
        model.startprob_,
        model.transmat_,
        model.emissionprob_ if categorical else model.weights_,
    ):
        assert table.min() >= 0
        np.testing.assert_allclose(table.sum(axis=-1), 1)
    if not categorical:
        assert np.isfinite(model.means_).all()
        assert np.isfinite(np.linalg.cholesky(model.covariances_)).all()
        assert (model.dof_ > 0).all()
    best = np.nanmax(model.restart_log_likelihoods_)
    assert model.score(X, lengths) == pytest.approx(best, rel=1e-4, abs=1e-3)
    for probabilities in model.filter(X, lengths), model.predict_proba(X, lengths):
        np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert set(model.predict(X, lengths)) <= set(range(model.n_states))
    assert model.stationary_distribution().sum() == pytest.approx(1)
    assert np.isfinite(model.score_windows(X, 5, lengths)).all()
