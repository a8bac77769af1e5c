"""Deal a subject's epochs into folds at random. It leaks: test epochs lie between training ones."""

import numpy as np

from vigilflow.evaluation.folds import Design, EpochIndex, Fold
from vigilflow.evaluation.shuffling import shuffled_kfold
from vigilflow.naming import derive_seed

WITHIN_SUBJECT = True
LEAKS = True
AXES = ()


def folds(index: EpochIndex, subject: str, design: Design) -> list[Fold]:
    rows = np.flatnonzero(index.subject == subject)
    return _dealt(rows, design.folds, derive_seed(design.seed, "shuffled", subject))


def validation(index: EpochIndex, fold: Fold, design: Design) -> Fold:
    return _dealt(fold.train, 3, derive_seed(design.seed, "shuffled", fold.number))[0]


def _dealt(rows: np.ndarray, count: int, seed: int) -> list[Fold]:
    dealt = shuffled_kfold(rows, count, np.random.default_rng(seed)) or [Fold(0, rows, rows)]
    return [fold._replace(whole_recordings=True) for fold in dealt]
