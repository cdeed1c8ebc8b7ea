"""The multivariate Gaussian."""

from typing import Any

import numpy as np

from streamsmc.math.bits import where
from streamsmc.math.linalg import cholesky, solve_lower
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.math.unrolled import unrolled
from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import distribution
from streamsmc.modeling.laws import draw, repeat


@distribution
class MultivariateNormal:
    """A Gaussian vector: `mean` is a tuple, and `cov` a tuple of rows, which may be singular."""

    mean: tuple[float, ...]
    cov: tuple[tuple[float, ...], ...]

    def draw(self, rng: Any) -> tuple[float, ...]:
        return _colour(self.mean, self.cov, draw(repeat(Normal(0.0, 1.0), self.mean), rng))

    def log_density(self, value: tuple[float, ...]) -> float:
        """The density of the components that are not NaN."""
        return _log_density(self.mean, self.cov, value)

    def mode(self) -> tuple[float, ...]:
        return self.mean

    def _whole_log_density(self, value: tuple[float, ...]) -> float:
        """With nothing missing, one factor of `cov` serves all particles."""
        return _log_density_of_all(self.mean, self.cov, value)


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
