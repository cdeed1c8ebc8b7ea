"""The exact E-step for a model with a few states: Baum and Welch's (Rabiner, 1989)."""

import numpy as np

from streamsmc.core.engine import Options, new_summaries
from streamsmc.engines.exact.hidden_markov import HiddenMarkovEngine
from streamsmc.learning.space import Space
from streamsmc.learning.terms import Pairs
from streamsmc.modeling.compiled import CompiledModel


class ChainSeries:
    """Its pairs are all the pairs of states, weighted by their probabilities."""

    exact, collapses = True, 0

    def __init__(self, space: Space, steps: np.ndarray) -> None:
        self.space, self.steps = space, steps
        self.compiled = CompiledModel(space.model(space.start))
        self.observation_size = self.compiled.outline.observation_size
        self._engine = HiddenMarkovEngine(self.compiled, Options(lag=len(steps), particles=1), 0)

    def head(self, count: int) -> "ChainSeries":
        return ChainSeries(self.space, self.steps[:count])

    def reseed(self) -> None:
        pass

    def noise(self, point: np.ndarray) -> float:
        return 0.0

    def log_likelihood(self, point: np.ndarray) -> float:
        if (parameters := self.space.parameters(point)) is None:
            return -np.inf
        self.compiled.parameters[:], self._engine.trellis.totals[:] = parameters, 0.0
        self._engine.filter(self.steps, new_summaries(0, 0))
        found, _, impossible = self._engine.health
        return -np.inf if impossible else found

    def infer(self, point: np.ndarray) -> tuple[float, Pairs | None]:
        if (log_likelihood := self.log_likelihood(point)) == -np.inf:
            return log_likelihood, None
        count, laws = len(self.steps), self._engine.laws
        earlier, later = (np.tile(end, (count, 1, 1)) for end in (laws.earlier, laws.later))
        weights = self._engine.pair_probabilities(count)
        return log_likelihood, Pairs(self.steps, np.arange(count) == 0, earlier, later, weights)
