"""Two classes that differ in the first few features only."""

import numpy as np


def planted(rows, features, informative, effect, seed=0):
    """Return standardised inputs whose first `informative` columns differ by class, and labels."""
    labels = np.arange(rows) % 2
    inputs = np.random.default_rng(seed).normal(size=(rows, features))
    inputs[:, :informative] += effect * labels[:, None]
    return (inputs - inputs.mean(axis=0)) / inputs.std(axis=0), labels
