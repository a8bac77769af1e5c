import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.hmm.reference import (
    draw,
    enumerate_paths,
    every_continuous,
    every_emission,
    line_model,
    log_emissions,
    make_model,
    scipy_component,
)


@every_emission
@pytest.mark.parametrize("topology", ["ergodic", "adjacent", "left-to-right"])
@pytest.mark.parametrize("missing", [0, 0.3])
def test_equals_enumeration(emission, topology, missing):
    model = make_model(emission, features=3, separation=0.7, topology=topology)
    X, lengths = draw(model, 13, missing=missing), [7, 1, 5]
    parts = np.split(X, [7, 8])
    scores, posteriors, paths = zip(*(enumerate_paths(model, p) for p in parts), strict=True)
    filtered = [enumerate_paths(model, p[: t + 1])[1][-1] for p in parts for t in range(len(p))]
    assert model.score(X, lengths) == pytest.approx(sum(scores), rel=1e-12)
    assert_allclose(model.predict_proba(X, lengths), np.vstack(posteriors), atol=1e-12)
    assert_allclose(model.filter(X, lengths), filtered, atol=1e-12)
    assert_array_equal(model.predict(X, lengths), np.concatenate(paths))


@every_continuous
@pytest.mark.parametrize("features", [1, 2, 3, 4, 7, 14])
def test_densities_equal_scipy(emission, features):
    model = make_model(emission, states=1, features=features)
    X = 3 * draw(model, 45, missing=0.05)
    assert_allclose(
        model.score_windows(X, 1), log_emissions(model, X)[:, 0], rtol=1e-11, atol=1e-13
    )


@pytest.mark.parametrize("dof", [0.01, 0.5, 1, 2.5, 23.9, 24.1, 1e3])
def test_student_density_equals_scipy_at_any_dof(dof):
    model = make_model({"distribution": "student"}, states=1, features=5)
    X = draw(model, 20)
    model.dof_[:] = dof
    assert model.score(X) == pytest.approx(log_emissions(model, X).sum(), rel=1e-12)


@pytest.mark.parametrize("dof", [1e12, np.inf])
def test_student_tends_to_gaussian(dof):
    gaussian, student = make_model({}), make_model({"distribution": "student"})
    student.dof_[:] = dof
    X = draw(gaussian, 50)
    assert student.score(X) == pytest.approx(gaussian.score(X), rel=1e-11)


@every_emission
def test_forecast_is_filtering_through_missing_rows(emission):
    model = make_model(emission)
    X = draw(model, 9)
    for steps in 0, 1, 3:
        blank = np.full((steps, X.shape[1]), np.nan)
        expected = enumerate_paths(model, np.vstack([X[5:], blank]))[1][-1]
        assert_allclose(model.forecast(X, steps, [5, 4])[-1], expected)
    assert_allclose(model.forecast(X, 10**18)[0], model.stationary_distribution())


@every_emission
def test_filtering_continues_step_by_step(emission):
    model = make_model(emission)
    X, rows = draw(model, 12, missing=0.2), [None]
    for t in range(len(X)):
        rows.append(model.filter(X[t : t + 1], previous=rows[-1])[0])
    assert_allclose(rows[1:], model.filter(X), rtol=1e-12)


@every_emission
@pytest.mark.parametrize("start", ["stationary", "startprob"])
@pytest.mark.parametrize("window", [1, 4, 100])
def test_windows_equal_separate_scores(emission, start, window):
    model = make_model(emission)
    X, begun = draw(model, 24, missing=0.2), copy.deepcopy(model)
    if start == "stationary":
        begun.startprob_ = np.linalg.matrix_power(model.transmat_, 500)[0]
    expected = [
        begun.score(part[max(t + 1 - window, 0) : t + 1])
        for part in np.split(X, [2, 17])
        for t in range(len(part))
    ]
    assert_allclose(model.score_windows(X, window, [2, 15, 7], start=start), expected, atol=1e-10)


