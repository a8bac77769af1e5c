"""`hybrid-hmm` smooths an ensemble's answers with a Markov chain. See docs/hybrid-hmm.md."""

from itertools import combinations, compress, pairwise
from typing import Annotated

import numpy as np

from vigilflow.core.arrays import steps_since
from vigilflow.detectors.base import BaseDetector, predict_each_sequence
from vigilflow.detectors.context import Context, Scales, TrailingMeans, calibration_context
from vigilflow.detectors.hybrid.ensemble import Ensemble, TrainingContext
from vigilflow.detectors.hybrid.readout import TIME_CONSTANTS_S, Readout, forward_filter
from vigilflow.detectors.interface import Follower, Prediction, Record, Sequences, Targets
from vigilflow.detectors.serialiser import Integers, Stored, from_record
from vigilflow.features.modalities import modality_of

# A modality is lost after so long without a value. The trailing means bridge shorter gaps.
_LOST_AFTER_S = 30.0
# The same for one that has had none since the sequence began.
_ABSENT_AFTER_S = 10.0

# The names of the modalities that stand in while others are lost. It is empty while all work.
_Standbys = tuple[str, ...]
# JSON has no tuples as keys, so the readouts are stored as pairs.
_AS_PAIRS = Stored(
    fallback=lambda _: [],
    write=lambda readouts: sorted(readouts.items(), key=lambda pair: (len(pair[0]), pair[0])),
    read=lambda pairs: dict(from_record(list[tuple[_Standbys, Readout]], pairs)),
)


