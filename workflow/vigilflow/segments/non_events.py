"""The five kinds of non-event of Golz et al. 2007, section 4."""

from dataclasses import dataclass

import numpy as np

from vigilflow.blinks import find_blinks
from vigilflow.cleaning.eye_signal import find_eye_signal, shows_blinks
from vigilflow.cleaning.streams import CleanRecording, Signal
from vigilflow.readers.recording import Event
from vigilflow.runs import runs_of
from vigilflow.segments.cutting import Window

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
            pupil = recording.whole(Signal(index, stream, tuple(range(len(stream.channels)))))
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
