"""Cut streams that arrive in any chunks into epochs on one clock, and extract their features."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import lt
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vigilflow.config.settings import Extraction
from vigilflow.core.errors import InputError, warn
from vigilflow.core.registry import title_of
from vigilflow.features import FEATURE_SETS
from vigilflow.signals.streams import Chunk, CleanRecording, Stream

if TYPE_CHECKING:
    import pandas as pd

    from vigilflow.features.missing import FeatureAudit

# A block spans this much signal, or one longer epoch. More saves little time, and takes memory.
_BLOCK_S = 120.0


class Epoch(NamedTuple):
    """An epoch holds the new samples that a feature set's `step` gets.

    Attributes
    ----------
    time_s : float
        The end of the epoch, on the recording's clock.
    chunks : list of Chunk
        For each stream, in the order of the streams, the samples that became known since the
        last epoch and by `time_s`.

    Examples
    --------
    >>> epoch = Epoch(2.0, [Chunk.absent(channels=4, samples=256)])
    >>> epoch.chunks[0].masked().shape
    (4, 256)
    """

    time_s: float
    chunks: list[Chunk]


class InBlocks:
    """Base class of the feature sets that compute many epochs at once, in `steps`."""

    def steps(self, epochs: Sequence[Epoch]) -> np.ndarray:
        """Take in one or more of the next epochs, and return their values as epochs by names."""
        raise NotImplementedError

    def step(self, epoch: Epoch) -> np.ndarray:
        """Take in the next epoch, and return its values."""
        return self.steps([epoch])[0]


def joined_chunks(epochs: Sequence[Epoch], index: int) -> tuple[Chunk, np.ndarray]:
    """Return (the epochs' samples of the stream `index` as one chunk, where each epoch stops)."""
    chunks = [epoch.chunks[index] for epoch in epochs]
    return Chunk.joined(*chunks), np.cumsum([chunk.samples for chunk in chunks])


def epoch_ends_s(duration_s: float, epoch_s: float) -> np.ndarray:
    """Return the end of each whole epoch that fits into a duration."""
    count = max(math.floor(round(duration_s / epoch_s, 6)), 0)
    return np.round(epoch_s * np.arange(1.0, count + 1), 9)


class Epocher:
    """Collect the chunks of several streams, and cut them into epochs.

    An epoch ends each stream's cleaning delay early, so that nothing after it has a say.
    """

    def __init__(self, streams: list[Stream], epoch_s: float) -> None:
        self._streams = streams
        self._epoch_s = epoch_s
        self._epochs_done = 0
        # The index of each buffer's first sample. It is negative before the stream starts.
        self._first = [min(self._samples_before(stream, 0.0), 0) for stream in streams]
        self._buffers = [
            Chunk.absent(len(stream.channels), -first)
            for stream, first in zip(streams, self._first, strict=True)
        ]
        # Chunks join a buffer only when an epoch needs them, as one stream may be far ahead.
        self._waiting: list[deque[Chunk]] = [deque() for _ in streams]
        self._received = [0] * len(streams)

    @staticmethod
    def _samples_before(stream: Stream, time_s: float) -> int:
        """Count the stream's cleaned samples that are known by `time_s`."""
        return math.ceil(round((time_s - stream.delay_s - stream.start_s) * stream.rate_hz, 6))

    def push(self, index: int, chunk: Chunk) -> None:
        """Add the next chunk of the stream with this index."""
        self._waiting[index].append(chunk)
        self._received[index] += chunk.samples

    def ready(self, ended_by_s: float = -math.inf) -> Iterator[Epoch]:
        """Yield the epochs for which all streams have delivered their samples, each only once.

        Epochs that end by `ended_by_s` are yielded in any case, padded with absent samples.
        """
        while True:
            start_s = round(self._epochs_done * self._epoch_s, 9)
            end_s = round((self._epochs_done + 1) * self._epoch_s, 9)
            stops = [self._samples_before(stream, end_s) for stream in self._streams]
            if end_s > ended_by_s and any(map(lt, self._received, stops)):
                return
            self._epochs_done += 1
            chunks = [self._pop_chunk(index, start_s, stop) for index, stop in enumerate(stops)]
            yield Epoch(end_s, chunks)

    def _pop_chunk(self, index: int, start_s: float, stop: int) -> Chunk:
        """Remove and return a stream's samples from the time `start_s` up to the index `stop`.

        Samples that have not come are padded as absent.
        """
        stream, buffer, first = self._streams[index], self._buffers[index], self._first[index]
        if (lacking := stop - self._received[index]) > 0:
            self.push(index, Chunk.absent(len(stream.channels), lacking))
        while first + buffer.samples < stop:
            buffer = Chunk.joined(buffer, self._waiting[index].popleft())
        self._buffers[index], self._first[index] = buffer.cut(stop - first), stop
        return buffer.cut(self._samples_before(stream, start_s) - first, stop - first)


def epochs_of(recording: CleanRecording, epoch_s: float) -> Iterator[Epoch]:
    """Yield the epochs of a whole recording, in order."""
    last_s = epoch_ends_s(recording.duration_s, epoch_s).max(initial=0)
    epocher = Epocher(recording.streams, epoch_s)
    for index, chunk in recording.chunks():
        epocher.push(index, chunk)
        yield from (epoch for epoch in epocher.ready() if epoch.time_s <= last_s)
    yield from (epoch for epoch in epocher.ready(last_s) if epoch.time_s <= last_s)


def blocks_of(epochs: Iterator[Epoch], epoch_s: float) -> Iterator[list[Epoch]]:
    """Yield the epochs in lists that span about a minute, for the feature sets' `steps`."""
    while block := list(islice(epochs, math.ceil(_BLOCK_S / epoch_s))):
        yield block


class Trail:
    """Keep the most recent `length_s` of one signal, or of several channels, in `values`."""

    def __init__(self, rate_hz: float, length_s: float) -> None:
        self.rate_hz = rate_hz
        self.length_s = length_s
        self.values = np.empty(0)

    def extend(self, values: np.ndarray) -> None:
        """Append new samples, and forget those that are too old."""
        if self.values.size and values.shape[-1] < self.length_s * self.rate_hz:
            values = np.concatenate([self.values, values], axis=-1)
        self.values = values
        self.values = self.last(self.length_s)

    def last(self, window_s: float) -> np.ndarray:
        """Return the samples of the last `window_s`, or fewer at the start of a recording."""
        return self.values[..., -max(1, round(window_s * self.rate_hz)) :]


def mostly_known(values: np.ndarray) -> bool:
    """Return whether a window has enough signal for a feature, which is at least half of it."""
    count = int(np.count_nonzero(~np.isnan(values)))
    return count > 1 and 2 * count >= len(values)


class _ReadLog(list):
    """A list that notes which of its items are asked for."""

    def __init__(self, items: Sequence[Any]) -> None:
        super().__init__(items)
        self.asked: set[int] = set()

    def __getitem__(self, index: Any) -> Any:
        self.asked.add(index)
        return super().__getitem__(index)


def streams_read_by(extractor: Any, streams: list[Stream], settings: Extraction) -> set[int]:
    """Return the indices of the streams that the feature set `extractor` reads.

    This feeds it an empty epoch, so it must not be used afterwards. None reads no stream.
    """
    epoch_s = settings.epoch_s
    chunks = _ReadLog([Chunk.absent(len(s.channels), round(epoch_s * s.rate_hz)) for s in streams])
    if extractor is not None:
        extractor.step(Epoch(epoch_s, chunks))
    return chunks.asked


def extract(
    recording: CleanRecording,
    sets: Iterable[str],
    settings: Extraction,
    audit: "FeatureAudit | None" = None,
) -> "pd.DataFrame":
    """Return a table with a row for each epoch: its end `time_s`, and columns `set/feature`.

    Sets whose channels the recording lacks are left out, and infinite values become NaN. `audit` is
    shown the epochs with their features.
    """
    import pandas as pd

    built = {title_of(name): FEATURE_SETS[name].of(recording.streams, settings) for name in sets}
    extractors = {name: extractor for name, extractor in built.items() if extractor is not None}
    epoch_s = settings.epoch_s
    time_s = epoch_ends_s(recording.duration_s, epoch_s)
    columns = [
        f"{name}/{feature}" for name, extractor in extractors.items() for feature in extractor.names
    ]
    values = np.empty((len(time_s), len(columns)))
    if audit:
        audit.begin(columns)
    done = 0
    for block in blocks_of(epochs_of(recording, epoch_s), epoch_s) if extractors else ():
        rows = values[done : done + len(block)]
        rows[:] = np.hstack([checked_steps(*named, block) for named in extractors.items()])
        done += len(block)
        if audit:
            audit.add_block(block, rows)
    choices = [getattr(extractor, "choice", None) for extractor in extractors.values()]
    warn_of_eye_switches(choices, f"Recording '{recording.entry['recording']}': ")
    values[np.isinf(values)] = np.nan
    return pd.concat(
        [pd.DataFrame({"time_s": time_s}), pd.DataFrame(values, columns=columns)], axis=1
    )


def warn_of_eye_switches(choices: Iterable[Any], prefix: str = "") -> None:
    """Warn of each switch of the eye channel that these `EyeChoice`s have not yet reported.

    The same switch in several of them gives one warning, which starts with `prefix`. Their lists of
    unreported switches are emptied. Other items, such as None, are skipped.
    """
    untold = [getattr(choice, "untold_switches", []) for choice in choices]
    for message in dict.fromkeys(chain(*untold)):
        warn(prefix + message)
    for messages in untold:
        messages.clear()


def _takes_blocks(extractor: Any) -> bool:
    """Return whether a set has a method `steps`, which no subclass's own `step` has outdated."""
    for members in map(vars, type(extractor).__mro__):
        if "steps" in members or "step" in members:
            return callable(members.get("steps"))
    return False


def checked_steps(name: str, extractor: Any, epochs: Sequence[Epoch]) -> np.ndarray:
    """Return a set's values as epochs by names. Raise an error unless each name has its values."""
    names = len(extractor.names)
    if _takes_blocks(extractor):
        values = np.asarray(extractor.steps(epochs))
        if values.shape != (len(epochs), names):
            raise InputError(
                f"The feature set {name} has {names} names, but its steps gave the shape "
                f"{values.shape} for {len(epochs)} epochs. Give a row for each epoch, with a value "
                "for each name."
            )
        return values
    values = np.empty((len(epochs), names))
    for row, epoch in enumerate(epochs):
        if len(given := np.ravel(extractor.step(epoch))) != names:
            raise InputError(
                f"The feature set {name} has {names} names, but its step gave "
                f"{len(given)} values. Give one for each name."
            )
        values[row] = given
    return values
