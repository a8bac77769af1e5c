"""Where EM starts (thesis, section 8.4), in standardised units and for all restarts at once."""

from collections.abc import Iterator
from itertools import starmap

import numpy as np

from vigilflow.hmm.chain import allowed_transitions
from vigilflow.hmm.inputs import Observations, empty_values
from vigilflow.hmm.kernels.kmeans import kmeans
from vigilflow.hmm.kernels.structures import Floats, Integers, Parameters, aligned_zeros
from vigilflow.hmm.kernels.student import MAX_DOF
from vigilflow.hmm.options import Options
from vigilflow.hmm.parameters import categorical_parameters
from vigilflow.hmm.threads import share

_MAX_POINTS = 2048  # enough to place the starting means
_SOFTNESS = 3.0  # beyond about so many deviations, values are compressed logarithmically
_EXTRA_VARIANCE = 0.05  # no start is so narrow that EM cannot move it
_LEAVING = {"kmeans": 0.05, "spread": 0.01}  # the probability of each move to another state
_CANDIDATES = 3  # tried for each centre
_START_DOF = 10.0
_TAIL = 0.02  # the share at each end of a feature that lies outside its bulk


def random_starts(
    observations: Observations, options: Options, method: str, size: int, rng: np.random.Generator
) -> Parameters:
    """A batch of starts over `size` features or symbols. More restarts only add to it."""
    restarts, states, components = (
        options.restarts,
        options.n_states,
        options.n_states * options.mixtures,
    )
    start = np.full((restarts, states), 1 / states)
    transitions = np.tile(_sticky_transitions(options, _LEAVING[method]), (restarts, 1, 1))
    steps = observations.observed_steps
    if options.categorical:
        counts = np.bincount(observations.columns[0, steps].astype(int), minlength=size)
        return categorical_parameters(start, transitions, _symbols(counts, options, method, rng))
    if len(steps) > (limit := max(_MAX_POINTS, 50 * components)):
        steps = steps[np.sort(rng.choice(len(steps), limit, replace=False, shuffle=False))]
    points = _compress(observations, steps)
    if method == "spread":
        centres, variances = _spread(points, options, rng)
    else:
        draws = rng.random((restarts, components, _CANDIDATES))
        centres, variances = _cluster(points, draws, options.threads)
        if options.distribution == "student":
            # k-means spends a cluster on far outliers, which a Student-t has no need for.
            low, high = _bulk(points)[..., None]
            centres[::2], variances[::2] = _cluster(
                points.clip(low, high), draws[::2].copy(), options.threads
            )
        if options.mixtures > 1 or options.topology != "ergodic":
            centres = np.array(list(_arranged(centres, observations, steps, options)))
    covariances = np.zeros((restarts, components, size, size))
    covariances[..., range(size), range(size)] = variances[:, None] + _EXTRA_VARIANCE
    return Parameters(
        start,
        transitions,
        np.full((restarts, components), 1 / options.mixtures),
        _SOFTNESS * np.sinh(centres / _SOFTNESS),
        covariances,
        np.full((restarts, components), _START_DOF),
        np.zeros((restarts, states, 0)),
    )


def given_start(model: Parameters, options: Options) -> Parameters:
    """A batch of one: the nearest model that has the topology and covariances asked for."""
    transitions = model.transitions * allowed_transitions(options.topology, options.n_states)
    transitions[transitions.sum(axis=1) == 0] = np.eye(options.n_states)[
        transitions.sum(axis=1) == 0
    ]
    covariances = model.covariances
    if options.covariance == "diag":
        covariances = covariances * np.eye(covariances.shape[-1])
    elif options.covariance == "tied" and (covariances != covariances[:1]).any():
        covariances = np.broadcast_to(covariances.mean(axis=0), covariances.shape)
    model = model._replace(
        transitions=transitions / transitions.sum(axis=1, keepdims=True),
        covariances=covariances,
        dof=np.minimum(model.dof, MAX_DOF),
    )
    return Parameters(*(array[None].copy() for array in model))


def _sticky_transitions(options: Options, leaving: float) -> Floats:
    states = options.n_states
    transitions = allowed_transitions(options.topology, states) * min(leaving, 0.5 / states)
    return transitions + np.diag(1 - transitions.sum(axis=1))


def _symbols(counts: Integers, options: Options, method: str, rng: np.random.Generator) -> Floats:
    """The symbols' frequencies, bent at random or towards one band of the alphabet per state."""
    states = options.n_states
    bends = rng.exponential(size=(options.restarts, states, len(counts))) + 0.01
    if method == "spread":
        ranks = (np.cumsum(counts) - 0.5 * counts) / counts.sum()
        bends[0] = 1.0
        bends *= np.exp(-((ranks * states - np.arange(states)[:, None] - 0.5) ** 2)) + 0.01
    symbols = (counts + 0.5) * bends
    return symbols / symbols.sum(axis=2, keepdims=True)


