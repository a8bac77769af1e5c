"""Simulates what the amplifier, the eye tracker and the car record of a driver."""

import numpy as np
import pandas as pd

from vigilflow.datasets.simulator.drivers import (
    Driver,
    Drowsiness,
    Gaze,
    band_noise,
    lid_closure,
    sample_times_s,
    shaped_noise,
    wander,
)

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
_EOG_UV_PER_DEG = 12.0
_TRACKER_RATE_HZ = 60
_CAR_RATE_HZ = 25
_RUMBLE_STRIP_M = 0.9
# How long the car takes to return after a microsleep.
_RECOVERY_S = 0.8


def record_eeg(
    rng: np.random.Generator,
    driver: Driver,
    drowsiness: Drowsiness,
    time_s: np.ndarray,
    blink_wave: np.ndarray,
    asleep: np.ndarray,
) -> np.ndarray:
    """Return the EEG in microvolts, as sites by samples. Its rhythms follow drowsiness loosely."""
    rate_hz, samples = 1 / (time_s[1] - time_s[0]), len(time_s)
    level = drowsiness.as_shown(rng, time_s, blur=0.7)

    def rhythm(centre_hz: float, width_hz: float, log_gain: np.ndarray) -> np.ndarray:
        """Return a rhythm that comes in bursts."""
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
            channel[pop:] += rng.choice([-900, 900]) * np.exp(-(time_s[pop:] - time_s[pop]) / 0.3)
    return eeg_uv


def record_ecg(
    rng: np.random.Generator, rate_per_min: float, drowsiness: Drowsiness, time_s: np.ndarray
) -> np.ndarray:
    """Return an ECG in microvolts. With drowsiness its rate falls, and sways more with breath."""
    rate_hz, samples = 1 / (time_s[1] - time_s[0]), len(time_s)
    level = drowsiness.as_shown(rng, time_s, blur=1.2)
    sway = (0.02 + 0.03 * level) * band_noise(rng, samples, rate_hz, 0.25, 0.04)
    sway += 0.03 * wander(rng, samples, rate_hz, 20)
    phase = np.cumsum(rate_per_min / 60 * np.exp(sway - 0.1 * level)) / rate_hz
    beats_s = np.interp(np.round(phase), phase, time_s)
    baseline_uv = 60 * wander(rng, samples, rate_hz, 2)
    return heartbeat_uv(time_s - beats_s) + baseline_uv + rng.normal(0, 15, samples)


def heartbeat_uv(from_beat_s: np.ndarray) -> np.ndarray:
    """Return the waves of a heartbeat at these times from its R peak."""
    at_s, width_s, height_uv = np.transpose(_WAVES_S_S_UV)
    return np.exp(-0.5 * ((from_beat_s[:, None] - at_s) / width_s) ** 2) @ height_uv


def draw_rezeroings(rng: np.random.Generator, duration_s: float) -> np.ndarray:
    """Return the start and end of each gap in which the amplifier is nulled, about every 5 min."""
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
    """Return the horizontal and vertical EOG in microvolts, DC-coupled."""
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
    """Return both eyes' pupil and gaze, on a clock with its own origin, speed and jitter."""
    time_s = offset_s + sample_times_s(drowsiness.duration_s - offset_s, _TRACKER_RATE_HZ)
    samples = len(time_s)
    level = drowsiness.as_shown(rng, time_s, blur=1.0)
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
    """Return the car's position in its lane and its steering angle."""
    time_s = sample_times_s(drowsiness.duration_s, _CAR_RATE_HZ)
    samples = len(time_s)
    level = drowsiness.as_shown(rng, time_s, blur=0.6)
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
    """Return the times at which the car reaches the rumble strip. Hits within 3 s count once."""
    outside = driving["lane_position_m"].abs().to_numpy() > _RUMBLE_STRIP_M
    crossings_s = driving["time_s"].to_numpy()[1:][outside[1:] & ~outside[:-1]]
    return crossings_s[np.diff(crossings_s, prepend=-np.inf) > 3]


def record_responses(
    rng: np.random.Generator, driver: Driver, drowsiness: Drowsiness, microsleeps_s: np.ndarray
) -> pd.DataFrame:
    """Return the times of stimuli and of the responses. One that takes 3 s counts as missing."""
    stimuli_s = np.cumsum(rng.uniform(4, 10, drowsiness.duration_s // 4))
    stimuli_s = stimuli_s[stimuli_s < drowsiness.duration_s - 10]
    level = drowsiness.as_shown(rng, stimuli_s, blur=0.5)
    reaction_s = driver.reaction_s * np.exp(0.75 * level + rng.normal(0, 0.12 + 0.15 * level))
    for start_s, end_s in microsleeps_s:
        unseen = (stimuli_s >= start_s) & (stimuli_s < end_s)
        reaction_s[unseen] += end_s - stimuli_s[unseen]
    response_s = np.where(reaction_s < 3, stimuli_s + reaction_s, np.nan)
    return pd.DataFrame({"stimulus_s": stimuli_s.round(3), "response_s": response_s.round(3)})
