"""Orders, smooths and encodes the readings of many streams as one batch."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, count

import numpy as np

from streamsmc.core.batch import advance_all
from streamsmc.core.estimates import Estimates
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.pipelines.base import Outcome, Pipeline, Processor, Progress, Task
from streamsmc.daemon.pipelines.readings.discovery import Sensors
from streamsmc.daemon.pipelines.readings.estimator import Design, Ordered, ReadingsEstimator
from streamsmc.daemon.pipelines.readings.output import Output

_WARM_UP = 50, 1  # Readings in two calls: enough for a model that learns or tunes itself to settle.
_DIVERSITY_EVERY = 32  # Batches. Measuring it costs a backward pass.
_OBJECT_BYTES = 12_000  # What a stream takes beside its arrays.
_FLUSH = Kind.FLUSH.value  # It and the kinds after it need Python.


class ReadingsProcessor(Processor):
    batches = True
    sensors: Sensors | None = None  # If its streams are announced to Home Assistant.

    def __init__(
        self,
        pipeline: Pipeline,
        design: Design,
        output: Output,
        names: tuple[str, ...],
        predict: int,
    ) -> None:
        super().__init__(pipeline)
        self._design, self._output, self.names, self._predict = design, output, names, predict
        self._runs = count()

    def compile(self) -> None:
        design, estimator = self._design, self.estimator()
        smoother = estimator.smoother
        for length in _WARM_UP:
            smoother.advance(*self._made_up(smoother.count, length))
        if self._joins(estimator):
            values, times, inputs = self._made_up(smoother.count, 1)
            advance_all([estimator.member], [1], times, values, inputs, design.filtered)
        if self._predict:
            smoother.predict(self._predict)
        smoother.flush()
        self.footprint = len(smoother.snapshot()) + _OBJECT_BYTES

    def estimator(
        self, isolate_failures: bool = False, previews: bool = False
    ) -> ReadingsEstimator:
        return ReadingsEstimator(self._design, isolate_failures)

    def reads(self, entry: Entry) -> bool:
        return len(entry.rows) == len(entry.times) * (self._design.width + bool(self._design.join))

    def run(self, tasks: Sequence[Task], outcome: Outcome) -> None:
        """Streams whose engine can do without Python share one call of a kernel."""
        together: dict[object, list[Task]] = defaultdict(list)
        apart = []
        for task in tasks:
            if self._joins(task.estimator) and all(e[0] < _FLUSH for e in task.entries):
                together[task.estimator.member.kind].append(task)
            else:
                apart.append(task)
        for alike in together.values():
            self._run_together(alike, outcome)
        super().run(apart, outcome)
        number, skip = divmod(next(self._runs), _DIVERSITY_EVERY)
        if not skip and (sampled := tasks[number % len(tasks)]).stream not in outcome.broken:
            outcome.tally.path_diversity = sampled.estimator.path_diversity()

    def write(self, task: Task, progress: Progress, outcome: Outcome) -> None:
        for kind, parts in (("filtered", progress.filtered), ("smoothed", progress.smoothed)):
            for estimates in parts:
                self._output.write(kind, [task], [len(estimates)], estimates, outcome)
        if progress.readings and task.estimator.smoother.count:  # It has none after a reset.
            self._output.after([task], outcome)

    def _made_up(self, first: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Values, times and inputs to compile with."""
        size, inputs = self._design.size, self._design.width - self._design.size
        times = np.arange(first, first + count, dtype=float)
        values = np.ones((count, size))
        if scanned := self._design.detection_size:
            values[:, 1 + scanned :] = np.nan
        return values, times, np.ones((count, inputs)) if inputs else None

    def _joins(self, estimator: ReadingsEstimator) -> bool:
        plain = not (estimator.isolates or estimator.owed or "every" in self._design.options)
        return plain and estimator.member.is_ready()

    def _run_together(self, tasks: list[Task], outcome: Outcome) -> None:
        ordered, tally, moved, given = Ordered(), outcome.tally, [], []
        for task in tasks:
            before = len(ordered.times)
            for entry in task.entries:
                task.estimator.order(entry, ordered, tally)
            if released := len(ordered.times) - before:
                moved.append(task)
                given.append(released)
        if not moved:
            return
        times, values, inputs = ordered.arrays(self._design)
        members = [task.estimator.member for task in moved]
        found = advance_all(members, given, times, values, inputs, self._design.filtered)

        if self._design.filtered and found.filtered is not None:
            self._write_all("filtered", moved, found.taken, found.filtered, outcome)
        self._write_all("smoothed", moved, found.made, found.final, outcome)
        finished = []
        for place, (task, taken, stop) in enumerate(
            zip(moved, found.taken, accumulate(given), strict=True)
        ):
            if taken == given[place]:
                task.estimator.report(taken, tally)
                finished.append(task)
            elif place in found.errors:
                outcome.broken[task.stream] = found.errors[place]
            else:  # The kernel stopped at a step that needs Python.
                rest, progress = slice(stop - given[place] + taken, stop), Progress(tally)
                try:
                    task.estimator.report(taken, tally)
                    more = None if inputs is None else inputs[rest]
                    task.estimator.take(times[rest], values[rest], more, progress)
                    self.write(task, progress, outcome)
                except Exception as error:
                    outcome.broken[task.stream] = error
        self._output.after(finished, outcome)

    def _write_all(
        self,
        kind: str,
        tasks: list[Task],
        counts: list[int],
        estimates: Estimates,
        outcome: Outcome,
    ) -> None:
        if any(task.estimator.orderer.has_stepped for task in tasks):
            parts = np.split(estimates.time, np.cumsum(counts[:-1], dtype=int))
            times = [t.estimator.orderer.sender_times(p) for t, p in zip(tasks, parts, strict=True)]
            estimates = replace(estimates, time=np.concatenate(times))
        if any(task.estimator.shifts for task in tasks):
            shifts = [task.estimator.shifts.get(kind, 0) for task in tasks]
            estimates = replace(estimates, index=estimates.index + np.repeat(shifts, counts))
        self._output.write(kind, tasks, counts, estimates, outcome)
