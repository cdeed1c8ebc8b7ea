"""Square roots of covariances, which keep their digits under a very wide prior.

A factor is a lower triangular L with L L' = cov. A direction with no variance has a column of
zeros, so any covariance may be singular. Matrices may be larger than the part that is in use.
"""

import numpy as np

from streamsmc.math.compiling import inline, subroutine


@subroutine
def triangularize(rows: np.ndarray, count: int, width: int, factor: np.ndarray) -> None:
    """The factor of A A', where A is `rows[:count, :width]`, by modified Gram-Schmidt in place."""
    for i in range(count):
        explained = 0.0
        for j in range(i):
            explained += factor[i, j] ** 2
            factor[j, i] = 0.0
        left = _inner(rows, i, i, width)
        factor[i, i] = 0.0 if left <= 1e-26 * explained + 1e-290 else np.sqrt(left)
        scale = reciprocal(factor[i, i])
        for j in range(i + 1, count):
            factor[j, i] = _inner(rows, j, i, width) * scale
            share = factor[j, i] * scale
            for k in range(width):
                rows[j, k] -= share * rows[i, k]


@subroutine
def cholesky(cov: np.ndarray, size: int) -> None:
    """Replace the lower triangle of a covariance by its factor."""
    for j in range(size):
        scale = 0.0
        for i in range(j, size):
            rest = cov[i, j] - _inner(cov, i, j, j)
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
            for k in range(j):
                rows[i, k] -= rows[i, j] * factor[j, k]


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
    return _inner(factor, i, i, i + 1)


@inline
def reciprocal(pivot: float) -> float:
    return 1 / pivot if pivot != 0 else 0.0


@inline
def _inner(rows: np.ndarray, i: int, j: int, width: int) -> float:
    total = 0.0
    for k in range(width):
        total += rows[i, k] * rows[j, k]
    return total
