"""Loads a channel's samples on demand, so that a long recording never has to fit in memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from vigilflow.core.errors import InputError

# From start and stop to those samples.
Load = Callable[[int, int], np.ndarray]

# A mapped page counts as the process's memory, so a file is mapped a piece at a time.
_MAPPED_BYTES = 32 * 1024**2
_CACHED_VALUES = 2**25
# Weak, so that it keeps no file's unpacked copy or samples alive. It holds one stretch at most.
_LAST_STRETCH: WeakKeyDictionary["RecordFile", dict] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class RecordFile:
    """A file of records of equal size, one after the other from byte `offset`."""

    path: Path
    offset: int
    record_bytes: int
    records: int

    def field(self, at: int, size: int, start: int, stop: int) -> np.ndarray:
        """Read `size` bytes from byte `at` of each of the records start:stop.

        The result is a uint8 array of records x `size`. Raise an input error if the file has become
        too short.
        """
        # As one item each, fields of a few bytes are copied many times faster.
        fields = np.empty(max(stop - start, 0), f"V{size}")
        step = max(_MAPPED_BYTES // self.record_bytes, 1)
        # Each channel asks for the same short stretch. Of a long one, only its own pages are read.
        read = _read_stretch if len(fields) <= step else _map_stretch
        for first in range(start, stop, step):
            count, offset = min(step, stop - first), self.offset + first * self.record_bytes
            stored = read(self, offset, count * self.record_bytes)
            fields[first - start :][:count] = np.ndarray(
                count, fields.dtype, stored, at, (self.record_bytes,)
            )
        return fields.view(np.uint8).reshape(-1, size)

    def column(self, index: int, dtype: np.dtype) -> Load:
        """Return a function that reads channel `index`'s samples start:stop as floats.

        Each record must hold one sample of type `dtype` for each channel. Infinite values become
        NaN.
        """

        def load(start: int, stop: int) -> np.ndarray:
            """Return the channel's samples start:stop."""
            size = dtype.itemsize
            stored = self.field(index * size, size, start, min(stop, self.records))
            return as_floats(stored.view(dtype).ravel())

        return load


def _map_stretch(file: RecordFile, offset: int, size: int) -> np.ndarray:
    """Map `size` bytes of the file into memory, or raise an input error if it is too short."""
    try:
        return np.memmap(file.path, np.uint8, "r", offset, (size,))
    except ValueError as error:
        raise InputError(f"{file.path} shrank while it was read. Run again.") from error


def _read_stretch(file: RecordFile, offset: int, size: int) -> np.ndarray:
    """Return a copy of those bytes. It is kept until others are asked for, or `file` is gone."""
    if (stretch := _LAST_STRETCH.get(file, {}).get((offset, size))) is None:
        _LAST_STRETCH.clear()
        stretch = np.array(_map_stretch(file, offset, size))
        _LAST_STRETCH[file] = {(offset, size): stretch}
    return stretch


def as_floats(stored: np.ndarray) -> np.ndarray:
    """Return the values as doubles, with NaN for whatever is not finite."""
    with np.errstate(invalid="ignore"):
        values = stored.astype(float)
    values[np.isinf(values)] = np.nan
    return values


def vector_loader(vector: Any) -> Load:
    """Return a function that gives a vector's samples start:stop as floats, with NaN for inf.

    `vector` may be anything that is sliced like an array.
    """
    return lambda start, stop: as_floats(vector[(slice(start, stop),)])


def matrix_loaders(matrix: Any, channel_axis: int) -> list[Load]:
    """Return for each channel of a matrix a function that gives its samples start:stop.

    The channels lie along `channel_axis`, and `matrix` may be anything that is sliced like an
    array. The samples come as floats, with NaN for infinite values.
    """

    def load_all(start: int, stop: int) -> np.ndarray:
        """Return the samples start:stop, with a row for each channel."""
        return matrix[start:stop, :].T if channel_axis else matrix[:, start:stop]

    return shared_loaders(load_all, matrix.shape[channel_axis], matrix.shape[1 - channel_axis])


def loader_with_gaps(load: Load, firsts: np.ndarray, places: np.ndarray, stored: int) -> Load:
    """Return a loader that inserts NaN for the gaps between runs of stored samples.

    `load` reads the samples without gaps, and `stored` is their number. Run `i` starts at index
    `firsts[i]` of the stored samples, and at index `places[i]` of the result.
    """
    lengths = np.diff(firsts, append=stored)
    ends = places + lengths

    def spread(start: int, stop: int) -> np.ndarray:
        """Return the samples start:stop, gaps included."""
        values = np.full(max(min(stop, ends[-1]) - start, 0), np.nan)
        for index in range(ends.searchsorted(start, "right"), places.searchsorted(stop)):
            low, high = max(start, places[index]), min(stop, ends[index])
            shift = firsts[index] - places[index]
            values[low - start : high - start] = load(int(low + shift), int(high + shift))
        return values

    return spread


def shared_loaders(load_all: Load, channels: int, samples: int) -> list[Load]:
    """Return for each channel a function that gives its samples start:stop as floats.

    `load_all(start, stop)` must return channels x samples, and `channels` and `samples` are the
    totals. The functions share a cache of the block that was read last. Infinite values become NaN.
    """
    load_block, step = lru_cache(maxsize=1)(load_all), max(_CACHED_VALUES // max(channels, 1), 1)

    def load(row: int, start: int, stop: int) -> np.ndarray:
        """Return the samples start:stop of the channel in this row."""
        stop = min(stop, samples)
        blocks = (load_block(first, min(first + step, stop)) for first in range(start, stop, step))
        return np.concatenate([np.empty(0), *(as_floats(block[row]) for block in blocks)])

    return [partial(load, row) for row in range(channels)]
