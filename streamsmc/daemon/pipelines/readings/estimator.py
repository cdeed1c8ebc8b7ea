"""One stream's ordering and smoothing: a pure function of its journal."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.daemon.journal.records import Entry, Kind, seal, unseal
from streamsmc.daemon.pipelines.base import Progress
from streamsmc.daemon.pipelines.readings.ordering import Orderer, Released
from streamsmc.modeling.errors import ModelError

if TYPE_CHECKING:
    from streamsmc.daemon.pipelines.readings.pipeline import ReadingsPipeline

VERSION = 1
_DIVERSITY_EVERY = 32  # Calls. Measuring it costs a backward pass.


class ReadingsEstimator:
    """If `apply` raises, the state is unknown: rebuild it, and be `careful`.

    A careful estimator keeps a snapshot to go back to, and skips each reading that the model fails
    on. The outcome does not depend on how the entries were grouped, so replay repeats it.
    """

    def __init__(self, pipeline: "ReadingsPipeline", careful: bool = False) -> None:
        self._size = pipeline.size
        self._width = pipeline.size + len(pipeline.input_names)
        self._careful, self._wants_filtered = careful, pipeline.config.filtered
        self.orderer = Orderer(self._width, pipeline.config.reorder)
        self.smoother = pipeline.smoother()
        self._calls = 0

    @property
    def deadline(self) -> float | None:
        return self.orderer.deadline

    @property
    def sample_size(self) -> float:
        return self.smoother.effective_sample_size

    def snapshot(self) -> bytes:
        parts = {"order": self.orderer.snapshot(), "smoother": self.smoother.snapshot()}
        return seal({"version": VERSION, **parts})

    def restore(self, data: bytes) -> None:
        state = unseal(data)
        if state["version"] != VERSION:
            raise ValueError(f"it has version {state['version']}, not {VERSION}")
        self.orderer.restore(state["order"])
        self.smoother.restore(state["smoother"])

    def apply(self, entries: Iterable[Entry]) -> Progress:
        """Readings that follow one another go into the smoother in one call."""
        progress, smoother = Progress(), self.smoother
        collapses, log_likelihood = smoother.collapses, smoother.log_likelihood
        ready: list[Released] = []
        for entry in entries:
            released = self._order(entry)
            if released.skipped:
                progress.skipped += released.skipped
            progress.clock_steps += released.steps
            if len(released.times):
                ready.append(released)
            if entry.kind == Kind.FLUSH:
                self._take(ready, progress)
                self._attempt(lambda: self._keep(progress.smoothed, smoother.flush()), progress)
        self._take(ready, progress)
        progress.collapses = smoother.collapses - collapses
        progress.log_likelihood = smoother.log_likelihood - log_likelihood
        if progress.smoothed:
            if self._calls % _DIVERSITY_EVERY == 0:
                with contextlib.suppress(ModelError):  # The next backward pass will report it.
                    progress.path_diversity = smoother.path_diversity
            self._calls += 1
        return progress

    def predict(self, steps: int) -> Estimates:
        return self._in_sender_time(self.smoother.predict(steps))

    def pending(self) -> Estimates:
        return self._in_sender_time(self.smoother.pending)

    def _order(self, entry: Entry) -> Released:
        if entry.kind != Kind.READINGS:
            return self.orderer.expire(math.inf if entry.kind == Kind.FLUSH else entry.arrival)
        return self.orderer.add(
            np.frombuffer(entry.times, "<f8"),
            np.frombuffer(entry.rows, "<f8").reshape(-1, self._width),
            arrival=entry.arrival,
            stamped=entry.stamped,
            retained=entry.retained,
        )

    def _take(self, ready: list[Released], progress: Progress) -> None:
        if not ready:
            return
        times = np.concatenate([released.times for released in ready])
        rows = np.concatenate([released.rows for released in ready])
        ready.clear()
        if not self._attempt(partial(self._advance, times, rows, progress), progress):
            for time, row in zip(times[:, None], rows[:, None], strict=True):
                if not self._attempt(partial(self._advance, time, row, progress), progress):
                    progress.skipped["model"] += 1

    def _advance(self, times: np.ndarray, rows: np.ndarray, progress: Progress) -> None:
        values = rows[:, : self._size]
        inputs = rows[:, self._size :] if self._width > self._size else None
        if self._wants_filtered:
            filtered, final = self.smoother.advance(values, times, inputs)
            self._keep(progress.filtered, filtered)
        else:
            final = self.smoother.extend(values, times, inputs)
        progress.readings.append((self.orderer.sender_times(times), values))
        self._keep(progress.smoothed, final)

    def _keep(self, parts: list[Estimates], estimates: Estimates) -> None:
        if len(estimates):
            parts.append(self._in_sender_time(estimates))

    def _in_sender_time(self, estimates: Estimates) -> Estimates:
        times = self.orderer.sender_times(estimates.time)
        return estimates if times is estimates.time else replace(estimates, time=times)

    def _attempt(self, action: Callable[[], None], progress: Progress) -> bool:
        before = self.smoother.snapshot() if self._careful else None
        try:
            action()
        except Exception as error:
            if before is None:
                raise
            self.smoother.restore(before)
            progress.failure = f"{type(error).__name__}: {error}"
            return False
        return True
