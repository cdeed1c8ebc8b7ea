"""The particle filter for a `Multirate` model. A particle holds the knots of its segment.

A collapse is handled as in `filtering.repairs`. A restart draws the whole segment's knots afresh.
"""

import copy
from typing import Any

import numpy as np

from streamsmc.core.engine import Options, new_summaries
from streamsmc.core.health import (
    COLLAPSES_IN_A_ROW,
    EFFECTIVE_SIZE,
    PATIENCE,
    health_of,
    new_totals,
    tally,
)
from streamsmc.core.ring import require_memory
from streamsmc.core.summaries import summarize
from streamsmc.engines.multirate.grid import knot_weights
from streamsmc.math.random import derive
from streamsmc.math.reductions import normalize
from streamsmc.modeling.compiled import INDEX, INPUTS, CompiledModel
from streamsmc.modeling.records import flatten
from streamsmc.smc.draws import resampled
from streamsmc.smc.resampling import effective_size

_SELECT, _DRAW, _GUESS = range(3)


def knot_step(reading: np.ndarray, knot: int, every: int) -> np.ndarray:
    """The step that leads to a knot, with the inputs of the reading at which it is drawn."""
    return np.concatenate([[knot, knot * every, every if knot else 0], reading[INPUTS:]])


class MultirateFilter:
    """The forward half of an `Engine`. Segment s is in slot s % slots of each ring."""

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        self.model, self.options, self.compiled = model, options, CompiledModel(model.model)
        outline = self.compiled.outline
        self.names, self.input_names = outline.names, outline.input_names
        self.observation_size, self.behaviour = outline.observation_size, outline.behaviour
        self.grid = knot_weights(model.every, model.interpolation)
        self.every, self.span = self.grid.shape
        if self.span > 1 and any(isinstance(x, int) for x in flatten(outline.state)):
            raise ValueError(f'interpolation is {model.interpolation!r}; whole numbers need "hold"')

        self.slots, particles = options.capacity // self.every + 2, options.particles
        require_memory(self.slots * particles * (8 * self.span * len(self.names) + 12))
        step_size = INPUTS + len(self.input_names) + self.observation_size
        self.steps = np.zeros((self.slots * self.every, step_size))
        self.knots = np.zeros((self.slots, self.span, len(self.names), particles))
        self.weights = np.full((self.slots, particles), 1 / particles)
        self.ancestors = np.zeros((self.slots, particles), np.uint32)
        self.restarts = np.full(self.slots, -1)  # the step at which a segment was drawn afresh
        self.seed, self.totals = np.array([seed]), new_totals(particles)

    @property
    def state(self) -> dict[str, np.ndarray]:
        names = ("steps", "knots", "weights", "ancestors", "restarts", "seed", "totals")
        return {name: getattr(self, name) for name in names}

    @property
    def health(self) -> tuple[float, float, int]:
        return health_of(self.totals)

    def key(self, step: int, purpose: int) -> int:
        return derive(self.seed[0], step, purpose)

    @np.errstate(all="ignore")
    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        for row, t in enumerate(steps[:, INDEX].astype(int).tolist()):
            self.steps[t % len(self.steps)] = steps[row]
            self._take(t)
            if len(summaries):
                self.summarize_cloud(t, summaries[row])

    def predict(self, steps: np.ndarray) -> np.ndarray:
        twin, summaries = copy.copy(self), new_summaries(len(steps), len(self.names))
        vars(twin).update(copy.deepcopy(self.state))
        twin.filter(steps, summaries)
        return summaries

    def summarize_cloud(self, t: int, out: np.ndarray) -> None:
        slot = t // self.every % self.slots
        summarize(self._between(self.knots[slot], t), self.weights[slot], self.options.tail, out)

    def log_likelihoods(self, knots: np.ndarray, t: int) -> np.ndarray | float:
        """Of step t's reading, given the knots [knot, component, particle] of its segment."""
        step = self.steps[t % len(self.steps)]
        if np.isnan(y := step[-self.observation_size :]).all():
            return 0.0
        return self.compiled.log_density("observation", step, self._between(knots, t), y)

    def _take(self, t: int) -> None:
        slot = t // self.every % self.slots
        knots, weights = self.knots[slot], self.weights[slot]
        if t == 0:
            (knots[:], priors), self.restarts[slot] = self._afresh(t), t
            normalize(priors, weights)
        else:
            if t % self.every == 0:
                self._open(t)
            priors = np.log(weights)
        updated = np.empty_like(weights)
        evidence = normalize(priors + self.log_likelihoods(knots, t), updated)
        collapsed = tally(self.totals, evidence)
        if self.totals[COLLAPSES_IN_A_ROW] > PATIENCE:
            others, priors = self._afresh(t)
            afresh = normalize(priors + self.log_likelihoods(others, t), priors)
            if np.isfinite(afresh) and not afresh <= evidence < np.inf:
                knots[:], updated, evidence, self.restarts[slot] = others, priors, afresh, t
            collapsed = not np.isfinite(evidence)
        if collapsed:
            self.steps[t % len(self.steps), -self.observation_size :] = np.nan
        else:
            weights[:] = updated
        self.totals[EFFECTIVE_SIZE] = effective_size(weights)

    def _open(self, t: int) -> None:
        """Begin a segment: resample if need be, and draw one more knot."""
        segment, slot, count = t // self.every, t // self.every % self.slots, self.options.particles
        weights, ancestors = self.weights[slot - 1], np.arange(count)
        if self.totals[EFFECTIVE_SIZE] < self.options.resample_below * count:
            ancestors = resampled(weights, self.key(segment, _SELECT))
            weights = np.full(count, 1 / count)
        self.weights[slot], self.ancestors[slot], self.restarts[slot] = weights, ancestors, -1
        before = self.knots[slot - 1][..., ancestors]
        self.knots[slot] = [*before[1:], self._draw(t, segment + self.span - 1, before[-1])]

    def _afresh(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        """Knots for step t's segment from the initial law, and their log weights.

        A proposal makes a wide law usable. It takes the reading to be of the first knot alone, and
        so may be too narrow: it draws only half of them, which bounds the weights.
        """
        model, segment, count = self.compiled, t // self.every, self.options.particles
        step = knot_step(self.steps[t % len(self.steps)], segment, self.every)
        first = model.draw("initial", step, self.knots[0, 0], self.key(segment, _DRAW))
        log_weights = np.full(count, -np.log(count))
        guided = model.has("initial_proposal") and self.options.filter == "auto" and count > 1
        if guided and not np.isnan(step[-self.observation_size :]).any():
            guesses = model.draw("initial_proposal", step, first, self.key(t, _GUESS))
            first[:, ::2], share = guesses[:, ::2], (count + 1) // 2 / count
            prior, guess = (
                model.log_density(role, step, first, first)
                for role in ("initial", "initial_proposal")
            )
            log_weights -= np.logaddexp(np.log(1 - share), np.log(share) + guess - prior)
        knots = [first]
        for knot in range(segment + 1, segment + self.span):
            knots.append(self._draw(t, knot, knots[-1]))
        return np.array(knots), log_weights

    def _draw(self, t: int, knot: int, before: np.ndarray) -> np.ndarray:
        step = knot_step(self.steps[t % len(self.steps)], knot, self.every)
        return self.compiled.draw("transition", step, before, self.key(knot, _DRAW))

    def _between(self, knots: np.ndarray, t: int) -> np.ndarray:
        return np.einsum("k,kcp->cp", self.grid[t % self.every], knots, order="C")
