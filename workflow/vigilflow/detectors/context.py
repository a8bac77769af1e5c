"""Computes an epoch's context: its scaled features, their trailing means, and their levels.

The context is the input of `hybrid-hmm` and `smoothed-logistic`.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np

from vigilflow.core.arrays import row_blocks
from vigilflow.detectors.interface import Sequences, subsample_evenly
from vigilflow.detectors.projection import Projection
from vigilflow.detectors.serialiser import Stored

# The weight of a pull towards 0, at which a mean arrives when its values stay missing.
_PULL = 1e-3
# So that the sums stay in the cache.
_ROWS_AT_ONCE = 128
# From a few blinks to the slow rise of sleepiness.
_TIME_CONSTANTS_S = (8.0, 32.0, 128.0)
# Features are clipped here, because an artifact must not linger in the means.
CLIP_SD = 4.0
# Beyond so many features, neighbours are averaged. Principal components would not do: they fit
# the training subjects so well that held-out blocks no longer stand for new ones.
_MOST_FEATURES = 400
# Enough for a feature's scale, and a large cohort is not copied for it.
_MOST_ROWS = 20_000
# The range of the middle 98% over that of the middle 80%. A normal distribution has 1.8.
_HEAVY_TAILS = 2.4
# A logarithm must bring that ratio below this share of what it was.
_SHORTER_TAILS = 0.85


class TrailingMeans:
    """Computes exponentially weighted means of one sequence, as its rows arrive."""

    def __init__(self, time_constants_s: Sequence[float], epoch_s: float) -> None:
        self._decays = np.exp(-epoch_s / np.array(time_constants_s))[:, None]
        # For each time constant, what the next row inherits of the sums and then of their weights.
        self._carried: np.ndarray | float = 0.0

    def advance(self, values: np.ndarray) -> list[np.ndarray]:
        """Return the running means up to each of the next rows, as one array per time constant.

        Each array has the shape of `values`, which is rows by columns. NaN values are skipped, and
        the mean of a column that stays NaN fades to 0.
        """
        columns = values.shape[1]
        means = np.empty((len(values), len(self._decays), columns))
        decays, carried = self._decays.repeat(2 * columns, axis=1), self._carried
        for rows in row_blocks(len(values), _ROWS_AT_ONCE):
            terms = np.hstack([np.nan_to_num(values[rows]), ~np.isnan(values[rows])])
            totals = np.repeat(terms[:, None], len(decays), axis=1)
            # With many columns, this is faster than SciPy's filter, which takes one at a time.
            for row in totals:
                row += carried
                carried = row * decays
            np.divide(totals[..., :columns], totals[..., columns:] + _PULL, out=means[rows])
        self._carried = carried
        return list(means.swapaxes(0, 1))


class Scales(NamedTuple):
    """How features are scaled for the context. The fallbacks are what format version 1 did."""

    features: Projection
    # With a calibration, the features are changes. This is for their absolute levels.
    levels: Projection | None
    # For each feature, the size beyond which it is taken logarithmically, or 0 for never.
    knees: Annotated[np.ndarray, Stored(fallback=lambda old: [0] * len(old["features"]["kept"]))]
    # How many of the time constants the levels get.
    level_means: Annotated[int, Stored(fallback=lambda _: 1)] = len(_TIME_CONSTANTS_S)

    @classmethod
    def fit(cls, sequences: Sequences) -> Self:
        """Learn which features to take logarithmically, and their robust means and deviations.

        At most `_MOST_ROWS` evenly spaced epochs are used.
        """
        rows = subsample_evenly(np.arange(len(sequences.features)), _MOST_ROWS)
        features = sequences.features[rows]
        calibration = None if sequences.calibration is None else sequences.calibration[rows]
        knees = _find_knees(features if calibration is None else features + calibration)
        features, levels = _compress_tails(features, calibration, knees)
        level_scale = None if levels is None else robust_projection(levels)
        return cls(robust_projection(features), level_scale, knees)

    def source_features(self) -> np.ndarray:
        """Return for each column of `Context.advance`'s result the index of its feature.

        For a column that averages several features, it is the index of the first.
        """
        projections = [self.features] * (1 + len(_TIME_CONSTANTS_S))
        projections += [] if self.levels is None else [self.levels] * self.level_means
        kept = [np.flatnonzero(projection.kept) for projection in projections]
        return np.concatenate([columns[_group_starts(len(columns))] for columns in kept])

    def change_columns(self) -> np.ndarray:
        """Return the indices of the context's columns that hold the features' shortest means.

        With a calibration, these are the smoothed changes from it. Without one, the result is
        empty.
        """
        count = len(_group_starts(int(self.features.kept.sum())))
        return np.arange(count, count if self.levels is None else 2 * count)


def _find_knees(levels: np.ndarray) -> np.ndarray:
    """Return for each feature the knee k of the transform arcsinh(x / k), or 0 for no transform.

    `levels` is epochs by features, and k is the lower quartile of a feature's non-zero magnitudes.
    The transform is linear below k and logarithmic above. It is used only where it shortens heavy
    tails, so not on a power that is already a logarithm.
    """
    percentiles = _percentiles(levels, [1, 10, 90, 99])
    plain, knees = _tail_ratio(percentiles), np.zeros(levels.shape[1])
    is_heavy = (plain > _HEAVY_TAILS) & (plain < np.inf)
    sizes = np.abs(levels[:, is_heavy])
    (quartile,) = _percentiles(np.where(sizes > 0, sizes, np.nan), [25])
    logarithmic = _tail_ratio(np.arcsinh(percentiles[:, is_heavy] / quartile))
    knees[is_heavy] = np.where(logarithmic < _SHORTER_TAILS * plain[is_heavy], quartile, 0)
    return knees


def _percentiles(values: np.ndarray, percents: list[float]) -> np.ndarray:
    """Return percentiles by columns as `np.nanpercentile` does, but from one sort of them all."""
    ordered, last = np.sort(values, axis=0), np.count_nonzero(~np.isnan(values), axis=0) - 1
    place = np.outer(np.divide(percents, 100), last)
    below, above = (
        np.take_along_axis(ordered, near(place).astype(int), 0) for near in (np.floor, np.ceil)
    )
    return below + (above - below) * (place % 1)


def _tail_ratio(percentiles: np.ndarray) -> np.ndarray:
    """Return each column's range between the outer two of four rows over that of the inner two."""
    lowest, low, high, highest = percentiles
    return np.divide(highest - lowest, high - low, out=np.full(len(low), np.inf), where=high > low)


