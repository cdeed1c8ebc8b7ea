"""The shapes of an `@smc.model`, from a trial run."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamsmc.modeling.checks import is_degenerate
from streamsmc.modeling.errors import ModelError, mistake
from streamsmc.modeling.records import flatten
from streamsmc.modeling.roles import ROLES
from streamsmc.modeling.simulators import SIMULATED, Simulation, is_simulator, simulation
from streamsmc.modeling.trial import (
    PlainGenerator,
    Trial,
    as_numpy,
    component_names,
    trial_step,
    widest,
)

_TRIALS, _SIMULATED_STEPS = 8, 12


@dataclass(frozen=True)
class Outline:
    """An example of what each method returns (`laws`) and of a draw from it (`values`)."""

    laws: dict[str, Any]
    values: dict[str, Any]
    state: Any  # as the methods receive it: whole-number components are ints
    names: tuple[str, ...]
    input_names: tuple[str, ...]

    @cached_property
    def observation_size(self) -> int:
        return len(flatten(self.values["observation"]))

    @cached_property
    def is_simulated(self) -> bool:
        return isinstance(self.laws["transition"], Simulation)

    @cached_property
    def has_transition_density(self) -> bool:
        return not is_degenerate(self.laws["transition"])

    @cached_property
    def behaviour(self) -> list[float]:
        """Numbers that change when the model's formulas do, but not when only its text does."""
        laws = tuple(self.laws[role] for role in ("initial", "transition", "observation"))
        return [float(number) for number in flatten(laws)]


def outline(model: Any) -> Outline:
    """Outline a model. One particle may stray out of a function's domain, so a few are tried."""
    failures = []
    for seed in range(_TRIALS):
        try:
            return _outline(Trial(model, seed))
        except ModelError as error:
            failures.append(error)
    raise failures[0] from None


def law_at(model: Any, role: str, x: Any, y: Any, step: Any) -> Any:
    """The law that a method stands for, in plain Python, whether it is a simulator or not."""
    if not is_simulator(getattr(model, role)):
        return ROLES[role].call(model, x, y, step)
    if role not in SIMULATED:
        raise ModelError("takes rng, as only initial and transition may; return a distribution")
    return simulation(model, role, x, step, PlainGenerator(0))


def _outline(trial: Trial) -> Outline:
    model, step = trial.model, trial_step(trial.input_names)
    values: dict[str, Any] = {}
    for role, (_, describes) in ROLES.items():
        if getattr(model, role, None) is not None:
            given = values.get("initial"), values.get("observation")
            values[role] = trial.sample(role, *given, step, call=partial(law_at, model, role))
            like = values["initial" if describes == "state" else "observation"]
            trial.require_size(role, values[role], like, f"the {describes}")
    for guess, role in [("proposal", "transition"), ("initial_proposal", "initial")]:
        if guess in values and isinstance(trial.laws[role], Simulation):
            problem = f"needs the density of {role}, which takes rng and so has none"
            raise mistake(getattr(model, guess), problem)
    state = widest(values["initial"], values["transition"])
    if isinstance(trial.laws["transition"], Simulation):
        state = _run_on(trial, state)
    names = component_names(model, len(flatten(state)))
    return Outline(trial.laws, values, state, names, trial.input_names)


@np.errstate(all="ignore")
def _run_on(trial: Trial, state: Any) -> Any:
    """One step may leave a component whole by chance, as `max(0, x)` or a rare jump does."""
    x, step = state, trial_step(trial.input_names)
    with suppress(Exception):  # the steps are made up
        for index in range(1, _SIMULATED_STEPS):
            step = replace(step, index=index, time=np.float64(index))
            x = as_numpy(simulation(trial.model, "transition", x, step, trial.rng).example)
            state = widest(state, x)
    return state
