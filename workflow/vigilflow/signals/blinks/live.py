"""Find blinks as a signal arrives, without going through all of its past each time."""

import numpy as np

from vigilflow.signals.blinks import measure_pulses
from vigilflow.signals.blinks.calibration import (
    SMALLEST_CLOSURE_SHARE,
    BlinkFit,
    apply_fit,
    fit_blinks,
    may_contain_opening,
)
from vigilflow.signals.blinks.pairing import LONGEST_CLOSURE_S

# A blink that ended this long ago stays as it was found. The lead-in gives it its background.
_SETTLED_S = 1.5
_LEAD_IN_S = 3.5
# How far a blink's end may move when it is found again.
_JITTER_S = 0.5
# How often the whole past is searched while it has shown no blink.
_RETRY_S = 10.0


class LiveBlinkDetector:
    """Detect the blinks of a growing signal.

    It learns now and then what a blink looks like. In between, it searches only the newest samples,
    and only when the eye has moved.
    """

    def __init__(
        self,
        rate_hz: float,
        relearn_s: float,
        polarity: int | None = None,
        eyelid: bool | None = None,
    ) -> None:
        self._rate_hz, self._relearn_s, self._hints = rate_hz, relearn_s, (polarity, eyelid)
        self._fit: BlinkFit | None = None
        self._learned_s = self._searched_s = -np.inf
        self._blinks = np.empty((6, 0))

    def step(self, past: np.ndarray, now_s: float) -> np.ndarray:
        """Return the blinks of `past`, which ends at `now_s`, as `measure_pulses` gives them."""
        length_s = len(past) / self._rate_hz
        # While the past is short, each second adds much to it.
        wait_s = min(self._relearn_s, length_s / 2, np.inf if self._fit else _RETRY_S)
        if now_s - self._learned_s >= wait_s or (not self._fit and length_s < 3 * _RETRY_S):
            self._fit, self._learned_s = fit_blinks(past, self._rate_hz, *self._hints), now_s
            self._blinks, self._searched_s = _measure_blinks(self._fit, now_s - length_s), now_s
        elif self._fit:
            unsearched = past[-round((now_s - self._searched_s + _JITTER_S) * self._rate_hz) :]
            if may_contain_opening(self._fit, unsearched, self._rate_hz):
                self._search_newest(self._fit, past, now_s)
                self._searched_s = now_s
        _, _, end_s, *_ = self._blinks
        return self._blinks[:, end_s >= now_s - length_s]

    def _search_newest(self, learned: BlinkFit, past: np.ndarray, now_s: float) -> None:
        """Search the signal since the last search, and update the remembered blinks."""
        settled_s = self._searched_s - _SETTLED_S
        start_s, _, end_s = self._blinks[:3]
        is_kept = end_s < settled_s + _JITTER_S
        # A blink that may not have ended is searched again from its start.
        usual_s = max(_LEAD_IN_S, settled_s - start_s[~is_kept].min(initial=np.inf) + _SETTLED_S)
        for lead_in_s in (usual_s, _LEAD_IN_S + LONGEST_CLOSURE_S):
            piece = past[-round((now_s - settled_s + lead_in_s) * self._rate_hz) :]
            first_s = now_s - len(piece) / self._rate_hz
            piece_fit, strokes = apply_fit(learned, piece, self._rate_hz)
            settled = (settled_s - first_s) * piece_fit.trace.rate_hz
            blinks = [blink for blink in piece_fit.blinks if blink.stop > settled]
            # An opening that belongs to no blink may end a closure that began before the piece.
            unpaired_opening = sum(
                -learned.polarity * stroke.height
                for stroke in strokes
                if stroke.stop > settled
                and not any(blink.start <= stroke.start < blink.stop for blink in blinks)
            )
            is_small = unpaired_opening < SMALLEST_CLOSURE_SHARE * learned.typical_height
            if is_small and not _creeps_open(piece_fit):
                break
        new_blinks = _measure_blinks(piece_fit._replace(blinks=blinks), first_s)
        new_start_s, _, new_end_s = new_blinks[:3]
        is_found_again = (start_s[:, None] < new_end_s) & (end_s[:, None] > new_start_s)
        is_kept &= ~is_found_again.any(axis=1)
        self._blinks = np.hstack([self._blinks[:, is_kept], new_blinks])


def _creeps_open(piece: BlinkFit) -> bool:
    """Return whether an eyelid is shut at the start of a piece, and half open later on.

    It may open too slowly to make a stroke.
    """
    if not piece.eyelid:
        return False
    level, half = piece.polarity * piece.trace.smooth, sum(piece.levels) / 2
    return bool(level[: round(_SETTLED_S * piece.trace.rate_hz)].min() > half > level.min())


def _measure_blinks(fit: BlinkFit | None, first_s: float) -> np.ndarray:
    """Return the measures of a fit's blinks, for a signal that starts at `first_s`."""
    if fit is None or not fit.blinks:
        return np.empty((6, 0))
    measures = measure_pulses(fit.blinks, fit.trace, fit.polarity)
    measures[:3] += first_s
    return measures
