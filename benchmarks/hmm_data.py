"""The simulated problems on which the HMM is timed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vigilflow.hmm import HMM

ITERATIONS = 20


class Size(NamedTuple):
    """The dimensions of one timed problem."""

    steps: int
    features: int
    states: int
    restarts: int = 1

    def __str__(self) -> str:
        restarts = f", {self.restarts} restarts" if self.restarts > 1 else ""
        return f"{self.steps:,} × {self.features} × {self.states}{restarts}"


SIZES = [Size(159, 5, 3, restarts=50), Size(3_600, 14, 3), Size(100_000, 5, 5)]


def simulate(size: Size, seed: int = 0, dof: float | None = None) -> NDArray[np.float64]:
    """Return a sequence from overlapping, correlated states that last about ten steps."""
    rng, (steps, features, states, _) = np.random.default_rng(seed), size
    truth = HMM(states, "gaussian" if dof is None else "student")
    truth.startprob_ = np.full(states, 1 / states)
    truth.transmat_ = 0.85 * np.eye(states) + 0.15 / states
    truth.means_ = rng.normal(size=(states, features))
    factors = rng.normal(size=(states, features, features)) / np.sqrt(2 * features)
    truth.covariances_ = factors @ factors.swapaxes(1, 2) + 0.5 * np.eye(features)
    truth.dof_ = np.full(states, dof or np.inf)
    return truth.sample(steps, rng)[0]
