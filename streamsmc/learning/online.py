"""The engine that learns its parameters as the stream goes by.

For "em" and "liu-west", the model that it reports is a running average of those that it filters by.
"""

from typing import Any, Protocol

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.engines.auto.ancestors import with_particle_method
from streamsmc.engines.particle.engine import ParticleSmoother
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.learning.kinds import is_simulated
from streamsmc.learning.liu_west import LiuWest
from streamsmc.learning.position import PERIOD, Position
from streamsmc.learning.recursive import OnlineEM, RecursiveLikelihood
from streamsmc.learning.review import Review
from streamsmc.learning.space import Space
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.modeling.definition import require_plain
from streamsmc.modeling.errors import ModelError


class Rule(Protocol):
    """A way to learn online. Built as `(position, memory)`."""

    state: dict[str, np.ndarray]

    def restart(self, t: int) -> None:
        """Begin afresh, from the position and the filter's cloud at step t."""

    def observe(self, t: int) -> None:
        """Take in step t, after the filter has."""

    def update(self, t: int) -> None:
        """Move the position. Called after every `PERIOD` steps."""


_STUCK = 20  # equal readings in a row
_RULES: dict[str, Any] = {"gradient": RecursiveLikelihood, "em": OnlineEM, "liu-west": LiuWest}


class LearningFilter(ParticleFilter):
    """Parameters change at fixed indices, so it does not matter how the stream is cut."""

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        settings = options.learn or {}
        super().__init__(model, options, seed)
        if is_simulated(model):
            raise ModelError("learn needs densities, which a method that takes rng lacks; use fit")
        try:
            space = Space(model, settings["fixed"], settings["free"], settings["bounds"])
        except ValueError as error:
            raise ValueError(f"learn: {error}") from None
        self._position = Position(self, space)
        self._review = Review(self._position)
        self._rule: Rule = _RULES[settings["method"]](self._position, float(settings["memory"]))
        self._reading, self._repeats = np.full(self.observation_size, np.nan), np.zeros(1, np.int64)

    @property
    def model(self) -> Any:
        return self._position.model

    @model.setter
    def model(self, start: Any) -> None:
        """The base class names the starting model, which `compiled` keeps."""

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {"reading": self._reading, "repeats": self._repeats}
        own |= self._position.state | self._rule.state | self._review.state
        return super().state | {f"learn.{name}": array for name, array in own.items()}

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        for row, step in enumerate(steps):
            before = self.health[0]
            super().filter(steps[row : row + 1], summaries[row : row + 1])
            with np.errstate(all="ignore"):
                self._learn(int(step[INDEX]), step, self.health[0] - before)

    def _learn(self, t: int, step: np.ndarray, evidence: float) -> None:
        y = step[-self.observation_size :]
        self._repeats[0] = self._repeats[0] + 1 if y.tobytes() == self._reading.tobytes() else 0
        self._reading[:] = y
        # A stuck sensor would drive its noise to zero. Only a density can be above 1, so a run of
        # equal counts is not taken for one.
        if self._repeats[0] >= _STUCK and evidence > 0 and not np.isnan(y).all():
            self._review.begin(t)
        elif self._review.observe(t, step, evidence) or t == 1:
            self._position.measure(t, 1.0)
            self._rule.restart(t)
        elif t:
            self._rule.observe(t)
            if t % PERIOD == 0:
                self._rule.update(t)


class LearningSmoother(ParticleSmoother, LearningFilter):
    """Any of the smoothing methods, on a filter that learns."""

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        require_plain(model, "learn")
        if options.method in ("exact", "gaussian"):
            raise ValueError(f'learn needs particles, so method cannot be "{options.method}"')
        super().__init__(model, with_particle_method(CompiledModel(model), options), seed)
