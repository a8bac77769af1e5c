"""Score detections against marked blinks."""

import numpy as np

TOLERANCE_S = 0.1


def match(blinks, marked):
    """Return for each detection the row of the marked span that holds its peak, or -1.

    No span is matched twice.
    """
    starts_s, ends_s = marked.start_s.to_numpy(), marked.end_s.to_numpy()
    free = np.ones(len(marked), dtype=bool)
    rows = np.full(len(blinks), -1)
    for index, peak_s in enumerate(blinks.peak_s):
        near = free & (starts_s - TOLERANCE_S <= peak_s) & (peak_s <= ends_s + TOLERANCE_S)
        if near.any():
            rows[index] = near.argmax()
            free[rows[index]] = False
    return rows


def counts(blinks, marked):
    """Count the found, the false and the missed blinks."""
    hits = int((match(blinks, marked) >= 0).sum())
    return np.array([hits, len(blinks) - hits, len(marked) - hits])


def f1(hits, false, missed):
    """Return the F1 score of these counts."""
    return 2 * hits / (2 * hits + false + missed)
