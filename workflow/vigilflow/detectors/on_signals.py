"""`riemann` and `eegnet`: the models of raw EEG that the literature compares with."""

from dataclasses import dataclass
from importlib.util import find_spec
from pkgutil import resolve_name
from typing import Any, Self

import numpy as np

from vigilflow.config import Options
from vigilflow.core.errors import InputError
from vigilflow.detectors.interface import CannotFitError, Prediction, Sequences, Setup, Targets
from vigilflow.detectors.logistic import Logistic
from vigilflow.detectors.own import OnSignals
from vigilflow.features.samples import Windows

_WINDOWS_AT_ONCE = 256
# Of a covariance's mean variance. It keeps a flat or bridged channel from making it singular.
_SHRINKAGE = 1e-3


class TangentSpace(Logistic):
    """`logistic` on each epoch's covariance, mapped to the tangent space at the training mean.

    With a calibration, each subject's own mean there takes that place (Zanini et al. 2018).
    """

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        windows = sequences.features
        if not isinstance(windows, Windows):
            raise CannotFitError("it takes samples, and the data set comes as ready features")
        usable = windows.epochs["usable"]
        label = np.where(usable, targets.label, np.nan)
        if len(np.unique(label[~np.isnan(label)])) < 2:
            raise CannotFitError("the recordings share no EEG that has signal in two classes")
        self._mean = _mean_of(windows[usable])
        super().fit(self._mapped(sequences), targets._replace(label=label))

    def predict(self, sequences: Sequences) -> Prediction:
        return super().predict(self._mapped(sequences))

    def _mapped(self, sequences: Sequences) -> Sequences:
        from pyriemann.geometry.tangentspace import tangent_space

        windows: Any = sequences.features
        channels = len(self._mean)
        vectors = np.full((len(windows), channels * (channels + 1) // 2), np.nan)
        subject, usable = windows.epochs["subject"], windows.epochs["usable"]
        for number in np.unique(subject[usable]):
            rows, rest = (
                np.flatnonzero(usable & (subject == number)),
                windows.calibration_of(number),
            )
            given = sequences.calibration
            centre = self.calibration_of(rest) if given is None else given[0]
            vectors[rows] = tangent_space(_covariances(windows[rows]), centre.reshape(channels, -1))
        return sequences._replace(features=vectors)

    def calibration_of(self, windows: Windows) -> np.ndarray:
        """What a monitor keeps of a person's calibration, and gives back with each epoch."""
        return (_mean_of(windows) if len(windows) else self._mean).ravel()

    def to_dict(self) -> Options:
        return super().to_dict() | {"mean": self._mean.tolist()}

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = super().from_dict(setup, record)
        detector._mean = np.array(record["mean"], float)
        return detector


def _covariances(windows: Windows) -> np.ndarray:
    parts = []
    for start in range(0, len(windows), _WINDOWS_AT_ONCE):
        samples = windows[start : start + _WINDOWS_AT_ONCE].load(float)
        samples -= samples.mean(axis=2, keepdims=True)
        parts.append(samples @ samples.transpose(0, 2, 1) / samples.shape[2])
    matrices = np.concatenate(parts)
    floor = _SHRINKAGE * np.einsum("nii->n", matrices) / matrices.shape[1] + 1e-9
    return matrices + floor[:, None, None] * np.eye(matrices.shape[1])


def _mean_of(windows: Windows) -> np.ndarray:
    """The Riemannian mean. Some hundred epochs settle it."""
    from pyriemann.geometry.mean import mean_riemann

    return mean_riemann(_covariances(windows[:: len(windows) // 500 + 1]), tol=1e-5)


@dataclass(frozen=True)
class _Ours(OnSignals):
    """`estimator` names the detector's class, so that planning a run imports no heavy library."""

    package: str = ""

    def __post_init__(self) -> None:
        pass

    def __call__(self, setup: Setup) -> Any:
        return resolve_name(self.estimator)(setup)

    def from_dict(self, setup: Setup, record: Options) -> Any:
        self._require_package()
        return resolve_name(self.estimator).from_dict(setup, record)

    def samples(self, epoch_s: float) -> dict[str, Any]:
        self._require_package()
        return super().samples(epoch_s)

    def _require_package(self) -> None:
        if self.package and not find_spec(self.package):
            raise InputError(f"eegnet needs {self.package}. Run: pip install {self.package}")


RIEMANN = _Ours(f"{__name__}:TangentSpace")
EEGNET = _Ours("vigilflow.detectors.eegnet:EEGNet", rate_hz=128, package="braindecode")
