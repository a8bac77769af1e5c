"""Small dense matrices, for which a call to LAPACK costs more than the work."""

import math

from vigilflow.hmm.jit import subroutine
from vigilflow.hmm.kernels.simd import clear, element
from vigilflow.hmm.kernels.structures import Floats, Integers


@subroutine
def _leading_zeros(matrix: Floats, row: int) -> int:
    """Before the diagonal. Skipping them spares a diagonal matrix the cubic work."""
    count = 0
    while count < row and element(matrix, row, count) == 0.0:
        count += 1
    return count


@subroutine
def whiten(covariance: Floats, size: int, whitener: Floats) -> float:
    """Write the inverse Cholesky factor and return the log-determinant.

    Reads the lower triangle, and may work in place. NaN unless it is positive definite.
    """
    log_determinant, product = 0.0, 1.0
    for i in range(size):
        pivot, first = element(covariance, i, i), _leading_zeros(covariance, i)
        for j in range(first):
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
        if not (1e-100 < product < 1e100 and 1e-100 < pivot < 1e100):
            log_determinant += math.log(product)
            product = 1.0
        product *= pivot
    for i in range(size):
        first = _leading_zeros(whitener, i)
        for j in range(i if first < i else 0):
            value = 0.0
            for k in range(max(j, first), i):
                value -= element(whitener, i, k) * element(whitener, k, j)
            whitener[i, j] = value * element(whitener, i, i)
    return log_determinant + math.log(product)


@subroutine
def whiten_observed(covariance: Floats, features: Integers, size: int, whitener: Floats) -> float:
    """`whiten` for the first `size` of the features."""
    clear(whitener)
    for i in range(size):
        for j in range(i + 1):
            whitener[i, j] = element(covariance, features[i], features[j])
    return whiten(whitener, size, whitener)


@subroutine
def precision_trace(whitener: Floats, size: int) -> float:
    trace = 0.0
    for i in range(size):
        for j in range(i + 1):
            trace += element(whitener, i, j) * element(whitener, i, j)
    return trace
