"""Tables of epochs in the form that protocols and detectors take."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vigilflow.core.arrays import row_blocks
from vigilflow.detectors.interface import Sequences, Targets
from vigilflow.evaluation.folds import EpochIndex
from vigilflow.features import is_feature
from vigilflow.io.store import stack

_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Cohort:
    """The epochs of one or more subjects, as arrays."""

    table: pd.DataFrame
    index: EpochIndex
    features: np.ndarray
    names: tuple[str, ...]
    # What has been subtracted from `features`: a row for each subject.
    calibration: np.ndarray | None = None
    # So many rows at the top are from another data set.
    foreign_epochs: int = 0
    # For a detector on signals, which gets these in place of the features.
    windows: Any = None

    @property
    def feature_sets(self) -> set[str]:
        return {name.partition("/")[0] for name in self.names}

    @cached_property
    def _subject_numbers(self) -> np.ndarray:
        return self.index.subject_numbers(np.arange(len(self.features)))

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Cohort":
        names = sorted(filter(is_feature, table))
        recording = table.groupby(["subject", "recording"], sort=False).ngroup().to_numpy()
        subject = table["subject"].to_numpy(dtype=str)
        session = table.get("session", table["recording"]).to_numpy(dtype=str)
        features, columns = np.empty((len(table), len(names))), table[names]
        for rows in row_blocks(len(table), _VALUES_AT_ONCE // max(len(names), 1) + 1):
            features[rows] = columns.iloc[rows].to_numpy(dtype=float)
        return cls(
            table[["subject", "recording", "time_s", "reference", "label"]].copy(),
            EpochIndex(subject, recording, session),
            features,
            tuple(names),
        )

    @classmethod
    def joined(
        cls, foreign: pd.DataFrame, own: pd.DataFrame, same_people: Mapping[str, str]
    ) -> "Cohort":
        """Two data sets over the features that they share. `same_people` maps foreign names."""
        names = {name: f"\t{name}" for name in foreign["subject"].unique()} | dict(same_people)
        # No name in a sheet starts with a tab, so these cannot be taken for the other set's.
        foreign = foreign.assign(
            subject=foreign["subject"].map(names),
            recording="\t" + foreign["subject"] + "\t" + foreign["recording"],
        )
        shared = [name for name in own if name in foreign]
        return replace(cls.of(stack([foreign[shared], own[shared]])), foreign_epochs=len(foreign))

    def calibrated(self, epochs: int) -> "Cohort":
        means = [calibration_of(self.features[r]) for r in _calibration_rows(self.index, epochs)]
        calibration = np.reshape(means, (len(means), len(self.names)))
        windows = self.windows
        if windows is not None:
            windows = windows.calibrated(np.concatenate(_calibration_rows(self.index, epochs)))
        features = calibration[self._subject_numbers]
        np.subtract(self.features, features, out=features)
        return replace(self, features=features, calibration=calibration, windows=windows)

    def sequences(self, rows: np.ndarray) -> Sequences:
        time_s = self.table["time_s"].to_numpy()
        if self.windows is not None:
            return Sequences(self.windows[rows], time_s[rows], self.index.run_lengths(rows))
        return Sequences(
            self.features[rows],
            time_s[rows],
            self.index.run_lengths(rows),
            None if self.calibration is None else self.calibration[self._subject_numbers[rows]],
        )

    def targets(self, rows: np.ndarray) -> Targets:
        label, reference = (self.table[name].to_numpy()[rows] for name in ("label", "reference"))
        return Targets(label, reference, self.index.blocks(rows))


def calibration_epochs(calibration_s: float, epoch_s: float) -> int:
    return math.ceil(round(calibration_s / epoch_s, 6))


def calibration_of(features: np.ndarray) -> np.ndarray:
    """Each feature's mean over these epochs, or NaN if it never has a value."""
    known = np.count_nonzero(~np.isnan(features), axis=0)
    mean = np.nansum(features, axis=0) / np.where(known > 0, known, np.nan)
    # A constant must give changes of exactly 0, or their rounding would be scaled up to a feature.
    lowest = np.fmin.reduce(features, initial=np.inf)
    return np.where(lowest == np.fmax.reduce(features, initial=-np.inf), lowest, mean)


def _calibration_rows(index: EpochIndex, epochs: int) -> list[np.ndarray]:
    """The start of each subject's first recording."""
    firsts = np.flatnonzero(
        np.diff(index.subject_numbers(np.arange(len(index.subject))), prepend=-1)
    )
    ends = np.searchsorted(index.recording, index.recording[firsts], "right")
    return list(map(np.arange, firsts, np.minimum(firsts + epochs, ends)))
