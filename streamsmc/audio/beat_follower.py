"""From frames of onset strength to beats that are announced once and never taken back.

The variable-rate filter holds many opinions of where the beats are. Two cursors run along the time
axis, one ahead of the audio and one behind it. Each announces a beat when it reaches a spot on
which enough of the particles' weight agrees.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import Any

import numpy as np

from streamsmc.audio import tempo
from streamsmc.audio.bars import HEARD_AFTER, Bars
from streamsmc.audio.flywheel import Flywheel
from streamsmc.audio.onsets import COLUMNS, FRESH, PAUSE, PUNCH, STRENGTH, STRUCK, TONALITY, WINDOW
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
_KEPT_FRAMES = 256  # enough for a beat, and the two before it
_SPOKEN = 0.15  # the tonality of speech and babble

Announced = tuple[float, float, int, int, float]  # a beat's time, and its details


@dataclass(eq=False)
class Beats:
    """What a tracker has to say since its last call. Times are in seconds, and increase.

    `tempo` has a row (time, beats a minute, the chance that this is right) for each half second.
    The details have a row for each beat: beats a minute, its position in the bar from 1, the number
    of beats in a bar, and the chance that those two are right.
    """

    predicted: np.ndarray = field(default_factory=lambda: np.empty(0))
    confirmed: np.ndarray = field(default_factory=lambda: np.empty(0))
    tempo: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    predicted_details: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    confirmed_details: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))

    @staticmethod
    def concatenate(parts: list["Beats"]) -> "Beats":
        joined = ([getattr(part, f.name) for part in (Beats(), *parts)] for f in fields(Beats))
        return Beats(*map(np.concatenate, joined))


def _gathered(predicted: Any = (), confirmed: Any = (), tempos: Any = ()) -> Beats:
    """From rows of a time and its details."""
    ahead, behind = np.reshape(predicted, (-1, 5)), np.reshape(confirmed, (-1, 5))
    return Beats(
        ahead[:, 0], behind[:, 0], np.reshape(tempos, (-1, 3)), ahead[:, 1:], behind[:, 1:]
    )


@dataclass(frozen=True)
class Gate:
    """Beats stop `patience` seconds after the last onset, and when the onsets lose their rhythm.

    The rhythm is how far the best period's support stands out, plus the tonality, which tells
    free playing from clatter. It is found above `opens`, and lost below `closes`.
    `subdivision` is the weight, in that support, of onsets between beats.
    """

    patience: float
    subdivision: float
    opens: float = -np.inf
    closes: float = -np.inf


class BeatFollower:
    """Its clock reads 0 at the start of the first frame. `delay` is the onset detector's."""

    def __init__(
        self, model: Any, gate: Gate, delay: float, lag: float, lead: float, hold: float, seed: int
    ) -> None:
        self.gate, self.delay, self.lag, self.lead = gate, delay, lag, lead
        span = round((lag + 2 * _REACH) * FRAME_RATE)
        options = Options(lag=span, particles=model.default_particles, method="genealogy")
        self.filter = KnotFilter(model, options, seed)
        self.periodicity, self.bars = Periodicity(gate.subdivision), Bars()
        self._flywheel = Flywheel(hold)
        self._frames = np.zeros((_KEPT_FRAMES, COLUMNS))
        self._awaited = np.full((8, 2), np.inf)  # predicted beats still to be heard: time, period
        held = span + round(2 * gate.patience * FRAME_RATE)
        self._struck, self._rhythmic = np.zeros((2, held), np.bool_)
        self._count = np.zeros(1, np.int64)
        self._free = np.full(2, -np.inf)  # when each cursor may announce again
        self.listener: Any = None  # hears `(filter, steps)` after each tick's steps

    @property
    def state(self) -> dict[str, np.ndarray]:
        names = ("struck", "rhythmic", "count", "free", "frames", "awaited")
        own = {name: getattr(self, f"_{name}") for name in names}
        parts = {"filter": self.filter.state, "periodicity": self.periodicity.state}
        parts |= {"bars": self.bars.state, "flywheel": self._flywheel.state}
        return own | {f"{part}.{k}": array for part in parts for k, array in parts[part].items()}

    @property
    def count(self) -> int:
        return int(self._count[0])

    def extend(self, frames: np.ndarray) -> Beats:
        cuts = frames[:, FRESH] > 0
        if self._flywheel.hold:  # it changes the frames by what the last tick has shown
            cuts |= (self.count + np.arange(len(frames))) % _TICK == 0
        blocks = np.split(frames, np.flatnonzero(cuts[1:]) + 1)
        predicted, confirmed, tempos = [], [], []
        for block in blocks:
            driven = self._flywheel.drive(block, self.count)
            if driven[0, FRESH]:
                confirmed += self._restart()
            for now in self._ticks(block, driven):
                predicted += self._predict(now + self.lead + 0.02, now + self.lead)
                confirmed += self._announce(1, now - self.lag - 0.015, now - self.lag - WINDOW)
                if self._awaited[0, 0] + self.delay + HEARD_AFTER < now:
                    self._review()
                if self.count % _TEMPO_FRAMES == 0:
                    tempos.append((now, *self._tempo(now)))
        return _gathered(predicted, confirmed, tempos)

    def flush(self) -> Beats:
        return _gathered(confirmed=self._confirm_early(0.0))

    def foresee(self, seconds: float) -> Beats:
        """Predict now what would be predicted over the next `seconds`, as far as the next beat."""
        start = self.count / FRAME_RATE + self.lead
        cursors = start + np.arange(0.02, seconds + 0.02, _TICK / FRAME_RATE)[: self.count]
        return _gathered([beat for at in cursors for beat in self._predict(at, start)])

    def audible(self, time: float) -> bool:
        """Whether a beat at this time is amid music, as far as has been heard."""
        if not self.count:
            return False
        at = round((time + self.delay) * FRAME_RATE)
        reach, patience = round(_REACH * FRAME_RATE), round(self.gate.patience * FRAME_RATE)
        begun = self._flywheel.steady or self._any(self._struck, at - patience, at + reach)
        goes_on = at + patience // 2 > self.count or self._any(
            self._struck, at - reach, at + patience
        )
        return begun and goes_on and self._any(self._rhythmic, min(at, self.count - 1), self.count)

    def _ticks(self, heard: np.ndarray, frames: np.ndarray) -> Iterator[float]:
        """Run the filter over these frames, and yield the time at the end of each tick."""
        done, nothing = 0, np.empty((0, 4, 0))
        while done < len(frames):
            # The tempo's confidence reads the periodicity, which must not run ahead of it.
            part = frames[done : done + _TEMPO_FRAMES - self.count % _TEMPO_FRAMES]
            support = self.periodicity.extend(part[:, STRENGTH])
            steps, rhythms = self._steps(part, support), support.max(axis=1) - support.mean(axis=1)
            rhythms += np.maximum(part[:, TONALITY] - _SPOKEN, 0.0)
            self._frames[(self.count + np.arange(len(part))) % _KEPT_FRAMES] = heard[done:][
                : len(part)
            ]
            for first, stop in pairwise(
                [0, *range(_TICK - self.count % _TICK, len(part), _TICK), len(part)]
            ):
                self.filter.filter(steps[first:stop], nothing)
                if self.listener:
                    self.listener(self.filter, steps[first:stop])
                for row in range(first, stop):
                    self._note(part[row, STRUCK] > 0, rhythms[row])
                if self.count % _TICK == 0:
                    yield self.count / FRAME_RATE
            done += len(part)

    def _restart(self) -> list[Announced]:
        """Forget the last piece, whose beats must be confirmed first."""
        confirmed = self._confirm_early(PAUSE - 2 * _REACH) if self.count else []
        self._free[:] = self._free.clip(self.count / FRAME_RATE + 0.02 - self.delay)
        self._struck[:] = self._rhythmic[:] = self.filter.settled[0] = False
        self._awaited[:] = np.inf
        for part in (self.periodicity, self.bars):
            for array in part.state.values():
                array[:] = 0
        return confirmed

    def _confirm_early(self, lag: float) -> list[Announced]:
        now, tick = self.count / FRAME_RATE, _TICK / FRAME_RATE
        cursors = now - np.arange(lag, min(self.lag, now), tick)[::-1] - 0.015
        return [beat for at in cursors for beat in self._announce(1, at, 0.0)]

    def _predict(self, at: float, earliest: float) -> list[Announced]:
        for time, bpm, *_ in (beats := self._announce(0, at, earliest)):
            self._awaited[self._awaited[:, 0].argmax()] = time, 60 / bpm
        return beats

    def _review(self) -> None:
        """Show the oldest predicted beat, with the frames around it, to the bars and flywheel."""
        time, period = self._awaited[0].tolist()
        self._awaited[:-1], self._awaited[-1] = self._awaited[1:], np.inf
        at, before = round((time + self.delay) * FRAME_RATE) - 1, round(period * FRAME_RATE)
        numbers = np.arange(at - before, at + round(HEARD_AFTER * FRAME_RATE))
        frames = np.nan_to_num(self._frames[numbers % _KEPT_FRAMES])
        self.bars.hear(time, period, frames, before)
        self._flywheel.hear(at, period, frames, before)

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

    def _announce(self, cursor: int, at: float, earliest: float) -> list[Announced]:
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
        return [(time, 60 / period, *self.bars.place(time, period))]

    def _tempo(self, now: float) -> tuple[float, float]:
        if not self.audible(now):
            return np.nan, 0.0
        punches = np.roll(self._frames[:, PUNCH], -self.count)
        return tempo.estimate(self.filter, self.periodicity, punches)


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
