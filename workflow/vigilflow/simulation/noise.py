"""Random signals with a chosen spectrum."""

from collections.abc import Callable

import numpy as np


def shaped_noise(
    rng: np.random.Generator, samples: int, rate_hz: float, gain: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Gaussian noise with an amplitude spectrum of `gain(hertz)`, and a variance of about 1.

    A process whose memory is a sizeable part of the recording has less, and its ends correlate.
    """
    # Longer than needed, as the end of the transform wraps round to its start.
    length = 1 << (samples + samples // 8).bit_length()
    gains = gain(np.fft.rfftfreq(length, 1 / rate_hz))
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(length)) * gains, length)
    return noise[:samples] / np.sqrt(np.mean(gains**2))


def wander(rng: np.random.Generator, samples: int, rate_hz: float, memory_s: float) -> np.ndarray:
    """An Ornstein-Uhlenbeck process: it drifts, and returns to 0 in about `memory_s`."""
    return shaped_noise(
        rng, samples, rate_hz, lambda hz: 1 / np.hypot(1, 2 * np.pi * hz * memory_s)
    )


def band_noise(
    rng: np.random.Generator, samples: int, rate_hz: float, centre_hz: float, width_hz: float
) -> np.ndarray:
    return shaped_noise(
        rng, samples, rate_hz, lambda hz: np.exp(-0.5 * ((hz - centre_hz) / width_hz) ** 2)
    )


def sample_times_s(duration_s: float, rate_hz: float) -> np.ndarray:
    return np.arange(round(duration_s * rate_hz)) / rate_hz
