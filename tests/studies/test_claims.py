import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binomtest, ttest_1samp

from vigilflow.studies.findings import Claim, caveat_if_at_chance, claims_table, paired_difference


def test_a_verdict_follows_students_interval():
    effects = [[0.2, 0.3, 0.25, np.nan], [-0.2, -0.3, -0.25], [0.3, -0.2, 0.1], [0.5], []]
    table = claims_table(
        Claim("claim", "effect", pd.Series(values, dtype=float)) for values in effects
    )
    assert list(table["verdict"]) == ["holds", "fails", "unclear", "untested", "untested"]
    assert list(table["holds"]) == [True, False, False, False, False]
    assert list(table["reason"].notna()) == [False, False, False, True, True]
    expected = ttest_1samp(effects[2], 0).confidence_interval()
    assert tuple(table.loc[2, ["ci_low", "ci_high"]]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("lead", "verdict"),
    [([0.2, 0.3, 0.25], "fails"), ([0.2, -0.1, 0.25], "untested"), ([-0.2, -0.21], "untested")],
)
def test_a_part_is_judged_only_if_the_method_beats_majority(lead, verdict):
    obstacle = caveat_if_at_chance(pd.Series(lead), "It")
    row = claims_table([Claim("claim", "effect", pd.Series([-0.02, -0.021]), obstacle)]).iloc[0]
    assert (row["verdict"], row["value"]) == (verdict, pytest.approx(-0.0205))
    low, high = ttest_1samp(lead, 0).confidence_interval()
    assert (f"[{low:.3f}, {high:.3f}]" in str(row["reason"])) == (verdict == "untested")


def test_differences_are_paired_by_subject():
    rows = [("a", "new", 5), ("a", "new", 7), ("a", "old", 1), ("b", "old", 9), ("a", "other", 99)]
    difference = paired_difference(
        pd.DataFrame(rows, columns=["subject", "model", "x"]), "x", "model", ["new"], ["old"]
    )
    assert difference.dropna().to_dict() == {"a": 5}


def test_only_cells_with_both_sides_count():
    rows = [("a", 1, "new", 3), ("a", 1, "old", 2), ("a", 2, "old", -50)]
    table = pd.DataFrame(rows, columns=["subject", "cell", "model", "x"])
    assert paired_difference(table, "x", "model", ["new"], ["old"], within=["cell"]).to_dict() == {
        "a": 1
    }


def left_out_accuracies(rng, effect, subjects=12, length=60):
    """Each subject's balanced accuracy from a linear model of the others."""
    label = np.resize([-1] * 10 + [1] * 10, length)
    noise = lfilter([1], [1, -0.8], rng.standard_t(4, (subjects, length, 2)), axis=1)
    features = noise + 0.5 * noise[..., :1] + effect * label[:, None]
    accuracies = []
    for subject, tested in enumerate(features):
        training = np.concatenate(np.delete(features, subject, axis=0))
        weights = np.linalg.lstsq(training, np.tile(label, subjects - 1), rcond=None)[0]
        accuracies.append(np.mean(np.sign(tested @ weights) == label))
    return pd.Series(accuracies)


def test_models_that_share_their_training_keep_the_level_on_noise():
    rng = np.random.default_rng(0)

    def decided(cohorts, shares_training):
        claims = (
            Claim("", "", scores - 0.5, shares_training=shares_training) for scores in cohorts
        )
        return (claims_table(claims)["verdict"] != "unclear").mean()

    noise = [left_out_accuracies(rng, 0) for _ in range(400)]
    assert decided(noise, True) < 0.08
    assert decided(noise, False) > 0.1
    assert decided([left_out_accuracies(rng, 1) for _ in range(30)], True) > 0.9


@pytest.mark.parametrize(
    ("first", "second", "lead"),
    [(0.8, 0.6, 0.2), (0.55, 0.2, 0.05), (0.2, 0.55, -0.05), (0.45, 0.2, 0)],
)
def test_a_lead_counts_only_above_chance(first, second, lead):
    spread = np.array([-0.1, 0, 0.1])
    scores = {"subject": [*"abcabcd"], "x": [*(first + spread), *(second - spread), 0]}
    table = pd.DataFrame(scores).assign(model=["new"] * 3 + ["old"] * 4)
    difference = paired_difference(table, "x", "model", ["new"], ["old"], chance=0.5)
    assert difference.tolist() == pytest.approx(lead + 2 * spread)


@pytest.mark.parametrize(("subjects", "verdict"), [(2, "untested"), (5, "untested"), (6, "holds")])
def test_subjects_who_agree_exactly_count_as_in_a_sign_test(subjects, verdict):
    lead = pd.Series([0.1 + 0.2] + [0.3] * (subjects - 1))
    assert claims_table([Claim("claim", "effect", lead)])["verdict"].item() == verdict
    assert (caveat_if_at_chance(lead, "It") is None) == (verdict == "holds")
    assert (binomtest(subjects, subjects).pvalue < 0.05) == (verdict == "holds")
