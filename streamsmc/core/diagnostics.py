"""What `diagnostics=True` and `keep_particles=True` add to estimates."""

from typing import Any

import numpy as np

from streamsmc.core.estimates import Estimates


class Diagnostics:
    """Asks the engine's optional methods. What an engine cannot tell is NaN."""

    def __init__(self, engine: Any, capacity: int, errors: bool, particles: bool) -> None:
        if particles and not hasattr(engine, "particles"):
            name = type(engine.model).__name__
            raise ValueError(f"keep_particles is True, but {name} has none to give; ask for paths")
        self.engine, self.errors, self.particles = engine, errors, particles
        self.residuals = np.full((capacity, engine.observation_size), np.nan)

    @np.errstate(all="ignore")
    def foresee(self, index: int, step: np.ndarray) -> None:
        """Note the residual of a step that the engine is about to take."""
        if self.errors and hasattr(self.engine, "forecast"):
            mean, std = self.engine.forecast(step)
            self.residuals[index % len(self.residuals)] = (step[-len(mean) :] - mean) / std

    def add(self, found: Estimates, count: int | None) -> None:
        """Complete estimates that are given `count` steps, or None for predictions."""
        rows, size = found.mean.shape
        known = rows and count is not None
        span = (int(found.index[0]), int(found.index[-1]) + 1, count) if known else None
        if self.errors:
            found.residual = self.residuals[found.index % len(self.residuals)]
            found.residual[: 0 if known else rows] = np.nan
            if span and hasattr(self.engine, "diagnose"):
                found.cov, found.monte_carlo_error = self.engine.diagnose(*span)
            else:
                found.cov = np.where(np.eye(size), found.std[:, None] ** 2, np.nan)
                found.monte_carlo_error = np.full((rows, size), np.nan)
        if self.particles and span:
            found.particles, found.weights = self.engine.particles(*span)
        elif self.particles and count is not None:
            found.weights = np.empty((0, self.engine.options.particles))
            found.particles = np.empty((*found.weights.shape, size))


def covariances(particles: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each step's `particles[step, particle, component]`. One with no weight may hold NaN."""
    particles, weights = np.where(weights[..., None] > 0, particles, 0.0), weights[..., None]
    offsets = particles - (weights * particles).sum(axis=1, keepdims=True)
    return (weights * offsets).swapaxes(1, 2) @ offsets
