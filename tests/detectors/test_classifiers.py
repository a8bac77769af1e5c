"""The detectors of Golz et al."""

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score, log_loss
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from tests.detectors.lvq.planted import planted
from tests.evaluation.cohorts import epochs, evaluated
from vigilflow.detectors import DETECTORS, svm
from vigilflow.detectors.interface import CannotFitError, Sequences, Setup, Targets

NAMES = ["olvq1", "grlvq", "olvq1-ga", "svm", "lda", "knn"]
QUICK = {
    "olvq1": {"prototypes": [4, 8], "steps": 1000},
    "grlvq": {"prototypes": [4], "steps": 2000},
    "ga": {"generations": 2, "population": 4},
    "svm": {"c": [1], "gamma": [0.3, 1]},
}


def as_sequence(inputs):
    """Return the inputs as one sequence."""
    return Sequences(inputs, np.arange(len(inputs)), np.array([len(inputs)]))


def as_targets(labels):
    """Return the labels as targets in five blocks."""
    return Targets(1.0 * labels, 1.0 * labels, np.arange(len(labels)) * 5 // len(labels))


def fit_classifier(name, inputs, labels, **options):
    """Fit the named detector, with these options as the config's section `classifiers`."""
    detector = DETECTORS[name](Setup({}, 2, 2, {}, "native", 0, sections={"classifiers": options}))
    detector.fit(as_sequence(inputs), as_targets(labels))
    return detector


def predict_classes(detector, inputs):
    """Return each row's likeliest class."""
    return detector.predict(as_sequence(inputs)).probabilities.argmax(axis=1)


def predict_left_out(table, name, **options):
    """Return the predictions under leave-subject-out, with quick settings."""
    return evaluated(table, name, "leave-subject-out", classifiers=QUICK, **options)[0]


def balanced_accuracy(predictions):
    """Return the balanced accuracy on the labelled epochs."""
    known = predictions.dropna(subset="label")
    return balanced_accuracy_score(known["label"].astype(int), known["predicted"])


@pytest.mark.parametrize("name", NAMES)
def test_three_classes_with_missing_and_constant_features_and_unlabelled_epochs(name):
    table = epochs(classes=3, length=108).assign(**{"x/constant": 5.0, "x/empty": np.nan})
    table.loc[::7, "table/1"] = np.nan
    table.loc[::5, ["label", "reference"]] = np.nan
    predictions = predict_left_out(table, name, classes=3)
    assert balanced_accuracy(predictions) > 0.85
    assert predictions["score"].between(0, 1).all()
    assert predictions["estimate"].corr(predictions["reference"]) > 0.85


@pytest.mark.parametrize("name", NAMES)
def test_noise_leaves_the_detector_unsure(name):
    predictions = predict_left_out(epochs(subjects=4, features=20, effect=0, run=3), name)
    assert balanced_accuracy(predictions) == pytest.approx(0.5, abs=0.06)
    assert log_loss(predictions["label"].astype(int), predictions["score"]) < np.log(2) + 0.03


@pytest.mark.parametrize("name", NAMES)
def test_a_rare_class_has_an_equal_prior_also_when_the_epochs_are_thinned(name):
    inputs, labels = planted(4000, 2, 2, 1.5)
    kept = (labels == 0) | (np.arange(4000) % 20 == 1)
    detector = fit_classifier(name, inputs[kept], labels[kept], **QUICK, max_epochs=600)
    right = predict_classes(detector, inputs) == labels
    assert min(right[labels == 0].mean(), right[labels == 1].mean()) > 0.75


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["grlvq", "olvq1-ga"])
def test_planted_features_rank_above_noise(name, seed):
    inputs, labels = planted(400, 20, 3, 1.5, seed)
    relevances = fit_classifier(name, np.column_stack([inputs, np.ones(400)]), labels).relevances
    assert relevances[:3].min() > relevances[3:20].max()
    assert np.isnan(relevances[20])


