"""Columns that a file's reader would heed, and a monitor that is pushed samples does not."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vigilflow.errors import warn
from vigilflow.readers.channel_names import EYE_KINDS
from vigilflow.readers.number_table import is_clock_name
from vigilflow.readers.recording import Channel
from vigilflow.readers.time_units import SECONDS_PER_UNIT
from vigilflow.readers.tracker_loss import is_flag

_FEWEST_STAMPS = 30
# The samples that stamps may be off by: some through jitter, and a share through the rate.
_JITTER_SAMPLES, _RATE_SHARE = 5, 0.02


def warn_of_flags(source: str, headings: Iterable[str], kinds: Iterable[str]) -> None:
    if set(kinds) & set(EYE_KINDS) and (flag := next(filter(is_flag, headings), None)):
        warn(f"{source}: '{flag}' is not read. Send NaN where the eye is lost.")


class UnreadColumns:
    """Tells once of a flag, and once of stamps that do not fit the samples beside them."""

    def __init__(self, used: Sequence[Channel], source: str) -> None:
        self._kinds, self._source = [channel.kind for channel in used], source
        self._rates_hz = sorted({channel.rate_hz for channel in used})
        self._seen: set[str] = set()
        self._clocks: list[str] = []

    def check(self, samples: Any) -> None:
        new = [key for key in set(samples.keys()) - self._seen if isinstance(key, str)]
        self._seen.update(new)
        warn_of_flags(self._source, new, self._kinds)
        self._clocks += filter(is_clock_name, new)
        for name in [name for name in self._clocks if name in samples]:
            if not self._fits(np.ravel(samples[name])):
                self._clocks.remove(name)
                warn(
                    f"{self._source}: '{name}' does not fit samples at {self._rates_hz[0]:g} Hz "
                    "without gaps, and is not read. Give rate_hz, and push NaN for lost samples."
                )

    def _fits(self, stamps: np.ndarray) -> bool:
        if stamps.dtype.kind in "mM":
            stamps = (stamps - stamps[:1]) / np.timedelta64(1, "s")
        if stamps.dtype.kind not in "iuf" or len(stamps) < _FEWEST_STAMPS or not np.ptp(stamps):
            return True
        steps = np.ptp(stamps) * np.outer(self._rates_hz, list(SECONDS_PER_UNIT.values()))
        return bool(
            abs(steps + 1 - len(stamps)).min() <= _JITTER_SAMPLES + _RATE_SHARE * len(stamps)
        )
