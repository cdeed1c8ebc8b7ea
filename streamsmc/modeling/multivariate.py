"""The multivariate Gaussian."""

from typing import Any

import numpy as np
from numba import types

from streamsmc.math.bits import where
from streamsmc.math.compiling import compiled_as, inline
from streamsmc.math.linalg import cholesky, solve_lower
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.math.unrolled import unrolled
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import distribution
from streamsmc.modeling.laws import draw, repeat


@distribution
class MultivariateNormal:
    """A Gaussian vector: `mean` and `cov` are tuples or arrays, and `cov` may be singular."""

    mean: tuple[float, ...]
    cov: tuple[tuple[float, ...], ...]

    def draw(self, rng: Any) -> tuple[float, ...]:
        return _draw(self.mean, self.cov, rng)

    def log_density(self, value: tuple[float, ...]) -> float:
        """The density of the components that are not NaN."""
        return _log_density(self.mean, self.cov, value)

    def mode(self) -> tuple[float, ...]:
        return self.mean

    def _whole_log_density(self, value: tuple[float, ...]) -> float:
        """With nothing missing, one factor of `cov` serves all particles."""
        return _log_density_of_all(self.mean, self.cov, value)


def _draw(mean: Any, cov: Any, rng: Any) -> Any:
    found = _draw_tuple(mean, cov, rng)
    return np.array(found) if isinstance(mean, np.ndarray) else found


def _draw_tuple(mean: Any, cov: Any, rng: Any) -> Any:
    return _colour(mean, cov, draw(repeat(Normal(0.0, 1.0), mean), rng))


@unrolled
def _colour(mean: np.ndarray, cov: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return mean + cholesky(cov) @ noise


@unrolled
def _log_density(mean: np.ndarray, cov: np.ndarray, value: np.ndarray) -> float:
    seen = np.array([where(v == v, 1.0, 0.0) for v in value])
    residual = np.array([where(v == v, v - m, 0.0) for v, m in zip(value, mean, strict=True)])
    # A missing component is cut loose, with unit variance.
    return _gaussian(residual, cov * np.outer(seen, seen) + np.diag(1 - seen), seen.sum())


@unrolled
def _log_density_of_all(mean: np.ndarray, cov: np.ndarray, value: np.ndarray) -> float:
    return _gaussian(value - mean, cov, len(mean))


def _gaussian(residual: np.ndarray, cov: np.ndarray, size: float) -> float:
    factor = cholesky(cov + 1e-300 * np.eye(len(cov)))  # a zero matrix becomes a point mass
    z = solve_lower(factor, residual)
    return -0.5 * (z @ z) - (np.log(factor.diagonal()).sum() + size * LOG_SQRT_2PI)


def _draw_array(mean: Any, cov: Any, rng: Any) -> np.ndarray:
    found = np.asarray(mean, np.float64).copy()
    factor = _factor(np.asarray(cov), found, 0.0)
    for j in range(len(found)):
        noise = rng.normal()
        for i in range(j, len(found)):
            found[i] += factor[i, j] * noise
    return found


def _log_density_of_array(mean: Any, cov: Any, value: Any) -> float:
    z, total = np.empty(len(mean)), 0.0
    factor = _factor(np.asarray(cov), value, 1e-300)
    for i in range(len(z)):
        z[i] = 0.0
        if value[i] == value[i]:
            rest = value[i] - mean[i]
            for k in range(i):
                rest -= factor[i, k] * z[k]
            z[i] = rest / factor[i, i] if factor[i, i] else 0.0
            total -= 0.5 * z[i] * z[i] + np.log(factor[i, i]) + LOG_SQRT_2PI
    return total


@inline
def _factor(cov: np.ndarray, value: Any, least: float) -> np.ndarray:
    """As `cholesky`, by loops. A component that is missing from `value` gets a column of zeros."""
    size = len(value)
    if cov.shape != (size, size):
        raise ValueError("an array has changed its length")
    factor = np.zeros((size, size))
    for j in range(size):
        scale = 0.0
        for i in range(j, size if value[j] == value[j] else 0):
            rest = cov[i, j] + (least if i == j else 0.0)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if i == j and not rest <= 1e-14 * cov[j, j]:
                scale = 1 / np.sqrt(rest)
            factor[i, j] = rest * scale
    return factor


def _has_array(*kinds: Any) -> bool:
    return any(isinstance(kind, types.Array) for kind in kinds)


compiled_as(_draw, lambda mean, cov, rng: _draw_array if _has_array(mean, cov) else _draw_tuple)
for _score in (_log_density, _log_density_of_all):
    compiled_as(_score, lambda *kinds: _log_density_of_array if _has_array(*kinds) else None)
