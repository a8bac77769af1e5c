"""What every reader gives: channels at their own rates, and events."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

# The name of a response with the wrong button.
WRONG_RESPONSE = "wrong"


class Hints(NamedTuple):
    """What the user tells us because a file does not."""

    rate_hz: float | None = None
    time_unit: str | None = None
    # By name. The caller sets them, but a tracker's losses go by them too.
    kinds: Mapping[str, str] = MappingProxyType({})
    event_column: str | None = None


class Event(NamedTuple):
    onset_s: float
    duration_s: float
    name: str


@dataclass(frozen=True)
class Channel:
    """One evenly sampled signal. A lost sample is NaN."""

    name: str
    kind: str
    unit: str
    rate_hz: float
    samples: int
    # Loads samples start:stop, so that a long recording never has to fit in memory.
    load: Callable[[int, int], np.ndarray] = field(repr=False)
    # The values at which the converter saturates, where the file states them.
    limits: tuple[float, float] | None = None
    start_s: float = 0.0

    @classmethod
    def from_array(
        cls, name: str, kind: str, unit: str, rate_hz: float, values: np.ndarray
    ) -> "Channel":
        return cls(name, kind, unit, rate_hz, len(values), lambda start, stop: values[start:stop])

    @property
    def values(self) -> np.ndarray:
        return self.load(0, self.samples)

    @property
    def end_s(self) -> float:
        return self.start_s + self.samples / self.rate_hz

    def samples_before(self, time_s: float) -> int:
        count = math.ceil(round((time_s - self.start_s) * self.rate_hz, 6))
        return min(max(count, 0), self.samples)


@dataclass(frozen=True)
class Recording:
    channels: list[Channel]
    events: list[Event] = field(default_factory=list)
    # Onset is the stimulus and duration the reaction time, infinite where no response came.
    responses: list[Event] = field(default_factory=list)
    # What the file does not say and was worked out, in sentences for the user.
    inferred: list[str] = field(default_factory=list)

    @property
    def duration_s(self) -> float:
        return max((channel.end_s for channel in self.channels), default=0.0)
