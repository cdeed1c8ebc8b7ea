"""A variable-rate model with `neighbours`, ready for the engine."""

from collections.abc import Callable
from functools import wraps
from numbers import Integral
from typing import Any

import numpy as np
from numba import types
from numba.core.ccallback import CFunc

from streamsmc.engines.variable_rate.compiled import CompiledKnots, over_readings
from streamsmc.engines.variable_rate.outline import Knot, Outline, outline
from streamsmc.math.compiling import inline
from streamsmc.modeling.columns import loader
from streamsmc.modeling.compiled import INPUTS, Compiled, step_type
from streamsmc.modeling.definition import require
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.kernels import LOOPS, Parts, compile_loop
from streamsmc.modeling.records import flatten, type_of, zeros_like
from streamsmc.modeling.trial import Trial

_MOST_NEIGHBOURS = 8
_CALLS: dict[str, Callable] = {
    "between": inline(lambda model, knots, y, step: model.between(knots[0], knots[1], step.time)),
    "observation": inline(
        lambda model, knots, y, step: model.observation(
            model.between(knots[0], knots[1], step.time), step
        )
    ),
}


class CompiledWindows(CompiledKnots):
    """The loops of `between` and `observation` are given a window of knots, and not a segment."""

    def __init__(self, model: Any) -> None:
        require(type(model), "between(self, before, after, time)")
        if hasattr(model, "paced"):
            raise ModelError(f"{type(model).__name__} has neighbours, so it cannot have paced")
        self.neighbours = _neighbours(model)
        Compiled.__init__(self, model, self._outline)
        self.spreads, self.width = self.outline.spreads, len(flatten(self.outline.knot))
        self.step_size = INPUTS + len(self.outline.input_names) + self.outline.observation_size

    def usual_gap(self) -> float:
        trial, knot = Trial(self.model), self.outline.knot
        return float(np.median([trial.sample("gap", knot) for _ in range(9)]))

    def shapes(self) -> tuple:
        return *super().shapes(), *((0,) * count for count in self.neighbours)

    def build(self, *loop: Any) -> CFunc:
        (name, role), shapes = loop, self.outline
        if role not in _CALLS:
            return super().build(*loop)
        y = type_of(zeros_like(shapes.observation))
        window = type_of(tuple((shapes.knot,) * count for count in self.neighbours))
        kinds = self.kind, types.Tuple([step_type(len(shapes.input_names)), y]), window, y
        model, step, knots, value = map(loader, kinds)
        parts = Parts(model, step, knots, _CALLS[role], value, _CALLS[role], value)
        built = over_readings(parts, self.step_size) if name == "readings" else LOOPS[name](parts)
        method, label = getattr(type(self.model), role), f"window.{role}.{name}"
        return compile_loop(built, self.kind, method, label=label, built_in=__file__, variant=kinds)

    def _outline(self, model: Any) -> Outline:
        """That of a model which sees two knots, and makes up the others."""

        @wraps(model.between)
        def between(before: Knot, after: Knot, time: float) -> Any:
            gap, (behind, ahead) = after.time - before.time, self.neighbours
            earlier = (Knot(before.time - k * gap, before.value) for k in reversed(range(behind)))
            later = (Knot(after.time + k * gap, after.value) for k in range(ahead))
            return model.between(tuple(earlier), tuple(later), time)

        members = {"between": staticmethod(between), "__getattr__": lambda _, k: getattr(model, k)}
        return outline(type(type(model).__name__, (), members)())


def _neighbours(model: Any) -> tuple[int, int]:
    given = model.neighbours
    counts = tuple(given) if isinstance(given, tuple) else (given, given)
    is_count = [
        isinstance(n, Integral | float) and n in range(1, _MOST_NEIGHBOURS + 1) for n in counts
    ]
    if is_count != [True, True]:
        raise ModelError(
            f"{type(model).__name__}.neighbours is {given!r}; it must be how many knots count on "
            f"each side of a reading, from 1 to {_MOST_NEIGHBOURS}, or (before, after)"
        )
    return int(counts[0]), int(counts[1])
