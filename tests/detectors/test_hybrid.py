import json
from dataclasses import replace
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import sem
from sklearn.linear_model import LogisticRegression
from sklearn.linear_model import Ridge as PeerRidge

from tests.evaluation.cohorts import epochs, evaluated
from tests.support import fitting
from vigilflow.detectors.context import Scales, TrailingMeans
from vigilflow.detectors.hybrid import HybridHMM, ensemble
from vigilflow.detectors.hybrid.ensemble import TrainingContext
from vigilflow.detectors.hybrid.readout import (
    Chain,
    Softmax,
    estimate_transitions,
    forward_filter,
    select_by_one_se_rule,
)
from vigilflow.detectors.interface import Sequences, Targets
from vigilflow.evaluation.cohort import Cohort
from vigilflow.evaluation.fitting import setup_for


@given(seed=st.integers(0, 1000), cut=st.integers(1, 299), gaps=st.sampled_from([0, 0.02, 0.2]))
def test_trailing_means_equal_pandas_in_any_chunks(seed, cut, gaps):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((300, 2)) < gaps, np.nan, rng.normal(size=(300, 2)))
    means = TrailingMeans([8.0], 2.0)
    chunked = np.vstack([means.advance(part)[0] for part in np.split(values, [cut])])
    expected = pd.DataFrame(values).ewm(alpha=1 - np.exp(-0.25)).mean().fillna(0)
    np.testing.assert_allclose(chunked, expected, rtol=0.01)


def test_the_filter_equals_a_sum_over_all_paths():
    rng = np.random.default_rng(0)
    evidence, transitions = rng.random((5, 3)), rng.dirichlet(np.ones(3), 3)
    start, expected = rng.dirichlet(np.ones(3)), np.zeros(3)
    for path in product(range(3), repeat=5):
        steps = transitions[path[:-1], path[1:]]
        expected[path[-1]] += start[path[0]] * steps.prod() * evidence[range(5), path].prod()
    filtered = forward_filter(np.log(evidence), transitions, start)
    np.testing.assert_allclose(filtered[-1], expected / expected.sum())


def test_transitions_bridge_unlabelled_epochs_but_not_recordings():
    label = np.array([0, 0, np.nan, np.nan, 2, 2, 0, 0])
    transitions = estimate_transitions(label, np.array([6, 2]), np.array([0, 2]))
    np.testing.assert_allclose(transitions, [[5 / 7, 2 / 7], [1 / 3, 2 / 3]])


@pytest.mark.parametrize("rows", [12, 200])
def test_ridge_equals_scikit_learn_with_few_and_many_rows(rows, monkeypatch):
    monkeypatch.setattr(ensemble, "_PENALTIES", np.array([0.01]))
    rng = np.random.default_rng(0)
    inputs, target, weight = rng.normal(size=(rows, 20)), rng.normal(size=rows), rng.random(rows)
    out = np.arange(rows) % 3 == 0
    ridge = ensemble.Ridge.fit(ensemble.RegressionProblem(inputs, target, weight, out[:, None]))
    centred = inputs - np.average(inputs, 0, weight)
    peer = PeerRidge(0.01 * weight @ (centred**2).sum(axis=1))
    peer.fit(inputs[~out], target[~out], weight[~out])
    training_mean = np.average(target[~out], weights=weight[~out])
    np.testing.assert_allclose(ridge.predict(inputs, 0), peer.predict(inputs) - training_mean)


def test_the_softmax_equals_a_balanced_logistic_regression():
    rng = np.random.default_rng(0)
    label = rng.random(2000) < 0.1
    index = rng.normal(label, 1)
    weights = np.column_stack([~label / (~label).sum(), label / label.sum()])
    terms = index[:, None, None] * np.array([[0], [1]])
    probabilities = np.exp(Softmax.fit(terms, weights).log_probabilities(terms))
    peer = LogisticRegression(class_weight="balanced").fit(index[:, None], label)
    np.testing.assert_allclose(probabilities, peer.predict_proba(index[:, None]), atol=0.01)


@pytest.mark.parametrize(("errors", "expected"), [(0.99, 0), (1.01, 1)])
def test_a_later_candidate_must_win_by_the_standard_error_of_the_blocks(errors, expected):
    rng = np.random.default_rng(0)
    block, shared, excess = np.repeat(range(6), 50), rng.normal(size=300), rng.normal(size=300)
    # The last block has no labels.
    means = excess.reshape(6, 50).mean(axis=1)[:5]
    excess += errors * sem(means) - means.mean()
    losses = np.array([shared + excess, shared])
    assert select_by_one_se_rule(losses, 1.0 * (block < 5), block) == expected


