"""Makes a detector of what a user brings: an estimator, `OnSignals`, or a class with our interface.

Planning a run loads this module, so it does not import scikit-learn at its top.
"""

import inspect
from dataclasses import dataclass, fields, replace
from importlib import import_module
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, TypedDict

from vigilflow.config import Options
from vigilflow.core.errors import InputError, suggest
from vigilflow.core.limits import MAX_RATE_HZ
from vigilflow.core.registry import NotAPartError
from vigilflow.core.users_files import explain_user_errors
from vigilflow.signals.cleaner import USED_KINDS

if TYPE_CHECKING:
    from vigilflow.detectors.estimator import EstimatorDetector
    from vigilflow.detectors.interface import Setup

_LONGEST_WINDOW_S = 3600
_NESTED = "estimator__"
_WHAT_FITS = (
    "Give a scikit-learn classifier or regressor, vigilflow.OnSignals around one, or a class with "
    "our interface. See docs/own-code.md."
)


class SampleRequest(TypedDict):
    """The windows of samples that `write_samples` has to make for a detector on signals."""

    kind: str
    window_s: float
    rate_hz: float | None


@dataclass(eq=False)
class OnFeatures:
    """Makes a detector that gives an estimator each epoch's standardised features."""

    estimator: Any

    def __post_init__(self) -> None:
        estimator = self.estimator
        if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
            raise NotAPartError(f"{estimator!r:.80} has no fit and predict. {_WHAT_FITS}")
        if inspect.isclass(estimator):
            raise NotAPartError(f"{estimator.__name__} is a class. Write {estimator.__name__}().")

    def __call__(self, setup: "Setup") -> "EstimatorDetector":
        from vigilflow.detectors.estimator import EstimatorDetector

        return EstimatorDetector(setup, self.estimator, on_signals=isinstance(self, OnSignals))


@dataclass(eq=False)
class OnSignals(OnFeatures):
    """Give an estimator the cleaned samples in place of features, as epochs × channels × samples.

    This is the shape that MNE, pyRiemann and braindecode expect. EEG and EOG are in microvolts.
    The channels are those of this kind that all recordings have, in the first recording's order.
    A marked sample is replaced by its channel's mean in the window. A window with less than half
    of its samples is not trained on, and gets equal probabilities for all classes.

    It works with scikit-learn's `clone`, `get_params` and `set_params`.

    Parameters
    ----------
    estimator : estimator
        A classifier or regressor with scikit-learn's interface. Only clones of it are fitted.
    kind : str
        The kind of channel: eeg, eog, eyelid, pupil, gaze, lane or steering.
    window_s : float or None
        The length of the window that ends with each epoch. By default, one epoch.
    rate_hz : float or None
        The rate to resample to. By default, the lowest among the cleaned recordings.

    Attributes
    ----------
    estimator, kind, window_s, rate_hz
        The parameters.

    Examples
    --------
    >>> tangent = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    >>> vf.compare(lab, {"tangent": vf.OnSignals(tangent, kind="eeg")})
    """

    kind: str = "eeg"
    window_s: float | None = None
    rate_hz: float | None = None

    def __post_init__(self) -> None:
        try:
            super().__post_init__()
        except NotAPartError as error:
            raise InputError(f"OnSignals: {error}") from None
        if self.kind not in USED_KINDS:
            raise InputError(
                f"OnSignals: kind cannot be {self.kind!r}. {suggest(self.kind, USED_KINDS)}"
            )
        for name, most in (("window_s", _LONGEST_WINDOW_S), ("rate_hz", MAX_RATE_HZ)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) <= most):
                raise InputError(
                    f"OnSignals: {name} is {value!r}. Give a number above 0, up to {most:,.0f}."
                )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, as a scikit-learn estimator does.

        Parameters
        ----------
        deep : bool
            Whether to add the estimator's parameters, under names such as `estimator__C`.

        Returns
        -------
        dict
            Each parameter's value, by its name.

        Examples
        --------
        >>> vf.OnSignals(tangent, window_s=4).get_params()["window_s"]
        4
        """
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        if deep and hasattr(self.estimator, "get_params"):
            params |= {_NESTED + key: value for key, value in self.estimator.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change parameters, as a scikit-learn estimator does.

        Parameters
        ----------
        **params
            The new values. A name such as `estimator__C` changes the estimator in place.

        Returns
        -------
        OnSignals
            This object.

        Examples
        --------
        >>> longer = clone(vf.OnSignals(tangent)).set_params(window_s=8)
        """
        nested = {k.removeprefix(_NESTED): v for k, v in params.items() if k.startswith(_NESTED)}
        direct = {key: value for key, value in params.items() if not key.startswith(_NESTED)}
        names = self.get_params(deep=False)
        for key in direct.keys() - names:
            raise InputError(f"OnSignals has no parameter '{key}'. {suggest(key, names)}")
        # The copy checks the values, so that a wrong one changes nothing.
        checked = replace(self, **direct)
        if nested:
            checked.estimator.set_params(**nested)
        vars(self).update(vars(checked))
        return self

    def samples(self, epoch_s: float) -> SampleRequest:
        """Return the kind, the window and the rate of the samples that the estimator needs."""
        window_s, rate_hz = float(self.window_s or epoch_s), self.rate_hz and float(self.rate_hz)
        return {"kind": self.kind, "window_s": window_s, "rate_hz": rate_hz}


