"""Eye signals whose blinks are known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

BLINK_UV = 200.0


def times(duration_s, rate_hz):
    """Return the time of each sample."""
    return np.arange(round(duration_s * rate_hz)) / rate_hz


def ramp(time_s, start_s, duration_s):
    """Return a smooth rise from 0 to 1."""
    return 0.5 - 0.5 * np.cos(np.pi * np.clip((time_s - start_s) / duration_s, 0, 1))


def lid(time_s, start_s, closing_s=0.1, shut_s=0.0, opening_s=0.2):
    """Return one closure, from 0 (open) to 1 (shut) and back."""
    reopens_s = start_s + closing_s + shut_s
    return ramp(time_s, start_s, closing_s) - ramp(time_s, reopens_s, opening_s)


def glance(time_s, start_s, held_s, saccade_s=0.05):
    """Return a saccade, a fixation and the saccade back."""
    return lid(time_s, start_s, saccade_s, held_s, saccade_s)


def ordinary_blinks(time_s, starts_s):
    """Return a lid that blinks for 0.3 s at each of these times."""
    return sum(lid(time_s, start_s) for start_s in starts_s)


def coloured_noise(rng, size, exponent):
    """Return noise of unit variance, whose power falls as frequency ** -exponent."""
    spectrum = np.fft.rfft(rng.normal(size=size))
    spectrum[0] = 0
    spectrum[1:] /= np.arange(1, spectrum.size) ** (exponent / 2)
    noise = np.fft.irfft(spectrum, size)
    return noise / noise.std()


def ac_coupled(signal, rate_hz, time_constant_s):
    """Return the signal as an amplifier with this time constant records it."""
    keep = np.exp(-1 / (rate_hz * time_constant_s))
    return lfilter([keep, -keep], [1, -keep], signal - signal[0])


def recording(kind, seed, rate_hz, duration_s=120.0, noise=0.03):
    """Return a signal of kind "dc", "ac", "eeg" or "eyelid", and each blink's start and end.

    It has ordinary, partial, clustered and slow blinks, closures, and glances up and down.
    `noise` is a share of a full blink.
    """
    rng = np.random.default_rng(seed)
    time_s = times(duration_s, rate_hz)
    shut, gaze, spans = np.zeros(time_s.size), np.zeros(time_s.size), []
    now_s = 1.0
    while now_s < duration_s - 10:
        event = rng.choice(["blink", "glance", "slow", "closure"], p=[0.6, 0.28, 0.07, 0.05])
        near = slice(int(now_s * rate_hz), int((now_s + 10) * rate_hz))
        if event == "glance":
            size, held_s = rng.uniform(0.15, 0.9), rng.uniform(0.25, 2.0)
            shape = glance(time_s[near], now_s, held_s, 0.03 + 0.04 * size)
            gaze[near] += rng.choice([-1, 1]) * size * shape
            now_s += held_s + rng.uniform(0.5, 3.0)
            continue
        phases_s = {
            "blink": rng.uniform([0.06, 0.0, 0.12], [0.12, 0.04, 0.25]),
            "slow": rng.uniform([0.2, 0.1, 0.35], [0.5, 0.4, 0.7]),
            "closure": rng.uniform([0.1, 1.0, 0.2], [0.4, 6.0, 0.4]),
        }[event]
        size = rng.uniform(0.5, 1.0) if event == "blink" else rng.uniform(0.9, 1.0)
        shut[near] += size * lid(time_s[near], now_s, *phases_s)
        spans.append((now_s, now_s + phases_s.sum()))
        clustered = event == "blink" and rng.random() < 0.15
        now_s += phases_s.sum() + (rng.uniform(0.02, 0.2) if clustered else rng.uniform(0.6, 4.0))

    truth = pd.DataFrame(spans, columns=["start_s", "end_s"])
    white = noise * rng.normal(size=time_s.size)
    if kind == "eyelid":
        return np.maximum(10 * (1 - shut + 0.25 * gaze + white), 0), truth
    drift = 2 * coloured_noise(rng, time_s.size, 3.5) * duration_s / 600
    eog = shut + gaze + drift
    if kind == "dc":
        return BLINK_UV * (eog + white + 25), truth
    if kind == "ac":
        return BLINK_UV * (ac_coupled(eog, rate_hz, 1.6) + white), truth
    alpha = noise * np.sin(2 * np.pi * 10 * time_s) * (1 + np.sin(time_s))
    brain = 2 * noise * coloured_noise(rng, time_s.size, 1) + alpha
    return BLINK_UV * ac_coupled(shut + 0.5 * gaze + brain, rate_hz, 0.5), truth
