"""Reads EDF, EDF+ and BDF, with each channel at its own rate and each record at its own time.

MNE resamples all channels to one rate. edfio loads a BDF whole and refuses Latin-1 annotations.
Both close up the gaps of EDF+D. The tests compare with both, and with pyEDFlib.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from vigilflow.core.errors import InputError, warn
from vigilflow.core.files import EXPORT_AGAIN
from vigilflow.core.limits import require_usual_clock
from vigilflow.core.text import decode_field
from vigilflow.io.channel_names import COUNTS, infer_kind, standard_unit
from vigilflow.io.formats.edf_header import Header, SignalHeader, read_header
from vigilflow.io.formats.triggers import trigger_events, with_triggers
from vigilflow.io.recording import Channel, Event, Hints, Recording
from vigilflow.io.samples import with_gaps

# Writers round the records' times, some to hundredths of a second.
_ROUNDING_S = 0.0101
_SECONDS = rb"[0-9]{1,12}(?:[.,][0-9]*)?"
_ANNOTATION_LIST = re.compile(rb"([+-]%b)(?:\x15(%b)?)?\x14(.*)" % (_SECONDS, _SECONDS), re.DOTALL)
# Some writers leave out the zero byte between the record's own time and the next list.
_RUN_TOGETHER = re.compile(rb"^([+-]%b\x14\x14)(?=[+-]%b[\x14\x15].*\x14)" % (_SECONDS, _SECONDS))
_RECORDS_AT_ONCE = 1024


def read_edf(path: Path, hints: Hints) -> Recording:
    """Read an EDF or BDF file. The codes of a BDF's Status channel become events."""
    header = read_header(path)
    starts_s, events = read_annotations(header)
    signals = [s for s in header.signals if s.record_samples and not s.holds_annotations]
    if not signals:
        return Recording([], sorted(events))
    # The header's start is a whole second, and the first sample may come a fraction later.
    zero_s = float(np.nan_to_num(starts_s[0]))
    events = [event.at(round(event.onset_s - zero_s, 9)) for event in events]
    firsts = _find_stretches(header, starts_s)

    def channel_with_gaps(signal: SignalHeader) -> Channel:
        """Return a signal as a channel, with NaN between records that do not follow on."""
        channel = _stored_channel(header, signal)
        if len(firsts) == 1:
            return channel
        require_usual_clock(path, channel.name, channel.rate_hz, starts_s[firsts[-1]] - zero_s)
        stored = firsts * signal.record_samples
        places = np.round((starts_s[firsts] - zero_s) * channel.rate_hz).astype(int)
        load = with_gaps(channel.load, stored, places, channel.samples)
        return replace(channel, load=load, samples=int(places[-1] + channel.samples - stored[-1]))

    channels, inferred = [channel_with_gaps(signal) for signal in signals], []
    for signal in signals:
        if header.sample_bytes == 3 and signal.label.lower() == "status":
            # The codes are the stored bits, whatever range the header gives them.
            bits = channel_with_gaps(replace(signal, physical=(0, 1), digital=(0, 1)))
            events = with_triggers(events, trigger_events(bits.load, bits.samples, bits.rate_hz))
            inferred.append(f"The codes in '{signal.label}' are events.")
    started_s = header.started.timestamp() + zero_s if header.started else None
    return Recording(channels, sorted(events), inferred=inferred, started_s=started_s)


def _find_stretches(header: Header, starts_s: np.ndarray) -> np.ndarray:
    """Return the first record of each unbroken stretch."""
    path = header.file.path
    pauses_s = np.diff(starts_s) - header.record_s
    tolerance_s = min(_ROUNDING_S, header.record_s / 2)
    wrong = np.isnan(starts_s) | np.append(False, pauses_s < -tolerance_s)
    if header.discontinuous:
        if wrong.any():
            raise InputError(
                f"{path} is discontinuous, and its record {wrong.argmax() + 1} has no start time, "
                f"or one inside the record before it. {EXPORT_AGAIN}"
            )
    elif wrong.any() or not (pauses_s > header.record_s / 2).any():
        return np.zeros(1, int)
    else:
        warn(f"{path} is marked as continuous, but its records' times have gaps. They stay gaps.")
    # By the time lost since the stretch began, so that many small pauses also add up to a gap.
    lost_s = (starts_s - header.record_s * np.arange(len(starts_s))).tolist()
    firsts = [0]
    for record, lost_by_now_s in enumerate(lost_s):
        if lost_by_now_s - lost_s[firsts[-1]] > tolerance_s:
            firsts.append(record)
    return np.array(firsts)




