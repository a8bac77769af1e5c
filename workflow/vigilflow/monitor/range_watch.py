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
        self._ranges, self._told = model.ranges, False
        self._outside_s = np.zeros(len(self._names))

    def step(self, time_s: float, features: np.ndarray, calibration: np.ndarray | None) -> None:
        if self._ranges is None or self._told:
            return
        low, high = self._ranges.T
        margin = _MARGIN * (high - low)
        seen = features if calibration is None else features - calibration
        outside = (seen < low - margin) | (seen > high + margin)
        self._outside_s = (self._outside_s + self._epoch_s) * outside
        lasting = np.flatnonzero(self._outside_s >= _LASTING_S)
        if len(lasting):
            self._told = True
            warn(
                f"At {time_s:g} s, {self._names[lasting[0]]} has been far outside the training "
                f"data's range for {_LASTING_S:g} s, so the scores may mean nothing. Unless the "
                "person is asleep, check the sensors, their gain and their unit."
            )
