"""Protocols, metrics and the tables that compare detectors.

A protocol has `WITHIN_SUBJECT`, the grid `AXES` that belong to it, `folds(index, subject, design)`
for the folds that test one subject, and `validation(index, fold, design)` for a split inside a
fold's training part. It is given no labels, so it cannot cut by them.

It may set `LEAKS` (its scores are shown to warn, and never ranked), `CALIBRATES` (features are
changes from each subject's start) or `TRAINS_ELSEWHERE` (on each other data set in turn).
"""

from vigilflow.registry import Registry

PROTOCOLS = Registry(
    "protocol",
    f"{__name__}.protocols",
    {
        "chronological": "chronological",
        "blocked-kfold": "blocked_kfold",
        "cross-session": "cross_session",
        "leave-subject-out": "leave_subject_out",
        "calibrated": "calibrated",
        "cross-dataset": "cross_dataset",
        "shuffled": "shuffled",
    },
)


def leaks(protocol: str) -> bool:
    return getattr(PROTOCOLS[protocol], "LEAKS", False)


def calibrates(protocol: str) -> bool:
    return getattr(PROTOCOLS[protocol], "CALIBRATES", False)


def trains_elsewhere(protocol: str) -> bool:
    return getattr(PROTOCOLS[protocol], "TRAINS_ELSEWHERE", False)