def _stored_channel(header: Header, signal: SignalHeader) -> Channel:
    """Return a signal's stored samples as a channel, in its physical unit."""
    file, per_record = header.file, signal.record_samples
    samples, unit = per_record * file.records, standard_unit(signal.unit)
    gain = 0.0
    if signal.physical and signal.digital:
        gain = (signal.physical[1] - signal.physical[0]) / (signal.digital[1] - signal.digital[0])
    # Extreme ranges can take it to 0 or to infinity.
    if signal.physical and signal.digital and 0 < abs(gain) < np.inf:
        zero = signal.physical[1] / gain - signal.digital[1]
        low, high = sorted(signal.physical)
        limits = (low + abs(gain) / 2, high - abs(gain) / 2)
    else:
        warn(
            f"{file.path}: channel '{signal.label}' has no valid range, so its values are the "
            "converter's counts, without a unit. Export it again if you need that channel."
        )
        gain, zero, limits, unit = 1.0, 0.0, None, COUNTS

    def load(start: int, stop: int) -> np.ndarray:
        """Return the samples start:stop."""
        stop = min(stop, samples)
        first, size = start // per_record, per_record * header.sample_bytes
        stored = file.field(signal.first_byte, size, first, -(-stop // per_record))
        skipped = start - first * per_record
        counts = _decode_integers(stored, header.sample_bytes)[skipped : skipped + max(stop - start, 0)]
        return (counts + zero) * gain

    rate_hz = per_record / header.record_s
    return Channel(signal.label, infer_kind(signal.label), unit, rate_hz, samples, load, limits)


def _decode_integers(stored: np.ndarray, sample_bytes: int) -> np.ndarray:
    """Return bytes as signed integers of 16 or 24 bits."""
    if sample_bytes == 2:
        return stored.view("<i2").ravel()
    # In the upper three of four bytes, so that the shift back keeps the sign.
    padded = np.zeros((stored.size // 3, 4), np.uint8)
    padded[:, 1:] = stored.reshape(-1, 3)
    return padded.view("<i4").ravel() >> 8


def read_annotations(header: Header) -> tuple[np.ndarray, list[Event]]:
    """Return each record's start, or NaN where it has none, and the events, on one clock."""
    file, events, damaged = header.file, [], 0
    signals = [s for s in header.signals if s.holds_annotations and s.record_samples]
    starts_s = np.full(file.records if signals else 1, np.nan)
    for signal in signals:
        size = signal.record_samples * header.sample_bytes
        for first in range(0, file.records, _RECORDS_AT_ONCE):
            stop = min(first + _RECORDS_AT_ONCE, file.records)
            for record, row in enumerate(file.field(signal.first_byte, size, first, stop), first):
                content = _RUN_TOGETHER.sub(b"\\1\0", row.tobytes().rstrip(b"\0"))
                for place, part in enumerate(filter(bytes.strip, content.split(b"\0"))):
                    match = _ANNOTATION_LIST.fullmatch(part)
                    if not match:
                        damaged += 1
                        continue
                    onset_s, duration_s = _parse_seconds(match[1]), _parse_seconds(match[2] or b"0")
                    texts = match[3].split(b"\x14")
                    if place == 0 and signal is signals[0] and not texts[0]:
                        starts_s[record] = onset_s
                    events += [
                        # MNE writes the channel that an annotation concerns after @@.
                        Event(onset_s, duration_s, name, channels=name.split("@@", 1)[1:])
                        for name in map(decode_field, filter(None, texts))
                    ]
    if damaged:
        warn(
            f"{file.path}: {damaged} annotations are damaged, and are left out. If they matter, "
            "export the file again."
        )
    return starts_s, events


def _parse_seconds(text: bytes) -> float:
    """Return an annotation's time, which may have a decimal comma."""
    return float(text.replace(b",", b"."))
