"""Where online learning stands: the parameters that the filter runs with, and their units."""

from typing import Any

import numpy as np

from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.learning.information import simulated_information
from streamsmc.learning.space import Space

PERIOD = 10  # readings between changes to the parameters
_LEAST_CURVED = 0.02
_ODDS_REACH, _LOG_REACH = 10.0, 30.0


class Position:
    """`point` is what the filter runs with, and `reported` is that with its jitter averaged out."""

    def __init__(self, source: ParticleFilter, space: Space) -> None:
        self.source, self.space = source, space
        self.point, self.reported = space.start.copy(), space.start.copy()
        self.information = np.zeros((len(space), len(space)))
        self.variants, self.gaps = space.variants(self.point, space.nudges(self.point))
        source.compiled.parameters[:] = space.parameters(self.point)
        names = ("point", "reported", "information", "variants", "gaps")
        self.state = {name: getattr(self, name) for name in names}
        self.state["parameters"] = source.compiled.parameters

        # A parameter that the readings push towards its bound must be able to come back.
        odds = space.odds
        reach = np.where(odds, _ODDS_REACH, np.where(space.curved, _LOG_REACH, np.inf))
        middle = np.where(odds, 0.0, space.start)
        self.lowest, self.highest = middle - reach, middle + reach

    @property
    def model(self) -> Any:
        return self.space.model(self.reported)

    def measure(self, t: int, share: float) -> None:
        """Bring `information` this share of the way to its value at step t."""
        found = simulated_information(self.source, t, self.variants, self.gaps)
        # A rare event may not come up among the draws, which would make its odds look unmeasured.
        np.fill_diagonal(found, np.maximum(found.diagonal(), _LEAST_CURVED * self.space.curved))
        if np.isfinite(found).all():
            self.information += share * (found - self.information)

    def move(self, step: np.ndarray, averaged: float = 1.0) -> None:
        """Go by `step`, or as much of it as the model allows. `reported` goes `averaged` as far."""
        for share in (1, 1 / 2, 1 / 8) if np.isfinite(step).all() else ():
            point = (self.point + share * step).clip(self.lowest, self.highest)
            if (parameters := self.space.parameters(point)) is not None:
                self.point[:], self.source.compiled.parameters[:] = point, parameters
                self.variants[:], self.gaps[:] = self.space.variants(
                    point, self.space.nudges(point)
                )
                break
        average = self.reported + min(averaged, 1) * (self.point - self.reported)
        self.reported[:] = average if averaged < 1 and self.space.model(average) else self.point
