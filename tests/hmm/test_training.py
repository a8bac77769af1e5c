import copy
import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from tests.hmm.reference import (
    assert_never_falls,
    assert_valid,
    draw,
    every_continuous,
    every_emission,
    expected_counts,
    line_model,
    make_model,
    quiet,
)
from vigilflow.hmm import HMM, ConvergenceWarning

STUDENT = {"distribution": "student"}


def fit_one_step(start, X, lengths=None, **options):
    """Return the model after one EM iteration from `start`, by default without a prior."""
    options = {"max_iter": 1, "tol": None, "shrinkage": 0, "init": start, **options}
    return HMM(**start.get_params() | options).fit(X, lengths)


def assert_step_follows_textbook(start, X, lengths):
    """Assert that one iteration gives the textbook's likelihood and re-estimated chain."""
    sequence_counts = [
        expected_counts(start, part) for part in np.split(X, np.cumsum(lengths)[:-1])
    ]
    moves, model = (
        sum(counts[2] for counts in sequence_counts),
        fit_one_step(start, X, lengths, shrinkage=1e-12),
    )
    visited = moves.sum(axis=1) > 1e-9
    assert model.history_[0] == pytest.approx(
        sum(counts[0] for counts in sequence_counts), rel=1e-10
    )
    assert_allclose(
        model.startprob_, np.mean([counts[1][0] for counts in sequence_counts], axis=0), atol=1e-9
    )
    moves = moves[visited] / moves[visited].sum(axis=1, keepdims=True)
    assert_allclose(model.transmat_[visited], moves, atol=1e-9)


@quiet
@every_emission
@pytest.mark.parametrize("lengths", [[3], [8], [61], [1, 1, 30, 2, 50], [400]], ids=str)
@pytest.mark.parametrize("missing", [0, 0.1])
def test_one_step_of_the_chain_follows_the_textbook(emission, lengths, missing):
    start = make_model(emission, separation=0.8)
    assert_step_follows_textbook(start, draw(start, sum(lengths), 1, missing), lengths)


@quiet
@pytest.mark.parametrize("states", [1, 2, 4, 5, 9, 17])
@pytest.mark.parametrize("topology", ["ergodic", "left-to-right"])
@pytest.mark.parametrize("stickiness", [0, 0.999, 1])
def test_chains_that_forget_slowly_or_never(states, topology, stickiness):
    start = make_model({}, states, separation=0.05, stickiness=stickiness, topology=topology)
    assert_step_follows_textbook(start, draw(start, 300), [300])


@quiet
@pytest.mark.parametrize("missing", [0, 0.1])
def test_one_step_over_many_cache_sized_groups(missing):
    start = make_model({}, separation=0.8)
    X = draw(start, 9001, missing=missing)
    assert_step_follows_textbook(start, X, [9001])
    rows = ~np.isnan(X).any(axis=1)
    X[~rows] = np.nan
    shares = expected_counts(start, X)[1][rows]
    assert_allclose(
        fit_one_step(start, X).means_[:, 0], shares.T @ X[rows] / shares.sum(axis=0)[:, None]
    )


@quiet
@pytest.mark.parametrize("missing", [False, True])
def test_a_path_that_underflows_both_ways_is_not_lost(missing):
    start = line_model([0, 45], np.eye(2), [0.5, 0.5])
    X = np.array([45, 0, 0, 0, 45.0, *[np.nan] * missing, 45, 45, 44, 0.5])[:, None]
    assert_step_follows_textbook(start, X, [5 + missing, 4])


@quiet
@every_continuous
@pytest.mark.parametrize("shrinkage", [0, 5])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_em_ends_at_a_maximum_of_the_documented_objective(emission, shrinkage, missing):
    truth = make_model(emission, states=2, features=4)
    X = draw(truth, 400, missing=missing)
    model = fit_one_step(truth, X, shrinkage=shrinkage, tol=1e-14, max_iter=5000)
    target = np.diag(stats.median_abs_deviation(X, scale="normal", nan_policy="omit") ** 2)

    def objective(model):
        """Return the log-likelihood plus the log-prior, by the manual's formula."""
        matrices = model.covariances_.reshape(-1, 4, 4)[: 1 if model.covariance == "tied" else None]
        ratios = np.linalg.solve(matrices, target)
        misfit = np.trace(ratios, axis1=1, axis2=2) - np.linalg.slogdet(ratios)[1] - 4
        return model.score(X) - shrinkage / 2 * misfit.sum()

    assert model.history_[-1] == pytest.approx(objective(model), rel=1e-10)
    rng = np.random.default_rng(0)
    for name in "means_", "covariances_", "weights_", "transmat_", "dof_":
        value = getattr(model, name)
        direction = rng.normal(size=value.shape)
        if name == "covariances_":
            direction += direction.swapaxes(2, 3)
            direction = direction[:1, :1] if model.covariance == "tied" else direction
        for step in 1e-4, -1e-4:
            moved, nearby = value * (1 + step * direction), copy.copy(model)
            if name in ("weights_", "transmat_"):
                moved /= moved.sum(axis=1, keepdims=True)
            setattr(nearby, name, moved)
            assert objective(nearby) <= objective(model) + 1e-7, name


