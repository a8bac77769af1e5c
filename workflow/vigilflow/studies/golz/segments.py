"""Segments of signal around events, and as many around non-events (section 4)."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from vigilflow.core.arrays import runs_of
from vigilflow.core.naming import derive_seed
from vigilflow.io.recording import Event
from vigilflow.signals.blinks import find_blinks
from vigilflow.signals.eye_signal import find_eye_signal, shows_blinks
from vigilflow.signals.streams import Chunk, CleanRecording, Stream, StreamSignal

KINDS = {
    1: "first session",
    2: "first session, at a closure",
    3: "start of each session",
    4: "between events",
    5: "between events, at a closure",
}
AT_CLOSURES = (2, 5)
_GRID_S = 0.5
# An event's own closure may be found a little before its marked start.
_CLOSURE_SLACK_S = 1.0
# Shorter losses of the pupil are dropped frames, and longer ones a turned head.
_PUPIL_LOSS_S = (0.05, 20.0)


class Window(NamedTuple):
    """Where a segment lies. The offset runs from its event's start to its own."""

    offset_s: float
    length_s: float


class Cutter:
    """Holds a whole recording, with its eye-tracker gaps imputed."""

    def __init__(self, recording: CleanRecording) -> None:
        self.recording = recording
        parts = [[Chunk.absent(len(stream.channels), 0)] for stream in recording.streams]
        for index, chunk in recording.chunks():
            parts[index].append(chunk)
        self._values = [Chunk.joined(*chunks).filled().astype(np.float32) for chunks in parts]
        self._marked_so_far = [
            (stream, np.append(0, np.cumsum(_marked_in_working_channels(values))))
            for stream, values in zip(recording.streams, self._values, strict=True)
            if stream.kind == "eeg"
        ]

    def fits(self, times_s: np.ndarray, window: Window) -> np.ndarray:
        starts_s = times_s + window.offset_s
        return (starts_s >= 0) & (starts_s + window.length_s <= self.recording.duration_s)

    def has_artifact(self, times_s: np.ndarray, window: Window) -> np.ndarray:
        """Whether the cleaning marked any EEG in each of the segments."""
        found = np.zeros(len(times_s), bool)
        for stream, so_far in self._marked_so_far:
            start, stop = _bounds(stream, times_s, window, len(so_far) - 1)
            found |= so_far[stop] > so_far[start]
        return found

    def cut(self, time_s: float, window: Window) -> list[np.ndarray]:
        """Channels by samples for each stream. It is shorter where a stream was not running."""
        return [
            values[:, slice(*_bounds(stream, time_s, window, values.shape[1]))].astype(float)
            for stream, values in zip(self.recording.streams, self._values, strict=True)
        ]


def _marked_in_working_channels(values: np.ndarray) -> np.ndarray:
    """A dead electrode would otherwise take every segment with it."""
    marked = np.isnan(values)
    return marked[2 * marked.sum(axis=1) < marked.shape[1]].any(axis=0)


