"""`eegnet`: Lawhern et al. 2018, with braindecode's defaults."""

from typing import Self

import numpy as np
import torch
from braindecode import EEGClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from vigilflow.config import Options
from vigilflow.detectors.estimator import Estimator, Fitted
from vigilflow.detectors.following import WindowFollower
from vigilflow.detectors.interface import Follower, Setup

_TRAINING = {"optimizer": torch.optim.Adam, "lr": 2e-3, "max_epochs": 20, "batch_size": 64}
_SIZES = ("n_chans", "n_times", "n_outputs")
_ARRAYS = ("classes", "references", "slopes", "intercepts")


def _in_tens_of_microvolts(samples: np.ndarray) -> np.ndarray:
    return (samples - samples.mean(axis=2, keepdims=True)) / 10


class EEGNet(Estimator):
    def __init__(self, setup: Setup) -> None:
        network = EEGClassifier(
            "EEGNet", train_split=None, iterator_train__drop_last=False, verbose=0, **_TRAINING
        )
        scaling = FunctionTransformer(_in_tens_of_microvolts)
        super().__init__(setup, make_pipeline(scaling, network), on_signals=True)

    def to_dict(self) -> Options:
        module = self._model.estimator[-1].module_
        return {name: getattr(self, f"_{name}").tolist() for name in _ARRAYS} | {
            "priors": np.asarray(self._model.priors).tolist(),
            "sizes": [int(getattr(module, name)) for name in _SIZES],
            "weights": {name: own.tolist() for name, own in module.state_dict().items()},
        }

    @classmethod
    def from_dict(cls, setup: Setup, record: Options) -> Self:
        detector = cls(setup)
        vars(detector).update({f"_{name}": np.array(record[name]) for name in _ARRAYS})
        sizes = zip(_SIZES, map(int, record["sizes"]), strict=True)
        network = detector._estimator[-1].set_params(**{f"module__{k}": n for k, n in sizes})
        weights = {name: torch.tensor(own) for name, own in record["weights"].items()}
        try:
            network.initialize().module_.load_state_dict(weights)
        except RuntimeError as error:
            raise ValueError("its weights do not fit the network") from error
        detector._model = Fitted(detector._estimator, np.array(record["priors"], float))
        return detector

    def follower(self) -> Follower:
        return WindowFollower(self.predict, 0)
