"""Whether a law is linear in the state, from trial runs in plain Python."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamsmc.engines.gaussian.laws import ROLES, is_gaussian, locations_of, remembered
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.definition import Step
from streamsmc.modeling.independent import expanded
from streamsmc.modeling.records import flatten, shaped_like

# The index, dt and inputs of each trial, and the size of its states.
_TRIALS = [
    (1, 0.73, 1.37, 1.0),
    (1, 1.0, 1.0, 1e4),
    (2, 1.0, 0.0, 30.0),
    (3, 12.5, -1.3, 0.01),
    (100, 1.0, 2.0, 3.0),
    (1_000_001, 0.1, 1.0, 1e7),
]


def is_linear_gaussian(model: CompiledModel) -> bool:
    gaussian = all(is_gaussian(model.outline.laws[role]) for role in ROLES)
    return gaussian and all(is_linear(model, role) for role in ROLES[1:])


@remembered
def is_linear(model: CompiledModel, role: str) -> bool:
    """Whether the mean seems affine, and all else constant. The filter checks that at each step."""
    shapes, method, rng = (
        model.outline,
        getattr(model.outline.subject, role),
        np.random.RandomState(0),
    )
    locations, tried = locations_of(shapes.laws[role]), False
    for index, dt, value, size in _TRIALS if (locations >= 0).all() else ():
        inputs = (np.float64(value),) * len(shapes.input_names)
        step = Step(index, np.float64(index * dt), np.float64(dt), inputs)
        one, other = size * np.abs(rng.normal(size=(2, len(shapes.names))))
        states = (shaped_like(shapes.state, x) for x in (one, -other, 0.3 * one - 0.7 * other))
        found = [fields for x in states if (fields := _fields(method, x, step))]
        if not found:  # the model has no answer for this made-up step
            continue
        if len(found) < 3:
            return False
        means, others = np.array(found)[:, locations], np.delete(found, locations, axis=1)
        curvature = np.abs((0.3, 0.7, -1) @ means)
        if (others != others[0]).any() or not all(curvature <= 1e-11 * np.abs(means).sum(axis=0)):
            return False
        tried = True
    return tried


@np.errstate(all="ignore")
def _fields(method: Callable, state: Any, step: Step) -> list[float] | None:
    try:
        fields = [float(field) for field in flatten(expanded(method(state, step)))]
    except Exception:  # the state or step is made up. The compiler will report a real mistake
        return None
    return None if np.isnan(fields).any() else fields
