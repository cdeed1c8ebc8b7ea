"""Which components of the state are angles, from trial runs in plain Python.

One is an angle if the model says so, if its law repeats after a turn, if the transition wraps it,
or if it starts anywhere on one turn and nothing tells the turns apart. Under one seed a draw is a
fixed function of the state, so that can be seen whatever the law.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from streamsmc.modeling.checks import width_of
from streamsmc.modeling.continuous import Normal, Uniform
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.laws import draw, leaves
from streamsmc.modeling.records import flatten, is_record, shaped_like
from streamsmc.modeling.simulators import PlainGenerator, law_at
from streamsmc.modeling.trial import trial_step

TURNS = (np.pi, 2 * np.pi, 180.0, 360.0)
_SWEEP = np.linspace(-0.73, 1.27, 17)  # two turns, which even a single `if` wraps
_FEW = 16  # components, up to which each is tried by itself


@np.errstate(all="ignore")
def find_circles(outline: Any) -> np.ndarray:
    """[2, component]: each angle's full turn, or 0, and the least value that it is reported as."""
    circles, usual = np.zeros((2, len(outline.names))), np.array(flatten(outline.state), float)
    move, read = (_one_draw(outline, role) for role in ("transition", "observation"))
    # A simulator may count things in floats, and never return from a fraction of one.
    drawn = np.array(flatten(outline.values["transition"]), float)
    is_real = np.array([isinstance(x, float) for x in flatten(outline.state)])
    is_real &= drawn % 1 != 0 if outline.is_simulated else True
    is_bounded = len(usual) <= _FEW or np.abs(move(usual + 1000.0 * is_real)) <= max(TURNS)
    starts, moves = (_by_component(outline.laws[role]) for role in ("initial", "transition"))
    for k in np.flatnonzero(is_real).tolist():
        axis = np.arange(len(usual)) == k
        if (is_bounded & axis).any():
            circles[:, k] = _wrapping(move, usual, axis)
        if not circles[0, k] and (turn := repeats_after(moves[k])):
            circles[:, k] = _usual_range(turn)
        if not circles[0, k] and isinstance(starts[k], Uniform):
            shift = (turn := starts[k].upper - starts[k].lower) * axis
            is_turn = np.isclose(turn, TURNS).any() and np.allclose(
                read(usual + shift), read(usual)
            )
            if is_turn and np.allclose(move(usual + shift), move(usual) + shift):
                circles[:, k] = turn, starts[k].lower
    for k, turn in _declared(outline.subject, outline.names).items():
        if not np.isclose(circles[0, k], turn):
            circles[:, k] = _usual_range(turn)
    return circles


def repeats_after(law: Any) -> float:
    """The least known turn after which a distribution's density repeats, or 0."""
    if not is_record(law) or type(law).__module__ == Normal.__module__ or width_of(law) > 1:
        return 0.0
    values = [law.draw(PlainGenerator(seed)) for seed in range(3)]

    def densities(shift: float) -> np.ndarray:
        shifted = (shaped_like(x, np.array(flatten(x), float) + shift) for x in values)
        return np.array([law.log_density(x) for x in shifted])

    here = densities(0.0)
    for turn in TURNS if np.isfinite(here).all() and np.ptp(here) > 1e-3 else ():
        if np.allclose(densities(turn), here, rtol=0, atol=1e-6 * np.ptp(here)):
            return turn
    return 0.0


def _wrapping(transition: Callable, usual: np.ndarray, axis: np.ndarray) -> tuple[float, float]:
    """The circle round which a component's next value goes once, as its present one does."""

    def move(value: float) -> float:
        return transition(np.where(axis, value, usual))[axis][0]

    start = move(0.3)
    for turn in TURNS:
        if abs(move(0.3 + turn) - start) < 1e-9 * turn:
            values = np.array([move(share * turn) for share in _SWEEP]) / turn
            rises = np.diff(values) % 1
            if np.ptp(values) > 0.75 and (rises < 0.5).all() and np.isclose(rises.sum(), 2):
                return turn, -turn / 2 * (values.mean() < 0.25)
    return 0.0, 0.0


def _usual_range(turn: float) -> tuple[float, float]:
    return turn, -np.pi * np.isclose(turn, 2 * np.pi)


def _declared(model: Any, names: tuple[str, ...]) -> dict[int, float]:
    periods = getattr(model, "state_periods", {})
    if not isinstance(periods, Mapping) or not all(
        name in names and isinstance(turn, Real) and 0 <= float(turn) < np.inf
        for name, turn in periods.items()
    ):
        raise ModelError(
            f"{type(model).__name__}.state_periods is {periods!r}; it must map names of the "
            f"state to their full turns, as in {{{names[0]!r}: 360}}"
        )
    return {names.index(name): float(turn) for name, turn in periods.items()}


def _one_draw(outline: Any, role: str) -> Callable[[np.ndarray], np.ndarray]:
    kinds, step = list(map(type, flatten(outline.state))), trial_step(outline.input_names)

    def at(numbers: np.ndarray) -> np.ndarray:
        typed = (int(x) if kind is int else x for kind, x in zip(kinds, numbers, strict=True))
        try:
            law = law_at(outline.subject, role, shaped_like(outline.state, typed), None, step)
            return np.array(flatten(draw(law, PlainGenerator(0))), float)
        except Exception:  # the state is made up
            return np.full(len(flatten(outline.values[role])), np.nan)

    return at


def _by_component(law: Any) -> list[Any]:
    return [leaf for leaf in leaves(law) for _ in range(width_of(leaf))]
