"""The ocular feature set: rate, length, size and speed of the recent blinks."""

from typing import Self

import numpy as np

from vigilflow.blinks import LOWEST_RATE_HZ, find_blinks
from vigilflow.cleaning.eye_signal import shows_blinks
from vigilflow.cleaning.streams import Stream
from vigilflow.config import Options
from vigilflow.features.epochs import Epoch, mostly_known
from vigilflow.features.eye_trail import EyeFeatures


class BlinkStatistics(EyeFeatures):
    """Blinks are sought anew in the past at each epoch, so later signal cannot change them."""

    NEEDS = f"{EyeFeatures.NEEDS} at {LOWEST_RATE_HZ:g} Hz or more"
    WINDOW_OPTION = "blink_window_s"
    # The signal before the window only helps to find the polarity and the size of a blink.
    WINDOWS_KEPT = 2
    names = (
        "rate_per_min",
        "long_rate_per_min",
        "log_closed_share",
        "log_mean_duration",
        "log_longest_duration",
        "log_closing_time",
        "log_opening_time",
        "relative_amplitude",
    )

    @classmethod
    def of(cls, streams: list[Stream], settings: Options) -> Self | None:
        found = super().of(streams, settings)
        return found if found and shows_blinks(found._eye) else None

    def step(self, epoch: Epoch) -> np.ndarray:
        window = self._advance(epoch)
        values = np.full(len(self.names), np.nan)
        if not mostly_known(window):
            return values
        rate_hz = self._trail.rate_hz
        kept = self._trail.last(self.WINDOWS_KEPT * self._window_s)
        blinks = find_blinks(
            kept, rate_hz, long_s=self._options["long_blink_s"], **self._eye.blink_hints
        )
        recent = blinks.end_s >= (len(kept) - len(window)) / rate_hz
        seen_s = np.count_nonzero(~np.isnan(window)) / rate_hz
        durations_s, amplitudes = blinks.duration_s[recent], blinks.amplitude[recent]
        values[:3] = (
            60 * recent.sum() / seen_s,
            60 * blinks.long[recent].sum() / seen_s,
            np.log(durations_s.sum() / seen_s + 0.01),
        )
        if recent.any():
            # Amplitude over peak velocity is a time, free of the electrode's gain.
            values[3:] = (
                np.log(durations_s.mean()),
                np.log(durations_s.max()),
                np.log(np.mean(amplitudes / blinks.closing_velocity[recent])),
                np.log(np.mean(amplitudes / blinks.opening_velocity[recent])),
                amplitudes.mean() / np.median(blinks.amplitude),
            )
        return values
