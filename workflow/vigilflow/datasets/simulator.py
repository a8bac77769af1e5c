"""Simulates drivers, and writes what the amplifier, the eye tracker and the car record of them.

The results are ordinary raw files. docs/simulator.md describes the model.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import edfio
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy.special import expit

from vigilflow.config import Options
from vigilflow.core.naming import derive_seed
from vigilflow.datasets.simulated import TRACKER_OFFSET_S, sheet_rows
from vigilflow.io.store import write_table

_SACCADE_S = 0.04
_ROLL_RATE_HZ = 20

# How far back on the head each site is, from 0 to 1.
SITES = {"Fz": 0.1, "C3": 0.4, "Cz": 0.4, "C4": 0.4, "Pz": 0.7, "O1": 1.0, "Oz": 1.0, "O2": 1.0}
# The P, Q, R, S and T waves: time from the beat, width and height.
_WAVES_S_S_UV = (
    (-0.17, 0.025, 90),
    (-0.03, 0.01, -90),
    (0, 0.012, 1000),
    (0.03, 0.01, -200),
    (0.26, 0.05, 250),
)
# By then an electrode's pop is lost in rounding.
_POP_FADED_S = 20
_EOG_UV_PER_DEG = 12.0
_TRACKER_RATE_HZ = 60
_CAR_RATE_HZ = 25
_RUMBLE_STRIP_M = 0.9
# How long the car takes to return after a microsleep.
_RECOVERY_S = 0.8

_AMPLIFIER_RATE_HZ = 128
_RANGE_UV = (-3276.8, 3276.7)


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

    def level_in_signal(
        self, rng: np.random.Generator, time_s: np.ndarray, blur: float
    ) -> np.ndarray:
        """Return the drowsiness level at `time_s` as one signal reflects it, from 0 to 1.

        Slow noise with a standard deviation of about `blur` is added to the level's logit.
        """
        shown = self._drive + blur * wander(rng, len(self.time_s), 1, 60)
        return np.interp(time_s, self.time_s, expit(shown))


def shaped_noise(
    rng: np.random.Generator, samples: int, rate_hz: float, gain: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return Gaussian noise with the amplitude spectrum `gain(hertz)`, and a variance of about 1.

    The variance is lower if the noise stays correlated over a sizeable part of the recording.
    """
    # Longer than needed, as the end of the transform wraps round to its start.
    length = 1 << (samples + samples // 8).bit_length()
    gains = gain(np.fft.rfftfreq(length, 1 / rate_hz))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * gains, length)
    return noise[:samples] / np.sqrt(np.mean(gains**2))


