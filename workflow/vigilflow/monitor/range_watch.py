"""Notices features unlike any in training. A detector answers them as surely as all others."""

import numpy as np

from vigilflow.errors import warn

_LASTING_S = 60.0
# Beyond the training data's range, as a share of its width. People differ too.
_MARGIN = 0.25


class RangeWatch:
    def __init__(self, names: list[str], ranges: np.ndarray, epoch_s: float) -> None:
        """`ranges` has the lowest and the highest value of each feature."""
        self._names, self._epoch_s, self._told = names, epoch_s, False
        margin = _MARGIN * np.ptp(ranges, axis=1)
        self._low, self._high = ranges[:, 0] - margin, ranges[:, 1] + margin
        self._outside_s = np.zeros(len(names))

    def step(self, time_s: float, features: np.ndarray) -> None:
        """For an epoch with signal."""
        outside = (features < self._low) | (features > self._high)
        self._outside_s = (self._outside_s + self._epoch_s) * outside
        lasting = np.flatnonzero(self._outside_s >= _LASTING_S)
        if len(lasting) and not self._told:
            self._told = True
            warn(
                f"At {time_s:g} s, {self._names[lasting[0]]} has been far outside the training "
                f"data's range for {_LASTING_S:g} s, so the scores may mean nothing. Check the "
                "sensors, their gain and their unit."
            )
