"""The log-likelihood of every step in every state, for each kind of emission."""

import math

from vigilflow.hmm.jit import kernel, subroutine
from vigilflow.hmm.kernels.simd import (
    LANES,
    WIDE,
    clear,
    element,
    exp,
    fma,
    full,
    full_wide,
    load,
    load_wide,
    log,
    log1p,
    maximum,
    minimum,
    store,
)
from vigilflow.hmm.kernels.structures import (
    BLOCK,
    CATEGORICAL,
    DIAGONAL,
    STUDENT,
    EmissionWorkspace,
    Floats,
    Integers,
    KernelSettings,
    PackedData,
    Parameters,
)

# Pivots are multiplied within this range, and beyond it their logarithms are added.
_MIN_PRODUCT, _MAX_PRODUCT = 1e-100, 1e100

_STIRLING_FROM = 12.0  # a smaller argument of Γ is first raised to this, in steps of 1

_LOG_2PI = math.log(2 * math.pi)
_MAX_DISTANCE = 1e280  # leaves room to add up any number of steps


@subroutine
def _count_leading_zeros(matrix: Floats, row: int) -> int:
    """Count the zeros with which a row begins, before the diagonal.

    Skipping them spares a diagonal matrix the cubic work.
    """
    count = 0
    while count < row and element(matrix, row, count) == 0.0:
        count += 1
    return count


@subroutine
def invert_cholesky(covariance: Floats, size: int, diagonal: bool, whitener: Floats) -> float:
    """Write a covariance's inverse Cholesky factor to `whitener`, and return its log-determinant.

    It reads the lower triangle of the first `size` rows, and may work in place. The result is NaN
    unless the covariance is positive definite. For matrices so small, a call to LAPACK would cost
    more than the work. With `diagonal`, it reads and writes only the diagonal.
    """
    log_determinant, product = 0.0, 1.0
    for i in range(size):
        pivot = element(covariance, i, i)
        first = i if diagonal else _count_leading_zeros(covariance, i)
        for j in range(0 if diagonal else first):
            whitener[i, j] = 0.0
        for j in range(first, i):
            value = element(covariance, i, j)
            for k in range(first, j):
                value -= element(whitener, i, k) * element(whitener, j, k)
            value *= element(whitener, j, j)
            whitener[i, j] = value
            pivot -= value * value
        if not pivot > 0.0:
            return math.nan
        whitener[i, i] = 1.0 / math.sqrt(pivot)
        if not (_MIN_PRODUCT < product < _MAX_PRODUCT and _MIN_PRODUCT < pivot < _MAX_PRODUCT):
            log_determinant += math.log(product)
            product = 1.0
        product *= pivot
    for i in range(0 if diagonal else size):
        first = _count_leading_zeros(whitener, i)
        for j in range(i if first < i else 0):
            value = 0.0
            for k in range(max(j, first), i):
                value -= element(whitener, i, k) * element(whitener, k, j)
            whitener[i, j] = value * element(whitener, i, i)
    return log_determinant + math.log(product)


@subroutine
def invert_observed_cholesky(
    covariance: Floats, features: Integers, size: int, diagonal: bool, whitener: Floats
) -> float:
    """Write the inverse Cholesky factor of the observed features' covariance to `whitener`.

    The observed features are `features[:size]`. It returns that covariance's log-determinant.
    """
    clear(whitener)
    for i in range(size):
        for j in range(i if diagonal else 0, i + 1):
            whitener[i, j] = element(covariance, features[i], features[j])
    return invert_cholesky(whitener, size, diagonal, whitener)


@subroutine
def precision_trace(whitener: Floats, size: int, diagonal: bool) -> float:
    """Return the trace of a covariance's inverse, from its inverse Cholesky factor `whitener`.

    `size` is the number of features.
    """
    trace = 0.0
    for i in range(size):
        for j in range(i if diagonal else 0, i + 1):
            trace += element(whitener, i, j) * element(whitener, i, j)
    return trace


@subroutine
def _stirling_remainder(x: float) -> tuple[float, float, float]:
    """Return log Γ(x) minus Stirling's approximation, and the first two derivatives of that."""
    r = 1.0 / x
    s = r * r
    return (
        r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))),
        -s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240))),
        r * s * (1 / 6 - s * (1 / 30 - s / 42)),
    )


@subroutine
def student_log_constant(dof: float, n_features: int) -> tuple[float, float, float]:
    """Return log Γ((ν+d)/2) - log Γ(ν/2) - d/2 log(ν/2), and its first two derivatives in ν.

    It is what the Student-t's log-constant has more than the Gaussian's. It tends to 0, so a
    difference of two log-gammas would lose all its digits for large ν.
    """
    first, h = 0.5 * dof, 0.5 * n_features
    a, product, value, slope, curvature = first, 1.0, 0.0, 0.0, 0.0
    while a < _STIRLING_FROM:
        low, high = 1.0 / a, 1.0 / (a + h)
        product *= a * high
        slope += low - high
        curvature += high * high - low * low
        a += 1.0
    if a > first:
        value = h * math.log(a / first) + math.log(product)
        slope += h * (1.0 / a - 1.0 / first)
        curvature += h * (1.0 / (first * first) - 1.0 / (a * a))
    upper, lower = _stirling_remainder(a + h), _stirling_remainder(a)
    log_ratio, q = math.log1p(h / a), 1.0 / (a * (a + h))
    value += (a + h - 0.5) * log_ratio - h + (upper[0] - lower[0])
    slope += log_ratio - h / a + 0.5 * h * q + (upper[1] - lower[1])
    curvature += h * h * q / a - h * (a + 0.5 * h) * q * q + (upper[2] - lower[2])
    return value, 0.5 * slope, 0.25 * curvature


