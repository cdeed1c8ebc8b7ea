"""The engine for a conditionally linear model."""

from statistics import NormalDist

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.refusals import require_density, restrict
from streamsmc.engines.marginalized import kernels
from streamsmc.engines.marginalized.compiled import CompiledLinear
from streamsmc.engines.marginalized.sampling import realize
from streamsmc.smc.engine import SequentialMonteCarlo
from streamsmc.smc.table import Table, enter

_METROPOLIS = 1  # a step costs a Kalman update, and the Gaussians keep trajectories apart anyway
_LINEAR = 122


class RaoBlackwellSmoother(SequentialMonteCarlo):
    def __init__(self, compiled: CompiledLinear, options: Options, seed: int) -> None:
        self.compiled, self.model, outline = compiled, compiled.model, compiled.outline
        self.names = outline.names
        self.behaviour = outline.sampled.behaviour + outline.linear.behaviour
        kind = "a switching model" if outline.regimes else "a conditionally linear model"
        options = restrict(options, kind)
        require_density(self.model, outline.sampled, options)
        super().__init__(outline.linear, options, seed, compiled.particle_size, compiled.sizes[0])

    def forward_table(self) -> Table:
        model, score = self.compiled, -NormalDist().inv_cdf(self.options.tail or 0.5)
        own = [model.address(*loop) for loop in kernels.FORWARD] + [0] * len(kernels.BACKWARD)
        table = self.new_table(model.parameters, [*own, *model.sizes], score)
        table.settings["branches"] = model.outline.regimes
        enter(
            table, propose=kernels.propose, replicate=kernels.replicate, describe=kernels.describe
        )
        return table

    def add_backward(self, table: Table) -> None:
        for k, loop in enumerate(kernels.BACKWARD, kernels.JOIN):
            table.own[k] = self.compiled.address(*loop)
        table.settings["future_size"] = self.compiled.future_size
        enter(table, join=kernels.join, fuse=kernels.fuse, retreat=kernels.retreat)
        self.add_method(table, _METROPOLIS)

    def values(self, t: int, particles: np.ndarray, key: int | None) -> np.ndarray:
        if key is not None:
            realize(self.compiled.sizes, particles := particles.copy(), key)
        return self.compiled.states(particles).T

    def continue_paths(self, first: int, stop: int, count: int, chosen: np.ndarray) -> np.ndarray:
        """A path is a particle whose Gaussian has no variance.

        One step of the filter from there, and the evidence of later readings, give its next x.
        """
        model, ring, ends, rows = self.compiled, self.ring, self.path_ends, len(self.ring.steps)
        futures, trail = np.zeros((model.future_size, ends.shape[1])), {}
        for t in reversed(range(first, count)):
            if t + 1 < count and ring.restarted[(t + 1) % rows]:
                futures[:] = 0.0
            particles = ring.states[t % rows].take(chosen[t - first], axis=1)
            if t < stop:
                trail[t] = particles, futures.copy()
            model.run(("retreat",), ring.steps[t % rows], particles, futures)
        paths = []
        for t in range(first, stop):
            step, (children, futures) = ring.steps[t % rows], trail[t]
            model.run(("advance", bool(ring.restarted[t % rows])), step, ends, children)
            model.run(("fuse",), step, children, futures)
            realize(model.sizes, children, self.key(t, _LINEAR))
            ends[:] = children
            paths.append(model.states(ends))
        return np.array(paths)
