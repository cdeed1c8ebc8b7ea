"""The shared loops with the table of a plain model: the filter, and smoothing by trajectories."""

from typing import Any

import numpy as np

from streamsmc.core.circular import summarize_angles, whole_turns
from streamsmc.core.engine import MEAN, Options, new_summaries
from streamsmc.core.ring import RESAMPLED
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.core.summaries import summarize
from streamsmc.engines.particle import kernels
from streamsmc.engines.particle.rejection import reject
from streamsmc.engines.particle.rescue import rescue
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.records import flatten
from streamsmc.modeling.simulators import Simulation
from streamsmc.smc.backward import MOST_STEPS
from streamsmc.smc.engine import SequentialMonteCarlo, add_monitor
from streamsmc.smc.state import Filter
from streamsmc.smc.table import UNCOMPILED, Table, enter


def _note_resampling(engine: "ParticleFilter", stored: Stored) -> Arrays:
    """Version 1 told from the ancestors whether they were drawn by the weights alone."""
    arrays, options = add_monitor(engine, stored), engine.options
    if not (options.filter == "auxiliary" or options.moves or engine.compiled.has("predictive")):
        arrays["flags"][(arrays["ancestors"] != np.arange(options.particles)).any(axis=1)] = (
            RESAMPLED
        )
    return arrays


class ParticleFilter(SequentialMonteCarlo):
    migrations = (_note_resampling,)

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        """`model` may have been compiled already."""
        if not isinstance(model, CompiledModel):
            model = model._loops() if hasattr(model, "_loops") else CompiledModel(model)
        self.detection_size = model.outline.detection_size
        self.compiled, self.model = model, model.model
        outline = self.compiled.outline
        self.names, self.behaviour, self.circles = outline.names, outline.behaviour, outline.circles
        if options.filter == "guided" and not self.compiled.has("proposal"):
            name = type(self.model).__name__
            raise ModelError(f"filter is 'guided', so {name} needs proposal(self, x, y, step)")
        super().__init__(outline, options, seed, len(self.names), len(self.names))

    def forward_table(self) -> Table:
        model, kind = self.compiled, self.options.filter
        movable = [not isinstance(value, int) for value in flatten(model.outline.state)]
        # Learning and the MAP methods keep numbers of their own for each particle of past clouds.
        may_rewrite = not (self.options.learn or self.method.startswith("map"))
        constants = [movable, [may_rewrite] * len(movable), *self.circles]
        table = self.new_table(model.parameters, [0] * len(kernels.LOOPS), constants)
        self._load(
            table, kernels.INITIAL, kernels.TRANSITION, kernels.OBSERVATION, kernels.LIKELIHOOD
        )
        enter(
            table,
            propose=kernels.propose,
            replicate=kernels.replicate_count
            if model.outline.detection_size
            else kernels.replicate,
            describe=kernels.describe_angles if self.circles[0].any() else kernels.describe,
        )
        if not isinstance(model.outline.laws["initial"], Simulation):
            table.settings["rescue"] = UNCOMPILED
        if kind != "bootstrap":
            self._load(table, kernels.INITIAL_PROPOSAL, kernels.PROPOSAL)
        if kind == "auxiliary" or (kind == "auto" and model.has("predictive")):
            self._load(table, kernels.PREDICTIVE if model.has("predictive") else kernels.PEAK)
            enter(table, look=kernels.look)
            # The likelihood at the transition's mode is too sharp a guess to trust as much.
            table.settings["unguided"] = 0.02 if model.has("predictive") else 0.5
        return table

    def add_backward(self, table: Table) -> None:
        if not self.compiled.outline.has_transition_density:
            return
        if self.method != "genealogy" or self.options.paths:
            self._load(table, kernels.TRANSITION_DENSITY)
            enter(table, join=kernels.join)
        if self.method in ("backward-exact", "backward-rejection") or self.options.paths:
            self._load(table, kernels.TRANSITION_DENSITY_AT)
            enter(table, join_one=kernels.join)
        if self.method == "backward-rejection":
            self._load(table, kernels.PEAK)
            enter(table, draw=reject)
        else:
            self.add_method(table, MOST_STEPS)

    def metropolis_table(self) -> Table:
        """A table for sweeps by Metropolis steps, whatever the method."""
        self._load(table := self.forward_table(), kernels.TRANSITION_DENSITY)
        enter(table, join=kernels.join)
        table.settings["metropolis"] = MOST_STEPS
        return table

    def add_rescue(self, f: Filter) -> None:
        self._load(f.table, kernels.INITIAL_DENSITY)
        if self.compiled.outline.has_transition_density:
            self._load(f.table, kernels.TRANSITION_DENSITY)
        self.add_stage(f, rescue=rescue)

    def summarize(self, states: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
        if self.circles[0].any():
            summarize_angles(states, weights, self.options.tail, self.circles, out)
        else:
            summarize(states, weights, self.options.tail, out)

    def values(self, t: int, particles: np.ndarray, key: int | None) -> np.ndarray:
        """Angles are on the turn nearest to their mean, so that covariances hold."""
        if not self.circles[0].any():
            return particles
        weights, found = (
            np.isfinite(particles).all(axis=0) * 1.0,
            new_summaries(1, len(particles))[0],
        )
        self.summarize(particles, weights / weights.sum(), found)
        return particles - whole_turns(particles.T - found[MEAN], self.circles[0]).T

    def continue_paths(self, first: int, stop: int, count: int, chosen: np.ndarray) -> np.ndarray:
        slots = np.arange(first, stop)[:, None] % len(self.ring.states)
        paths = self.ring.states[slots, :, chosen[: stop - first]]
        self.path_ends[:] = paths[-1].T
        return paths

    def _load(self, table: Table, *loops: int) -> None:
        """Compile those of these loops whose methods the model has."""
        for loop in loops:
            if self.compiled.has(kernels.LOOPS[loop][1]):
                table.own[loop] = self.compiled.address(*kernels.LOOPS[loop])
