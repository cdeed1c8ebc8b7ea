"""Drives an engine along a stream, and makes estimates final a block at a time."""

import numpy as np

from streamsmc.filtering.engine import LOWER, MEAN, STD, UPPER, Engine, Options
from streamsmc.filtering.estimates import Estimates
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME
from streamsmc.smoothing.lags import choose_lag


class Window:
    """Steps before `emitted` are final; those from there up to `count` are pending."""

    def __init__(self, engine: Engine, options: Options) -> None:
        self.engine, self.options = engine, options
        self.count = self.emitted = 0
        self.times = np.zeros(options.capacity)
        # The latest step, except that its dt is the latest that was not zero.
        self.latest = np.full(INPUTS + len(engine.input_names) + engine.observation_size, np.nan)
        self.latest[DT] = 1.0
        self.lag = choose_lag(options, len(engine.names))
        self._nothing = np.empty((0, 4, len(engine.names)))
        sampled = options.paths or options.method.startswith("map")
        self._is_filter = options.lag == 0 and options.block == 1 and not sampled

    @property
    def state(self) -> dict[str, np.ndarray]:
        parts = {"engine": self.engine.state, "lag": self.lag.state}
        named = {f"{part}.{k}": array for part in parts for k, array in parts[part].items()}
        return named | {"times": self.times, "latest": self.latest}

    def advance(self, steps: np.ndarray, want_filtered: bool) -> tuple[Estimates | None, Estimates]:
        """Take in steps; return their filtered estimates if wanted, and those that became final."""
        first, summaries = self.count, self._nothing
        if want_filtered or self._is_filter:
            summaries = np.empty((len(steps), *summaries.shape[1:]))
        if self._is_filter and len(steps):
            self._take(steps, summaries)
            self.emitted = self.count
            final = self._estimates(first, steps[:, TIME].copy(), summaries)
            return final, final

        parts, done, block = [], 0, self.options.block
        while done < len(steps):
            stop = done + self.lag.room(self.emitted, self.count)
            if stop > done:  # there is no room if the last backward pass raised an error
                self._take(steps[done:stop], summaries[done:stop])
            done = stop
            ripe = self.lag.ripe(self.engine, self.times, self.emitted, self.count)
            if ripe >= block:
                parts.append(self._emit(self.emitted + ripe))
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

    def _take(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        self.engine.filter(steps, summaries)
        if len(steps) == 1:
            self.times[self.count % len(self.times)] = steps[0, TIME]
            pace = steps[0, DT] or self.latest[DT]
        else:
            recent = steps[-len(self.times) :]
            self.times[recent[:, INDEX].astype(int) % len(self.times)] = recent[:, TIME]
            gaps = steps[steps[:, DT] > 0, DT]
            pace = gaps[-1] if len(gaps) else self.latest[DT]
        self.latest[:], self.latest[DT] = steps[-1], pace
        self.count += len(steps)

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
        found = Estimates(self.engine.names, index, times, summaries[:, MEAN], summaries[:, STD])
        if self.options.interval is not None:
            found.lower, found.upper = summaries[:, LOWER], summaries[:, UPPER]
        return found
