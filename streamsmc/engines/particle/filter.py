"""The particle filter as an object: its buffers, its settings, and prediction."""

from functools import cached_property
from typing import Any

import numpy as np

from streamsmc.core.engine import RESAMPLING, Options, new_summaries
from streamsmc.core.health import health_of, new_totals
from streamsmc.core.ring import allocate
from streamsmc.core.summaries import summarize
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX, INPUTS, CompiledModel
from streamsmc.modeling.errors import ModelError
from streamsmc.smc import forward
from streamsmc.smc.stages import SETTINGS, Filter

_PREDICT = 100


class ParticleFilter:
    """The forward half of an `Engine` for any `@smc.model`."""

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        self.model, self.options = model, options
        self.compiled = CompiledModel(model)
        outline = self.compiled.outline
        self.names, self.input_names = outline.names, outline.input_names
        self.observation_size, self.behaviour = outline.observation_size, outline.behaviour
        if options.filter == "guided" and not self.compiled.has("proposal"):
            name = type(model).__name__
            raise ModelError(f"filter is 'guided', so {name} needs proposal(self, x, y, step)")

        size, count = len(self.names), options.particles
        step_size = INPUTS + len(self.input_names) + self.observation_size
        self.ring = allocate(options.capacity, step_size, size, count)
        self.seed = np.array([seed])
        self.totals = np.append(new_totals(count), 0.0)
        self.log_weights = np.zeros(count)

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {"seed": self.seed, "totals": self.totals, "log_weights": self.log_weights}
        return own | self.ring._asdict()

    @property
    def health(self) -> tuple[float, float, int]:
        return health_of(self.totals)

    def key(self, step: int, purpose: int) -> int:
        return derive(self.seed[0], step, purpose)

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        forward.advance(self._filter, self.ring, steps, summaries)

    def predict(self, steps: np.ndarray) -> np.ndarray:
        first = int(steps[0, INDEX])
        slot = (first - 1) % self.options.capacity
        states = self.ring.states[slot]
        weights = (
            self.ring.weights[slot] if first else np.full(states.shape[1], 1 / states.shape[1])
        )
        summaries = new_summaries(len(steps), len(states))
        for t, (step, out) in enumerate(zip(steps, summaries, strict=True), first):
            role = "transition" if t else "initial"
            states = self.compiled.draw(role, step, states, self.key(t, _PREDICT))
            summarize(states, weights, self.options.tail, out)
        return summaries

    @cached_property
    def _filter(self) -> Filter:
        model, options = self.compiled, self.options
        loops = {"initial": "draw", "transition": "draw", "observation": "density_at"}
        if options.filter != "bootstrap" and model.has("initial_proposal"):
            loops["initial_proposal"] = "propose"
        if options.filter != "bootstrap" and model.has("proposal"):
            loops["proposal"] = "propose"
        if options.filter in ("auto", "auxiliary") and model.has("predictive"):
            loops["predictive"] = "density_at"

        settings = np.zeros(1, SETTINGS)
        for role, loop in loops.items():
            settings[role] = model.address(loop, role)
        if options.filter == "auxiliary" and not model.has("predictive"):
            settings["peak"] = model.address("peak", "transition")
        settings["scheme"] = RESAMPLING.index(options.resampling)
        settings["observation_size"] = self.observation_size
        for name in ("moves", "resample_below", "tail"):
            settings[name] = getattr(options, name)
        parents, scratch = np.zeros(self.ring.states.shape[1:]), np.zeros((2, options.particles))
        return Filter(
            settings, model.parameters, self.seed, self.totals, self.log_weights, parents, scratch
        )
