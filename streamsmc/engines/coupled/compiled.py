"""A multirate model's shapes, from a trial run, and its methods as compiled loops."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numba import types
from numba.core.ccallback import CFunc

from streamsmc.math.compiling import inline
from streamsmc.modeling.checks import is_degenerate
from streamsmc.modeling.columns import loader
from streamsmc.modeling.compiled import Compiled, step_type
from streamsmc.modeling.errors import ModelError, mistake
from streamsmc.modeling.kernels import LOOPS, Parts, compile_loop
from streamsmc.modeling.outline import Outline
from streamsmc.modeling.records import flatten, type_of, zeros_like
from streamsmc.modeling.simulators import is_simulator
from streamsmc.modeling.trial import Trial, component_names, trial_step, widest

_CALLS: dict[str, Callable] = {
    "initial": lambda model, u, y, step: model.initial(),
    "transition": lambda model, u, y, step: model.transition(u, step),
    "fast_initial": lambda model, both, y, step: model.fast_initial(both[0], step),
    "fast_transition": lambda model, both, y, step: model.fast_transition(both[0], both[1], step),
    "observation": lambda model, both, y, step: model.observation(both[0], both[1], step),
}
_INLINED = {role: inline(call) for role, call in _CALLS.items()}


@dataclass(frozen=True)
class CoupledOutline(Outline):
    """Its `state` is (u, x)."""

    @property
    def behaviour(self) -> list[float]:
        return [float(number) for number in flatten(tuple(self.laws.values()))]

    @property
    def noiseless(self) -> list[str]:
        """The transitions that have no density."""
        roles = "transition", "fast_transition"
        return [role for role in roles if is_degenerate(self.laws[role])]

    @property
    def has_transition_density(self) -> bool:
        return not self.noiseless


def _outline(model: Any) -> CoupledOutline:
    for role in _CALLS:
        if is_simulator(method := getattr(model, role)):
            raise mistake(method, "takes rng; in a multirate model it must return a distribution")
    trial = Trial(model)
    step, values = trial_step(trial.input_names), {"initial": trial.sample("initial")}
    values["transition"] = trial.sample("transition", u := values["initial"], step)
    x = values["fast_initial"] = trial.sample("fast_initial", u, step)
    for role in ("fast_transition", "observation"):
        values[role] = trial.sample(role, u, x, step)
    trial.require_size("transition", values["transition"], u, "the slow state")
    trial.require_size("fast_transition", values["fast_transition"], x, "the fast state")
    names = component_names(model, len(flatten(u)), stem="u")
    names += component_names(model, len(flatten(x)), "fast_names")
    if len(set(names)) < len(names):
        raise ModelError(f"{type(model).__name__}'s state_names and fast_names must all differ")
    state = widest(u, values["transition"]), widest(x, values["fast_transition"])
    return CoupledOutline(trial.laws, values, state, names, trial.input_names)


class CompiledCoupled(Compiled):
    """Loops are named as in `CompiledModel`. The slow state's are given u, and the rest both."""

    outline: CoupledOutline

    def __init__(self, model: Any) -> None:
        super().__init__(model, _outline)
        self.sizes = [len(flatten(part)) for part in self.outline.state]

    def shapes(self) -> tuple:
        return self.outline.input_names, self.outline.state, *self.outline.values.values()

    def build(self, *loop: Any) -> CFunc:
        (name, role), shapes = loop, self.outline
        y, value = (type_of(zeros_like(shapes.values[r])) for r in ("observation", role))
        given = shapes.state[0] if role in ("initial", "transition") else shapes.state
        row, call = types.Tuple([step_type(len(shapes.input_names)), y]), _INLINED[role]
        kinds = self.kind, row, type_of(given), value
        model, step, state, values = map(loader, kinds)
        built = LOOPS[name](Parts(model, step, state, call, values, call, values))
        method, label = getattr(type(self.model), role), f"coupled.{role}.{name}"
        return compile_loop(built, self.kind, method, label=label, built_in=__file__, variant=kinds)
