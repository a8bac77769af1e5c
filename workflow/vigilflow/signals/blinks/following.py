"""Finds blinks as a signal arrives, without going through all of its past each time."""

import numpy as np

from vigilflow.signals.blinks.calibration import (
    SMALLEST_CLOSURE_SHARE,
    Reading,
    best_reading,
    may_open,
    read_like,
)
from vigilflow.signals.blinks.detect import measure_pulses
from vigilflow.signals.blinks.pairing import LONGEST_CLOSURE_S

# A blink that ended this long ago stays as it was found. The lead-in gives it its background.
_SETTLED_S = 1.5
_LEAD_IN_S = 3.5
_JITTER_S = 0.5
# How often the whole past is searched while it has shown no blink.
_RETRY_S = 10.0


class BlinkFollower:
    """Learns now and then what a blink looks like. Between, it searches when the eye has moved."""

    def __init__(
        self,
        rate_hz: float,
        relearn_s: float,
        polarity: int | None = None,
        eyelid: bool | None = None,
    ) -> None:
        self._rate_hz, self._relearn_s, self._hints = rate_hz, relearn_s, (polarity, eyelid)
        self._known: Reading | None = None
        self._learned_s = self._searched_s = -np.inf
        self._blinks = np.empty((6, 0))

    def step(self, past: np.ndarray, now_s: float) -> np.ndarray:
        """The blinks of `past`, which ends at `now_s`, as `measure_pulses` gives them."""
        length_s = len(past) / self._rate_hz
        # While the past is short, each second adds much to it.
        wait_s = min(self._relearn_s, length_s / 2, np.inf if self._known else _RETRY_S)
        if now_s - self._learned_s >= wait_s or (not self._known and length_s < 3 * _RETRY_S):
            self._known, self._learned_s = best_reading(past, self._rate_hz, *self._hints), now_s
            self._blinks, self._searched_s = _measured(self._known, now_s - length_s), now_s
        elif self._known:
            unsearched = past[-round((now_s - self._searched_s + _JITTER_S) * self._rate_hz) :]
            if may_open(self._known, unsearched, self._rate_hz):
                self._search_newest(self._known, past, now_s)
                self._searched_s = now_s
        return self._blinks[:, self._blinks[2] >= now_s - length_s]

    def _search_newest(self, known: Reading, past: np.ndarray, now_s: float) -> None:
        settled_s = self._searched_s - _SETTLED_S
        start_s, _, end_s = self._blinks[:3]
        kept = end_s < settled_s + _JITTER_S
        # A blink that may not have ended is searched again from its start.
        usual_s = max(_LEAD_IN_S, settled_s - start_s[~kept].min(initial=np.inf) + _SETTLED_S)
        for lead_in_s in (usual_s, _LEAD_IN_S + LONGEST_CLOSURE_S):
            piece = past[-round((now_s - settled_s + lead_in_s) * self._rate_hz) :]
            first_s = now_s - len(piece) / self._rate_hz
            found, strokes = read_like(known, piece, self._rate_hz)
            settled = (settled_s - first_s) * found.trace.rate_hz
            blinks = [blink for blink in found.blinks if blink.stop > settled]
            # An opening that belongs to no blink may end a closure that began before the piece.
            opened = sum(
                -known.polarity * stroke.height
                for stroke in strokes
                if stroke.stop > settled
                and not any(blink.start <= stroke.start < blink.stop for blink in blinks)
            )
            if opened < SMALLEST_CLOSURE_SHARE * known.typical and not _creeps_open(found):
                break
        new = _measured(found._replace(blinks=blinks), first_s)
        is_found_again = (start_s[:, None] < new[2]) & (end_s[:, None] > new[0])
        kept &= ~is_found_again.any(axis=1)
        self._blinks = np.hstack([self._blinks[:, kept], new])


def _creeps_open(piece: Reading) -> bool:
    """An eyelid that was shut at the start may open too slowly to make a stroke."""
    if not piece.eyelid:
        return False
    level, half = piece.polarity * piece.trace.smooth, sum(piece.levels) / 2
    return bool(level[: round(_SETTLED_S * piece.trace.rate_hz)].min() > half > level.min())


def _measured(reading: Reading | None, first_s: float) -> np.ndarray:
    if reading is None or not reading.blinks:
        return np.empty((6, 0))
    measures = measure_pulses(reading.blinks, reading.trace, reading.polarity)
    measures[:3] += first_s
    return measures
