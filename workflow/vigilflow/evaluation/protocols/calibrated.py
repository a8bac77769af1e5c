"""Leave a subject out, but know the unlabelled start of their first recording."""

import numpy as np

from vigilflow.evaluation.folds import Design, EpochIndex, Fold
from vigilflow.evaluation.protocols import leave_subject_out

WITHIN_SUBJECT = False
CALIBRATES = True
AXES = ()
validation = leave_subject_out.validation


def folds(index: EpochIndex, subject: str, design: Design) -> list[Fold]:
    """Detectors never see the start of a recording, or the first would stand out by its zeros."""

    def later(rows: np.ndarray) -> np.ndarray:
        return rows[index.positions(rows) >= design.calibration_epochs]

    return [
        fold._replace(train=later(fold.train), test=later(fold.test))
        for fold in leave_subject_out.folds(index, subject, design)
    ]
