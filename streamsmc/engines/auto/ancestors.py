"""Particles for a transition that may have components with no noise."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, Options
from streamsmc.core.reliability import FEW_PARTICLES
from streamsmc.core.sliding import Kernels
from streamsmc.engines.particle.engine import ParticleSmoother
from streamsmc.engines.particle.regrowth import effective_ancestors
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.smc.monitor import mark

_LAGS, _BLOCK = (32, 16, 8, 4, 2), 2
# Effective ancestors: those wanted, over the root of the particles, and those that raise an alarm.
_WANTED, _TOO_FEW = 2.0, 5.0


class ShortGenealogy(ParticleSmoother):
    """Far back, all particles have one ancestor. So an estimate looks only a little way ahead.

    It then has a true band, but learns nothing from later readings (Olsson et al., 2008).
    """

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        parts = []
        for start, end, ahead, ancestors in self._blocks(first, stop, count):
            parts.append(part := super().smooth(start, end, ahead))
            if ancestors < _TOO_FEW:
                part[:, ALARMS, 0] = part[:, ALARMS, 0].astype(int) | FEW_PARTICLES
        summaries = np.concatenate(parts)
        mark(self.ring.flags, first, count, summaries)
        return summaries

    def particles(self, first: int, stop: int, count: int) -> Any:
        parts = starmap(super().particles, self._spans(first, stop, count))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def diagnose(self, first: int, stop: int, count: int) -> Any:
        parts = starmap(super().diagnose, self._spans(first, stop, count))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return None

    def _spans(self, first: int, stop: int, count: int) -> Iterator[tuple[int, int, int]]:
        return (block[:3] for block in self._blocks(first, stop, count))

    def _blocks(self, first: int, stop: int, count: int) -> Iterator[tuple[int, int, int, float]]:
        """Blocks of steps, the most readings that leave each enough ancestors, and how many."""
        for start in range(first, stop, _BLOCK):
            end = min(start + _BLOCK, stop)
            for ahead in dict.fromkeys(min(end + lag, count) for lag in _LAGS):
                ancestors = effective_ancestors(self, start, ahead)
                if ancestors >= _WANTED * self.options.particles**0.5:
                    break
            yield start, end, ahead, ancestors


def with_particle_method(model: CompiledModel, options: Options) -> Options:
    """For "auto", backward simulation, unless the transition has no density for it to work with."""
    if options.method != "auto":
        return options
    has_density = model.outline.has_transition_density
    return replace(options, method="backward" if has_density else "genealogy")


def particles_for(model: CompiledModel, options: Options, seed: int) -> ParticleSmoother:
    options = with_particle_method(model, options)
    too_long = options.method == "genealogy" and options.longest_lag > _LAGS[-1]
    return (ShortGenealogy if too_long else ParticleSmoother)(model, options, seed)
