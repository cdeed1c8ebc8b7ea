"""The exact engine for hidden Markov models: forward-backward, and Viterbi (Rabiner, 1989)."""

from itertools import product
from typing import Any

import numpy as np

from streamsmc.core.engine import MEAN, Options, new_summaries
from streamsmc.core.health import COLLAPSE
from streamsmc.core.ring import require_memory
from streamsmc.core.summaries import summarize
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.modeling.discrete import Bernoulli, Categorical
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.outline import Outline
from streamsmc.smc.draws import uniforms

_log_sum = np.logaddexp.reduce


def finite_sizes(outline: Outline) -> list[int] | None:
    """How many values each component can take, if the model's states are finite."""
    first, later = (list(map(_size, leaves(outline.laws[r]))) for r in ("initial", "transition"))
    return list(map(max, first, later)) if all(first) and all(later) else None


def enumerate_states(sizes: list[int]) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Every state [component, state], and the earlier and the later one of every pair."""
    grid = np.array(list(product(*map(range, sizes))), float).T.copy()
    return grid, (grid.repeat(grid.shape[1], axis=1), np.tile(grid, grid.shape[1]))


def _size(law: Any) -> int:
    return (
        len(law.probabilities) if isinstance(law, Categorical) else 2 * isinstance(law, Bernoulli)
    )


class Chain:
    """Probabilities are kept as logarithms, so a state that looks impossible can come back."""

    def __init__(self, compiled: CompiledModel, options: Options, seed: int) -> None:
        self.compiled, self.model, self.options = compiled, compiled.model, options
        outline = compiled.outline
        self.names, self.input_names = outline.names, outline.input_names
        self.observation_size, self.behaviour = outline.observation_size, outline.behaviour
        sizes = finite_sizes(outline) or []
        require_memory(8 * (options.capacity + 2 * len(sizes)) * int(np.prod(sizes)) ** 2)
        self.grid, self._pairs = enumerate_states(sizes)
        count = self.grid.shape[1]

        # Rings. `moves[t]` leads into step t; `scores` are Viterbi's.
        self.moves = np.zeros((options.capacity, count, count))
        self.likelihoods, self.filtered, self.scores = np.zeros((3, options.capacity, count))
        self.totals, self.seed = np.zeros(2), np.array([seed])
        self.path_ends = np.zeros(options.paths, np.int64)

    @property
    def state(self) -> dict[str, np.ndarray]:
        names = ("moves", "likelihoods", "filtered", "scores", "totals", "seed", "path_ends")
        return {name: getattr(self, name) for name in names}

    @property
    def health(self) -> tuple[float, float, int]:
        return float(self.totals[0]), np.inf, int(self.totals[1])

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        for row, step in enumerate(steps):
            t = int(step[INDEX])
            slot, before = self._slot(t), self._slot(t - 1)
            moves = self.moves[slot] = self._moves(step)
            predicted = _log_sum(self.filtered[before, :, None] + moves) if t else moves[0]
            y = step[-self.observation_size :]
            likelihoods = self._log_density("observation", step, self.grid, y)
            evidence = _log_sum(predicted + likelihoods)
            self.totals += (evidence, 0) if np.isfinite(evidence) else (COLLAPSE, 1)
            if not np.isfinite(evidence):
                likelihoods, evidence = np.zeros_like(likelihoods), 0.0
            self.likelihoods[slot] = likelihoods - evidence
            self.filtered[slot] = predicted + self.likelihoods[slot]
            scores = (self.scores[before, :, None] + moves).max(axis=0) + self.likelihoods[slot]
            self.scores[slot] = scores - scores.max()
            if len(summaries):
                summaries[row] = self._summarize(self.filtered[slot])

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        futures = self._futures(first, count)
        smoothed = (self.filtered[self._slot(t)] + futures[t - first] for t in range(first, stop))
        summaries = np.array([self._summarize(log_weights) for log_weights in smoothed])
        if self.options.method == "map":
            summaries[:, MEAN] = self.grid.T[self._viterbi(first, count)[: stop - first]]
        return summaries

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        futures, chosen = self._futures(first, count), []
        for t in range(first, stop):
            ahead = self.likelihoods[self._slot(t)] + futures[t - first]
            odds = self.moves[self._slot(t), self.path_ends] + ahead
            # Later readings may have ruled out where a path had got to; it then starts afresh.
            odds[np.isneginf(odds).all(axis=1)] = self.filtered[self._slot(t)] + futures[t - first]
            noise = -np.log(-np.log(uniforms(derive(self.seed[0], t, 0), *odds.shape)))
            self.path_ends[:] = np.argmax(odds + noise, axis=1)
            chosen.append(self.grid.T[self.path_ends])
        return np.array(chosen)

    def predict(self, steps: np.ndarray) -> np.ndarray:
        log_weights, summaries = self.filtered[self._slot(int(steps[0, INDEX]) - 1)], []
        for step in steps:
            log_weights = _log_sum(log_weights[:, None] + self._moves(step))
            summaries.append(self._summarize(log_weights))
        return np.array(summaries)

    def _moves(self, step: np.ndarray) -> np.ndarray:
        """Log probabilities [from, to]. Every row of the first step's is the initial law."""
        role = "transition" if step[INDEX] else "initial"
        return self._log_density(role, step, *self._pairs).reshape(self.moves.shape[1:])

    def _log_density(self, role: str, step: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        return np.fmax(self.compiled.log_density(role, step, *arrays), -np.inf)

    def _futures(self, first: int, count: int) -> np.ndarray:
        """The log-likelihood of the readings after each step, given its state."""
        futures = np.zeros((count - first, self.grid.shape[1]))
        for row in reversed(range(len(futures) - 1)):
            after = self._slot(first + row + 1)
            futures[row] = _log_sum(
                self.moves[after] + self.likelihoods[after] + futures[row + 1], 1
            )
        return futures

    def _viterbi(self, first: int, count: int) -> list[int]:
        path = [self.scores[self._slot(count - 1)].argmax()]
        for t in reversed(range(first, count - 1)):
            arrivals = self.moves[self._slot(t + 1), :, path[-1]]
            path.append(np.argmax(self.scores[self._slot(t)] + arrivals))
        return path[::-1]

    def _summarize(self, log_weights: np.ndarray) -> np.ndarray:
        out = new_summaries(1, len(self.grid))[0]
        summarize(self.grid, np.exp(log_weights - _log_sum(log_weights)), self.options.tail, out)
        return out

    def _slot(self, t: int) -> int:
        return t % self.options.capacity
