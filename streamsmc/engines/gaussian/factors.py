"""Square roots of covariances, which keep their digits under a very wide prior.

A factor is a lower triangular L with L L' = cov. A direction with no variance has a column of
zeros, so any covariance may be singular. Matrices may be larger than the part that is in use.
"""

import numpy as np

from streamsmc.math.compiling import callee, inline, subroutine

_LONG = 20  # entries of a row, from which vector instructions pay


@subroutine
def triangularize(rows: np.ndarray, count: int, width: int, factor: np.ndarray) -> None:
    """The factor of A A', where A is `rows[:count, :width]`, by modified Gram-Schmidt in place."""
    for i in range(count):
        explained = 0.0
        for j in range(i):
            explained += factor[i, j] ** 2
            factor[j, i] = 0.0
        left = inner(rows, i, i, width)
        factor[i, i] = 0.0 if left <= 1e-26 * explained + 1e-290 else np.sqrt(left)
        scale = reciprocal(factor[i, i])
        for j in range(i + 1, count):
            factor[j, i] = inner(rows, j, i, width) * scale
            add_row(rows, j, -factor[j, i] * scale, rows, i, width)


@subroutine
def cholesky(cov: np.ndarray, size: int) -> None:
    """Replace the lower triangle of a covariance by its factor."""
    for j in range(size):
        scale = 0.0
        for i in range(j, size):
            rest = cov[i, j] - inner(cov, i, j, j)
            if i == j and not rest <= 1e-14 * cov[j, j]:
                scale = 1 / np.sqrt(rest)
            cov[i, j] = rest * scale


@subroutine
def divide(rows: np.ndarray, count: int, factor: np.ndarray, size: int) -> None:
    """Multiply `rows[:count, :size]` on the right by the factor's inverse."""
    for j in range(size - 1, -1, -1):
        scale = reciprocal(factor[j, j])
        for i in range(count):
            rows[i, j] *= scale
            add_row(rows, i, -rows[i, j], factor, j, j)


@subroutine
def whiten(vector: np.ndarray, factor: np.ndarray, size: int) -> float:
    """Replace a vector by the z with L z = vector, and return its log density under N(0, L L')."""
    log_density = 0.0
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] *= reciprocal(factor[i, i])
        if factor[i, i] != 0:
            log_density -= vector[i] ** 2 / 2 + np.log(factor[i, i] * np.sqrt(2 * np.pi))
    return log_density


@inline
def variance(factor: np.ndarray, i: int) -> float:
    return inner(factor, i, i, i + 1)


@inline
def reciprocal(pivot: float) -> float:
    return 1 / pivot if pivot != 0 else 0.0


@inline
def add_row(
    target: np.ndarray, i: int, share: float, source: np.ndarray, j: int, width: int
) -> None:
    """`target[i, :width] += share * source[j, :width]`."""
    if width >= _LONG:
        _add_long(target[i], share, source[j], width)
    else:
        for k in range(width):
            target[i, k] += share * source[j, k]


@inline
def multiply_row(rows: np.ndarray, i: int, factor: np.ndarray, out: np.ndarray, j: int) -> None:
    """Start `out[j]` with `rows[i]` times a factor."""
    for k in range(len(factor)):
        out[j, k] = 0.0
        add_row(out, j, rows[i, k], factor, k, k + 1)


@inline
def inner(rows: np.ndarray, i: int, j: int, width: int) -> float:
    if width >= _LONG:
        return _inner_long(rows[i], rows[j], width)
    total = 0.0
    for k in range(width):
        total += rows[i, k] * rows[j, k]
    return total


@callee
def _add_long(target: np.ndarray, share: float, source: np.ndarray, width: int) -> None:
    for k in range(width if share else 0):
        target[k] += share * source[k]


@callee
def _inner_long(first: np.ndarray, second: np.ndarray, width: int) -> float:
    total = 0.0
    for k in range(width):
        total += first[k] * second[k]
    return total
