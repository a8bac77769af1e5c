import numpy as np
import pytest
from hmmlearn.hmm import GMMHMM, CategoricalHMM, GaussianHMM
from numpy.testing import assert_allclose, assert_array_equal

from tests.hmm.reference import EMISSIONS, draw, make_model
from vigilflow.hmm import HMM

LENGTHS = [300, 1, 199]
SHARED = ["gaussian", "gaussian-diag", "gaussian-tied", "categorical"]


def copy_to_hmmlearn(model):
    """Return hmmlearn's model with the same parameters."""
    options = {"init_params": "", "n_iter": 15, "tol": -np.inf}
    if model.distribution == "categorical":
        peer = CategoricalHMM(model.n_states, **options)
        peer.emissionprob_ = model.emissionprob_
    elif model.mixtures > 1:
        peer = GMMHMM(model.n_states, model.mixtures, covariance_type="full", **options)
        peer.weights_ = model.weights_
        peer.means_ = model.means_
        peer.covars_ = model.covariances_
    else:
        peer = GaussianHMM(model.n_states, model.covariance, covars_prior=0, **options)
        full = model.covariances_[:, 0]
        shapes = {"full": full, "diag": full.diagonal(axis1=1, axis2=2), "tied": full[0]}
        peer.means_, peer.covars_ = model.means_[:, 0], shapes[model.covariance]
    peer.startprob_, peer.transmat_ = model.startprob_, model.transmat_
    return peer


def make_problem(name):
    """Return a model with the named emission, and a sample from it."""
    model = make_model(EMISSIONS[name], states=4, features=5, separation=0.7)
    return model, draw(model, sum(LENGTHS)).astype(int if name == "categorical" else float)


@pytest.mark.parametrize("name", [*SHARED, "gaussian-mixture"])
def test_inference_equals_hmmlearn(name):
    model, X = make_problem(name)
    peer = copy_to_hmmlearn(model)
    assert model.score(X, LENGTHS) == pytest.approx(peer.score(X, LENGTHS), abs=1e-8)
    assert_allclose(model.predict_proba(X, LENGTHS), peer.predict_proba(X, LENGTHS), atol=1e-8)
    assert_array_equal(model.predict(X, LENGTHS), peer.predict(X, LENGTHS))
    if model.mixtures == 1:  # hmmlearn 0.3.3 counts the mixture weights of only one state
        assert model.bic(X, LENGTHS) == pytest.approx(peer.bic(X, LENGTHS), abs=1e-8)


@pytest.mark.parametrize("name", SHARED)
def test_training_equals_hmmlearn(name):
    start, X = make_problem(name)
    model = HMM(4, **EMISSIONS[name], init=start, shrinkage=0, max_iter=15, tol=None).fit(
        X, LENGTHS
    )
    peer = copy_to_hmmlearn(start).fit(X, LENGTHS)
    assert_allclose(model.history_[:-1], peer.monitor_.history, atol=1e-8, rtol=0)
    assert_allclose(model.startprob_, peer.startprob_, atol=1e-8)
    assert_allclose(model.transmat_, peer.transmat_, atol=1e-8)
    if name == "categorical":
        assert_allclose(model.emissionprob_, peer.emissionprob_, atol=1e-8)
    else:
        assert_allclose(model.means_[:, 0], peer.means_, atol=1e-8)
        assert_allclose(model.covariances_[:, 0], peer.covars_, atol=1e-8)
