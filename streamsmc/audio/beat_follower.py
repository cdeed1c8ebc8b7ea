"""From frames of onset strength to beats that are announced once and never taken back.

The variable-rate filter holds many opinions of where the beats are. Two cursors run along the time
axis, one ahead of the audio and one behind it. Each announces a beat when it reaches a spot on
which enough of the particles' weight agrees.
"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from streamsmc.audio.onsets import STRENGTH, STRUCK, TONALITY, WINDOW
from streamsmc.audio.periodicity import Periodicity
from streamsmc.core.engine import Options
from streamsmc.engines.variable_rate.filter import KnotFilter
from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME
from streamsmc.models.beat_strength import FRAME_RATE

_TICK = 2  # frames between decisions
_TEMPO_FRAMES = 50  # between estimates of the tempo
_REACH = 0.065  # beats this near a cursor count as one
_AGREEMENT = 0.4  # the weight that makes a beat worth its risk
_SPACING = 0.55  # the least gap between announced beats, in periods
_STRONGEST = 4.0  # one crash must not outweigh many beats
_TEMPO_TOLERANCE = 0.04
_SPOKEN = 0.15  # the tonality of speech and babble


@dataclass(eq=False)
class Beats:
    """What a tracker has to say since its last call. Times are in seconds, and increase.

    `tempo` has a row (time, beats a minute, confidence from 0 to 1) for each half second.
    """

    predicted: np.ndarray = field(default_factory=lambda: np.empty(0))
    confirmed: np.ndarray = field(default_factory=lambda: np.empty(0))
    tempo: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))

    @staticmethod
    def concatenate(parts: list["Beats"]) -> "Beats":
        joined = ([getattr(part, f.name) for part in (Beats(), *parts)] for f in fields(Beats))
        return Beats(*map(np.concatenate, joined))


@dataclass(frozen=True)
class Gate:
    """Beats stop `patience` seconds after the last onset, and when the onsets lose their rhythm.

    The rhythm is how far the best period's support stands out, plus the tonality, which tells
    free playing from clatter. It is found above `opens`, and lost below `closes`.
    """

    patience: float
    opens: float = -np.inf
    closes: float = -np.inf


class BeatFollower:
    """Its clock reads 0 at the start of the first frame. `delay` is the onset detector's."""

    def __init__(
        self, model: Any, gate: Gate, delay: float, lag: float, lead: float, seed: int
    ) -> None:
        self.gate, self.delay, self.lag, self.lead = gate, delay, lag, lead
        span = round((lag + 2 * _REACH) * FRAME_RATE)
        options = Options(lag=span, particles=model.default_particles, method="genealogy")
        self.filter = KnotFilter(model, options, seed)
        self._periodicity = Periodicity()
        held = span + round(2 * gate.patience * FRAME_RATE)
        self._struck, self._rhythmic = np.zeros((2, held), np.bool_)
        self._count = np.zeros(1, np.int64)
        self._free = np.full(2, -np.inf)  # when each cursor may announce again
        self.listener: Any = None  # hears `(filter, steps)` after each tick's steps

    @property
    def state(self) -> dict[str, np.ndarray]:
        own = {name: getattr(self, f"_{name}") for name in ("struck", "rhythmic", "count", "free")}
        parts = {"filter": self.filter.state, "periodicity": self._periodicity.state}
        return own | {f"{part}.{k}": array for part in parts for k, array in parts[part].items()}

    @property
    def count(self) -> int:
        return int(self._count[0])

    def extend(self, frames: np.ndarray) -> Beats:
        support = self._periodicity.extend(frames[:, STRENGTH])
        steps, rhythms = self._steps(frames, support), support.max(axis=1) - support.mean(axis=1)
        rhythms += np.maximum(frames[:, TONALITY] - _SPOKEN, 0.0)
        predicted, confirmed, tempo = [], [], []
        done, nothing = 0, np.empty((0, 4, 0))
        while done < len(frames):
            stop = min(done + _TICK - self.count % _TICK, len(frames))
            self.filter.filter(steps[done:stop], nothing)
            if self.listener:
                self.listener(self.filter, steps[done:stop])
            for row in range(done, stop):
                self._note(frames[row, STRUCK] > 0, rhythms[row])
            done, now = stop, self.count / FRAME_RATE
            if self.count % _TICK == 0:
                predicted += self._announce(0, now + self.lead + 0.02, now + self.lead)
                confirmed += self._announce(1, now - self.lag - 0.015, now - self.lag - WINDOW)
            if self.count % _TEMPO_FRAMES == 0:
                tempo.append((now, *self._tempo(now)))
        return Beats(np.array(predicted), np.array(confirmed), np.reshape(tempo, (-1, 3)))

    def flush(self) -> Beats:
        now, tick = self.count / FRAME_RATE, _TICK / FRAME_RATE
        cursors = now - np.arange(0, min(self.lag, now), tick)[::-1] - 0.015
        return Beats(confirmed=np.array([t for at in cursors for t in self._announce(1, at, 0.0)]))

    def foresee(self, seconds: float) -> Beats:
        """Predict now what would be predicted over the next `seconds`, as far as the next beat."""
        start = self.count / FRAME_RATE + self.lead
        cursors = start + np.arange(0.02, seconds + 0.02, _TICK / FRAME_RATE)[: self.count]
        return Beats(
            predicted=np.array([t for at in cursors for t in self._announce(0, at, start)])
        )

    def audible(self, time: float) -> bool:
        """Whether a beat at this time is amid music, as far as has been heard."""
        if not self.count:
            return False
        at = round((time + self.delay) * FRAME_RATE)
        reach, patience = round(_REACH * FRAME_RATE), round(self.gate.patience * FRAME_RATE)
        begun = self._any(self._struck, at - patience, at + reach)
        goes_on = at + patience // 2 > self.count or self._any(
            self._struck, at - reach, at + patience
        )
        return begun and goes_on and self._any(self._rhythmic, min(at, self.count - 1), self.count)

    def _steps(self, frames: np.ndarray, support: np.ndarray) -> np.ndarray:
        steps = np.empty((len(frames), self.filter.compiled.step_size))
        steps[:, INDEX] = self.count + np.arange(len(frames))
        # A step answers for the beats since the step before, so it is half a frame after its onset.
        steps[:, TIME] = (steps[:, INDEX] + 1.5) / FRAME_RATE - self.delay
        steps[:, DT] = (steps[:, INDEX] > 0) / FRAME_RATE
        if self.filter.input_names:
            steps[:, INPUTS:-1], steps[:, -1] = support, np.minimum(frames[:, STRENGTH], _STRONGEST)
        else:
            before = self.count and self._struck[(self.count - 1) % len(self._struck)]
            steps[:, -1] = np.diff(frames[:, STRUCK], prepend=before) > 0
        return steps

    def _note(self, struck: bool, rhythm: float) -> None:
        slot = self.count % len(self._struck)
        needed = self.gate.closes if self._rhythmic[slot - 1] else self.gate.opens
        self._struck[slot], self._rhythmic[slot] = struck, rhythm > needed
        self._count[0] += 1

    def _any(self, ring: np.ndarray, first: int, stop: int) -> bool:
        frames = np.arange(max(first, self.count - len(ring), 0), min(stop, self.count))
        return bool(ring[frames % len(ring)].any())

    def _announce(self, cursor: int, at: float, earliest: float) -> list[float]:
        if at < self._free[cursor]:
            return []
        f, tree = self.filter, self.filter.tree
        weight, time, period = _agreement(
            tree.knots, tree.parents, tree.leaves, f.cloud, f.weights, at
        )
        if weight < _AGREEMENT or time > at + 0.01 or time < max(self._free[cursor], 0.0):
            return []
        time = max(time, earliest)
        if not self.audible(time):
            return []
        self._free[cursor] = time + _SPACING * period
        return [time]

    def _tempo(self, now: float) -> tuple[float, float]:
        """The tempo that most weight is near, and that weight."""
        if not self.audible(now):
            return np.nan, 0.0
        log_periods, weights = self.filter.cloud[0, 1], self.filter.weights
        bins = ((log_periods - log_periods.min()) * (2 / _TEMPO_TOLERANCE)).astype(np.intp)
        best = np.convolve(np.bincount(bins, weights), np.ones(4)).argmax()
        near = weights * ((best - 4 < bins) & (bins <= best))
        return 60 / np.exp((near * log_periods).sum() / near.sum()), min(near.sum(), 1.0)


@kernel
def _agreement(
    knots: np.ndarray,
    parents: np.ndarray,
    leaves: np.ndarray,
    cloud: np.ndarray,
    weights: np.ndarray,
    at: float,
) -> tuple[float, float, float]:
    """The weight of the particles with a beat near `at`, and the mean of its time and period."""
    total = offset = log_period = 0.0
    for i in range(len(weights)):
        time, value = cloud[1, 0, i], cloud[1, 1, i]
        node = leaves[i]
        while time > at + _REACH and node >= 0:
            time, value, node = knots[node, 0], knots[node, 1], parents[node]
        weight = weights[i] if abs(time - at) <= _REACH else 0.0
        total += weight
        offset += weight * (time - at)
        log_period += weight * value
    return total, at + offset / total, np.exp(log_period / total)
