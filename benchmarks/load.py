"""A load generator that is cheap enough not to be the limit: many sensors, and one subscriber.

Each stream's reading number n has the time START + n. The sensors take turns, at QoS 1.
"""

import asyncio
import contextlib
import os
import re
import time
from pathlib import Path

import numpy as np

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.messages import OutgoingMessage, acknowledge
from streamsmc.daemon.mqtt.connection import connect
from tests.daemon.harness import START, series

_TIME = re.compile(rb'"t(?:ime)?":(\d+)')
_VALUES = series(10_007)[1].round(3).tolist()


def value(stream, number):
    return _VALUES[(stream * 101 + number) % len(_VALUES)]


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


class Load:
    """Readings go to `name`/in/N, and estimates come from `name`/out/N/filtered and /smoothed.

    It listens to one stream in `sample`, the last of them, since the broker pays for each delivery.
    """

    def __init__(self, name, streams, first=0, sample=1):
        self._name, self._streams, self._sample = name, streams, sample
        self.sent = first * streams
        self.unanswered = {}  # When each reading was sent, until its filtered estimate comes.
        self.waits, self.smoothed = [], 0
        self._heard = asyncio.Event()

    @contextlib.asynccontextmanager
    async def connected(self, url):
        sensors = connect(Broker(url=url, protocol="3.1.1"))
        async with sensors as self.sensors, connect(Broker(url=url), self._hear) as subscriber:
            heard = (
                range(self._sample - 1, self._streams, self._sample) if self._sample > 1 else "+"
            )
            await subscriber.listen([f"{self._name}/out/{stream}/+" for stream in heard])
            yield self

    async def saturate(self, count, outstanding):
        """Readings a second, when a new one follows each answer."""
        started, stop = time.perf_counter(), self.sent + count
        while self.sent < stop:
            self._send(min(outstanding - self._sample * len(self.unanswered), stop - self.sent))
            await self._answer()
        await self.settle()
        return count / (time.perf_counter() - started)

    async def pace(self, rate, seconds):
        """Send at a steady rate, whatever comes back. Readings go out a millisecond's at a time."""
        started, first = time.perf_counter(), self.sent
        while (elapsed := time.perf_counter() - started) < seconds:
            self._send(first + int(elapsed * rate) - self.sent)
            await asyncio.sleep(0.001)

    async def settle(self):
        while self.unanswered:
            await self._answer()

    def take_waits(self):
        """The median and the 99th percentile of the waits since the last call, in milliseconds."""
        waits, self.waits = self.waits, []
        return np.percentile(waits, [50, 99]) * 1e3

    async def _answer(self):
        self._heard.clear()
        await asyncio.wait_for(self._heard.wait(), 120)

    def _send(self, count):
        now, messages = time.perf_counter(), []
        for place in range(self.sent, self.sent + count):
            number, stream = divmod(place, self._streams)
            stamp = b"%d" % (START + number)
            payload = b'{"t":%b,"v":%r}' % (stamp, value(stream, number))
            messages.append(OutgoingMessage(f"{self._name}/in/{stream}", payload))
            if (stream + 1) % self._sample == 0:
                self.unanswered[f"{self._name}/out/{stream}/filtered", stamp] = now
        if messages:
            self.sent += count
            self.sensors.publish(messages)

    def _hear(self, messages):
        acknowledge(messages)
        now = time.perf_counter()
        for message in messages:
            if message.topic.endswith("smoothed"):
                self.smoothed += 1
            elif sent := self.unanswered.pop((message.topic, _TIME.search(message.payload)[1]), 0):
                self.waits.append(now - sent)
        self._heard.set()
