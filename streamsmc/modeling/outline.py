"""The shapes of an `@smc.model`, from a trial run."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from streamsmc.modeling.checks import is_degenerate, width_of
from streamsmc.modeling.circles import find_circles
from streamsmc.modeling.composite import Detections
from streamsmc.modeling.errors import ModelError, mistake
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.records import flatten, is_record
from streamsmc.modeling.roles import ROLES
from streamsmc.modeling.simulators import Simulation, law_at, simulation
from streamsmc.modeling.tables import Table, has_large_table, views
from streamsmc.modeling.trial import (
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
    subject: Any = None  # the one of the model's `views` that was run
    has_arrays: bool = False

    @cached_property
    def observation_size(self) -> int:
        return len(flatten(self.values["observation"]))

    @cached_property
    def circles(self) -> np.ndarray:
        """[2, component]: an angle's full turn, or 0, and the least value of its range."""
        return find_circles(self)

    @cached_property
    def detection_size(self) -> int:
        """The components of one detection, where a reading is a scan of them; otherwise 0."""
        law = self.laws["observation"]
        return width_of(law.target) if isinstance(law, Detections) else 0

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
    """Outline a model with its tables as tuples; or as arrays, if it needs or suits those."""
    found = None
    for view in views(model):
        try:
            found = _outline_view(view)
        except ModelError as error:
            failure = error
            continue
        if view is not model or not (found.has_arrays or has_large_table(model)):
            break
    if found is None:
        raise failure from None
    return found


def with_indices(model: Any) -> Any:
    """The model; or, if it indexes by a table, a copy whose tables of whole numbers are arrays."""
    whole = [n for n, v in vars(model).items() if isinstance(v, Table) and v.given_as.kind != "f"]
    if not whole or hasattr(model, "_engine"):
        return model
    subject, found = outline(model).subject, copy(model)
    for name in whole:
        if np.asarray(table := getattr(subject, name)).dtype.kind != "f":
            vars(found)[name] = table
    return found


def _outline_view(model: Any) -> Outline:
    """One particle may stray out of a function's domain, so a few are tried."""
    failures = []
    for seed in range(_TRIALS):
        try:
            return _outline(Trial(model, seed, takes_arrays=is_record(model)))
        except ModelError as error:
            failures.append(error)
    raise failures[0] from None


def _outline(trial: Trial) -> Outline:
    model, step = trial.model, trial_step(trial.input_names)
    values: dict[str, Any] = {}
    for role, (_, describes) in ROLES.items():
        if getattr(model, role, None) is not None:
            given = values.get("initial"), values.get("observation")
            values[role] = trial.sample(role, *given, step, call=partial(law_at, model, role))
            like = values["initial" if describes == "state" else "observation"]
            trial.require_size(role, values[role], like, f"the {describes}")
    for role, law in trial.laws.items():
        is_reading = ROLES[role].describes == "observation" and not isinstance(law, tuple)
        if not is_reading and any(isinstance(leaf, Detections) for leaf in leaves(law)):
            raise mistake(getattr(model, role), "gives Detections, which must be a whole reading")
    for guess, role in [("proposal", "transition"), ("initial_proposal", "initial")]:
        if guess in values and isinstance(trial.laws[role], Simulation):
            problem = f"needs the density of {role}, which takes rng and so has none"
            raise mistake(getattr(model, guess), problem)
    state = widest(values["initial"], values["transition"])
    if isinstance(trial.laws["transition"], Simulation):
        state = _run_on(trial, state)
    names = component_names(model, len(flatten(state)))
    return Outline(trial.laws, values, state, names, trial.input_names, model, trial.met_arrays)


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
