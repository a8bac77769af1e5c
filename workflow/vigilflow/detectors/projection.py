"""Scaling and reduction of features, learned from the training part."""

from typing import Self

import numpy as np

from vigilflow.config import Options
from vigilflow.core.arrays import row_blocks, zeroed
from vigilflow.detectors.interface import CannotFitError


class Projection:
    """Standardises the features that vary, and keeps at most `dimensions` principal components."""

    def __init__(
        self, features: np.ndarray, dimensions: int | None = None, whiten: bool = False
    ) -> None:
        """With `whiten`, it takes principal components even if that drops none."""
        lowest, highest = np.fmin.reduce(features), np.fmax.reduce(features)
        self.kept = highest - lowest > 1e-10 * np.abs(highest)
        if not self.kept.any():
            raise CannotFitError("no feature varies in the training part")
        self._mean, self._sd = (own[self.kept] for own in _mean_and_sd(features))
        self._axes: np.ndarray | None = None
        if dimensions is not None and (whiten or dimensions < len(self._mean)):
            variances, axes = np.linalg.eigh(self.gram(features) / len(features))
            rank = int(np.count_nonzero(variances > 1e-10 * variances[-1]))
            kept = slice(-1, -1 - min(dimensions, rank), -1)
            self._axes = axes[:, kept] / np.sqrt(variances[kept])

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """An epoch without any feature stays NaN, so that an HMM can pass over it."""
        if self._axes is None:
            return self.columns(features, slice(None))
        components = np.empty((len(features), self._axes.shape[1]))
        for rows in row_blocks(len(features)):
            standard = self.columns(features[rows], slice(None))
            blind = np.isnan(standard).all(axis=1)
            components[rows] = zeroed(standard) @ self._axes
            components[rows][blind] = np.nan
        return components

    def columns(self, features: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        """Some of the features that vary, standardised."""
        standard = features.take(np.flatnonzero(self.kept)[which], axis=1).astype(float, copy=False)
        standard -= self._mean[which]
        standard /= self._sd[which]
        return standard

    def gram(self, features: np.ndarray) -> np.ndarray:
        """The sums of products of what this gives, with 0 for what is missing."""
        blocks = (zeroed(self(features[rows])) for rows in row_blocks(len(features)))
        return sum((block.T @ block for block in blocks), np.zeros(()))

    def to_dict(self) -> Options:
        return {
            "kept": self.kept.tolist(),
            "mean": self._mean.tolist(),
            "sd": self._sd.tolist(),
            "axes": None if self._axes is None else self._axes.tolist(),
        }

    @classmethod
    def from_dict(cls, record: Options) -> Self:
        projection = cls.__new__(cls)
        projection.kept = np.array(record["kept"], bool)
        projection._mean = np.array(record["mean"], float)
        projection._sd = np.array(record["sd"], float)
        projection._axes = None if record["axes"] is None else np.array(record["axes"], float)
        return projection


def _mean_and_sd(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each column's known values, without a copy of the whole."""
    blocks = [features[rows] for rows in row_blocks(len(features))]
    known = np.maximum(len(features) - sum(np.isnan(block).sum(axis=0) for block in blocks), 1)
    mean = sum(zeroed(block.astype(float)).sum(axis=0) for block in blocks) / known
    centred = (zeroed(block - mean) for block in blocks)
    return mean, np.sqrt(sum(np.einsum("ij,ij->j", own, own) for own in centred) / known)
