"""Where EM starts (thesis, section 8.4), in standardised units and for all restarts at once."""

from collections.abc import Iterator
from itertools import starmap

import numpy as np

from vigilflow.hmm.kernels.kmeans import run_kmeans
from vigilflow.hmm.kernels.m_step import MAX_DOF
from vigilflow.hmm.kernels.structures import Floats, Integers, Parameters, aligned_zeros
from vigilflow.hmm.observations import Observations, allocate_values
from vigilflow.hmm.options import HMMOptions, allowed_transitions
from vigilflow.hmm.parameters import categorical_parameters
from vigilflow.hmm.threads import run_in_threads

_MAX_POINTS = 2048  # enough to place the starting means
_POINTS_PER_COMPONENT = 50  # more points are taken if a component would have fewer
_COMPRESSION_DEVIATIONS = 3.0  # beyond about this, values are compressed logarithmically
_EXTRA_VARIANCE = 0.05  # no start is so narrow that EM cannot move it
_MOVE_PROBABILITY = {"kmeans": 0.05, "spread": 0.01}  # of each move to another state
_CANDIDATES = 3  # tried for each centre
_START_DOF = 10.0
_MIN_SYMBOL_FACTOR = 0.01  # keeps every symbol possible in every state
_TAIL_SHARE = 0.02  # the share at each end of a feature that its trimmed range leaves out
_MIN_LOADING = 1e-6  # a smaller loading on the principal axis has no reliable sign


def random_starts(
    observations: Observations,
    options: HMMOptions,
    method: str,
    size: int,
    rng: np.random.Generator,
) -> Parameters:
    """Return random initial parameters for all restarts, stacked along a first axis.

    `method` "kmeans" puts the means on clusters of a sample of the standardised observations, and
    "spread" spreads them over its range. A categorical model gets randomised symbol frequencies
    instead. `size` is the number of features or symbols. With more restarts, the first ones stay
    the same.
    """
    restarts, states = options.restarts, options.n_states
    components = states * options.mixtures
    start = np.full((restarts, states), 1 / states)
    transitions = np.tile(_sticky_transitions(options, _MOVE_PROBABILITY[method]), (restarts, 1, 1))
    steps = observations.observed_steps
    if options.categorical:
        counts = np.bincount(observations.columns[0, steps].astype(int), minlength=size)
        symbols = _start_symbol_probabilities(counts, options, method, rng)
        return categorical_parameters(start, transitions, symbols)
    if len(steps) > (limit := max(_MAX_POINTS, _POINTS_PER_COMPONENT * components)):
        steps = steps[np.sort(rng.choice(len(steps), limit, replace=False, shuffle=False))]
    points = _compress_outliers(observations, steps)
    if method == "spread":
        centres, variances = _spread_centres(points, options, rng)
    else:
        draws = rng.random((restarts, components, _CANDIDATES))
        centres, variances = np.empty((restarts, components, size)), np.empty((restarts, size))
        shares = [(points, slice(None))]
        if options.distribution == "student":
            # k-means spends a cluster on far outliers, which a Student-t has no need for.
            low, high = _trimmed_range(points)[..., None]
            shares = [(points.clip(low, high), slice(0, None, 2)), (points, slice(1, None, 2))]
        for clustered, share in shares[:restarts]:
            found = _kmeans_centres(clustered, draws[share].copy(), options.threads)
            centres[share], variances[share] = found
        if options.mixtures > 1 or options.topology != "ergodic":
            centres = np.array(list(_arrange_centres(centres, observations, steps, options)))
    covariances = np.zeros((restarts, components, size, size))
    covariances[..., range(size), range(size)] = variances[:, None] + _EXTRA_VARIANCE
    return Parameters(
        start,
        transitions,
        np.full((restarts, components), 1 / options.mixtures),
        _COMPRESSION_DEVIATIONS * np.sinh(centres / _COMPRESSION_DEVIATIONS),
        covariances,
        np.full((restarts, components), _START_DOF),
        np.zeros((restarts, states, 0)),
    )