def _bounds(
    stream: Stream, time_s: float | np.ndarray, window: Window, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    position = (time_s + window.offset_s - stream.start_s) * stream.rate_hz
    start = np.ceil(np.round(position, 6)).astype(int)
    stop = start + round(window.length_s * stream.rate_hz)
    return np.clip(start, 0, samples), np.clip(stop, 0, samples)


def spans_of(events: list[Event]) -> np.ndarray:
    """Start and end, one event to a row, in order and without repeated starts."""
    ends_s = {event.onset_s: event.onset_s + event.duration_s for event in sorted(events)}
    return np.array(list(ends_s.items())).reshape(-1, 2)


def closure_starts_s(recording: CleanRecording, eye_channel: str | None) -> np.ndarray | None:
    """From the blinks in the eye signal, or else from losses of the pupil. None without either."""
    eye = find_eye_signal(recording.streams, eye_channel)
    if eye is not None and shows_blinks(eye):
        blinks = find_blinks(recording.whole(eye), eye.stream.rate_hz, **eye.blink_hints)
        return eye.stream.start_s + blinks.start_s
    for index, stream in enumerate(recording.streams):
        if stream.kind == "pupil":
            pupil = recording.whole(StreamSignal(index, stream, tuple(range(len(stream.channels)))))
            starts_s, ends_s = runs_of(np.isnan(pupil)).T / stream.rate_hz
            lost_s = ends_s - starts_s
            closed = (lost_s >= _PUPIL_LOSS_S[0]) & (lost_s <= _PUPIL_LOSS_S[1])
            return stream.start_s + starts_s[closed]
    return None


@dataclass(frozen=True)
class Timeline:
    """What happened when in one recording."""

    duration_s: float
    in_first_session: bool
    events_s: np.ndarray
    unclear_s: np.ndarray
    closures_s: np.ndarray | None

    def candidates_s(self, kind: int, early_s: float, drowsy_within_s: float) -> np.ndarray:
        """The times at which a non-event of this kind may start, if its segment is clear."""
        times_s = np.arange(0, self.duration_s, _GRID_S)
        if kind in AT_CLOSURES:
            times_s = times_s[:0] if self.closures_s is None else self.closures_s
        if kind in (1, 2):
            return times_s if self.in_first_session else times_s[:0]
        if kind == 3:
            return times_s[times_s < early_s]
        if len(self.events_s) < 2:
            return times_s[:0]
        between = (times_s > self.events_s[0, 0]) & (times_s < self.events_s[-1, 0])
        reach_s = self.events_s + np.array([-drowsy_within_s, drowsy_within_s])
        return times_s[between & _overlap(times_s, times_s, reach_s)]

    def is_clear(self, times_s: np.ndarray, window: Window) -> np.ndarray:
        """Whether each time and its segment avoid all events, and its segment also theirs."""
        starts_s = times_s + window.offset_s
        ends_s = starts_s + window.length_s
        marked_s = np.concatenate([self.events_s, self.unclear_s])
        segments_s = self.events_s[:, :1] + window.offset_s + np.array([0, window.length_s])
        return ~(
            _overlap(times_s, times_s + _CLOSURE_SLACK_S, marked_s)
            | _overlap(starts_s, ends_s, np.concatenate([marked_s, segments_s]))
        )


def _overlap(starts_s: np.ndarray, ends_s: np.ndarray, spans_s: np.ndarray) -> np.ndarray:
    """Whether each stretch meets any of the spans: more of those have begun than have ended."""
    begun = np.searchsorted(np.sort(spans_s[:, 0]), ends_s)
    return begun > np.searchsorted(np.sort(spans_s[:, 1]), starts_s)


class Segment(NamedTuple):
    # The recording's place among the subject's.
    recording: int
    # When the event or non-event starts.
    time_s: float
    # The kind of non-event, or 0 for an event.
    kind: int


class Draw(NamedTuple):
    segments: list[Segment]
    # events, events_cut_off, events_with_artifact, candidates and candidates_with_artifact
    counts: Counter[str]


class Sampler:
    """Every subject gives as many non-events as events, so who it is says nothing of the class.

    All times keep one random rank, so different windows get the same ones wherever they can.
    """

    def __init__(
        self,
        recordings: Sequence[tuple[Cutter, Timeline]],
        early_s: float,
        drowsy_within_s: float,
        seed: int,
    ) -> None:
        self._recordings = recordings
        self._ranked = {}
        for kind in (0, *KINDS):
            times_s = [
                line.candidates_s(kind, early_s, drowsy_within_s) if kind else line.events_s[:, 0]
                for _, line in recordings
            ]
            owners = np.repeat(np.arange(len(recordings)), [len(each) for each in times_s])
            order = np.random.default_rng(derive_seed(seed, kind)).permutation(len(owners))
            self._ranked[kind] = owners[order], np.concatenate(times_s)[order]

    def draw(self, window: Window, kinds: Sequence[int]) -> Draw:
        """Several kinds take turns. Where non-events run out, events are left out to match."""
        counts: Counter[str] = Counter()
        events = list(self._usable(0, window, counts))
        turns = zip_longest(*(self._usable(kind, window, counts) for kind in kinds))
        non_events = _apart(filter(None, chain.from_iterable(turns)), window.length_s, len(events))
        return Draw(sorted(events[: len(non_events)] + non_events), counts)

    def _usable(self, kind: int, window: Window, counts: Counter[str]) -> Iterable[Segment]:
        owners, times_s = self._ranked[kind]
        placed, spoilt = np.zeros((2, len(times_s)), bool)
        for number, (cutter, timeline) in enumerate(self._recordings):
            own = owners == number
            placed[own] = cutter.fits(times_s[own], window)
            if kind:
                placed[own] &= timeline.is_clear(times_s[own], window)
            spoilt[own] = placed[own] & cutter.has_artifact(times_s[own], window)
        if kind:
            counts.update(candidates=int(placed.sum()), candidates_with_artifact=int(spoilt.sum()))
        else:
            counts.update(
                events=len(placed),
                events_cut_off=int((~placed).sum()),
                events_with_artifact=int(spoilt.sum()),
            )
        usable = np.flatnonzero(placed & ~spoilt)
        return (Segment(int(owners[row]), float(times_s[row]), kind) for row in usable)


def _apart(candidates: Iterable[Segment], length_s: float, wanted: int) -> list[Segment]:
    """The first candidates whose segments share no sample."""
    chosen: list[Segment] = []
    for candidate in candidates:
        if len(chosen) == wanted:
            break
        place = bisect_left(chosen, candidate)
        if not any(
            other.recording == candidate.recording
            and abs(other.time_s - candidate.time_s) < length_s
            for other in chosen[max(place - 1, 0) : place + 1]
        ):
            chosen.insert(place, candidate)
    return chosen
