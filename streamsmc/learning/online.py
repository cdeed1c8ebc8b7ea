"""The engine that learns its parameters as the stream goes by."""

from typing import Any, Protocol

import numpy as np

from streamsmc.filtering.engine import Options
from streamsmc.learning.liu_west import LiuWest
from streamsmc.learning.position import PERIOD, Position
from streamsmc.learning.recursive import OnlineEM, RecursiveLikelihood
from streamsmc.learning.space import Space
from streamsmc.modeling.compiled import INDEX
from streamsmc.smoothing.particle import ParticleSmoother


class Rule(Protocol):
    """A way to learn online. Built as `(position, memory)`."""

    state: dict[str, np.ndarray]

    def observe(self, t: int) -> None:
        """Take in step t, after the filter has."""

    def update(self, t: int) -> None:
        """Move the position. Called after every `PERIOD` steps."""


_RULES: dict[str, Any] = {"gradient": RecursiveLikelihood, "em": OnlineEM, "liu-west": LiuWest}


class LearningSmoother(ParticleSmoother):
    """Parameters change at fixed indices, so it does not matter how the stream is cut."""

    def __init__(self, model: Any, options: Options, seed: int) -> None:
        settings = options.learn or {}
        if hasattr(model, "_engine"):
            raise ValueError(f"learn is for an @smc.model, which {type(model).__name__} is not")
        if options.method == "exact":
            raise ValueError('learn needs particles, so method cannot be "exact"')
        super().__init__(model, options, seed)
        try:
            space = Space(model, settings["fixed"], settings["free"], settings["bounds"])
        except ValueError as error:
            raise ValueError(f"learn: {error}") from None
        self._position = Position(self, space)
        self._rule: Rule = _RULES[settings["method"]](self._position, float(settings["memory"]))

    @property
    def model(self) -> Any:
        return self._position.model

    @model.setter
    def model(self, start: Any) -> None:
        """The base class names the starting model, which `compiled` keeps."""

    @property
    def state(self) -> dict[str, np.ndarray]:
        learned = self._position.state | self._rule.state
        return super().state | {f"learn.{name}": array for name, array in learned.items()}

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        for row in range(len(steps)):
            super().filter(steps[row : row + 1], summaries[row : row + 1])
            with np.errstate(all="ignore"):
                if (t := int(steps[row, INDEX])) == 1:
                    self._position.measure(t, 1.0)
                if t:
                    self._rule.observe(t)
                if t and t % PERIOD == 0:
                    self._rule.update(t)
