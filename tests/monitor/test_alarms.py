"""Hysteresis, the choice of a threshold, and the forecast."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vigilflow.monitor.alarms import (
    AlarmRule,
    Alarms,
    AlarmTally,
    HeldOutRun,
    Trend,
    choose_rule,
    fit_forecast,
    forecast,
    future_outcomes,
)

EPOCH_S = 5.0


def warned(scores, rule):
    return "".join(".W"[int(on)] for on in Alarms([rule], EPOCH_S).run(np.array(scores))[0])


def test_a_warning_ends_only_well_below_its_threshold_and_after_a_while():
    # A threshold of 0.75 has odds of 3, so the release is at 0.5.
    scores = [0.7, 0.8, 0.6, 0.51, 0.4, 0.4, 0.6, 0.4, 0.4, 0.4, 0.7, 0.75]
    assert warned(scores, AlarmRule(0.75, 0)) == ".WWWWWWWW..W"


def test_a_hold_passes_over_blips():
    assert warned([0.9, 0.9, 0.7, 0.9, 0.9, 0.9, 0.7], AlarmRule(0.75, 10)) == ".....WW"


def runs(seed, count=20, ceilings=(1.0,)):
    """Half an hour each, with one episode of three minutes."""
    rng, made = np.random.default_rng(seed), []
    for number in range(count):
        label = 1.0 * (abs(np.arange(360) - rng.integers(60, 300)) < 18)
        noise = np.convolve(rng.normal(size=365), np.ones(6) / 6**0.5, "valid")
        sure, ceiling = 1 / (1 + np.exp(1 - 3 * label - noise)), ceilings[number % len(ceilings)]
        made.append(HeldOutRun(ceiling * sure, 1 * (sure > 0.5), label, label, ceiling))
    return made


def tally_of(rule, recordings):
    alarms = Alarms([rule], EPOCH_S)
    return AlarmTally.of(((run.label, alarms.run(run.score)[0]) for run in recordings), EPOCH_S)


@pytest.mark.parametrize("rate", [2, 6])
def test_the_chosen_rate_of_false_alarms_holds_on_new_recordings(rate):
    rule, promised = choose_rule(runs(0), EPOCH_S, rate)
    assert 0.6 * rate < promised.false_alarms / promised.alert_h <= rate
    found = tally_of(rule, runs(1, count=60))
    assert found.false_alarms / found.alert_h == pytest.approx(rate, rel=0.4)
    assert len(found.leads_s) > 0.9 * found.episodes


def test_a_warning_that_never_ends_does_not_pass_for_few_false_alarms():
    always_raised = [run._replace(level=np.ones(360, int)) for run in runs(0, count=5)]
    rule = choose_rule(always_raised, EPOCH_S, 4)[0]
    assert warned(runs(1)[0].score, rule).count("W") < 120


def test_a_threshold_is_within_reach_of_a_detector_with_a_lower_ceiling():
    rule = choose_rule(runs(0, ceilings=(0.8, 0.95)), EPOCH_S, 2, ceiling=0.7)[0]
    found = tally_of(rule, runs(1, ceilings=(0.7,)))
    assert len(found.leads_s) > 0.9 * found.episodes


def test_a_score_with_two_values_warns_by_its_staying():
    # Five blips of 50 s before an episode of three minutes.
    label = 1.0 * (np.arange(360) >= 324)
    score = np.maximum(label, (np.arange(360) % 60 < 10) & (np.arange(360) < 300))
    rule, tally = choose_rule([HeldOutRun(score, score, label, label)], EPOCH_S, 2)
    assert (rule.hold_s, tally.leads_s.tolist(), tally.false_alarms) == (60, [-60], 0)


@pytest.mark.parametrize("constant", [0.0, 0.3, 1.0])
def test_a_useless_score_gives_no_false_alarms_if_none_is_allowed(constant):
    score = np.full(360, constant)
    useless = [run._replace(score=score, level=1 * (score > 0.5)) for run in runs(0, count=2)]
    assert tally_of(choose_rule(useless, EPOCH_S, 0)[0], useless).false_alarms == 0


@given(st.lists(st.sampled_from([0, 0, 0, 1, 2, np.nan]), min_size=1, max_size=40))
def test_an_outcome_is_about_the_next_minute_only(labels):
    drowsy, known = future_outcomes(np.array(labels, float), np.array(labels, float), EPOCH_S)
    ahead = [labels[now + 1 : now + 13] for now in range(len(labels))]
    assert drowsy.tolist() == [any(label > 0 for label in labels_ahead) for labels_ahead in ahead]
    np.testing.assert_allclose(
        known, [sum(label >= 0 for label in labels_ahead) / 12 for labels_ahead in ahead]
    )


def test_forecasts_are_calibrated_and_beat_persistence_on_new_recordings():
    coefficients, said, happened, level = fit_forecast(runs(0), EPOCH_S), [], [], []
    for run in runs(1):
        trend = Trend(EPOCH_S)
        said += [forecast(trend.step(score), coefficients) for score in run.score]
        happened += [*future_outcomes(run.label, run.reference, EPOCH_S)[0]]
        level += [*run.level]
    said, happened = np.array(said), np.array(happened)
    for group, tolerance in (said < 0.1, 0.03), (said > 0.5, 0.15), (said > 0, 0.02):
        assert said[group].mean() == pytest.approx(happened[group].mean(), abs=tolerance)
    assert np.mean((said - happened) ** 2) < 0.5 * np.mean(level != happened)


def test_a_higher_score_never_lowers_the_forecast():
    """Here the score is high only just after each episode, which would turn its sign."""
    label = 1.0 * (np.arange(3000) % 300 < 20)
    score = np.where(np.roll(label, 25) > 0, 0.9, 0.2)
    coefficients = fit_forecast([HeldOutRun(score, 1 * (score > 0.5), label, label)], EPOCH_S)
    assert min(coefficients[:-1]) >= 0
