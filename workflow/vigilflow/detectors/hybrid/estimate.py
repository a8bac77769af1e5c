"""The estimate of the reference: a mixture of the members and their trailing means."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from vigilflow.config import Options

TIME_CONSTANTS_S = (8.0, 32.0)
# The terms are nearly equal. This spreads the weight among them, not on the luckiest.
_PENALTY = 0.01


class Estimate(NamedTuple):
    slopes: np.ndarray
    intercept: float
    bounds: np.ndarray

    @classmethod
    def fitted(cls, terms: np.ndarray, reference: np.ndarray) -> Self:
        known = ~np.isnan(reference)
        terms, reference = terms[known], reference[known]
        centred, target = terms - terms.mean(axis=0), reference - reference.mean()
        design = np.vstack([centred, np.sqrt(_PENALTY * len(terms)) * np.eye(terms.shape[1])])
        sign = -1.0 if target @ centred.sum(axis=1) < 0 else 1.0
        slopes = sign * nnls(design, np.append(sign * target, np.zeros(terms.shape[1])))[0]
        intercept = float(reference.mean() - terms.mean(axis=0) @ slopes)
        return cls(slopes, intercept, np.array([reference.min(), reference.max()]))

    def predict(self, terms: np.ndarray) -> np.ndarray:
        return np.clip(terms @ self.slopes + self.intercept, *self.bounds)

    def to_dict(self) -> Options:
        return {name: np.asarray(part).tolist() for name, part in self._asdict().items()}

    @classmethod
    def from_dict(cls, record: Options) -> Self:
        slopes, bounds = (np.array(record[key], float) for key in ("slopes", "bounds"))
        return cls(slopes, float(record["intercept"]), bounds)
