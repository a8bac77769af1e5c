import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from sklearn.metrics import balanced_accuracy_score
from statsmodels.stats.multitest import multipletests

from vigilflow.evaluation.metrics import count_confusions
from vigilflow.evaluation.statistics import holm, jackknife_test, paired_test, sign_flip_p


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12))
def test_holm_equals_statsmodels(p):
    np.testing.assert_allclose(holm(np.array(p)), multipletests(p, method="holm")[1])


@pytest.mark.parametrize(("subjects", "tolerance"), [(9, 1e-12), (30, 0.015), (250, 0.015)])
def test_sign_flips_equal_scipy(subjects, tolerance):
    rng = np.random.default_rng(subjects)
    shares = rng.normal(1.5 / subjects**0.5, 1, subjects)
    expected = stats.permutation_test(
        (shares,), np.sum, permutation_type="samples", n_resamples=20_000, rng=rng
    )
    assert sign_flip_p(shares, 0) == pytest.approx(expected.pvalue, abs=tolerance)


def test_equal_detectors_have_a_p_of_one():
    assert sign_flip_p(np.zeros(20), 0) == 1


def six_subjects():
    """Their labels, two detectors' predictions, and the two's confusions."""
    rng = np.random.default_rng(0)
    label = (rng.random((6, 40)) < rng.uniform(0.2, 0.6, (6, 1))).astype(int)
    both = [np.where(rng.random(label.shape) < p, label, 1 - label) for p in (0.8, 0.7)]
    owner = np.repeat(range(6), 40)
    return label, both, [count_confusions(label.ravel(), p.ravel(), owner, 6) for p in both]


def test_a_test_of_means_equals_swapping_whole_subjects():
    label, (first, second), sides = six_subjects()

    def score(predicted):
        return np.mean(list(map(balanced_accuracy_score, label, predicted)))

    swaps = (np.arange(2**6)[:, None, None] >> np.arange(6)[:, None] & 1) == 1
    null = [score(np.where(s, second, first)) - score(np.where(s, first, second)) for s in swaps]
    found = paired_test(*sides, False, 500, 0)
    assert found["difference"] == pytest.approx(null[0])
    assert found["p"] == np.mean(np.abs(null) >= abs(null[0]) - 1e-12)
    assert found["ci_low"] < found["difference"] < found["ci_high"]


def test_a_pooled_difference_is_that_of_scikit_learn():
    label, both, sides = six_subjects()
    first, second = (balanced_accuracy_score(label.ravel(), p.ravel()) for p in both)
    found = paired_test(*sides, True, 500, 0)
    assert found["difference"] == pytest.approx(first - second)
    assert found["ci_low"] < found["difference"] < found["ci_high"]


def test_with_equal_classes_in_all_subjects_the_jackknife_is_the_paired_t_test():
    gained = np.random.default_rng(0).integers(-8, 12, (15, 2))
    expected = stats.ttest_1samp((gained / [80, 20]).mean(axis=1), 0).pvalue
    assert jackknife_test(gained, np.tile([80, 20], (15, 1)))[1] == pytest.approx(expected)


def pooled_p(first_logits, second_logits, rng):
    """Ten of 29 subjects have drowsy epochs. The logits are of the alert and the drowsy recall."""
    epochs = np.column_stack([np.full(29, 600), np.r_[5:125:12, [0] * 19]])
    leanings = rng.normal(0, 1.5, (29, 1)) + rng.normal(0, 1, (2, 29, 1))
    logits = np.array([first_logits, second_logits])[:, None] + leanings * [1, -1]
    right = rng.binomial(epochs, expit(logits))
    return jackknife_test(right[0] - right[1], epochs)[1]


def test_a_more_cautious_detector_is_not_called_better_but_one_above_chance_is():
    rng = np.random.default_rng(0)
    equal = np.array([pooled_p((3, 1), (1, 3), rng) for _ in range(3000)])
    assert 0.02 < np.mean(equal < 0.05) < 0.07
    assert np.mean(equal < 0.002) < 0.005
    assert np.median([pooled_p((2, 2), (20, -20), rng) for _ in range(100)]) < 0.001


def test_one_drowsy_subject_or_two_who_agree_prove_nothing():
    assert jackknife_test(np.array([[0, 9], [0, 0]]), np.array([[9, 9], [9, 0]]))[1] == 1
    assert jackknife_test(np.array([[0, 9], [0, 9]]), np.full((2, 2), 9))[1] == 0.5
