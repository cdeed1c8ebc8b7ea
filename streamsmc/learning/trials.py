"""Trying a model in plain Python, at states and steps chosen to reach all its branches."""

import inspect
from contextlib import suppress
from typing import Any

import numpy as np

from streamsmc.engines.vectorized.calls import effect_of
from streamsmc.learning.kinds import inner_prefix, is_simulated, is_vectorized
from streamsmc.modeling.checks import check_law
from streamsmc.modeling.definition import Step
from streamsmc.modeling.discrete import Bernoulli, Categorical
from streamsmc.modeling.laws import draw, log_density
from streamsmc.modeling.outline import with_indices
from streamsmc.modeling.records import flatten, is_record
from streamsmc.modeling.simulators import PlainGenerator, Simulation, law_at
from streamsmc.modeling.trial import names_of, trial_step

REFUSALS = (ValueError, ArithmeticError, AssertionError)
_COUNT = 24
_INDICES = (1, 2, 3, 10, 101, 1_000_000, 5)


class Trials:
    """The places, among those tried, at which the given model works."""

    def __init__(self, model: Any) -> None:
        input_names, rng = names_of(model, "input_names", ()), PlainGenerator(0)
        model, count = _as_plain(model), 0 if is_vectorized(model) else _COUNT
        self.places: list[tuple[Any, Step]] = []
        for trial in range(count):
            index = _INDICES[trial % len(_INDICES)]
            inputs = tuple(np.float64(round(rng.normal() + 0.5)) for _ in input_names)
            step = Step(index, np.float64(index), np.float64(1), inputs)
            with suppress(*REFUSALS, IndexError), np.errstate(all="ignore"):
                # Half of the states are one move on, which spreads out a start that is known.
                law = law_at(model, "initial", None, None, step)
                law = law_at(model, "transition", draw(law, rng), None, step) if trial % 2 else law
                place = _anywhere(law, rng), step
                if _effect(model, [place]):
                    self.places.append(place)

    def effect(self, model: Any) -> list[float] | None:
        """Draws from a model's laws, and their densities. None if any law makes no sense."""
        if is_vectorized(model):
            return effect_of(model)
        try:
            with np.errstate(all="ignore"):
                return _effect(_as_plain(model), self.places)
        except REFUSALS:
            return None


class _Layers:
    """All the laws of a model in two layers, as if of a plain one whose state is (u, x)."""

    def __init__(self, model: Any, prefix: str) -> None:
        self.model = model
        self.start, self.move = (
            getattr(model, prefix + role) for role in ("initial", "transition")
        )

    def initial(self) -> Any:
        law, step = self.model.initial(), trial_step(names_of(self.model, "input_names", ()))
        return law, self.start(draw(law, PlainGenerator(0)), step)

    def transition(self, state: Any, step: Step) -> Any:
        return self.model.transition(state[0], step), self.move(*state, step)

    def observation(self, state: Any, step: Step) -> Any:
        return self.model.observation(*state, step), self.start(state[0], step)


class _Watchful(PlainGenerator):
    """It checks the laws that draw from it. A simulator never returns them, so nothing else can."""

    def __init__(self) -> None:
        source, checked = PlainGenerator(0).uniform, set()

        def uniform() -> float:
            frame = inspect.currentframe()
            while (frame := frame and frame.f_back) and frame.f_code is not _effect.__code__:
                law = frame.f_locals.get("self") if frame.f_code.co_name == "draw" else None
                if is_record(law) and not isinstance(law, Simulation) and frame not in checked:
                    checked.add(frame)
                    check_law(law)
            return source()

        self.uniform = uniform


def _as_plain(model: Any) -> Any:
    return _Layers(model, prefix) if (prefix := inner_prefix(model)) else with_indices(model)


def _effect(model: Any, places: list[tuple[Any, Step]]) -> list[float] | None:
    laws, numbers = [law_at(model, "initial", None, None, None)], []
    rng = _Watchful() if is_simulated(model) else PlainGenerator(0)
    for state, step in places:
        laws += [law_at(model, role, state, None, step) for role in ("transition", "observation")]
    for law in laws:
        check_law(law)
        value = draw(law, rng)
        numbers += flatten((value, log_density(law, value)))
    return None if np.isnan(numbers).any() else numbers


def _anywhere(law: Any, rng: PlainGenerator) -> Any:
    """A draw in which every choice is as likely as another, so that rare regimes are reached."""
    if isinstance(law, tuple):
        return tuple(_anywhere(part, rng) for part in law)
    if isinstance(law, Categorical | Bernoulli):
        return int(rng.uniform() * len(getattr(law, "probabilities", (0, 1))))
    return law.draw(rng) if is_record(law) else law
