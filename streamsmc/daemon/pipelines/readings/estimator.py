"""One stream's ordering and smoothing: a pure function of its journal."""

import contextlib
import math
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamsmc import Smoother
from streamsmc.core.batch import Member
from streamsmc.core.estimates import Estimates
from streamsmc.core.screening import Screen
from streamsmc.daemon.journal.records import Entry, Kind, seal, unseal
from streamsmc.daemon.pipelines.base import Progress, Tally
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

    __slots__ = ("_design", "_health", "isolates", "member", "orderer", "output", "smoother")

    _health: tuple[float, float, int]  # At the last report.

    def __init__(self, design: Design, isolate_failures: bool) -> None:
        self._design, self.isolates = design, isolate_failures
        self.orderer = Orderer(design.width, design.reorder)
        self.smoother = Smoother(design.model, **design.options)
        self.output: Any = None  # What its processor keeps between one message and the next.
        self._attach()

    @property
    def deadline(self) -> float | None:
        return self.orderer.deadline

    def snapshot(self) -> bytes:
        parts = {"order": self.orderer.snapshot(), "smoother": self.smoother.snapshot()}
        return seal({"version": VERSION, **parts})

    def restore(self, data: bytes) -> None:
        state = unseal(data)
        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}, not {VERSION}")
        self.orderer.restore(state["order"])
        self.smoother.restore(state["smoother"])
        self._attach()

    def apply(self, entries: Iterable[Entry], progress: Progress) -> None:
        """Readings that follow one another go into the smoother in one call."""
        ordered = Ordered()
        for entry in entries:
            self.order(entry, ordered, progress.tally)
            if entry.kind == _FLUSH:
                self.take(*ordered.arrays(self._design), progress)
                self._attempt(partial(self._flush, entry.arrival, progress), progress)
                ordered = Ordered()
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
            table = np.frombuffer(rows, "<f8").reshape(-1, self._design.width)
            stamps = np.frombuffer(times, "<f8")
            released = self.orderer.add(
                stamps, table, arrival=arrival, stamped=stamped, retained=retained
            )
        else:
            released = self.orderer.expire(math.inf if kind == _FLUSH else arrival)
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
        return self._in_sender_time(self.smoother.predict(steps))

    def pending(self) -> Estimates:
        return self._in_sender_time(self.smoother.pending)

    def _attach(self) -> None:
        self.member = Member(self.smoother._window)
        self._health = self.member.window.engine.health

    def _advance(
        self, times: np.ndarray, values: np.ndarray, inputs: np.ndarray | None, progress: Progress
    ) -> None:
        if self._design.filtered:
            filtered, final = self.smoother.advance(values, times, inputs)
            self._keep(progress.filtered, filtered)
        else:
            final = self.smoother.extend(values, times, inputs)
        progress.readings.append((self.orderer.sender_times(times), values))
        self._keep(progress.smoothed, final)

    def _flush(self, now: float, progress: Progress) -> None:
        """A value that the device has held all through the silence is the more to be believed."""
        silence = max(now - self.orderer.last_arrival, 0.0)
        self._keep(progress.smoothed, self.smoother.flush(silence=silence))

    def _keep(self, parts: list[Estimates], estimates: Estimates) -> None:
        if len(estimates):
            parts.append(self._in_sender_time(estimates))

    def _in_sender_time(self, estimates: Estimates) -> Estimates:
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
