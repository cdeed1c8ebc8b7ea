"""Puts one stream's readings in time order, whatever the sender's clock does.

A reading stamped far ahead of its stream, or behind it, is a suspect: it waits for those after
it. If they go on from the old time it was wild or late, and if they go on from its time the
clock has moved. Nothing here reads a clock, so the same calls always give the same result.
"""

import bisect
import math
import operator
import struct
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamsmc.daemon.pipelines.readings.repeats import REMEMBERED, Seen

VERSION = 2  # 1 had `seen` as a list of stamps and rows.
SKIP_REASONS = ("late", "repeat", "stale", "wild", "input")

SLACK = 3600.0  # Seconds by which a stamp may run ahead of expectation without suspicion.
UNSET = 10 * 365 * 86400.0  # A clock that is this far out was never set.
SETTLE = 2.0  # Seconds for which suspects wait to be contradicted.
WITNESSES = 3  # Suspects in a row that show a clock to have moved.
BURST_WITNESSES = 8  # The same when they come at once, as a backlog of late readings also does.
MAX_HELD = 100_000
MAX_STEPS = 256
_BULK = 32  # Readings from which a batch is worth checking as a whole.


class Released(NamedTuple):
    """Readings that are ready for the estimator, and what happened to others."""

    times: np.ndarray  # (k,), never decreasing over the stream's life
    rows: np.ndarray  # (k, width)
    skipped: list[str]  # one of SKIP_REASONS for each reading that was left out
    steps: int  # How often the sender's clock was found to have stepped.


class _Reading(NamedTuple):
    time: float
    arrival: float
    row: bytes


@dataclass(slots=True)
class _Clock:
    """What is known of the sender's clock."""

    newest: float = -math.inf  # The largest stamp accepted.
    arrival: float = 0.0  # When that stamp came.
    released: float = -math.inf  # The last stamp given to the estimator.
    interval: float = 0.0  # A running mean of the time between readings.
    skew: float = 0.0  # The sender's clock less ours.
    hold: float = 0.0  # Unless 0, nothing is released until this time by our clock.
    # From each of these estimator times on, the estimator's time is the stamp plus the offset.
    starts: list[float] = field(default_factory=lambda: [-math.inf])
    offsets: list[float] = field(default_factory=lambda: [0.0])


