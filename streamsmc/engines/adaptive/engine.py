"""The engine that `sensor` and `track` share."""

from collections.abc import Callable
from functools import lru_cache
from statistics import NormalDist
from typing import Any, ClassVar

import numpy as np

from streamsmc.core.engine import MEAN, STD, Options, new_summaries
from streamsmc.core.lazy import lazy
from streamsmc.core.refusals import restrict
from streamsmc.core.ring import require_memory
from streamsmc.core.sliding import Kernels, bind
from streamsmc.engines.adaptive import hindsight, paths, running
from streamsmc.engines.adaptive.layout import SETTINGS, Layout
from streamsmc.engines.adaptive.migration import from_particles
from streamsmc.math.together import compile_together

# The odds that the last reading stands, as multiples of those after a silence of unknown length.
_AT_THE_END, _AT_A_TIMEOUT = 0.1, 1.0
_ANY_STREAM = np.zeros(1, np.uint8)


class AdaptiveEngine:
    """A subclass says how its readings and estimates relate to a level and a slope.

    Estimates are NaN until there has been a reading.
    """

    names: tuple[str, ...]
    observation_size: int
    input_names: tuple[str, ...] = ("accuracy",)
    behaviour: ClassVar[list[float]] = []  # users cannot edit this model
    migrations = (from_particles,)
    layout: ClassVar[Layout]
    take_kernel: ClassVar[Any]  # of the stream and one step
    smooth_kernel: ClassVar[Any]  # as in `sliding.bind`, with the stream as first argument
    followers: ClassVar[tuple] = ()  # kernels that `take_kernel` ends with, as `patterns.follow`

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        self.model, self.options = model, options
        self.method = restrict(options, "a switching model").method
        # Only paths need the step before those that can be pending.
        size = self.layout.size(max(options.capacity - (not options.paths), 2))
        require_memory(size)
        self.stream, self.seed = np.zeros(size, np.uint8), np.array([seed])
        self.stream[: SETTINGS.itemsize] = _settings(
            self.describe, model, self.method, options.particles, options.tail
        )
        self.memory = np.ndarray(1, self.layout.memory, self.stream, SETTINGS.itemsize)
        self.path_ends = np.full((options.paths, 2), np.nan, self.layout.step["reading"])

    @staticmethod
    def describe(model: Any) -> dict[str, Any]:
        """The fields of `SETTINGS` that depend on the model."""
        raise NotImplementedError

    def states(self, parts: np.ndarray) -> np.ndarray:
        """The model's components, from the parts in `paths`. Both are on the last axis."""
        raise NotImplementedError

    def as_steps(self, steps: np.ndarray) -> np.ndarray:
        """The steps that would give the engine these readings and accuracies."""
        return steps

    @property
    def ring(self) -> np.ndarray:
        return running.views(self.stream, self.layout)[2]

    @property
    def state(self) -> dict[str, np.ndarray]:
        """The settings are left out: they follow from the model and the options."""
        learnt = self.stream[SETTINGS.itemsize :]
        return {"stream": learnt, "seed": self.seed, "path_ends": self.path_ends}

    @property
    def health(self) -> tuple[float, float, int]:
        """There is always an explanation of a reading, so nothing ever collapses."""
        memory = self.memory[0]
        weights = memory["weights"]
        return float(memory["log_likelihood"]), 1 / (float(weights @ weights) or 1.0), 0

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        running.run(*self._addresses(), self.stream, np.ascontiguousarray(steps), summaries)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        summaries = new_summaries(stop - first, len(self.names))
        type(self).smooth_kernel(self.stream, first, count, summaries)
        return summaries

    def hold(self, silence: float) -> None:
        """No reading has followed the last: for a `silence` that timed out, or else for 0."""
        self.memory["ending"] = _AT_A_TIMEOUT if silence else _AT_THE_END

    def kernels(self, emitted: int, count: int) -> Kernels:
        return self._kernels

    @lazy
    def _kernels(self) -> Kernels:
        filter, smooth = self._bound()
        return Kernels(
            filter._replace(arguments=(*self._addresses(), self.stream)),
            smooth._replace(arguments=(self.stream,)),
        )

    def predict(self, steps: np.ndarray) -> np.ndarray:
        stream, summaries = self.stream.copy(), new_summaries(len(steps), len(self.names))
        running.views(stream, self.layout)[1]["forecasting"] = True
        running.run(*self._addresses(), stream, np.ascontiguousarray(steps), summaries)
        return summaries

    def forecast(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size, blank, memory = self.observation_size, step.copy(), self.memory[0]
        blank[-size:] = np.nan
        ahead = self.predict(blank[None])[0, :, :size]
        # How far a reading's noise moves the components, around the latest reading.
        parts = np.zeros((2, 4), self.path_ends.dtype)
        noise = np.sqrt(memory["bank"]["calm_noise"]) * (1 + 1j if size == 2 else 1)
        parts[:, paths.LEVEL] = (memory["survey"]["last"] + np.array([0, noise])) * memory["unit"]
        return ahead[MEAN], np.hypot(ahead[STD], np.diff(self.states(parts)[:, :size], axis=0)[0])

    def diversity(self, first: int, count: int) -> float:
        """How many hypotheses of step `first` lead to one of the latest."""
        alive, parents = self.memory[0]["weights"] > 0, self.ring["parents"]
        for t in range(count - 1, first, -1):
            alive = parents[t % len(parents), alive].any(axis=0)
        return int(alive.sum())

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        wanted, settings = self.options.paths, running.views(self.stream, self.layout)[0][0]
        goes_on = first > 0 and not settings["counter"]
        shape = stop - first + goes_on, max(wanted, paths.ENSEMBLE * goes_on), 4
        draws, room = np.empty(shape, self.path_ends.dtype), running.room(self.layout, 1)
        key = int(self.seed[0]) ^ first
        paths.draw(settings, self.memory[0], self.ring, first - goes_on, count, key, room, draws)
        if goes_on:
            with np.errstate(all="ignore"):
                draws = paths.attach(draws, self.path_ends, settings["period"])
        self.path_ends[:] = draws[-1, :, : paths.OUTLIER]
        return self.states(draws)

    @classmethod
    @lru_cache
    def _addresses(cls) -> tuple[int, int]:
        settings, memory = np.zeros(1, SETTINGS)[0], np.zeros(1, cls.layout.memory)[0]
        take, smooth, *_ = compile_together(
            (cls.take_kernel, _ANY_STREAM, np.empty(0)),
            (cls.smooth_kernel, _ANY_STREAM, 0, 0, new_summaries(0, 0)),
            # The last that `take_kernel` needs, and a third of it.
            (hindsight.learn, settings, memory),
            *[(part, settings, memory, np.zeros(1, cls.layout.step), 0) for part in cls.followers],
        )
        return take, smooth

    @classmethod
    @lru_cache
    def _bound(cls) -> Kernels:
        """Finding a kernel's address is slow, and it is the same for every stream."""
        return bind((running.run, *cls._addresses(), _ANY_STREAM), (cls.smooth_kernel, _ANY_STREAM))


@lru_cache
def _settings(
    describe: Callable, model: Any, method: str, particles: int, tail: float
) -> np.ndarray:
    settings, tail = np.zeros(1, SETTINGS), tail or 0.05
    given = describe(model) | {
        "tail": tail,
        "score": -NormalDist().inv_cdf(tail),
        "negligible": 1e-9 if method == "backward-exact" else min(1 / (16 * particles), 0.02),
        "genealogy": method == "genealogy",
    }
    for name, value in given.items():
        settings[name] = value
    return settings.view(np.uint8)
