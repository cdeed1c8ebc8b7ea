"""One stream's ordering and smoothing: a pure function of its journal.

When the settings change, the stream gets a new smoother. That is run in silence over the latest
readings, and the indices of its estimates are shifted to follow those of the old one.
"""

import contextlib
import math
import struct
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamsmc import Smoother
from streamsmc.core import snapshots
from streamsmc.core.batch import Member
from streamsmc.core.estimates import Estimates
from streamsmc.core.screening import Screen
from streamsmc.daemon.journal.records import FLUSHING, Entry, Kind, seal, unseal
from streamsmc.daemon.pipelines.base import Progress, Tally
from streamsmc.daemon.pipelines.readings.joining import Join, JoiningOrderer
from streamsmc.daemon.pipelines.readings.ordering import Orderer
from streamsmc.modeling.errors import ModelError

VERSION = 1
_READINGS, _FLUSH = Kind.READINGS.value, Kind.FLUSH.value
_one_time = struct.Struct("<d").unpack


@dataclass(frozen=True)
class Design:
    """What the estimators of a processor share."""

    model: Any
    options: dict[str, Any]  # For `Smoother`.
    size: int  # The numbers in a reading.
    width: int  # Those, and its inputs after them.
    screen: Screen
    reorder: float
    filtered: bool
    join: Join | None = None  # If several topics feed a stream.
    detection_size: int = 0  # If a reading is a row of `scan_table`.


class Ordered:
    """Readings in time order, which gather here from the entries of one stream or of several."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.rows: list[bytes] = []  # Each of one reading or more.

    def arrays(self, design: Design) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Times, screened values, and inputs."""
        rows = np.frombuffer(bytearray().join(self.rows), "<f8").reshape(-1, design.width)
        values = rows[:, : design.size]
        design.screen.blank(values)
        inputs = rows[:, design.size :] if design.width > design.size else None
        return np.array(self.times), values, inputs


