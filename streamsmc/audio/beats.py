"""Live beat trackers, for audio and for onset events."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from streamsmc.audio.beat_follower import BeatFollower, Beats, Gate
from streamsmc.audio.beat_map import BeatLattice
from streamsmc.audio.onsets import EventFrames, OnsetDetector
from streamsmc.audio.resumable import Resumable
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.math.random import resolve_seed
from streamsmc.models.beat import LONGEST, SHORTEST, Beat
from streamsmc.models.beat_strength import FRAME_RATE, BeatStrength

MODELS = ("strength", "binary")
LONGEST_LAG, LONGEST_LEAD, LONGEST_HOLD = 60.0, 0.25, 600.0
SLOWEST, FASTEST = 55, 214  # beats a minute

_BAND = BeatStrength()
_SOLOIST = BeatStrength(
    rubato=0.06, jitter=0.008, noise=1.15, trust=2.5, usual_period=0.48, pull=1.3
)
_AUDIO_GATE = Gate(patience=2.0, subdivision=1.0, opens=0.5, closes=0.22)
_EVENT_GATE = Gate(patience=2.5, subdivision=0.4)
_BLOCK_SECONDS = 2  # of a long call, so that memory does not depend on its length


def periods_of(min_bpm: Any, max_bpm: Any) -> dict[str, float]:
    """A model's `shortest` and `longest` period. A range wider than the tracker's is cut to it."""
    low, high = 1 if min_bpm is None else min_bpm, np.inf if max_bpm is None else max_bpm
    if not (isinstance(low, numbers.Real) and 0 < float(low) <= FASTEST):
        raise ValueError(f"min_bpm is {low!r}; it must be above 0, and at most {FASTEST}")
    if not (isinstance(high, numbers.Real) and float(high) >= max(float(low), SLOWEST)):
        raise ValueError(f"max_bpm is {high!r}; it must be at least {max(float(low), SLOWEST):g}")
    shortest, longest = max(60 / float(high), SHORTEST), min(60 / float(low), LONGEST)
    return {"shortest": shortest, "longest": max(longest, 1.001 * shortest)}


class _Tracker(Resumable):
    def __init__(
        self,
        source: Any,
        models: tuple,
        gate: Gate,
        lag: Any,
        lead: Any,
        hold: Any,
        periods: dict[str, float],
        model: str,
        seed: Any,
    ) -> None:
        limits = (
            ("lag", lag, LONGEST_LAG),
            ("lead", lead, LONGEST_LEAD),
            ("hold", hold, LONGEST_HOLD),
        )
        for name, value, most in limits:
            if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most):
                raise ValueError(f"{name} is {value!r}; it must be from 0 to {most:g} seconds")
        if model not in MODELS:
            raise ValueError(f"model is {model!r}; it must be one of {', '.join(MODELS)}")
        chosen, self._source = replace(models[MODELS.index(model)], **periods), source
        self._follower = BeatFollower(
            chosen, gate, source.delay, lag, lead, hold, resolve_seed(seed)
        )
        self._heard: list[tuple[float, float]] = []  # confirmed beats, with their offsets
        self._own: dict[str, np.ndarray] = {}
        self._identity: dict[str, Any] = {"model": type(self).__name__, "beat model": model}
        self._identity |= {"lag": float(lag), "lead": float(lead)}

    def flush(self) -> Beats:
        """Confirm the beats that are still within the lag. The stream may go on afterwards."""
        return self._placed(self._follower.flush())

    def remember(self) -> None:
        """Keep what `most_probable` needs, which grows with the stream and is in no snapshot."""
        if not isinstance(model := self._follower.filter.model, BeatStrength):
            raise ValueError("the most probable beats need the model 'strength'")
        if self._follower.count:
            raise ValueError("remember() must come before anything is tracked")
        self._follower.listener = BeatLattice(model)

    def most_probable(self) -> np.ndarray:
        """After `remember` and `flush`: the MAP sequence, wherever beats were confirmed."""
        if self._follower.listener is None:
            raise ValueError("most_probable() needs a call of remember() first")
        times = self._follower.listener.best()
        heard, offsets = np.array([(-np.inf, 0.0), *self._heard, (np.inf, 0.0)]).T
        after = np.searchsorted(heard, times)
        nearest = np.where(heard[after] - times < times - heard[after - 1], after, after - 1)
        amid = heard[after] - heard[after - 1] < self._follower.gate.patience
        return (times + offsets[nearest])[amid | (np.abs(heard[nearest] - times) < SHORTEST / 2)]

    @property
    def _offset(self) -> float:
        """The stream's time at the follower's time 0."""
        return 0.0

    def _placed(self, beats: Beats) -> Beats:
        if self._follower.listener:
            self._heard += [(time, self._offset) for time in beats.confirmed]
        for times in (beats.predicted, beats.confirmed, beats.tempo[:, 0]):
            times += self._offset
        return beats

    @property
    def _state(self) -> dict[str, np.ndarray]:
        source = {f"source.{name}": array for name, array in self._source.state.items()}
        return source | self._follower.state | self._own

    def _add_bars(self, stored: Stored) -> Arrays:
        """Version 1 had no bars and no flywheel, which begin afresh."""
        source = {k.removeprefix("source."): a for k, a in stored.arrays.items() if "source." in k}
        arrays = {f"source.{name}": array for name, array in self._source.upgraded(source).items()}
        follower = BeatFollower(self._follower.filter.model, self._follower.gate, 0, 0, 0, 0, 0)
        return follower.state | stored.arrays | arrays

    migrations = (_add_bars,)


class BeatTracker(_Tracker):
    """Follows the beat of mono audio. Times are seconds from the first sample.

    A beat is predicted at least `lead` seconds before it comes, and confirmed `lag` seconds after.
    `model` is "strength", or "binary" to use only whether each frame has an onset. The tempo
    stays from `min_bpm` to `max_bpm`. When a steady beat drops out, it is kept for `hold` seconds.

    >>> clicks = np.arange(80_000) % 4000 == 0  # 120 a minute, at 8 kHz
    >>> beats = BeatTracker(8000, seed=1).extend(clicks)
    >>> beats.confirmed[-3:].round(1).tolist(), beats.predicted[-3:].round(1).tolist()
    ([6.5, 7.0, 7.5], [9.0, 9.5, 10.0])
    """

    def __init__(
        self,
        rate: float,
        *,
        lag: float = 2.0,
        lead: float = 0.1,
        min_bpm: float | None = None,
        max_bpm: float | None = None,
        hold: float = 0.0,
        model: str = "strength",
        seed: int | None = None,
    ) -> None:
        if not (
            isinstance(rate, int | float | np.number) and 1000 <= rate <= 768_000 and rate % 1 == 0
        ):
            raise ValueError(f"rate is {rate!r}; it must be a whole number from 1,000 to 768,000")
        self.rate: int = int(rate)
        source = OnsetDetector(self.rate)
        options = lag, lead, hold, periods_of(min_bpm, max_bpm), model, seed
        super().__init__(source, (_BAND, Beat()), _AUDIO_GATE, *options)
        self._identity["rate"] = self.rate

    def extend(self, samples: Any) -> Beats:
        """Take samples with full scale at 1; NaN marks lost ones. Channels on axis 1 are mixed."""
        samples = np.asarray(samples)
        if samples.ndim not in (1, 2) or samples.dtype.kind not in "biuf":
            raise ValueError("samples must be numbers, as [sample] or [sample, channel]")
        parts, size = [], _BLOCK_SECONDS * self.rate
        for start in range(0, len(samples), size):
            block = samples[start : start + size].astype(float)
            frames = self._source.extend(block.mean(axis=1) if block.ndim == 2 else block)
            parts += [self._follower.extend(frames)] if len(frames) else []
        return self._placed(Beats.concatenate(parts))


class OnsetBeatTracker(_Tracker):
    """Follows the beat of events, such as MIDI notes or a sensor's taps, on their own clock.

    It takes `BeatTracker`'s options. Between events, call `wait` to have beats predicted in time.
    """

    def __init__(
        self,
        *,
        lag: float = 2.0,
        lead: float = 0.1,
        min_bpm: float | None = None,
        max_bpm: float | None = None,
        hold: float = 0.0,
        model: str = "strength",
        seed: int | None = None,
    ) -> None:
        options = lag, lead, hold, periods_of(min_bpm, max_bpm), model, seed
        super().__init__(EventFrames(), (_SOLOIST, Beat()), _EVENT_GATE, *options)
        # After an event, all is said by then.
        self._rest = float(lag + hold) + 2 * _EVENT_GATE.patience
        # The time of frame 0, of the latest event, and the latest that is known to have passed.
        self._clock = self._own["clock"] = np.full(3, -np.inf)

    @property
    def idle(self) -> bool:
        """Whether waiting any longer would bring no more beats."""
        return not self._clock[2] < self._clock[1] + self._rest

    def extend(self, times: Any, velocities: Any = None, pitches: Any = None) -> Beats:
        """Take events in order. Loud and low notes count for more; `pitches` are MIDI numbers.

        An event from before the time of an earlier call counts as coming at that time.
        """
        times = np.atleast_1d(np.asarray(times, float))
        if times.ndim != 1 or not np.isfinite(times).all() or (np.diff(times) < 0).any():
            raise ValueError("times must be finite numbers that never decrease")
        weights = _column("velocities", velocities, len(times), 64.0).clip(0, 1e12)
        notes = _column("pitches", pitches, len(times), np.nan).clip(0, 127)
        weights *= 2 ** ((60 - np.nan_to_num(notes, nan=60.0)) / 15)
        parts = []
        for time, weight, note in np.column_stack([times, weights, notes])[weights > 0].tolist():
            parts.append(self.wait(time))
            if fresh := self.idle:  # the frames of a long silence are skipped
                self._clock[0] = self._clock[2] - (self._follower.count + 0.5) / FRAME_RATE
            self._clock[1] = self._clock[2]
            self._source.add(weight, note, fresh and self._follower.count > 0)
        return Beats.concatenate(parts)

    def wait(self, until: float, *, next_call: float = 0.0) -> Beats:
        """Say that there has been no event up to this time.

        Beats that could not wait for a call `next_call` seconds later are predicted at once.
        """
        if not np.isfinite(until):
            raise ValueError(f"until is {until}; it must be finite")
        if not 0 <= next_call <= 1:
            raise ValueError(f"next_call is {next_call}; it must be from 0 to 1 second")
        start, latest, _ = self._clock.tolist()
        was_idle, self._clock[2] = self.idle, max(self._clock[2], until)
        stop = 0 if was_idle else int((min(until, latest + self._rest) - start) * FRAME_RATE)
        follower = self._follower
        parts = [follower.extend(self._source.advance(stop))] if stop > follower.count else []
        parts += [follower.foresee(next_call)] if next_call else []
        return self._placed(Beats.concatenate(parts))

    @property
    def _offset(self) -> float:
        return self._clock[0]


def _column(name: str, values: Any, count: int, default: float) -> np.ndarray:
    found = np.full(count, default) if values is None else np.atleast_1d(np.array(values, float))
    if found.shape != (count,):
        raise ValueError(f"{name} has {found.size} entries for {count} times")
    return np.where(np.isfinite(found), found, default)
