"""What a detector cannot notice: no signal, eyes that stay shut, features unlike its training."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vigilflow.config.settings import Extraction
from vigilflow.core.arrays import runs_of, steps_since
from vigilflow.core.errors import warn
from vigilflow.features.epochs import Epoch
from vigilflow.features.eye_opening import CLOSED_BELOW, CLOSING_BELOW, EyeOpening
from vigilflow.io.channel_names import EYE_KINDS, VOLTAGE_KINDS
from vigilflow.monitor.model import Model
from vigilflow.signals.streams import Chunk, SampleFlag, Stream

# A living eye is never this still, so its tracker has frozen.
FROZEN_EYE_S = 5.0
# A driver may well hold the wheel still for a while.
FROZEN_CAR_S = 30.0
# Below any amplifier's noise with an electrode attached.
FAINT_UV = 0.1
# Several times the longest blink.
LONG_CLOSURE_S = 3.0
_LASTING_S = 60.0
# Beyond the training data's range, as a share of its width. People differ too.
_MARGIN = 0.25


class Condition(NamedTuple):
    # The share of samples that were observed and can be trusted.
    quality: float
    lost: bool


class SignalWatch:
    """Judges one stream, epoch after epoch."""

    def __init__(self, stream: Stream, max_closure_s: float) -> None:
        self._stream = stream
        self._max_closure_s = max_closure_s
        self._started = False
        self._previous = np.full((len(stream.channels), 1), np.nan)
        # An eye that has never been seen has not closed.
        self._still_samples = np.inf
        self._told_of_unit = False

    def step(self, chunk: Chunk, time_s: float) -> Condition:
        if not self._started:
            present = np.flatnonzero(chunk.flags[0] != SampleFlag.ABSENT)
            if not len(present):
                return Condition(0.0, time_s > self._stream.delay_s)
            chunk, self._started = chunk.cut(present[0]), True
        if not chunk.samples:
            return Condition(1.0, False)
        values = chunk.masked()
        if self._stream.kind in VOLTAGE_KINDS:
            dead = self._dead_voltages(chunk)
            lost = dead.mean() >= 0.5
        else:
            dead = self._dead_measures(values) | chunk.has(SampleFlag.ABSENT).all(axis=0)
            lost = dead.mean() >= 0.5 or (self._stream.kind in EYE_KINDS and dead[-1])
        return Condition(float(np.mean(~np.isnan(values) & ~dead)), bool(lost))

    def _dead_voltages(self, chunk: Chunk) -> np.ndarray:
        """An artifact lowers the quality, but comes from a living signal."""
        dead = chunk.has(~SampleFlag.ARTIFACT)
        faint = ~dead.any(axis=1) & (chunk.values.std(axis=1) < FAINT_UV) & (chunk.samples > 8)
        if faint.all() and not self._told_of_unit:
            self._told_of_unit = True
            warn(
                f"The {self._stream.kind.upper()} varies by less than {FAINT_UV:g} uV, which "
                "counts as no signal. If it is in V or mV, say so with --unit."
            )
        return dead | faint[:, None]

    def _dead_measures(self, values: np.ndarray) -> np.ndarray:
        """The samples at which no channel has moved for longer than the stream may stand still."""
        unseen = np.isnan(values)
        moved = (~unseen & (values != np.hstack([self._previous, values[:, :-1]]))).any(axis=0)
        still = steps_since(moved, self._still_samples)
        self._previous, self._still_samples = values[:, -1:], still[-1]
        if self._stream.kind in EYE_KINDS:
            shut = (unseen | (values == 0) & (self._stream.kind == "eyelid")).all(axis=0)
            allowed_s = np.where(shut, self._max_closure_s, FROZEN_EYE_S)
        else:
            allowed_s = np.where(unseen.all(axis=0), 0, FROZEN_CAR_S)
        return still > allowed_s * self._stream.rate_hz


class ClosureWatch:
    def __init__(self, streams: list[Stream], settings: Extraction) -> None:
        self._window_s = LONG_CLOSURE_S + settings.epoch_s
        # An older model's features take a shut eye to read 0. The warning need not.
        options = replace(settings.features, shut_level=settings.features.shut_level or None)
        self._opening = EyeOpening.of(streams, options, self._window_s)

    def step(self, epoch: Epoch) -> bool:
        """Whether a long closure reaches into this epoch. Without an eye tracker, none does."""
        if self._opening is None:
            return False
        self._opening.advance(epoch)
        opening = self._opening.last(self._window_s)
        # Noise may lift a shut eye's reading for a sample, which does not end the closure.
        closures = runs_of(opening < CLOSING_BELOW)
        closed = [np.count_nonzero(opening[start:stop] <= CLOSED_BELOW) for start, stop in closures]
        return bool(max(closed, default=0) > LONG_CLOSURE_S * self._opening.rate_hz)


class RangeWatch:
    def __init__(self, model: Model) -> None:
        self._names, self._epoch_s = model.features, model.settings.epoch_s
        self._ranges, self._told = model.ranges, False
        self._outside_s = np.zeros(len(self._names))

    def step(self, time_s: float, features: np.ndarray, calibration: np.ndarray | None) -> None:
        if self._ranges is None or self._told:
            return
        low, high = self._ranges.T
        margin = _MARGIN * (high - low)
        seen = features if calibration is None else features - calibration[: len(features)]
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
