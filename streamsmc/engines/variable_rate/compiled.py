"""A variable-rate model's methods as compiled loops.

The loops are those of `modeling.kernels`. What they take for a particle's state is a segment: the
time and value of the knot before, then those of the knot after.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.ccallback import CFunc

from streamsmc.engines.variable_rate.outline import outline
from streamsmc.math.compiling import inline
from streamsmc.modeling.columns import loader
from streamsmc.modeling.compiled import INPUTS, Compiled, step_type
from streamsmc.modeling.kernels import LOOPS, Parts, compile_loop
from streamsmc.modeling.laws import log_density
from streamsmc.modeling.records import flatten, type_of, zeros_like

# Each loop's name, as (the kind of loop, the method that it runs).
_FORWARD = {
    "draw_gap": ("draw", "gap"),
    "draw_initial_gap": ("draw", "initial_gap"),
    "draw_value": ("draw", "transition"),
    "state": ("fields", "between"),
}
_FILTER = {"weigh": ("density_at", "observation")}
_SIMULATE = {"observe": ("draw", "observation")}
_LINKS = {
    "gap": ("density", "gap"),
    "initial_gap": ("density", "initial_gap"),
    "value": ("density", "transition"),
}
_READINGS = {"readings": ("readings", "observation")}
_MOVES = {"initial": ("density", "initial")} | _LINKS | _READINGS
_NEEDS = {
    "filter": _FILTER,
    "simulate": _SIMULATE,
    "links": _LINKS,
    "readings": _READINGS,
    "moves": _MOVES,
}

# The address of each loop, or 0 where it is not in use, and what the outline found.
ADDRESSES = np.dtype(
    [(name, "i8") for name in _FORWARD | _FILTER | _SIMULATE | _MOVES]
    + [("looks_ahead", "?"), ("continuous_time", "?")],
    align=True,
)


class Laws(NamedTuple):
    """A model as the kernels see it."""

    loops: np.ndarray  # one record of ADDRESSES
    parameters: np.ndarray
    spreads: np.ndarray
    origin: np.ndarray  # one number: the time of the first knot
    scratch: np.ndarray


class CompiledKnots(Compiled):
    def __init__(self, model: Any) -> None:
        super().__init__(model, outline)
        self.spreads = self.outline.spreads.copy()  # a model that finds its own pace changes them
        self.width = len(flatten(self.outline.knot))
        self.observation_size = self.outline.observation_size
        self.step_size = INPUTS + len(self.outline.input_names) + self.observation_size

    def laws(self, origin: np.ndarray, scratch: int, *needs: str) -> Laws:
        """With the loops for these `needs`, and room to score `scratch` readings at a time."""
        loops = np.zeros(1, ADDRESSES)
        for wanted in (_FORWARD, *(_NEEDS[need] for need in needs)):
            for name, (loop, role) in wanted.items():
                absent = role == "initial_gap" and not hasattr(self.model, role)
                loops[name] = self.address(loop, "gap" if absent else role)
        loops["looks_ahead"] = self.outline.looks_ahead
        loops["continuous_time"] = self.outline.continuous_time
        spare = np.empty(scratch + self.width + len(self.outline.names))
        return Laws(loops, self.parameters, self.spreads, origin, spare)

    def shapes(self) -> tuple:
        return self.outline.input_names, self.outline.observation, self.outline.knot.value

    def build(self, *loop: Any) -> CFunc:
        (name, role), shapes, cls = loop, self.outline, type(self.model)
        y, value = zeros_like(shapes.observation), zeros_like(shapes.knot.value)
        values = {"observation": y, "gap": 0.0, "initial_gap": 0.0}.get(role, value)
        step = types.Tuple([step_type(len(shapes.input_names)), type_of(y)])
        kinds = (self.kind, step, type_of((shapes.knot, shapes.knot)), type_of(values))
        calls = _CALLS | (_CURVED if hasattr(cls, "between") else _LEVEL)
        model, step, segment, value = map(loader, kinds)
        parts = Parts(model, step, segment, calls[role], value, calls["initial"], value)
        built = over_readings(parts, self.step_size) if name == "readings" else LOOPS[name](parts)
        method, label = getattr(cls, role, cls.observation), f"knots.{role}.{name}"
        return compile_loop(built, self.kind, method, label=label, built_in=__file__, variant=kinds)


def over_readings(parts: Parts, step_size: int) -> Callable:
    """out[i] is the log likelihood of the i-th of the steps in `rows`, given one segment."""
    load_model, load_step, load_segment, law, *_ = parts

    def loop(parameters: Any, rows: Any, given: Any, _: Any, out: Any, n: int, key: int) -> int:
        model, segment = load_model(parameters, 1, 0), load_segment(given, 1, 0)
        for i in range(n):
            step, y = load_step(rows, 1, i * step_size)
            out[i] = log_density(law(model, segment, y, step), y)
        return 1

    return loop


def _inlined(**calls: Callable) -> dict[str, Callable]:
    return {role: inline(call) for role, call in calls.items()}


_CALLS = _inlined(
    initial=lambda model, knots, y, step: model.initial(),
    initial_proposal=lambda model, knots, y, step: model.initial_proposal(y, step),
    gap=lambda model, knots, y, step: model.gap(knots[0]),
    initial_gap=lambda model, knots, y, step: model.initial_gap(knots[0]),
    transition=lambda model, knots, y, step: model.transition(
        knots[0], knots[1].time - knots[0].time
    ),
)
_CURVED = _inlined(
    between=lambda model, knots, y, step: model.between(knots[0], knots[1], step.time),
    observation=lambda model, knots, y, step: model.observation(
        model.between(knots[0], knots[1], step.time), step
    ),
)
_LEVEL = _inlined(
    between=lambda model, knots, y, step: knots[0].value,
    observation=lambda model, knots, y, step: model.observation(knots[0].value, step),
)