def chain_of_cohort(seed, drowsy_subjects, episodes, personal):
    """Fit a chain to 15 subjects. `personal` is the share of the index's error that is slow."""
    rng = np.random.default_rng(seed)
    label = np.zeros((15, 120))
    label[:drowsy_subjects] = np.arange(120) * 2 * episodes // 120 % 2
    drift = lfilter([0.3], [1, -0.95], rng.normal(size=label.shape))
    slow, quick = 0.5 * (rng.standard_t(4, (15, 1)) + drift), rng.standard_t(4, label.shape)
    index = 1.5 * label + personal * slow + (1 - personal) * quick
    targets = Targets(label.ravel(), label.ravel(), np.repeat(np.arange(15) % 5, 120))
    return Chain.fit(index.ravel(), targets, np.full(15, 120))


def test_a_few_drowsy_people_seldom_choose_a_strong_filter_by_luck():
    # Their errors are slow, so successive epochs add next to no evidence.
    few = [chain_of_cohort(seed, drowsy_subjects=3, episodes=1, personal=1) for seed in range(30)]
    assert np.mean([chain.temper < 0.3 for chain in few]) > 0.6
    many = [chain_of_cohort(seed, drowsy_subjects=15, episodes=5, personal=0) for seed in range(5)]
    assert {chain.temper for chain in many} == {1}


def rare_episodes(effect):
    """Return a cohort that is drowsy for a fifth of the time, which only one feature shows."""
    table = epochs(subjects=6, length=600, classes=5, run=20, effect=0)
    table["label"] = table["reference"] = 1.0 * (table["label"] == 4)
    table["table/0"] += effect * table["label"]
    return table


def test_its_scores_are_calibrated_and_time_helps_it_past_logistic():
    table = rare_episodes(effect=1)
    predictions, plain = (
        evaluated(table, name, "leave-subject-out", subject_folds=3)[0]
        for name in ("hybrid-hmm", "logistic")
    )
    score = predictions["score_at_base_rate"]
    bins = predictions.groupby(np.digitize(score, [0.1, 0.3, 0.6]))[[score.name, "label"]].mean()
    assert len(bins) == 4
    np.testing.assert_allclose(bins[score.name], bins["label"].astype(float), atol=0.07)
    recalls = [
        (p["predicted"] == p["label"]).groupby(p["label"]).mean() for p in (predictions, plain)
    ]
    assert recalls[0].mean() > recalls[1].mean() + 0.08


