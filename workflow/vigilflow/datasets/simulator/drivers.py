"""Draws the simulated drivers, the hidden course of their drowsiness, and their blinks and gaze."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

_SACCADE_S = 0.04
_ROLL_RATE_HZ = 20


@dataclass(frozen=True)
class Driver:
    """Holds the traits that stay the same in all of a subject's sessions."""

    sleepiness: float
    blinks_per_min: float
    blink_s: float
    blink_uv: float
    eeg_gain: float
    alpha_hz: float
    # How strongly alpha and the eyelids answer to drowsiness. Some people's barely do.
    alpha_response: float
    eyelid_response: float
    reaction_s: float
    weave_m: float
    beats_per_min: float

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Driver":
        """Return a driver with random traits."""
        return cls(
            sleepiness=rng.normal(0, 0.3),
            blinks_per_min=rng.uniform(10, 22),
            blink_s=rng.uniform(0.2, 0.28),
            blink_uv=rng.uniform(180, 400),
            eeg_gain=rng.lognormal(0, 0.1),
            alpha_hz=rng.uniform(9, 11),
            alpha_response=rng.uniform(0.2, 1.2),
            eyelid_response=rng.uniform(0.6, 1.2),
            reaction_s=rng.normal(0.3, 0.02),
            weave_m=rng.uniform(0.12, 0.18),
            beats_per_min=rng.uniform(62, 82),
        )


class Drowsiness:
    """A continuous level from 0 to 1 that rises with time, wanders, and drops at arousals."""

    def __init__(
        self, rng: np.random.Generator, driver: Driver, session: int, duration_s: int
    ) -> None:
        self.duration_s = duration_s
        self.time_s = np.arange(duration_s + 1.0)
        deprived = session % 2 == 0
        self._drive = (
            driver.sleepiness
            + (-0.3 if deprived else -1.2)
            + 1.2 * (1 - np.exp(-self.time_s / 900))
            + 1.4 * wander(rng, len(self.time_s), 1, 150)
        )
        for second in range(duration_s):
            # The drowsier the driver, the likelier a jolt that wakes them for a while.
            if rng.random() < expit(self._drive[second]) ** 2 / 200:
                self._drive[second:] -= 2.5 * np.exp(-(self.time_s[second:] - second) / 60)
        self.level = expit(self._drive)

    def as_shown(self, rng: np.random.Generator, time_s: np.ndarray, blur: float) -> np.ndarray:
        """Return the level as one organ shows it, with slow fluctuations of the size `blur`."""
        shown = self._drive + blur * wander(rng, len(self.time_s), 1, 60)
        return np.interp(time_s, self.time_s, expit(shown))


