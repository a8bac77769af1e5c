"""Statistics of eye closure over several trailing windows."""

from math import log, sqrt

import numpy as np

from vigilflow.config.settings import Extraction, Features
from vigilflow.core.arrays import runs_of, steps_since
from vigilflow.features.epochs import Epoch, Trail, mostly_known
from vigilflow.signals.streams import Flag, Stream, mean_of_channels

# As shares of the open eye. PERCLOS counts eyes that are at least 80% closed.
CLOSED_BELOW = 0.2
_CLOSING_BELOW = 0.5
_DROOPING_BELOW = 0.75
# The open eye is this percentile of the recent past, which follows changes of posture slowly.
_OPEN_PERCENTILE = 90
_OPEN_LEVEL_S = 600.0
# No posture takes it below this share of the highest median. Then the eyes have stayed shut.
_LEAST_OPEN_SHARE = 1 / 3
_SETTLED_S = 60.0

_FROM_ANY = (
    "log_perclos",
    "log_closure_rate",
    "log_mean_closure",
    "log_longest_closure",
    "log_long_share",
)
_FROM_EYELIDS = (
    "opening_mean",
    "opening_sd",
    "log_drooping",
    "log_closing_speed",
    "log_opening_speed",
    "log_distance",
)


class Opening:
    """How open the eyes are, from 0 to about 1, from eyelid distances or else from pupil loss.

    A loss counts as a closure for up to `max_closure_s`. After that it is no signal, and NaN.
    """

    def __init__(self, index: int, stream: Stream, max_closure_s: float, window_s: float) -> None:
        self.graded = stream.kind == "eyelid"
        self.rate_hz = stream.rate_hz
        self._index = index
        self._longest_loss = max_closure_s * stream.rate_hz
        self._trail = Trail(stream.rate_hz, max(window_s, _OPEN_LEVEL_S * self.graded))
        self._lost_samples = np.inf
        self._zero_samples = np.zeros(len(stream.channels))
        self._highest_median = 0.0
        self.open_level = np.nan

    @classmethod
    def of(cls, streams: list[Stream], settings: Extraction, window_s: float) -> "Opening | None":
        for kind in ("eyelid", "pupil"):
            for index, stream in enumerate(streams):
                if stream.kind == kind:
                    return cls(index, stream, settings.features.max_closure_s, window_s)
        return None

    def advance(self, epoch: Epoch) -> None:
        chunk = epoch.chunks[self._index]
        measured = mean_of_channels(self._without_stuck_eye(chunk.masked()))
        seen = ~np.isnan(measured)
        lost_for = steps_since(seen, self._lost_samples)
        self._lost_samples = lost_for[-1] if len(seen) else self._lost_samples
        shut = (lost_for <= self._longest_loss) & ~chunk.has(Flag.ABSENT).all(axis=0)
        self._trail.extend(
            np.where(seen, measured if self.graded else 1.0, np.where(shut, 0, np.nan))
        )
        self.open_level = 1.0
        if self.graded:
            past = self._trail.last(_OPEN_LEVEL_S)
            past = past[past > 0]
            self.open_level = self._open_level(past) if len(past) else np.nan

    def _open_level(self, past: np.ndarray) -> float:
        # As `np.percentile`, whose partition takes several times as long as a sort.
        ordered = np.sort(past)
        places = np.array([50, _OPEN_PERCENTILE]) / 100 * (len(past) - 1)
        low, high = ordered[np.array([np.floor(places), np.ceil(places)], int)]
        median, level = low + (high - low) * (places % 1)
        # By the median, so that a glitch of the tracker cannot raise it for good.
        if len(past) >= _SETTLED_S * self.rate_hz:
            self._highest_median = max(self._highest_median, median)
        return self._highest_median if level < _LEAST_OPEN_SHARE * self._highest_median else level

    def _without_stuck_eye(self, values: np.ndarray) -> np.ndarray:
        """One eye that stays at exactly 0 is lost. It would halve the opening of the other."""
        if not values.size:
            return values
        pairs = zip(values, self._zero_samples, strict=True)
        zero_for = np.array([steps_since(abs(eye) > 0, before) for eye, before in pairs])
        self._zero_samples, stuck = zero_for[:, -1], zero_for > self._longest_loss
        return np.where(stuck & ~stuck.all(axis=0), np.nan, values)

    def last(self, window_s: float) -> np.ndarray:
        return self._trail.last(window_s) / self.open_level


class EyelidClosure:
    """Shares, rates and durations are skewed and often 0, so they are logs with a small offset."""

    NEEDS = "an eyelid or pupil channel"

    def __init__(self, opening: Opening, options: Features) -> None:
        self._opening = opening
        self._windows_s = options.closure_windows_s
        self._long_s = options.long_blink_s
        self._statistics = _FROM_ANY + (_FROM_EYELIDS if opening.graded else ())
        self.names = [
            f"{name}_{window:g}s" for window in self._windows_s for name in self._statistics
        ]

    @classmethod
    def of(cls, streams: list[Stream], settings: Extraction) -> "EyelidClosure | None":
        opening = Opening.of(streams, settings, cls.window_s(settings))
        return cls(opening, settings.features) if opening else None

    @staticmethod
    def window_s(settings: Extraction) -> float:
        return max(settings.features.closure_windows_s)

    def step(self, epoch: Epoch) -> np.ndarray:
        self._opening.advance(epoch)
        return np.concatenate([self._describe(self._opening.last(w)) for w in self._windows_s])

    def _describe(self, opening: np.ndarray) -> list[float]:
        """In plain floats, as this runs for each epoch and window."""
        if not mostly_known(opening):
            return [np.nan] * len(self._statistics)
        rate_hz, seen = self._opening.rate_hz, opening[~np.isnan(opening)]
        runs, count = runs_of(opening < _CLOSING_BELOW).tolist(), len(seen)
        closures_s = [(stop - start) / rate_hz for start, stop in runs]
        values = [
            log(np.count_nonzero(seen <= CLOSED_BELOW) / count + 0.01),
            log(len(closures_s) * 60 * rate_hz / count + 5),
            log(sum(closures_s) / max(len(closures_s), 1) + 0.1),
            log(max(closures_s, default=0) + 0.1),
            log(sum(own for own in closures_s if own >= self._long_s) * rate_hz / count + 0.01),
        ]
        if self._opening.graded:
            speeds, mean = (seen[1:] - seen[:-1]) * rate_hz, float(seen.sum()) / count
            values += [
                mean,
                sqrt((centred := seen - mean) @ centred / count),
                log(np.count_nonzero(seen < _DROOPING_BELOW) / count + 0.01),
                log(_typical(np.maximum(-speeds, 0)) + 0.1),
                log(_typical(np.maximum(speeds, 0)) + 0.1),
                # Shares of the open eye cannot show lids that droop from the very start.
                log(max(mean, 0) + 0.01) + log(self._opening.open_level),
            ]
        return values


def log_half_closed(log_closure_rate: np.ndarray, log_mean_closure: np.ndarray) -> np.ndarray:
    """As `log_perclos`, for the share of time in which the eyes are over half closed."""
    per_minute, mean_s = np.exp(log_closure_rate) - 5, np.exp(log_mean_closure) - 0.1
    return np.log((per_minute * mean_s / 60).clip(0) + 0.01)


def _typical(speeds: np.ndarray) -> float:
    """The speed at which the lid covers its way: a mean over distance, so rest does not count."""
    return float(speeds @ speeds / way) if (way := speeds.sum()) else 0.0