class ReadingsEstimator:
    """To isolate failures, it keeps a snapshot to go back to, and skips each reading that fails.

    The outcome does not depend on how the entries were grouped, so replay repeats it.
    """

    __slots__ = (
        *("_design", "_health", "_learnt", "_points", "isolates", "member", "orderer", "output"),
        *("owed", "shifts", "smoother"),
    )

    _health: tuple[float, float, int]  # At the last report.

    def __init__(self, design: Design, isolate_failures: bool) -> None:
        self._design, self.isolates = design, isolate_failures
        join, window = design.join, design.reorder
        self.orderer = JoiningOrderer(join, window) if join else Orderer(design.width, window)
        self.smoother = Smoother(design.model, **design.options)
        self.output: Any = None  # What its processor keeps between one message and the next.
        self.shifts: dict[str, int] = {}  # Added to the index of filtered and smoothed estimates.
        self.owed: Sequence[Estimates] = ()  # Final estimates that go out with the next entries.
        self._points = 0  # That the smoother's grid has given, if it has one.
        self._learnt: dict[str, Any] | None = None  # Parameters from a smoother before this one.
        self._attach()

    @property
    def deadline(self) -> float | None:
        return self.orderer.deadline

    @property
    def count(self) -> int:
        """The stream's readings so far."""
        return self.smoother.count + self.shifts.get("filtered", 0)

    def snapshot(self) -> bytes:
        parts = {"order": self.orderer.snapshot(), "smoother": self.smoother.snapshot()}
        carried = {"shifts": self.shifts, "points": self._points, "learnt": self._learnt}
        return seal({"version": VERSION, **parts, **{k: v for k, v in carried.items() if v}})

    def restore(self, data: bytes) -> None:
        state = self._open(data)
        self._start_from(state.get("learnt"))
        self.smoother.restore(state["smoother"])
        self.shifts, self._points = state.get("shifts", {}), state.get("points", 0)
        self._attach()

    def salvage(self, data: bytes) -> None:
        """The readings that were pending are pending again, as missing ones if not remembered."""
        state = self._open(data)
        stored, shifts = snapshots.read(state["smoother"]), state.get("shifts", {})
        history, ring = self.orderer.history(), stored.arrays["times"].tolist()
        pending, blank = [], np.full(self._design.width, np.nan, "<f8").tobytes()
        for index in reversed(range(stored.emitted, stored.count)):
            time = ring[index % len(ring)]
            while history and history[-1][0] > time:
                history.pop()
            pending.append(history.pop() if history and history[-1][0] == time else (time, blank))
        self._warm_up(history)
        finals = state.get("points", 0) if self._every else stored.emitted
        self._go_on_at(
            stored.emitted + shifts.get("filtered", 0), finals + shifts.get("smoothed", 0)
        )
        self.owed = self._replay(pending[::-1]).smoothed

    def succeed(self, former: "ReadingsEstimator", carries: bool) -> None:
        old, new = former._design, self._design
        carries = carries and (old.width, old.join) == (new.width, new.join)
        self.orderer.succeed(former.orderer, carries)
        if not (carries and self._take_over(former)):
            if carries and self._design.options.get("learn"):
                with contextlib.suppress(ValueError):  # They are outside the new bounds.
                    self._start_from(former._learnt_of(self._design.model))
            self._warm_up(self.orderer.history())
        self._go_on_at(former.count, former._finals + former.shifts.get("smoothed", 0))

    def apply(self, entries: Iterable[Entry], progress: Progress) -> None:
        """Readings that follow one another go into the smoother in one call."""
        progress.smoothed += self.owed
        ordered, self.owed = Ordered(), ()
        for entry in entries:
            self.order(entry, ordered, progress.tally)
            if entry.kind in FLUSHING:
                self.take(*ordered.arrays(self._design), progress)
                now = entry.arrival if entry.kind == _FLUSH else -math.inf
                self._attempt(partial(self._flush, now, progress), progress)
                ordered = Ordered()
                if entry.kind == Kind.RESET:
                    self._reset()
        self.take(*ordered.arrays(self._design), progress)

    def order(self, entry: Entry, ordered: Ordered, tally: Tally) -> None:
        """Add the readings that an entry releases."""
        kind, arrival, stamped, retained, times, rows = entry
        if len(times) == 8 and not retained:
            time = self.orderer.pass_one(_one_time(times)[0], rows, arrival, stamped)
            if time is not None:
                ordered.times.append(time)
                ordered.rows.append(rows)
                return
        if kind == _READINGS:
            table = np.frombuffer(rows, "<f8").reshape(-1, self.orderer.width)
            stamps = np.frombuffer(times, "<f8")
            released = self.orderer.add(
                stamps, table, arrival=arrival, stamped=stamped, retained=retained
            )
        elif kind == Kind.HOLD:
            return self.orderer.hold(_one_time(rows)[0])
        elif kind == Kind.FINISH and stamped and self.orderer.is_on_hold:
            return
        else:
            released = self.orderer.expire(math.inf if kind in FLUSHING else arrival)
        ordered.times += released.times.tolist()
        ordered.rows.append(released.rows.tobytes())
        tally.clock_steps += released.steps
        for reason in released.skipped:
            tally.skipped[reason] += 1

    def take(
        self, times: np.ndarray, values: np.ndarray, inputs: np.ndarray | None, progress: Progress
    ) -> None:
        """Smooth readings that `order` has given."""
        if not len(times):
            return
        if not self._attempt(partial(self._advance, times, values, inputs, progress), progress):
            for row in (slice(at, at + 1) for at in range(len(times))):
                one = times[row], values[row], None if inputs is None else inputs[row]
                if not self._attempt(partial(self._advance, *one, progress), progress):
                    progress.tally.skipped["model"] += 1
        self.report(len(times), progress.tally)

    def report(self, readings: int, tally: Tally) -> None:
        """Add how the smoother has fared since the last report, over this many readings."""
        before, now = self._health, self.member.window.engine.health
        self._health, gain = now, now[0] - before[0]
        if math.isfinite(gain):
            tally.log_likelihood += gain
            tally.scored += readings
        tally.sample_size = now[1]
        if now[2] > before[2]:  # A model that retunes itself may take collapses back.
            tally.collapses += now[2] - before[2]

    def path_diversity(self) -> float:
        with contextlib.suppress(ModelError):  # The next backward pass will report it.
            return self.smoother.path_diversity
        return math.nan

    def predict(self, steps: int) -> Estimates:
        return self._as_published("filtered", self.smoother.predict(steps))

    def pending(self) -> Estimates:
        return self._as_published("smoothed", self.smoother.pending)

    @property
    def _every(self) -> float | None:
        return self._design.options.get("every")

    @property
    def _finals(self) -> int:
        """The final estimates that the smoother has given, if it has just been flushed."""
        return self._points if self._every else self.smoother.count

    def _reset(self) -> None:
        """Nothing is kept of the sender's clock either, so older readings are welcome again."""
        indices = self.count, self._finals + self.shifts.get("smoothed", 0)
        fresh = ReadingsEstimator(self._design, self.isolates)
        self.orderer, self.smoother = fresh.orderer, fresh.smoother
        self._points, self._learnt = 0, None
        self._attach()
        self._go_on_at(*indices)

    def _open(self, data: bytes) -> dict[str, Any]:
        state = unseal(data)
        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}, not {VERSION}")
        self.orderer.restore(state["order"])
        return state

    def _take_over(self, former: "ReadingsEstimator") -> bool:
        """Keep the whole state of its smoother, if what has changed is not the smoother's."""
        try:
            self.smoother.restore(former.smoother.snapshot())
        except ValueError:
            return False
        self._points = former._points if former._every == self._every else 0
        self._attach()
        return True

    def _learnt_of(self, model: Any) -> dict[str, Any] | None:
        """The parameters that have been learnt, if learning started from this model."""
        if repr(model) != repr(self._design.model):
            return None
        start, now = (
            {name: np.asarray(value).tolist() for name, value in asdict(each).items()}
            for each in (model, self.smoother.model)
        )
        return {name: value for name, value in now.items() if value != start[name]}

    def _start_from(self, learnt: dict[str, Any] | None) -> None:
        if learnt:
            self.smoother = Smoother(replace(self._design.model, **learnt), **self._design.options)
            self._learnt = learnt
            self._attach()

    def _warm_up(self, readings: list[tuple[float, bytes]]) -> None:
        progress = self._replay(readings)
        self._attempt(partial(self._flush, -math.inf, progress), progress)

    def _replay(self, readings: list[tuple[float, bytes]]) -> Progress:
        ordered, progress = Ordered(), Progress()
        ordered.times, ordered.rows = [time for time, _ in readings], [row for _, row in readings]
        self.take(*ordered.arrays(self._design), progress)
        return progress

    def _go_on_at(self, filtered: int, smoothed: int) -> None:
        """Give the next estimates these indices."""
        shifts = {"filtered": filtered - self.smoother.count, "smoothed": smoothed - self._finals}
        self.shifts = {kind: shift for kind, shift in shifts.items() if shift}

    def _attach(self) -> None:
        self.member = Member(self.smoother._window)
        self._health = self.member.window.engine.health

    def _advance(
        self, times: np.ndarray, values: np.ndarray, inputs: np.ndarray | None, progress: Progress
    ) -> None:
        if self._design.filtered:
            filtered, final = self.smoother.advance(values, times, inputs)
            progress.filtered.append(self._as_published("filtered", filtered))
        else:
            final = self.smoother.extend(values, times, inputs)
        progress.readings.append((self.orderer.sender_times(times), values))
        self._keep(final, progress)

    def _flush(self, now: float, progress: Progress) -> None:
        """A value that the device has held all through the silence is the more to be believed."""
        silence = max(now - self.orderer.last_arrival, 0.0)
        self._keep(self.smoother.flush(silence=silence), progress)

    def _keep(self, final: Estimates, progress: Progress) -> None:
        if len(final):
            progress.smoothed.append(self._as_published("smoothed", final))
            self._points = int(final.index[-1]) + 1 if self._every else 0

    def _as_published(self, kind: str, estimates: Estimates) -> Estimates:
        """With the stream's indices and the sender's times."""
        if kind in self.shifts:
            estimates = replace(estimates, index=estimates.index + self.shifts[kind])
        times = self.orderer.sender_times(estimates.time)
        return estimates if times is estimates.time else replace(estimates, time=times)

    def _attempt(self, action: Callable[[], None], progress: Progress) -> bool:
        before = self.smoother.snapshot() if self.isolates else None
        try:
            action()
        except Exception as error:
            if before is None:
                raise
            self.smoother.restore(before)
            progress.failure = f"{type(error).__name__}: {error}"
            return False
        return True
