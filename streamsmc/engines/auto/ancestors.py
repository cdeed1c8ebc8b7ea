"""Particles for a transition that may have components with no noise."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.sliding import Kernels
from streamsmc.engines.particle.engine import ParticleSmoother
from streamsmc.modeling.compiled import CompiledModel

_LAGS, _BLOCK = (32, 16, 8, 4, 2), 2
_FEWEST = 0.06  # ancestors, as a share of the particles


class ShortGenealogy(ParticleSmoother):
    """Far back, all particles have one ancestor. So an estimate looks only a little way ahead.

    It then has a true band, but learns nothing from later readings (Olsson et al., 2008).
    """

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        return np.concatenate(list(starmap(super().smooth, self._spans(first, stop, count))))

    def particles(self, first: int, stop: int, count: int) -> Any:
        parts = starmap(super().particles, self._spans(first, stop, count))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def diagnose(self, first: int, stop: int, count: int) -> Any:
        parts = starmap(super().diagnose, self._spans(first, stop, count))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return None

    def _spans(self, first: int, stop: int, count: int) -> Iterator[tuple[int, int, int]]:
        """Blocks of steps, each with the most readings that leave it enough ancestors."""
        for start in range(first, stop, _BLOCK):
            end = min(start + _BLOCK, stop)
            for ahead in dict.fromkeys(min(end + lag, count) for lag in _LAGS):
                if self.diversity(start, ahead) >= _FEWEST * self.options.particles:
                    break
            yield start, end, ahead


def with_particle_method(model: CompiledModel, options: Options) -> Options:
    """For "auto", backward simulation, unless the transition has no density for it to work with."""
    if options.method != "auto":
        return options
    has_density = model.outline.has_transition_density
    return replace(options, method="backward" if has_density else "genealogy")


def particles_for(model: CompiledModel, options: Options, seed: int) -> ParticleSmoother:
    options = with_particle_method(model, options)
    too_long = options.method == "genealogy" and options.longest_lag > _LAGS[-1]
    return (ShortGenealogy if too_long else ParticleSmoother)(model.model, options, seed)
