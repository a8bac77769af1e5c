"""Scales and reduces features, as learned from the training part."""

import numpy as np

from vigilflow.core.arrays import row_blocks, zero_nans_in_place
from vigilflow.detectors.interface import CannotFitError
from vigilflow.detectors.serialiser import Mask

# A range or a variance below this share of the largest value is only rounding.
_ROUNDING = 1e-10


class Projection:
    """Standardise the features that vary, and optionally reduce them to principal components.

    Make it from the training features, and then call it on any features.

    Parameters
    ----------
    features : ndarray of shape (epochs, features)
        The training features, with NaN where a value is missing.
    dimensions : int or None
        The most principal components to keep, each scaled to a variance of 1. By default, the
        features are only standardised.
    whiten : bool
        Whether to take principal components even if `dimensions` drops none.

    Attributes
    ----------
    kept : ndarray of bool
        Which features vary in the training part. The others are dropped.

    Raises
    ------
    CannotFitError
        If no feature varies.

    Examples
    --------
    >>> project = Projection(np.array([[1.0, 7.0], [3.0, 7.0]]))
    >>> project(np.array([[4.0, 7.0]]))
    array([[2.]])
    """

    kept: Mask
    _mean: np.ndarray
    _sd: np.ndarray
    _axes: np.ndarray | None

    def __init__(
        self, features: np.ndarray, dimensions: int | None = None, whiten: bool = False
    ) -> None:
        lowest, highest = np.fmin.reduce(features), np.fmax.reduce(features)
        self.kept = highest - lowest > _ROUNDING * np.abs(highest)
        if not self.kept.any():
            raise CannotFitError("no feature varies in the training part")
        self._mean, self._sd = (values[self.kept] for values in _mean_and_sd(features))
        self._axes = None
        if dimensions is not None and (whiten or dimensions < len(self._mean)):
            variances, axes = np.linalg.eigh(self.gram(features) / len(features))
            rank = int(np.count_nonzero(variances > _ROUNDING * variances[-1]))
            largest = slice(-1, -1 - min(dimensions, rank), -1)
            self._axes = axes[:, largest] / np.sqrt(variances[largest])

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """Return the standardised features, or their principal components.

        An epoch without any feature stays NaN, so that an HMM can pass over it.
        """
        if self._axes is None:
            return self.standardise(features, slice(None))
        components = np.empty((len(features), self._axes.shape[1]))
        for rows in row_blocks(len(features)):
            standard = self.standardise(features[rows], slice(None))
            blind = np.isnan(standard).all(axis=1)
            components[rows] = zero_nans_in_place(standard) @ self._axes
            components[rows][blind] = np.nan
        return components

    def standardise(self, features: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        """Return z-scores of the features that vary, reduced to the columns `which` among those."""
        standard = features.take(np.flatnonzero(self.kept)[which], axis=1).astype(float, copy=False)
        standard -= self._mean[which]
        standard /= self._sd[which]
        return standard

    def gram(self, features: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of the projected features, with 0 for a missing value."""
        blocks = (zero_nans_in_place(self(features[rows])) for rows in row_blocks(len(features)))
        return sum((block.T @ block for block in blocks), np.zeros(()))


def _mean_and_sd(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and SD of each column's known values, without a copy of the whole."""
    blocks = [features[rows] for rows in row_blocks(len(features))]
    counts = np.maximum(len(features) - sum(np.isnan(block).sum(axis=0) for block in blocks), 1)
    mean = sum(zero_nans_in_place(block.astype(float)).sum(axis=0) for block in blocks) / counts
    centred = (zero_nans_in_place(block - mean) for block in blocks)
    return mean, np.sqrt(sum(np.einsum("ij,ij->j", block, block) for block in centred) / counts)