@pytest.mark.parametrize("sign", [1, -1])
def test_a_continuous_reference_is_estimated_whichever_way_it_runs(sign):
    table = epochs(subjects=4, length=300, effect=0)
    level = np.sin(table["time_s"] / 40 + table.index // 300)
    table["table/0"] = 0.3 * table["table/0"] + level
    table["reference"] = sign * (400 + 100 * level)
    table["label"] = np.select([level < -0.3, level > 0.3], [0, 1], np.nan)
    predictions = evaluated(table, "hybrid-hmm", "leave-subject-out", subjects=["s0"])[0]
    assert np.sqrt(np.mean((predictions["estimate"] - predictions["reference"]) ** 2)) < 20
    assert (predictions["predicted"] == predictions["label"]).mean() > 0.97


@pytest.mark.parametrize("calibrated", [False, True])
def test_stored_as_text_and_followed_in_chunks_it_predicts_the_same(calibrated):
    cohort = Cohort.of(epochs(classes=3))
    cohort = cohort.calibrated(10) if calibrated else cohort
    setup = setup_for(fitting(), {}, classes=4)
    detector, rows = HybridHMM(setup), np.arange(120, 720)
    detector.fit(cohort.sequences(rows), cohort.targets(rows))
    expected = detector.predict(cohort.sequences(np.arange(120)))
    record = json.loads(json.dumps(detector.to_dict(), allow_nan=False))
    follower = HybridHMM.from_dict(setup, record).follower()
    chunks = [follower.advance(cohort.sequences(r)) for r in np.split(np.arange(120), [1, 1, 50])]
    for pieces, wanted in zip(zip(*chunks, strict=True), expected, strict=True):
        np.testing.assert_allclose(np.concatenate(pieces), wanted, atol=1e-9)


def test_a_context_is_computed_once_unless_it_is_too_large_to_hold(monkeypatch):
    table, passes, scores = epochs(subjects=3), [], []
    pieces = mock.create_autospec(TrainingContext.pieces, side_effect=TrainingContext.pieces)
    monkeypatch.setattr(TrainingContext, "pieces", pieces)
    for most in (ensemble._MOST_HELD_VALUES, 0):
        monkeypatch.setattr(ensemble, "_MOST_HELD_VALUES", most)
        predictions = evaluated(table, "hybrid-hmm", "leave-subject-out", subjects=["s0"])[0]
        scores.append(predictions["score"].tolist())
        passes.append(pieces.call_count - sum(passes))
    assert passes == [1, 2]
    assert scores[0] == scores[1]


@pytest.mark.parametrize("drowsy", [[0], [5, 6, 7], [0, 59]])
def test_a_class_with_next_to_no_epochs_stops_nothing(drowsy):
    table = epochs(subjects=1, length=100, run=10).query("recording == 'a'")
    table["label"] = table["reference"] = 1.0 * table.index.isin(drowsy)
    predictions, _ = evaluated(table, "hybrid-hmm", "chronological")
    assert len(predictions)
    assert predictions["score"].between(0, 1).all()


@pytest.mark.slow
def test_a_weak_effect_in_very_many_features_with_gaps_is_found():
    table = epochs(subjects=4, length=48, features=900, effect=0.2)
    table.iloc[::3, :450] = np.nan
    predictions, _ = evaluated(table, "hybrid-hmm", "leave-subject-out", subject_folds=2)
    assert (predictions["predicted"] == predictions["label"]).groupby(
        predictions["label"]
    ).mean().min() > 0.8


def test_held_out_predictions_know_nothing_of_their_own_targets():
    rng = np.random.default_rng(0)
    subject = np.repeat(range(5), 100)
    inputs = rng.normal(size=(5, 40))[subject] + rng.normal(size=(500, 40))
    held_out, target = subject[:, None] == np.arange(5), rng.normal(size=5)[subject]
    slopes = []
    for moved in (target, target + 9 * held_out[:, 0]):
        problem = ensemble.RegressionProblem(inputs, moved - moved.mean(), np.ones(500), held_out)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(ensemble, "_PENALTIES", np.array([0.01]))
            slopes.append([ensemble.Ridge.fit(problem).predict(inputs, fit) for fit in (0, 1)])
    without_them, with_them = zip(*slopes, strict=True)
    np.testing.assert_allclose(*without_them, atol=1e-9)
    assert not np.allclose(*with_them, atol=0.1)


def test_a_few_spikes_do_not_flatten_a_feature():
    table = epochs(subjects=4, length=240, run=24, features=1)
    table.loc[::400, "table/0"] = 1e6
    predictions, _ = evaluated(table, "hybrid-hmm", "leave-subject-out", subjects=["s1"])
    cohort = Cohort.of(table)
    scales = Scales.fit(cohort.sequences(np.arange(len(table))))
    assert 0.5 < np.subtract(*np.percentile(scales.features(cohort.features), [75, 25])) < 2
    assert (predictions["predicted"] == predictions["label"]).mean() > 0.9


def two_devices():
    """Return a cohort with two features of the EEG and two of an eye tracker."""
    table = epochs(subjects=5, length=300, run=30, effect=0.5)
    names = {"table/0": "band-power/a", "table/1": "band-power/b"}
    return table.rename(columns=names | {"table/2": "pupil/c", "table/3": "pupil/d"})


@pytest.mark.parametrize("lost_from_s", [0, 300])
def test_without_one_device_it_is_as_good_as_a_model_of_the_other(lost_from_s):
    table = two_devices()
    table[["pupil/c", "pupil/d"]] += 3 * table[["label"]].to_numpy()
    lost = (table["subject"] == "s0") & (table["time_s"] > lost_from_s)
    table.loc[lost, ["pupil/c", "pupil/d"]] = np.nan
    briers = []
    for variant in (table, table.drop(columns=["pupil/c", "pupil/d"])):
        predictions = evaluated(variant, "hybrid-hmm", "leave-subject-out", subjects=["s0"])[0]
        briers.append(
            ((predictions["score"] - predictions["label"])[predictions["time_s"] > 340] ** 2).mean()
        )
    assert briers[0] < briers[1] + 0.03 < 0.24


def test_a_stored_model_follows_through_a_loss_and_a_return():
    table = two_devices()
    table.loc[40:100, ["pupil/c", "pupil/d"]] = table.loc[80:150, "band-power/a"] = np.nan
    cohort = Cohort.of(table)
    setup = replace(setup_for(fitting(), {}, classes=2), features=cohort.names)
    detector, rows = HybridHMM(setup), np.arange(600, 1800)
    detector.fit(cohort.sequences(rows), cohort.targets(rows))
    expected = detector.predict(cohort.sequences(np.arange(200)))
    record = json.loads(json.dumps(detector.to_dict(), allow_nan=False))
    assert set(record["standby_ensembles"]) == {"EEG", "eye tracker"}
    follower = HybridHMM.from_dict(setup, record).follower()
    chunks = [follower.advance(cohort.sequences(np.array([row]))) for row in range(200)]
    for pieces, wanted in zip(zip(*chunks, strict=True), expected, strict=True):
        np.testing.assert_allclose(np.concatenate(pieces), wanted, atol=1e-9)


def test_only_heavy_tails_are_taken_logarithmically():
    normal = np.random.default_rng(0).normal(size=5000)
    features = np.column_stack([normal, np.exp(2 * normal), np.sinh(2 * normal), normal > 2])
    knees = Scales.fit(Sequences(features, np.arange(5000), np.array([5000]))).knees
    assert (knees > 0).tolist() == [False, True, True, False]
