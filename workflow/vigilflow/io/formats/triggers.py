"""Events from a channel of trigger codes."""

from bisect import bisect
from collections import defaultdict

import numpy as np

from vigilflow.io.recording import Event
from vigilflow.io.samples import Load

# An annotation so near a trigger of its name is that trigger.
_SAME_S = 0.02
_BLOCK_SAMPLES = 2**16
# BioSemi's upper eight bits tell of the amplifier: its speed, its battery and so on.
_CODE_BITS, _SECOND_BYTE = 0xFFFF, 0xFF00


def trigger_events(load: Load, samples: int, rate_hz: float) -> list[Event]:
    """Return an instant, named by its code, for each change to a code other than 0."""
    places, codes, last = [], [], -1
    for start in range(0, samples, _BLOCK_SAMPLES):
        values = np.nan_to_num(load(start, min(start + _BLOCK_SAMPLES, samples)))
        block = np.round(values).astype(np.int64) & _CODE_BITS
        changes = np.flatnonzero(np.diff(block, prepend=last))
        places += (start + changes).tolist()
        codes += block[changes].tolist()
        last = block[-1]
    # A cable of eight lines leaves the other eight inputs open, and an open input is always set.
    unwired = int(np.bitwise_and.reduce(codes, initial=_SECOND_BYTE)) if codes else 0
    return [
        Event(place / rate_hz, 0.0, str(code - unwired))
        for place, code in zip(places[1:], codes[1:], strict=True)
        if code != unwired
    ]


def with_triggers(events: list[Event], triggers: list[Event]) -> list[Event]:
    """Return the events with those triggers that a converter has not made events of already."""
    onsets_s = defaultdict(list)
    for event in sorted(events):
        onsets_s[event.name].append(event.onset_s)

    def is_annotated(trigger: Event) -> bool:
        """Return whether an event has this trigger's name and time."""
        times_s = onsets_s[trigger.name]
        return bisect(times_s, trigger.onset_s - _SAME_S) < bisect(times_s, trigger.onset_s + _SAME_S)

    return sorted(events + [trigger for trigger in triggers if not is_annotated(trigger)])
