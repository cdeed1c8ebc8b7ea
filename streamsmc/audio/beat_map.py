"""The most probable sequence of beats, by Viterbi's recursion over the beats that particles held.

Beat j at time t with log period v scores

    best(j) = gain(j) + max_i [best(i) + log N(t - t_i - exp(v_i); jitter) N(v - v_i; rubato)],

where gain is the likelihood of a beat in its frame and of its period over the frames to the next.
The maximum is over Gaussian kernels in two dimensions, so the dual-tree recursion finds it exactly
(Klaas et al., 2006). The model's rare switch of tempo is one more candidate for it.
"""

import numpy as np

from streamsmc.engines.variable_rate.filter import KnotFilter
from streamsmc.modeling.compiled import INDEX, INPUTS, TIME
from streamsmc.models.beat import LONGEST, SHORTEST
from streamsmc.models.beat_strength import FRAME_RATE, PERIODS, BeatStrength
from streamsmc.nbody import solve
from streamsmc.nbody.kernels import GAUSSIAN

_SLAB = PERIODS[0] - 4  # frames too near together for one beat to follow another among them
_GRID = 0.005  # beats in one frame whose log periods are this near count as one
_TAILS = np.array([GAUSSIAN, GAUSSIAN])
_LOG_PERIODS = np.log(np.array(PERIODS) / FRAME_RATE)


class BeatLattice:
    """Listens to a `BeatFollower`. It holds a few bytes for each candidate beat of a recording."""

    def __init__(self, model: BeatStrength, summation: str = "dual-tree") -> None:
        self.model, self.summation = model, summation
        self._steps: list[np.ndarray] = []
        self._found: list[np.ndarray] = []
        self._favour = np.zeros((1, len(PERIODS)))  # summed over the frames before each recent one
        self._origin = 0.0
        self._done = 0  # frames whose beats have their scores
        # The beats that a later one could follow: frame, log period, score and number of each.
        self._open = np.empty((4, 0))
        self._frames: list[np.ndarray] = []
        self._parents: list[np.ndarray] = []
        self._count = 0

    def __call__(self, source: KnotFilter, steps: np.ndarray) -> None:
        tree, used = source.tree, source.tree.used[0]
        first = np.searchsorted(tree.written[:used], int(steps[0, INDEX]))
        passed = first + np.flatnonzero(tree.weights[first:used])
        self._found.append(np.array([tree.written[passed], np.rint(tree.knots[passed, 1] / _GRID)]))
        self._steps.append(steps)
        self._origin = steps[0, TIME] - (steps[0, INDEX] + 0.5) / FRAME_RATE
        if steps[-1, INDEX] + 1 - self._done >= _SLAB:
            self._score_slab()

    def best(self) -> np.ndarray:
        """The times of the most probable beats, given all frames so far."""
        if self._steps:
            self._score_slab()
        frames, log_periods, scores, numbers = self._open
        if not len(frames):
            return np.empty(0)
        ends = frames + np.exp(log_periods) * FRAME_RATE
        scores = scores + self._favour_until(self._done, frames, log_periods)
        scores = np.where(ends >= min(self._done - 1, ends.max()), scores, -np.inf)
        every, parents = np.concatenate(self._frames), np.concatenate(self._parents)
        beats, number = [], int(numbers[scores.argmax()])
        while number >= 0:
            beats.append(every[number])
            number = parents[number]
        return self._origin + np.array(beats[::-1]) / FRAME_RATE

    def _score_slab(self) -> None:
        model, steps, first = self.model, np.concatenate(self._steps), self._done
        found = np.hstack(self._found)
        keys = np.unique(found[0] + 1j * found[1])
        frames, log_periods = keys.real, keys.imag * _GRID
        self._steps, self._found, self._done = [], [], first + len(steps)
        favour = model.favour(_LOG_PERIODS, steps[:, INPUTS:-1]) / FRAME_RATE
        recent = self._favour[-3 * PERIODS[-1] :]
        self._favour = np.vstack([recent, recent[-1] + favour.cumsum(axis=0)])
        if not len(frames):
            return

        strengths = steps[frames.astype(int) - first, -1]
        gains = np.nan_to_num(model.accent * (strengths - model.accent / 2) / model.noise**2)
        scores, parents = self._predecessors(frames, log_periods)
        numbers = self._count + np.arange(len(frames))
        self._count += len(frames)
        self._frames.append(frames.astype(np.int32))
        self._parents.append(parents.astype(np.int32))
        held = np.hstack([self._open, [frames, log_periods, scores + gains, numbers]])
        self._open = held[:, held[0] > self._done - 1.3 * PERIODS[-1]]

    def _predecessors(self, frames: np.ndarray, log_periods: np.ndarray) -> tuple[np.ndarray, ...]:
        """Scores leave out the kernel's height, which would favour fast tempos."""
        model, (starts, periods, scores, numbers) = self.model, self._open
        if not len(starts):
            return np.zeros(len(frames)), np.full(len(frames), -1)
        due = starts + np.exp(periods) * FRAME_RATE
        scores = scores + self._favour_until(due, starts, periods)
        scales = np.array([[np.hypot(model.jitter * FRAME_RATE, 0.5)], [model.rubato]])
        sources, targets = (
            np.array([due, periods]) / scales,
            np.array([frames, log_periods]) / scales,
        )
        best, chosen = solve.maxima(_TAILS, sources, scores, targets, self.summation)
        parents = numbers[chosen]

        area = (LONGEST - SHORTEST) * FRAME_RATE * np.log(LONGEST / SHORTEST)
        chance = model.switch * 2 * np.pi * scales.prod() / area
        ready = (starts <= frames[0] - PERIODS[0]) * 1.0
        with np.errstate(divide="ignore"):
            switched = self._open[2] + self._favour_until(frames[0], starts, periods)
            switched += np.log(chance * ready)
        parents[best < switched.max()] = numbers[switched.argmax()]
        best = np.maximum(best, switched.max())
        fresh = (frames < np.exp(log_periods) * FRAME_RATE) & (best < 0)  # a first beat
        return np.where(fresh, 0.0, best), np.where(fresh, -1, parents)

    def _favour_until(
        self, ends: object, starts: np.ndarray, log_periods: np.ndarray
    ) -> np.ndarray:
        columns = np.rint(np.exp(log_periods) * FRAME_RATE).astype(int) - PERIODS[0]
        columns, last = columns.clip(0, len(PERIODS) - 1), len(self._favour) - 1
        low, high = (np.rint(np.asarray(f) - self._done + last).astype(int) for f in (starts, ends))
        return self._favour[high.clip(0, last), columns] - self._favour[low.clip(0, last), columns]
