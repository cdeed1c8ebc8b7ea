"""One particle's Kalman algebra, on NumPy arrays, for use in `unrolled` functions.

Evidence about the linear state x is a matrix [S | r] that stands for exp(-|r - S x|^2 / 2): each
row is a reading of x with unit noise. A whitened observation has this form, and so has all that
later readings say (a square-root information filter), so one update serves both directions.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.math.bits import where
from streamsmc.math.linalg import cholesky, solve_lower
from streamsmc.math.special import LOG_SQRT_2PI


class Affine(NamedTuple):
    """The law N(matrix @ x + offset, cov)."""

    matrix: np.ndarray
    offset: np.ndarray
    cov: np.ndarray


def pack(mean: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """A Gaussian as it is stored: the mean, the variances, then the covariances below them."""
    return np.concatenate([mean, cov.diagonal(), cov[np.tril_indices(len(mean), -1)]])


def unpack(numbers: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    cov, below = np.diag(numbers[size : 2 * size]), np.tril_indices(size, -1)
    cov[below] = cov.T[below] = numbers[2 * size :]
    return numbers[:size], cov


def predict(mean: np.ndarray, cov: np.ndarray, law: Affine) -> tuple[np.ndarray, np.ndarray]:
    return law.matrix @ mean + law.offset, _symmetric(law.matrix @ cov @ law.matrix.T + law.cov)


def whiten(law: Affine, y: np.ndarray) -> tuple[np.ndarray, float]:
    """The evidence in the components of y that are not NaN, and the log of its constant factor."""
    seen = np.array([where(value == value, 1.0, 0.0) for value in y])
    residual = [where(v == v, v - offset, 0.0) for v, offset in zip(y, law.offset, strict=True)]
    factor = cholesky(law.cov * np.outer(seen, seen) + np.diag(1 - seen))
    evidence = solve_lower(factor, np.column_stack([law.matrix * seen[:, None], residual]))
    return evidence, -np.log(factor.diagonal()).sum() - seen.sum() * LOG_SQRT_2PI


def update(
    mean: np.ndarray, cov: np.ndarray, evidence: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior, and the log of the evidence's expected value. Rows are taken one by one."""
    misfit, determinant = 0.0, 1.0
    for *entries, value in evidence:
        row = np.array(entries)
        reach = cov @ row
        variance = row @ reach + 1
        share, residual = 1 / variance, value - row @ mean
        gain = reach * share
        mean = mean + gain * residual
        # Joseph's form, which keeps the variance of a reading that follows a diffuse prior.
        kept = cov - np.outer(gain, reach)
        cov = _symmetric(kept - np.outer(kept @ row - gain, gain))
        misfit, determinant = misfit + residual * residual * share, determinant * variance
    return mean, cov, -0.5 * (misfit + np.log(determinant))


def compress(evidence: np.ndarray) -> np.ndarray:
    """The same evidence, up to a constant, in one row for each component (Gram-Schmidt QR)."""
    size = evidence.shape[1] - 1
    rest, triangle = evidence.copy(), np.zeros((size, size + 1), evidence.dtype)
    for j in range(size):
        square = rest[:, j] @ rest[:, j]
        direction = rest[:, j] * where(square > 1e-280, 1 / np.sqrt(square), 0.0)
        triangle[j, j:] = direction @ rest[:, j:]
        rest[:, j:] = rest[:, j:] - np.outer(direction, triangle[j, j:])
    return triangle


def retreat(evidence: np.ndarray, law: Affine) -> np.ndarray:
    """Evidence about x, as evidence about the state before it. `law.cov` may be singular."""
    rows, values = evidence[:, :-1], evidence[:, -1]
    factor = cholesky(rows @ law.cov @ rows.T + np.eye(len(rows)))
    return solve_lower(factor, np.column_stack([rows @ law.matrix, values - rows @ law.offset]))


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)