@kernel
def factorise_covariances(covariances: Floats, whiteners: Floats, log_determinants: Floats) -> None:
    """Write each covariance's inverse Cholesky factor to `whiteners`, and its log-determinant.

    The entry of `log_determinants` is NaN for a covariance that is not positive definite.
    """
    size = covariances.shape[1]
    for c in range(len(covariances)):
        log_determinants[c] = invert_cholesky(covariances[c], size, False, whiteners[c])


@subroutine
def _compute_distances(
    values: Floats,
    span: tuple[int, int],
    size: int,
    centre: Floats,
    whitener: Floats,
    diagonal: bool,
    out: Floats,
    row: int,
) -> None:
    """Write the squared Mahalanobis distances from `centre` to `out[row]`, for a range of steps.

    `span` has the first and the end column of `values` (see `PackedData`), and `size` is the number
    of observed features. `whitener` is the inverse Cholesky factor. Columns of `out` past the span
    may be overwritten too.
    """
    for slot in range(span[0], span[1], WIDE):
        distance = full_wide(0.0)
        if diagonal:
            for j in range(size):
                centred = load_wide(values, j + 1, slot) - element(centre, 0, j)
                z = centred * element(whitener, j, j)
                distance = fma(z, z, distance)
        else:
            for i in range(0, size, BLOCK):
                z0 = z1 = z2 = full_wide(0.0)
                for j in range(min(i + BLOCK, size)):
                    centred = load_wide(values, j + 1, slot) - element(centre, 0, j)
                    z0 = fma(centred, element(whitener, i, j), z0)
                    z1 = fma(centred, element(whitener, i + 1, j), z1)
                    z2 = fma(centred, element(whitener, i + 2, j), z2)
                distance = fma(z0, z0, fma(z1, z1, fma(z2, z2, distance)))
        store(out, row, slot, minimum(distance, _MAX_DISTANCE))


@subroutine
def _mix_components(states: Floats, components: Floats, n_slots: int) -> None:
    """Write each state's log-likelihood to `states`, as the log of the sum over its components.

    `components` holds the components' weighted log-likelihoods. They are replaced by each
    component's probability given its state.
    """
    mixtures = len(components) // len(states)
    for k in range(len(states)):
        members = range(k * mixtures, (k + 1) * mixtures)
        for slot in range(0, n_slots, LANES):
            peak, mass = full(-math.inf), full(0.0)
            for c in members:
                peak = maximum(load(components, c, slot), peak)
            for c in members:
                share = exp(load(components, c, slot) - peak)
                store(components, c, slot, share)
                mass += share
            store(states, k, slot, peak + log(mass))
            inverse = 1.0 / mass
            for c in members:
                store(components, c, slot, load(components, c, slot) * inverse)


@subroutine
def _look_up_symbols(data: PackedData, symbols: Floats, states: Floats, logs: Floats) -> None:
    """Write the log-probability of each step's symbol to `states`, or 0 for a missing symbol.

    `symbols` has the probabilities as states by symbols, and `logs` is scratch of the same shape.
    """
    for k in range(len(symbols)):
        for symbol in range(symbols.shape[1]):
            logs[k, symbol] = math.log(symbols[k, symbol])
        for group in range(len(data.group_sizes)):
            observed = data.group_sizes[group] > 0
            for slot in range(data.group_bounds[group], data.group_bounds[group + 1]):
                states[k, slot] = logs[k, int(element(data.values, 1, slot))] if observed else 0.0


@kernel
def compute_emissions(
    data: PackedData, model: Parameters, settings: KernelSettings, workspace: EmissionWorkspace
) -> None:
    """Write the log-likelihood of every step in every state to `workspace.states`.

    Missing features are marginalised out. `factorise_covariances` must have filled the workspace's
    factors. For the M-step, `workspace.components` is left with each mixture component's
    probability given its state, and `workspace.distances` with a Student-t's squared Mahalanobis
    distances.
    """
    if settings.distribution == CATEGORICAL:
        _look_up_symbols(data, model.symbols, workspace.states, workspace.log_symbols)
        return
    diagonal = settings.covariance == DIAGONAL
    for group in range(len(data.group_sizes)):
        size, features = data.group_sizes[group], data.group_features[group]
        span = data.group_bounds[group], data.group_bounds[group + 1]
        for c in range(len(model.means)):
            whitener, log_determinant = workspace.whiteners[c], workspace.log_determinants[c]
            if size < len(features):
                whitener = workspace.matrices[0]
                log_determinant = invert_observed_cholesky(
                    model.covariances[c], features, size, diagonal, whitener
                )
            for j in range(size):
                workspace.centre[0, j] = model.means[c, features[j]]
            _compute_distances(
                data.values,
                span,
                size,
                workspace.centre,
                whitener,
                diagonal,
                workspace.distances,
                c,
            )
            offset = math.log(model.weights[c]) - 0.5 * (size * _LOG_2PI + log_determinant)
            if settings.distribution == STUDENT:
                dof = model.dof[c]
                offset += student_log_constant(dof, size)[0]
                inverse, power = 1.0 / dof, -0.5 * (dof + size)
                for slot in range(span[0], span[1], LANES):
                    log_base = log1p(load(workspace.distances, c, slot) * inverse)
                    store(workspace.components, c, slot, fma(log_base, power, offset))
            else:
                for slot in range(span[0], span[1], LANES):
                    distance = load(workspace.distances, c, slot)
                    store(workspace.components, c, slot, fma(distance, -0.5, offset))
    if len(model.means) > len(model.start):
        _mix_components(workspace.states, workspace.components, data.group_bounds[-1])
