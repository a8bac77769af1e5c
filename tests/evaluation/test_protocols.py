import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.evaluation.cohorts import epochs, evaluated
from tests.leaks import LEAKY, train_on_test_epochs
from tests.support import fitting
from vigilflow.evaluation import scoring
from vigilflow.evaluation.fitting import gap_epochs
from vigilflow.evaluation.protocols import PROTOCOLS, Design, EpochIndex

COHORTS = st.lists(st.lists(st.integers(1, 60), min_size=1, max_size=3), min_size=1, max_size=5)


def indexed(lengths):
    sizes = [
        (f"s{number}", size) for number, of_subject in enumerate(lengths) for size in of_subject
    ]
    counts = [size for _, size in sizes]
    recording = np.repeat(range(len(sizes)), counts)
    return EpochIndex(np.repeat([s for s, _ in sizes], counts), recording, recording)


def assert_apart(index, first, second, gap):
    together = index.recording[first][:, None] == index.recording[second]
    assert (np.abs(first[:, None] - second)[together] > gap).all()


@pytest.mark.parametrize("name", ["chronological", "blocked-kfold", "cross-session"])
@given(lengths=COHORTS, gap=st.integers(0, 9), ratio=st.floats(0.1, 0.9), count=st.integers(2, 6))
def test_within_a_subject_a_gap_separates_all_parts(name, lengths, gap, ratio, count):
    index, protocol, design = indexed(lengths), PROTOCOLS[name], Design(gap, count, ratio)
    folds = protocol.folds(index, "s0", design)
    for fold in folds:
        inner = protocol.validation(index, fold, design)
        assert set(index.subject[np.r_[fold.train, fold.test]]) <= {"s0"}
        assert set(np.r_[inner.train, inner.test]) <= set(fold.train)
        assert_apart(index, fold.train, fold.test, gap)
        assert_apart(index, inner.train, inner.test, gap)
        assert not set(index.with_lead_in(fold.test, gap)) & set(fold.train)
        assert not set(index.with_lead_in(inner.test, gap)) & {*inner.train, *fold.test}
    if name != "chronological":
        assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(sum(lengths[0])))


@pytest.mark.parametrize("name", ["chronological", "blocked-kfold"])
def test_a_gap_that_is_one_epoch_short_is_seen(name):
    index = indexed([[30]])
    fold = PROTOCOLS[name].folds(index, "s0", Design(3, 3, 0.5))[0]
    with pytest.raises(AssertionError):
        assert_apart(index, fold.train, fold.test, 4)


def test_chronological_cuts_each_recording_by_time():
    (fold,) = PROTOCOLS["chronological"].folds(indexed([[10, 20]]), "s0", Design(2, 5, 0.5))
    assert list(fold.train) == [*range(5), *range(10, 20)]
    assert list(fold.test) == [7, 8, 9, *range(22, 30)]


@LEAKY
@given(lengths=COHORTS)
def test_across_subjects_no_subject_is_on_both_sides(leaky, lengths):
    index, protocol, design = indexed(lengths), PROTOCOLS["leave-subject-out"], Design(0, 5)
    with pytest.MonkeyPatch.context() as patch:
        if leaky:
            train_on_test_epochs(patch)
        (fold,) = PROTOCOLS["leave-subject-out"].folds(index, "s0", design)
    inner = protocol.validation(index, fold, design)
    sides = [set(index.subject[rows]) for rows in (fold.test, inner.train, inner.test)]
    assert sides[0] == {"s0"}
    assert len(set().union(*sides)) == len(lengths)
    assert (sum(map(len, sides)) > len(lengths)) == leaky


def test_the_gap_covers_the_reference_and_the_longest_window():
    config = fitting(reference={"kind": "reaction-time", "window_s": 60, "lookahead_s": 3})
    assert gap_epochs({"band-power"}, config) == 32
    # 60 s of closures under a sequence of five epochs reach back 66 s before the epoch itself.
    assert gap_epochs({"band-power", "eyelid-closure"}, config) == 33


def test_the_grid_point_is_chosen_by_validation():
    table = epochs(classes=3, effect=3, length=240)
    table["label"] = 1.0 * (table["label"] == 1)
    _, folds = evaluated(table, "ghmm", "leave-subject-out")
    assert list(folds.loc[folds["chosen"], "states"]) == [3, 3, 3]
    unknown = scoring.mark_chosen(folds.assign(validation_loss=np.nan))
    assert list(unknown.loc[unknown["chosen"], "states"]) == [2, 2, 2]


def test_a_subject_with_one_class_is_reported_and_stops_nothing():
    table = epochs()
    table.loc[table["subject"] == "s1", "label"] = 0.0
    notes = scoring.notes_on(*evaluated(table, "class-hmm", "blocked-kfold"))
    assert notes[["subject", "note"]].to_numpy().tolist() == [
        ["s1", "Not scored: the training part has only one class."]
    ]
    predictions, folds = evaluated(table, "class-hmm", "leave-subject-out")
    assert predictions["subject"].nunique() == 3
    assert list(scoring.notes_on(predictions, folds)["subject"]) == ["s1"]


@pytest.mark.parametrize("detector", ["logistic", "majority"])
def test_a_subject_with_other_channels_is_scored_by_no_detector(detector):
    table = epochs(features=1)
    table["other/x"] = table["table/0"].where(table["subject"] == "s2")
    table["table/0"] = table["table/0"].mask(table["subject"] == "s2")
    predictions, folds = evaluated(table, detector, "leave-subject-out")
    assert set(predictions["subject"]) == {"s0", "s1"}
    assert "no feature has signal in both" in scoring.notes_on(predictions, folds)["note"].item()
