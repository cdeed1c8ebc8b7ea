"""Recursive maximum likelihood and online EM, both on PaRIS sums.

Both work in units in which the complete data's information is the identity. Their steps shrink
with `age`, until they forget at the rate that `memory` sets. When the steps keep pointing one way,
the start was poor or the parameters have changed, and `age` is wound back so that they grow again.
"""

import numpy as np

from streamsmc.learning.information import power, whitener
from streamsmc.learning.paris import Paris
from streamsmc.learning.position import PERIOD, Position
from streamsmc.learning.statistics import Statistics

_YOUNGEST = 100.0
_TREND = 0.05  # the share of the latest update in the running trend
_WILDEST_SCORE = 50.0  # in standard deviations
_LEAST_INFORMATION = 0.01  # of the readings, as a share of the complete data's
_LONGEST_STEP = 0.5


class _Recursion:
    def __init__(self, position: Position, memory: float) -> None:
        if not position.source.compiled.outline.has_transition_density:
            raise ValueError(
                'learn must be "liu-west" for this model, whose transition has a part with no noise'
            )
        self.position, self.memory, size = position, memory, len(position.space)
        self.paris = self._sums()
        self.age, self.trend, self.spread = np.array([_YOUNGEST]), np.zeros(size), np.eye(size)
        self.state = self.paris.state | {
            "age": self.age,
            "trend": self.trend,
            "spread": self.spread,
        }

    def restart(self, t: int) -> None:
        self.paris.sums[:] = self.paris.totals[:] = self.paris.counts[:] = self.trend[:] = 0.0
        self.age[0], self.spread[:], self.paris.limits[:] = (
            _YOUNGEST,
            np.eye(len(self.trend)),
            np.inf,
        )

    def observe(self, t: int) -> None:
        self.paris.advance(t, 1 - self._forgetting(), self.position.variants, self.position.gaps)

    def _sums(self) -> Paris:
        return Paris(self.position.source, len(self.position.space))

    def _forgetting(self) -> float:
        return 1 / self.memory

    def _units(self, t: int) -> np.ndarray:
        self.position.measure(t, min(4 * PERIOD / self.age[0], 0.5))
        return whitener(self.position.information)

    def _gradient(self) -> np.ndarray:
        """Of the log density of the readings since the last update."""
        gradient = self.paris.totals.copy()
        self.paris.totals[:] = 0.0
        self.paris.limits[:] = _WILDEST_SCORE * np.sqrt(self.position.information.diagonal())
        return gradient

    def _watch(self, gradient: np.ndarray) -> None:
        """Track the gradients' spread, which is the readings' information, and their trend."""
        size, unit = len(gradient), gradient / np.sqrt(PERIOD)
        unit = unit / max(1, np.linalg.norm(unit) / (2 * np.sqrt(size)))
        self.spread += min(2 * PERIOD / self.age[0], 0.1) * (np.outer(unit, unit) - self.spread)
        self.trend += _TREND * (power(self.spread, -0.5, _LEAST_INFORMATION) @ unit - self.trend)
        chi_squared = self.trend @ self.trend * (2 - _TREND) / _TREND
        if chi_squared > size + 4 * np.sqrt(2 * size) + 4:
            self.age[0] = max(0.7 * self.age[0], _YOUNGEST)
        else:
            self.age[0] = min(self.age[0] + PERIOD, 2 * self.memory)

    def _move(self, step: np.ndarray, averaged: float = 1.0) -> None:
        """Take a step, but no further than the gradient can be trusted."""
        natural = 4 * _LONGEST_STEP / np.sqrt(self.position.information.diagonal())
        longest = np.where(self.position.space.curved, _LONGEST_STEP, natural)
        self.position.move(step.clip(-longest, longest), averaged)


class RecursiveLikelihood(_Recursion):
    """Gauss-Newton steps on each reading's predictive density (Olsson and Westerborn, 2020)."""

    def update(self, t: int) -> None:
        units = self._units(t)
        self._watch(gradient := units @ self._gradient())
        gain = 2 / self.age[0] * power(self.spread, -1, _LEAST_INFORMATION)
        self._move(units.T @ gain @ gradient)


class OnlineEM(_Recursion):
    """An M-step on statistics that forget the past (Cappe, 2011).

    They are the model's own if its closed form gives just the parameters being learned. Otherwise
    they are those of a quadratic approximation to each term, whose maximum is a scoring step.
    """

    def update(self, t: int) -> None:
        units, position = self._units(t), self.position
        if self.statistics:
            means = self.paris.totals / self.paris.counts
            step = self.statistics.maximize(position.point, means) - position.point
            gradient = units @ position.information @ step / self._forgetting()
        else:
            gradient = units @ self._gradient()
            step = units.T @ gradient * self._forgetting()
        self._watch(np.nan_to_num(gradient))
        self._move(step, 4 * PERIOD / self.age[0])

    def _forgetting(self) -> float:
        return self.age[0] ** -0.6

    def _sums(self) -> Paris:
        source, space = self.position.source, self.position.space
        self.statistics = None
        if hasattr(space.origin, "statistics"):
            statistics = Statistics(source.compiled, space)
            if statistics.gives() == set(space.names):
                self.statistics = statistics
                return Paris(source, statistics.size, statistics.address)
        return super()._sums()
