"""The engine for a `Multirate` model. A cloud of the ring lasts for a segment."""

from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.refusals import require_density, restrict
from streamsmc.core.ring import AFRESH
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.engines.multirate import kernels
from streamsmc.engines.multirate.grid import control_weights, interpolate
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.records import flatten
from streamsmc.smc.engine import SequentialMonteCarlo, add_monitor
from streamsmc.smc.table import Table, enter

_METROPOLIS = 8


def _use_the_ring(engine: "MultirateSmoother", stored: Stored) -> Arrays:
    """Version 1 had an axis of control points, and the step of each segment's restart, or -1."""
    arrays = add_monitor(engine, stored)
    controls, restarts, ends = (arrays.pop(name) for name in ("knots", "restarts", "path_ends"))
    arrays["flags"][restarts[restarts >= 0] % len(arrays["flags"])] = AFRESH
    fields = controls.shape[1] * controls.shape[2]
    return arrays | {
        "states": controls.reshape(len(controls), fields, -1),
        "path_ends": ends.reshape(fields, ends.shape[2]),
        "restarted": restarts >= 0,
    }


class MultirateSmoother(SequentialMonteCarlo):
    migrations = (_use_the_ring,)

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "a multirate model")
        self.model, self.compiled = model, CompiledModel(model.model)
        outline, self.grid = (
            self.compiled.outline,
            control_weights(model.every, model.interpolation),
        )
        self.names, self.behaviour, span = outline.names, outline.behaviour, self.grid.shape[1]
        if span > 1 and any(isinstance(x, int) for x in flatten(outline.state)):
            raise ValueError(f'interpolation is {model.interpolation!r}; whole numbers need "hold"')
        require_density(model.model, outline, options)
        size = len(self.names)
        super().__init__(outline, options, seed, span * size, size, len(self.grid))

    def forward_table(self) -> Table:
        model = self.compiled
        guided = model.has("initial_proposal") and self.options.filter == "auto"
        own = [model.address(*loop) for loop in kernels.FORWARD]
        own += [model.address(*loop) if guided else 0 for loop in kernels.GUIDED]
        table = self.new_table(model.parameters, [*own, 0], self.grid)
        enter(
            table, propose=kernels.propose, replicate=kernels.replicate, describe=kernels.describe
        )
        return table

    def add_backward(self, table: Table) -> None:
        table.own[kernels.TRANSITION_DENSITY] = self.compiled.address("density", "transition")
        enter(table, join=kernels.join, retreat=kernels.retreat)
        self.add_method(table, _METROPOLIS)

    def values(self, t: int, particles: np.ndarray, key: int | None) -> np.ndarray:
        controls = particles.reshape(-1, len(self.names), particles.shape[1])
        return interpolate(controls, self.grid, t % self.every, t % self.every + 1)[0]

    def continue_paths(self, first: int, stop: int, count: int, chosen: np.ndarray) -> np.ndarray:
        """Each path keeps the control points that its last step depended on, and adds more."""
        ends, size, every, parts = self.path_ends, len(self.names), self.every, []
        oldest = (count - 1) // every - len(chosen) + 1
        for segment in range(first // every, (stop - 1) // every + 1):
            if segment >= oldest:
                slot = segment % len(self.ring.states)
                own = self.ring.states[slot][:, chosen[segment - oldest]]
                ends[:] = (
                    own if self.ring.restarted[slot] else np.vstack([ends[size:], own[-size:]])
                )
            controls, opening = ends.reshape(-1, size, ends.shape[1]), segment * every
            phases = max(first - opening, 0), min(stop - opening, every)
            parts.append(interpolate(controls, self.grid, *phases))
        return np.concatenate(parts).swapaxes(1, 2)

    def _slots(self) -> int:
        return self.options.capacity // self.every + 2
