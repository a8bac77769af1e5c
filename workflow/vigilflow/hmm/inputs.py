"""Observations as users give them, checked and laid out for the kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vigilflow.hmm.kernels.simd import LANES, WIDE
from vigilflow.hmm.kernels.structures import (
    BLOCK,
    CACHE_LINE,
    Data,
    Floats,
    Integers,
    Parameters,
    aligned_zeros,
    chain_places,
    round_up,
)

_MAX_MAGNITUDE = 1e140  # its square must be finite
MAX_SYMBOLS = 100_000
_MAX_GROUP = 4096  # slots


@dataclass(frozen=True)
class Observations:
    columns: Floats  # (D, T), possibly the user's own memory
    bounds: Integers  # (sequences + 1,)
    names: list[str] | None
    complete: bool

    @property
    def observed_steps(self) -> Integers:
        """The steps that have at least one value."""
        if self.complete:
            return np.arange(self.columns.shape[1])
        return np.flatnonzero(~np.isnan(self.columns).all(axis=0))

    def describe(self, features: Sequence[int] | Integers) -> str:
        labels = [repr(self.names[j]) if self.names else str(j) for j in features]
        more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
        return f"column{'s' * (len(labels) > 1)} {', '.join(labels[:5])}{more}"


def read_observations(X: Any, lengths: Any, names: Sequence[str] | None = None) -> Observations:
    """Check X and lengths. From a DataFrame take the columns `names`, if they are given."""
    found = None
    if hasattr(X, "columns"):
        X, found = _select_columns(X, names)
    matrix = _as_floats(X)
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or matrix.size == 0:
        raise ValueError(
            f"X has shape {matrix.shape}. Give one row per step and one column per feature."
            " Stack several sequences and pass their lengths."
        )
    low, high = matrix.min(), matrix.max()
    observations = Observations(matrix.T, _bounds(lengths, len(matrix)), found, not np.isnan(low))
    if not max(-low, high) <= _MAX_MAGNITUDE and (wild := abs(matrix) > _MAX_MAGNITUDE).any():
        row, column = np.argwhere(wild)[0]
        raise ValueError(
            f"X is {matrix[row, column]} in row {row}, {observations.describe([column])}. Values"
            f" must be finite and within ±{_MAX_MAGNITUDE}. Use NaN for those that are missing."
        )
    return observations


def _select_columns(frame: Any, names: Sequence[str] | None) -> tuple[Any, list[str] | None]:
    found = list(frame.columns)
    is_text = [isinstance(name, str) for name in found]
    if not (all(is_text) if names is None else any(is_text)):
        return frame, None
    wanted = found if names is None else list(names)
    if absent := [name for name in wanted if name not in found]:
        raise ValueError(f"X lacks the columns {absent}, on which the model was fitted.")
    if repeated := sorted({name for name in wanted if found.count(name) > 1}):
        raise ValueError(f"X has several columns named {repeated}. Give each its own name.")
    return frame if wanted == found else frame[wanted], wanted


def _as_floats(X: Any) -> Floats:
    try:
        if hasattr(X, "iloc"):
            kinds = list(X.dtypes.items()) if X.ndim == 2 else [(X.name, X.dtype)]
            if wrong := [name for name, dtype in kinds if dtype.kind in "cmM"]:
                raise TypeError(f"the columns {wrong} hold times or complex numbers")
            if any(dtype.kind == "O" for _, dtype in kinds):
                _refuse_text(X if X.ndim == 2 else X.to_frame())
            return X.to_numpy(dtype=np.float64, na_value=np.nan)
        array = np.asanyarray(X)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"X must be a table of real numbers, with NaN for missing ones: {error}."
        ) from None


def _refuse_text(frame: Any) -> None:
    """A subject's "01" would pass for a number."""
    if wrong := [n for n, column in frame.items() if any(isinstance(v, str) for v in column)]:
        raise TypeError(f"the columns {wrong} hold text")


def _bounds(lengths: Any, n_steps: int) -> Integers:
    if lengths is None:
        return np.array([0, n_steps], dtype=np.int64)
    counts = np.asarray(lengths)
    numbers = counts.ndim == 1 and counts.dtype.kind in "iuf"
    if not numbers or not ((counts >= 1) & (counts == np.floor(counts))).all():
        raise ValueError("lengths must be a list of whole numbers from 1, one for each sequence.")
    if (covered := counts.sum(dtype=np.float64)) != n_steps:
        raise ValueError(f"lengths add up to {covered:.0f}, but X has {n_steps} rows.")
    return np.concatenate([[0], np.cumsum(counts.astype(np.int64))])


