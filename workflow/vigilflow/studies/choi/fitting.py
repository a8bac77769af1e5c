"""The state-based analysis (section 4.1) and the model-based one (section 4.2)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from vigilflow.config import Options
from vigilflow.config.settings import Reference
from vigilflow.core.naming import derive_seed
from vigilflow.detectors.hmms import fit_hmm, supported_dimensions
from vigilflow.detectors.interface import CannotFitError, window_epochs
from vigilflow.detectors.projection import Projection
from vigilflow.evaluation.cohort import Cohort
from vigilflow.evaluation.folds import Design, Fold, shuffled_sequences
from vigilflow.evaluation.one_fit import Fitting, fit_detector, gap_epochs, predict_fold, setup_for
from vigilflow.evaluation.protocols import PROTOCOLS
from vigilflow.features import is_feature
from vigilflow.io.store import typed
from vigilflow.references import to_labels
from vigilflow.studies.choi import TRANSFORMS, Settings
from vigilflow.studies.experiments import (
    COUNTS,
    NOTE_COLUMNS,
    confusion,
    keep_features,
    without_blind_labels,
)

MODEL = {
    **dict.fromkeys(("features", "split", "model"), "str"),
    "states": "int64",
    "training_ratio": "float64",
}
# `shared` rows count only the epochs that every training ratio tests.
_COUNTED = {
    **MODEL,
    "trained_on": "str",
    "subject": "str",
    "shared": "bool",
    **dict.fromkeys(COUNTS, "int64"),
}
_OCCUPANCY = {
    "features": "str",
    "subject": "str",
    "difficulty": "int64",
    "epochs": "int64",
    "vigilant": "float64",
}
_DIFFICULTIES = 4


def run(
    epochs: pd.DataFrame, part: Options, study: Settings, settings: Fitting
) -> dict[str, pd.DataFrame]:
    settings = replace(settings, hmm=replace(settings.hmm, algorithm="segmental-kmeans"))
    epochs = trimmed(epochs, study.trim_s, settings.epochs.epoch_s)
    epochs = epochs.assign(label=epochs["label"].clip(upper=1))
    counts: list[Options] = []
    occupancy: list[Options] = []
    notes = _notes_on_the_data(epochs, part["subjects"], settings.epochs.reference)
    for name, table in _by_transform(epochs):
        table, blind = without_blind_labels(table)
        notes += blind
        rows = _model_based(Cohort.of(table), part["split"], study, settings, notes)
        counts += [row | {"features": name} for row in rows]
        # It has no split, so one of the parts is enough.
        if part["split"] == "chronological":
            occupancy += [row | {"features": name} for row in _state_based(table, settings, notes)]
    return {
        "counts": typed(counts, _COUNTED),
        "occupancy": typed(occupancy, _OCCUPANCY),
        "left_out": typed(notes, NOTE_COLUMNS),
    }


def _notes_on_the_data(
    epochs: pd.DataFrame, subjects: list[str], reference: Reference
) -> list[Options]:
    gone = [subject for subject in subjects if subject not in set(epochs["subject"])]
    notes = [{"subject": subject, "note": "Nothing is left after trimming."} for subject in gone]
    if len(reference.classes) > 2:
        note = (
            f"Only the first of the {len(reference.classes)} classes counts as normal "
            "vigilance. If the labels are difficulties, set reference.classes with the difficult "
            "tasks first."
        )
        notes.append({"note": note})
    return notes


def trimmed(epochs: pd.DataFrame, trim_s: float, epoch_s: float) -> pd.DataFrame:
    end_s = epochs.groupby(["subject", "recording"])["time_s"].transform("max")
    inside = (epochs["time_s"] - epoch_s >= trim_s) & (epochs["time_s"] <= end_s - trim_s)
    return epochs[inside].reset_index(drop=True)


def _by_transform(epochs: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    columns: dict[str, list[str]] = {}
    for column in filter(is_feature, epochs):
        columns.setdefault(TRANSFORMS.get(column.partition("/")[0], "own"), []).append(column)
    for name, own in columns.items():
        has_them = epochs[own].notna().any(axis=1).groupby(epochs["subject"]).transform("any")
        if has_them.any():
            yield name, keep_features(epochs[has_them], own).reset_index(drop=True)


def _folds(
    cohort: Cohort, split: str, ratio: float, gap: int, settings: Fitting
) -> dict[str, Fold]:
    folds = {}
    for subject in dict.fromkeys(cohort.index.subject):
        if split == "chronological":
            (folds[subject],) = PROTOCOLS[split].folds(cohort.index, subject, Design(gap, 0, ratio))
        else:
            rng = np.random.default_rng(derive_seed(settings.seed, subject, ratio))
            folds[subject] = shuffled_sequences(
                cohort.index, subject, ratio, _length(settings), rng
            )
    return folds


def _length(settings: Fitting) -> int:
    return window_epochs(settings.hmm.window_s, settings.epochs.epoch_s)


def _model_based(
    cohort: Cohort, split: str, study: Settings, settings: Fitting, notes: list[Options]
) -> Iterator[Options]:
    gap = gap_epochs(cohort.feature_sets, settings) if split == "chronological" else 0
    by_ratio = {
        ratio: _folds(cohort, split, ratio, gap, settings) for ratio in study.training_ratio
    }
    for number, (states, ratio) in enumerate(product(study.states, by_ratio), 1):
        model = {"split": split, "model": f"DM{number}", "states": states, "training_ratio": ratio}
        point, folds = (
            {"distribution": "gaussian", "mixtures": 1, "states": states},
            by_ratio[ratio],
        )
        pooled = Fold.of(0, ((fold.train, fold.test) for fold in folds.values()))
        trainings = [("own", fold, [subject]) for subject, fold in folds.items()]
        for trained_on, training, tested in [*trainings, ("all", pooled, list(folds))]:
            setup = setup_for(
                settings, point, split, ratio, trained_on, *tested[:1], winners_only=True
            )
            try:
                detector = fit_detector(cohort, training, "class-hmm", setup)
            except CannotFitError as error:
                note = f"No {split} score for the {trained_on} model at {ratio:g}: {error}."
                notes += [{"subject": subject, "note": note} for subject in tested]
                continue
            for subject in (subject for subject in tested if len(folds[subject].test)):
                rows = folds[subject].test
                prediction = predict_fold(detector, cohort, folds[subject], gap)
                predicted, label = (
                    prediction.probabilities.argmax(axis=1),
                    cohort.targets(rows).label,
                )
                if split == "shuffled":
                    # Without a lead-in, only these epochs have a whole sequence behind them.
                    lengths = cohort.index.run_lengths(rows)
                    place = np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
                    label = np.where(place >= _length(settings) - 1, label, np.nan)
                row = {**model, "trained_on": trained_on, "subject": subject}
                yield {**row, "shared": False, **confusion(label, predicted)}
                shared = np.isin(rows, by_ratio[max(by_ratio)][subject].test)
                if split == "chronological":
                    yield {**row, "shared": True, **confusion(label[shared], predicted[shared])}


def difficulties(reference: pd.Series, options: Reference) -> pd.Series:
    """From 1, the least demanding. Quartiles of the reference stand in where it is no task."""
    levels = reference.rank(method="dense")
    if options.kind != "condition" and levels.max() > _DIFFICULTIES:
        levels = np.ceil(_DIFFICULTIES * reference.rank(pct=True)).rank(method="dense")
    ends = to_labels(np.array([-np.inf, *sorted(reference.dropna()), np.inf]), options.classes)
    ends = ends[~np.isnan(ends)]
    rises_with_drowsiness = len(ends) == 0 or ends[0] <= ends[-1]
    return levels.max() + 1 - levels if rises_with_drowsiness else levels


def _state_based(
    epochs: pd.DataFrame, settings: Fitting, notes: list[Options]
) -> Iterator[Options]:
    difficulty = difficulties(epochs["reference"], settings.epochs.reference)
    for subject, own in epochs.groupby("subject", sort=False):
        try:
            vigilant = _vigilant_probability(own, settings, subject)
        except CannotFitError as error:
            notes.append({"subject": subject, "note": f"No state-based analysis: {error}."})
            continue
        for level, values in pd.Series(vigilant, own.index).groupby(difficulty):
            yield {
                "subject": subject,
                "difficulty": level,
                "epochs": len(values),
                "vigilant": values.mean(),
            }


def _vigilant_probability(epochs: pd.DataFrame, settings: Fitting, subject: str) -> np.ndarray:
    """The states are told apart by their rhythms. By difficulty, the trend could not fail."""
    slow, fast = (
        epochs.filter(regex=f"/({bands})$").mean(axis=1) for bands in ("theta|alpha", "beta")
    )
    engagement = (fast - slow).to_numpy()
    if np.isnan(engagement).all():
        raise CannotFitError("only EEG bands can tell which state is the vigilant one")
    sequences = Cohort.of(epochs).sequences(np.arange(len(epochs)))
    setup = setup_for(settings, {"distribution": "gaussian", "mixtures": 1, "states": 2}, subject)
    features = Projection(sequences.features, supported_dimensions(len(epochs), setup))(
        sequences.features
    )
    model = fit_hmm(features, sequences.lengths, setup, "full", 1)
    states = model.predict_proba(features, sequences.lengths)
    lean = np.nan_to_num(engagement - np.nanmean(engagement)) @ states
    return states[:, lean.argmax()]