class Orderer:
    """Holds each reading, a row of `width` numbers, for `window` seconds in case of older ones."""

    def __init__(self, width: int, window: float = 0.0) -> None:
        self.width, self._window = width, window
        self._clock = _Clock()
        self._held: list[_Reading] = []
        self._ahead: list[_Reading] = []
        self._behind: list[_Reading] = []
        self._seen = Seen(width)
        self._ready: list[tuple[float, bytes]] = []
        self._skipped: list[str] = []  # A reason for each.
        self._steps = 0

    def __len__(self) -> int:
        """The number of readings that wait here."""
        return len(self._held) + len(self._ahead) + len(self._behind)

    def pass_one(self, time: float, row: bytes, arrival: float, stamped: bool) -> float | None:
        """The usual case of `add`, at a tenth of the cost: one new reading follows the last.

        Returns its released time. For any other case it returns None, and changes nothing.
        """
        clock = self._clock
        if not stamped:
            time += clock.skew
        gap = time - clock.newest
        waiting = self._window or clock.hold or self._held or self._ahead or self._behind
        if waiting or not 0 <= gap <= SLACK or time < clock.released:
            return None
        if stamped:
            if time <= self._seen.latest:
                return None
            clock.skew = time - arrival
        self._seen.add(time, row)
        clock.interval += (gap - clock.interval) / 8 if clock.interval else gap
        clock.newest = clock.released = time
        clock.arrival = arrival
        return time + clock.offsets[-1]

    def add(
        self,
        times: np.ndarray,
        rows: np.ndarray,
        *,
        arrival: float,
        stamped: bool = True,
        retained: bool = False,
    ) -> Released:
        """Take one message's readings. Unless `stamped`, `times` are by our own clock."""
        clock, size = self._clock, 8 * self.width
        data = np.asarray(rows, "<f8").tobytes()
        if stamped and not retained and self._simply_follow(times):
            return self._pass_through(times, data, arrival)
        stamps = times.tolist()
        for at in sorted(range(len(stamps)), key=stamps.__getitem__):
            time, row = stamps[at], data[at * size : (at + 1) * size]
            if retained and not (stamped and time > max(clock.newest, arrival - SLACK)):
                self._skipped.append("stale")
            elif not stamped:
                time += clock.skew
                jitter = 0 < clock.released - time <= SETTLE
                time = clock.released if jitter else time
                self._seen.add(time, row)
                self._admit(_Reading(time, arrival, row))
            elif self._seen.holds(time, row):
                self._skipped.append("repeat")
                if self._behind and time >= clock.newest:  # The end of a stretch sent again.
                    self._dismiss(self._behind)
            else:
                self._seen.add(time, row, extra=len(self._behind))
                self._admit(_Reading(time, arrival, row))
        if stamped and clock.newest in stamps:
            clock.skew = clock.newest - clock.arrival
        return self.expire(arrival)

    def hold(self, until: float) -> None:
        """The broker may still deliver older readings."""
        self._clock.hold = until

    @property
    def is_on_hold(self) -> bool:
        return self._clock.hold > 0

    @property
    def deadline(self) -> float | None:
        """The time, by our clock, from which `expire` has something to release."""
        if not (self._held or self._ahead or self._behind):
            return None
        due = min(self._held_until(), self._ahead_until(), self._behind_until())
        return due if due < math.inf else None

    def expire(self, now: float) -> Released:
        """Release what has waited long enough. `math.inf` releases all but unproven suspects."""
        now = min(now, 1e300)
        if now >= self._clock.hold:
            self._clock.hold = 0.0
        if self._behind_until() <= now:
            self._follow_behind()
        while self._ahead_until() <= now:
            self._follow_ahead()
        held, count = self._held, 0
        while count < len(held) and (
            len(held) - count > MAX_HELD
            or (not self._clock.hold and self._has_waited(held[count], now))
        ):
            count += 1
        self._release(count)
        times = np.array([time for time, _ in self._ready], float)
        rows = np.frombuffer(bytearray().join([row for _, row in self._ready]), "<f8")
        released = Released(times, rows.reshape(-1, self.width), self._skipped, self._steps)
        self._ready, self._skipped, self._steps = [], [], 0
        return released

    @property
    def last_arrival(self) -> float:
        """When the newest reading came, by our clock."""
        return self._clock.arrival

    @property
    def has_stepped(self) -> bool:
        return len(self._clock.starts) > 1

    def sender_times(self, times: np.ndarray) -> np.ndarray:
        """Released times as the sender stamped them. They differ once its clock has stepped."""
        clock = self._clock
        if not self.has_stepped:
            return times
        offsets = np.array(clock.offsets)[np.searchsorted(clock.starts[1:], times, side="right")]
        return np.where(offsets == 0, times, np.round(times - offsets, 6))

    def history(self) -> list[tuple[float, bytes]]:
        """The latest readings up to the last that was released, with their released times."""
        end, offset = self._clock.released, self._clock.offsets[-1]
        return [(time + offset, row) for time, row in self._seen.between(end - UNSET, end)]

    def succeed(self, former: "Orderer", with_readings: bool) -> None:
        """Go on by the same clock."""
        forgotten = {} if with_readings else {"seen": b"", "held": [], "ahead": [], "behind": []}
        self.restore(former.snapshot() | forgotten)

    def snapshot(self) -> dict[str, Any]:
        """The state as plain values that msgpack can store."""
        lists = {"held": self._held, "ahead": self._ahead, "behind": self._behind}
        return {
            "version": VERSION,
            "clock": {name: getattr(self._clock, name) for name in _Clock.__slots__},
            "seen": bytes(self._seen),
            **{name: [list(reading) for reading in found] for name, found in lists.items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a snapshot. ValueError, with nothing changed, if it does not fit."""
        try:
            if state["version"] == 1:
                seen = b"".join(struct.pack("<d", time) + row for time, row in state["seen"])
                state = state | {"version": 2, "seen": seen}
            if state["version"] != VERSION:
                raise ValueError(f"it has version {state['version']}, not {VERSION}")
            clock = _Clock(**state["clock"])
            clock.starts, clock.offsets = list(clock.starts), list(clock.offsets)
            remembered = Seen(self.width, state["seen"])
            lists = [[_Reading(*r) for r in state[name]] for name in ("held", "ahead", "behind")]
            if any(len(r.row) != 8 * self.width for found in lists for r in found):
                raise ValueError(f"its readings do not have {self.width} numbers")
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"the saved order of readings is unusable: {error}") from None
        self._clock, self._seen = clock, remembered
        self._held, self._ahead, self._behind = lists

    def _simply_follow(self, times: np.ndarray) -> bool:
        """Whether a batch is large, and such that `_admit` would release it as it is."""
        newest, waits = self._clock.newest, self._window or self._clock.hold or len(self)
        if len(times) < _BULK or waits or self._clock.released > newest:
            return False
        gaps = times - np.concatenate(([newest], times[:-1]))
        return self._seen.latest < times[0] and gaps.min() > 0 and gaps.max() <= SLACK

    def _pass_through(self, times: np.ndarray, data: bytes, arrival: float) -> Released:
        clock, stamps = self._clock, times.tolist()
        interval = clock.interval
        for gap in map(operator.sub, stamps, [clock.newest, *stamps]):
            interval += (gap - interval) / 8 if interval else gap
        clock.newest = clock.released = stamps[-1]
        clock.interval, clock.arrival, clock.skew = interval, arrival, stamps[-1] - arrival
        values = np.frombuffer(bytearray(data), "<f8").reshape(-1, self.width)
        self._seen.add_batch(times, values)
        return Released(times + clock.offsets[-1], values, [], 0)

    def _admit(self, reading: _Reading) -> None:
        clock = self._clock
        if reading.time < clock.released or reading.time < clock.newest - self._window - SLACK:
            if self._behind and abs(reading.time - self._behind[-1].time) > UNSET:
                self._dismiss(self._behind)
            self._behind.append(reading)
            if len(self._behind) >= MAX_HELD:
                self._follow_behind()
        elif self._is_ahead(reading):
            self._ahead.append(reading)
            if len(self._ahead) >= WITNESSES:
                self._follow_ahead()
        else:
            if (self._ahead or self._behind) and reading.time >= clock.newest:
                self._dismiss(self._ahead)
                self._dismiss(self._behind)
            self._accept(reading)

    def _is_ahead(self, reading: _Reading) -> bool:
        clock = self._clock
        if clock.newest == -math.inf:
            return reading.time > reading.arrival + SLACK
        expected = max(reading.arrival - clock.arrival, 10 * clock.interval) + self._window
        return reading.time - clock.newest > expected + SLACK

    def _accept(self, reading: _Reading) -> None:
        clock = self._clock
        if reading.time >= clock.newest:
            if clock.newest > -math.inf:
                gap = reading.time - clock.newest
                clock.interval += (gap - clock.interval) / 8 if clock.interval else gap
            clock.newest, clock.arrival = reading.time, reading.arrival
            self._held.append(reading)
        else:
            bisect.insort(self._held, reading, key=lambda held: held.time)

    def _release(self, count: int) -> None:
        if count:
            offset = self._clock.offsets[-1]
            self._ready += [(time + offset, row) for time, _, row in self._held[:count]]
            self._clock.released = self._held[count - 1].time
            del self._held[:count]

    def _dismiss(self, suspects: list[_Reading]) -> None:
        for reading in suspects:
            wild = suspects is self._ahead or self._clock.newest - reading.time > UNSET
            self._skipped.append("wild" if wild else "late")
        suspects.clear()

    def _has_waited(self, reading: _Reading, now: float) -> bool:
        is_old = reading.time <= self._clock.newest - self._window
        return is_old or reading.arrival + self._window <= now

    def _held_until(self) -> float:
        return (
            max(self._held[0].arrival + self._window, self._clock.hold) if self._held else math.inf
        )

    def _ahead_until(self) -> float:
        """A stamp that is not in the future needs no witnesses: its stream had a gap."""
        past = [r.arrival + SETTLE for r in self._ahead if r.time <= r.arrival + SLACK]
        return min(past, default=math.inf)

    def _behind_until(self) -> float:
        run = self._behind
        if len(run) < WITNESSES or run[-1].time <= run[0].time:
            return math.inf
        paced = run[-1].arrival - run[0].arrival >= SETTLE
        return run[0].arrival + SETTLE if paced or len(run) >= BURST_WITNESSES else math.inf

    def _follow_ahead(self) -> None:
        run, self._ahead = self._ahead, []
        first = run.pop(run.index(min(run)))
        self._dismiss(self._behind)
        was_unset = math.inf > first.time - self._clock.newest > UNSET
        if was_unset and abs(first.time - first.arrival) <= SLACK:
            self._step_to(first)
        self._accept(first)
        for reading in run:
            self._admit(reading)

    def _follow_behind(self) -> None:
        run, self._behind = sorted(self._behind, key=lambda reading: reading.time), []
        self._dismiss(self._ahead)
        self._step_to(run[0])
        self._seen = Seen(self.width)
        for time, _, row in run[-REMEMBERED:]:
            self._seen.add(time, row)
        for reading in run:
            self._accept(reading)

    def _step_to(self, first: _Reading) -> None:
        """Join the sender's new clock to its old one, across the time that really passed."""
        clock = self._clock
        self._release(len(self._held))
        passed = max(first.arrival - clock.arrival, clock.interval, 1e-3)
        offset = clock.newest + clock.offsets[-1] + passed - first.time
        clock.starts = [*clock.starts[-MAX_STEPS:], first.time + offset]
        clock.offsets = [*clock.offsets[-MAX_STEPS:], offset]
        clock.newest, clock.released = -math.inf, first.time
        self._steps += 1
