"""A trial run of a variable-rate model in plain Python: its shapes, scales and mistakes."""

import dis
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.modeling.checks import is_degenerate
from streamsmc.modeling.errors import ModelError, mistake
from streamsmc.modeling.laws import draw, leaves
from streamsmc.modeling.records import flatten
from streamsmc.modeling.trial import Trial, as_numpy, component_names, trial_step, trying, widest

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

    @property
    def observation_size(self) -> int:
        return len(flatten(self.observation))


@np.errstate(all="ignore")
def outline(model: Any) -> Outline:
    trial = Trial(model)
    before = Knot(np.float64(0), trial.sample("initial"))
    gap = _usual_gap(trial, "gap", before)
    if hasattr(model, "initial_gap"):
        _usual_gap(trial, "initial_gap", before)
    after = Knot(np.float64(gap), trial.sample("transition", before, np.float64(gap)))
    trial.require_size("transition", after.value, before.value, "a knot")
    if is_degenerate(transition := trial.laws["transition"]):
        raise mistake(model.transition, "has a component with no noise; give each a little")

    step = trial_step(trial.input_names, after.time / 2)
    state = _state(model, before, after, step.time)
    y = trial.sample("observation", state, step)
    behaviour = [float(number) for number in flatten((*trial.laws.values(), state))]
    if hasattr(model, "initial_proposal"):
        guess = trial.sample("initial_proposal", y, step)
        trial.require_size("initial_proposal", guess, before.value, "a knot")

    draws = [flatten(draw(transition, trial.rng)) for _ in range(_DRAWS)]
    spreads = np.median(np.abs(np.diff(np.array(draws, float), axis=0)), axis=0)
    spreads[[isinstance(part, int) for part in flatten(after.value)]] = 0.0
    return Outline(
        knot=Knot(0.0, widest(before.value, after.value)),
        observation=y,
        names=_names(model, state),
        input_names=trial.input_names,
        behaviour=behaviour,
        spreads=spreads,
        looks_ahead=hasattr(model, "between") and _reads_argument(model.between, 2),
        continuous_time=not isinstance(gap, int) and not is_degenerate(trial.laws["gap"]),
    )


def _usual_gap(trial: Trial, role: str, knot: Knot) -> Any:
    gaps = [trial.sample(role, knot) for _ in range(_DRAWS)]
    if isinstance(gaps[0], tuple) or not all(gap > 0 for gap in gaps):
        raise mistake(getattr(trial.model, role), "must be the law of one number above 0")
    return sorted(gaps)[_DRAWS // 2]


def _state(model: Any, before: Knot, after: Knot, time: float) -> Any:
    if not hasattr(model, "between"):
        return before.value
    with trying(model.between):
        state = model.between(before, after, time)
    if not all(isinstance(part, int | float | np.number) for part in leaves(state)):
        raise mistake(model.between, "must return a number, or a tuple of numbers")
    if len(flatten(state)) < len(flatten(before.value)):
        raise mistake(model.between, "must return a knot's components, then any others")
    return as_numpy(state)


def _names(model: Any, state: Any) -> tuple[str, ...]:
    names = component_names(model, len(flatten(state)))
    if set(names) & set(ADDED_NAMES):
        subject = f"{type(model).__name__}.state_names"
        raise ModelError(f"{subject} must leave out 'knot' and 'age', which are always added")
    return names + ADDED_NAMES


def _reads_argument(method: Any, position: int) -> bool:
    """Whether any branch of a method could use one of its arguments."""
    code = method.__code__
    if code.co_argcount <= position:
        return True
    name = code.co_varnames[position]
    named = (step.argval for step in dis.get_instructions(code) if "FAST" in step.opname)
    return name in code.co_cellvars or any(name in leaves(found) for found in named)
