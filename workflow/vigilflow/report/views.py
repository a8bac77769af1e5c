"""A recording as lanes on one time axis, packed small for templates/viewer.js, and its spectra."""

import base64
import json
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, zip_longest

import numpy as np
import pandas as pd

from vigilflow.config import Options
from vigilflow.detectors.interface import subsample_evenly
from vigilflow.features.modalities import region_of
from vigilflow.features.spectra import segment_spectra
from vigilflow.io.channel_names import signal_name
from vigilflow.io.store import stack, typed
from vigilflow.signals.blinks import find_blinks
from vigilflow.signals.eye_signal import find_eye_signal, shows_blinks
from vigilflow.signals.streams import Chunk, CleanRecording, SampleFlag, Stream, StreamSignal

VIEWS = dict.fromkeys(("subject", "recording", "packed"), "str")
SPECTRA = dict.fromkeys(("subject", "kind", "channel"), "str") | {"label": "int64"}
SPECTRA |= {"segments": "int64", "frequency_hz": "float64", "density": "float64"}
# Base64 makes four of three, and the scores and the packing need room too.
_SIGNALS_SHARE, _SPECTROGRAM_SHARE, _SCORES_SHARE = 0.5, 0.1, 0.1
_FEWEST_LANES, _MOST_LANES = 8, 64
_SEGMENT_S, _TOP_HZ, _EYE_TOP_HZ = 2.0, 40.0, 10.0
_SEGMENTS_PER_CHUNK = 60
_MOST_COLUMNS = 4000
_NO_VALUE = 255


def packed(lanes: list[Options]) -> str:
    return base64.b64encode(zlib.compress(json.dumps(lanes, allow_nan=False).encode(), 3)).decode()


def _text(values: np.ndarray) -> str:
    return base64.b64encode(np.ascontiguousarray(values, np.uint8).tobytes()).decode()


def _scaled(rows: np.ndarray, limits: Iterable[float] | None = None) -> Options:
    """As bytes. A few spikes are clipped, so that they do not flatten the rest."""
    known = rows[np.isfinite(rows)]
    if limits is None:
        low, high = (
            np.percentile(subsample_evenly(known, 5000), [0.2, 99.8]) if known.size else (0, 1)
        )
        margin = 0.3 * (high - low)
        limits = (
            max(low - margin, known.min(initial=low)),
            min(high + margin, known.max(initial=high)),
        )
    low, high = map(float, limits)
    steps = np.clip((rows - low) / (high - low or 1), 0, 1) * (_NO_VALUE - 1) + 0.5
    return {"low": low, "high": high, "rows": [*map(_text, np.nan_to_num(steps, nan=_NO_VALUE))]}


class _Envelope:
    """The lowest and highest value and the marks in each bin of a stream's shown channels."""

    def __init__(self, stream: Stream, rows: list[int], duration_s: float, factor: int) -> None:
        self._stream, self._rows, self._factor, self._done = stream, rows, factor, 0
        bins = math.ceil((duration_s - stream.start_s) * stream.rate_hz / factor) + 2
        self._bounds = np.full((2, len(rows), bins), np.nan, np.float32)
        self._flags = np.zeros((len(rows), bins), np.uint8)

    def add(self, chunk: Chunk) -> None:
        bins = (self._done + np.arange(chunk.samples)) // self._factor
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        self._done, bins, flags = self._done + chunk.samples, bins[starts], chunk.flags[self._rows]
        is_lost = (flags & SampleFlag.MISSING > 0) & (flags & SampleFlag.IMPUTED == 0)
        values = np.where(is_lost, np.nan, chunk.values[self._rows])
        for bound, pick in zip(self._bounds, (np.fmin, np.fmax), strict=True):
            bound[:, bins] = pick(bound[:, bins], pick.reduceat(values, starts, axis=1))
        self._flags[:, bins] |= np.bitwise_or.reduceat(flags, starts, axis=1)

    def lanes(self) -> Iterator[Options]:
        stream = self._stream
        clock = {"start_s": stream.start_s, "step_s": self._factor / stream.rate_hz}
        for place, row in enumerate(self._rows):
            bounds = self._bounds[: 1 + (self._factor > 1), place]
            about = {"type": "signal", "name": stream.channels[row], "unit": stream.unit}
            yield about | clock | _scaled(bounds) | {"flags": _text(self._flags[place])}


def _shown(streams: list[Stream], eye: StreamSignal | None, count: int) -> list[tuple[int, int]]:
    """The eye signal, and then each kind of channel and each scalp region in turn."""
    groups: dict[object, list[tuple[int, int]]] = {}
    for index, stream in enumerate(streams):
        for row, name in enumerate(stream.channels):
            region = stream.kind == "eeg" and region_of(name)
            groups.setdefault((stream.kind, region), []).append((index, row))
    in_turn = filter(None, chain.from_iterable(zip_longest(*groups.values())))
    return sorted(
        list(dict.fromkeys([*([(eye.index, eye.rows[0])] if eye else []), *in_turn]))[:count]
    )


