"""Drives an engine along a stream, and makes estimates final a block at a time."""

import numpy as np

from streamsmc.core import snapshots
from streamsmc.core.diagnostics import Diagnostics
from streamsmc.core.engine import (
    ALARMS,
    LOWER,
    MEAN,
    SCATTER,
    STD,
    UPPER,
    Engine,
    Options,
    new_summaries,
)
from streamsmc.core.estimates import Estimates
from streamsmc.core.lags import choose_lag, ripe, room
from streamsmc.core.reliability import UNRELIABLE, warn
from streamsmc.core.sliding import Kernels, slide
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME

_MOST_STEPS = 4096  # in one kernel, which Ctrl-C cannot interrupt
_HARMLESS = bytes(flags for flags in range(256) if not flags & UNRELIABLE)


class Window:
    """Steps before `emitted` are final; those from there up to `count` are pending."""

    def __init__(
        self, engine: Engine, options: Options, diagnostics: Diagnostics | None = None
    ) -> None:
        self.engine, self.options, self.diagnostics = engine, options, diagnostics
        self._warned = False
        self.count = self.emitted = 0
        self.times = np.zeros(options.capacity)
        # The latest step, except that its dt is the latest that was not zero.
        self.latest = np.full(INPUTS + len(engine.input_names) + engine.observation_size, np.nan)
        self.latest[DT] = 1.0
        self.lag = choose_lag(options, len(engine.names))
        self._nothing = new_summaries(0, len(engine.names))
        sampled = options.paths or options.method.startswith("map")
        self._is_filter = options.lag == 0 and options.block == 1 and not sampled

    @property
    def state(self) -> dict[str, np.ndarray]:
        parts = {"engine": self.engine.state, "lag": self.lag.state}
        named = {f"{part}.{k}": array for part in parts for k, array in parts[part].items()}
        if self.diagnostics:
            named["residuals"] = self.diagnostics.residuals
        return named | {"times": self.times, "latest": self.latest}

    def restore(self, stored: snapshots.Stored) -> None:
        """Go on from what was stored, with or without diagnostics; or change nothing, and raise."""
        others = {k: v for k, v in stored.arrays.items() if not k.startswith("engine.")}
        own = stored.arrays.keys() - others.keys()
        stored.arrays = {k.removeprefix("engine."): stored.arrays[k] for k in own}
        snapshots.migrate(stored, self.engine)
        stored.arrays = {f"engine.{k}": v for k, v in stored.arrays.items()} | others
        if self.diagnostics:
            stored.arrays.setdefault("residuals", np.full_like(self.diagnostics.residuals, np.nan))
        else:
            stored.arrays.pop("residuals", None)
        snapshots.fill(self.state, stored, self.engine.behaviour)
        self.count, self.emitted = stored.count, stored.emitted

    def advance(self, steps: np.ndarray, want_filtered: bool) -> tuple[Estimates | None, Estimates]:
        """Take in steps; return their filtered estimates if wanted, and those that became final."""
        if self.diagnostics and len(steps) > 1:  # each step is asked about while it is the newest
            filtered, finals = zip(
                *(self.advance(s[None], want_filtered) for s in steps), strict=True
            )
            joined = Estimates.concatenate(filtered) if want_filtered else None
            return joined, Estimates.concatenate(finals)
        first, summaries = self.count, self._nothing
        if want_filtered or self._is_filter:
            summaries = new_summaries(len(steps), len(self.engine.names))
        if self._is_filter and len(steps):
            self._take(steps, summaries)
            self.emitted = self.count
            final = self._estimates(first, steps[:, TIME].copy(), summaries)
            return final, final

        parts = []
        while (done := self.count - first) < len(steps):
            parts += self._advance(steps[done:], summaries[done:])
        parts = parts or [self._emit(self.emitted)]
        final = Estimates.concatenate(parts) if len(parts) > 1 else parts[0]
        if not want_filtered:
            return None, final
        return self._estimates(first, steps[:, TIME].copy(), summaries), final

    def flush(self) -> Estimates:
        return self._emit(self.count)

    def view(self, first: int, stop: int) -> Estimates:
        """Estimates of steps still held, as they stand now."""
        summaries = self.engine.smooth(first, stop, self.count) if stop > first else self._nothing
        return self._estimates(
            first, self.times[np.arange(first, stop) % len(self.times)], summaries
        )

    def predict(self, count: int, dt: float | None, inputs: np.ndarray | None) -> Estimates:
        steps = np.full((count, len(self.latest)), np.nan)
        steps[:, INDEX] = self.count + np.arange(count)
        steps[:, DT] = self.latest[DT] if dt is None else dt
        steps[0, DT] *= self.count > 0
        steps[:, TIME] = np.cumsum(steps[:, DT]) + (self.latest[TIME] if self.count else 0.0)
        columns = slice(INPUTS, INPUTS + len(self.engine.input_names))
        steps[:, columns] = self.latest[columns] if inputs is None else inputs
        return self._estimates(self.count, steps[:, TIME].copy(), self.engine.predict(steps))

    def _advance(self, steps: np.ndarray, summaries: np.ndarray) -> list[Estimates]:
        """Take in at least the first step."""
        if self.count - self.emitted == self.options.capacity - 1:
            return self._emit_ripe()  # the last backward pass raised an error
        start, parts = self.count, []
        stop = min(self.lag.steady(start), len(steps), _MOST_STEPS)
        offer = getattr(self.engine, "kernels", None)
        plain = not (self.options.paths or self.diagnostics)
        if stop and offer and plain and (kernels := offer(self.emitted, start)):
            parts.append(self._slide(kernels, steps[:stop], summaries[:stop]))
        if self.count == start:
            stop = min(room(self.lag.wait, self.emitted, start), self.lag.steady(start) + 1)
            self._take(steps[:stop], summaries[:stop])
            self.lag.review(self.engine, self.count)
            parts += self._emit_ripe()
        return parts

    def _slide(self, kernels: Kernels, steps: np.ndarray, summaries: np.ndarray) -> Estimates:
        start, first, wait = self.count, self.emitted, self.lag.wait
        most = start + len(steps) - first
        if wait.seconds == np.inf:
            most = max(most - wait.readings, 0)
        final, times = new_summaries(most, len(self.engine.names)), np.empty(most)
        position = np.array([start, first])
        try:
            slide(kernels, wait, self.times, position, steps, summaries, final, times)
        finally:
            self.count, self.emitted = position.tolist()
            self._note_latest(steps[: self.count - start])
        made = self.emitted - first
        return self._estimates(first, times[:made], final[:made])

    def _take(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        if self.diagnostics:
            self.diagnostics.foresee(self.count, steps[0])
        self.engine.filter(steps, summaries)
        if len(steps) == 1:
            self.times[self.count % len(self.times)] = steps[0, TIME]
        else:
            recent = steps[-len(self.times) :]
            self.times[recent[:, INDEX].astype(int) % len(self.times)] = recent[:, TIME]
        self._note_latest(steps)
        self.count += len(steps)

    def _note_latest(self, steps: np.ndarray) -> None:
        if len(steps):
            pace = steps[-1, DT] or np.append(self.latest[DT], steps[steps[:, DT] > 0, DT])[-1]
            self.latest[:], self.latest[DT] = steps[-1], pace

    def _emit_ripe(self) -> list[Estimates]:
        due = ripe(self.lag.wait, self.times, self.emitted, self.count)
        return [self._emit(self.emitted + due)] if due >= self.options.block else []

    def _emit(self, stop: int) -> Estimates:
        final = self.view(self.emitted, stop)
        if self.options.paths and stop > self.emitted:
            final.paths = self.engine.paths(self.emitted, stop, self.count)
        elif self.options.paths:
            final.paths = np.empty((0, self.options.paths, len(final.names)))
        self.emitted = stop
        return final

    def _estimates(self, first: int, times: np.ndarray, summaries: np.ndarray) -> Estimates:
        index = np.arange(first, first + len(times))
        alarms, mean, std = (
            summaries[:, ALARMS, 0].astype(np.uint8),
            summaries[:, MEAN],
            summaries[:, STD],
        )
        found = Estimates(self.engine.names, index, times, mean, std, alarms=alarms)
        if self.options.interval is not None:
            found.lower, found.upper = summaries[:, LOWER], summaries[:, UPPER]
        if getattr(self.engine, "gives_scatter", False):
            found.scatter = summaries[:, ALARMS, SCATTER]
        if self.diagnostics:
            self.diagnostics.add(found, self.count if first + len(times) <= self.count else None)
        if not self._warned and alarms.tobytes().translate(None, _HARMLESS):
            causes = alarms & UNRELIABLE
            self._warned = True
            warn(self.engine.model, index[causes > 0][0], np.bitwise_or.reduce(causes))
        return found
