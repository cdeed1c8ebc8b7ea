"""The engine for a conditionally linear model."""

from functools import cached_property
from statistics import NormalDist

import numpy as np

from streamsmc.filtering.engine import RESAMPLING, Options
from streamsmc.filtering.ring import Ring, allocate
from streamsmc.marginalized import backward, forward
from streamsmc.marginalized.compiled import CompiledLinear
from streamsmc.marginalized.sampling import continue_paths
from streamsmc.modeling.compiled import INDEX, INPUTS
from streamsmc.modeling.errors import mistake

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
        self._check_options()

        fields, count = self.compiled.particle_size, options.particles
        step_size = INPUTS + len(self.input_names) + self.observation_size
        self.ring = allocate(options.capacity, step_size, fields, count)
        self.ring.weights[-1] = 1 / count
        self.seed = np.array([seed])
        self.totals = np.array([0.0, count, 0.0, 0.0])
        self.path_ends = np.zeros((fields, options.paths))

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {"seed": self.seed, "totals": self.totals, "path_ends": self.path_ends}
        return own | self.ring._asdict()

    @property
    def health(self) -> tuple[float, float, int]:
        log_likelihood, effective_size, collapses, _ = self.totals.tolist()
        return log_likelihood, effective_size, int(collapses)

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        forward.advance(self._filter, self._sampled, self.ring, steps, summaries)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        summaries = np.empty((stop - first, 4, len(self.names)))
        backward.smooth(self._filter, self._sampled, self.ring, first, count, summaries, _NO_TRAIL)
        return summaries

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        trail = np.empty((count - first, self.compiled.future_size, self.options.particles))
        nothing = np.empty((0, 4, len(self.names)))
        backward.smooth(self._filter, self._sampled, self.ring, first, count, nothing, trail)
        steps = range(first, stop)
        return continue_paths(self.compiled, self.ring, trail, steps, self.path_ends, self.seed[0])

    def predict(self, steps: np.ndarray) -> np.ndarray:
        latest = (int(steps[0, INDEX]) - 1) % self.options.capacity
        ring = Ring(*(array[[latest, latest]] for array in self.ring))
        summaries = np.empty((len(steps), 4, len(self.names)))
        scratch = self._filter._replace(totals=self.totals.copy())
        forward.advance(scratch, self._sampled, ring, steps, summaries)
        return summaries

    def _check_options(self) -> None:
        options, outline = self.options, self.compiled.outline
        allowed: dict[str, tuple] = {"method": (*_OFFERS,), "filter": ("auto",), "moves": (0,)}
        if outline.regimes:  # regimes are enumerated and thinned, never resampled
            allowed |= {"resampling": ("systematic",), "resample_below": (0.5,)}
        else:
            allowed["filter"] += ("bootstrap",)
        for name, values in allowed.items():
            if (value := getattr(options, name)) not in values:
                choices = " or ".join(map(repr, values))
                raise ValueError(f"{name} is {value!r}; for this model it must be {choices}")
        smooths = options.method != "genealogy" and options.capacity > 2
        if smooths and not outline.sampled.has_transition_density:
            raise mistake(
                self.model.transition,
                f"has a component with no noise, so method {options.method!r} has no density to "
                'work with; give each component some noise, or use method="genealogy"',
            )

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
        sizes = (
            model.sampled_size,
            model.outline.regimes,
            model.size,
            sum(1 << k for k in self._decisive),
        )
        settings["layout"] = (*sizes, options.tail, score)
        return forward.Filter(settings, model.parameters, self.seed, self.totals)
