"""Gaussian proposals for the value of a knot between two others.

`near` is about the curve as it stands, and cheap. It seldom hits the mark when a knot has several
components, which the readings tie together tightly. `fit` takes one Newton step from that curve to
a Gaussian that is exact for a linear Gaussian model. Neither reads the knot's present value, so a
move and its reverse have the same proposal.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.segments import links, put
from streamsmc.math import log, sqrt
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import generator
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.modeling.compiled import TIME
from streamsmc.modeling.kernels import run


class Workspace(NamedTuple):
    offer: np.ndarray  # [3, field]: a proposed knot between its neighbours
    pair: np.ndarray  # [2, field]
    widths: np.ndarray  # of `near`
    step: np.ndarray  # a step whose time is free to set
    probe: np.ndarray  # [3, field]: the point that `fit` started from
    factor: np.ndarray  # L, where L L' is the fitted precision in units of the spreads
    pull: np.ndarray  # [3, component]: the gradient times the inverse of L, and scratch


def workspace(width: int, step_size: int) -> Workspace:
    size = width - 1
    shapes: tuple = (3, width), (2, width), size, step_size, (3, width), (size, size), (3, size)
    return Workspace(*map(np.zeros, shapes))


@kernel
def near(
    laws: Laws, work: Workspace, curve: np.ndarray, offer: np.ndarray, key: int, fresh: bool
) -> float:
    """The log density of the offer's middle value about a segment's curve. Draws it if `fresh`."""
    rng, centre, total = generator(key, 2), _follow(laws, work, curve, offer[1, 0]), 0.0
    for c in range(len(work.widths)):
        width = work.widths[c]
        if fresh:
            offer[1, 1 + c] = centre[c] + width * rng.normal()
        if width > 0:
            total -= ((offer[1, 1 + c] - centre[c]) / width) ** 2 / 2 + log(width) + LOG_SQRT_2PI
        elif offer[1, 1 + c] != centre[c]:
            return -np.inf
    return total


@kernel
def fit(laws: Laws, steps: np.ndarray, work: Workspace, knots: np.ndarray) -> bool:
    """Fit the law of the middle one of three knots, by finite differences. False if that fails."""
    probe, factor, pull, rises = work.probe, work.factor, work.pull[0], work.pull[1]
    put(probe, 0, knots, 0)
    put(probe, 1, knots, 2)
    put(probe, 2, knots, 2)
    centre = _follow(laws, work, probe[:2], knots[1, 0])
    probe[1, 0] = knots[1, 0]
    for c in range(len(pull)):
        probe[1, 1 + c] = centre[c]
    base = _height(laws, steps, probe, 0, 0.0, 0, 0.0)
    for i in range(len(pull)):
        rises[i] = _height(laws, steps, probe, i, 1.0, i, 0.0) - base
        fall = _height(laws, steps, probe, i, -1.0, i, 0.0) - base
        pull[i], factor[i, i] = (rises[i] - fall) / 2, -rises[i] - fall
        for j in range(i):
            entry = rises[i] + rises[j] + base - _height(laws, steps, probe, i, 1.0, j, 1.0)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry / factor[j, j]
            factor[i, i] -= factor[i, j] ** 2
            pull[i] -= factor[i, j] * pull[j]
        if not 0 < factor[i, i] < np.inf:
            return False
        factor[i, i] = sqrt(factor[i, i])
        pull[i] /= factor[i, i]
    return True


@kernel
def fitted(laws: Laws, work: Workspace, knots: np.ndarray, key: int, fresh: bool) -> float:
    """The log density of the middle knot's value under the latest `fit`. Draws it if `fresh`."""
    rng, factor, offsets, total = generator(key, 2), work.factor, work.pull[2], 0.0
    for i in range(len(offsets) - 1, -1, -1):
        start, spread, mean = work.probe[1, 1 + i], laws.spreads[i], work.pull[0, i]
        for j in range(i + 1, len(offsets)):
            mean -= factor[j, i] * offsets[j]
        if fresh:
            knots[1, 1 + i] = start + spread * (mean + rng.normal()) / factor[i, i]
        offsets[i] = (knots[1, 1 + i] - start) / spread
        total += log(factor[i, i] / spread) - (factor[i, i] * offsets[i] - mean) ** 2 / 2
    return total - len(offsets) * LOG_SQRT_2PI


@inline
def _height(
    laws: Laws, steps: np.ndarray, probe: np.ndarray, i: int, along_i: float, j: int, along_j: float
) -> float:
    """The log of the probe's links, with two components moved by so many spreads."""
    was_i, was_j = probe[1, 1 + i], probe[1, 1 + j]
    probe[1, 1 + i] += along_i * laws.spreads[i]
    probe[1, 1 + j] += along_j * laws.spreads[j]
    height = links(laws, steps, probe, probe[0, 0] if laws.loops[0].looks_ahead else probe[1, 0])
    probe[1, 1 + i], probe[1, 1 + j] = was_i, was_j
    return height


@inline
def _follow(laws: Laws, work: Workspace, curve: np.ndarray, time: float) -> np.ndarray:
    """The state along a segment at a time, in scratch that the next link overwrites."""
    work.step[TIME], state = time, laws.scratch[1:]
    run(laws.loops[0].state, laws.parameters, work.step, curve, state, laws.scratch[:1], 0)
    return state
