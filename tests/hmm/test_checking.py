"""Information criteria, pseudo-residuals and sampling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.hmm.reference import draw, enumerate_paths, every_emission, line_model, make_model
from vigilflow.hmm import aic, aicc, bic

both_kinds = pytest.mark.parametrize("kind", ["ordinary", "forecast"])


def test_criteria_reproduce_the_thesis():
    criteria = [criterion(694.09, 43, 159) for criterion in (aic, aicc, bic)]
    assert_allclose(criteria, [-1302.18, -1269.28, -1170.22], atol=0.005)
    assert [make_model({}, states, 5).n_parameters_ for states in range(2, 6)] == [43, 68, 95, 124]


def test_aicc_is_undefined_for_too_few_observations():
    assert np.isfinite(aicc(0, 43, 45))
    assert np.isnan([aicc(0, 43, n) for n in (44, 43, 1)]).all()


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 2 + 6 + 6 + 9),
        ({"covariance": "diag"}, 2 + 6 + 6 + 6),
        ({"covariance": "tied"}, 2 + 6 + 6 + 3),
        ({"topology": "adjacent"}, 2 + 4 + 6 + 9),
        ({"topology": "left-to-right"}, 2 + 3 + 6 + 9),
        ({"distribution": "student", "mixtures": 2}, 2 + 6 + 3 + 12 + 18 + 6),
        ({"distribution": "categorical"}, 2 + 6 + 15),
    ],
)
def test_only_free_parameters_count(options, expected):
    assert make_model(options, states=3, features=2).n_parameters_ == expected


def test_criteria_count_only_observed_rows():
    model = make_model({})
    X = draw(model, 100)
    X[:10], X[20, 0] = np.nan, np.nan
    score = model.score(X, [60, 40])
    assert model.aic(X, [60, 40]) == pytest.approx(46 - 2 * score)
    assert model.aicc(X, [60, 40]) == pytest.approx(46 - 2 * score + 2 * 23 * 24 / 66)
    assert model.bic(X, [60, 40]) == pytest.approx(23 * np.log(90) - 2 * score)


@every_emission
@both_kinds
def test_residuals_of_the_true_model_are_uniform_and_of_a_wrong_one_not(emission, kind):
    truth = make_model(emission)
    X = draw(truth, 5000, missing=0.1)
    residuals = truth.pseudo_residuals(X, kind=kind, random_state=1)
    assert_array_equal(np.isnan(residuals), np.isnan(X))
    assert stats.kstest(residuals, "uniform", nan_policy="omit").pvalue.min() > 0.005
    wrong = make_model(emission, separation=0.0, seed=5)
    X = np.minimum(X, 3) if truth.distribution == "categorical" else X
    residuals = wrong.pseudo_residuals(X, kind=kind, random_state=1)
    assert stats.kstest(residuals, "uniform", nan_policy="omit").pvalue.max() < 1e-10


def test_residuals_reveal_heavy_tails():
    X = draw(make_model({"distribution": "student"}), 20_000)
    assert stats.kstest(make_model({}).pseudo_residuals(X), "uniform").pvalue.max() < 1e-4


@both_kinds
def test_residuals_equal_enumeration(kind):
    model = make_model({"distribution": "student", "mixtures": 2}, separation=0.7)
    X, expected = draw(model, 5), []
    scales = np.sqrt(model.covariances_.diagonal(axis1=2, axis2=3))
    for t, row in enumerate(X):
        hidden = X.copy()
        hidden[t : t + 1 if kind == "ordinary" else None] = np.nan
        weights = enumerate_paths(model, hidden)[1][t][:, None] * model.weights_
        quantiles = stats.t.cdf(row, model.dof_[..., None], model.means_, scales)
        expected.append(np.einsum("km,kmd->d", weights, quantiles))
    assert_allclose(model.pseudo_residuals(X, kind=kind), expected)
    assert_allclose(model.pseudo_residuals(X, kind=kind, scale="normal"), stats.norm.ppf(expected))


def test_normal_residuals_keep_both_tails():
    residuals = line_model([0], [[1]], [1]).pseudo_residuals([-20, 20, 1e6], scale="normal")
    assert_allclose(residuals[:, 0], [-20, 20, 37], atol=0.05)


@every_emission
def test_samples_follow_the_chain_and_the_seed(emission):
    model = make_model(emission, topology="adjacent")
    model.startprob_ = [0, 0, 1]
    X, states = model.sample(20_000, random_state=0)
    moves = np.zeros((3, 3))
    np.add.at(moves, (states[:-1], states[1:]), 1)
    assert (states[0], moves[0, 2], moves[2, 0]) == (2, 0, 0)
    assert_allclose(moves / moves.sum(axis=1, keepdims=True), model.transmat_, atol=0.02)
    assert_array_equal(model.set_params(random_state=0).sample(20_000)[0], X)
