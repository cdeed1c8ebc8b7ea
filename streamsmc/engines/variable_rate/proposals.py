"""Gaussian proposals for the value of a knot between two others.

`local_proposal` is centred on the curve as it stands, and is cheap. It is seldom accepted when a
knot has several components, which the readings tie together tightly. `fit_laplace` takes one Newton
step from that curve to a Laplace approximation, which is exact for a linear Gaussian model. Neither
reads the knot's present value, so a move and its reverse have the same proposal.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.variable_rate.compiled import Laws
from streamsmc.engines.variable_rate.segments import copy_knot, links
from streamsmc.math import log, sqrt
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.random import generator
from streamsmc.math.special import LOG_SQRT_2PI
from streamsmc.modeling.compiled import TIME
from streamsmc.modeling.kernels import run


class Workspace(NamedTuple):
    proposal: np.ndarray  # [3, field]: a proposed knot between its neighbours
    pair: np.ndarray  # [2, field]
    widths: np.ndarray  # of `local_proposal`
    step: np.ndarray  # a step whose time is free to set
    probe: np.ndarray  # [3, field]: the point that `fit_laplace` started from
    factor: np.ndarray  # L, where L L' is the fitted precision in units of the spreads
    gradient: np.ndarray  # [3, component]: the gradient times the inverse of L, and scratch


def workspace(width: int, step_size: int) -> Workspace:
    size = width - 1
    shapes: tuple = (3, width), (2, width), size, step_size, (3, width), (size, size), (3, size)
    return Workspace(*map(np.zeros, shapes))


@kernel
def local_proposal(
    laws: Laws, work: Workspace, curve: np.ndarray, proposal: np.ndarray, key: int, draw: bool
) -> float:
    """The log density of the middle knot's value, under a Gaussian about the segment `curve`.

    With `draw`, the value is first drawn from it.
    """
    rng, centre, total = generator(key, 2), _state_at(laws, work, curve, proposal[1, 0]), 0.0
    for c in range(len(work.widths)):
        width = work.widths[c]
        if draw:
            proposal[1, 1 + c] = centre[c] + width * rng.normal()
        if width > 0:
            total -= ((proposal[1, 1 + c] - centre[c]) / width) ** 2 / 2 + log(width) + LOG_SQRT_2PI
        elif proposal[1, 1 + c] != centre[c]:
            return -np.inf
    return total


@kernel
def fit_laplace(laws: Laws, steps: np.ndarray, work: Workspace, knots: np.ndarray) -> bool:
    """Fit the law of the middle one of three knots, by finite differences. False if that fails."""
    probe, factor, gradient, rises = work.probe, work.factor, work.gradient[0], work.gradient[1]
    copy_knot(probe, 0, knots, 0)
    copy_knot(probe, 1, knots, 2)
    copy_knot(probe, 2, knots, 2)
    centre = _state_at(laws, work, probe[:2], knots[1, 0])
    probe[1, 0] = knots[1, 0]
    for c in range(len(gradient)):
        probe[1, 1 + c] = centre[c]
    base = _log_links_at(laws, steps, probe, 0, 0.0, 0, 0.0)
    for i in range(len(gradient)):
        rises[i] = _log_links_at(laws, steps, probe, i, 1.0, i, 0.0) - base
        fall = _log_links_at(laws, steps, probe, i, -1.0, i, 0.0) - base
        gradient[i], factor[i, i] = (rises[i] - fall) / 2, -rises[i] - fall
        for j in range(i):
            entry = rises[i] + rises[j] + base - _log_links_at(laws, steps, probe, i, 1.0, j, 1.0)
            for k in range(j):
                entry -= factor[i, k] * factor[j, k]
            factor[i, j] = entry / factor[j, j]
            factor[i, i] -= factor[i, j] ** 2
            gradient[i] -= factor[i, j] * gradient[j]
        if not 0 < factor[i, i] < np.inf:
            return False
        factor[i, i] = sqrt(factor[i, i])
        gradient[i] /= factor[i, i]
    return True


@kernel
def laplace_proposal(laws: Laws, work: Workspace, knots: np.ndarray, key: int, draw: bool) -> float:
    """The log density of the middle knot's value under the latest `fit_laplace`.

    With `draw`, the value is first drawn from it.
    """
    rng, factor, offsets, total = generator(key, 2), work.factor, work.gradient[2], 0.0
    for i in range(len(offsets) - 1, -1, -1):
        start, spread, mean = work.probe[1, 1 + i], laws.spreads[i], work.gradient[0, i]
        for j in range(i + 1, len(offsets)):
            mean -= factor[j, i] * offsets[j]
        if draw:
            knots[1, 1 + i] = start + spread * (mean + rng.normal()) / factor[i, i]
        offsets[i] = (knots[1, 1 + i] - start) / spread
        total += log(factor[i, i] / spread) - (factor[i, i] * offsets[i] - mean) ** 2 / 2
    return total - len(offsets) * LOG_SQRT_2PI


@inline
def _log_links_at(
    laws: Laws, steps: np.ndarray, probe: np.ndarray, i: int, along_i: float, j: int, along_j: float
) -> float:
    """The log of the probe's links, with two components moved by so many spreads."""
    was_i, was_j = probe[1, 1 + i], probe[1, 1 + j]
    probe[1, 1 + i] += along_i * laws.spreads[i]
    probe[1, 1 + j] += along_j * laws.spreads[j]
    value = links(laws, steps, probe, probe[0, 0] if laws.loops[0].looks_ahead else probe[1, 0])
    probe[1, 1 + i], probe[1, 1 + j] = was_i, was_j
    return value


@inline
def _state_at(laws: Laws, work: Workspace, curve: np.ndarray, time: float) -> np.ndarray:
    """The state along a segment at a time, in scratch that the next link overwrites."""
    work.step[TIME], state = time, laws.scratch[1:]
    run(laws.loops[0].state, laws.parameters, work.step, curve, state, laws.scratch[:1], 0)
    return state
