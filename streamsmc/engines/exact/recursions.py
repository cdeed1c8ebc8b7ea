"""The Kalman filter's and the Rauch-Tung-Striebel smoother's recursions.

Both condition a Gaussian state on a linear function of it: the filter on the observation, the
smoother on the next state. Covariances are updated in Joseph's form, a sum of squares, which stays
accurate under a very wide prior. Any of them may be singular.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.exact.linearization import LinearLaw, linearize
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import kernel
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.modeling.compiled import INDEX

LINEAR, INITIAL, TRANSITION, OBSERVATION = range(4)


class Moments(NamedTuple):
    """Rings in which step t has slot t % capacity.

    Given the next state x, the state is N(means + gains (x - forecasts), remainders).
    """

    means: np.ndarray
    covs: np.ndarray
    forecasts: np.ndarray
    gains: np.ndarray
    remainders: np.ndarray
    totals: np.ndarray  # the log-likelihood, and the number of readings too far out for floats


@kernel
def kalman(
    laws: tuple[LinearLaw, LinearLaw, LinearLaw],
    ring: Moments,
    steps: np.ndarray,
    means: np.ndarray,
    variances: np.ndarray,
) -> int:
    """Filter, and write each step's marginals. Returns LINEAR, or the law that is not."""
    for row in range(len(steps)):
        step, t = steps[row], int(steps[row, INDEX])
        slot, before = t % len(ring.means), (t - 1) % len(ring.means)
        mean, matrix, cov, linear = linearize(laws[min(t, 1)], step, ring.means[before])
        if not linear:
            return TRANSITION if t else INITIAL
        if t:
            gain, remainder, cov, _ = _condition(ring.covs[before], matrix, cov)
            assign(ring.forecasts[before], mean)
            assign(ring.gains[before], gain)
            assign(ring.remainders[before], remainder)

        expected, matrix, noise, linear = linearize(laws[2], step, mean)
        if not linear:
            return OBSERVATION
        cov = _observe(step[len(step) - len(expected) :], expected, matrix, noise, mean, cov, ring)
        assign(ring.means[slot], mean)
        assign(ring.covs[slot], cov)
        for i in range(len(mean)):
            means[row, i], variances[row, i] = mean[i], cov[i, i]
    return LINEAR


@kernel
def _observe(
    y: np.ndarray,
    expected: np.ndarray,
    matrix: np.ndarray,
    noise: np.ndarray,
    mean: np.ndarray,
    cov: np.ndarray,
    ring: Moments,
) -> np.ndarray:
    """Update `mean` in place and return the covariance. A missing component is cut loose."""
    residual = np.zeros((len(y), 1))
    for i in range(len(y)):
        if np.isnan(y[i]):
            matrix[i, :] = noise[i, :] = noise[:, i] = 0.0
        else:
            residual[i, 0] = y[i] - expected[i]
    gain, updated, _, factor = _condition(cov, matrix, noise)
    shift, log_density = _product(gain, residual), 0.0
    _solve_lower(factor, residual)
    for i in range(len(y)):
        if factor[i, i] > 0:
            log_density -= residual[i, 0] ** 2 / 2 + np.log(factor[i, i]) + LOG_SQRT_2PI
    if not np.isfinite(log_density):
        ring.totals[1] += 1
        return cov
    ring.totals[0] += log_density
    for i in range(len(mean)):
        mean[i] += shift[i, 0]
    return updated


@kernel
def rauch_tung_striebel(ring: Moments, first: int, means: np.ndarray, covs: np.ndarray) -> None:
    """Fill the smoothed moments of the steps from `first` to the newest."""
    for row in range(len(means) - 1, -1, -1):
        slot = (first + row) % len(ring.means)
        assign(means[row], ring.means[slot])
        assign(covs[row], ring.covs[slot])
        if row + 1 < len(means):
            gain = ring.gains[slot]
            for i in range(len(gain)):
                for k in range(len(gain)):
                    means[row, i] += gain[i, k] * (means[row + 1, k] - ring.forecasts[slot, k])
            assign(covs[row], _sandwich(gain, covs[row + 1], ring.remainders[slot]))


@kernel
def _condition(
    cov: np.ndarray, matrix: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For z = matrix x + noise: the gain, the covariance of x given z, z's, and its Cholesky."""
    total = _sandwich(matrix, cov, noise)
    factor = _cholesky(total)
    inverse = np.zeros(total.shape)
    for i in range(len(total)):
        inverse[i, i] = 1.0
    _solve_lower(factor, inverse)
    gain = _product(_transpose(_product(inverse, _product(matrix, cov))), inverse)
    kept = _product(gain, matrix)
    for i in range(len(kept)):
        kept[i, i] -= 1.0
    updated = _sandwich(kept, cov, _sandwich(gain, noise, np.zeros(cov.shape)))
    return gain, updated, total, factor


@kernel
def _sandwich(outer: np.ndarray, inner: np.ndarray, added: np.ndarray) -> np.ndarray:
    """outer inner outer' + added, exactly symmetric."""
    out = _product(_product(outer, inner), _transpose(outer))
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = out[i, j] + added[i, j]
    return out


@kernel
def _cholesky(cov: np.ndarray) -> np.ndarray:
    """A direction with no variance gets a column of zeros."""
    factor = np.zeros(cov.shape)
    for j in range(len(cov)):
        for i in range(j, len(cov)):
            rest = cov[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if i == j and rest <= 1e-15 * cov[j, j]:
                break
            factor[i, j] = np.sqrt(rest) if i == j else rest / factor[j, j]
    return factor


@kernel
def _solve_lower(factor: np.ndarray, right: np.ndarray) -> None:
    for i in range(len(right)):
        for j in range(right.shape[1]):
            for k in range(i):
                right[i, j] -= factor[i, k] * right[k, j]
            right[i, j] = right[i, j] / factor[i, i] if factor[i, i] else 0.0


@kernel
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Numba's own `@` would need SciPy."""
    out = np.zeros((len(a), b.shape[1]))
    for i in range(len(a)):
        for k in range(len(b)):
            for j in range(b.shape[1]):
                out[i, j] += a[i, k] * b[k, j]
    return out


@kernel
def _transpose(a: np.ndarray) -> np.ndarray:
    out = np.empty((a.shape[1], len(a)))
    for i in range(len(a)):
        for j in range(len(out)):
            out[j, i] = a[i, j]
    return out
