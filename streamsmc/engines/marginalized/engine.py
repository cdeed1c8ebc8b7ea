"""The engine for a conditionally linear model."""

from functools import cached_property
from statistics import NormalDist

import numpy as np

from streamsmc.core.engine import RESAMPLING, Options, new_summaries
from streamsmc.core.health import health_of, new_totals
from streamsmc.core.refusals import require_density, restrict
from streamsmc.core.ring import Ring, allocate, count_ancestors
from streamsmc.core.sliding import Kernels, bind
from streamsmc.engines.marginalized import backward, forward
from streamsmc.engines.marginalized.compiled import CompiledLinear
from streamsmc.engines.marginalized.sampling import continue_paths
from streamsmc.modeling.compiled import INDEX, INPUTS

_OFFERS = {"genealogy": 0, "backward": 1, "backward-exact": backward.EVERY_PARTICLE}
_NO_TRAIL = np.empty((0, 0, 0))


class LinearSmoother:
    """Where particles disagree on one of the `decisive` linear components, the estimates of
    the linear state describe the heaviest cluster, and not a point between the clusters.
    """

    def __init__(
        self, compiled: CompiledLinear, options: Options, seed: int, decisive: tuple[int, ...] = ()
    ) -> None:
        self.compiled, self.options, self._decisive = compiled, options, decisive
        self.model, outline = compiled.model, compiled.outline
        self.names, self.input_names = outline.names, outline.linear.input_names
        self.observation_size = outline.linear.observation_size
        self.behaviour = outline.sampled.behaviour + outline.linear.behaviour
        self._sampled = None if outline.regimes else True
        kind = "a switching model" if outline.regimes else "a conditionally linear model"
        self.options = options = restrict(options, kind)
        require_density(self.model, outline.sampled, options)

        fields, count = self.compiled.particle_size, options.particles
        step_size = INPUTS + len(self.input_names) + self.observation_size
        self.ring = allocate(options.capacity, step_size, fields, count)
        self.ring.weights[-1] = 1 / count
        self.seed = np.array([seed])
        self.totals = new_totals(count)
        self.path_ends = np.zeros((fields, options.paths))

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {"seed": self.seed, "totals": self.totals, "path_ends": self.path_ends}
        return own | self.ring._asdict()

    @property
    def health(self) -> tuple[float, float, int]:
        return health_of(self.totals)

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        forward.advance(self._filter, self._sampled, self.ring, steps, summaries)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        summaries = new_summaries(stop - first, len(self.names))
        backward.smooth(self._filter, self._sampled, self.ring, _NO_TRAIL, first, count, summaries)
        return summaries

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        trail = np.empty((count - first, self.compiled.future_size, self.options.particles))
        nothing = new_summaries(0, len(self.names))
        backward.smooth(self._filter, self._sampled, self.ring, trail, first, count, nothing)
        steps = range(first, stop)
        return continue_paths(self.compiled, self.ring, trail, steps, self.path_ends, self.seed[0])

    def predict(self, steps: np.ndarray) -> np.ndarray:
        latest = (int(steps[0, INDEX]) - 1) % self.options.capacity
        ring = Ring(*(array[[latest, latest]] for array in self.ring))
        summaries = new_summaries(len(steps), len(self.names))
        scratch = self._filter._replace(totals=self.totals.copy())
        forward.advance(scratch, self._sampled, ring, steps, summaries)
        return summaries

    def kernels(self, emitted: int, count: int) -> Kernels:
        return self.bound

    def diversity(self, first: int, count: int) -> float:
        return count_ancestors(self.ring, first, count)

    @cached_property
    def bound(self) -> Kernels:
        shared = self._filter, self._sampled, self.ring
        return bind((forward.advance, *shared), (backward.smooth, *shared, _NO_TRAIL))

    @cached_property
    def _filter(self) -> forward.Filter:
        model, options = self.compiled, self.options
        settings = np.zeros(1, forward.SETTINGS)
        for name in ("advance",) if model.outline.regimes else ("draw", "advance"):
            settings[name] = model.address(name, False), model.address(name, True)
        settings["join"], settings["retreat"] = model.address("join"), model.address("retreat")
        settings["offers"] = _OFFERS[options.method]
        settings["scheme"] = RESAMPLING.index(options.resampling)
        settings["observation_size"] = self.observation_size
        settings["resample_below"] = options.resample_below
        score = -NormalDist().inv_cdf(options.tail or 0.5)
        sizes = model.sampled_size, model.outline.regimes, model.size
        settings["layout"] = (*sizes, sum(1 << k for k in self._decisive), options.tail, score)
        return forward.Filter(settings, model.parameters, self.seed, self.totals)