def _spectral_signal(streams: list[Stream], eye: StreamSignal | None) -> StreamSignal:
    """EEG from as far back as there is any, where alpha is largest."""
    order = ["occipital", "parietal", "central", "temporal", "frontal", None]
    eeg = [
        (order.index(region_of(name)), index, row)
        for index, stream in enumerate(streams)
        for row, name in enumerate(stream.channels)
        if stream.kind == "eeg"
    ]
    if not eeg:
        return eye or StreamSignal(0, streams[0], (0,))
    _, index, row = min(eeg)
    return StreamSignal(index, streams[index], (row,), keeps_artifacts=True)


def _top_hz(stream: Stream) -> float:
    return min(_TOP_HZ if stream.kind == "eeg" else _EYE_TOP_HZ, 0.45 * stream.rate_hz)


def _spectrogram(signal: StreamSignal, values: np.ndarray, size_bytes: float) -> Iterator[Options]:
    rate_hz, length = signal.stream.rate_hz, round(_SEGMENT_S * signal.stream.rate_hz)
    if length < 8 or len(values) < 2 * length:
        return
    frequencies_hz, density = segment_spectra(values, rate_hz, _SEGMENT_S)
    density = density[:, (frequencies_hz > 0) & (frequencies_hz <= _top_hz(signal.stream))]
    factor = math.ceil(len(density) / min(max(size_bytes // density.shape[1], 1), _MOST_COLUMNS))
    means = pd.DataFrame(density).groupby(np.arange(len(density)) // factor).mean().to_numpy()
    yield {
        "type": "spectrogram",
        "name": signal.name,
        "top_hz": density.shape[1] * frequencies_hz[1],
        "start_s": signal.stream.start_s + _SEGMENT_S / 4,
        "step_s": factor * (length // 2) / rate_hz,
        **_scaled(np.log10(means.T + 1e-12)),
    }


def _spans(name: str, spans_s: np.ndarray, labels: list[str], size_bytes: float) -> Options:
    most = int(size_bytes // 8)
    name += f" (first {most})" * (len(spans_s) > most)
    return {
        "type": "spans",
        "name": name,
        "spans": spans_s[:most].round(2).tolist(),
        "labels": labels[:most],
    }


def view_of(
    recording: CleanRecording,
    size_bytes: int,
    eye_channel: str | None = None,
    epochs: pd.DataFrame | None = None,
) -> tuple[str, pd.DataFrame]:
    """The packed lanes, and with the recording's `epochs` its spectra in each class."""
    streams, room = recording.streams, _SIGNALS_SHARE * size_bytes
    eye, rates_hz = find_eye_signal(streams, eye_channel), [own.rate_hz for own in streams]
    count = int(
        np.clip(
            room
            / (
                recording.duration_s * np.median([s.rate_hz for s in streams for _ in s.channels])
                + 1
            ),
            _FEWEST_LANES,
            _MOST_LANES,
        )
    )
    shown = _shown(streams, eye, count)
    envelopes = {}
    for index in dict.fromkeys(index for index, _ in shown):
        excess = recording.duration_s * rates_hz[index] * len(shown) / room
        rows = [row for own, row in shown if own == index]
        factor = 1 if excess <= 1 else math.ceil(2 * excess)
        envelopes[index] = _Envelope(streams[index], rows, recording.duration_s, factor)
    spectral, spectra = _spectral_signal(streams, eye), []
    whole = {signal: [np.empty(0)] for signal in (spectral, eye) if signal}
    done = [0] * len(streams)
    for index, chunk in recording.chunks():
        if index in envelopes and chunk.samples:
            envelopes[index].add(chunk)
        for signal, parts in whole.items():
            parts += [signal.of(chunk)] if signal.index == index else []
        if epochs is not None and streams[index].kind == spectral.stream.kind:
            spectra += _class_spectra(streams[index], chunk, done[index], epochs)
        done[index] += chunk.samples
    lanes = [lane for envelope in envelopes.values() for lane in envelope.lanes()]
    lanes += _spectrogram(
        spectral, np.concatenate(whole[spectral]), _SPECTROGRAM_SHARE * size_bytes
    )
    if eye and shows_blinks(eye):
        blinks = find_blinks(np.concatenate(whole[eye]), eye.stream.rate_hz, **eye.blink_hints)
        spans_s = eye.stream.start_s + np.column_stack([blinks.start_s, blinks.end_s])
        lanes.append(_spans("Blinks", spans_s, [], size_bytes / 8))
    if events := recording.events:
        spans_s = np.array([(own.onset_s, own.onset_s + own.duration_s) for own in events])
        lanes.append(_spans("Events", spans_s, [own.name[:40] for own in events], size_bytes / 30))
    return packed(lanes), _summed(spectra, recording.entry["subject"], spectral.stream.kind)


_Spectrum = tuple[str, int, int, np.ndarray]


def _class_spectra(
    stream: Stream, chunk: Chunk, first: int, epochs: pd.DataFrame
) -> list[_Spectrum]:
    """For each channel and class: how many unmarked segments, and the sum of their densities."""
    length = round(_SEGMENT_S * stream.rate_hz)
    starts = subsample_evenly(
        np.arange(0, chunk.samples - length + 1, max(length, 1)), _SEGMENTS_PER_CHUNK
    )
    if length < 8 or not len(starts):
        return []
    middles_s = stream.start_s + (first + starts + length / 2) / stream.rate_hz
    labels = np.append(epochs["label"].to_numpy(float, na_value=np.nan), np.nan)
    labels = labels[epochs["time_s"].to_numpy().searchsorted(middles_s)]
    segments = chunk.masked()[:, starts[:, None] + np.arange(length)]
    frequencies_hz, density = segment_spectra(segments, stream.rate_hz, _SEGMENT_S)
    density = density[:, :, 0, 1 : int(_top_hz(stream) / frequencies_hz[1] + 0.01) + 1]
    found = []
    for label in np.unique(labels[~np.isnan(labels)]):
        own = density[:, labels == label]
        counts, sums = np.isfinite(own[..., 0]).sum(axis=1), np.nansum(own, axis=1)
        names = (signal_name(name, stream.kind) for name in stream.channels)
        found += [(n, int(label), c, s) for n, c, s in zip(names, counts, sums, strict=True) if c]
    return found


def _summed(spectra: list[_Spectrum], subject: str, kind: str) -> pd.DataFrame:
    totals: dict[tuple[str, int], tuple[int, np.ndarray]] = {}
    for channel, label, count, density in spectra:
        before, total = totals.get((channel, label), (0, 0 * density))
        totals[channel, label] = before + count, total + density
    rows = [(subject, kind, *key, count) for key, (count, _) in totals.items()]
    means = [total / count for count, total in totals.values()]
    # A slow channel has fewer frequencies.
    owners = np.repeat(np.arange(len(rows)), np.array([*map(len, means)], int))
    table = pd.DataFrame(rows, columns=list(SPECTRA)[:-2]).take(owners)
    steps = np.arange(len(owners)) - owners.searchsorted(owners) + 1
    return table.assign(frequency_hz=steps / _SEGMENT_S, density=np.concatenate([[], *means]))


def views_of(
    recordings: Iterable[tuple[CleanRecording, pd.DataFrame]],
    size_bytes: int,
    eye_channel: str | None,
) -> dict[str, pd.DataFrame]:
    """Each recording comes with its subject's epochs."""
    views, spectra = [], [typed([], SPECTRA)]
    for recording, epochs in recordings:
        entry = recording.entry
        own = epochs.loc[epochs["recording"] == entry["recording"], ["time_s", "label"]]
        lanes, found = view_of(recording, size_bytes, eye_channel, own)
        views.append(
            {"subject": entry["subject"], "recording": entry["recording"], "packed": lanes}
        )
        spectra.append(found)
    return {"views": typed(views, VIEWS), "spectra": typed(stack(spectra), SPECTRA)}


def score_lanes(
    epochs: pd.DataFrame,
    predictions: Mapping[str, pd.DataFrame],
    colours: Mapping[str, str],
    about: Options,
    size_bytes: int,
) -> str:
    """One recording's reference and scores. `about` has `epoch_s` and the reference's name."""
    time_s = epochs["time_s"].to_numpy()
    factor = math.ceil(len(time_s) * (1 + 2 * len(predictions)) / (_SCORES_SHARE * size_bytes))
    clock = {"type": "curves", "start_s": about["epoch_s"], "step_s": factor * about["epoch_s"]}

    def on_the_clock(table: pd.DataFrame, column: str) -> np.ndarray:
        values = np.full(round(time_s.max() / about["epoch_s"]) + 1, np.nan)
        places = np.round(table["time_s"].to_numpy() / about["epoch_s"]).astype(int)
        values[places] = table[column].to_numpy(float, na_value=np.nan)
        return values[1::factor]

    names, tints = list(predictions), [colours[name] for name in predictions]
    lanes = []
    for name, ours, theirs, limits in (
        (about["reference"], "reference", "estimate", None),
        ("Score and label", "label", "score", (0, 1)),
    ):
        rows = [
            on_the_clock(epochs, ours),
            *(on_the_clock(p, theirs) for p in predictions.values()),
        ]
        curves = {"name": name, "labels": [ours, *names], "colours": ["#222222", *tints]}
        lanes.append(clock | curves | _scaled(np.array(rows), limits))
    return packed(lanes)
