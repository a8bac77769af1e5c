"""A cohort's cleaned samples in one memory-mapped file, for detectors that take windows of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from vigilflow.core.errors import warn
from vigilflow.features.epochs import Epoch, Trail, epoch_ends_s, epochs_of
from vigilflow.io.channel_names import distinct, signal_name
from vigilflow.signals.streams import CleanRecording, Stream

# Of SciPy's resampling filter, in samples of the lower rate.
_HALF_FILTER = 10
EPOCH = np.dtype([("first", "i8"), ("stop", "i8"), ("usable", "?"), ("subject", "i4")])


@dataclass(frozen=True)
class Windows:
    """One window for each epoch. Taking some of them copies no sample, until they are loaded."""

    # Samples by channels, with NaN where they are marked.
    samples: np.ndarray
    # Where each epoch's recording begins and the epoch ends, and if half of its window is known.
    epochs: np.ndarray
    length: int
    # The names for the numbers in `epochs`.
    subjects: list[str]
    # Under a protocol that calibrates, the epochs of every subject's calibration.
    calibration: np.ndarray | None = None
    channels: tuple[str, ...] = ()
    # The places of channels that are loaded as if they had no signal.
    withheld: tuple[int, ...] = ()

    @classmethod
    def open(cls, folder: Path) -> Self:
        samples = np.load(folder / "samples.npy", mmap_mode="r")
        with np.load(folder / "index.npz") as index:
            subjects, channels = index["subjects"].tolist(), tuple(index["channels"].tolist())
            return cls(samples, index["epochs"], int(index["length"]), subjects, None, channels)

    @classmethod
    def one(cls, samples: np.ndarray, layout: "Layout", usable: bool) -> Self:
        return cls(samples, np.array([(0, len(samples), usable, 0)], EPOCH), layout.length, [""])

    @classmethod
    def joined(cls, each: Sequence["Windows"]) -> Self:
        """Of windows that came one by one."""
        epochs = np.concatenate([own.epochs for own in each])
        stops = np.cumsum([len(own.samples) for own in each])
        epochs["first"], epochs["stop"] = np.append(0, stops[:-1]), stops
        return cls(np.vstack([own.samples for own in each]), epochs, each[0].length, [""])

    def of(self, subject: str) -> Self:
        return self[self.epochs["subject"] == self.subjects.index(subject)]

    def calibrated(self, rows: np.ndarray) -> Self:
        return replace(self, calibration=self.epochs[rows])

    def calibration_of(self, number: int) -> Self:
        """The windows with signal, of the subject with this number. None without a calibration."""
        own = self.epochs[:0] if self.calibration is None else self.calibration
        return replace(self, epochs=own[own["usable"] & (own["subject"] == number)])

    def __len__(self) -> int:
        return len(self.epochs)

    def __getitem__(self, rows: Any) -> Self:
        return replace(self, epochs=self.epochs[rows])

    def load(self, dtype: type) -> np.ndarray:
        """Epochs by channels by samples. A marked sample is its channel's mean in the window."""
        windows: np.ndarray = np.full(
            (len(self), self.samples.shape[1], self.length), np.nan, dtype
        )
        for window, (first, stop, *_) in zip(windows, self.epochs, strict=True):
            own = self.samples[max(first, stop - self.length) : stop]
            window[:, self.length - len(own) :] = own.T
            window[:] = np.where(np.isnan(window), _means(window), window)
        windows[:, list(self.withheld)] = 0
        return windows


class Layout(NamedTuple):
    """What the windows hold."""

    kind: str
    channels: list[str]
    rate_hz: float
    window_s: float

    @property
    def length(self) -> int:
        return max(1, round(self.window_s * self.rate_hz))

    def per_epoch(self, epoch_s: float) -> int:
        return max(1, round(epoch_s * self.rate_hz))


class Sampler:
    """Puts a recording's channels on the layout's rate, from what was known by each epoch's end."""

    def __init__(self, streams: list[Stream], epoch_s: float, layout: Layout) -> None:
        self._layout, self._count = layout, layout.per_epoch(epoch_s)
        self._places = list(map(_places(streams, layout.kind).get, layout.channels))
        used = {place[0] for place in self._places if place}
        self._resamplers = {i: _Resampler(streams[i].rate_hz, epoch_s, self._count) for i in used}
        self._trail = Trail(layout.rate_hz, layout.window_s)

    def step(self, epoch: Epoch) -> tuple[np.ndarray, bool]:
        """The epoch's samples by channels, and whether half of its window is known."""
        streams = {i: own.step(epoch.chunks[i].filled()) for i, own in self._resamplers.items()}
        values = np.full((len(self._places), self._count), np.nan, "<f4")
        for row, place in enumerate(self._places):
            if place:
                values[row] = streams[place[0]][place[1]]
        self._trail.extend(values)
        known = np.count_nonzero(~np.isnan(self._trail.last(self._layout.window_s)))
        return values.T, bool(0 < len(values) * self._layout.length <= 2 * known)

    def window(self, epoch: Epoch) -> Windows:
        """In place of `step`, for a monitor."""
        usable = self.step(epoch)[1]
        return Windows.one(self._trail.last(self._layout.window_s).T, self._layout, usable)


