"""The exact E-step for a model with a few states: Baum and Welch's (Rabiner, 1989)."""

import numpy as np

from streamsmc.engines.exact.hidden_markov import enumerate_states
from streamsmc.learning.space import Space
from streamsmc.learning.terms import Pairs, Terms, evaluate, terms_of
from streamsmc.math import exp
from streamsmc.math.compiling import kernel
from streamsmc.math.reductions import largest
from streamsmc.modeling.compiled import CompiledModel


class ChainSeries:
    """Its pairs are all the pairs of states, weighted by their probabilities."""

    exact, collapses = True, 0

    def __init__(self, space: Space, steps: np.ndarray, sizes: list[int]) -> None:
        self.space, self.steps, self.sizes = space, steps, sizes
        self.compiled = CompiledModel(space.model(space.start))
        grid, self._ends = enumerate_states(sizes)
        self._joint = np.empty((len(steps), grid.shape[1], grid.shape[1]))

    def head(self, count: int) -> "ChainSeries":
        return ChainSeries(self.space, self.steps[:count], self.sizes)

    def reseed(self) -> None:
        pass

    def noise(self, point: np.ndarray) -> float:
        return 0.0

    def log_likelihood(self, point: np.ndarray) -> float:
        if (parameters := self.space.parameters(point)) is None:
            return -np.inf
        self.compiled.parameters[:] = parameters
        return _forward(terms_of(self.compiled), parameters, self.steps, *self._ends, self._joint)

    def infer(self, point: np.ndarray) -> tuple[float, Pairs | None]:
        if (log_likelihood := self.log_likelihood(point)) == -np.inf:
            return log_likelihood, None
        _backward(self._joint)
        count = len(self.steps)
        earlier, later = (np.tile(end, (count, 1, 1)) for end in self._ends)
        weights = self._joint.reshape(count, -1).copy()
        return log_likelihood, Pairs(self.steps, np.arange(count) == 0, earlier, later, weights)


@kernel
def _forward(
    terms: Terms,
    parameters: np.ndarray,
    steps: np.ndarray,
    earlier: np.ndarray,
    later: np.ndarray,
    joint: np.ndarray,
) -> float:
    """Fill `joint[t, from, to]` given the readings up to t, and return the log-likelihood."""
    count, total = joint.shape[1], 0.0
    filtered, out, spare = np.full(count, 1 / count), np.empty(count**2), np.empty(count**2)
    for t in range(len(steps)):
        evaluate(terms, parameters, steps[t], t == 0, earlier, later, out, spare)
        for pair in range(len(out)):
            out[pair] += np.log(filtered[pair // count])
        peak, evidence = largest(out), 0.0
        if not np.isfinite(peak):
            return -np.inf
        for pair in range(len(out)):
            out[pair] = exp(out[pair] - peak) if out[pair] > peak - 600 else 0.0
            evidence += out[pair]
        filtered[:] = 0.0
        for i in range(count):
            for j in range(count):
                joint[t, i, j] = out[i * count + j] / evidence
                filtered[j] += joint[t, i, j]
        total += peak + np.log(evidence)
    return total


@kernel
def _backward(joint: np.ndarray) -> None:
    """Condition each step's pairs on all the readings, in place."""
    for t in range(len(joint) - 2, -1, -1):
        for j in range(joint.shape[1]):
            filtered = smoothed = 0.0
            for i in range(joint.shape[1]):
                filtered += joint[t, i, j]
                smoothed += joint[t + 1, j, i]
            for i in range(joint.shape[1]):
                joint[t, i, j] *= smoothed / filtered if filtered else 0.0
