"""The M-step: from posteriors to statistics, and from those to parameters in standardised units."""

import math

from vigilflow.hmm.jit import inlined, kernel, subroutine
from vigilflow.hmm.kernels.densities import (
    invert_cholesky,
    invert_observed_cholesky,
    precision_trace,
    student_log_constant,
)
from vigilflow.hmm.kernels.simd import (
    LANES,
    add_lane_sums,
    clear,
    element,
    fma,
    full,
    lane_sum,
    load,
    log1p,
    store,
)
from vigilflow.hmm.kernels.structures import (
    BLOCK,
    CATEGORICAL,
    DIAGONAL,
    STUDENT,
    TIED,
    EmissionWorkspace,
    Floats,
    Integers,
    KernelSettings,
    PackedData,
    Parameters,
    SufficientStatistics,
)

_CHUNK_SLOTS = 512  # so that they stay in the cache while all blocks pass over them

MIN_DOF = 0.5
MAX_DOF = 1e6  # as good as Gaussian
_MAX_DOF_TRIALS = 12
_MIN_DOF_GAIN = 1e-13  # a step that promises a smaller share of the log-likelihood is not tried

# EM can never revive a probability of exactly 0, so only those that start as 0 get there.
_MIN_PROBABILITY = 1e-50
_MIN_COUNT = 1e-30  # below this, nothing was seen and the parameters stay
_RESOLUTION = 1e-13  # the least share of a feature's variance that the others may leave to it
_RIDGE = 1e-11  # the share by which the diagonal of a nearly singular covariance is raised
_MIN_VARIANCE = 1e-20  # without a prior, a smaller variance has collapsed


@inlined
def _clear_sums(sums: Floats, diagonal: bool) -> None:
    """Set a square matrix to 0, or with `diagonal` only its diagonal and its first column.

    No other value counts for a diagonal model. Clearing them all would slow it down.
    """
    if diagonal:
        for i in range(len(sums)):
            sums[i, 0] = sums[i, i] = 0.0
    else:
        clear(sums)


@inlined
def _add_products(
    values: Floats,
    span: tuple[int, int],
    size: int,
    centre: Floats,
    diagonal: bool,
    weights: Floats,
    row: int,
    out: Floats,
) -> None:
    """Add the weighted sum of (x - centre)(x - centre)ᵀ to the lower triangle of `out`.

    x is each column of `values` in `span`: a leading 1, and then `size` features. Its weight is in
    `weights[row]`. With `diagonal`, products of two different features are skipped. Otherwise the
    loops take blocks of 3 × 3 products, whose sums `s00` to `s22` stay in the registers.
    """
    for first in range(span[0], span[1], _CHUNK_SLOTS):
        last = min(first + _CHUNK_SLOTS, span[1])
        if diagonal:
            for i in range(size + 1):
                sums = squares = full(0.0)
                for slot in range(first, last, LANES):
                    centred = load(values, i, slot) - element(centre, 0, i)
                    weighted = centred * load(weights, row, slot)
                    sums, squares = sums + weighted, fma(weighted, centred, squares)
                add_lane_sums(out, i, 0, (sums,))
                if i:
                    add_lane_sums(out, i, i, (squares,))
            continue
        for i in range(0, size + 1, BLOCK):
            s00 = s10 = s11 = s20 = s21 = s22 = full(0.0)
            for slot in range(first, last, LANES):
                weight = load(weights, row, slot)
                b0 = load(values, i, slot) - element(centre, 0, i)
                b1 = load(values, i + 1, slot) - element(centre, 0, i + 1)
                b2 = load(values, i + 2, slot) - element(centre, 0, i + 2)
                a0, a1, a2 = b0 * weight, b1 * weight, b2 * weight
                s00, s10, s11 = fma(a0, b0, s00), fma(a1, b0, s10), fma(a1, b1, s11)
                s20, s21, s22 = fma(a2, b0, s20), fma(a2, b1, s21), fma(a2, b2, s22)
            add_lane_sums(out, i, i, (s00,))
            add_lane_sums(out, i + 1, i, (s10, s11))
            add_lane_sums(out, i + 2, i, (s20, s21, s22))
            for j in range(0, i, BLOCK):
                s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = full(0.0)
                for slot in range(first, last, LANES):
                    weight = load(weights, row, slot)
                    b0 = load(values, j, slot) - element(centre, 0, j)
                    b1 = load(values, j + 1, slot) - element(centre, 0, j + 1)
                    b2 = load(values, j + 2, slot) - element(centre, 0, j + 2)
                    a = (load(values, i, slot) - element(centre, 0, i)) * weight
                    s00, s01, s02 = fma(a, b0, s00), fma(a, b1, s01), fma(a, b2, s02)
                    a = (load(values, i + 1, slot) - element(centre, 0, i + 1)) * weight
                    s10, s11, s12 = fma(a, b0, s10), fma(a, b1, s11), fma(a, b2, s12)
                    a = (load(values, i + 2, slot) - element(centre, 0, i + 2)) * weight
                    s20, s21, s22 = fma(a, b0, s20), fma(a, b1, s21), fma(a, b2, s22)
                add_lane_sums(out, i, j, (s00, s01, s02))
                add_lane_sums(out, i + 1, j, (s10, s11, s12))
                add_lane_sums(out, i + 2, j, (s20, s21, s22))


