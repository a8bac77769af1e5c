"""Notices features unlike any in training. A detector answers them as surely as all others."""

import numpy as np

from vigilflow.errors import warn
from vigilflow.monitor.model import Model

_LASTING_S = 60.0
# Beyond the training data's range, as a share of its width. People differ too.
_MARGIN = 0.25


class RangeWatch:
    def __init__(self, model: Model) -> None:
        self._names, self._epoch_s = model.features, model.dataset["epoch_s"]
        self._told = model.ranges is None
        low, high = np.zeros((2, 1)) if model.ranges is None else model.ranges.T
        self._low, self._high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
        self._outside_s = np.zeros(len(self._names))

    def step(self, time_s: float, features: np.ndarray, calibration: np.ndarray | None) -> None:
        seen = features if calibration is None else features - calibration
        outside = (seen < self._low) | (seen > self._high)
        self._outside_s = (self._outside_s + self._epoch_s) * outside
        lasting = np.flatnonzero(self._outside_s >= _LASTING_S)
        if len(lasting) and not self._told:
            self._told = True
            warn(
                f"At {time_s:g} s, {self._names[lasting[0]]} has been far outside the training "
                f"data's range for {_LASTING_S:g} s, so the scores may mean nothing. Unless the "
                "person is asleep, check the sensors, their gain and their unit."
            )
