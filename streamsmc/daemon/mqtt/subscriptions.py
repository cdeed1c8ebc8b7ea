"""Takes the session from the filters that it has to those that the config wants.

New ones are added before old ones end, so there is no gap. The state directory hears of a filter
before the broker does, so no kill can leave one behind that the next run does not know of.
"""

import asyncio
import contextlib
from collections.abc import Callable
from functools import partial
from itertools import combinations

from streamsmc.daemon.config import topics
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.journal.store import Changes, Store
from streamsmc.daemon.logs import log
from streamsmc.daemon.mqtt.connection import Connection
from streamsmc.daemon.mqtt.overlaps import Habit, Marker, find_habit

FILTERS, HABIT = "filters", "overlaps"  # Settings.

_CATCH_UP_SECONDS = 5.0


def marker_of(store: Store) -> Marker:
    return Marker((store.setting(FILTERS) or "").splitlines(), Habit(store.setting(HABIT) or ""))


class Subscriptions:
    """`wake` has the intake call `checkpoint`, and then `saved` once that is on disk."""

    def __init__(
        self, broker: Broker, session: str, store: Store, wake: Callable[[], None]
    ) -> None:
        self._broker, self._session, self._wake = broker, session, wake
        self.held = (store.setting(FILTERS) or "").splitlines()  # All that the session may have.
        self.marker = marker_of(store)
        self._renewed: list[str] = []  # Those that were subscribed to on this connection.
        self._is_probed = False
        self._unsaved: dict[str, str] = {}
        self._saved = asyncio.Event()

    def checkpoint(self, changes: Changes) -> None:
        if self._unsaved:
            changes.settings |= self._unsaved

    def saved(self, changes: Changes) -> None:
        if self._unsaved and self._unsaved.items() <= changes.settings.items():
            self._unsaved = {}
            self._saved.set()

    def attach(self, connection: Connection) -> None:
        self._renewed, self._is_probed = [], connection.has_tags
        if connection.has_tags or self.marker.habit == Habit.TAGS:
            self.marker.habit = Habit.TAGS if connection.has_tags else Habit.UNKNOWN
        self.marker.follow(self.held if connection.terms.session_present else [])

    async def add(self, connection: Connection, wanted: list[str]) -> list[str]:
        """Subscribe to these. Returns the filters that stand for them."""
        if not (connection.terms.session_present or self._renewed):
            self.held = []
        wanted = await self._possible(wanted)
        had, both = self.held, list(dict.fromkeys([*self.held, *wanted]))
        if both != had and _overlap(both):  # What is queued must be judged by the old ones.
            await connection.catch_up(_CATCH_UP_SECONDS)
        await self._save(both)
        jobs = [self._subscribe(connection, had, wanted)]
        if self.marker.habit == Habit.LOSES:  # The old ones must go first, if only just.
            jobs.insert(0, self.remove(connection, but=wanted))
        await asyncio.gather(*jobs)
        return wanted

    def replaces(self, wanted: list[str]) -> bool:
        """Whether a filter that is to end brings messages that are still wanted."""
        stale = [text for text in self.held if text not in wanted]
        return any(topics.overlap(old, new) for old in stale for new in wanted)

    async def remove(self, connection: Connection, but: list[str]) -> None:
        if not (stale := [text for text in self.held if text not in but]):
            return
        habit, replaced = self.marker.habit, self.replaces(but)
        if replaced and habit != Habit.LOSES:  # NATS drops what a subscription has not delivered.
            await connection.catch_up(_CATCH_UP_SECONDS)
        await connection.unsubscribe(stale, partial(self.marker.narrow, but))
        if replaced and habit == Habit.TAGS:  # Copies may still be queued.
            await connection.catch_up(_CATCH_UP_SECONDS)
        self.marker.follow(but)
        self._renewed = [text for text in self._renewed if text in but]
        await self._save(but)

    async def _subscribe(self, connection: Connection, had: list[str], wanted: list[str]) -> None:
        for text in sorted(wanted, key=lambda text: text in had):
            if text not in self._renewed:
                had = list(dict.fromkeys([*had, text]))
                if not await connection.subscribe(text, partial(self.marker.follow, had)):
                    log.warning("the broker gives QoS 0 only: it will not keep readings for us")
                self._renewed.append(text)

    async def _possible(self, wanted: list[str]) -> list[str]:
        if not self._is_probed and _overlap(list({*self.held, *wanted})):
            self._is_probed = True
            self.marker.habit = await find_habit(self._broker, f"{self._session}-t")
            if not self.marker.habit:
                log.warning(
                    "filters overlap, and a trial on %s failed, so copies of a message "
                    "are known only by coming at once; allow that topic, or use MQTT 5",
                    topics.MARKS,
                )
        if self.marker.habit == Habit.LOSES and _overlap(wanted):
            log.warning("this broker loses messages where filters overlap, so they are merged")
            return topics.disjoint(wanted)
        return wanted

    async def _save(self, held: list[str]) -> None:
        self.held, self._unsaved = held, {FILTERS: "\n".join(held), HABIT: self.marker.habit.value}
        self._saved.clear()
        while self._unsaved:
            self._wake()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._saved.wait(), 1)


def _overlap(filters: list[str]) -> bool:
    return any(topics.overlap(*pair) for pair in combinations(filters, 2))
