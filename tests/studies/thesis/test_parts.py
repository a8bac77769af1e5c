import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

from tests.support import DATASET, ENTRY, blink_wave, channel, cleaned, config_with
from vigilflow.core.errors import InputError
from vigilflow.evaluation.metrics import spearman
from vigilflow.studies.thesis import ThesisSettings
from vigilflow.studies.thesis.inputs import features_of, subject_inputs
from vigilflow.studies.thesis.models import SubjectModels, quantise
from vigilflow.studies.thesis.tables import agreement_table, hit_statistics


def inputs(gap_s, duration_s=200, eog_s=200, features=None, **study):
    rng = np.random.default_rng(0)
    blinks_s = [(start + rng.random(), 0.25) for start in range(1, duration_s - 2, 3)]
    eog = rng.normal(0, 3, duration_s * 128) + 250 * blink_wave(duration_s, 128, blinks_s) + 400
    eog[round(gap_s[0] * 128) : round(gap_s[1] * 128)] = 0
    recording = cleaned(
        channel("VEOG", eog[: eog_s * 128], 128), channel("lane", rng.random(duration_s * 25), 25)
    )
    study, features = ThesisSettings(**study), config_with(features=features)["features"]
    return subject_inputs(lambda _: recording, [ENTRY], DATASET, features, study)[0], study


def test_a_rezeroing_gap_is_bridged_without_a_trace():
    whole, bridged = (inputs(gap_s)[0] for gap_s in ((0, 0), (65, 71.3)))
    features = features_of(bridged)
    assert list(features) == ["amplitude", "velocity", "frequency", "lane_variance"]
    assert (list(features.min()), list(features.max())) == ([0] * 4, [1] * 4)
    assert features.notna().all(axis=None)
    unscaled = whole.filter(like="unscaled/")
    np.testing.assert_allclose(bridged[unscaled.columns], unscaled, rtol=0.15)


def test_the_frequency_is_the_thesiss_unless_the_config_names_another():
    usual, magnitude, centroid = (
        inputs((0, 0), features=features)[0]["unscaled/frequency"]
        for features in ({}, {"eog_frequency": "magnitude"}, {"eog_frequency": "centroid"})
    )
    assert usual.equals(magnitude) and not usual.equals(centroid)


def test_a_long_gap_is_an_error_or_missing_epochs():
    with pytest.raises(InputError, match=r"VEOG has no usable signal from 57.0 to 103.0 s"):
        inputs((57, 103))
    epochs, study = inputs((57, 103), long_gaps="missing", states=[2], restarts=2)
    assert list(epochs.loc[epochs["feature/amplitude"].isna(), "time_s"]) == [80, 100]
    assert epochs["feature/lane_variance"].notna().all()
    states = SubjectModels(epochs, study, 0).tables()["states"]
    assert set(states.groupby(["variant", "distribution"]).size()) == {10}


def test_a_signal_that_ends_early_has_a_long_gap():
    with pytest.raises(InputError, match=r"from 80.0 to 200.0 s"):
        inputs((0, 0), eog_s=80)
    assert inputs((0, 0), eog_s=80, long_gaps="missing")[0]["kds"].count() == 4


def test_a_gap_within_the_limit_is_bridged_even_over_a_whole_window():
    epochs, _ = inputs((57, 103), max_gap_s=60)
    np.testing.assert_allclose(np.diff(epochs["feature/velocity"][2:6], n=2), 0, atol=1e-9)


def test_a_short_recording_says_which_models_it_cannot_carry():
    epochs, study = inputs((0, 0), duration_s=100, restarts=2)
    criteria = SubjectModels(epochs, study, 0).tables()["criteria"]
    assert (criteria["log_likelihood"].notna() == (criteria["states"] == 2)).all()
    assert criteria["warning"].iloc[-1] == "Not fitted: 5 windows of 20 s are too few."


def test_hits_against_chance_worked_by_hand():
    drowsiest = np.array([0, 0, 0, 0, 0, 1, 1, 0], bool)
    result = hit_statistics(drowsiest, np.array([1, 0, 0, 0, 0, 2, 1, 0.0]))
    assert result == {"hits": 4, "hit_share": 0.75, "chance_share": 0.25, "hit_p": 1 / 8}


def test_rank_correlation_equals_scipy():
    states, values = pd.Series([0, 0, 1, 2, 2, 1]), pd.Series([1, 3, 2, 9, np.nan, 3])
    assert spearman(states, values) == pytest.approx(
        spearmanr(states, values, nan_policy="omit")[0]
    )
    assert np.isnan(spearman(states, values * 0))


def test_quantising_keeps_clusters_apart_and_missing_rows_missing():
    features = pd.DataFrame({"a": [0, 0.1, 1, 0.9, np.nan, 1], "b": [0, 0, 1, 1, np.nan, np.nan]})
    symbols = quantise(features, 2, 0)["symbol"]
    assert symbols[0] == symbols[1] != symbols[2] == symbols[3] == symbols[5]
    assert np.isnan(symbols[4])


def test_states_ordered_by_kds_are_not_scored_against_it():
    epochs, study = inputs((0, 0), order_by="kds", states=[2], restarts=2)
    epochs["kds"] = 100 * epochs["feature/velocity"]
    scored = agreement_table(SubjectModels(epochs, study, 0).tables()["states"], epochs)
    assert set(scored.loc[scored["variant"] == "thesis", "ordered_by"]) == {"kds"}
    assert (scored["kds_spearman"].isna() == (scored["ordered_by"] == "kds")).all()


def test_an_eyelid_lost_for_the_length_of_a_closure_is_no_gap():
    blinks_s = [(start_s, 0.25) for start_s in range(1, 198, 3)]
    opening = 10 - 10 * blink_wave(200, 30, blinks_s) + np.random.default_rng(0).random(6000) / 9
    opening[30 * 63 : 30 * 75] = np.nan
    recording, features = cleaned(channel("eyelid", opening, 30)), config_with()["features"]
    kds = subject_inputs(lambda _: recording, [ENTRY], DATASET, features, ThesisSettings())[0][
        "kds"
    ]
    assert kds.notna().all() and kds[2] == 0 < kds[3]