def start_from_model(model: Parameters, options: HMMOptions) -> Parameters:
    """Return `model` as a batch of one restart, adjusted to the topology and covariance options.

    Forbidden transitions are set to 0 and the rows rescaled, and a state with no move left becomes
    absorbing. Covariances are made diagonal or averaged if required. Degrees of freedom are limited
    to `MAX_DOF`.
    """
    transitions = model.transitions * allowed_transitions(options.topology, options.n_states)
    without_moves = transitions.sum(axis=1) == 0
    transitions[without_moves] = np.eye(options.n_states)[without_moves]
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


def _sticky_transitions(options: HMMOptions, move_probability: float) -> Floats:
    """Return a transition matrix with `move_probability` for each allowed move to another state.

    With many states that probability is lowered, so that staying has a probability above one half.
    """
    allowed = allowed_transitions(options.topology, options.n_states)
    transitions = allowed * min(move_probability, 0.5 / options.n_states)
    return transitions + np.diag(1 - transitions.sum(axis=1))


def _start_symbol_probabilities(
    counts: Integers, options: HMMOptions, method: str, rng: np.random.Generator
) -> Floats:
    """Return initial emission probabilities, as restarts by states by symbols.

    They are the symbols' `counts` times random factors, normalised. With the method "spread", each
    state also favours one band of the alphabet.
    """
    states = options.n_states
    factors = rng.exponential(size=(options.restarts, states, len(counts))) + _MIN_SYMBOL_FACTOR
    if method == "spread":
        ranks = (np.cumsum(counts) - 0.5 * counts) / counts.sum()
        factors[0] = 1.0
        from_band = ranks * states - np.arange(states)[:, None] - 0.5
        factors *= np.exp(-(from_band**2)) + _MIN_SYMBOL_FACTOR
    symbols = (counts + 0.5) * factors
    return symbols / symbols.sum(axis=2, keepdims=True)


def _compress_outliers(observations: Observations, steps: Integers) -> Floats:
    """Return the standardised values x at the indices `steps` as 3 asinh(x / 3), in (D, steps).

    That pulls outliers towards 0, and hardly changes the other values.
    """
    points = observations.columns.take(steps, axis=1)
    return _COMPRESSION_DEVIATIONS * np.arcsinh(points / _COMPRESSION_DEVIATIONS)


