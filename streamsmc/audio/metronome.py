"""When to give each predicted beat, and the 24 pulses a beat of a MIDI clock between them."""

import math
from collections import deque
from typing import NamedTuple

PULSES = 24
LATE = 0.03  # seconds; a flash later than this is worse than none
_FREE_BEATS = 4.5  # the clock runs on for this long without a beat
_SLOWEST, _FASTEST = 1.5, 0.67  # pulse spacings, as shares of the tempo's


class Cue(NamedTuple):
    """A predicted beat. `position` counts from 1 in a bar of `meter` beats."""

    time: float
    bpm: float
    position: int
    meter: int
    bar_confidence: float


class Metronome:
    """A schedule with no clock of its own: `add` cues, and call `take` when `due` has come.

    The pulses bend to meet each beat, so that a receiver that counts them stays in phase.

    >>> metronome = Metronome()
    >>> metronome.add(Cue(1.0, 120, 1, 4, 0.9))
    >>> metronome.due, metronome.take(1.0)[1], round(metronome.due, 4)
    (1.0, ['start', 'clock'], 1.0208)
    """

    def __init__(self) -> None:
        self._coming: deque[Cue] = deque()
        self._last = Cue(-math.inf, 0.0, 0, 0, 0.0)
        self._pulse: float | None = None  # the time of the latest, while the clock runs
        self.missed = 0  # beats that came too late to be given
        self._count = 0  # of pulses since the one on a beat

    def add(self, cue: Cue) -> None:
        """A repeat, or a cue from before the latest, is left out."""
        if cue.time != self._last.time and (not self._coming or cue.time > self._coming[-1].time):
            self._coming.append(cue)

    @property
    def pending(self) -> bool:
        return bool(self._coming)

    @property
    def due(self) -> float:
        return min(self._coming[0].time if self._coming else math.inf, self._next_pulse())

    def take(self, now: float) -> tuple[list[Cue], list[str]]:
        """The beats, and the types of the MIDI messages, that are due by now."""
        beats, messages = [], []
        while (due := self.due) <= now:
            if due == self._next_pulse():
                self._pulse, self._count = due, (self._count + 1) % PULSES
                if abs(now - self._last.time) > _FREE_BEATS * 60 / self._last.bpm:
                    self._pulse = None
                messages.append("stop" if self._pulse is None else "clock")
            elif now - (cue := self._coming.popleft()).time > LATE:
                self.missed += 1
            else:
                beats.append(cue)
                self._last = cue
                if self._pulse is None:
                    self._pulse, self._count = cue.time, 0
                    messages += ["start", "clock"]
        return beats, messages

    def _next_pulse(self) -> float:
        """Aim at the first beat, announced or expected, that a near enough spacing will meet."""
        if self._pulse is None:
            return math.inf
        cue = self._coming[0] if self._coming else self._last
        period, left = 60 / cue.bpm, PULSES - self._count
        span = cue.time - self._pulse
        span = span if span > 0 else span % period or period
        while True:
            count = left + PULSES * max(round(span / period - left / PULSES), 0)
            if _FASTEST <= span / count * PULSES / period <= _SLOWEST:
                return self._pulse + span / count
            span += period