@subroutine
def _add_missing_products(
    covariance: Floats, features: Integers, size: int, count: float, matrices: Floats
) -> None:
    """Extend the sums of products in `matrices[1]` by their expectations for missing features.

    `features[:size]` are the observed features, and `count` is the expected number of steps in the
    sums. A missing feature is a linear function of the observed ones plus independent noise, so no
    further pass over the steps is needed.
    """
    whitener, products, loadings, slopes = matrices[0], matrices[1], matrices[2], matrices[3]
    invert_observed_cholesky(covariance, features, size, False, whitener)
    for m in range(size, len(features)):
        for i in range(size):
            value = 0.0
            for j in range(i + 1):
                value += element(whitener, i, j) * element(covariance, features[m], features[j])
            loadings[m, i] = value
        for j in range(size):
            value = 0.0
            for i in range(j, size):
                value += element(loadings, m, i) * element(whitener, i, j)
            slopes[m, j] = value
        for i in range(size + 1):
            value = 0.0
            for j in range(size):
                value += element(slopes, m, j) * element(products, max(i, j + 1), min(i, j + 1))
            products[m + 1, i] = value
        for n in range(size, m + 1):
            value, noise = 0.0, element(covariance, features[m], features[n])
            for j in range(size):
                value += element(products, m + 1, j + 1) * element(slopes, n, j)
                noise -= element(loadings, m, j) * element(loadings, n, j)
            products[m + 1, n + 1] = value + count * noise


@subroutine
def _count_symbols(data: PackedData, posteriors: Floats, statistics: SufficientStatistics) -> None:
    """Write to `statistics.symbols` how often each state is expected to have emitted each symbol.

    `statistics.counts` gets each state's total. Steps without a symbol do not count.
    """
    clear(statistics.symbols)
    clear(statistics.counts)
    for group in range(len(data.group_sizes)):
        if data.group_sizes[group] > 0:
            for slot in range(data.group_bounds[group], data.group_bounds[group + 1]):
                for k in range(len(posteriors)):
                    posterior = element(posteriors, k, slot)
                    statistics.symbols[k, int(element(data.values, 1, slot))] += posterior
                    statistics.counts[k] += posterior


