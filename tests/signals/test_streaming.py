"""What a monitor relies on: any chunking, no look past the delay, and bounded memory."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.signals.signals import background_uv, options, recording_of
from vigilflow.features.epochs import epochs_of
from vigilflow.io.recording import Channel
from vigilflow.signals.cleaner import ImputingCleaner, LossMarker
from vigilflow.signals.streams import Chunk, SampleFlag, Stream
from vigilflow.signals.voltages import VoltageCleaner

DURATION_S = 24
# Short memories, so that they run out within the signal.
OPTIONS = options(artifact_memory_s=10, impute_fit_s=2, impute_max_gap_s=1)
streams = pytest.mark.parametrize(
    ("kind", "rate_hz"),
    [("eeg", 128), ("eeg", 500), ("eog", 250), ("pupil", 60), ("gaze", 250), ("eyelid", 30)],
)
seeds = st.integers(0, 9999)


def cleaner_for(kind, rate_hz):
    """Return a new cleaner for two channels of this kind."""
    stream = Stream(kind, ("a", "b"), "uV", rate_hz)
    if kind in ("eeg", "eog"):
        return VoltageCleaner(stream, np.array([[0, 1000]] * 2), OPTIONS)
    return LossMarker(stream) if kind == "eyelid" else ImputingCleaner(stream, OPTIONS)


def faulty_channels(rate_hz, seed):
    """Return two channels with gaps, flat and clipped stretches, spikes, pops and muscle."""
    rng = np.random.default_rng(seed)
    raw = 300 + np.array([background_uv(DURATION_S, rate_hz, seed + row) for row in (0, 1)])
    for row in raw:
        for trouble in [0, 1, 2, 3, 4, 5, 0, 0]:
            start = rng.integers(len(row))
            part = row[start : start + 1 + int(rate_hz * rng.exponential(0.5))]
            pop, muscle = (
                600 * np.exp(-np.arange(len(part)) / rate_hz),
                rng.normal(0, 90, len(part)),
            )
            part[:] = (np.nan, 300, 1000, part + 5000, part + pop, part + muscle)[trouble]
            if trouble == 0:
                row[start - 2 : start] -= 200
                row[start + len(part) :][:2] -= 200
    return raw


def clean_in_parts(cleaner, parts):
    """Push the parts through a cleaner, and return all that comes out."""
    return Chunk.joined(*map(cleaner.push, parts), cleaner.flush())


@streams
@given(seeds, st.lists(st.floats(0, 1), max_size=8))
def test_any_chunking_gives_the_same_bits(kind, rate_hz, seed, shares):
    raw = faulty_channels(rate_hz, seed)
    cuts = np.sort((np.array(shares) * raw.shape[1]).astype(int))
    at_once = clean_in_parts(cleaner_for(kind, rate_hz), [raw])
    in_parts = clean_in_parts(cleaner_for(kind, rate_hz), np.split(raw, cuts, axis=1))
    np.testing.assert_array_equal(in_parts.values, at_once.values)
    np.testing.assert_array_equal(in_parts.flags, at_once.flags)


@pytest.mark.parametrize(
    ("kind", "rate_hz", "size", "expected"),
    [
        ("eeg", 128, 1, SampleFlag.ARTIFACT),
        ("eeg", 500, 7, SampleFlag.ARTIFACT),
        ("pupil", 60, 1, SampleFlag.EDGE),
        ("gaze", 250, 7, SampleFlag.EDGE),
    ],
)
def test_tiny_chunks_come_out_within_the_declared_delay(kind, rate_hz, size, expected):
    raw, cleaner = faulty_channels(rate_hz, seed=1), cleaner_for(kind, rate_hz)
    stream, parts, given_out = cleaner.stream, [], 0
    for start in range(0, raw.shape[1] - size, size):
        parts.append(cleaner.push(raw[:, start : start + size]))
        given_out += parts[-1].samples
        assert given_out / stream.rate_hz >= (start + size) / rate_hz - stream.delay_s - 1e-9
    live = Chunk.joined(*parts)
    at_once = clean_in_parts(cleaner_for(kind, rate_hz), [raw]).cut(0, live.samples)
    assert live.has(expected).any()
    assert stream.delay_s < 0.75
    np.testing.assert_array_equal(live.values, at_once.values)
    np.testing.assert_array_equal(live.flags, at_once.flags)


@streams
@given(seeds, st.integers(1, 15))
def test_no_epoch_depends_on_a_sample_after_its_time(kind, rate_hz, seed, count):
    epoch_s, raw = 1.3, faulty_channels(rate_hz, seed)
    later = np.arange(raw.shape[1]) / rate_hz >= round(count * epoch_s, 9)
    future = np.nan if seed % 2 else 300 + 10 * (faulty_channels(rate_hz, seed + 5) - 300)

    def last_epoch(values):
        """Clean the first channel, and return the chunk of its last counted epoch."""
        channel = Channel.from_array("a", kind, "uV", rate_hz, values[0])
        return list(epochs_of(recording_of(channel), epoch_s))[count - 1].chunks[0]

    for before, after in zip(
        last_epoch(raw), last_epoch(np.where(later, future, raw)), strict=True
    ):
        np.testing.assert_array_equal(before, after)


@pytest.mark.parametrize(("kind", "rate_hz"), [("eeg", 128), ("pupil", 60)])
def test_memory_does_not_grow_with_the_recording(kind, rate_hz):
    raw, cleaner, peaks = faulty_channels(rate_hz, seed=2), cleaner_for(kind, rate_hz), []
    tracemalloc.start()
    try:
        for pushes in (5, 60):
            for _ in range(pushes):
                cleaner.push(raw)
            peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]
