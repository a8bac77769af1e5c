import numpy as np
from sklearn.mixture import GaussianMixture

from tests.support import fitting
from vigilflow.detectors.hmms import HierarchicalGMM
from vigilflow.detectors.interface import Sequences, Targets
from vigilflow.evaluation.fitting import setup_for


def fit_hgmm(features, label, classes=2):
    """Return the fitted detector, and its probabilities for the training epochs."""
    sequences = Sequences(features, np.arange(len(label)), np.array([len(label)]))
    detector = HierarchicalGMM(setup_for(fitting(), {}, classes=classes))
    detector.fit(sequences, Targets(label * 1.0, label * 1.0, label * 0))
    return detector, detector.predict(sequences).probabilities


def test_each_extreme_gets_its_own_mixture_and_the_posterior_of_scikit_learn():
    rng = np.random.default_rng(0)
    label = np.repeat([0, 1, 2], [1500, 200, 1500])
    features = rng.normal(size=(len(label), 2))
    features[label == 2, 0] += rng.choice([-3, 3], 1500)
    features[label == 1] += 1
    detector, probabilities = fit_hgmm(features, label, classes=3)
    assert [model.mixtures for model in detector.mixtures] == [1, 2]
    alert, drowsy = (
        GaussianMixture(size, random_state=0).fit(features[label == number]).score_samples(features)
        for number, size in ((0, 1), (2, 2))
    )
    np.testing.assert_allclose(probabilities[:, 2], 1 / (1 + np.exp(alert - drowsy)), atol=0.03)
    assert not probabilities[:, 1].any()


def test_correlated_features_do_not_favour_the_larger_class():
    rng = np.random.default_rng(0)
    label = np.repeat([0, 1], [2000, 150])
    features = rng.normal(size=(len(label), 1)) + 0.03 * rng.normal(size=(len(label), 10))
    _, probabilities = fit_hgmm(features + 1.5 * label[:, None], label)
    recalls = [
        np.mean(probabilities[label == number].argmax(axis=1) == number) for number in (0, 1)
    ]
    assert min(recalls) > 0.68
