"""From one epoch's features to its reading: calibration, detector, warning and forecast."""

from typing import Any, NamedTuple

import numpy as np

from vigilflow.core.errors import InputError
from vigilflow.detectors.interface import Prediction, Sequences, score_of
from vigilflow.evaluation.cohort import calibration_epochs, calibration_of
from vigilflow.features.samples import Windows
from vigilflow.monitor import ADAPTABLE
from vigilflow.monitor.alarms import Alarms
from vigilflow.monitor.forecast import Trend, forecast
from vigilflow.monitor.model import Model, Policy

DROWSY, EYES_CLOSED, NO_SIGNAL = "drowsy", "eyes closed", "no signal"


class Reading(NamedTuple):
    """One epoch. Without signal, and while calibrating, the four after `time_s` are None."""

    time_s: float
    score: float | None
    level: int | None
    estimate: float | None
    drowsy_within_60s: float | None
    quality: float
    warning: str | None
    # The detector's answer even where there is no signal, as the comparison scores it.
    raw_score: float | None


def policy_of(model: Model, adapt: bool) -> Policy:
    if not adapt:
        return model.frozen
    if model.adapting is None:
        raise InputError(
            f"{model.detector_name} cannot adapt by online EM: it learns from labels, and a new "
            f"person has none. Leave out --adapt, or train {' or '.join(ADAPTABLE)}. For any "
            "detector, 'train --calibrate' takes out a person's own level."
        )
    return model.adapting


class Judge:
    def __init__(self, model: Model, adapt: bool, calibration: np.ndarray | None) -> None:
        detector: Any = model.detector
        if calibration is not None and not model.calibrates:
            raise InputError("The model takes no calibration. Train it with --calibrate.")
        self._policy = policy_of(model, adapt)
        self.calibration = calibration
        self._model, self._adapts = model, adapt
        self._follower = (
            detector.adapting_follower(model.memory_s) if adapt else detector.follower()
        )
        self._epoch_s = model.settings.epoch_s
        self._alarms = Alarms([self._policy.rule], self._epoch_s)
        self._trend = Trend(self._epoch_s)
        self._start: list[tuple[np.ndarray, Any]] = []

    def step(
        self, time_s: float, features: np.ndarray, quality: float, lost: bool, window: Any = None
    ) -> Reading:
        """A detector on signals gets the `window`."""
        blank = Reading(time_s, None, None, None, None, quality, NO_SIGNAL if lost else None, None)
        if self._adapts and lost:
            # A frozen tracker has features, but they must teach nothing.
            features = np.full(len(features), np.nan)
        if self._model.calibrates and self.calibration is None:
            if not lost:
                self._calibrate(features, window)
            return blank
        found = self._advance(features, time_s, window)
        score = float(score_of(found.probabilities)[0])
        if lost:
            # A warning of drowsiness keeps its state, so that a dropout cannot end it.
            return blank._replace(raw_score=score)
        estimate = float(found.estimate[0])
        return blank._replace(
            score=score,
            level=int(found.probabilities.argmax()),
            estimate=estimate if np.isfinite(estimate) else None,
            drowsy_within_60s=forecast(self._trend.step(score), self._policy.forecast),
            warning=DROWSY if self._alarms.step(score)[0] else None,
            raw_score=score,
        )

    def _calibrate(self, features: np.ndarray, window: Any) -> None:
        """As in the comparison, the detector never sees these epochs."""
        self._start.append((features, window))
        if len(self._start) == calibration_epochs(
            self._model.dataset["calibration_s"], self._epoch_s
        ):
            rows, each = zip(*self._start, strict=True)
            self.calibration = calibration_of(np.array(rows))
            if summary := getattr(self._model.detector, "calibration_of", None):
                windows = Windows.joined(each)
                own = summary(windows[windows.epochs["usable"]])
                self.calibration = np.append(self.calibration, own)

    def _advance(self, features: np.ndarray, time_s: float, window: Any) -> Prediction:
        rest = None if self.calibration is None else self.calibration[None]
        if window is not None:
            inputs, rest = window, None if rest is None else rest[:, len(features) :]
        else:
            inputs = features[None] if rest is None else features - rest
        return self._follower.advance(Sequences(inputs, np.array([time_s]), np.ones(1, int), rest))
