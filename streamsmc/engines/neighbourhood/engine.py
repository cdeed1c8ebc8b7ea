"""The engine for a variable-rate model with `neighbours`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamsmc.core.diagnostics import covariances
from streamsmc.core.engine import Options, new_summaries
from streamsmc.core.lazy import lazy
from streamsmc.core.refusals import restrict
from streamsmc.core.reliability import FEW_PARTICLES
from streamsmc.core.ring import RESAMPLED
from streamsmc.core.summaries import summarize
from streamsmc.engines.neighbourhood import kernels
from streamsmc.engines.neighbourhood.compiled import CompiledWindows
from streamsmc.engines.neighbourhood.moves import Context, rejuvenate
from streamsmc.modeling.compiled import INDEX, TIME
from streamsmc.smc.engine import SequentialMonteCarlo
from streamsmc.smc.monitor import mark
from streamsmc.smc.table import Table, enter

_OLDER_KNOTS, _HISTORY = 12, 1024  # the knots held before the window, and the readings for moves
_MOVES, _MOST_ROUNDS, _MOVE = 12, 10.0, 330
_MOST_LOSS = 0.04  # of the variance of knots that the moves have left behind
_MOST_DISAGREEMENT = 0.4  # the halves differ more on past steps than on the one they are judged by


class WindowSmoother(SequentialMonteCarlo):
    migrations = ()

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "a variable-rate model with neighbours")
        self.model, self.compiled = model, CompiledWindows(model)
        outline = self.compiled.outline
        self.names, self.behaviour = outline.names, outline.behaviour
        self.moves = options.moves or getattr(model, "default_moves", _MOVES)
        self.held = _OLDER_KNOTS + sum(self.compiled.neighbours)
        fields = len(self.names) + self.held * self.compiled.width
        super().__init__(outline, replace(options, moves=0), seed, fields, len(self.names) - 2)
        # Each step is stored twice, so that any run of them is contiguous.
        self.history = np.zeros((2 * _HISTORY, self.compiled.step_size))
        self.origin, self.begun = np.zeros(1), np.zeros(1, np.int64)  # the first knot's time, step

    @property
    def state(self) -> dict[str, np.ndarray]:
        return super().state | {"history": self.history, "origin": self.origin, "begun": self.begun}

    def forward_table(self) -> Table:
        model, has = self.compiled, dir(self.model)
        guided = "initial_proposal" in has and self.options.filter == "auto"
        own = [model.address(*loop) for loop in kernels.LOOPS] + [
            model.address("draw", "initial_gap" if "initial_gap" in has else "gap"),
            model.address("propose", "initial_proposal") if guided else 0,
        ]
        sizes = len(self.names), model.width, *model.neighbours
        table = self.new_table(model.parameters, [*own, *sizes], 0.0)
        if self.options.longest_lag:
            table.settings["most_disagreement"] = _MOST_DISAGREEMENT
        enter(
            table, propose=kernels.propose, replicate=kernels.replicate, describe=kernels.describe
        )
        return table

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        ring, head = self.ring, len(self.names)
        for row, t in enumerate(steps[:, INDEX].astype(int).tolist()):
            super().filter(steps[row : row + 1], summaries[row : row + 1])
            step, cloud = ring.steps[slot := t % len(ring.steps)], ring.states[slot]
            self.history[t % _HISTORY :: _HISTORY] = step
            if ring.restarted[slot]:
                self.origin[0], self.begun[0] = step[TIME], t
            elif ring.flags[slot] & RESAMPLED:
                self._move(t)
                kernels.evaluate(self.forward.table, step, cloud[head:], cloud[:head])
                if len(summaries):
                    summarize(cloud[:head], ring.weights[slot], self.options.tail, summaries[row])
            if self._outruns_history(t):
                ring.flags[slot] |= FEW_PARTICLES
                mark(ring.flags, t, t + 1, summaries[row : row + 1])

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        out = new_summaries(stop - first, len(self.names))
        for row, (states, weights) in enumerate(self._clouds(first, stop, count)):
            summarize(states, weights, self.options.tail, out[row])
        mark(self.ring.flags, first, count, out)
        return out

    def particles(self, first: int, stop: int, count: int) -> Any:
        states, weights = map(np.array, zip(*self._clouds(first, stop, count), strict=True))
        return states.swapaxes(1, 2), weights

    def diagnose(self, first: int, stop: int, count: int) -> Any:
        covs = covariances(*self.particles(first, stop, count))
        return covs, np.full(covs.shape[:2], np.nan)

    def diversity(self, first: int, count: int) -> float:
        return len(np.unique(next(self._clouds(first, first + 1, count))[0][0]))

    def kernels(self, emitted: int, count: int) -> None:
        return None

    def _move(self, t: int) -> None:
        """The fewer the particles that the resampling kept, the more moves their copies need."""
        first, slots = max(t + 1 - _HISTORY, int(self.begun[0])), len(self.ring.states)
        steps, weights = self.history[first % _HISTORY :], self.ring.weights[(t - 1) % slots]
        rounds = np.clip(len(weights) * np.square(weights).sum() / 2, 1.0, _MOST_ROUNDS)
        context = self._context._replace(steps=steps[: t + 1 - first])
        rejuvenate(context, self._knots(t), int(self.moves * rounds), self.key(t, _MOVE))

    def _outruns_history(self, t: int) -> bool:
        """Whether most chains' latest knots cannot move, as their readings are no longer held."""
        if t - self.begun[0] < _HISTORY:
            return False
        first_seen = self._knots(t)[-1 - 2 * self.compiled.neighbours[1], 0]
        return np.mean(first_seen < self.history[(t + 1) % _HISTORY, TIME]) > 0.5

    def _clouds(self, first: int, stop: int, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each step's states and weights, by the cloud that is its source."""
        ring, (behind, ahead) = self.ring, self.compiled.neighbours
        for t, source in enumerate(self._sources(first, stop, count), first):
            step, knots = ring.steps[t % len(ring.steps)], self._knots(source)
            weights = ring.weights[source % len(ring.steps)]
            places = (knots[:, 0] <= step[TIME]).sum(axis=0) + np.arange(-behind, ahead)[:, None]
            window = np.take_along_axis(knots, places[:, None].clip(0, self.held - 1), axis=0)
            states = np.empty((len(self.names), len(weights)))
            window = np.ascontiguousarray(window.reshape(-1, len(weights)))
            kernels.evaluate(self.forward.table, step, window, states)
            yield states, weights

    def _sources(self, first: int, stop: int, count: int) -> Iterator[int]:
        """For each step, the latest cloud that has not lost the variety of its knots.

        Moves renew them until half a window more has passed. From then on, each resampling loses
        the share 1 / (effective size) of their variance.
        """
        ring, neighbours = self.ring, self.compiled.neighbours
        slots = np.arange(first, count) % len(ring.steps)
        shares = np.square(ring.weights[slots]).sum(axis=1)
        resampled = ring.flags[slots[1:]] & RESAMPLED > 0
        lost = np.append(0.0, np.cumsum(shares[:-1] * resampled))  # before each cloud
        renewed = source = first
        for t in range(first, stop):
            time, renewed = ring.steps[slots[t - first], TIME], max(renewed, t)
            while renewed + 1 < count and self._reaches(renewed + 1, time):
                later = (self._knots(renewed + 1)[:, 0] > time).sum(axis=0) - neighbours[1]
                if np.sum(later * ring.weights[slots[renewed + 1 - first]]) > max(neighbours):
                    break
                renewed += 1
            source = max(source, renewed)
            while source + 1 < count and self._reaches(source + 1, time):
                k = source + 1 - first
                if lost[k] - lost[renewed - first] + shares[k] > _MOST_LOSS:
                    break
                source += 1
            yield source

    def _reaches(self, t: int, time: float) -> bool:
        """Whether every chain of step t's cloud has the window of an earlier time."""
        times, slot = self._knots(t)[:, 0], t % len(self.ring.states)
        passed = ((times > -np.inf) & (times <= time)).sum(axis=0)[self.ring.weights[slot] > 0]
        return not self.ring.restarted[slot] and passed.min() >= self.compiled.neighbours[0]

    def _knots(self, t: int) -> np.ndarray:
        """Step t's chains, as [knot, field, particle]."""
        cloud = self.ring.states[t % len(self.ring.states), len(self.names) :]
        return cloud.reshape(self.held, self.compiled.width, -1)

    @lazy
    def _context(self) -> Context:
        model = self.compiled
        laws = model.laws(self.origin, _HISTORY, "moves")
        window = np.empty((sum(model.neighbours), model.width))
        return Context(laws, self.history, window, model.neighbours[1], model.usual_gap())