def write_samples(
    folder: Path,
    recordings: Sequence[tuple[CleanRecording, float]],
    kind: str,
    window_s: float,
    rate_hz: float | None,
) -> Layout:
    """`recordings` come with the length of their epochs, in the order of the table of epochs."""
    places = [_places(recording.streams, kind) for recording, _ in recordings]
    names = _shared(places, kind)
    rates_hz = [
        recording.streams[own[name][0]].rate_hz
        for (recording, _), own in zip(recordings, places, strict=True)
        for name in (names if own else ())
    ]
    layout = Layout(kind, names, rate_hz or min(rates_hz, default=1.0), window_s)
    samples = sum(
        layout.per_epoch(epoch_s) * len(epoch_ends_s(recording.duration_s, epoch_s))
        for recording, epoch_s in recordings
    )
    subjects = list(dict.fromkeys(recording.entry["subject"] for recording, _ in recordings))
    epochs, stop = [], 0
    with (folder / "samples.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (samples, len(names))}
        np.lib.format.write_array_header_1_0(file, header)
        for recording, epoch_s in recordings:
            first, sampler = stop, Sampler(recording.streams, epoch_s, layout)
            subject = subjects.index(recording.entry["subject"])
            for values, usable in map(sampler.step, epochs_of(recording, epoch_s)):
                file.write(values.tobytes())
                stop += len(values)
                epochs.append((first, stop, usable, subject))
    index = np.array(epochs, EPOCH)
    np.savez(
        folder / "index.npz", epochs=index, length=layout.length, subjects=subjects, channels=names
    )
    return layout


def _places(streams: list[Stream], kind: str) -> dict[str, tuple[int, int]]:
    """The stream and the row of each channel, by the name that all recordings give it."""
    found = [
        (signal_name(name, kind), (index, row))
        for index, stream in enumerate(streams)
        if stream.kind == kind
        for row, name in enumerate(stream.channels)
    ]
    return dict(zip(distinct([name for name, _ in found]), (at for _, at in found), strict=True))


def _shared(places: list[dict[str, tuple[int, int]]], kind: str) -> list[str]:
    """In the first recording's order. One without any such channel takes none from the others."""
    every = list(dict.fromkeys(name for own in places for name in own))
    shared = [name for name in every if all(name in own for own in places if own)]
    if left_out := [name for name in every if name not in shared]:
        warn(
            f"Detectors on signals get the {kind} channels that all recordings have: "
            f"{', '.join(shared) or 'none'}. Left out: {', '.join(left_out)}."
        )
    return shared


class _Resampler:
    """Its filter must not look ahead, so resampled signals lag by half of the filter."""

    def __init__(self, rate_hz: float, epoch_s: float, count: int) -> None:
        self._given, self._count = max(1, round(epoch_s * rate_hz)), count
        same = self._given == count
        self._lag = 0 if same else math.ceil(_HALF_FILTER * max(1, count / self._given))
        self._kept = self._given * (1 + math.ceil(2 * self._lag / count))
        self._recent: np.ndarray | None = None

    def step(self, values: np.ndarray) -> np.ndarray:
        if self._recent is None:
            self._recent = np.full((len(values), self._kept), np.nan)
        recent = self._recent = np.hstack([self._recent, values])[:, -self._kept :]
        if not self._lag:
            return recent
        from scipy.signal import resample_poly

        means = _means(recent)
        resampled = resample_poly(np.nan_to_num(recent - means), self._count, self._given, axis=1)
        taken = np.arange(self._count) + resampled.shape[1] - self._lag - self._count
        marked = np.isnan(recent[:, taken * self._given // self._count])
        return np.where(marked, np.nan, resampled[:, taken] + means)


def _means(values: np.ndarray) -> np.ndarray:
    """Of each row's known values, or 0."""
    known = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    return np.nansum(values, axis=1, keepdims=True) / np.maximum(known, 1)
