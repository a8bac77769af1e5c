import pickle
import warnings

import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.metrics import recall_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, LinearSVC

from tests.evaluation.cohorts import epochs, evaluated
from vigilflow.core.errors import InputError, InputWarning
from vigilflow.core.registry import NotAPartError
from vigilflow.detectors import estimator as module
from vigilflow.detectors.adapters import as_detector
from vigilflow.pipeline.plan import Plan

FOREST = "sklearn.ensemble.RandomForestClassifier"


def lowest_recall(predictions):
    """Return the recall of the class that is recognised least often."""
    label = predictions["label"].astype(int)
    return recall_score(label, predictions["predicted"], average=None).min()


@pytest.mark.parametrize(
    ("path", "parameters"),
    [
        (FOREST, {"n_estimators": 20, "min_samples_leaf": 10}),
        ("sklearn.svm.LinearSVC", {}),
        ("sklearn.linear_model.LogisticRegression", {"class_weight": "balanced"}),
        ("sklearn.linear_model.LogisticRegression", {"class_weight": {"0": 1, "1": 9}}),
        ("sklearn.neighbors.NearestCentroid", {}),
    ],
)
def test_a_rare_class_counts_as_much_as_a_common_one(path, parameters):
    table = epochs(classes=10, length=480, effect=0)
    table["label"] = table["reference"] = 1.0 * (table["label"] == 0)
    table["table/0"] += 2 * table["label"]
    options = {"estimators": {path: parameters}, "subjects": ["s0"]}
    predictions, _ = evaluated(table, path, "leave-subject-out", **options)
    assert lowest_recall(predictions) > 0.7
    assert predictions.equals(evaluated(table, path, "leave-subject-out", **options)[0])


def test_a_classifier_that_cannot_take_the_data_gives_its_reason():
    _, folds = evaluated(epochs(), "sklearn.naive_bayes.MultinomialNB", "leave-subject-out")
    assert folds["problem"].str.contains("Negative values").all()


@pytest.mark.parametrize(
    ("compare", "words"),
    [
        ({"detectors": ["sklearn.ensemble.Forest"]}, "cannot be imported"),
        ({"detectors": [".ensemble.Forest"]}, "cannot be imported"),
        ({"detectors": ["os.getcwd"]}, "is not a scikit-learn classifier"),
        ({"detectors": ["sklearn.cluster.KMeans"]}, "is not a scikit-learn classifier"),
        ({"detectors": [FOREST], "estimators": {FOREST: {"trees": 3}}}, "'trees'"),
        ({"detectors": [FOREST], "estimators": {FOREST: {"max_depth": -1}}}, "'max_depth'"),
        ({"estimators": {FOREST: {}}}, "Add it there"),
        ({"protocols": ["cross-dataset"]}, "needs two data sets"),
    ],
)
def test_mistakes_are_found_before_any_job(compare, words):
    with pytest.raises(InputError, match=words):
        Plan({"compare": compare})


def evaluate_left_out(table, estimator, **options):
    """Return the first subject's predictions and fits under leave-subject-out."""
    return evaluated(table, estimator, "leave-subject-out", subjects=["s0"], **options)


@pytest.mark.parametrize(
    "estimator",
    [
        make_pipeline(PCA(4), SVC()),
        GridSearchCV(make_pipeline(PCA(4), LinearSVC()), {"linearsvc__C": [0.1, 1]}),
        GridSearchCV(LogisticRegression(), {"class_weight": ["balanced"]}, cv=2),
        make_pipeline(
            make_column_transformer(("passthrough", ["table/0", "x/flat"])), GaussianNB()
        ),
        LogisticRegression,
        Ridge(),
        make_pipeline(PCA(4), RidgeCV()),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_objects_of_any_kind_weigh_a_rare_class_equally_and_stay_unchanged(estimator):
    table = epochs(subjects=4, classes=10, length=360, effect=0).assign(**{"x/flat": 1.0})
    table["label"] = table["reference"] = 1.0 * (table["label"] == 0)
    table["table/0"] += 2 * table["label"]
    before = pickle.dumps(estimator)
    predictions, _ = evaluate_left_out(table, estimator)
    assert lowest_recall(predictions) > 0.7
    assert pickle.dumps(estimator) == before


def test_a_regressors_estimate_is_its_own_prediction_also_from_unlabelled_epochs():
    table = epochs(classes=3)
    table["label"] = table["label"].map({0: 0, 2: 1})
    predictions, _ = evaluate_left_out(table, LinearRegression())
    tested, features = table["subject"] == "s0", table.filter(like="/")
    peer = LinearRegression().fit(features[~tested], table.loc[~tested, "reference"])
    np.testing.assert_allclose(predictions["estimate"], peer.predict(features[tested]))
    assert (predictions["predicted"] == predictions["label"]).mean() == 1


def test_randomness_follows_the_seed_and_leaves_the_global_generator_alone():
    table, forest = epochs(effect=0.5), RandomForestClassifier(3)
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    first, again, other = (
        evaluate_left_out(table, forest, seed=seed)[0]["score"] for seed in (0, 0, 1)
    )
    assert first.equals(again) and not first.equals(other)
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize("by_blocks", [True, False], ids=["our blocks", "its own splitter"])
def test_a_search_is_not_fooled_by_neighbouring_epochs(by_blocks, monkeypatch):
    """The features tell each stretch apart and say nothing else, which flatters one neighbour."""
    table, best_scores = epochs(subjects=6, effect=0, features=12), []
    table[table.filter(like="/").columns] += (
        np.random.default_rng(1).normal(0, 9, (120, 12)).repeat(12, 0)
    )

    class Search(GridSearchCV):
        """A search that notes its best score."""

        def fit(self, X, y):
            """Search, and note the best score."""
            best_scores.append(super().fit(X, y).best_score_)
            return self

    if not by_blocks:
        monkeypatch.setattr(module, "_parameter_overrides", lambda *_: {})
    evaluate_left_out(
        table, Search(KNeighborsClassifier(), {"n_neighbors": [1]}, cv=KFold(shuffle=True))
    )
    assert max(best_scores) < 0.65 if by_blocks else min(best_scores) > 0.95


def test_a_replaced_splitter_and_shuffled_early_stopping_are_told():
    search = GridSearchCV(MLPClassifier(early_stopping=True), {}, cv=KFold(shuffle=True))
    with pytest.warns(InputWarning) as caught:
        module.warn_of_inner_splits("mine", search)
    assert [str(w.message)[:20] for w in caught] == ["mine: its cv is repl", "mine: early_stopping"]
    with warnings.catch_warnings(action="error"):
        module.warn_of_inner_splits("mine", GridSearchCV(MLPClassifier(), {}, cv=3))


@pytest.mark.parametrize("make", [lambda depth: None, lambda *, depth: None])
def test_a_function_that_needs_an_argument_is_refused_by_its_name(make):
    with pytest.raises(NotAPartError, match="needs the argument depth"):
        as_detector(make)
