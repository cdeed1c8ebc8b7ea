"""The particle filter and backward simulation for a `Multirate` model.

A particle holds the knots of its segment. Splicing its past onto a path's later knots changes the
state during the next few segments, so their readings enter the odds with the transition density.
"""

import copy
from typing import Any

import numpy as np

from streamsmc.filtering.engine import Options
from streamsmc.filtering.resampling import systematic
from streamsmc.filtering.summaries import summarize
from streamsmc.marginalized.multirate import interpolate, knot_weights, refuse_others
from streamsmc.math.random import derive, fill_uniform
from streamsmc.math.reductions import normalize
from streamsmc.modeling.compiled import INDEX, INPUTS, CompiledModel
from streamsmc.modeling.records import flatten

_MOVES = {"backward": 2, "genealogy": 0}
_RESAMPLE, _MOVE, _BACKWARD = range(3)


def knot_step(reading: np.ndarray, knot: int, every: int) -> np.ndarray:
    """The step that leads to a knot, with the inputs of the reading at which it is drawn."""
    return np.concatenate([[knot, knot * every, every if knot else 0], reading[INPUTS:]])


class MultirateEngine:
    def __init__(self, model: Any, options: Options, seed: int) -> None:
        refuse_others(options, tuple(_MOVES), "a multirate model")
        self.model, self.options, self._compiled = model, options, CompiledModel(model.model)
        outline = self._compiled.outline
        self.names, self.input_names = outline.names, outline.input_names
        self.observation_size, self.behaviour = outline.observation_size, outline.behaviour
        self._grid = knot_weights(model.every, model.interpolation)
        if self._grid.shape[1] > 1 and any(isinstance(x, int) for x in flatten(outline.state)):
            raise ValueError(f'interpolation is {model.interpolation!r}; whole numbers need "hold"')
        if options.method == "backward" and not outline.has_transition_density:
            raise ValueError('method is "backward"; a transition with no noise needs "genealogy"')
        slots, particles = options.capacity // model.every + 2, options.particles
        width = INPUTS + len(self.input_names) + self.observation_size
        self._seed = np.array(seed)
        self._steps = np.zeros((slots * model.every, width))
        self._knots = np.zeros((slots, self._grid.shape[1], len(self.names), particles))
        self._weights = np.full((slots, particles), 1 / particles)
        self._ancestors = np.zeros((slots, particles), np.uint32)
        self._health = np.array([0.0, particles, 0.0])

    @property
    def state(self) -> dict[str, np.ndarray]:
        names = ("seed", "steps", "knots", "weights", "ancestors", "health")
        return {name: getattr(self, f"_{name}") for name in names}

    @property
    def health(self) -> tuple[float, float, int]:
        return float(self._health[0]), float(self._health[1]), int(self._health[2])

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        for t, step in enumerate(steps):
            index = int(step[INDEX])
            segment, phase = divmod(index, len(self._grid))
            self._steps[index % len(self._steps)] = step
            if phase == 0:
                self._open(segment, step)
            slot = segment % len(self._knots)
            weights, states = self._weights[slot], self._between(self._knots[slot], index)
            with np.errstate(divide="ignore"):
                fit = normalize(np.log(weights) + self._fit(states, index), weights)
            self._health += (fit, 0, 0) if np.isfinite(fit) else (0, 0, 1)
            self._health[1] = 1 / np.sum(weights**2)
            if len(summaries):
                summarize(states, weights, self.options.tail, summaries[t])

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        out, tail = np.empty((stop - first, 4, len(self.names))), self.options.tail
        sampled = min(stop, count - 1)  # the filter has the newest step exactly
        if sampled > first:
            even = np.full(self.options.particles, 1 / self.options.particles)
            for t, states in enumerate(self._sample(first, sampled, count, len(even))):
                summarize(np.ascontiguousarray(states), even, tail, out[t])
        if stop == count:
            slot = (count - 1) // len(self._grid) % len(self._knots)
            summarize(self._between(self._knots[slot], sampled), self._weights[slot], tail, out[-1])
        return out

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        return self._sample(first, stop, count, self.options.paths).transpose(0, 2, 1)

    def predict(self, steps: np.ndarray) -> np.ndarray:
        twin, summaries = copy.copy(self), np.empty((len(steps), 4, len(self.names)))
        vars(twin).update({f"_{name}": array.copy() for name, array in self.state.items()})
        twin.filter(steps, summaries)
        return summaries

    def _open(self, segment: int, step: np.ndarray) -> None:
        (every, span), slot, seed = self._grid.shape, segment % len(self._knots), int(self._seed)
        knots, weights, ancestors = self._knots[slot], self._weights[slot], self._ancestors[slot]
        weights[:], ancestors[:] = self._weights[slot - 1], np.arange(len(weights))
        if self._health[1] < self.options.resample_below * len(weights):
            systematic(weights, derive(seed, segment, _RESAMPLE), ancestors)
            weights[:] = 1 / len(weights)
        knots[:] = self._knots[slot - 1][..., ancestors]
        for k in range(segment + span - 1 if segment else 0, segment + span):
            role, key = "transition" if k else "initial", derive(seed, k, _MOVE)
            drawn = self._compiled.draw(role, knot_step(step, k, every), knots[-1], key)
            knots[:] = np.concatenate([knots[1:], drawn[None]])

    def _between(self, knots: np.ndarray, index: int) -> np.ndarray:
        return np.einsum("k,kcp->cp", self._grid[index % len(self._grid)], knots, order="C")

    def _fit(self, states: np.ndarray, index: int) -> np.ndarray | float:
        step = self._steps[index % len(self._steps)]
        y = step[-self.observation_size :]
        if np.isnan(y).all():
            return 0.0
        return self._compiled.log_density("observation", step, states, y)

    def _sample(self, first: int, stop: int, count: int, paths: int) -> np.ndarray:
        """States [step, component, path]."""
        every, span = self._grid.shape
        oldest, newest = first // every, (count - 1) // every
        knots = np.empty((newest - oldest + span, len(self.names), paths))
        for segment in range(newest, oldest - 1, -1):
            slot, row = segment % len(self._knots), segment - oldest
            key = derive(derive(int(self._seed), count, _BACKWARD), segment, 0)
            if segment == newest:
                chosen = _pick(self._weights[slot], key, paths)
            elif moves := _MOVES[self.options.method]:
                later = knots[row + span : row + 2 * span]
                held = self._odds(segment, chosen, later, count)
                for move in range(moves):
                    offered = _pick(self._weights[slot], derive(key, move, 0), paths)
                    odds = self._odds(segment, offered, later, count)
                    better = held + np.log(_uniform(derive(key, move, 1), paths)) < odds
                    chosen, held = np.where(better, offered, chosen), np.where(better, odds, held)
            knots[row : row + span] = self._knots[slot][..., chosen]
            chosen = self._ancestors[slot][chosen]
        return interpolate(knots, self._grid, first - oldest * every, stop - oldest * every)

    def _odds(self, segment: int, picks: np.ndarray, later: np.ndarray, count: int) -> np.ndarray:
        every, span = self._grid.shape
        knots = np.concatenate([self._knots[segment % len(self._knots)][..., picks], later])
        opening = self._steps[(segment + 1) * every % len(self._steps)]
        step = knot_step(opening, segment + span, every)
        odds = self._compiled.log_density("transition", step, knots[span - 1], knots[span])
        for index in range((segment + 1) * every, min((segment + span) * every, count)):
            row = index // every - segment
            odds += self._fit(self._between(knots[row : row + span], index), index)
        return odds


def _uniform(key: int, count: int) -> np.ndarray:
    fill_uniform(key, out := np.empty(count))
    return out


def _pick(weights: np.ndarray, key: int, count: int) -> np.ndarray:
    totals = np.cumsum(weights)
    return np.searchsorted(totals, _uniform(key, count) * totals[-1])
