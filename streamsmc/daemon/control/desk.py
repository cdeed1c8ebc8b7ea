"""Carries out operators' requests in a daemon that runs, and forgets streams that are too old."""

import asyncio
import contextlib
import math
import sqlite3
import time
from dataclasses import dataclass

from streamsmc.daemon.config import Config
from streamsmc.daemon.control.ageing import Hearing
from streamsmc.daemon.control.requests import STAGING, Request, Row, details, summary
from streamsmc.daemon.intake.decoder import Decoder
from streamsmc.daemon.intake.stage import Intake
from streamsmc.daemon.journal.inventory import Listed, copy, inventory
from streamsmc.daemon.journal.records import Entry, Kind
from streamsmc.daemon.journal.store import DATABASE, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.mqtt.link import Link
from streamsmc.daemon.pipelines.base import Stream
from streamsmc.daemon.scheduling.scheduler import Scheduler

_AT_ONCE = 200  # Streams, for whose last estimates new readings wait.
_PATIENCE_SECONDS = 3.0
_CATCH_UP_SECONDS = 2.0  # For the broker to hand over what it queued while we were away.
_HEARING = "hearing"  # A setting.


@dataclass
class Desk:
    config: Config
    store: Store
    link: Link
    decoder: Decoder
    intake: Intake
    scheduler: Scheduler

    async def handle(self, request: Request) -> list[Row]:
        if request.action == "backup":
            await asyncio.to_thread(self._back_up, request.ticket)
            return []
        chosen = await asyncio.to_thread(lambda: request.choose(self._listed(), self._is_used))
        rows = [summary(each, self._is_used(each)) for each in chosen]
        if request.action == "show":
            for row, stream in zip(rows, map(self._stream_of, chosen), strict=True):
                if stream:
                    position = self.scheduler.position_of(stream)
                    row |= await asyncio.to_thread(details, stream, self.store, position)
        elif request.action == "reset":
            async with self.intake.amending() as batch:
                for stream in filter(None, map(self._stream_of, chosen)):
                    self.decoder.reset(stream, time.time(), batch)
            log.info("an operator had %d streams reset", len(chosen))
        elif request.action == "forget":
            await self._forget(chosen, regardless=True)
            log.info("an operator had %d streams forgotten", len(chosen))
        return rows

    async def forget_the_silent(self) -> None:
        """Until it is cancelled."""
        if not (age := self.config.state.forget_after):
            return await asyncio.Future()
        hearing, swept = Hearing(age, await asyncio.to_thread(self._hearing)), -math.inf
        while True:
            await asyncio.sleep(hearing.step)
            if not self.intake.has_heard_for(_CATCH_UP_SECONDS):
                continue
            hearing.add(time.time())
            try:
                async with self.intake.amending() as batch:
                    batch.changes.settings[_HEARING] = str(hearing)
                if (cutoff := hearing.cutoff()) and abs(cutoff - swept) >= age / 20:
                    swept = cutoff
                    await self._sweep(cutoff)
            except (OSError, sqlite3.Error) as error:
                log.warning("silent streams cannot be forgotten just now: %s", error)

    async def _sweep(self, cutoff: float) -> None:
        listed = await asyncio.to_thread(self._listed)
        old = [each for each in listed if (each.heard or math.inf) < cutoff and not each.backlog]
        if count := await self._forget(old, regardless=False):
            log.info("%d streams were silent for state.forget_after, and are forgotten", count)

    async def _forget(self, chosen: list[Listed], regardless: bool) -> int:
        """Their pending estimates are published first. Returns how many are gone.

        Unless `regardless`, one that has spoken since it was listed stays, as does one whose last
        estimates the broker does not get.
        """
        count = 0
        for start in range(0, len(chosen), _AT_ONCE):
            with self.intake.paused():
                ends = await self._flush(chosen[start : start + _AT_ONCE], regardless)
                finished = await self._published([*filter(None, map(self._stream_of, ends))])
                async with self.intake.amending() as batch:
                    for each, end in ends.items():
                        if stream := self._stream_of(each):
                            is_quiet = finished and self.decoder.position_of(stream) == end
                            if not (regardless or is_quiet):
                                continue
                            self.intake.remove(stream, each[1:5])
                        batch.changes.forgotten.append(each.id)
                count += len(batch.changes.forgotten)
        return count

    async def _flush(self, chosen: list[Listed], regardless: bool) -> dict[Listed, int]:
        """The position at which each one's journal then ends."""
        ends = {}
        async with self.intake.amending() as batch:
            for each in chosen:
                stream = self._stream_of(each)
                has_spoken = stream and self.decoder.position_of(stream) != each.last
                if regardless or not has_spoken:
                    if stream and (has_spoken or not each.flushed):
                        self.decoder.append(stream, Entry(Kind.FLUSH.value, time.time()), batch)
                    ends[each] = self.decoder.position_of(stream) if stream else 0
        return ends

    async def _published(self, streams: list[Stream]) -> bool:
        """Whether the broker gets, in good time, all that their journals give."""
        delivered = asyncio.Event()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_SECONDS if self.link.subscribed else 0):
                while any(map(self.scheduler.backlog_of, streams)):
                    await asyncio.sleep(0.005)
                self.link.outbox.put([], delivered.set)
                await delivered.wait()
        return delivered.is_set()

    def _stream_of(self, listed: Listed) -> Stream | None:
        return self.decoder.streams.get(listed.id)

    def _is_used(self, listed: Listed) -> bool:
        """A stream that has left the config may still be loaded, to finish."""
        stream = self.decoder.streams.by_address.get(listed[1:5])
        return stream is not None and stream.id == listed.id

    def _listed(self) -> list[Listed]:
        with self.store.frozen() as database:
            return inventory(database)

    def _hearing(self) -> str | None:
        with self.store.frozen() as database:
            return dict(database.execute("SELECT key, value FROM settings")).get(_HEARING)

    def _back_up(self, ticket: str) -> None:
        directory = self.config.state.directory
        folder = directory / f"{STAGING}{ticket}" / self.store.directory.relative_to(directory)
        with self.store.frozen() as database:
            copy(database, folder / DATABASE)