def shaped_noise(
    rng: np.random.Generator, samples: int, rate_hz: float, gain: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return Gaussian noise with the amplitude spectrum `gain(hertz)`, and a variance of about 1.

    A process whose memory is a sizeable part of the recording has less, and its ends correlate.
    """
    # Longer than needed, as the end of the transform wraps round to its start.
    length = 1 << (samples + samples // 8).bit_length()
    gains = gain(np.fft.rfftfreq(length, 1 / rate_hz))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * gains, length)
    return noise[:samples] / np.sqrt(np.mean(gains**2))


def wander(rng: np.random.Generator, samples: int, rate_hz: float, memory_s: float) -> np.ndarray:
    """Return an Ornstein-Uhlenbeck process, which drifts and returns to 0 in about `memory_s`."""
    return shaped_noise(
        rng, samples, rate_hz, lambda hz: 1 / np.hypot(1, 2 * np.pi * hz * memory_s)
    )


def band_noise(
    rng: np.random.Generator, samples: int, rate_hz: float, centre_hz: float, width_hz: float
) -> np.ndarray:
    """Return noise with a bell-shaped spectrum around a frequency, and a variance of about 1."""
    return shaped_noise(
        rng, samples, rate_hz, lambda hz: np.exp(-0.5 * ((hz - centre_hz) / width_hz) ** 2)
    )


def sample_times_s(duration_s: float, rate_hz: float) -> np.ndarray:
    """Return the time of each sample of a recording."""
    return np.arange(round(duration_s * rate_hz)) / rate_hz


def draw_blinks(rng: np.random.Generator, driver: Driver, drowsiness: Drowsiness) -> pd.DataFrame:
    """Return each blink's start, end, size and kind: ordinary, slow, or a microsleep."""
    levels = drowsiness.as_shown(rng, drowsiness.time_s, blur=0.7)
    rows, start_s = [], rng.uniform(1, 4)
    while start_s < drowsiness.duration_s - 10:
        level = levels[int(start_s)]
        heaviness = driver.eyelid_response * level**2
        chance = rng.random()
        if chance < 0.06 * heaviness * level**2:
            kind, duration_s = "microsleep", rng.uniform(2, 7)
        elif chance < 0.02 + 0.5 * heaviness:
            kind, duration_s = "slow", 0.55 + rng.gamma(2, 0.17)
        else:
            kind = "ordinary"
            duration_s = driver.blink_s * (1 + 0.3 * level) * rng.lognormal(0, 0.13)
        size = (1 - 0.25 * level) * rng.lognormal(0, 0.1)
        rows.append((start_s, start_s + duration_s, kind, size))
        start_s += (
            duration_s + 0.4 + rng.gamma(1.5, 40 / (driver.blinks_per_min * (1 + 0.3 * level)))
        )
    return pd.DataFrame(rows, columns=["start_s", "end_s", "kind", "size"])


def _ease(progress: np.ndarray) -> np.ndarray:
    """Return a smooth step that rises from 0 to 1 as `progress` does."""
    return 0.5 - 0.5 * np.cos(np.pi * np.clip(progress, 0, 1))


def lid_closure(blinks: pd.DataFrame, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far the lid is down at each time, from 0 to 1, and the size of that blink."""
    index = np.maximum(np.searchsorted(blinks["start_s"], time_s, "right") - 1, 0)
    start_s, end_s, size = blinks[["start_s", "end_s", "size"]].to_numpy()[index].T
    closing_s = np.minimum(0.35 * (end_s - start_s), 0.25)
    opening_s = np.minimum(0.6 * (end_s - start_s), 0.4)
    return _ease((time_s - start_s) / closing_s) * _ease((end_s - time_s) / opening_s), size


class Gaze:
    """Fixations around the road ahead, joined by saccades. Drowsy eyes jump slower, and roll."""

    def __init__(self, rng: np.random.Generator, drowsiness: Drowsiness) -> None:
        duration_s, (roll_rng,) = drowsiness.duration_s, rng.spawn(1)
        self._jumps_s = np.cumsum(0.2 + rng.gamma(2, 0.6, int(2 * duration_s)))
        self._targets_deg = rng.standard_t(6, (2, len(self._jumps_s))) * [[4.0], [1.3]]
        self._roll_s = sample_times_s(duration_s, _ROLL_RATE_HZ)
        level = drowsiness.as_shown(roll_rng, self._roll_s, blur=0.8)
        rolling = np.clip(3 * level - 2 + wander(roll_rng, len(level), _ROLL_RATE_HZ, 8) / 2, 0, 1)
        self._roll_deg = 3 * rolling * band_noise(roll_rng, len(level), _ROLL_RATE_HZ, 0.3, 0.1)
        kept = np.interp(self._jumps_s, self._roll_s, rolling) < 0.4
        # Past the end, so that some are always left.
        kept[-2:] = True
        self._jumps_s, self._targets_deg = self._jumps_s[kept], self._targets_deg[:, kept]
        self._saccades_s = _SACCADE_S * (1 + 0.7 * np.interp(self._jumps_s, self._roll_s, level))

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """Return the horizontal and the vertical angle at each time, in degrees."""
        corners_s = np.column_stack([self._jumps_s, self._jumps_s + self._saccades_s]).ravel()[1:]
        across, up = (np.interp(time_s, corners_s, t.repeat(2)[:-1]) for t in self._targets_deg)
        return np.array([across + np.interp(time_s, self._roll_s, self._roll_deg), up])
