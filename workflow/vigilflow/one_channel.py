"""One channel's samples as a caller of the public functions gives them."""

import numpy as np
from numpy.typing import ArrayLike


def unmasked_floats(values: ArrayLike) -> np.ndarray:
    """With NaN where a masked array hides a sample."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, dtype=float)


def as_one_channel(signal: ArrayLike) -> np.ndarray:
    try:
        if np.iscomplexobj(signal):
            raise TypeError("it is complex")
        samples = unmasked_floats(signal)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"signal cannot be read as real numbers ({error}). "
            "Pass one numeric channel, with NaN for missing samples."
        ) from error
    if samples.ndim != 1:
        raise ValueError(
            f"signal has shape {samples.shape}, but must be one-dimensional. "
            "Pass one channel at a time, such as signal[0] or signal[:, 0]."
        )
    return samples
