"""The public class. docs/hmm.md is its manual."""

import os
from copy import copy
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from vigilflow.hmm import chain, criteria, marginals, sampling, storage, training
from vigilflow.hmm.estimator import Estimator
from vigilflow.hmm.inference import Inference
from vigilflow.hmm.inputs import Observations, check_compatible, pack, read_observations
from vigilflow.hmm.kernels.structures import Floats, Integers, Parameters
from vigilflow.hmm.options import Options, choice, generator, whole_number
from vigilflow.hmm.parameters import ATTRIBUTES, as_attributes, probabilities, read_parameters

_ARRAYS = (*ATTRIBUTES, "history_", "restart_log_likelihoods_")
_FACTS = ("converged_", "n_iter_", "n_observations_", "feature_names_in_")


class HMM(Estimator):
    """A hidden Markov model with Gaussian, Student-t or categorical emissions.

    X has one row per step, with NaN for what is missing. Several sequences are stacked, and
    `lengths` gives the rows of each. The parameters below are in the data's units. `fit` sets
    them, or you do, and every method reads them anew.
    """

    startprob_: Floats  # (K,)
    transmat_: Floats  # (K, K)
    weights_: Floats  # (K, M)
    means_: Floats  # (K, M, D)
    covariances_: Floats  # (K, M, D, D), the scale matrices of a Student-t
    dof_: Floats  # (K, M), infinite for a Gaussian
    emissionprob_: Floats  # (K, symbols), which a categorical model has instead of those four

    def fit(self, X: Any, lengths: Any = None) -> Self:
        """Train from each restart, and keep the one with the highest log-likelihood."""
        options = Options.of(self)
        if self.init is self:
            # Saving follows `init`, and would go round for ever.
            self.init = copy(self).set_params(init="kmeans")
        names = getattr(self.init, "feature_names_in_", None)
        observations = read_observations(X, lengths, names)
        init = self._read_init(observations, options)
        fit = training.fit(observations, options, init, generator(self.random_state))
        for name in (*_ARRAYS, *_FACTS):
            vars(self).pop(name, None)
        vars(self).update(as_attributes(fit.model, options))
        self.converged_ = fit.converged
        self.n_iter_ = len(fit.history) - 1
        self.history_ = fit.history
        self.restart_log_likelihoods_ = fit.restart_log_likelihoods
        self.n_observations_ = len(observations.observed_steps)
        if observations.names is not None:
            self.feature_names_in_ = np.array(observations.names, dtype=object)
        return self

    def score(self, X: Any, lengths: Any = None) -> float:
        """The total log-likelihood."""
        return self._infer(X, lengths).log_likelihood

    def predict(self, X: Any, lengths: Any = None) -> Integers:
        """The most probable path of states (Viterbi). It looks ahead."""
        return self._infer(X, lengths).viterbi()

    def predict_proba(self, X: Any, lengths: Any = None) -> Floats:
        """(T, K): each step's state probabilities given its whole sequence. It looks ahead."""
        return self._infer(X, lengths).smoothed()

    def filter(self, X: Any, lengths: Any = None, *, previous: Any = None) -> Floats:
        """(T, K): each step's state probabilities given its sequence up to that step.

        To continue a sequence, pass the last row of the earlier result as `previous`.
        """
        model = self._parameters()
        if previous is not None:
            previous = probabilities("previous", previous, model.start.shape)
            model = model._replace(start=chain.advance(previous, model.transitions))
        return self._infer(X, lengths, model).filtered()

    def forecast(self, X: Any, steps: int = 1, lengths: Any = None) -> Floats:
        """(T, K): row t has the state probabilities at t + steps, given the sequence up to t."""
        steps, inference = whole_number("steps", steps, least=0), self._infer(X, lengths)
        return chain.advance(inference.filtered(), inference.model.transitions, steps)

    def score_windows(
        self, X: Any, window: int, lengths: Any = None, *, start: str = "stationary"
    ) -> Floats:
        """(T,): the log-likelihood of the last `window` steps, or fewer at a sequence's start.

        Each window begins in the "stationary" distribution, or in "startprob".
        """
        window, model = whole_number("window", window), self._parameters()
        if choice("start", start) == "stationary":
            model = model._replace(start=self.stationary_distribution())
        return self._infer(X, lengths, model).window_scores(window)

    def pseudo_residuals(
        self,
        X: Any,
        lengths: Any = None,
        *,
        kind: str = "ordinary",
        scale: str = "uniform",
        random_state: Any = None,
    ) -> Floats:
        """(T, D): each value's quantile given all other rows, or for "forecast" those before.

        Under a true model they are "uniform" on (0, 1), or standard "normal".
        """
        kind, scale, model = choice("kind", kind), choice("scale", scale), self._parameters()
        options, observations = Options.of(self), self._read(X, lengths, model)
        inference = Inference(pack(observations), model, options.distribution_code)
        rng = self._generator(random_state)
        return marginals.pseudo_residuals(observations, inference, options, kind, scale, rng)

    def marginal_densities(self, feature: int | str, grid: Any) -> Floats:
        """(len(grid), K): each state's density of one feature, given by its position or name."""
        if isinstance(feature, str):
            if feature not in (names := list(getattr(self, "feature_names_in_", []))):
                raise ValueError(f"The model has no feature {feature!r}. Its names are {names}.")
            feature = names.index(feature)
        if whole_number("feature", feature, least=0) >= self.n_features_in_:
            raise ValueError(f"feature is {feature}, but the model has {self.n_features_in_}.")
        model = marginals.marginal_model(self._parameters(), feature)
        return np.exp(self._infer(np.ravel(grid), None, model).emissions())

    def sample(self, n_steps: int, random_state: Any = None) -> tuple[NDArray[Any], Integers]:
        """One sequence: its observations (T, D) and its states (T,)."""
        n_steps, rng = whole_number("n_steps", n_steps), self._generator(random_state)
        return sampling.sample(self._parameters(), Options.of(self), n_steps, rng)

    def stationary_distribution(self) -> Floats:
        """The long-run share of time in each state. A reducible chain's depends on its start."""
        model = self._parameters()
        return chain.stationary_distribution(model.start, model.transitions)

    def aic(self, X: Any, lengths: Any = None) -> float:
        return criteria.aic(*self._evidence(X, lengths))

    def aicc(self, X: Any, lengths: Any = None) -> float:
        """NaN unless X has more observed rows than the model has parameters + 1."""
        return criteria.aicc(*self._evidence(X, lengths))

    def bic(self, X: Any, lengths: Any = None) -> float:
        return criteria.bic(*self._evidence(X, lengths))

    @property
    def n_features_in_(self) -> int:
        return self._parameters().means.shape[1] or 1

    @property
    def n_parameters_(self) -> int:
        model = self._parameters()
        return Options.of(self).count_parameters(model.means.shape[1] or model.symbols.shape[1])

    def reorder(self, order: Any) -> Self:
        """Renumber the states in place: the new state i is the old state `order[i]`."""
        attributes, order = as_attributes(self._parameters(), Options.of(self)), np.asarray(order)
        states = list(range(self.n_states))
        if order.ndim != 1 or order.dtype.kind not in "iu" or sorted(order) != states:
            raise ValueError(f"order is {order.tolist()}. It must have each of {states} once.")
        vars(self).update({name: array[order] for name, array in attributes.items()})
        self.transmat_ = self.transmat_[:, order]
        return self

    def to_dict(self) -> dict[str, Any]:
        """The whole model, in values that strict JSON can hold."""
        self._parameters()
        options = {**self.get_params(), **vars(Options.of(self))}
        options["init"] = self.init.to_dict() if isinstance(self.init, HMM) else self.init
        seeded = isinstance(self.random_state, Integral)
        options["random_state"] = int(self.random_state) if seeded else None
        known = {name: value for name, value in vars(self).items() if value is not None}
        return {
            "format": storage.FORMAT,
            "format_version": storage.VERSION,
            "options": options,
            "facts": {name: np.asarray(known[name]).tolist() for name in _FACTS if name in known},
            "arrays": {name: storage.plain_array(known[name]) for name in _ARRAYS if name in known},
        }

    @classmethod
    def from_dict(cls, record: dict[str, Any]) -> Self:
        storage.check_format(record)
        try:
            hmm, facts, arrays = cls(**record["options"]), record["facts"], record["arrays"]
            if isinstance(hmm.init, dict):
                hmm.init = cls.from_dict(hmm.init)
            vars(hmm).update({name: facts[name] for name in _FACTS if name in facts})
            for name in filter(arrays.__contains__, _ARRAYS):
                setattr(hmm, name, np.array(arrays[name], dtype=np.float64))
            if "feature_names_in_" in facts:
                hmm.feature_names_in_ = np.array(facts["feature_names_in_"], dtype=object)
            hmm._parameters()
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The saved HMM is damaged: {error}") from None
        return hmm

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one Parquet file, whole or not at all."""
        storage.write(self.to_dict(), path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        try:
            return cls.from_dict(storage.read(path))
        except ValueError as error:
            raise ValueError(f"Cannot load {path}. {error}") from None

    def _parameters(self) -> Parameters:
        return read_parameters(self, Options.of(self))

    def _generator(self, random_state: Any) -> np.random.Generator:
        return generator(self.random_state if random_state is None else random_state)

    def _read(self, X: Any, lengths: Any, model: Parameters) -> Observations:
        observations = read_observations(X, lengths, getattr(self, "feature_names_in_", None))
        check_compatible(observations, model)
        return observations

    def _infer(self, X: Any, lengths: Any, model: Parameters | None = None) -> Inference:
        model = self._parameters() if model is None else model
        data = pack(self._read(X, lengths, model))
        return Inference(data, model, Options.of(self).distribution_code)

    def _evidence(self, X: Any, lengths: Any) -> tuple[float, int, int]:
        n_observations = len(self._read(X, lengths, self._parameters()).observed_steps)
        return self.score(X, lengths), self.n_parameters_, n_observations

    def _read_init(self, observations: Observations, options: Options) -> str | training.Given:
        if not isinstance(self.init, HMM):
            method = choice("init", self.init)
            if method == "gaussian" and options.distribution != "student":
                raise ValueError("init='gaussian' is for distribution='student'. Use 'kmeans'.")
            return method
        given, model = Options.of(self.init), self.init._parameters()
        for name in ("n_states", "mixtures", "categorical"):
            if getattr(given, name) != getattr(options, name):
                raise ValueError(
                    f"The model given as init has {name}={getattr(given, name)}, but this one has"
                    f" {getattr(options, name)}. Make them equal."
                )
        if options.categorical and options.n_symbols not in (None, model.symbols.shape[1]):
            raise ValueError("The model given as init has another alphabet. Leave out n_symbols.")
        check_compatible(observations, model)
        return training.Given(model, given)
