"""The exact engine for a model with finitely many states."""

from itertools import product
from typing import Any

import numpy as np

from streamsmc.core.diagnostics import covariances
from streamsmc.core.engine import MEAN, Options, new_summaries
from streamsmc.core.lazy import lazy
from streamsmc.core.ring import require_memory
from streamsmc.core.sliding import Kernels, bind
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.engines.exact import forward_backward
from streamsmc.engines.exact.forward_backward import Laws, Trellis
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import INDEX, CompiledModel
from streamsmc.modeling.discrete import Bernoulli, Categorical
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.outline import Outline
from streamsmc.smc.draws import resampled, uniforms

_PATH, _FORECAST = 0, 2
_FORECAST_DRAWS = 4096


def finite_sizes(outline: Outline) -> list[int] | None:
    """How many values each component can take, if the model's states are finite."""
    first, later = (list(map(_size, leaves(outline.laws[r]))) for r in ("initial", "transition"))
    return list(map(max, first, later)) if all(first) and all(later) else None


def _size(law: Any) -> int:
    return (
        len(law.probabilities) if isinstance(law, Categorical) else 2 * isinstance(law, Bernoulli)
    )


def _add_alarms(engine: "HiddenMarkovEngine", stored: Stored) -> Arrays:
    return stored.arrays | {k: np.zeros_like(engine.state[k]) for k in ("flags", "misfits")}


class HiddenMarkovEngine:
    migrations = (_add_alarms,)

    def __init__(self, compiled: CompiledModel, options: Options, seed: int) -> None:
        self.compiled, self.model, self.options = compiled, compiled.model, options
        self.method = "map" if options.method == "map" else "exact"
        outline, capacity = compiled.outline, options.capacity
        self.names, self.input_names = outline.names, outline.input_names
        self.observation_size, self.behaviour = outline.observation_size, outline.behaviour
        self.detection_size, sizes = outline.detection_size, finite_sizes(outline) or []
        require_memory(8 * (capacity + 2 * len(sizes)) * int(np.prod(sizes)) ** 2)
        self.states = np.array(list(product(*map(range, sizes))), float).T.copy()
        count = self.states.shape[1]
        rings = np.zeros((capacity, count, count)), *np.zeros((3, capacity, count))
        running = np.zeros(2), np.zeros(self.observation_size), np.array([seed])
        self.trellis = Trellis._make([*rings, np.zeros(capacity, np.uint8), *running])
        self.path_ends = np.zeros(options.paths, np.int64)

    @property
    def state(self) -> dict[str, np.ndarray]:
        return self.trellis._asdict() | {"path_ends": self.path_ends}

    @property
    def health(self) -> tuple[float, float, int]:
        return float(self.trellis.totals[0]), np.inf, int(self.trellis.totals[1])

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        forward_backward.forward(self.laws, self.trellis, steps, summaries)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        out = new_summaries(stop - first, len(self.names))
        forward_backward.smooth(self.laws, self.trellis, first, count, out)
        if self.method == "map":
            out[:, MEAN] = self.states.T[self._viterbi(first, count)[: stop - first]]
        return out

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        trellis, chosen = self.trellis, []
        futures = forward_backward.backward(trellis, first, count)
        for t, slot, future in zip(
            range(first, stop), self._slots(first, stop), futures, strict=False
        ):
            odds = trellis.moves[slot, self.path_ends] + trellis.likelihoods[slot] + future
            # Later readings may have ruled out where a path had got to; it then starts afresh.
            odds[np.isneginf(odds).all(axis=1)] = trellis.filtered[slot] + future
            noise = -np.log(-np.log(uniforms(derive(trellis.seed[0], t, _PATH), *odds.shape)))
            self.path_ends[:] = np.argmax(odds + noise, axis=1)
            chosen.append(self.states.T[self.path_ends])
        return np.array(chosen)

    def predict(self, steps: np.ndarray) -> np.ndarray:
        out = new_summaries(len(steps), len(self.names))
        forward_backward.forward(self.laws, self._copy_before(steps[0]), steps, out)
        return out

    def kernels(self, emitted: int, count: int) -> Kernels | None:
        return None if self.method == "map" else self._kernels

    def forecast(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blank, ahead = step.copy(), self._copy_before(step)
        blank[-self.observation_size :] = np.nan
        forward_backward.forward(self.laws, ahead, blank[None], new_summaries(0, 0))
        t = int(step[INDEX])
        key = derive(ahead.seed[0], t, _FORECAST)
        states = self.states[:, resampled(np.exp(ahead.filtered[t % 2]), key, _FORECAST_DRAWS)]
        readings = self.compiled.draw("observation", step, states, derive(key, 0, 0))
        return readings.mean(axis=1), readings.std(axis=1)

    def diagnose(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        found = covariances(self.states.T[None], self._marginals(first, stop, count))
        return found, np.zeros(found.shape[:2])

    def particles(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Every state with its probability, then copies with no weight; or draws, if too many."""
        weights, n = self._marginals(first, stop, count), self.options.particles
        if weights.shape[1] > n:
            keys = (derive(self.trellis.seed[0], t, _FORECAST) for t in range(first, stop))
            chosen = np.array([resampled(w, key, n) for w, key in zip(weights, keys, strict=True)])
            return self.states.T[chosen], np.full(chosen.shape, 1 / n)
        states = np.resize(self.states.T, (n, len(self.names)))
        return np.tile(states, (len(weights), 1, 1)), np.pad(
            weights, [(0, 0), (0, n - weights.shape[1])]
        )

    def pair_probabilities(self, count: int) -> np.ndarray:
        """[step, pair of states], given the whole series, for the pairs in `laws`."""
        trellis, slots = self.trellis, self._slots(0, count)
        earlier = trellis.filtered[slots - 1]
        earlier[0] = -np.log(earlier.shape[1])
        later = trellis.likelihoods[slots] + forward_backward.backward(trellis, 0, count)
        return np.exp(earlier[..., None] + trellis.moves[slots] + later[:, None]).reshape(count, -1)

    @lazy
    def laws(self) -> Laws:
        model, states, count = self.compiled, self.states, self.states.shape[1]
        return Laws(
            model.parameters,
            model.address("density", "initial"),
            model.address("density", "transition"),
            model.address("density_at", "observation"),
            model.address("draw", "observation"),
            states,
            states.repeat(count, axis=1),
            np.tile(states, count),
            self.options.tail,
        )

    @lazy
    def _kernels(self) -> Kernels:
        shared = self.laws, self.trellis
        return bind((forward_backward.forward, *shared), (forward_backward.smooth, *shared))

    def _copy_before(self, step: np.ndarray) -> Trellis:
        """A trellis of two slots, from which to take this step without changing anything."""
        latest = [(int(step[INDEX]) - 1) % self.options.capacity] * 2
        return Trellis._make(a[latest] if k < 5 else a.copy() for k, a in enumerate(self.trellis))

    def _marginals(self, first: int, stop: int, count: int) -> np.ndarray:
        futures = forward_backward.backward(self.trellis, first, count)[: stop - first]
        return np.exp(self.trellis.filtered[self._slots(first, stop)] + futures)

    def _viterbi(self, first: int, count: int) -> list[int]:
        slots, scores, moves = self._slots(first, count), self.trellis.scores, self.trellis.moves
        path = [scores[slots[-1]].argmax()]
        for slot in slots[:0:-1]:
            path.append(np.argmax(scores[slot - 1] + moves[slot, :, path[-1]]))
        return path[::-1]

    def _slots(self, first: int, stop: int) -> np.ndarray:
        return np.arange(first, stop) % self.options.capacity