@quiet
@every_emission
@pytest.mark.parametrize("algorithm", ["baum-welch", "segmental-kmeans"])
@pytest.mark.parametrize("init", ["kmeans", "spread"])
@pytest.mark.parametrize("topology", ["ergodic", "adjacent", "left-to-right"])
def test_objective_never_falls_and_structure_holds(emission, algorithm, init, topology):
    X, lengths = draw(make_model(emission, features=3), 120, missing=0.1), [70, 1, 49]
    options = {"algorithm": algorithm, "init": init, "topology": topology, "random_state": 0}
    model = HMM(4, **emission, **options, restarts=2, tol=None, max_iter=60).fit(X, lengths)
    assert_never_falls(model)
    assert_valid(model, X, lengths)
    template = make_model(emission, 4, 3, topology=topology)
    assert_array_equal(model.transmat_ > 0, template.transmat_ > 0)
    if model.covariance == "diag":
        assert_array_equal(model.covariances_ != 0, template.covariances_ != 0)
    if model.covariance == "tied":
        assert (model.covariances_ == model.covariances_[0, 0]).all()


@every_emission
@pytest.mark.parametrize("missing", [0, 0.1])
def test_known_parameters_are_recovered(emission, missing):
    truth = make_model(emission, features=3, separation=4, stickiness=0.85)
    X = draw(truth, 30_000, missing=missing)
    model = HMM(3, **emission, restarts=4, random_state=0).fit(X)
    assert model.converged_
    if model.distribution == "categorical":
        model.reorder(np.argsort(model.emissionprob_.argmax(axis=1)))
        assert_allclose(model.emissionprob_, truth.emissionprob_, atol=0.02)
    else:
        model.reorder(np.argsort(model.means_.sum(axis=(1, 2))))
        members = np.arange(3)[:, None], np.argsort(model.means_.sum(axis=2), axis=1)
        assert_allclose(model.weights_[members], truth.weights_, atol=0.03)
        assert_allclose(model.means_[members], truth.means_, atol=0.08)
        assert_allclose(model.covariances_[members], truth.covariances_, atol=0.12)
        if model.distribution == "student":
            assert_allclose(model.dof_[members], truth.dof_, rtol=0.25)
    assert_allclose(model.transmat_, truth.transmat_, atol=0.02)


@pytest.mark.parametrize("dof", [1, 3, 30])
def test_one_student_state_equals_scipys_estimate_within_few_iterations(dof):
    X = stats.t(dof, 5, 2).rvs(5000, random_state=0)
    model = HMM(1, "student", shrinkage=0, restarts=1, tol=1e-12, max_iter=60).fit(X)
    estimates = model.dof_.item(), model.means_.item(), model.covariances_.item() ** 0.5
    assert_allclose(estimates, stats.t.fit(X, dof, loc=5, scale=2), rtol=2e-3)


@pytest.mark.parametrize("init", ["kmeans", "spread"])
@pytest.mark.parametrize("topology", ["adjacent", "left-to-right"])
def test_starts_put_states_in_the_topologys_order(init, topology):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2)) + np.repeat([15, 10, 5, 0], 100)[:, None] * [1, -1]
    model = HMM(4, topology=topology, init=init, restarts=3, random_state=0).fit(X)
    assert abs(np.diff(model.predict(X))).sum() == 3
    assert_allclose(np.sort(model.means_[:, 0, 0]), [0, 5, 10, 15], atol=0.4)


def test_mixture_components_are_grouped_by_time_and_not_by_distance():
    truth = make_model({"mixtures": 2}, states=2, separation=8, stickiness=0.9)
    truth.means_ = truth.means_.swapaxes(0, 1)
    X = draw(truth, 2000)
    assert HMM(2, mixtures=2, restarts=3, random_state=0).fit(X).score(X) > truth.score(X)


@every_continuous
@pytest.mark.parametrize("init", ["kmeans", "spread"])
def test_result_does_not_depend_on_units(emission, init):
    X = draw(make_model(emission, features=3), 300, missing=0.05)
    scales, shifts = np.array([1e-12, 1, 1e6]), np.array([0, -40, 1e8])
    plain, scaled = (
        HMM(3, **emission, init=init, random_state=0).fit(data) for data in (X, X * scales + shifts)
    )
    assert plain.n_iter_ == scaled.n_iter_
    assert_allclose(scaled.predict_proba(X * scales + shifts), plain.predict_proba(X), atol=1e-6)
    assert_allclose((scaled.means_ - shifts) / scales, plain.means_, atol=1e-6)
    jacobian = (~np.isnan(X)).sum(axis=0) @ np.log(scales)
    assert_allclose(scaled.restart_log_likelihoods_ + jacobian, plain.restart_log_likelihoods_)


