"""The general linear Gaussian model."""

from typing import Any

import numpy as np

from streamsmc.math import dot
from streamsmc.math.unrolled import unrolled
from streamsmc.modeling.definition import Step, model
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.tables import as_table


@model
class Linear:
    """x' = transition_matrix @ x + noise, and y = observation_matrix @ x + noise.

    A single number stands for that multiple of the identity, or for a mean with equal components.
    The model ignores time; for matrices that depend on `step`, write a model of your own.
    """

    transition_matrix: Any = 1.0
    transition_cov: Any = 1.0
    observation_matrix: Any = 1.0
    observation_cov: Any = 1.0
    initial_mean: Any = 0.0
    initial_cov: Any = 1.0

    def __post_init__(self) -> None:
        sized = (self.transition_matrix, self.transition_cov, self.initial_mean, self.initial_cov)
        shapes = [np.shape(value) for value in (*sized, self.observation_matrix)]
        size = next((shape[-1] for shape in shapes if shape), 1)
        seen = len(np.atleast_2d(self.observation_matrix)) if shapes[-1] else size
        wanted = {
            "initial_mean": (size,),
            "observation_matrix": (seen, size),
            "observation_cov": (seen, seen),
        }
        for name, value in vars(self).items():
            table = _shaped(name, value, wanted.get(name, (size, size)))
            object.__setattr__(self, name, as_table(table))

    def initial(self) -> MultivariateNormal:
        return MultivariateNormal(self.initial_mean, self.initial_cov)

    def transition(self, x: tuple, step: Step) -> MultivariateNormal:
        return MultivariateNormal(dot(self.transition_matrix, x), self.transition_cov)

    def observation(self, x: tuple, step: Step) -> MultivariateNormal:
        return MultivariateNormal(dot(self.observation_matrix, x), self.observation_cov)

    @property
    def fixed_parameters(self) -> tuple[str, ...]:
        """Unless readings outnumber states, learning the observation matrix only rotates them."""
        seen, size = np.shape(self.observation_matrix)
        return ("observation_matrix",) if seen <= size else ()

    def statistics(self, previous: tuple, x: tuple, y: tuple, step: Step) -> tuple:
        return _products(previous, x), _products(x, y)

    def maximize(self, means: tuple) -> dict[str, np.ndarray]:
        """Two regressions (Shumway and Stoffer, 1982)."""
        found, size = {}, len(self.initial_mean)
        for name, products in zip(("transition", "observation"), means, strict=True):
            moments, matrix = np.array(products, float), np.array(getattr(self, f"{name}_matrix"))
            residual = np.hstack([-matrix, np.eye(len(matrix))])
            found[f"{name}_cov"] = residual @ moments @ residual.T
            found[f"{name}_matrix"] = np.linalg.solve(
                moments[:size, :size], moments[:size, size:]
            ).T
        return {name: value for name, value in found.items() if name not in self.fixed_parameters}


@unrolled
def _products(given: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The outer product of the two vectors joined. It is all NaN if any entry is."""
    joined = np.concatenate([given, value])
    return np.outer(joined, joined) + 0 * joined.sum()


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(value, str) or not np.isfinite(array := np.asarray(value, float)).all():
        raise ValueError(f"{name} is {value!r}; it must hold finite numbers")
    if not array.ndim:
        array = array * (np.eye(*shape) if len(shape) == 2 else np.ones(shape))
    if np.atleast_2d(array).shape != (1, *shape)[-2:]:
        raise ValueError(f"{name} has the shape {array.shape}; it must be {shape}")
    array = array.reshape(shape)
    if name.endswith("cov") and (
        not np.allclose(array, array.T) or np.linalg.eigvalsh(array)[0] < -1e-9 * array.max()
    ):
        raise ValueError(f"{name} must be symmetric and positive semi-definite")
    return array
