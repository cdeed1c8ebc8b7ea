"""The engine for a `Multirate` model: the filter with backward simulation of the knots.

Splicing a particle's past onto a trajectory's later knots changes the state during the next few
segments, so their readings enter the odds with the transition density.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from streamsmc.core.engine import Options, new_summaries
from streamsmc.core.refusals import require_density, restrict
from streamsmc.core.summaries import summarize
from streamsmc.engines.multirate.filter import MultirateFilter, knot_step
from streamsmc.engines.multirate.grid import interpolate
from streamsmc.engines.particle.stitching import continuations
from streamsmc.math.random import derive
from streamsmc.smc.draws import numpy_generator, uniforms

_OFFERS = {"backward": 2, "genealogy": 0}  # Metropolis steps at each segment
_CANDIDATES = 256  # each costs a pass over the cloud for each reading that the splice changes
_BACKWARD, _STITCH = 120, 121


class MultirateSmoother(MultirateFilter):
    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "a multirate model")
        super().__init__(model, options, seed)
        require_density(model.model, self.compiled.outline, options)
        self.path_ends = np.zeros((self.span, len(self.names), options.paths))

    @property
    def state(self) -> dict[str, np.ndarray]:
        return super().state | {"path_ends": self.path_ends}

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        out, particles = new_summaries(stop - first, len(self.names)), self.options.particles
        even = np.full(particles, 1 / particles)
        for start, end, seen in self._stretches(first, min(stop, count - 1), count):
            knots = self._sample(start // self.every, seen, particles)
            for t, states in enumerate(self._states(knots, start // self.every, start, end), start):
                summarize(np.ascontiguousarray(states), even, self.options.tail, out[t - first])
        if stop == count:  # the newest estimate is the filter's, which needs no sampling
            self.summarize_cloud(count - 1, out[-1])
        return out

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        parts = [self._continue(*stretch) for stretch in self._stretches(first, stop, count)]
        return np.concatenate(parts).swapaxes(1, 2)

    def _stretches(self, first: int, stop: int, count: int) -> Iterator[tuple[int, int, int]]:
        """The same three for each part between restarts, which later readings say nothing of."""
        later = range(first // self.every + 1, (count - 1) // self.every + 1)
        edges = [s * self.every for s in later if self.restarts[s % self.slots] >= 0]
        for start, end in pairwise([first, *edges, count]):
            if start < stop:
                yield start, min(end, stop), end

    def _continue(self, first: int, stop: int, count: int) -> np.ndarray:
        """Each path keeps the knots that its last step depended on, and moves `path_ends` along."""
        oldest, newest, knots = (first - 1) // self.every, (stop - 1) // self.every, self.path_ends
        if self.restarts[first // self.every % self.slots] >= first:
            oldest = first // self.every
            knots = self._sample(oldest, count, self.options.paths)
        elif newest > oldest:
            knots = np.concatenate([knots, self._stitch(oldest, count)])
        states = self._states(knots, oldest, first, stop)
        self.path_ends[:] = knots[newest - oldest :][: self.span]
        return states

    def _stitch(self, segment: int, count: int) -> np.ndarray:
        """The knots that follow each path's end, which is in this segment."""
        slot, paths = segment % self.slots, self.options.paths
        size = max(min(_CANDIDATES, self.options.particles), paths)
        later = self._sample(segment + 1, count, size)[self.span - 1 :]
        both = np.concatenate([self.knots[slot], self.path_ends], axis=2)
        candidates = (
            self._odds(segment, both, later[: self.span, :, [k]].repeat(both.shape[2], 2), count)
            for k in range(later.shape[2])
        )
        rng = numpy_generator(self.key(segment, _STITCH))
        picks = continuations(self.weights[slot], paths, candidates, rng)
        return later[..., np.where(picks < 0, np.arange(paths), picks)]

    def _sample(self, oldest: int, count: int, size: int) -> np.ndarray:
        """Independent trajectories [knot, component, trajectory], from the segment `oldest` on."""
        newest, span = (count - 1) // self.every, self.span
        knots = np.empty((newest - oldest + span, len(self.names), size))
        for segment in range(newest, oldest - 1, -1):
            slot, row = segment % self.slots, segment - oldest
            cloud, weights = self.knots[slot], self.weights[slot]
            key = derive(self.key(count, _BACKWARD), segment, 0)
            if segment == newest:
                chosen = _pick(weights, key, size)
            elif offers := _OFFERS[self.options.method]:
                later = knots[row + span : row + 2 * span]
                held = self._odds(segment, cloud[..., chosen], later, count)
                for turn in range(offers):
                    offered = _pick(weights, derive(key, turn, 0), size)
                    odds = self._odds(segment, cloud[..., offered], later, count)
                    better = held + np.log(uniforms(derive(key, turn, 1), size)) < odds
                    chosen, held = np.where(better, offered, chosen), np.where(better, odds, held)
            knots[row : row + span] = cloud[..., chosen]
            chosen = self.ancestors[slot][chosen]
        return knots

    def _odds(self, segment: int, own: np.ndarray, later: np.ndarray, count: int) -> np.ndarray:
        """The log density of the `later` knots and of the readings that a segment's `own` reach."""
        every, span, knots = self.every, self.span, np.concatenate([own, later])
        step = knot_step(self.steps[(segment + 1) * every % len(self.steps)], segment + span, every)
        odds = self.compiled.log_density("transition", step, own[-1], later[0])
        for t in range((segment + 1) * every, min((segment + span) * every, count)):
            odds += self.log_likelihoods(knots[t // every - segment :][:span], t)
        return odds

    def _states(self, knots: np.ndarray, oldest: int, first: int, stop: int) -> np.ndarray:
        return interpolate(
            knots, self.grid, first - oldest * self.every, stop - oldest * self.every
        )


def _pick(weights: np.ndarray, key: int, count: int) -> np.ndarray:
    totals = np.cumsum(weights)
    return np.searchsorted(totals, uniforms(key, count) * totals[-1])
