"""Notices the streams that have gone quiet, without looking at those that have not."""

import heapq
import math
from dataclasses import dataclass

from streamsmc.daemon.pipelines.base import Stream

_SHORTEST_TIMEOUT = 60.0
_FIRST_TIMEOUT = 3600.0  # Until a stream has shown its pace.
_TIMEOUT_GAPS = 5
_MOST_AT_ONCE = 2_000


@dataclass(slots=True)
class _Watch:
    stream: Stream
    timeout: float  # The silence after which pending estimates are made final.
    adapts: bool
    heard: float = -math.inf  # When its last message came, in this run.
    gap: float = 0.0  # Its longest recent silence.
    alarm: float = math.inf  # When it is next looked at: never after it is due.


class Silences:
    def __init__(self) -> None:
        self._watches: dict[Stream, _Watch] = {}
        self._alarms: list[tuple[float, int, _Watch]] = []  # A heap, in which some are outdated.

    def watch(self, stream: Stream) -> None:
        """A stream of an earlier run, which has estimates pending."""
        self._set_alarm(self._watch(stream), 0.0)

    def hear(self, stream: Stream, arrival: float) -> None:
        watch = self._watches.get(stream) or self._watch(stream)
        if watch.adapts and 0 < (gap := arrival - watch.heard) < math.inf:
            watch.gap = max(gap, 0.99 * watch.gap)
            watch.timeout = max(_SHORTEST_TIMEOUT, _TIMEOUT_GAPS * watch.gap)
        watch.heard = arrival
        if arrival + watch.timeout < watch.alarm:
            self._set_alarm(watch, arrival + watch.timeout)

    def remove(self, stream: Stream) -> None:
        if watch := self._watches.pop(stream, None):
            watch.alarm = math.inf

    def take_quiet(self, now: float, since: float) -> list[Stream]:
        """The streams whose timeout has passed. Silence before `since` does not count."""
        quiet = []
        for _ in range(_MOST_AT_ONCE):
            if not self._alarms or self._alarms[0][0] > now:
                break
            alarm, _, watch = heapq.heappop(self._alarms)
            if alarm == watch.alarm:
                watch.alarm, due = math.inf, max(watch.heard, since) + watch.timeout
                if due <= now:
                    quiet.append(watch.stream)
                elif due < math.inf:
                    self._set_alarm(watch, due)
        return quiet

    def _watch(self, stream: Stream) -> _Watch:
        timeout = stream.processor.pipeline.config.timeout
        seconds = (
            {"auto": _FIRST_TIMEOUT, "never": math.inf}[timeout]
            if isinstance(timeout, str)
            else timeout
        )
        watch = self._watches[stream] = _Watch(stream, seconds, timeout == "auto")
        return watch

    def _set_alarm(self, watch: _Watch, alarm: float) -> None:
        watch.alarm = alarm
        heapq.heappush(self._alarms, (alarm, watch.stream.id, watch))
