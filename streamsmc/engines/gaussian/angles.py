"""Finding which components of a law are angles, however the model wraps them.

A bearing such as `atan2(y, x)` or `heading % 360` jumps by a whole turn somewhere. Bisection
between random states finds such jumps. A distribution of the user's own may instead have a density
that repeats, as von Mises's does.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from streamsmc.modeling.checks import width_of
from streamsmc.modeling.circles import TURNS, repeats_after
from streamsmc.modeling.compiled import INPUTS, CompiledModel
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.records import flatten, shaped_like
from streamsmc.modeling.simulators import Simulation
from streamsmc.modeling.trial import trial_step

_SEGMENTS, _HALVINGS = 96, 44
_FEW = 16  # components. Among more, only those that stay within bounds are looked at


@np.errstate(all="ignore")
def periods_of(model: CompiledModel, role: str, locations: np.ndarray) -> np.ndarray:
    """Each component's full turn, or 0. `locations` has the field of its mean, or -1."""
    outline = model.outline
    step = np.ones(INPUTS + len(outline.input_names) + outline.observation_size)
    if isinstance(outline.laws[role], Simulation):  # it may never return from a made-up state
        return outline.circles[0]

    def centres(states: np.ndarray) -> np.ndarray:
        found = model.fields(role, step, states)[locations]
        if (locations < 0).any():  # under one key, a draw is a fixed function of the state
            found[locations < 0] = model.draw(role, step, states, 0)[locations < 0]
        return found

    segments, turns = _segments(model, role), np.zeros(len(locations))
    is_bounded = (np.abs(centres(segments[0])) <= max(TURNS)).all(axis=1)
    for k in np.flatnonzero(is_bounded | (len(locations) <= _FEW)):
        turns[k] = _jump(lambda states, k=k: centres(states)[k], *segments)
    repeats = [
        repeats_after(leaf) for leaf in leaves(outline.laws[role]) for _ in range(width_of(leaf))
    ]
    return np.where(repeats, repeats, turns)


def _segments(model: CompiledModel, role: str) -> np.ndarray:
    """Ends [2, component, segment], around a likely state or the origin, and of many lengths.

    Each end is first tried in Python, as compiled code would read past the end of a user's array.
    """
    rng, example = np.random.RandomState(0), model.outline.state
    usual, step = np.array(flatten(example), float), trial_step(model.outline.input_names)
    segments = []
    for number, size in enumerate(np.geomspace(0.3, 3000, _SEGMENTS)):
        ends = number % 2 * usual + size * (np.abs(usual) + 1) * rng.normal(size=(2, len(usual)))
        with suppress(Exception):
            for end in ends:
                getattr(model.outline.subject, role)(shaped_like(example, end), step)
            segments.append(ends)
    return np.stack(segments or [np.array([usual, usual])], axis=2)


def _jump(centres: Callable, near: np.ndarray, far: np.ndarray) -> float:
    """Narrow each segment down to where one component changes most."""
    first, last = values = np.array([centres(near), centres(far)])
    for _ in range(_HALVINGS):
        between = (near + far) / 2
        found = centres(between)
        earlier = np.abs(found - first) > np.abs(last - found)
        near, first = np.where(earlier, near, between), np.where(earlier, first, found)
        far, last = np.where(earlier, between, far), np.where(earlier, found, last)
    return _turn(np.abs(last - first), values)


def _turn(jumps: np.ndarray, values: np.ndarray) -> float:
    """The jump that is a known turn, or that spans all the values of a sawtooth."""
    for turn in TURNS:
        if (np.abs(jumps - turn) < 1e-4 * turn).sum() >= 2:
            return turn
    values = np.unique(values[np.isfinite(values)])
    span = np.ptp(values) if len(values) > _SEGMENTS else np.nan
    whole = jumps[(jumps >= span) & (jumps < 1.1 * span)]
    is_sawtooth = len(whole) > _SEGMENTS / 8 and np.diff(values).max() < span / 8
    return float(np.median(whole)) if is_sawtooth else 0.0
