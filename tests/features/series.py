"""Series that are known to be linear or not, and DVV straight from its definition."""

import numpy as np
from scipy.signal import lfilter


def henon(samples, rng):
    """Return a series of the chaotic Hénon map, which is nonlinear."""
    values = list(rng.uniform(0, 0.1, 2))
    while len(values) < samples + 100:
        values.append(1 - 1.4 * values[-1] ** 2 + 0.3 * values[-2])
    return np.array(values[100:])


def autoregressive(samples, rng):
    """Return a series of a linear process of order 2."""
    return lfilter([1], [1, -1.5, 0.7], rng.normal(size=samples + 100))[100:]


def plain_dvv(values, dimension, span, radii, min_neighbours):
    """Compute delay vector variance slowly, straight from its definition."""
    vectors = np.array([values[k - dimension : k] for k in range(dimension, len(values))])
    targets = values[dimension:]
    distances = np.linalg.norm(vectors[:, None] - vectors, axis=2)
    pairs = distances[~np.eye(len(vectors), dtype=bool)]
    least, most = max(0, pairs.mean() - span * pairs.std()), pairs.mean() + span * pairs.std()
    curve = []
    for radius in np.linspace(least, most, radii):
        sets = [targets[row <= radius] for row in distances]
        variances = [members.var(ddof=1) for members in sets if len(members) >= min_neighbours]
        curve.append(np.mean(variances) if variances else np.nan)
    return np.array(curve) / targets.var(ddof=1)