@inlined
def collect_emission_statistics(
    data: PackedData,
    model: Parameters,
    settings: KernelSettings,
    workspace: EmissionWorkspace,
    statistics: SufficientStatistics,
) -> None:
    """Write the emissions' sufficient statistics, from the posteriors in `workspace.states`.

    It fills `statistics.counts`, and `statistics.moments` or, for a categorical model,
    `statistics.symbols`. Missing features enter by their expectations, and the workspace is
    overwritten. For a Student-t it also updates `model.dof` in place, because the degrees of
    freedom have no sufficient statistics.
    """
    if settings.distribution == CATEGORICAL:
        _count_symbols(data, workspace.states, statistics)
        return
    shares, products = workspace.components, workspace.matrices[1]
    mixtures, diagonal = len(model.means) // len(model.start), settings.covariance == DIAGONAL
    for c in range(len(model.means)):
        if mixtures > 1:
            for slot in range(0, data.group_bounds[-1], LANES):
                posterior = load(workspace.states, c // mixtures, slot)
                store(shares, c, slot, load(shares, c, slot) * posterior)
        if settings.distribution == STUDENT:
            model.dof[c] = _improve_dof(data, shares, workspace.distances, c, model.dof[c])
    clear(statistics.moments)
    clear(statistics.counts)
    for group in range(len(data.group_sizes)):
        size, features = data.group_sizes[group], data.group_features[group]
        span = data.group_bounds[group], data.group_bounds[group + 1]
        for c in range(len(model.means) if size > 0 else 0):
            moments, dof, counts = statistics.moments[c], model.dof[c], full(0.0)
            if settings.distribution == STUDENT:
                for slot in range(span[0], span[1], LANES):
                    share = load(shares, c, slot)
                    counts += share
                    precision = (dof + size) / (load(workspace.distances, c, slot) + dof)
                    store(shares, c, slot, share * precision)
            workspace.centre[0, 0] = 0.0
            for j in range(size):
                workspace.centre[0, j + 1] = model.means[c, features[j]]
            _clear_sums(products, diagonal and size == len(features))
            _add_products(data.values, span, size, workspace.centre, diagonal, shares, c, products)
            count = lane_sum(counts) if settings.distribution == STUDENT else products[0, 0]
            statistics.counts[c] += count
            if size < len(features):
                _add_missing_products(
                    model.covariances[c], features, size, count, workspace.matrices
                )
            moments[0, 0] += products[0, 0]
            for i in range(len(features)):
                moments[features[i] + 1, 0] += element(products, i + 1, 0)
                for j in range(i if diagonal else 0, i + 1):
                    a, b = features[i] + 1, features[j] + 1
                    moments[max(a, b), min(a, b)] += element(products, i + 1, j + 1)


@subroutine
def _dof_log_likelihood(
    data: PackedData, shares: Floats, distances: Floats, component: int, dof: float
) -> tuple[float, float, float]:
    """Return a Student-t component's (log-likelihood, slope, curvature) at ν = `dof`.

    The slope and the curvature are derivatives with respect to 1/ν. Each step is weighted by its
    posterior in `shares`, and `distances` has the squared Mahalanobis distances. Terms that do not
    depend on ν are left out.
    """
    value, slope, curvature, inverse = 0.0, 0.0, 0.0, 1.0 / dof
    known_size, constant = 0, (0.0, 0.0, 0.0)
    for group in range(len(data.group_sizes)):
        size = data.group_sizes[group]
        if size == 0:
            continue
        counts = logs = ratios = squares = full(0.0)
        for slot in range(data.group_bounds[group], data.group_bounds[group + 1], LANES):
            share = load(shares, component, slot)
            scaled = load(distances, component, slot) * inverse
            ratio = scaled / (scaled + 1.0)
            counts += share
            logs = fma(share, log1p(scaled), logs)
            ratios = fma(share, ratio, ratios)
            squares = fma(share * ratio, ratio, squares)
        if size != known_size:
            known_size, constant = size, student_log_constant(dof, size)
        count = lane_sum(counts)
        log_sum = lane_sum(logs)
        ratio_sum = lane_sum(ratios)
        power = dof + size
        value += count * constant[0] - 0.5 * power * log_sum
        slope += count * constant[1] - 0.5 * (log_sum - power * inverse * ratio_sum)
        curvature += count * constant[2]
        curvature -= (size * ratio_sum - 0.5 * power * lane_sum(squares)) * inverse * inverse
    return value, -dof * dof * slope, dof * dof * dof * (dof * curvature + 2.0 * slope)


@subroutine
def _improve_dof(
    data: PackedData, shares: Floats, distances: Floats, component: int, dof: float
) -> float:
    """Return degrees of freedom ν that fit one Student-t component at least as well as `dof`.

    `shares` has the posteriors and `distances` the squared Mahalanobis distances, as components by
    steps. It takes Newton steps on the likelihood itself (ECME), between `MIN_DOF` and `MAX_DOF`,
    because the plain EM equation crawls when ν is large. The steps are in 1/ν, in which the
    likelihood is nearly quadratic right up to the Gaussian.
    """
    value, slope, curvature = _dof_log_likelihood(data, shares, distances, component, dof)
    damping = 1.0
    for _ in range(_MAX_DOF_TRIALS):
        tail = 1.0 / dof
        uphill = tail + 0.05 if slope > 0.0 else -0.75 * tail
        step = -slope / curvature if curvature < 0.0 else uphill
        step = damping * min(max(step, -tail), 3.0 * tail + 0.25)
        trial = max(1.0 / (tail + step), MIN_DOF) if tail + step > 1.0 / MAX_DOF else MAX_DOF
        if not slope * (1.0 / trial - tail) > _MIN_DOF_GAIN * abs(value):
            break
        result = _dof_log_likelihood(data, shares, distances, component, trial)
        if result[0] >= value:
            dof, damping = trial, 1.0
            value, slope, curvature = result
            if abs(step) < 0.5 * tail:
                break
        else:
            damping *= 0.4
    return dof


@inlined
def _update_probabilities(counts: Floats, pseudo_count: float, probabilities: Floats) -> None:
    """Set `probabilities` in proportion to `counts` + `pseudo_count`, but keep each 0 at 0.

    If the counts add up to nearly 0, nothing is changed.
    """
    mass = 0.0
    for i in range(len(counts)):
        if probabilities[i] > 0.0:
            mass += counts[i] + pseudo_count
    if mass > _MIN_COUNT:
        for i in range(len(counts)):
            if probabilities[i] > 0.0:
                probabilities[i] = max((counts[i] + pseudo_count) / mass, _MIN_PROBABILITY)


@inlined
def _invert_cholesky_if_regular(
    covariance: Floats, size: int, diagonal: bool, ridge: float, whitener: Floats
) -> float:
    """Write a covariance's inverse Cholesky factor to `whitener`, and return its log-determinant.

    The diagonal is first multiplied by 1 + `ridge`. The result is NaN if the covariance is
    numerically singular, so that the other features explain one feature up to rounding.
    """
    for i in range(size):
        for j in range(0 if diagonal else i):
            whitener[i, j] = element(covariance, i, j)
        whitener[i, i] = element(covariance, i, i) * (1.0 + ridge)
    log_determinant = invert_cholesky(whitener, size, diagonal, whitener)
    for j in range(size):
        precision = 0.0
        for i in range(j, j + 1 if diagonal else size):
            precision += element(whitener, i, j) * element(whitener, i, j)
        if not precision * element(covariance, j, j) * _RESOLUTION < 1.0:
            return math.nan
    return log_determinant


@subroutine
def _covariance_misfit(
    target: Floats, size: int, whitener: Floats, log_determinant: float
) -> float:
    """Return log|Σ| + tr(Σ⁻¹ target), which the M-step minimises over Σ.

    Σ is given by its inverse Cholesky factor `whitener` and its `log_determinant`.
    """
    misfit = log_determinant
    for k in range(size):
        for i in range(k + 1):
            for j in range(k + 1):
                misfit += whitener[k, i] * target[max(i, j), min(i, j)] * whitener[k, j]
    return misfit


@subroutine
def _expansion_factor(
    tail_count: float, tail_weight: float, shrinkage: float, trace: float
) -> float:
    """Return the factor on a Student-t's scale matrix from parameter expansion (PX-EM).

    `tail_count` is ν times the expected number of rows, less the prior's part. `tail_weight` is ν
    times the sum of the rows' precision weights. `trace` is that of the inverse scale matrix.
    Without `shrinkage`, the factor is `tail_count` / `tail_weight`.
    """
    root = math.sqrt(tail_count * tail_count + 4.0 * shrinkage * trace * tail_weight)
    if tail_count < 0.0:
        return 2.0 * shrinkage * trace / (root - tail_count)
    return (tail_count + root) / (2.0 * tail_weight)


@inlined
def _update_components(
    model: Parameters,
    settings: KernelSettings,
    statistics: SufficientStatistics,
    workspace: EmissionWorkspace,
    first: int,
    last: int,
) -> bool:
    """Update in place the means and the shared covariance of the components `first` to `last - 1`.

    The covariance's Cholesky factor in `workspace` is updated too. The result is False if the
    covariance has collapsed, which only happens without shrinkage. A component without any weight
    keeps its mean. With shrinkage, a numerically singular estimate gets a small ridge, and is taken
    only if it fits better than the old covariance.
    """
    size, prior = model.means.shape[1], settings.shrinkage
    diagonal = settings.covariance == DIAGONAL
    target, whitener = workspace.matrices[0], workspace.matrices[1]
    _clear_sums(target, diagonal)
    count, tail_count, tail_weight = 0.0, 0.0, 0.0
    for c in range(first, last):
        moments = statistics.moments[c]
        if not moments[0, 0] > _MIN_COUNT:
            continue
        count += statistics.counts[c]
        tail_count += model.dof[c] * statistics.counts[c]
        tail_weight += model.dof[c] * moments[0, 0]
        for i in range(size):
            shift = element(moments, i + 1, 0) / moments[0, 0]
            model.means[c, i] += shift
            for j in range(i if diagonal else 0, i + 1):
                target[i, j] += element(moments, i + 1, j + 1) - shift * element(moments, j + 1, 0)
    if count == 0.0:
        return True
    inverse = 1.0 / (count + prior)
    for i in range(size):
        target[i, i] = max(target[i, i], 0.0) + prior
        for j in range(i if diagonal else 0, i + 1):
            target[i, j] *= inverse
        if prior == 0.0 and target[i, i] < _MIN_VARIANCE:
            return False
    ridge, factor = 0.0, 1.0
    log_determinant = _invert_cholesky_if_regular(target, size, diagonal, ridge, whitener)
    if math.isnan(log_determinant):
        if prior == 0.0:
            return False
        # Far outliers have pushed the prior below the rounding error. Take the nearest matrix that
        # float64 can hold, provided that it is a gain.
        ridge = _RIDGE
        clear(whitener)  # the misfit reads beside the diagonal too
        log_determinant = _invert_cholesky_if_regular(target, size, diagonal, ridge, whitener)
        old_misfit = _covariance_misfit(
            target, size, workspace.whiteners[first], workspace.log_determinants[first]
        )
        if not _covariance_misfit(target, size, whitener, log_determinant) < old_misfit:
            return True
    elif settings.distribution == STUDENT:
        trace = precision_trace(whitener, size, diagonal)
        factor = _expansion_factor(tail_count - prior * size, tail_weight, prior, trace)
        log_determinant += size * math.log(factor)
    shrink = 1.0 / math.sqrt(factor)
    for c in range(first, last):
        covariance, stored = model.covariances[c], workspace.whiteners[c]
        workspace.log_determinants[c] = log_determinant
        for i in range(size):
            for j in range(i if diagonal else 0, i + 1):
                covariance[i, j] = covariance[j, i] = element(target, i, j) * factor
                stored[i, j] = element(whitener, i, j) * shrink
            covariance[i, i] *= 1.0 + ridge
    return True


@kernel
def run_m_step(
    model: Parameters,
    settings: KernelSettings,
    statistics: SufficientStatistics,
    workspace: EmissionWorkspace,
) -> bool:
    """Re-estimate `model` in place from the statistics, and return whether that succeeded.

    The result is False if a covariance has collapsed, and the model is then only partly updated.
    The Cholesky factors in `workspace` are updated too. A Student-t's degrees of freedom are left
    to `collect_emission_statistics`.
    """
    n_states, n_components = len(model.start), len(model.means)
    mixtures = n_components // n_states
    _update_probabilities(statistics.starts, 0.0, model.start)
    for k in range(n_states):
        _update_probabilities(statistics.transitions[k], 0.0, model.transitions[k])
        if settings.distribution == CATEGORICAL:
            pseudo_count = settings.shrinkage / model.symbols.shape[1]
            _update_probabilities(statistics.symbols[k], pseudo_count, model.symbols[k])
        elif mixtures > 1:
            members = slice(k * mixtures, (k + 1) * mixtures)
            _update_probabilities(statistics.counts[members], 0.0, model.weights[members])
    n_sharing = n_components if settings.covariance == TIED else 1
    for first in range(0, n_components, max(n_sharing, 1)):
        if not _update_components(model, settings, statistics, workspace, first, first + n_sharing):
            return False
    return True


@kernel
def log_prior(model: Parameters, settings: KernelSettings, workspace: EmissionWorkspace) -> float:
    """Return the shrinkage prior's log-density at the model, relative to its maximum.

    The result is 0 without shrinkage. The covariances must have been factorised into `workspace`.
    """
    if settings.shrinkage == 0.0:
        return 0.0
    penalty, size, alphabet = 0.0, model.means.shape[1], model.symbols.shape[1]
    for probability in model.symbols.flat:
        if probability > 0.0:
            penalty -= math.log(probability * alphabet) / alphabet
    for c in range(min(len(model.means), 1) if settings.covariance == TIED else len(model.means)):
        trace = precision_trace(workspace.whiteners[c], size, settings.covariance == DIAGONAL)
        penalty += 0.5 * (workspace.log_determinants[c] + trace - size)
    return -settings.shrinkage * penalty
