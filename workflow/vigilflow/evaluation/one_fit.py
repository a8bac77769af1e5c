"""One detector on one fold, for the comparison, the studies and a monitor's training."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from vigilflow.config import GridPoint, Options
from vigilflow.config.settings import Extraction, Features, Hmm
from vigilflow.core.errors import InputError
from vigilflow.core.naming import derive_seed
from vigilflow.core.users_files import is_vigilflow_module
from vigilflow.detectors import maker_of
from vigilflow.detectors.interface import (
    CannotFitError,
    DetectorInterface,
    Prediction,
    Setup,
    Targets,
    window_epochs,
)
from vigilflow.evaluation.cohort import Cohort, calibration_epochs
from vigilflow.evaluation.folds import Design, Fold
from vigilflow.evaluation.protocols import Protocol
from vigilflow.features import FEATURE_SETS


@dataclass(frozen=True)
class Fitting:
    """What a fit knows of the config."""

    origin: str
    calibration_s: float
    epochs: Extraction
    hmm: Hmm
    engine: str
    seed: int
    # The sections that only some detectors read, and the arguments for import paths.
    sections: Options
    estimators: Options
    folds: int = 0
    gap_s: float | None = None
    subject_folds: int | None = None
    threads: int = 1
    # The longest window among the users' feature sets and detectors on signals.
    users_window_s: float = 0

    @classmethod
    def of(cls, config: Options, dataset: Options, threads: int = 1) -> Self:
        """From a complete config or a job's slice of it, and a data set's options."""
        compare = config.get("compare", {})
        return cls(
            dataset["origin"],
            dataset["calibration_s"],
            Extraction.of_dataset(dataset, Features.of(config["features"])),
            Hmm.of(config["hmm"]),
            config["engine"],
            config["seed"],
            {name: config[name] for name in ("phmm", "hgmm", "classifiers") if name in config},
            compare.get("estimators", {}),
            **{key: compare[key] for key in ("folds", "gap_s", "subject_folds") if key in compare},
            threads=threads,
        )


def gap_epochs(feature_sets: set[str], settings: Fitting) -> int:
    """So wide that no test epoch's label or window of signal overlaps a training epoch's."""
    epochs, gap_s = settings.epochs, settings.gap_s
    if gap_s is None:
        windows_s = [FEATURE_SETS[n].window_s(epochs) for n in FEATURE_SETS if n in feature_sets]
        sequence_s = epochs.epoch_s * (window_epochs(settings.hmm.window_s, epochs.epoch_s) - 1)
        longest_s = max([epochs.epoch_s, settings.users_window_s, *windows_s])
        gap_s = max(epochs.reference_span_s, longest_s - epochs.epoch_s + sequence_s)
    return math.ceil(round(gap_s / epochs.epoch_s, 6))


def design_for(cohort: Cohort, protocol: Protocol, settings: Fitting) -> Design:
    gapped = protocol.within_subject and not protocol.leaks
    calibration_s = settings.calibration_s if protocol.calibrates else 0
    return Design(
        gap_epochs(cohort.feature_sets, settings) if gapped else 0,
        settings.folds,
        subject_folds=settings.subject_folds,
        calibration_epochs=calibration_epochs(calibration_s, settings.epochs.epoch_s),
        foreign_epochs=cohort.foreign_epochs,
        seed=settings.seed,
    )


def setup_for(
    settings: Fitting,
    point: GridPoint,
    *unit: object,
    classes: int | None = None,
    winners_only: bool = False,
) -> Setup:
    """`unit` names the piece of work, and with the grid point gives its seed."""
    return Setup(
        point=point,
        classes=classes or len(settings.epochs.reference.classes),
        epoch_s=settings.epochs.epoch_s,
        hmm=settings.hmm,
        engine=settings.engine,
        seed=derive_seed(settings.seed, *unit, *sorted(point.items())),
        threads=settings.threads,
        sections=settings.sections,
        winners_only=winners_only,
    )


def fit_detector(cohort: Cohort, fold: Fold, source: Any, setup: Setup) -> DetectorInterface:
    """`source` is a detector's name, or what `maker_of` gave."""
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
    detector = maker_of(source)(replace(setup, features=cohort.names))
    detector.fit(cohort.sequences(rows), targets)
    return detector


def predict_fold(
    detector: DetectorInterface, cohort: Cohort, fold: Fold, gap: int, classes: int | None = None
) -> Prediction:
    if fold.whole_recordings:
        rows = cohort.index.whole_recordings(fold.test)
    else:
        rows = cohort.index.with_lead_in(fold.test, gap)
    scored = np.isin(rows, fold.test)
    found = _predict(detector, cohort, rows, classes)
    return Prediction(*(np.asarray(part)[scored] for part in found))


def _predict(
    detector: DetectorInterface, cohort: Cohort, rows: np.ndarray, classes: int | None
) -> Prediction:
    """What a user's detector gives is checked, or it would be scored in silence."""
    found = detector.predict(cohort.sequences(rows))
    if is_vigilflow_module(type(detector).__module__):
        if np.isnan(found.probabilities).any():
            raise CannotFitError("its fit diverged, so it gives no probabilities")
        return found
    shapes = [np.shape(part) for part in found] if isinstance(found, tuple) else []
    if len(shapes) != 2 or len(shapes[0]) != 2 or not shapes[0][:1] == shapes[1] == rows.shape:
        problem = "a Prediction with a row of probabilities and an estimate for each epoch"
    elif classes not in (None, shapes[0][1]):
        problem = f"a probability for each of the {classes} classes, but gave {shapes[0][1]}"
    elif not np.isfinite(probabilities := np.asarray(found[0], float)).all():
        problem = "probabilities that are not NaN or infinite, also where features are missing"
    elif probabilities.min() < 0 or not np.allclose(probabilities.sum(axis=1), 1, atol=1e-4):
        problem = "probabilities that add up to 1, also where features are missing"
    elif np.isinf(estimate := np.asarray(found[1], float)).any() or np.ptp(1 * np.isnan(estimate)):
        problem = "a finite estimate for every epoch, or NaN for all if it has none"
    else:
        return found
    code = detector.predict.__code__
    raise InputError(
        f"{code.co_filename}, line {code.co_firstlineno}: predict must give {problem}."
    )


def require_test_epochs(fold: Fold) -> None:
    if not len(fold.test):
        raise CannotFitError(
            "no epoch is left to test, as the recordings are too short for the gap or the "
            "calibration. Features with shorter windows, such as [band-power], need a shorter gap"
        )
