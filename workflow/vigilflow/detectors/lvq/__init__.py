"""`olvq1`, `grlvq` and `olvq1-ga`: the nearest prototype's class wins."""

import numpy as np

from vigilflow.config import Options
from vigilflow.detectors.classifier import Classifier, combinations
from vigilflow.detectors.lvq.genetic import Evolution, evolve_relevances
from vigilflow.detectors.lvq.training import Codebook, Schedule, train_grlvq, train_olvq1

# OLVQ1 has settled by the time that it has seen each row this often.
_MOST_PASSES = 10


class OLVQ1(Classifier):
    MODEL = Codebook
    _model: Codebook

    @property
    def relevances(self) -> np.ndarray | None:
        """One weight per feature, with a mean of 1. It is NaN for a feature that never varied."""
        if self._model.relevances is None:
            return None
        weights = np.full(len(self._project.kept), np.nan)
        weights[self._project.kept] = self._model.relevances / self._model.relevances.mean()
        return weights

    def _prototype_counts(self, wanted: list[int], rarest: int) -> list[int]:
        return sorted({min(count, rarest * len(self._classes)) for count in wanted})

    def _candidates(self, rarest: int) -> list[Options]:
        wanted = self._options.olvq1.prototypes
        return combinations(prototypes=self._prototype_counts(wanted, rarest))

    def _schedule(self, labels: np.ndarray, parameters: Options, steps: int) -> Schedule:
        rng = np.random.default_rng(self._setup.seed)
        return Schedule.drawn(labels, parameters["prototypes"], steps, rng)

    def _steps(self, rows: int) -> int:
        return min(self._options.olvq1.steps, _MOST_PASSES * rows)

    def _train(self, inputs: np.ndarray, labels: np.ndarray, parameters: Options) -> Codebook:
        schedule = self._schedule(labels, parameters, self._steps(len(labels)))
        return train_olvq1(inputs, labels, schedule, self._options.olvq1.learning_rate)


class GRLVQ(OLVQ1):
    def _candidates(self, rarest: int) -> list[Options]:
        options = self._options.grlvq
        return combinations(
            prototypes=self._prototype_counts(options.prototypes, rarest),
            relevance_rate=options.relevance_rate,
        )

    def _train(self, inputs: np.ndarray, labels: np.ndarray, parameters: Options) -> Codebook:
        options = self._options.grlvq
        schedule = self._schedule(labels, parameters, options.steps)
        rates = options.learning_rate, parameters["relevance_rate"]
        return train_grlvq(inputs, labels, schedule, *rates)


class GeneticOLVQ1(OLVQ1):
    """The number of prototypes and the probabilities are those of the unweighted OLVQ1.

    Validating the weights too would take five more evolutions.
    """

    def _train_chosen(self, inputs: np.ndarray, labels: np.ndarray) -> Codebook:
        steps, rate = self._steps(len(labels)), self._options.olvq1.learning_rate
        keys = ("generations", "population", "holdouts", "mutation_rate")
        search = {key: getattr(self._options.ga, key) for key in keys}
        plan = Evolution(**search, **self.parameters, steps=steps, learning_rate=rate)
        rng = np.random.default_rng([self._setup.seed, 1])
        if pilot := self._setup.pilot:
            relevances = np.nan_to_num(pilot.relevances[self._project.kept], nan=1)
        else:
            relevances = evolve_relevances(inputs, labels, plan, rng, self._setup.threads)
        schedule = self._schedule(labels, self.parameters, steps)
        return train_olvq1(inputs, labels, schedule, rate, relevances)
