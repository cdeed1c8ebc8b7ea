"""The shapes of an `@smc.model`, from a trial run."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from streamsmc.modeling.checks import is_degenerate
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.records import flatten
from streamsmc.modeling.roles import ROLES
from streamsmc.modeling.trial import Trial, component_names, trial_step, widest

_TRIALS = 8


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


def _outline(trial: Trial) -> Outline:
    model, step = trial.model, trial_step(trial.input_names)
    values: dict[str, Any] = {}
    for role, (call, describes) in ROLES.items():
        if getattr(model, role, None) is not None:
            given = values.get("initial"), values.get("observation")
            values[role] = trial.sample(role, model, *given, step, call=call)
            like = values["initial" if describes == "state" else "observation"]
            trial.require_size(role, values[role], like, f"the {describes}")
    state = widest(values["initial"], values["transition"])
    names = component_names(model, len(flatten(state)))
    return Outline(trial.laws, values, state, names, trial.input_names)