def _trimmed_range(points: Floats) -> Floats:
    """Return the (2, D) lowest and highest value of each feature, without 2% at each end.

    `points` is features by points. NaN values are ignored.
    """
    counts = (points == points).sum(axis=1)
    tails = np.minimum(np.ceil(_TAIL_SHARE * counts).astype(int), (counts - 1) // 4).clip(0)
    ordered, features = np.sort(points, axis=1), np.arange(len(points))
    return np.nan_to_num(ordered[features, [tails, counts - 1 - tails]])


def _kmeans_centres(points: Floats, draws: Floats, threads: int) -> tuple[Floats, Floats]:
    """Run k-means for each restart, and return (centres, variances) (the thesis's method A).

    `points` is features by points, and `draws` has uniform numbers for the k-means++ seeding, as
    restarts by centres by candidates. The centres are restarts by centres by features. The
    variances are pooled within the clusters, as restarts by features.
    """
    size, n_points = points.shape
    values = allocate_values(size, n_points)
    values[0, :n_points], values[1 : size + 1, :n_points] = 1.0, points
    centres, squares = np.zeros((*draws.shape[:2], size)), np.zeros((len(draws), size))

    def work(batches: Iterator[tuple[int, int]]) -> None:
        """Run k-means for the batches of restarts that fall to one thread."""
        scratch = aligned_zeros(3, values.shape[1])
        for batch in starmap(slice, batches):
            run_kmeans(values, n_points, draws[batch], scratch, centres[batch], squares[batch])

    run_in_threads(len(draws), n_points, threads, work)
    return centres, squares / n_points


def _principal_axis(points: Floats) -> Floats:
    """Return the first principal axis of `points`, which is features by points.

    Its sign is chosen so that its largest loading is positive.
    """
    centred = points - points.mean(axis=1, keepdims=True)
    axis = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    # Rounded, so that rounding errors do not pick among equal loadings.
    return axis * np.sign(axis[abs(axis).round(6).argmax()])


def _spread_centres(
    points: Floats, options: HMMOptions, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return centres spread evenly over the data's range, and variances (the thesis's method B).

    `points` is features by points. The centres are restarts by components by features, and are
    jittered in each restart after the first. The variances are those of all points, as restarts by
    features.
    """
    components = options.n_states * options.mixtures
    low, high = _trimmed_range(points)
    points = np.nan_to_num(points)
    # Some features fall as the others rise.
    span = (high - low) * np.where(_principal_axis(points) < -_MIN_LOADING, -1.0, 1.0)
    jitter = rng.uniform(-0.5, 0.5, (options.restarts, components, len(points)))
    jitter[0] = 0.0
    positions = (np.arange(components)[:, None] + 0.5 + jitter) / components - 0.5
    centres = 0.5 * (low + high) + positions * span
    if options.topology == "left-to-right":
        early, late = np.array_split(span @ points, 2)
        centres = centres[:, ::-1] if late.size and late.mean() < early.mean() else centres
    return np.ascontiguousarray(centres), np.tile(points.var(axis=1), (options.restarts, 1))


def _arrange_centres(
    batch: Floats, observations: Observations, steps: Integers, options: HMMOptions
) -> Iterator[Floats]:
    """Yield each restart's k-means centres from `batch`, reordered to suit the model's structure.

    `batch` is restarts by centres by features, and `steps` has the indices of the observations that
    were clustered. With mixtures, the centres of one state are put next to each other. The states
    are sorted along the principal axis for the topology "adjacent", and by when they occur for
    "left-to-right".
    """
    # Most steps are also the one before another, and are labelled only once.
    needed, places = np.unique([steps, np.maximum(steps - 1, 0)], return_inverse=True)
    points = _compress_outliers(observations, needed)
    missing = np.isnan(points)
    observed, points[missing] = (~missing).astype(float), 0.0
    for centres in batch:
        nearest = (centres**2 @ observed - 2 * centres @ points).argmin(axis=0)
        labels, previous_labels = nearest[places]
        n_centres, groups = len(centres), np.arange(len(centres))[:, None]
        if options.mixtures > 1:
            pair_codes = labels * n_centres + previous_labels
            pairs = np.bincount(pair_codes, minlength=n_centres**2).reshape(n_centres, -1)
            groups = _group_clusters((pairs + pairs.T).astype(float), options.mixtures)
        if options.topology == "adjacent":
            means = centres[groups].mean(axis=1)
            groups = groups[np.argsort(means @ _principal_axis(means.T), kind="stable")]
        elif options.topology == "left-to-right":
            bounds = observations.bounds
            sequences = np.searchsorted(bounds, steps, side="right") - 1
            progress = (steps - bounds[sequences]) / np.diff(bounds)[sequences]
            sums = np.bincount(labels, progress, n_centres)[groups].sum(axis=1)
            counts = np.bincount(labels, minlength=n_centres)[groups].sum(axis=1)
            groups = groups[np.argsort((sums + 1) / (counts + 1), kind="stable")]
        yield centres[groups.ravel()]


def _group_clusters(neighbours: Floats, mixtures: int) -> Integers:
    """Return a (K, M) array of the clusters that become each state's mixture components.

    `neighbours[i, j]` counts how often clusters i and j follow each other in time. Clusters with
    similar rows are grouped, because a state's components are preceded and followed alike.
    """
    profiles = np.sqrt(neighbours / np.maximum(neighbours.sum(axis=1, keepdims=True), 1.0))
    similarity = profiles @ profiles.T
    np.fill_diagonal(similarity, 2.0)
    ungrouped, groups = np.arange(len(neighbours)), []
    while ungrouped.size:
        ungrouped_similarity = similarity[np.ix_(ungrouped, ungrouped)]
        closest = np.argsort(-ungrouped_similarity, axis=1, kind="stable")[:, :mixtures]
        cohesion = np.take_along_axis(ungrouped_similarity, closest, axis=1).sum(axis=1)
        members = closest[cohesion.argmax()]
        groups.append(ungrouped[members])
        ungrouped = np.delete(ungrouped, members)
    return np.array(groups)
