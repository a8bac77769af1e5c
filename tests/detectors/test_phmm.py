from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from vigilflow.detectors.phmm import (
    FIXED_RULES,
    append_delta_features,
    correlations,
    deltas,
    fuzzy_integral,
    learn_densities,
    sugeno_lambda,
)
from vigilflow.detectors.phmm.lds import LDS


def test_deltas_worked_by_hand():
    values, whole = np.array([[0.0], [1], [4], [9], [16]]), np.array([5])
    assert list(deltas(values, whole, 1, looks_ahead=True)[:, 0]) == [0.5, 2, 4, 6, 3.5]
    assert list(deltas(values, whole, 1, looks_ahead=False)[:, 0]) == [0, 0.5, 2, 4, 6]
    # (-2*0 - 1 + 9 + 2*16) / 10
    assert deltas(values, whole, 2, looks_ahead=True)[2, 0] == 4
    assert list(deltas(values, np.array([3, 2]), 1, True)[:, 0]) == [0.5, 2, 1.5, 3.5, 3.5]
    assert list(append_delta_features(values, whole, 2, 1, looks_ahead=True)[0, 2]) == [4, 4, 2]


def test_the_fuzzy_integral_worked_by_hand():
    # 0.006 λ² + 0.11 λ - 0.4 = 0
    root = (-0.11 + np.sqrt(0.11**2 + 4 * 0.006 * 0.4)) / 0.012
    densities = np.array([0.1, 0.3, 0.2])
    assert sugeno_lambda(densities) == pytest.approx(root, rel=1e-12)
    assert sugeno_lambda(np.array([0.8, 0.5])) == pytest.approx(-0.75)
    assert sugeno_lambda(np.array([0.5, 0.5])) == 0
    # In falling order the supports 0.7, 0.6, 0.1 meet the measures 0.3, 0.4 + 0.03 λ and 1.
    supports = np.array([0.6, 0.7, 0.1]).reshape(1, 3, 1)
    assert fuzzy_integral(supports, densities[:, None])[0, 0] == pytest.approx(0.4 + 0.03 * root)


@given(st.lists(st.tuples(st.floats(0.001, 0.999), st.floats(0, 1)), min_size=2, max_size=6))
def test_the_fuzzy_integral_equals_its_definition_over_all_subsets(members):
    densities, supports = np.array(members).T
    lam = sugeno_lambda(densities)
    assert np.prod(1 + lam * densities) == pytest.approx(1 + lam, rel=1e-9, abs=1e-9)

    def measure(subset):
        """Return Sugeno's measure of a subset of the members."""
        return (np.prod(1 + lam * densities[subset]) - 1) / lam if lam else densities[subset].sum()

    places = range(len(members))
    subsets = [list(subset) for size in places for subset in combinations(places, size + 1)]
    expected = max(min(supports[subset].min(), measure(subset)) for subset in subsets)
    integral = fuzzy_integral(supports[None, :, None], densities[:, None])
    assert integral[0, 0] == pytest.approx(expected, abs=1e-6)


def test_the_fixed_rules_worked_by_hand():
    supports = np.array(
        [[[0.6, 0.4], [0.6, 0.4], [0.01, 0.99]], [[0.95, 0.05], [0.2, 0.8], [0.2, 0.8]]]
    )
    winners = {name: list(rule(supports).argmax(axis=1)) for name, rule in FIXED_RULES.items()}
    assert winners == {"sum": [1, 1], "vote": [0, 1], "product": [1, 0], "maximum": [1, 0]}


def test_learned_densities_trust_the_member_that_is_right():
    rng = np.random.default_rng(0)
    label = np.arange(400) % 2
    drowsy = np.column_stack([0.2 + 0.6 * label, rng.random(400), rng.random(400)])
    supports, weights = np.stack([1 - drowsy, drowsy], axis=2), np.eye(2)[label] / 200
    densities = learn_densities(supports, weights)
    assert list(densities.argmax(axis=0)) == [0, 0]
    fused = fuzzy_integral(supports, densities).argmax(axis=1)
    assert np.mean(fused == label) > np.mean(FIXED_RULES["vote"](supports).argmax(axis=1) == label)


def simulate_lds(steps, a, q, r):
    """Return observations of a linear dynamical system, of which a tenth are missing."""
    rng, state = np.random.default_rng(0), np.zeros(steps)
    for t in range(1, steps):
        state[t] = a * state[t - 1] + rng.normal(0, np.sqrt(q))
    values = state + rng.normal(0, np.sqrt(r), steps)
    values[rng.random(steps) < 0.1] = np.nan
    return values


def test_the_lds_equals_statsmodels_on_each_sequence():
    values, lengths = simulate_lds(300, 0.9, 0.1, 0.4), np.array([120, 180])
    lds = LDS(np.array([0.9]), np.array([0.1]), np.array([0.4]))
    peers = []
    for sequence in np.split(values, [120]):
        matrices = {
            "design": 1,
            "obs_cov": 0.4,
            "transition": 0.9,
            "selection": 1,
            "state_cov": 0.1,
        }
        peer = KalmanSmoother(1, 1, **{name: [[value]] for name, value in matrices.items()})
        peer.bind(sequence.copy())
        peer.initialize_known(np.zeros(1), np.eye(1))
        peers.append(peer.smooth())
    for looks_ahead, name in ((False, "filtered_state"), (True, "smoothed_state")):
        expected = np.concatenate([getattr(peer, name)[0] for peer in peers])
        np.testing.assert_allclose(
            lds.smooth(values[:, None], lengths, looks_ahead)[:, 0], expected
        )


def test_the_lds_learns_known_parameters():
    lds = LDS.fit(simulate_lds(20_000, 0.9, 0.1, 0.4)[:, None], np.array([10_000, 10_000]))
    assert np.ravel(lds) == pytest.approx([0.9, 0.1, 0.4], abs=0.02)


def test_selection_ranks_by_correlation_of_either_sign():
    rng = np.random.default_rng(0)
    reference = rng.normal(size=500)
    features = reference[:, None] * [0, 0.5, -3, 1] + rng.normal(size=(500, 4))
    reference[:50] = np.nan
    assert list(np.argsort(-correlations(features * [1e6, 1, 1, 1] + 9, reference))[:3]) == [
        2,
        3,
        1,
    ]
