"""Trying a model in plain Python, at states and steps chosen to reach all its branches."""

from contextlib import suppress
from typing import Any

import numpy as np

from streamsmc.learning.kinds import inner_prefix
from streamsmc.modeling.checks import check_law
from streamsmc.modeling.definition import Step
from streamsmc.modeling.discrete import Bernoulli, Categorical
from streamsmc.modeling.laws import draw, log_density
from streamsmc.modeling.records import flatten, is_record
from streamsmc.modeling.trial import PlainGenerator, names_of, trial_step

REFUSALS = (ValueError, ArithmeticError, AssertionError)
_COUNT = 24
_INDICES = (1, 2, 3, 10, 101, 1_000_000, 5)


class Trials:
    """The places, among those tried, at which the given model works."""

    def __init__(self, model: Any) -> None:
        input_names, rng = names_of(model, "input_names", ()), PlainGenerator(0)
        model = _as_plain(model)
        self.places: list[tuple[Any, Step]] = []
        for trial in range(_COUNT):
            index = _INDICES[trial % len(_INDICES)]
            inputs = tuple(np.float64(round(rng.normal() + 0.5)) for _ in input_names)
            step = Step(index, np.float64(index), np.float64(1), inputs)
            with suppress(*REFUSALS, IndexError), np.errstate(all="ignore"):
                # Half of the states are one move on, which spreads out a start that is known.
                law = model.initial()
                law = model.transition(draw(law, rng), step) if trial % 2 else law
                place = _anywhere(law, rng), step
                if _effect(model, [place]):
                    self.places.append(place)

    def effect(self, model: Any) -> list[float] | None:
        """Draws from a model's laws, and their densities. None if any law makes no sense."""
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


def _as_plain(model: Any) -> Any:
    return _Layers(model, prefix) if (prefix := inner_prefix(model)) else model


def _effect(model: Any, places: list[tuple[Any, Step]]) -> list[float] | None:
    laws, rng, numbers = [model.initial()], PlainGenerator(0), []
    for state, step in places:
        laws += [model.transition(state, step), model.observation(state, step)]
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