def count_symbols(observations: Observations, n_symbols: int | None) -> int:
    """Check categorical data, and return the size of its alphabet."""
    if len(observations.columns) != 1:
        raise ValueError(
            f"X has {len(observations.columns)} columns, but a categorical model takes one column."
            " Number the combinations, for example with numpy.ravel_multi_index."
        )
    symbols = observations.columns[0, observations.observed_steps]
    limit = n_symbols or MAX_SYMBOLS
    if (wrong := (symbols < 0) | (symbols >= limit) | (symbols != np.floor(symbols))).any():
        raise ValueError(
            f"X has the symbol {symbols[wrong][0]:g}. Symbols are whole numbers from 0 to"
            f" {limit - 1}. Renumber them, or fit with n_symbols if some do not occur in training."
        )
    return n_symbols or int(symbols.max(initial=0)) + 1


def check_compatible(observations: Observations, model: Parameters) -> None:
    if model.symbols.size:
        count_symbols(observations, model.symbols.shape[1])
    elif len(observations.columns) != model.means.shape[1]:
        raise ValueError(
            f"X has {len(observations.columns)} features, but the model has {model.means.shape[1]}."
            " Give one column for each, and a single step as one row."
        )


def empty_values(n_features: int, n_slots: int) -> Floats:
    """Room for `Data.values`, with the margins into which the kernels' blocks reach."""
    # An odd number of cache lines per row keeps the rows from competing for the same cache sets.
    width = round_up(n_slots + WIDE, 2 * CACHE_LINE) + CACHE_LINE
    return aligned_zeros(round_up(n_features + 1, BLOCK), width)


def pack(observations: Observations, for_training: bool = False) -> Data:
    """Sort the steps into groups that miss the same features.

    For training, complete data are put straight into the order in which the chain walks them.
    """
    if observations.complete:
        data = _pack_complete(observations, for_training)
    else:
        data = _pack_patterns(observations)
    bounds = data.group_bounds
    if bounds[-1] <= _MAX_GROUP:
        return data
    cuts = np.union1d(bounds, np.arange(0, bounds[-1], _MAX_GROUP))
    groups = bounds.searchsorted(cuts[:-1], side="right") - 1
    return data._replace(
        group_bounds=cuts,
        group_sizes=data.group_sizes[groups],
        group_features=data.group_features[groups],
    )


def _pack_complete(observations: Observations, for_training: bool) -> Data:
    n_features, n_steps = observations.columns.shape
    values, n_slots = empty_values(n_features, n_steps), round_up(n_steps, LANES)
    values[0, :n_steps], values[1 : n_features + 1, :n_steps] = 1.0, observations.columns
    if for_training:
        for row in values[: n_features + 1, :n_slots]:
            row[:] = row.reshape(LANES, -1).T.ravel()
    return Data(
        values,
        chain_places(n_steps) if for_training else np.arange(n_steps, dtype=np.int64),
        observations.bounds,
        np.array([0, n_slots], dtype=np.int64),
        np.array([n_features], dtype=np.int64),
        np.arange(n_features, dtype=np.int64)[None],
    )


def _pack_patterns(observations: Observations) -> Data:
    columns = observations.columns
    n_features, n_steps = columns.shape
    missing = np.isnan(columns)
    keys = np.packbits(missing, axis=0)
    order = np.lexsort(keys)
    changes = (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)
    firsts = np.concatenate([[0], np.flatnonzero(changes) + 1])
    counts = np.diff(firsts, append=n_steps)
    group_bounds = np.concatenate([[0], np.cumsum(round_up(counts, LANES))])
    patterns = np.ascontiguousarray(missing[:, order[firsts]].T)
    features = np.argsort(patterns, axis=1, kind="stable")
    slots = np.empty(n_steps, dtype=np.int64)
    slots[order] = np.arange(n_steps) + np.repeat(group_bounds[:-1] - firsts, counts)
    values = empty_values(n_features, group_bounds[-1])
    values[0, slots] = 1.0
    rearranged = columns[np.repeat(features, counts, axis=0).T, order]
    values[1 : n_features + 1, slots[order]] = np.nan_to_num(rearranged, copy=False)
    sizes = n_features - patterns.sum(axis=1)
    return Data(values, slots, observations.bounds, group_bounds, sizes, features)