class HybridHMM(BaseDetector):
    """One ensemble sees all features. While a modality is lost, those of the others stand in.

    Most runs never need these standbys, so each is fitted when it is first asked for. That uses
    the training part alone. A model of format version 1 has none.
    """

    _readout: Annotated[Readout, Stored(inline=True)]
    # The classes that occur in the training part.
    _levels: Integers
    _scales: Scales
    _ensemble: Ensemble
    # The modality of each feature.
    _modalities: Annotated[np.ndarray, str, Stored(fallback=lambda _: [])]
    _standby_ensembles: Annotated[dict[str, Ensemble], Stored(fallback=lambda _: {})]
    _standby_readouts: Annotated[dict[_Standbys, Readout], _AS_PAIRS]

    def fit(self, sequences: Sequences, targets: Targets) -> None:
        """Fit the ensemble to all features, and the `Readout` that turns it into predictions.

        The training data are kept, so that ensembles for single modalities can be fitted later,
        when another modality is lost.
        """
        self._levels = np.unique(targets.label[~np.isnan(targets.label)]).astype(int)
        self._scales = Scales.fit(sequences)
        names = self._setup.features or [""] * sequences.features.shape[1]
        self._modalities = np.array([modality_of(name) for name in names])
        self._training = TrainingContext(sequences, targets, self._scales, self._setup.epoch_s)
        self._standby_ensembles, self._standby_readouts = {}, {}
        self._standby_outputs: dict[str, np.ndarray] = {}
        self._ensemble, outputs = self._fit_ensemble(np.arange(len(self._scales.source_features())))
        self._readout = self._fit_readout([self._ensemble], [outputs])

    def _fit_ensemble(self, columns: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """Return an ensemble fitted to these columns of the context, and its held-out outputs."""
        changes = self._scales.change_columns()
        return Ensemble.fit(self._training, columns, changes, self._setup.seed)

    def _fit_readout(self, ensembles: list[Ensemble], outputs: list[np.ndarray]) -> Readout:
        """Return a `Readout` fitted to `outputs`, which has each ensemble's out-of-fold outputs."""
        is_member = [flag for ensemble in ensembles for flag in ensemble.is_member]
        targets, lengths = self._training.targets, self._training.lengths
        return Readout.fit(np.hstack(outputs), is_member, targets, lengths, self._setup.epoch_s)

    def _ensembles_and_readout(self, standbys: _Standbys) -> tuple[list[Ensemble], Readout]:
        """Return an ensemble for each modality named in `standbys`, and their joint `Readout`.

        These stand in while other modalities are lost. They are fitted and stored on first use,
        which can be slow. With empty `standbys`, the result is the one ensemble of all features and
        its readout.
        """
        if not standbys:
            return [self._ensemble], self._readout
        for name in standbys:
            if name not in self._standby_ensembles:
                is_seen = self._modalities[self._scales.source_features()] == name
                fitted = self._fit_ensemble(np.flatnonzero(is_seen))
                self._standby_ensembles[name], self._standby_outputs[name] = fitted
        ensembles = [self._standby_ensembles[name] for name in standbys]
        if standbys not in self._standby_readouts:
            outputs = [self._standby_outputs[name] for name in standbys]
            self._standby_readouts[standbys] = self._fit_readout(ensembles, outputs)
        return ensembles, self._standby_readouts[standbys]

    def modalities(self) -> dict[str, np.ndarray]:
        """Return a mask of each modality's features that vary, by the modality's name.

        The dict is empty unless there are at least two modalities.
        """
        used = self._scales.features.kept
        seen = self._modalities[self._scales.source_features()] if len(self._modalities) else []
        masks = {str(name): used & (self._modalities == name) for name in sorted(set(seen))}
        masks = {name: mask for name, mask in masks.items() if mask.any()}
        return masks if len(masks) > 1 else {}

    def predict(self, sequences: Sequences) -> Prediction:
        """Predict each sequence causally from its start, with a new `follower` for each."""
        return predict_each_sequence(sequences, self.follower)

    def follower(self) -> Follower:
        """Return a predictor of arriving epochs, which keeps its means and filter between calls."""
        return _HybridFollower(self)

    def to_dict(self) -> Record:
        """Return the fitted model in values that JSON can hold.

        It first fits the fallbacks for every combination of lost modalities, which can take a
        while, because a model file does not hold the training data.
        """
        names = list(self.modalities())
        for size in range(1, len(names)):
            for standbys in combinations(names, size):
                self._ensembles_and_readout(standbys)
        self._standby_ensembles = dict(sorted(self._standby_ensembles.items()))
        return super().to_dict()


class _HybridFollower:
    """Follows one sequence for `hybrid-hmm`, and changes to standbys while a modality is lost."""

    def __init__(self, detector: HybridHMM) -> None:
        self._detector, self._epoch_s = detector, detector._setup.epoch_s
        self._context = Context(detector._scales, self._epoch_s)
        self._modalities = detector.modalities()
        # For each modality, how many epochs it has been without a value.
        head_start = (_LOST_AFTER_S - _ABSENT_AFTER_S) // self._epoch_s
        self._silent = np.full(len(self._modalities), head_start)
        self._in_use: _Standbys | None = None
        self._filtered: np.ndarray | None = None

    def advance(self, epochs: Sequences) -> Prediction:
        """Predict the next epochs, and carry the trailing means and filter on to the next call.

        While a modality has had no value for `_LOST_AFTER_S`, ensembles of the remaining modalities
        predict instead, and are fitted if need be. If all are lost, the full ensemble is used.
        """
        detector, count = self._detector, len(epochs.features)
        probabilities, estimate = np.zeros((count, detector._setup.classes)), np.empty(count)
        if not count:
            return Prediction(probabilities, estimate)
        context = self._context.advance(epochs.features, epochs.calibration)
        rest = calibration_context(detector._scales, epochs.calibration)
        working = self._track_modalities(epochs.features)
        switches = np.flatnonzero(np.diff(working, axis=0).any(axis=1)) + 1
        for first, stop in pairwise([0, *switches, count]):
            names = tuple(compress(self._modalities, working[first]))
            # With nothing left, the whole ensemble fades to the training mean as well as any.
            standbys = names if len(names) < len(self._modalities) else ()
            stretch = self._predict_stretch(standbys, context[first:stop], rest)
            probabilities[first:stop, detector._levels], estimate[first:stop] = stretch
        return Prediction(probabilities, estimate)

    def _track_modalities(self, features: np.ndarray) -> np.ndarray:
        """Return whether each modality had a value in the last `_LOST_AFTER_S`, for each epoch.

        The result is epochs by modalities. The time without a value is carried on to the next call.
        A modality that has had no value since the sequence began is False after `_ABSENT_AFTER_S`.
        """
        has_value = ~np.isnan(features)
        silent = np.empty((len(features), len(self._modalities)))
        for column, mask in enumerate(self._modalities.values()):
            silent[:, column] = steps_since(has_value[:, mask].any(axis=1), self._silent[column])
        self._silent = silent[-1]
        return silent * self._epoch_s <= _LOST_AFTER_S

    def _predict_stretch(
        self, standbys: _Standbys, context: np.ndarray, rest: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the probabilities of the trained classes and the estimate, for the next epochs.

        `standbys` names the modalities that still work in all these epochs, and is empty for the
        full ensemble. `context` has the epochs' inputs, and `rest` is from `calibration_context`.
        The forward filter's state is carried on to the next call. So are the estimate's trailing
        means, which restart when `standbys` changes.
        """
        if standbys != self._in_use:
            self._in_use, self._means = standbys, TrailingMeans(TIME_CONSTANTS_S, self._epoch_s)
        ensembles, readout = self._detector._ensembles_and_readout(standbys)
        spreads, votes, chain, estimate = readout
        outputs = np.hstack([ensemble.predict(context, rest) for ensemble in ensembles]) / spreads
        evidence = chain.log_evidence(outputs @ votes)
        filtered = forward_filter(
            chain.temper * evidence, chain.transitions, chain.shares, previous=self._filtered
        )
        self._filtered = filtered[-1]
        terms = np.hstack([outputs, *self._means.advance(outputs)])
        return chain.probabilities(evidence, filtered), estimate.predict(terms)