def _compress_tails(
    features: np.ndarray, calibration: np.ndarray | None, knees: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the features and their absolute levels, with arcsinh(x / knee) where `knees` > 0.

    With a `calibration`, `features` are changes from it, and the levels are their sum with it. A
    transformed change is the difference of the transformed level and calibration, which is like a
    log ratio. Without a calibration, the levels are None.
    """
    has_knee = knees > 0

    def signed_log(values: np.ndarray) -> np.ndarray:
        """Return arcsinh(x / knee) of only those columns of `values` that have a knee."""
        return np.arcsinh(values[:, has_knee] / knees[has_knee])

    compressed = features.copy()
    if calibration is None:
        compressed[:, has_knee] = signed_log(features)
        return compressed, None
    levels = features + calibration
    levels[:, has_knee] = signed_log(levels)
    compressed[:, has_knee] = levels[:, has_knee] - signed_log(calibration)
    return compressed, levels


def robust_projection(features: np.ndarray) -> Projection:
    """Return a `Projection` learned from the features clipped to their 1st and 99th percentiles.

    Without clipping, a few spikes would inflate the standard deviation.
    """
    ordered, counts = np.sort(features, axis=0), np.count_nonzero(~np.isnan(features), axis=0)
    columns = np.arange(features.shape[1])
    low, high = ordered[counts // 100, columns], ordered[counts - 1 - counts // 100, columns]
    return Projection(np.where(low < high, features.clip(low, high), features))


class Context:
    """Computes the context of one sequence, as its epochs arrive."""

    def __init__(self, scales: Scales, epoch_s: float) -> None:
        self._scales = scales
        self._features = TrailingMeans(_TIME_CONSTANTS_S, epoch_s)
        self._levels = TrailingMeans(_TIME_CONSTANTS_S[: scales.level_means], epoch_s)

    def advance(self, features: np.ndarray, calibration: np.ndarray | None) -> np.ndarray:
        """Return the context of the next epochs, as epochs by columns and without NaN.

        The columns are the clipped z-scores of the features that vary, then their trailing means
        for each time constant, and with a `calibration` also the trailing means of the absolute
        levels. Heavy tails are compressed first, and neighbours beyond `_MOST_FEATURES` features
        are averaged. A missing feature is replaced by its shortest mean. The means are carried on
        to the next call.
        """
        scales = self._scales
        features, levels = _compress_tails(features, calibration, scales.knees)
        current = _clip_and_group(scales.features(features))
        means = self._features.advance(current)
        parts = [np.where(np.isnan(current), means[0], current), *means]
        if scales.levels is not None and levels is not None:
            parts += self._levels.advance(_clip_and_group(scales.levels(levels)))
        return np.hstack(parts)


def calibration_context(scales: Scales, calibration: np.ndarray | None) -> np.ndarray | None:
    """Return `Context.advance` for one epoch in which no feature differs from the calibration.

    The result has one row. Only the first row of `calibration` is used. Without a calibration, the
    result is None.
    """
    if calibration is None:
        return None
    return Context(scales, 1.0).advance(0 * calibration[:1], calibration[:1])


def _group_starts(features: int) -> np.ndarray:
    """Return the index of the first feature in each group of neighbours that share one column.

    Up to `_MOST_FEATURES` features, each is a group by itself.
    """
    return subsample_evenly(np.arange(features), _MOST_FEATURES)


def _clip_and_group(standard: np.ndarray) -> np.ndarray:
    """Return z-scores clipped to ±`CLIP_SD`, as epochs by at most `_MOST_FEATURES` columns.

    If `standard` has more columns than that, neighbouring ones are averaged, skipping NaN.
    """
    standard = standard.clip(-CLIP_SD, CLIP_SD)
    if standard.shape[1] <= _MOST_FEATURES:
        return standard
    starts = _group_starts(standard.shape[1])
    counts = np.add.reduceat(~np.isnan(standard), starts, axis=1)
    sums = np.add.reduceat(np.nan_to_num(standard), starts, axis=1)
    return sums / np.where(counts > 0, counts, np.nan)