def _compress(observations: Observations, steps: Integers) -> Floats:
    """The chosen steps, with outliers pulled in."""
    return _SOFTNESS * np.arcsinh(observations.columns.take(steps, axis=1) / _SOFTNESS)


def _bulk(points: Floats) -> Floats:
    """(2, D): the range of each feature without its tails."""
    counts = (points == points).sum(axis=1)
    tails = np.minimum(np.ceil(_TAIL * counts).astype(int), (counts - 1) // 4).clip(0)
    ordered, features = np.sort(points, axis=1), np.arange(len(points))
    return np.nan_to_num(ordered[features, [tails, counts - 1 - tails]])


def _cluster(points: Floats, draws: Floats, threads: int) -> tuple[Floats, Floats]:
    """Method A: the centres of k-means, and the variance around them."""
    size, n_points = points.shape
    values = empty_values(size, n_points)
    values[0, :n_points], values[1 : size + 1, :n_points] = 1.0, points
    centres, squares = np.zeros((*draws.shape[:2], size)), np.zeros((len(draws), size))

    def work(batches: Iterator[tuple[int, int]]) -> None:
        scratch = aligned_zeros(3, values.shape[1])
        for own in starmap(slice, batches):
            kmeans(values, n_points, draws[own], scratch, centres[own], squares[own])

    share(len(draws), n_points, threads, work)
    return centres, squares / n_points


def _main_axis(points: Floats) -> Floats:
    """The direction of most variance, with its largest loading positive."""
    centred = points - points.mean(axis=1, keepdims=True)
    axis = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    # Rounded, so that rounding errors do not pick among equal loadings.
    return axis * np.sign(axis[abs(axis).round(6).argmax()])


def _spread(points: Floats, options: Options, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Method B: means evenly spread over nearly the whole range. Later restarts jitter them."""
    components = options.n_states * options.mixtures
    low, high = _bulk(points)
    points = np.nan_to_num(points)
    # Some features fall as the others rise.
    span = (high - low) * np.where(_main_axis(points) < -1e-6, -1.0, 1.0)
    jitter = rng.uniform(-0.5, 0.5, (options.restarts, components, len(points)))
    jitter[0] = 0.0
    positions = (np.arange(components)[:, None] + 0.5 + jitter) / components - 0.5
    centres = 0.5 * (low + high) + positions * span
    if options.topology == "left-to-right":
        early, late = np.array_split(span @ points, 2)
        centres = centres[:, ::-1] if late.size and late.mean() < early.mean() else centres
    return np.ascontiguousarray(centres), np.tile(points.var(axis=1), (options.restarts, 1))


def _arranged(
    batch: Floats, observations: Observations, steps: Integers, options: Options
) -> Iterator[Floats]:
    """Group each start's clusters into states, in the order that the topology suggests."""
    points = np.array([_compress(observations, at) for at in (steps, np.maximum(steps - 1, 0))])
    known, points = (~np.isnan(points)).astype(float), np.nan_to_num(points)
    for centres in batch:
        labels, earlier = (centres**2 @ known - 2 * centres @ points).argmin(axis=1)
        count, groups = len(centres), np.arange(len(centres))[:, None]
        if options.mixtures > 1:
            pairs = np.bincount(labels * count + earlier, minlength=count**2).reshape(count, -1)
            groups = _group_alike((pairs + pairs.T).astype(float), options.mixtures)
        if options.topology == "adjacent":
            means = centres[groups].mean(axis=1)
            groups = groups[np.argsort(means @ _main_axis(means.T), kind="stable")]
        elif options.topology == "left-to-right":
            bounds = observations.bounds
            sequences = np.searchsorted(bounds, steps, side="right") - 1
            progress = (steps - bounds[sequences]) / np.diff(bounds)[sequences]
            sums = np.bincount(labels, progress, count)[groups].sum(axis=1)
            counts = np.bincount(labels, minlength=count)[groups].sum(axis=1)
            groups = groups[np.argsort((sums + 1) / (counts + 1), kind="stable")]
        yield centres[groups.ravel()]


def _group_alike(neighbours: Floats, mixtures: int) -> Integers:
    """Components of one state are preceded and followed by the same clusters equally often."""
    profiles = np.sqrt(neighbours / np.maximum(neighbours.sum(axis=1, keepdims=True), 1.0))
    similarity = profiles @ profiles.T
    np.fill_diagonal(similarity, 2.0)
    free, groups = np.arange(len(neighbours)), []
    while free.size:
        among = similarity[np.ix_(free, free)]
        closest = np.argsort(-among, axis=1, kind="stable")[:, :mixtures]
        members = closest[np.take_along_axis(among, closest, axis=1).sum(axis=1).argmax()]
        groups.append(free[members])
        free = np.delete(free, members)
    return np.array(groups)
