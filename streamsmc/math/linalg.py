"""Linear algebra on one particle's vectors and matrices, which are tuples when compiled."""

import numpy as np

from streamsmc.math.bits import where
from streamsmc.math.unrolled import unrolled


@unrolled
def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The product `a @ b` of vectors or matrices given as tuples."""
    return a @ b


def cholesky(cov: np.ndarray) -> np.ndarray:
    """The lower triangular L with L L' = cov, for use in `unrolled` functions.

    A direction with no variance gets a column of zeros, so `cov` may be singular.
    """
    factor = np.zeros_like(cov)
    for j in range(len(cov)):
        column = cov[j:, j] - factor[j:, :j] @ factor[j, :j]
        scale = where(column[0] <= 1e-14 * cov[j, j], 0.0, 1 / np.sqrt(column[0]))
        factor[j:, j] = column * scale
    return factor


def solve_lower(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The x with L x = right, for use in `unrolled` functions. A zero pivot gives zero."""
    solution = np.zeros_like(right)
    for i in range(len(right)):
        scale = where(factor[i, i] == 0, 0.0, 1 / factor[i, i])
        solution[i] = (right[i] - factor[i, :i] @ solution[:i]) * scale
    return solution
