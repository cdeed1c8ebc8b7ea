"""The engine for an `@smc.multirate_model`."""

from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, Options
from streamsmc.core.refusals import require_density, restrict
from streamsmc.core.reliability import FEW_PARTICLES
from streamsmc.engines.coupled import kernels
from streamsmc.engines.coupled.compiled import CompiledCoupled
from streamsmc.engines.multirate.grid import control_weights, interpolate
from streamsmc.modeling.records import flatten
from streamsmc.smc.engine import SequentialMonteCarlo
from streamsmc.smc.table import Table, enter

_METROPOLIS = 8
_FEWEST_VALUES = 8  # of u, effectively, under which an estimate is not reliable


class CoupledSmoother(SequentialMonteCarlo):
    migrations = ()

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "a multirate model")
        interpolation = getattr(model, "interpolation", "linear")
        self.grid = control_weights(model.every, interpolation)
        self.model, self.compiled = model, CompiledCoupled(model)
        outline, span = self.compiled.outline, self.grid.shape[1]
        self.names, self.behaviour = outline.names, [*outline.behaviour, *self.grid.shape]
        if span > 1 and any(isinstance(u, int) for u in flatten(outline.state[0])):
            raise ValueError(f'interpolation is {interpolation!r}; whole numbers need "hold"')
        for role in outline.noiseless:
            require_density(model, outline, options, role)
        head = len(self.names)
        super().__init__(outline, options, seed, head + span * self.compiled.sizes[0], head)

    def forward_table(self) -> Table:
        model = self.compiled
        own = [model.address(*loop) for loop in kernels.FORWARD] + [0] * len(kernels.BACKWARD)
        table = self.new_table(model.parameters, [*own, *model.sizes], self.grid)
        enter(
            table, propose=kernels.propose, replicate=kernels.replicate, describe=kernels.describe
        )
        return table

    def add_backward(self, table: Table) -> None:
        if self.compiled.outline.noiseless:
            return
        for k, loop in enumerate(kernels.BACKWARD, kernels.TRANSITION_DENSITY):
            table.own[k] = self.compiled.address(*loop)
        slow, fast = self.compiled.sizes
        table.settings["future_size"] = 2 * self.grid.shape[1] * slow + self.grid.size * fast
        enter(table, join=kernels.join, retreat=kernels.retreat)
        if self.options.paths or self.method == "backward-exact":
            enter(table, join_one=kernels.join_one)
        self.add_method(table, _METROPOLIS)

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        super().filter(steps, summaries)
        if len(summaries):
            self._judge(summaries)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        return self._judge(super().smooth(first, stop, count))

    def predict(self, steps: np.ndarray) -> np.ndarray:
        return self._judge(super().predict(steps))

    def kernels(self, emitted: int, count: int) -> None:
        return None

    def values(self, t: int, particles: np.ndarray, key: int | None) -> np.ndarray:
        return particles[: len(self.names)]

    def continue_paths(self, first: int, stop: int, count: int, chosen: np.ndarray) -> np.ndarray:
        """Each path keeps the control points that it has, and takes x and the later ones."""
        ends, head, slow, paths = self.path_ends, len(self.names), self.compiled.sizes[0], []
        for t in range(first, stop):
            slot, phase = t % len(self.ring.states), t % len(self.grid)
            own = self.ring.states[slot][:, chosen[t - first]]
            if self.ring.restarted[slot]:
                ends[head:] = own[head:]
            elif not phase:
                ends[head:] = np.vstack([ends[head + slow :], own[-slow:]])
            controls = ends[head:].reshape(-1, slow, ends.shape[1])
            ends[:slow] = interpolate(controls, self.grid, phase, phase + 1)[0]
            ends[slow:head] = own[slow:head]
            paths.append(ends[:head].T.copy())
        return np.array(paths)

    def _judge(self, summaries: np.ndarray) -> np.ndarray:
        """Particles that differ in x may share a few control points, which no other alarm sees."""
        alarms, outline = summaries[:, ALARMS], self.compiled.outline
        is_whole = all(isinstance(part, int) for part in flatten(outline.state[0]))
        if not (is_whole or "transition" in outline.noiseless):
            too_few = alarms[:, 1] > 1 / _FEWEST_VALUES
            alarms[:, 0] = alarms[:, 0].astype(int) | FEW_PARTICLES * too_few
        alarms[:, 1] = 0.0
        return summaries
