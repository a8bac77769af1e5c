"""Runs of consecutive values."""

import numpy as np


def runs_of(mask: np.ndarray) -> np.ndarray:
    """A row of start and stop for each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def run_lengths(rows: np.ndarray, sequence: np.ndarray) -> np.ndarray:
    """The lengths of the unbroken runs among `rows`. `sequence` numbers all rows, and rises."""
    starts = np.flatnonzero(np.diff(rows + sequence[rows], prepend=-2) > 1)
    return np.diff(starts, append=len(rows))


def steps_since(happened: np.ndarray, before: float) -> np.ndarray:
    """For each step, how many have passed since the last true one. `before` carries that in."""
    position = np.arange(1.0, len(happened) + 1)
    return position - np.maximum.accumulate(np.where(happened, position, -before))
