"""Online EM against the batch recursions, and on sequences whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vigilflow.hmm import HMM
from vigilflow.hmm.online import LEAST_SEPARATION, OnlineEM, Prior

RIGID = Prior(shift=1e15, individual=1e15)
SLACK = Prior(shift=0.01, individual=5)


def model_with_means(means, distribution="gaussian", stay=0.95):
    """Return a model with these means, correlated features and states that tend to stay."""
    means = np.array(means, float)
    means = means[:, None] if means.ndim == 2 else means
    states, mixtures, size = means.shape
    model = HMM(states, distribution, mixtures)
    model.startprob_ = np.full(states, 1 / states)
    model.transmat_ = stay * np.eye(states) + (1 - stay) / states
    model.weights_ = np.full((states, mixtures), 1 / mixtures)
    model.means_ = means
    scales = 1 + np.arange(states * mixtures).reshape(states, mixtures, 1, 1) / 10
    model.covariances_ = scales * (0.7 * np.eye(size) + 0.3)
    model.dof_ = 4.0 * scales[..., 0, 0]
    return model


@pytest.mark.parametrize("mixtures", [1, 2])
@pytest.mark.parametrize("distribution", ["gaussian", "student"])
def test_a_model_that_cannot_move_filters_as_the_engine_does(distribution, mixtures):
    rng = np.random.default_rng(0)
    model = model_with_means(rng.normal(size=(3, mixtures, 4)), distribution)
    X = model.sample(150, random_state=1)[0]
    X[rng.random(X.shape) < 0.1] = X[0] = X[40:45] = np.nan
    filtered = OnlineEM(model, 50, RIGID).filter(X)
    np.testing.assert_allclose(filtered, model.filter(X), atol=1e-9)


def test_without_forgetting_the_statistics_are_those_of_forward_backward():
    model = model_with_means([[0, 0], [1, 1], [2, 0]], stay=0.7)
    X = model.sample(80, random_state=0)[0]
    online = OnlineEM(model, np.inf, RIGID)
    online.filter(X)
    statistics, smoothed, filtered = online.statistics, model.predict_proba(X), model.filter(X)
    offsets = X[:, None] - model.means_[:, 0]
    np.testing.assert_allclose(statistics.rows, smoothed.sum(axis=0))
    np.testing.assert_allclose(statistics.sums, np.einsum("tk,tkd->kd", smoothed, offsets))
    products = np.einsum("tk,tkd,tke->kde", smoothed, offsets, offsets)
    np.testing.assert_allclose(statistics.products, products)
    later = smoothed[1:] / (filtered[:-1] @ model.transmat_)
    np.testing.assert_allclose(statistics.transitions, filtered[:-1].T @ later * model.transmat_)


@pytest.mark.parametrize("distribution", ["gaussian", "student"])
def test_the_parameters_approach_those_of_the_source(distribution):
    source = model_with_means([[0.5, -1], [4.5, 3]], distribution, stay=0.7)
    source.covariances_ = 0.5 * source.covariances_
    X = source.sample(3000, random_state=0)[0]
    X[::5, 0] = np.nan
    online = OnlineEM(model_with_means([[0, 0], [3, 3]], distribution), 2000, SLACK)
    online.filter(X)
    np.testing.assert_allclose(online.means, source.means_[:, 0], atol=0.1)
    np.testing.assert_allclose(online.covariances, source.covariances_[:, 0], atol=0.1)
    np.testing.assert_allclose(online.transitions, source.transmat_, atol=0.04)


def test_a_drift_is_followed_and_a_steady_source_loses_nothing():
    model = model_with_means([[0, 0], [2, 2]])
    X, states = model.sample(1500, random_state=0)
    drifted = X + np.linspace(0, 3, len(X))[:, None]

    def accuracy(beliefs):
        """Return the share of steps at which the most probable state is the true one."""
        return np.mean(beliefs.argmax(axis=1) == states)

    steady = accuracy(model.filter(X))
    assert accuracy(OnlineEM(model, 150).filter(X)) > steady - 0.01
    assert accuracy(OnlineEM(model, 150).filter(drifted)) > steady - 0.03
    assert accuracy(model.filter(drifted)) < steady - 0.15


@pytest.mark.parametrize("state", [0, 1])
def test_a_long_stay_in_one_state_does_not_capture_the_other(state):
    model = model_with_means([[0, 0], [2, 2]])
    noise = np.random.default_rng(0).multivariate_normal([0, 0], model.covariances_[0, 0], 1530)
    stay, change = np.split(noise, [1500])
    online = OnlineEM(model, 150)
    assert np.mean(online.filter(stay + 2 * state)[:, state] > 0.5) > 0.99
    assert np.mean(online.filter(change + 2 * (1 - state))[:, state] < 0.5) > 0.8


@given(seed=st.integers(0, 10**6), scale=st.sampled_from([0, 0.1, 1, 10, 1e6]))
def test_any_input_keeps_the_states_in_order_and_the_model_sound(seed, scale):
    rng = np.random.default_rng(seed)
    online = OnlineEM(model_with_means([[0], [1], [2]]), 20, Prior(0.01, 0.1))
    for row in scale * rng.standard_t(2, (60, 1, 1)):
        assert online.filter(row).sum() == pytest.approx(1)
        assert (np.diff(online.means[:, 0]) > LEAST_SEPARATION - 1e-6).all()
        assert (online.covariances > 0).all()


def test_a_gap_teaches_nothing():
    model = model_with_means([[0, 0], [2, 2]])
    online = OnlineEM(model, 10)
    online.filter(model.sample(50, random_state=0)[0])
    means, rows = online.means.copy(), online.statistics.rows
    online.filter(np.full((100, 2), np.nan))
    np.testing.assert_array_equal(online.means, means)
    np.testing.assert_allclose(online.statistics.rows, rows)


def test_rows_are_checked_as_the_engine_checks_them():
    with pytest.raises(ValueError, match="X is inf in row 1"):
        OnlineEM(model_with_means([[0.0], [3.0]]), 100).filter(np.array([[0], [np.inf]]))
    with pytest.raises(ValueError, match="has 2 features, but the model has 1"):
        OnlineEM(model_with_means([[0.0], [3.0]]), 100).filter(np.zeros((3, 2)))
