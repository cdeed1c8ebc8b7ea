"""A trial run of a variable-rate model in plain Python: its shapes, scales and mistakes."""

import dis
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.modeling.definition import Step
from streamsmc.modeling.errors import ModelError, from_exception, mistake
from streamsmc.modeling.functions import referenced_modules
from streamsmc.modeling.laws import draw, leaves, log_density
from streamsmc.modeling.outline import (
    PlainGenerator,
    as_numpy,
    check_law,
    is_degenerate,
    names_of,
)
from streamsmc.modeling.records import flatten, is_record

ADDED_NAMES = ("knot", "age")
_DRAWS = 33


@dataclass(frozen=True)
class Knot:
    """When the state changed, and to what."""

    time: float
    value: Any


@dataclass(frozen=True)
class Outline:
    knot: Knot  # as the methods receive it: whole-number components are ints
    observation: Any
    names: tuple[str, ...]
    input_names: tuple[str, ...]
    behaviour: list[float]
    spreads: np.ndarray  # of each component under `transition`; 0 for whole numbers
    looks_ahead: bool  # whether a reading depends on the knot after it
    continuous_time: bool  # whether a knot can fall at any time


def outline(model: Any) -> Outline:
    with np.errstate(all="ignore"):
        return _Trial(model).outline()


class _Trial:
    def __init__(self, model: Any) -> None:
        self.model, self.rng = model, PlainGenerator(0)
        self.laws: dict[str, Any] = {}

    def outline(self) -> Outline:
        model = self.model
        input_names = names_of(model, "input_names", ())
        before = Knot(np.float64(0), self.sample("initial"))
        gap, size = self.gap("gap", before), len(flatten(before.value))
        if hasattr(model, "initial_gap"):
            self.gap("initial_gap", before)
        after = Knot(np.float64(gap), self.value(size, "transition", before, np.float64(gap)))
        if is_degenerate(self.laws["transition"]):
            raise mistake(model.transition, "has a component with no noise; give each a little")

        step = Step(1, after.time / 2, after.time / 2, (np.float64(1),) * len(input_names))
        state = self.state(before, after, step.time)
        y = self.sample("observation", state, step)
        if not any(map(is_record, leaves(self.laws["observation"]))):
            raise mistake(model.observation, "must return a distribution, such as smc.Normal(x, 1)")
        behaviour = [float(number) for number in flatten((*self.laws.values(), state))]
        if hasattr(model, "initial_proposal"):
            self.value(size, "initial_proposal", y, step)

        knot = Knot(0.0, _widest(before.value, iter(flatten(after.value))))
        draws = [flatten(draw(self.laws["transition"], self.rng)) for _ in range(_DRAWS)]
        spreads = np.median(np.abs(np.diff(np.array(draws, float), axis=0)), axis=0)
        spreads[[isinstance(part, int) for part in flatten(after.value)]] = 0.0
        continuous = not isinstance(gap, int) and not is_degenerate(self.laws["gap"])
        ahead = hasattr(model, "between") and _reads_argument(model.between, 2)
        return Outline(
            knot, y, self.names(state), input_names, behaviour, spreads, ahead, continuous
        )

    def call(self, role: str, *arguments: Any) -> Any:
        method = getattr(self.model, role)
        if {"random", "numpy.random"} & set(referenced_modules(method)):
            raise mistake(method, "draws its own random numbers; return a distribution instead")
        try:
            return method(*arguments)
        except Exception as error:
            raise from_exception(method, error) from None

    def sample(self, role: str, *arguments: Any) -> Any:
        law = self.laws[role] = self.call(role, *arguments)
        try:
            check_law(law)
            value = as_numpy(draw(law, self.rng))
            log_density(law, value)
        except Exception as error:
            raise mistake(getattr(self.model, role), str(error)) from None
        return value

    def gap(self, role: str, knot: Knot) -> Any:
        """The median of some draws."""
        gaps = [self.sample(role, knot) for _ in range(_DRAWS)]
        if isinstance(gaps[0], tuple) or not all(gap > 0 for gap in gaps):
            raise mistake(getattr(self.model, role), "must be the law of one number above 0")
        return sorted(gaps)[_DRAWS // 2]

    def value(self, size: int, role: str, *arguments: Any) -> Any:
        value = self.sample(role, *arguments)
        if (found := len(flatten(value))) != size:
            problem = f"gives {found} components, but a knot has {size}"
            raise mistake(getattr(self.model, role), problem)
        return value

    def state(self, before: Knot, after: Knot, time: float) -> Any:
        if not hasattr(self.model, "between"):
            return before.value
        state = self.call("between", before, after, time)
        if not all(isinstance(part, int | float | np.number) for part in leaves(state)):
            raise mistake(self.model.between, "must return a number, or a tuple of numbers")
        if len(flatten(state)) < len(flatten(before.value)):
            raise mistake(self.model.between, "must return a knot's components, then any others")
        return as_numpy(state)

    def names(self, state: Any) -> tuple[str, ...]:
        size, subject = len(flatten(state)), f"{type(self.model).__name__}.state_names"
        default = ("x",) if size == 1 else tuple(f"x{k}" for k in range(size))
        names = names_of(self.model, "state_names", default)
        if len(names) != size:
            raise ModelError(f"{subject} must name all {size} components")
        if set(names) & set(ADDED_NAMES):
            raise ModelError(f"{subject} must leave out 'knot' and 'age', which are always added")
        return names + ADDED_NAMES


def _widest(first: Any, later: Any) -> Any:
    """A value whose components are whole numbers only where the `later` ones are too."""
    if isinstance(first, tuple):
        return tuple(_widest(part, later) for part in first)
    return first if isinstance(next(later), int) else float(first)


def _reads_argument(method: Any, position: int) -> bool:
    """Whether any branch of a method could use one of its arguments."""
    code = method.__code__
    if code.co_argcount <= position:
        return True
    name = code.co_varnames[position]
    named = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return name in code.co_cellvars or any(name in leaves(found) for found in named)
