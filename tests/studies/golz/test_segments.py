from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import blink_wave, channel, cleaned
from vigilflow.io.recording import Event
from vigilflow.studies.golz.segments import (
    EventTimeline,
    SegmentCutter,
    SegmentSampler,
    SegmentWindow,
    closure_starts_s,
    event_spans_s,
)

PAPER = SegmentWindow(-3, 8)
CLOSURES_S = np.arange(5.2, 600, 7)


@cache
def cutter(spike_s=None):
    eeg = np.random.default_rng(0).normal(0, 10, 600 * 50)
    if spike_s:
        eeg[spike_s * 50] = 5000
    return SegmentCutter(cleaned(channel("EEG Cz", eeg, 50), channel("EEG Pz", 0 * eeg, 50)))


def timeline(onsets_s, first=True, unclear_s=(), closures_s=CLOSURES_S):
    events, unclear = (
        [Event(at_s, 4, "e") for at_s in times_s] for times_s in (onsets_s, unclear_s)
    )
    return EventTimeline(600, first, event_spans_s(events), event_spans_s(unclear), closures_s)


def sampler(*timelines, spike_s=None):
    return SegmentSampler([(cutter(spike_s), line) for line in timelines], 100, 40, seed=0)


def test_a_segment_covers_the_same_time_in_streams_with_different_clocks():
    def clock(name, rate_hz, start_s):
        return replace(channel(name, start_s + np.arange(900) / rate_hz, rate_hz), start_s=start_s)

    cutting = SegmentCutter(cleaned(clock("lane", 25, 0), clock("steering", 59.94, 7.31)))
    for (times_s,), rate_hz in zip(cutting.cut(15, PAPER), (25, 59.94), strict=True):
        assert times_s[[0, -1]] == pytest.approx([12, 20], abs=1.1 / rate_hz)
    assert cutting.cut(5, PAPER)[1][0, [0, -1]] == pytest.approx([7.31, 10], abs=0.02)
    assert cutting.cut(0, SegmentWindow(0, 2))[1].size == 0


@pytest.mark.parametrize("kind", [1, 2, 3, 4, 5])
def test_each_kind_of_non_event_lies_where_the_paper_says(kind):
    onsets_s = np.array([200, 260, 420, 500])
    segments = sampler(timeline(onsets_s), timeline(onsets_s, False)).draw(PAPER, [kind])[0]
    recordings, times_s, _ = np.array([s for s in segments if s.kind]).T
    assert len(times_s) == 8
    assert set(recordings) == ({0} if kind < 3 else {0, 1})
    assert np.isin(times_s, CLOSURES_S).all() == (kind in (2, 5))
    assert (times_s < 100).all() == (kind == 3)
    near = np.abs(times_s[:, None] - onsets_s - 2).min(axis=1) <= 42
    assert (near & (times_s > 200) & (times_s < 500)).all() == (kind > 3)


@given(
    onsets_s=st.lists(st.integers(0, 599), max_size=40, unique=True),
    unclear_s=st.lists(st.integers(0, 599), max_size=10),
    window=st.builds(SegmentWindow, st.integers(-12, 6), st.integers(1, 16)),
    kinds=st.sets(st.integers(1, 5), min_size=1),
)
def test_classes_are_balanced_and_non_events_touch_nothing(onsets_s, unclear_s, window, kinds):
    segments, _ = sampler(timeline(onsets_s, unclear_s=unclear_s)).draw(window, sorted(kinds))
    assert 2 * sum(segment.kind == 0 for segment in segments) == len(segments)
    for segment in segments:
        start_s = segment.time_s + window.offset_s
        assert 0 <= start_s <= 600 - window.length_s
        if segment.kind:
            others_s = [other.time_s for other in segments if other is not segment]
            assert np.abs(np.array(others_s) - segment.time_s).min() >= window.length_s
            for at_s in onsets_s + unclear_s:
                assert start_s + window.length_s <= at_s or start_s >= at_s + 4
                assert not at_s <= segment.time_s <= at_s + 4


def test_an_artifact_excludes_its_segments_but_a_dead_electrode_excludes_none():
    segments, counts = sampler(timeline([1, 200, 300, 400]), spike_s=302).draw(PAPER, [4, 5])
    assert [s.time_s for s in segments if not s.kind] == [200, 400]
    assert sorted(s.kind for s in segments if s.kind) == [4, 5]
    assert (counts["events"], counts["events_cut_off"], counts["events_with_artifact"]) == (4, 1, 1)


def test_without_closures_the_other_kind_takes_over():
    drawing = sampler(timeline([200, 300, 400], closures_s=None))
    assert drawing.draw(PAPER, [5])[0] == []
    assert sorted(s.kind for s in drawing.draw(PAPER, [4, 5])[0]) == [0, 0, 0, 4, 4, 4]


def test_closures_come_from_the_eog_or_else_from_the_pupil():
    starts_s, rng = np.arange(3.0, 58, 4), np.random.default_rng(0)
    wave = blink_wave(60, 100, [(start_s, 0.3) for start_s in starts_s])
    eog = channel("EOG vertical", 300 * wave + rng.normal(0, 3, len(wave)), 100)
    pupil = channel("pupil", np.where(wave > 0.3, np.nan, rng.normal(4, 0.01, len(wave))), 100)
    for signal in eog, pupil:
        assert closure_starts_s(cleaned(signal), None) == pytest.approx(starts_s, abs=0.12)
    assert closure_starts_s(cutter().recording, None) is None
