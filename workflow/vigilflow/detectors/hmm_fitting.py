"""How the HMM detectors size and fit their models."""

import warnings

import numpy as np

from vigilflow.detectors.interface import CannotFitError, Setup
from vigilflow.hmm import HMM, HMMWarning
from vigilflow.hmm.chain import allowed_transitions

# A full covariance needs about this many epochs for each of its dimensions.
_EPOCHS_PER_DIMENSION = 10
_TOLERANCE = 1e-4


def supported_dimensions(epochs: int, setup: Setup) -> int:
    components = setup.point["states"] * setup.point["mixtures"]
    affordable = epochs // (_EPOCHS_PER_DIMENSION * components)
    return max(1, min(setup.hmm.max_dimensions, affordable))


def _whole_rows(features: np.ndarray) -> np.ndarray:
    """A single missing cell trains as its column's mean. Predictions still integrate it out.

    Each pattern of missing cells would cost EM a factorisation, and pomegranate takes none.
    """
    if not (missing := np.isnan(features)).any():
        return features
    means = np.nansum(features, axis=0) / np.maximum((~missing).sum(axis=0), 1)
    return np.where(missing & ~missing.all(axis=1, keepdims=True), means, features)


def fit_hmm(
    features: np.ndarray,
    lengths: np.ndarray | None,
    setup: Setup,
    covariance: str,
    prior_epochs: float,
    topology: str = "ergodic",
    start: HMM | None = None,
) -> HMM:
    """From a `start`, EM runs once and needs few steps."""
    model = HMM(
        setup.point["states"],
        distribution=setup.point["distribution"],
        mixtures=setup.point["mixtures"],
        covariance=covariance,
        topology=topology,
        algorithm=setup.hmm.algorithm,
        restarts=setup.hmm.restarts,
        max_iter=setup.hmm.max_iter,
        tol=_TOLERANCE,
        random_state=setup.seed,
        engine=setup.engine,
        shrinkage=prior_epochs,
        init=start or "kmeans",
    )
    with warnings.catch_warnings():
        # An ill-supported grid point shows in its validation loss.
        warnings.simplefilter("ignore", HMMWarning)
        try:
            model.fit(_whole_rows(features), lengths)
        except ValueError as error:
            raise CannotFitError(str(error)) from error
    model.init = "kmeans"
    # Test sequences begin anywhere in a recording, and may take a step that training never saw.
    allowed = allowed_transitions(topology, model.n_states)
    model.transmat_ = (1 - 1e-4) * model.transmat_ + 1e-4 * allowed / allowed.sum(axis=1)[:, None]
    model.startprob_ = model.stationary_distribution()
    return model