@quiet
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("tails", ["normal", "uniform"])
@pytest.mark.parametrize("gap", [1, 40], ids=["overlapping", "so tight that the prior dominates"])
@pytest.mark.parametrize("algorithm", ["baum-welch", "segmental-kmeans"])
def test_student_never_ends_below_its_gaussian_start(seed, tails, gap, algorithm):
    rng = np.random.default_rng(seed)
    X = getattr(rng, tails)(size=(159, 5)) + gap * np.repeat([0, 1, 2], [75, 74, 10])[:, None]
    options = {"n_states": 2 + seed % 4, "random_state": seed, "algorithm": algorithm}
    gaussian = HMM(**options).fit(X)
    assert HMM(**options, **STUDENT, init=gaussian).fit(X).score(X) > gaussian.score(X) - 0.01
    student_scores = HMM(**options, **STUDENT, init="gaussian").fit(X).restart_log_likelihoods_
    assert (student_scores > gaussian.restart_log_likelihoods_ - 0.01).all()


@pytest.mark.parametrize("init", ["kmeans", "gaussian", "model"])
def test_student_clearly_beats_gaussian_on_heavy_tails(init):
    truth = make_model(STUDENT, features=4, separation=5)
    truth.dof_[:] = 3
    X = draw(truth, 2000)
    gaussian = HMM(3, random_state=0).fit(X)
    student = HMM(3, "student", init=gaussian if init == "model" else init, random_state=0).fit(X)
    assert student.score(X) > max(gaussian.score(X) + 500, truth.score(X))


@every_emission
def test_segmental_kmeans_ends_at_the_counts_of_its_own_path(emission):
    X = draw(make_model(emission, separation=4), 600)
    options = {"algorithm": "segmental-kmeans", "shrinkage": 1e-9, "tol": 1e-10, "max_iter": 5000}
    model = HMM(3, **emission, **options, init=make_model(emission, separation=4)).fit(X)
    path, moves = model.predict(X), np.zeros((3, 3))
    np.add.at(moves, (path[:-1], path[1:]), 1)
    assert_allclose(model.transmat_, moves / moves.sum(axis=1, keepdims=True), atol=1e-12)
    assert model.restart_log_likelihoods_[0] == pytest.approx(model.score(X))
    assert model.history_[-1] < model.score(X)


def test_convergence_is_reported_truthfully():
    X = draw(make_model({}, separation=1), 300)
    model = HMM(3, restarts=1, random_state=0).fit(X)
    needed = model.n_iter_
    assert model.converged_
    assert np.diff(model.history_)[-1] <= 1e-6 * 300 < np.diff(model.history_)[-2]
    for limit in 1, needed:
        with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
            model.set_params(max_iter=limit).fit(X)
        assert (model.converged_, model.n_iter_) == (False, limit)
    model.set_params(tol=None, max_iter=needed + 50).fit(X)
    assert (model.converged_, model.n_iter_, len(model.history_)) == (
        False,
        needed + 50,
        needed + 51,
    )


@quiet
@every_emission
@pytest.mark.parametrize("missing", [0, 0.1])
def test_restarts_are_reproducible_on_any_number_of_threads(emission, missing):
    X = draw(make_model(emission), 150, missing=missing)
    one_thread, two_threads, five_threads = (
        HMM(4, **emission, restarts=13, random_state=3, threads=threads).fit(X)
        for threads in (1, 2, 5)
    )
    assert (
        one_thread.to_dict()["arrays"]
        == two_threads.to_dict()["arrays"]
        == five_threads.to_dict()["arrays"]
    )
    assert len(set(one_thread.restart_log_likelihoods_)) > 1
    assert one_thread.score(X) == pytest.approx(
        one_thread.restart_log_likelihoods_.max(), rel=1e-10
    )
    fewer = HMM(4, **emission, restarts=3, random_state=3).fit(X)
    assert_array_equal(fewer.restart_log_likelihoods_, one_thread.restart_log_likelihoods_[:3])


def test_a_given_start_is_projected_and_left_untouched():
    start = make_model({})
    X, before = draw(start, 200), start.to_dict()
    model = HMM(3, covariance="diag", topology="adjacent", init=start).fit(X)
    assert_never_falls(model)
    assert model.transmat_[0, 2] == model.covariances_[0, 0, 0, 1] == 0
    assert start.to_dict() == before


def test_shrinkage_keeps_unseen_symbols_possible():
    model = HMM(2, "categorical", n_symbols=4, random_state=0).fit([0, 0, 0, 1, 1, 1] * 10)
    assert np.isfinite(model.score([3, 2]))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_work_in_a_forked_child_and_from_several_callers():
    X = np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)
    fit = HMM(2, restarts=8, threads=2, random_state=0).fit
    expected = fit(X).score(X)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(fit, (X,)).get(60).score(X) == expected
    with ThreadPoolExecutor(4) as callers:
        models = callers.map(
            lambda _: HMM(2, restarts=8, threads=2, random_state=0).fit(X), range(8)
        )
        assert {model.score(X) for model in models} == {expected}
