"""One detector on one fold, for the comparison, the studies and a monitor's training."""

import math

import numpy as np

from vigilflow.config import Options
from vigilflow.detectors import DETECTORS
from vigilflow.detectors.interface import (
    CannotFitError,
    Detector,
    Prediction,
    Setup,
    Targets,
    window_epochs,
)
from vigilflow.evaluation import PROTOCOLS, calibrates, leaks
from vigilflow.evaluation.calibration import calibration_epochs
from vigilflow.evaluation.cohort import Cohort
from vigilflow.evaluation.folds import Design, Fold
from vigilflow.features import FEATURE_SETS
from vigilflow.naming import derive_seed
from vigilflow.references import span_s


def gap_epochs(feature_sets: set[str], settings: Options) -> int:
    """So wide that no test epoch's label or window of signal overlaps a training epoch's."""
    dataset = settings["dataset"]
    epoch_s, gap_s = dataset["epoch_s"], settings["gap_s"]
    if gap_s is None:
        windows_s = [FEATURE_SETS[n].window_s(settings) for n in FEATURE_SETS if n in feature_sets]
        sequence_s = epoch_s * (window_epochs(settings["hmm"]["window_s"], epoch_s) - 1)
        signal_s = max([epoch_s, *windows_s]) - epoch_s + sequence_s
        gap_s = max(span_s(dataset), signal_s)
    return math.ceil(round(gap_s / epoch_s, 6))


def design_for(cohort: Cohort, protocol: str, settings: Options) -> Design:
    dataset = settings["dataset"]
    gapped = PROTOCOLS[protocol].WITHIN_SUBJECT and not leaks(protocol)
    calibration_s = dataset["calibration_s"] if calibrates(protocol) else 0
    return Design(
        gap_epochs(cohort.feature_sets, settings) if gapped else 0,
        settings.get("folds", 0),
        subject_folds=settings.get("subject_folds"),
        calibration_epochs=calibration_epochs(calibration_s, dataset["epoch_s"]),
        foreign_epochs=cohort.foreign_epochs,
        seed=settings["seed"],
    )


def setup_for(
    settings: Options, point: Options, *unit: object, classes: int | None = None
) -> Setup:
    """`unit` names the piece of work, and with the grid point gives its seed."""
    dataset = settings["dataset"]
    return Setup(
        point=point,
        classes=classes or len(dataset["reference"]["classes"]),
        epoch_s=dataset["epoch_s"],
        hmm=settings["hmm"],
        engine=settings["engine"],
        seed=derive_seed(settings["seed"], *unit, *sorted(point.items())),
        threads=settings.get("threads", 1),
        sections=settings,
    )


def fit_detector(cohort: Cohort, fold: Fold, name: str, setup: Setup) -> Detector:
    rows = cohort.index.whole_recordings(fold.train) if fold.whole_recordings else fold.train
    targets = cohort.targets(rows)
    if fold.whole_recordings:
        hidden = np.where(np.isin(rows, fold.train), 0, np.nan)
        targets = Targets(targets.label + hidden, targets.reference + hidden, targets.block)
    require_test_epochs(fold)
    if not len(fold.train):
        raise CannotFitError("there is nothing to train on")
    classes = len(np.unique(targets.label[~np.isnan(targets.label)]))
    if classes < 2:
        raise CannotFitError(
            f"the training part has {'only one class' if classes else 'no labels'}"
        )
    detector = DETECTORS[name](setup)
    detector.fit(cohort.sequences(rows), targets)
    return detector


def predict_fold(detector: Detector, cohort: Cohort, fold: Fold, gap: int) -> Prediction:
    if fold.whole_recordings:
        rows = cohort.index.whole_recordings(fold.test)
    else:
        rows = cohort.index.with_lead_in(fold.test, gap)
    scored = np.isin(rows, fold.test)
    return Prediction(*(part[scored] for part in detector.predict(cohort.sequences(rows))))


def require_test_epochs(fold: Fold) -> None:
    if not len(fold.test):
        raise CannotFitError(
            "no epoch is left to test, as the recordings are too short for the gap or the "
            "calibration. Features with shorter windows, such as [band-power], need a shorter gap"
        )
