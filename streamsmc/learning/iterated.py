"""Iterated filtering (IF2; Ionides, Nguyen, Atchade, Stoev and King, 2015). It needs no density.

Each particle carries parameters of its own, which take a random walk along the series. Resampling
keeps those that explain the readings, and the next pass starts from the swarm that is left. As the
walk cools, the swarm gathers at the likeliest values.

Over one pass the walk's covariance is `heat` times the inverse of the information, which is found
from the log-likelihood. So it has the size and shape of the peak, and needs no tuning.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.health import collapse_level
from streamsmc.learning.curvature import Peak
from streamsmc.learning.series import Series
from streamsmc.learning.verdict import is_likelier
from streamsmc.math import log
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run
from streamsmc.smc.draws import normals
from streamsmc.smc.resampling import systematic

_HOTTEST, _COOLING, _COLDEST = 4.0, 0.85, 0.5
_JOLTS = 40  # the most steps that the walk takes in a pass
_SURVEYS = (0, 6)  # the passes before which the peak is measured
_GUESSES = ("initial_proposal", "proposal")


class Loops(NamedTuple):
    """Addresses. A guess is a proposal's, or 0."""

    initial: int
    transition: int
    initial_guess: int
    guess: int
    likelihood: int
    observation_size: int


class IteratedFiltering:
    """As the updates of `updates`, but it goes on from its swarm rather than from the point."""

    momentum = False

    def __init__(self, series: Series, point: np.ndarray, particles: int, seed: int) -> None:
        self.series, self.space, self.seed, self.passes = series, series.space, seed, 0
        model = series.compiled
        self.loops = Loops._make(
            [model.address("draw", role) for role in ("initial", "transition")]
            + [model.address("propose", role) if model.has(role) else 0 for role in _GUESSES]
            + [model.address("density_at", "observation"), series.observation_size]
        )
        self.swarm = np.tile(point, (particles, 1))
        self.states = np.zeros((particles, len(model.outline.names)))

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        space, means = self.space, []
        if self.passes in _SURVEYS:
            self.axes = self._survey(point)
        spans = np.array_split(self.series.steps, min(_JOLTS, len(self.series.steps)))
        walk = self.axes * np.sqrt(max(_HOTTEST * _COOLING**self.passes, _COLDEST) / len(spans))
        self.passes += 1
        for k, steps in enumerate(spans):
            key = derive(self.seed, self.passes, k)
            swarm = space.clip(self.swarm + normals(key, len(self.swarm), len(walk)) @ walk)
            given = self.series.compiled.parameters.copy(), space.cells, space.values(swarm)
            self.swarm = swarm[_filter(self.loops, *given, steps, key, self.states)]
            means.append(self.swarm.mean(axis=0))
        target = np.mean(means, axis=0)  # the last alone would favour the end of the series
        return self.series.log_likelihood(point), point if space.model(target) is None else target

    def _survey(self, point: np.ndarray) -> np.ndarray:
        """Moves of one standard error. There are none in the directions that are flat."""
        peak = Peak(self.series, point)
        axes = peak.principal_axes(1)[0] / np.sqrt(2 * peak.fall)
        return axes / np.abs(axes[:, self.space.curved]).max(axis=1, initial=1.0, keepdims=True)


def keep_signs(series: Series, point: np.ndarray) -> np.ndarray:
    """In `x + scale * rng.normal()` either sign will do, so give each parameter its first one."""
    for k in np.flatnonzero((point * series.space.start < 0) & ~series.space.curved):
        mirrored = np.where(np.arange(len(point)) == k, -point, point)
        point = point if is_likelier(series, point, mirrored) else mirrored
    return point


@kernel
def _filter(
    loops: Loops,
    parameters: np.ndarray,
    cells: np.ndarray,
    values: np.ndarray,
    steps: np.ndarray,
    key: int,
    states: np.ndarray,
) -> np.ndarray:
    """Filter `states` [particle, component], each with its row of `values` in those `cells`.

    Returns the row that each particle has come to have. A reading that none explains is skipped.
    """
    count, size = states.shape
    rows, others, chosen = np.arange(count), np.arange(count), np.empty(count, np.uint32)
    moved, gain = np.empty((count, size)), np.empty(1)
    gains, weights = np.empty(count), np.empty(count)
    for t in range(len(steps)):
        step, y, missing = steps[t], steps[t, steps.shape[1] - loops.observation_size :], 0
        for value in y:
            missing += value != value
        guess = 0 if missing else loops.guess if step[INDEX] else loops.initial_guess
        law = guess if guess else loops.transition if step[INDEX] else loops.initial
        for i in range(count):
            for k in range(len(cells)):
                parameters[cells[k]] = values[rows[i], k]
            run(law, parameters, step, states[i], moved[i], gain, derive(key, t + 1, i))
            gains[i] = gain[0] if guess else 0.0
            if missing < len(y):
                run(loops.likelihood, parameters, step, moved[i], y, gain, i)
                gains[i] += gain[0]
        evidence = normalize(gains, weights) - log(count)
        if not collapse_level(len(y)) <= evidence < np.inf:
            weights[:] = 1 / count
        systematic(weights, derive(key, t + 1, count), chosen)
        for i in range(count):
            others[i] = rows[chosen[i]]
            for k in range(size):
                states[i, k] = moved[chosen[i], k]
        rows, others = others, rows
    return rows
