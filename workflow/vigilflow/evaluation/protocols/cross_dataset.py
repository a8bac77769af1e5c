"""Train on another data set, and test on the whole of one subject."""

import numpy as np

from vigilflow.evaluation.folds import Design, EpochIndex, Fold
from vigilflow.evaluation.protocols import leave_subject_out

WITHIN_SUBJECT = False
TRAINS_ELSEWHERE = True
AXES = ()
validation = leave_subject_out.validation


def folds(index: EpochIndex, subject: str, design: Design) -> list[Fold]:
    """A person who is in both data sets has one name here, and is not trained on."""
    own = index.subject == subject
    foreign = np.arange(len(own)) < design.foreign_epochs
    shared_as = None if (own & foreign).any() else "all"
    return [Fold(0, np.flatnonzero(foreign & ~own), np.flatnonzero(own & ~foreign), shared_as)]
