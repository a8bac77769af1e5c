"""One channel's samples as a caller of the public functions gives them."""

import numpy as np
from numpy.typing import ArrayLike


def as_one_channel(signal: ArrayLike) -> np.ndarray:
    """As floats, with NaN where a masked array hides a sample."""
    try:
        if np.iscomplexobj(signal):
            raise TypeError("it is complex")
        if isinstance(signal, np.ma.MaskedArray):
            signal = np.ma.filled(signal.astype(float), np.nan)
        samples = np.asarray(signal, dtype=float)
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
