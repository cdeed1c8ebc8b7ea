"""Finding which components of a law are angles, however the model wraps them.

A bearing such as `atan2(y, x)` or `heading % 360` jumps by a whole turn somewhere. Bisection
between random states finds such jumps. A distribution of the user's own may instead have a density
that repeats, as von Mises's does.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from streamsmc.modeling.compiled import INPUTS, CompiledModel
from streamsmc.modeling.kernels import run
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.records import flatten, is_record, shaped_like
from streamsmc.modeling.simulators import Simulation
from streamsmc.modeling.trial import PlainGenerator, trial_step

_TURNS = (np.pi, 2 * np.pi, 180.0, 360.0)
_SEGMENTS, _HALVINGS = 96, 44


@np.errstate(all="ignore")
def periods_of(model: CompiledModel, role: str, locations: np.ndarray) -> np.ndarray:
    """Each component's full turn, or 0. `locations` has the field of its mean, or -1."""
    outline = model.outline
    step = np.ones(INPUTS + len(outline.input_names) + outline.observation_size)
    if isinstance(outline.laws[role], Simulation):  # it may never return from a made-up state
        return np.zeros(len(locations))
    near, far = (np.tile(ends, len(locations)) for ends in _segments(model, role))
    fields = np.empty((len(flatten(outline.laws[role])), near.shape[1]))

    def centres(states: np.ndarray) -> np.ndarray:
        run(model.address("fields", role), model.parameters, step, states, fields, fields[0], 0)
        found = fields[locations]
        if (locations < 0).any():  # under one key, a draw is a fixed function of the state
            found[locations < 0] = model.draw(role, step, states, 0)[locations < 0]
        return found

    repeats = [_repeat(leaf) for leaf in leaves(outline.laws[role]) for _ in range(width_of(leaf))]
    return np.where(repeats, repeats, _jumps(centres, near, far, len(locations)))


def width_of(leaf: Any) -> int:
    """How many components a distribution, or a plain number, describes."""
    with np.errstate(all="ignore"):
        return len(flatten(leaf.draw(PlainGenerator(0)))) if is_record(leaf) else 1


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
                getattr(model.model, role)(shaped_like(example, end), step)
            segments.append(ends)
    return np.stack(segments or [np.array([usual, usual])], axis=2)


def _jumps(centres: Callable, near: np.ndarray, far: np.ndarray, size: int) -> list[float]:
    """The segments come once for each component of the law, which each copy watches."""
    watched = np.arange(size).repeat(near.shape[1] // size), np.arange(near.shape[1])
    first, last = centres(near)[watched], centres(far)[watched]
    values = np.array([first, last])
    for _ in range(_HALVINGS):
        between = (near + far) / 2
        found = centres(between)[watched]
        earlier = np.abs(found - first) > np.abs(last - found)
        near, first = np.where(earlier, near, between), np.where(earlier, first, found)
        far, last = np.where(earlier, between, far), np.where(earlier, found, last)
    jumps = np.split(np.abs(last - first), size)
    return list(map(_turn, jumps, np.split(values, size, axis=1)))


def _turn(jumps: np.ndarray, values: np.ndarray) -> float:
    """The jump that is a known turn, or that spans all the values of a sawtooth."""
    for turn in _TURNS:
        if (np.abs(jumps - turn) < 1e-4 * turn).sum() >= 2:
            return turn
    values = np.unique(values[np.isfinite(values)])
    span = np.ptp(values) if len(values) > _SEGMENTS else np.nan
    whole = jumps[(jumps >= span) & (jumps < 1.1 * span)]
    is_sawtooth = len(whole) > _SEGMENTS / 8 and np.diff(values).max() < span / 8
    return float(np.median(whole)) if is_sawtooth else 0.0


def _repeat(leaf: Any) -> float:
    """The least known turn after which a distribution's density repeats, or 0."""
    if not is_record(leaf) or width_of(leaf) > 1:
        return 0.0
    values = [np.float64(leaf.draw(PlainGenerator(seed))) for seed in range(3)]
    here = np.array([leaf.log_density(value) for value in values])
    for turn in _TURNS if np.isfinite(here).all() and np.ptp(here) > 1e-3 else ():
        there = [leaf.log_density(value + turn) for value in values]
        if np.allclose(there, here, rtol=0, atol=1e-6 * np.ptp(here)):
            return turn
    return 0.0