@every_emission
def test_causal_methods_give_the_same_bits_on_a_prefix(emission):
    model = make_model(emission, states=5, features=4)
    X = draw(model, 70, missing=0.05)
    for method in model.filter, model.forecast, lambda X: model.score_windows(X, 6):
        whole = method(X)
        for end in 1, 2, 5, 6, 7, 9, 33, 69:
            assert_array_equal(method(X[:end]), whole[:end])
    assert not np.array_equal(model.predict_proba(X[:33]), model.predict_proba(X)[:33])


@pytest.mark.parametrize(
    "values",
    [
        pytest.param([100, 100, 0, 0], id="first only in a state not yet reachable"),
        pytest.param([0, 100, 0, 0, 0, 100], id="a path underflows, then wins"),
        pytest.param([0, 50, 1e6, 50, 0], id="a million deviations out"),
    ],
)
def test_all_but_impossible_observations_stay_exact(values):
    model = line_model([0, 50, 100], [[0.9, 0.1, 0], [0, 0.9, 0.1], [0, 0, 1]], [1, 0, 0])
    X = np.array(values, float)[:, None]
    score, posteriors, path = enumerate_paths(model, X)
    assert model.score(X) == pytest.approx(score, rel=1e-13)
    assert_allclose(model.predict_proba(X), posteriors, atol=1e-9)
    assert_array_equal(model.predict(X), path)
    windows = [enumerate_paths(model, X[max(t - 3, 0) : t + 1])[0] for t in range(len(X))]
    assert_allclose(model.score_windows(X, 4, start="startprob"), windows, rtol=1e-13)


def test_impossible_symbol_scores_minus_infinity_and_is_named():
    model = make_model({"distribution": "categorical"}, states=2)
    model.emissionprob_ = [[0.5, 0.5, 0], [0.1, 0.9, 0]]
    X = [0, 1, 2, 0, 1, 1]
    assert model.score(X) == -np.inf
    assert_array_equal(np.isneginf(model.score_windows(X, 2)), [0, 0, 1, 1, 0, 0])
    for method in model.filter, model.predict, model.predict_proba, model.pseudo_residuals:
        with pytest.raises(ValueError, match="Row 2 of X has probability 0"):
            method(X)


def test_only_missing_rows_leave_the_chain_to_itself():
    model, X = make_model({}), np.full((3, 2), np.nan)
    assert model.score(X) == pytest.approx(0, abs=1e-14)
    assert_allclose(model.predict_proba(X)[2], model.startprob_ @ model.transmat_ @ model.transmat_)
    assert np.isnan(model.bic(X))


@every_continuous
def test_marginal_densities_equal_scipy(emission):
    model, grid = make_model(emission, features=3), np.linspace(-3, 9, 11)
    expected = [
        sum(
            weight * scipy_component(model, k, m, [1]).pdf(grid[:, None])
            for m, weight in enumerate(row)
        )
        for k, row in enumerate(model.weights_)
    ]
    assert_allclose(model.marginal_densities(1, grid).T, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("transmat", "startprob", "expected"),
    [
        ([[1]], [1], [1]),
        ([[0.9, 0.1], [0.3, 0.7]], [1, 0], [0.75, 0.25]),
        ([[0, 1], [1, 0]], [1, 0], [0.5, 0.5]),
        ([[1, 0], [0, 1]], [0.2, 0.8], [0.2, 0.8]),
        ([[1, 1e-50], [3e-50, 1]], [0, 1], [0.75, 0.25]),
        ([[1, 0, 0], [0.1, 0.6, 0.3], [0, 0, 1]], [0, 1, 0], [0.25, 0, 0.75]),
        ([[0.5, 0.5, 0], [0, 0.5, 0.5], [0, 0, 1]], [1, 0, 0], [0, 0, 1]),
    ],
)
def test_stationary_distribution(transmat, startprob, expected):
    model = line_model(np.zeros(len(expected)), transmat, startprob)
    assert_allclose(model.stationary_distribution(), expected, atol=1e-14)


@every_emission
def test_reorder_renumbers_the_states(emission):
    model, order = make_model(emission), [2, 0, 1]
    X = draw(model, 30)
    before = model.predict_proba(X)
    assert_allclose(model.reorder(order).predict_proba(X), before[:, order], atol=1e-13)
