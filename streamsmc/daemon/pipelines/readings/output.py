"""The messages that estimates turn into, for many streams at a time."""

import dataclasses
import math
import time
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, chain, repeat
from typing import Any

import numpy as np

from streamsmc.core.estimates import Estimates
from streamsmc.core.reliability import UNRELIABLE, explain
from streamsmc.daemon.config import PipelineConfig
from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import OutgoingMessage
from streamsmc.daemon.pipelines.base import Outcome, Stream, Task
from streamsmc.formats import messages

_MAX_ROWS = 1024  # Estimates in one message, which keeps it under a broker's size limit.
_WARNING_SECONDS = 3600  # Between a stream's warnings that its estimates are unreliable.
_as_message = partial(tuple.__new__, OutgoingMessage)  # Its constructor, without a call of Python.


@dataclasses.dataclass(slots=True)
class _Memory:
    """What is kept of a stream while its estimator is in memory."""

    label: bytes  # Its name, encoded.
    parameters: dict[str, Any] | None = None
    warned: float = -math.inf


class Output:
    def __init__(self, config: PipelineConfig, encoder: messages.Encoder) -> None:
        self._config, self._encoder = config, encoder
        self._exported = frozenset(config.export)
        self._retained = {"filtered", "smoothed", "predicted"} if config.retain else set()
        if config.discovery and "retain" not in config.model_fields_set:
            self._retained = {"smoothed"}  # For Home Assistant, whenever it starts.

    def write(
        self,
        kind: str,
        tasks: Sequence[Task],
        counts: Sequence[int],
        estimates: Estimates,
        outcome: Outcome,
    ) -> None:
        """`counts` says how many of the estimates belong to each task, in turn."""
        if not len(estimates):
            return
        started, retain = time.thread_time(), kind in self._retained
        topics = [f"{task.stream.prefix}/{kind}" for task in tasks]
        labels = [(e.output or self._memory(stream, e)).label for stream, e, _ in tasks]
        if self._config.layout == "rows":
            payloads = self._encoder.rows(_repeated(labels, counts), estimates)
            rows = zip(_repeated(topics, counts), payloads, repeat(retain))
            outcome.messages += map(_as_message, rows)
        else:
            for task, topic, stop, count in zip(
                tasks, topics, accumulate(counts), counts, strict=True
            ):
                for at in range(stop - count, stop, _MAX_ROWS):
                    part = estimates[at : min(at + _MAX_ROWS, stop)]
                    payload = self._encoder.columns(task.stream.name, part)
                    outcome.messages.append(OutgoingMessage(topic, payload, retain))
        outcome.tally.published[kind] += len(estimates)
        if self._exported and kind != "predicted":
            for task, stop, count in zip(tasks, accumulate(counts), counts, strict=True):
                if count and task.stream.name in self._exported:
                    outcome.exported[task.stream, kind] = estimates[stop - 1]
        if np.count_nonzero(estimates.alarms):
            self._warn(kind, _repeated(tasks, counts), estimates, outcome)
        outcome.tally.encode_seconds += time.thread_time() - started

    def after(self, tasks: Sequence[Task], outcome: Outcome) -> None:
        """What follows the estimates of streams that have had readings."""
        config = self._config
        for task in tasks if config.predict or config.learn else ():
            if config.predict:
                try:
                    predicted = task.estimator.predict(config.predict)
                except Exception as error:
                    outcome.failures[task.stream] = f"{type(error).__name__}: {error}"
                else:
                    self.write("predicted", [task], [len(predicted)], predicted, outcome)
            if config.learn:
                outcome.messages += self._learnt(task.stream, task.estimator)

    def _memory(self, stream: Stream, estimator: Any) -> _Memory:
        estimator.output = estimator.output or _Memory(self._encoder.label(stream.name))
        return estimator.output

    def _warn(self, kind: str, owners: list[Task], estimates: Estimates, outcome: Outcome) -> None:
        rows, now = np.flatnonzero(estimates.alarms & UNRELIABLE).tolist(), time.monotonic()
        outcome.tally.unreliable[kind] += len(rows)
        for row in rows:
            stream, estimator, _ = owners[row]
            if now - estimator.output.warned >= _WARNING_SECONDS:
                estimator.output.warned = now
                log.warning(
                    "%r: %s estimate %d is not reliable. Cause: %s",
                    *(stream.name, kind, estimates.index[row], explain(estimates.alarms[row])),
                )

    def _learnt(self, stream: Stream, estimator: Any) -> list[OutgoingMessage]:
        smoother, memory = estimator.smoother, self._memory(stream, estimator)
        parameters = dataclasses.asdict(smoother.model)
        found = {name: np.asarray(value).tolist() for name, value in parameters.items()}
        if found == memory.parameters:
            return []
        memory.parameters = found
        message = {
            "version": messages.VERSION,
            "stream": stream.name,
            "index": estimator.count - 1,
            "time": float(estimator.orderer.sender_times(np.array([smoother.time]))[0]),
            "parameters": found,
        }
        payload = messages.pack(message, self._config.encoding)
        return [OutgoingMessage(f"{stream.prefix}/parameters", payload, self._config.retain)]


def _repeated(items: Sequence[Any], counts: Sequence[int]) -> list[Any]:
    return list(chain.from_iterable(map(repeat, items, counts)))