def wander(rng: np.random.Generator, samples: int, rate_hz: float, memory_s: float) -> np.ndarray:
    """Return `samples` values of slow noise with a mean of 0 and a variance of about 1.

    It is an Ornstein-Uhlenbeck process with the time constant `memory_s`.
    """
    return shaped_noise(
        rng, samples, rate_hz, lambda hz: 1 / np.sqrt(1 + (2 * np.pi * memory_s * hz) ** 2)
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
    """Return a table of random blinks, with `start_s`, `end_s`, `kind` and a relative `size`.

    The kind is ordinary, slow or microsleep. The last two become likelier with drowsiness.
    """
    levels = drowsiness.level_in_signal(rng, drowsiness.time_s, blur=0.7)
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


def _smoothstep(progress: np.ndarray) -> np.ndarray:
    """Return half a cosine that is 0 up to a `progress` of 0, and 1 from a `progress` of 1."""
    return 0.5 - 0.5 * np.cos(np.pi * np.clip(progress, 0, 1))


def lid_closure(blinks: pd.DataFrame, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays with a value for each of `time_s`: the lid's closure and the blink's size.

    The closure runs from 0 (open) to 1 (closed). The size is that of the latest blink in `blinks`
    to have started, or of the first blink before any has.
    """
    index = np.maximum(np.searchsorted(blinks["start_s"], time_s, "right") - 1, 0)
    start_s, end_s, size = blinks[["start_s", "end_s", "size"]].to_numpy()[index].T
    closing_s = np.minimum(0.35 * (end_s - start_s), 0.25)
    opening_s = np.minimum(0.6 * (end_s - start_s), 0.4)
    return _smoothstep((time_s - start_s) / closing_s) * _smoothstep(
        (end_s - time_s) / opening_s
    ), size


class Gaze:
    """Fixations around the road ahead, joined by saccades. Drowsy eyes jump slower, and roll."""

    def __init__(self, rng: np.random.Generator, drowsiness: Drowsiness) -> None:
        duration_s, (roll_rng,) = drowsiness.duration_s, rng.spawn(1)
        self._jumps_s = np.cumsum(0.2 + rng.gamma(2, 0.6, int(2 * duration_s)))
        self._targets_deg = rng.standard_t(6, (2, len(self._jumps_s))) * [[4.0], [1.3]]
        self._roll_s = sample_times_s(duration_s, _ROLL_RATE_HZ)
        level = drowsiness.level_in_signal(roll_rng, self._roll_s, blur=0.8)
        rolling = np.clip(3 * level - 2 + wander(roll_rng, len(level), _ROLL_RATE_HZ, 8) / 2, 0, 1)
        self._roll_deg = 3 * rolling * band_noise(roll_rng, len(level), _ROLL_RATE_HZ, 0.3, 0.1)
        kept = np.interp(self._jumps_s, self._roll_s, rolling) < 0.4
        # Past the end, so that some are always left.
        kept[-2:] = True
        self._jumps_s, self._targets_deg = self._jumps_s[kept], self._targets_deg[:, kept]
        self._saccades_s = _SACCADE_S * (1 + 0.7 * np.interp(self._jumps_s, self._roll_s, level))

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """Return the gaze in degrees as 2 × times: the horizontal angle, then the vertical one."""
        corners_s = np.column_stack([self._jumps_s, self._jumps_s + self._saccades_s]).ravel()[1:]
        across, up = (np.interp(time_s, corners_s, t.repeat(2)[:-1]) for t in self._targets_deg)
        return np.array([across + np.interp(time_s, self._roll_s, self._roll_deg), up])


def record_eeg(
    rng: np.random.Generator,
    driver: Driver,
    drowsiness: Drowsiness,
    time_s: np.ndarray,
    blink_wave: np.ndarray,
    asleep: np.ndarray,
) -> np.ndarray:
    """Return simulated EEG in microvolts, as sites × samples, with artifacts.

    Alpha and theta rise with drowsiness, and beta falls. For each sample, `blink_wave` is the lid's
    closure times the blink's size, and `asleep` is 1 during a microsleep.
    """
    rate_hz, samples = 1 / (time_s[1] - time_s[0]), len(time_s)
    level = drowsiness.level_in_signal(rng, time_s, blur=0.7)

    def rhythm(centre_hz: float, width_hz: float, log_gain: np.ndarray) -> np.ndarray:
        """Return band-limited noise that comes in bursts, scaled by `exp(log_gain)`."""
        bursts = 0.35 * wander(rng, samples, rate_hz, 1.5) + 0.1 * wander(rng, samples, rate_hz, 90)
        return band_noise(rng, samples, rate_hz, centre_hz, width_hz) * np.exp(log_gain + bursts)

    alpha = rhythm(driver.alpha_hz, 0.8, driver.alpha_response * level + 0.4 * blink_wave)
    theta = rhythm(6, 1.2, 1.0 * level + 0.6 * asleep)
    beta = rhythm(20, 5, -0.7 * level)
    muscle = band_noise(rng, samples, rate_hz, 40, 15) * (wander(rng, samples, rate_hz, 3) > 2.2)
    eeg_uv = np.empty((len(SITES), samples))
    for channel, back in zip(eeg_uv, SITES.values(), strict=True):
        background = shaped_noise(rng, samples, rate_hz, lambda hz: np.maximum(hz, 0.5) ** -0.6)
        brain = 11 * background + (2 + 4 * back) * alpha + (4.5 - 2 * back) * theta + 3 * beta
        channel[:] = driver.eeg_gain * rng.lognormal(0, 0.08) * brain
        blinks_uv = 0.25 * (1 - back) ** 3 * driver.blink_uv * blink_wave
        channel += rng.uniform(4, 14) * muscle + blinks_uv
        for pop in rng.integers(samples, size=rng.poisson(drowsiness.duration_s / 900)):
            tail = slice(pop, pop + round(_POP_FADED_S * rate_hz))
            channel[tail] += rng.choice([-900, 900]) * np.exp(-(time_s[tail] - time_s[pop]) / 0.3)
    return eeg_uv


def record_ecg(
    rng: np.random.Generator, rate_per_min: float, drowsiness: Drowsiness, time_s: np.ndarray
) -> np.ndarray:
    """Return a simulated ECG in microvolts.

    With drowsiness the heart rate falls, and the respiratory sinus arrhythmia grows.
    """
    rate_hz, samples = 1 / (time_s[1] - time_s[0]), len(time_s)
    level = drowsiness.level_in_signal(rng, time_s, blur=1.2)
    sway = (0.02 + 0.03 * level) * band_noise(rng, samples, rate_hz, 0.25, 0.04)
    sway += 0.03 * wander(rng, samples, rate_hz, 20)
    phase = np.cumsum(rate_per_min / 60 * np.exp(sway - 0.1 * level)) / rate_hz
    beats_s = np.interp(np.round(phase), phase, time_s)
    baseline_uv = 60 * wander(rng, samples, rate_hz, 2)
    return heartbeat_uv(time_s - beats_s) + baseline_uv + rng.normal(0, 15, samples)


def heartbeat_uv(from_beat_s: np.ndarray) -> np.ndarray:
    """Return the ECG of one heartbeat in microvolts, at the given times from its R peak."""
    at_s, width_s, height_uv = np.transpose(_WAVES_S_S_UV)
    return np.exp(-0.5 * ((from_beat_s[:, None] - at_s) / width_s) ** 2) @ height_uv


def draw_rezeroings(rng: np.random.Generator, duration_s: float) -> np.ndarray:
    """Return a row of start and end, in seconds, for each random re-zeroing of the amplifier.

    A re-zeroing comes about every 5 min, and interrupts the EOG for about 6 s.
    """
    starts_s = np.cumsum(rng.uniform(270, 330, int(duration_s // 270)))
    starts_s = starts_s[starts_s < duration_s - 20]
    return np.column_stack([starts_s, starts_s + rng.uniform(5.5, 7.1, len(starts_s))])


def record_eog(
    rng: np.random.Generator,
    driver: Driver,
    time_s: np.ndarray,
    blink_wave: np.ndarray,
    gaze: Gaze,
    rezeroings_s: np.ndarray,
) -> np.ndarray:
    """Return simulated DC-coupled EOG in microvolts, as 2 × samples: horizontal, then vertical.

    Both channels drift. They are 0 during each span of `rezeroings_s`, and restart from 0.
    """
    rate_hz, samples = 1 / (time_s[1] - time_s[0]), len(time_s)
    eog_uv = _EOG_UV_PER_DEG * gaze.at(time_s)
    eog_uv[1] += driver.blink_uv * blink_wave
    for channel, drift_uv_per_s in zip(eog_uv, (3.0, 0.8), strict=True):
        channel += time_s * drift_uv_per_s * rng.choice([-1, 1]) * rng.uniform(0.5, 1)
        channel += 30 * wander(rng, samples, rate_hz, 60) + 5 * wander(rng, samples, rate_hz, 0.03)
    for start, stop in np.searchsorted(time_s, rezeroings_s):
        eog_uv[:, stop:] -= eog_uv[:, stop : stop + 1]
        eog_uv[:, start:stop] = 0
    return eog_uv


def record_tracker(
    rng: np.random.Generator,
    drowsiness: Drowsiness,
    blinks: pd.DataFrame,
    gaze: Gaze,
    offset_s: float,
) -> pd.DataFrame:
    """Return a simulated eye tracker's table: `timestamp_us`, and each eye's pupil and gaze.

    The tracker starts `offset_s` after the amplifier, and its clock has its own origin, drift and
    jitter. Samples are NaN where an eye is closed or lost.
    """
    time_s = offset_s + sample_times_s(drowsiness.duration_s - offset_s, _TRACKER_RATE_HZ)
    samples = len(time_s)
    level = drowsiness.level_in_signal(rng, time_s, blur=1.0)
    unrest = (0.08 + 0.15 * level) * wander(rng, samples, _TRACKER_RATE_HZ, 2)
    pupil_mm = rng.uniform(3.5, 5) - 0.7 * level + unrest
    covered = lid_closure(blinks, time_s)[0] > 0.5
    clock_us = (time_s - offset_s) * 1e6 * (1 + rng.normal(0, 2e-5)) + rng.normal(0, 200, samples)
    columns = {"timestamp_us": (rng.integers(10**8, 10**9) + clock_us).astype(np.int64)}
    gaze_deg = gaze.at(time_s)
    # Glances at a mirror lose both eyes, and look like closures.
    glancing = np.abs(gaze_deg[0]) > 15
    for side in ("left", "right"):
        lost = covered | glancing | (wander(rng, samples, _TRACKER_RATE_HZ, 0.5) > 2.6)
        measured = {
            f"pupil_{side}_mm": pupil_mm + rng.normal(0, 0.1) + rng.normal(0, 0.02, samples),
            f"gaze_x_{side}_deg": gaze_deg[0] + rng.normal(0, 0.2, samples),
            f"gaze_y_{side}_deg": gaze_deg[1] + rng.normal(0, 0.2, samples),
        }
        columns |= {name: np.where(lost, np.nan, v.round(3)) for name, v in measured.items()}
    return pd.DataFrame(columns)


def record_driving(
    rng: np.random.Generator, driver: Driver, drowsiness: Drowsiness, microsleeps_s: np.ndarray
) -> pd.DataFrame:
    """Return a simulated table of `time_s`, `lane_position_m` and `steering_angle_deg`.

    It has 25 rows a second, and the car weaves more with drowsiness. `microsleeps_s` has a row of
    start and end for each microsleep, during which the wheel is held still and the car drifts.
    """
    time_s = sample_times_s(drowsiness.duration_s, _CAR_RATE_HZ)
    samples = len(time_s)
    level = drowsiness.level_in_signal(rng, time_s, blur=0.6)
    lane_m = (
        driver.weave_m * (0.7 + 1.5 * level**2) * band_noise(rng, samples, _CAR_RATE_HZ, 0.08, 0.05)
    )
    steering_deg = (0.6 + 1.2 * level**2) * band_noise(rng, samples, _CAR_RATE_HZ, 0.3, 0.25)
    for start_s, end_s in microsleeps_s:
        # The car drifts while nobody steers, and is then pulled back with a jerk.
        drift_m = rng.choice([-1, 1]) * rng.uniform(0.08, 0.25) * (end_s - start_s)
        after = np.maximum(time_s - end_s, 0) / _RECOVERY_S
        drifted = np.clip((time_s - start_s) / (end_s - start_s), 0, 1) ** 2
        lane_m += drift_m * drifted * (1 + after) * np.exp(-after)
        held = slice(*np.searchsorted(time_s, [start_s, end_s]))
        steering_deg[held] = steering_deg[held.start]
        steering_deg -= 25 * drift_m * after * (2 - after) * np.exp(-after)
    return pd.DataFrame(
        {
            "time_s": time_s.round(2),
            "lane_position_m": (lane_m + rng.normal(0, 0.003, samples)).round(4),
            "steering_angle_deg": (steering_deg + rng.normal(0, 0.01, samples)).round(3),
        }
    )


def hit_times_s(driving: pd.DataFrame) -> np.ndarray:
    """Return the times at which the car crosses the rumble strip, 0.9 m from the lane's centre.

    A crossing within 3 s of the one before is left out.
    """
    outside = driving["lane_position_m"].abs().to_numpy() > _RUMBLE_STRIP_M
    crossings_s = driving["time_s"].to_numpy()[1:][outside[1:] & ~outside[:-1]]
    return crossings_s[np.diff(crossings_s, prepend=-np.inf) > 3]


def record_responses(
    rng: np.random.Generator, driver: Driver, drowsiness: Drowsiness, microsleeps_s: np.ndarray
) -> pd.DataFrame:
    """Return a simulated table of `stimulus_s` and `response_s`, with a row for each stimulus.

    Reactions slow down with drowsiness. A stimulus that falls in one of `microsleeps_s`, which are
    rows of start and end, is answered only after it. `response_s` is NaN if the reaction takes 3 s
    or longer.
    """
    stimuli_s = np.cumsum(rng.uniform(4, 10, drowsiness.duration_s // 4))
    stimuli_s = stimuli_s[stimuli_s < drowsiness.duration_s - 10]
    level = drowsiness.level_in_signal(rng, stimuli_s, blur=0.5)
    reaction_s = driver.reaction_s * np.exp(0.75 * level + rng.normal(0, 0.12 + 0.15 * level))
    for start_s, end_s in microsleeps_s:
        unseen = (stimuli_s >= start_s) & (stimuli_s < end_s)
        reaction_s[unseen] += end_s - stimuli_s[unseen]
    response_s = np.where(reaction_s < 3, stimuli_s + reaction_s, np.nan)
    return pd.DataFrame({"stimulus_s": stimuli_s.round(3), "response_s": response_s.round(3)})


def simulate_subject(
    folder: Path, subject: str, sessions: int, duration_s: float, seed: int, config: Options
) -> None:
    """Simulate a subject's sessions, and write their raw files and ground truth into `folder`.

    The ground truth is a table of drowsiness and one of blinks for each session, both stamped with
    `config`. The sheet `recordings.tsv` lists the raw files.
    """
    folder.mkdir(parents=True, exist_ok=True)
    driver = Driver.drawn(np.random.default_rng(derive_seed(seed, subject)))
    sheet = []
    for session in range(1, sessions + 1):
        rng = np.random.default_rng(derive_seed(seed, subject, session))
        drowsiness = Drowsiness(rng, driver, session, int(duration_s))
        rows = sheet_rows(subject, session)
        blinks = _write_session(rng, driver, drowsiness, folder, rows)
        truth = pd.DataFrame({"time_s": drowsiness.time_s, "drowsiness": drowsiness.level})
        for name, table in (("drowsiness", truth), ("blinks", blinks)):
            path = folder / f"{rows[0]['recording']}-true-{name}.parquet"
            write_table(table.assign(origin="simulated"), path, config)
        sheet += rows
    path = folder / "recordings.tsv"
    pd.DataFrame(sheet).to_csv(path, sep="\t", index=False, lineterminator="\n")


def _write_session(
    rng: np.random.Generator,
    driver: Driver,
    drowsiness: Drowsiness,
    folder: Path,
    rows: list[Options],
) -> pd.DataFrame:
    """Simulate a session, write the files that `rows` name, and return the table of true blinks.

    `rows` are the sheet's rows for the amplifier, the eye tracker and the car, in that order.
    """
    amplifier_row, tracker_row, driving_row = rows
    blinks = draw_blinks(rng, driver, drowsiness)
    microsleeps_s = blinks.loc[blinks["kind"] == "microsleep", ["start_s", "end_s"]].to_numpy()
    gaze = Gaze(rng, drowsiness)
    rezeroings_s = draw_rezeroings(rng, drowsiness.duration_s)

    car = record_driving(rng, driver, drowsiness, microsleeps_s)
    _write_csv(car, folder / driving_row["path"])
    responses = record_responses(rng, driver, drowsiness, microsleeps_s)
    _write_csv(responses, folder / amplifier_row["responses"])
    tracker = record_tracker(rng, drowsiness, blinks, gaze, TRACKER_OFFSET_S)
    _write_csv(tracker, folder / tracker_row["path"])

    time_s = sample_times_s(drowsiness.duration_s, _AMPLIFIER_RATE_HZ)
    lid, size = lid_closure(blinks, time_s)
    asleep = np.searchsorted(microsleeps_s.ravel(), time_s) % 2
    signals_uv = [
        *record_eeg(rng, driver, drowsiness, time_s, lid * size, asleep),
        *record_eog(rng, driver, time_s, lid * size, gaze, rezeroings_s),
        record_ecg(rng, driver.beats_per_min, drowsiness, time_s),
    ]
    names = [*(f"EEG {site}" for site in SITES), "EOG horizontal", "EOG vertical", "ECG"]
    spans_s = {
        "microsleep": microsleeps_s,
        "re-zeroing": rezeroings_s,
        "rumble strip": np.column_stack([hit_times_s(car)] * 2),
    }
    _write_edf(folder / amplifier_row["path"], dict(zip(names, signals_uv, strict=True)), spans_s)
    return blinks


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table of numbers as CSV with Arrow, which is ten times as fast as pandas."""
    rows = pa.RecordBatch.from_pandas(table, preserve_index=False, nthreads=1)
    # Rounded values repeat, so each is turned into text only once.
    coded = (column.dictionary_encode() for column in rows.columns)
    texts = [column.dictionary.cast(pa.string()).take(column.indices) for column in coded]
    options = csv.WriteOptions(include_header=False, quoting_style="none", batch_size=1 << 14)
    with path.open("wb") as file:
        file.write(f"{','.join(table)}\n".encode())
        csv.write_csv(pa.table(texts, rows.column_names), file, options)


def _write_edf(
    path: Path, signals_uv: dict[str, np.ndarray], spans_s: dict[str, np.ndarray]
) -> None:
    """Write signals, given by label, as EDF+ at 128 Hz, clipped to the amplifier's range.

    `spans_s` has for each annotation's name a row of start and end for each time that it occurs.
    """
    signals = [
        edfio.EdfSignal(
            np.clip(values, *_RANGE_UV),
            _AMPLIFIER_RATE_HZ,
            label=name,
            physical_dimension="uV",
            physical_range=_RANGE_UV,
        )
        for name, values in signals_uv.items()
    ]
    annotations = [
        edfio.EdfAnnotation(round(float(start_s), 3), round(float(end_s - start_s), 3), name)
        for name, spans in spans_s.items()
        for start_s, end_s in spans
    ]
    patient = edfio.Patient(name="simulated")
    edfio.Edf(signals, patient=patient, annotations=annotations).write(path)