def as_detector(part: Any) -> Any:
    """Return a callable that takes a `Setup` and gives a detector, for a user's object `part`.

    A class with our interface, or an `OnSignals`, is returned unchanged, and an estimator is
    wrapped in `OnFeatures`. A class or function that needs no argument is first called, and its
    result is used. Anything else raises `NotAPartError`.
    """
    if inspect.isclass(part) or inspect.isfunction(part):
        arguments = inspect.signature(part).parameters.values()
        named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
        needed = [argument for argument in named if argument.default is argument.empty]
        if not needed:
            part = part()
        elif len(needed) == 1 and hasattr(part, "predict") and not hasattr(part, "get_params"):
            return part
        else:
            raise NotAPartError(
                f"{part.__name__} needs the argument {needed[0].name}. {_WHAT_FITS}"
            )
    return part if isinstance(part, OnFeatures) else OnFeatures(part)


def import_estimator(import_path: str, parameters: Options) -> Any:
    """Import a scikit-learn estimator's class by its path, and return it made with `parameters`.

    A path to anything but a classifier or regressor raises an input error, and is never called.
    Invalid parameters raise an input error too.
    """
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

    example = "Write a path such as sklearn.ensemble.RandomForestClassifier, or file.py:name."
    module, _, name = import_path.rpartition(".")
    try:
        with explain_user_errors():
            estimator_class = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"'{import_path}' cannot be imported: {error}. {example}") from error
    bases = set(getattr(estimator_class, "__mro__", ()))
    if BaseEstimator not in bases or not bases & {ClassifierMixin, RegressorMixin}:
        raise InputError(
            f"'{import_path}' is not a scikit-learn classifier or regressor. {example}"
        )
    # A config's keys are text.
    if isinstance(weights := parameters.get("class_weight"), dict):
        if not all(str(label).isdecimal() for label in weights):
            raise InputError(f"'{import_path}': give class_weight by number, as in {{0: 1, 1: 5}}.")
        parameters = parameters | {"class_weight": {int(k): v for k, v in weights.items()}}
    try:
        estimator = estimator_class(**parameters)
        if hasattr(estimator, "_parameter_constraints"):
            estimator._validate_params()
    except (TypeError, ValueError) as error:
        remedy = "Correct its entry under compare.estimators."
        raise InputError(f"'{import_path}': {str(error).rstrip('.')}. {remedy}") from error
    return estimator