@pytest.mark.parametrize(
    ("name", "options", "peer"),
    [
        ("svm", {"kernel": ["linear"]}, SVC(kernel="linear", C=1 / 6)),
        ("svm", {"kernel": ["polynomial"]}, SVC(kernel="poly", degree=2, gamma=1 / 6, coef0=1)),
        ("svm", {"kernel": ["sigmoid"]}, SVC(kernel="sigmoid", gamma=0.5, coef0=-1.5)),
        ("svm", {"kernel": ["rbf"]}, SVC(gamma=0.5)),
        ("lda", {"shrinkage": 0}, LinearDiscriminantAnalysis()),
        ("knn", {"neighbours": [5]}, KNeighborsClassifier(5)),
    ],
)
def test_decisions_are_those_of_scikit_learn(name, options, peer):
    (inputs, labels), (new, _) = planted(200, 6, 3, 1.0), planted(2500, 6, 3, 1.0, seed=1)
    options = options | {"c": [1], "gamma": [3]} if name == "svm" else options
    predicted = predict_classes(fit_classifier(name, inputs, labels, **{name: options}), new)
    assert np.mean(predicted == peer.fit(inputs, labels).predict(new)) > 0.995


def test_validation_finds_the_parameters_that_a_curved_boundary_needs():
    inputs, _ = planted(400, 2, 0, 0)
    labels = 1 * (inputs.prod(axis=1) > 0)
    assert fit_classifier("olvq1", inputs, labels).parameters["prototypes"] > 2
    options = {"kernel": ["linear", "rbf"]}
    assert fit_classifier("svm", inputs, labels, svm=options).parameters["kernel"] == "rbf"


def test_leave_one_out_refits_for_support_vectors_only_and_equals_refitting_for_all(monkeypatch):
    inputs, labels = planted(80, 4, 4, 1.0)
    detector = fit_classifier("svm", inputs, labels, svm={"c": [3], "gamma": [1]})
    solve, fits = svm._fit_pairs, []
    monkeypatch.setattr(svm, "_fit_pairs", lambda *args: (fits.append(1), solve(*args))[1])
    predicted = detector.leave_one_out(as_sequence(inputs), as_targets(labels), np.arange(80))
    peer = SVC(C=3, gamma=0.25)
    np.testing.assert_array_equal(
        predicted, cross_val_predict(peer, inputs, labels, cv=LeaveOneOut())
    )
    assert (predicted != peer.fit(inputs, labels).predict(inputs)).any()
    assert len(fits) == 1 + len(peer.support_) < 60


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_two_examples_of_each_class_are_enough_and_one_is_not(name):
    inputs, labels = planted(4, 3, 3, 20.0)
    assert predict_classes(fit_classifier(name, inputs, labels, **QUICK), inputs).tolist() == [
        0,
        1,
        0,
        1,
    ]
    with pytest.raises(CannotFitError, match="2 or more examples"):
        fit_classifier(name, inputs[:3], labels[:3])


@pytest.mark.parametrize("counts", [(7, 9), (20, 23), (7, 9, 11)])
def test_an_svm_with_every_row_at_its_bound_still_tells_the_classes_apart(counts):
    labels = np.repeat(range(len(counts)), counts)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        inputs = rng.normal(size=(len(labels), 200)) + rng.normal(0, 0.7, (3, 200))[labels]
        kernel = svm.kernel_matrix(inputs, inputs, {"kernel": "rbf", "gamma": 0.3})
        margins = svm._combine_pairs(svm._fit_pairs(kernel, labels, 0.1, np.array(counts)), kernel)
        assert (margins.argmax(axis=1) == labels).all()


def test_an_svm_of_three_classes_equals_scikit_learns():
    labels = np.repeat(range(3), (30, 40, 55))
    inputs = np.random.default_rng(0).normal(labels[:, None], 1, (125, 4))
    kernel = svm.kernel_matrix(inputs, inputs, {"kernel": "linear"})
    peer = SVC(C=3, kernel="precomputed", class_weight="balanced").fit(kernel, labels)
    margins = svm._combine_pairs(svm._fit_pairs(kernel, labels, 3, np.bincount(labels)), kernel)
    np.testing.assert_allclose(margins, peer.decision_function(kernel), atol=1e-3)
