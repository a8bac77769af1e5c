"""Synthetic signals, and short ways to clean them."""

import numpy as np

from tests.support import ENTRY
from vigilflow.config.settings import Cleaning
from vigilflow.core.arrays import runs_of
from vigilflow.datasets.simulator import shaped_noise
from vigilflow.io.recording import Channel, Recording
from vigilflow.signals.cleaner import clean
from vigilflow.signals.streams import Chunk

RATE_HZ = 128


def options(**changes):
    """Return the cleaning's options, with these changes."""
    return Cleaning(**changes)


def background_uv(duration_s, rate_hz=RATE_HZ, seed=0):
    """Return 15 µV of pink noise."""
    rng, samples = np.random.default_rng(seed), round(duration_s * rate_hz)
    return 15 * shaped_noise(rng, samples, rate_hz, lambda hz: np.maximum(hz, 0.5) ** -0.5)


def times_s(values, rate_hz=RATE_HZ):
    """Return the time of each sample."""
    return np.arange(np.shape(values)[-1]) / rate_hz


def recording_of(*channels, **changes):
    """Clean the channels, with these changes to the options."""
    return clean(Recording(list(channels)), ENTRY, options(**changes))


def joined_chunks(recording, index=0):
    """Return all cleaned samples of one stream, as one chunk."""
    return Chunk.joined(*(chunk for number, chunk in recording.chunks() if number == index))


def clean_rows(values, kind="eeg", rate_hz=RATE_HZ, unit="uV", **changes):
    """Clean rows of values as one stream, and return that stream and all its samples."""
    rows = enumerate(np.atleast_2d(values))
    channels = [Channel.from_array(f"c{n}", kind, unit, rate_hz, row) for n, row in rows]
    recording = recording_of(*channels, **changes)
    return recording.streams[0], joined_chunks(recording)


def flagged_runs(chunk, flag):
    """Return the start and stop of each run with this flag, in the first channel."""
    return runs_of(chunk.has(flag)[0]).tolist()
