"""Any scikit-learn classifier, named by its import path."""

import warnings
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.validation import has_fit_parameter

from vigilflow.config import Options
from vigilflow.detectors.classifier import Classifier
from vigilflow.detectors.interface import CannotFitError, Setup
from vigilflow.errors import InputError

# A forest or a neighbour vote says 0 for what is only rare.
_LEAST_PROBABILITY = 1e-3


def build(import_path: str, parameters: Options) -> Any:
    """Only a classifier's class is ever called."""
    example = "Write a path such as sklearn.ensemble.RandomForestClassifier."
    module, _, name = import_path.rpartition(".")
    try:
        kind = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"'{import_path}' cannot be imported: {error}. {example}") from error
    if not (isinstance(kind, type) and {BaseEstimator, ClassifierMixin} <= set(kind.__mro__)):
        raise InputError(f"'{import_path}' is not a scikit-learn classifier. {example}")
    # A config's keys are text.
    if isinstance(weights := parameters.get("class_weight"), dict):
        if not all(str(label).isdecimal() for label in weights):
            raise InputError(f"'{import_path}': give class_weight by number, as in {{0: 1, 1: 5}}.")
        parameters = parameters | {"class_weight": {int(k): v for k, v in weights.items()}}
    try:
        estimator = kind(**parameters)
        if hasattr(estimator, "_parameter_constraints"):
            estimator._validate_params()
    except (TypeError, ValueError) as error:
        remedy = "Correct its entry under compare.estimators."
        raise InputError(f"'{import_path}': {str(error).rstrip('.')}. {remedy}") from error
    return estimator


class _Fitted(NamedTuple):
    estimator: Any
    # The class shares that its probabilities assume.
    priors: np.ndarray

    def margins(self, inputs: np.ndarray) -> np.ndarray:
        try:
            if hasattr(self.estimator, "predict_proba"):
                odds = np.nan_to_num(self.estimator.predict_proba(inputs)) / self.priors
                return np.log(odds + _LEAST_PROBABILITY)
            if not hasattr(self.estimator, "decision_function"):
                return np.eye(len(self.priors))[self.estimator.predict(inputs)]
            decision = self.estimator.decision_function(inputs)
        except ValueError as error:
            raise CannotFitError(_first_line(error)) from error
        return np.column_stack([0 * decision, decision]) if decision.ndim == 1 else decision


class ImportedClassifier(Classifier):
    def __init__(self, setup: Setup, import_path: str) -> None:
        super().__init__(setup)
        self._import_path = import_path

    def _candidates(self, rarest: int) -> list[Options]:
        return [self._setup.sections.get("estimators", {}).get(self._import_path, {})]

    def _train(self, inputs: np.ndarray, labels: np.ndarray, parameters: Options) -> _Fitted:
        estimator = build(self._import_path, parameters)
        settings = estimator.get_params()
        ours = {"random_state": self._setup.seed % 2**32}
        if not self._import_path.startswith("sklearn."):
            # Other libraries take every core unless told.
            ours["n_jobs"] = 1
        estimator.set_params(**{k: ours[k] for k in ours if k in settings and k not in parameters})
        priors, weighting = np.bincount(labels) / len(labels), {}
        if settings.get("class_weight") is not None or settings.get("priors") is not None:
            priors = np.full(len(priors), 1 / len(priors))
        elif not hasattr(estimator, "predict_proba") and has_fit_parameter(
            estimator, "sample_weight"
        ):
            weighting = {"sample_weight": compute_sample_weight("balanced", labels)}
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                return _Fitted(estimator.fit(inputs, labels, **weighting), priors)
        except ValueError as error:
            raise CannotFitError(_first_line(error)) from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
