"""The engine for any `@smc.variable_rate_model`: the filter with a backward pass."""

from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, Options, new_summaries
from streamsmc.core.refusals import restrict
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.engines.variable_rate import backward
from streamsmc.engines.variable_rate.backward import Chains
from streamsmc.engines.variable_rate.filter import KnotFilter
from streamsmc.engines.variable_rate.stitching import stitch
from streamsmc.modeling.compiled import TIME
from streamsmc.smc.draws import numpy_generator, resampled
from streamsmc.smc.monitor import mark

_ATTEMPTS = 4  # splices offered at each knot
_READINGS_A_SWEEP = 4  # a trajectory gets the filter's number of moves for this many estimates
_ENDS, _SPLICE, _REFINE, _STITCH = range(310, 314)


def _add_alarms(engine: "KnotSmoother", stored: Stored) -> Arrays:
    return stored.arrays | {k: np.zeros_like(engine.state[k]) for k in ("flags", "misfits")}


class KnotSmoother(KnotFilter):
    """The filter with a backward pass.

    Knots are dropped when the filter starts again, and when they come so thick that the tree is
    full. The pending estimates that depend on them are first computed and stored: those are the
    steps before `sealed`.
    """

    migrations = (_add_alarms,)

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        options = restrict(options, "a variable-rate model")
        self.method = options.method
        super().__init__(model, options, seed)
        self.misfits = np.zeros(self.observation_size)
        self.sealed, self.drawn = np.zeros((2, 1), np.int64)  # paths exist up to step `drawn`
        self.summaries = np.zeros((options.capacity, ALARMS, len(self.names)))
        self.realisations = np.zeros((options.capacity, options.paths, len(self.names)))
        self.path_ends = np.zeros((options.paths, 2, self.compiled.width))

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = ("sealed", "drawn", "summaries", "realisations", "path_ends", "flags", "misfits")
        return super().state | {name: getattr(self, name) for name in own}

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        out = new_summaries(stop - first, len(self.names))
        out[:, :ALARMS] = self.summaries[np.arange(first, stop) % len(self.summaries)]
        start, end = max(first, int(self.sealed[0])), min(stop, count - 1)
        if start < end:
            self._summarize(start, end, count, out[start - first : end - first])
        if start < stop == count:  # the newest estimate is the filter's, which needs no sampling
            out[-1] = self.summarize_cloud(self.steps(end, count)[0], self.cloud, self.weights)
        mark(self.flags, first, count, out)
        return out

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        self._draw_paths(stop, count)
        return self.realisations[np.arange(first, stop) % len(self.realisations)]

    def seal(self, stop: int, count: int) -> None:
        first = max(int(self.sealed[0]), count - self.options.capacity)
        if first < stop:
            out = new_summaries(stop - first, len(self.names))
            self._summarize(first, stop, count, out)
            self.summaries[np.arange(first, stop) % len(self.summaries)] = out[:, :ALARMS]
            if self.options.paths:
                self._draw_paths(stop, count)
            self.sealed[0] = stop

    def chains(self, first: int, stop: int, count: int) -> Chains:
        """Equally likely chains from step `first` on, refined by moves up to step `stop`."""
        tree, particles = self.tree, len(self.weights)
        steps, since = self.steps(count - self.held, count), self.steps(first, count)[0, TIME]
        ends = resampled(self.weights, self.key(count, _ENDS))
        nodes, last = np.empty(particles, np.int64), np.empty((particles, self.compiled.width))
        backward.ancestry(tree, self.cloud, ends, steps[-1, TIME], nodes, last)

        attempts = _ATTEMPTS if self.options.method == "backward" else 0
        used = tree.used[0] if attempts else 0
        bounds = np.searchsorted(tree.written[:used], np.arange(first, count + 1))
        cumulative = np.zeros((used + 1, 1))
        np.cumsum(tree.weights[bounds[0] : used], dtype=float, out=cumulative[bounds[0] + 1 :, 0])
        known = (
            self.laws,
            steps,
            tree,
            backward.Candidates(first, bounds, cumulative),
            nodes,
            last,
        )
        places = np.empty(particles + 1, np.int64), np.empty(particles, np.int64)
        chains = Chains(np.empty((24 * particles, last.shape[1])), *places)
        while not backward.trace(*known, since, attempts, self.key(count, _SPLICE), chains):
            chains = Chains(np.empty((2 * len(chains.knots), last.shape[1])), *places)

        if attempts and self.moves:
            moves = -(-self.moves * (stop - first) // _READINGS_A_SWEEP)
            rows = len(steps) - (count - first), len(steps) - (count - stop)
            backward.refine(
                self.laws, steps, self.work, chains, *rows, moves, self.key(count, _REFINE)
            )
        return chains

    def _begin(self, step: np.ndarray, count: int | None = None) -> None:
        super()._begin(step, count)
        self.path_ends[:, 0, 0] = -np.inf  # no path joins what came before

    def _summarize(self, first: int, stop: int, count: int, out: np.ndarray) -> None:
        chains, nothing = self.chains(first, stop, count), np.empty((0, 0, 0))
        backward.evaluate(
            self.laws, self.steps(first, stop), chains, self.options.tail, out, nothing
        )

    def _draw_paths(self, stop: int, count: int) -> None:
        first = int(self.drawn[0])
        if first >= stop:
            return
        joined = first > self.begun[0] and self.path_ends[0, 0, 0] >= self.origin[0]
        steps = self.steps(first - joined, count)
        rng = numpy_generator(self.key(first, _STITCH))
        chains = self.chains(first, stop, count)
        chains = stitch(self.laws, steps, chains, self.path_ends, bool(joined), rng)
        steps = self.steps(first, stop)
        paths = np.empty((len(steps), len(self.names), self.options.paths))
        backward.evaluate(self.laws, steps, chains, 0.0, new_summaries(0, len(self.names)), paths)
        self.realisations[np.arange(first, stop) % len(self.realisations)] = paths.swapaxes(1, 2)
        for end, start, limit in zip(self.path_ends, chains.starts, chains.stops, strict=False):
            k = start + np.searchsorted(chains.knots[start:limit, 0], steps[-1, TIME], "right")
            end[:] = chains.knots[k - 1 : k + 1]
        self.drawn[0] = stop
