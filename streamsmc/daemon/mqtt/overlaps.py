"""What a broker does with a message that matches several of a session's filters.

MQTT lets it send one copy or one for each. Under version 5 each filter has a tag, which its copies
carry. Without tags, a trial session finds out which of the two the broker does.
"""

import asyncio
import contextlib
import secrets
from collections.abc import Sequence
from enum import StrEnum
from itertools import combinations
from operator import attrgetter

from streamsmc.daemon.config import topics
from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage, acknowledge
from streamsmc.daemon.mqtt.connection import BrokerError, connect

_TWIN_SECONDS = 0.05  # Between the copies of a message, at most.
_ANSWER_SECONDS, _COPIES_SECONDS = 2.0, 0.25
_TRIES = 3
_tags = attrgetter("tags")


class Habit(StrEnum):
    UNKNOWN = ""
    TAGS = "tags"
    ONE = "one"
    EACH = "each"
    LOSES = "loses"  # As aedes does, which also hangs up.


class Marker:
    """Says of each message how many copies of it to expect; see `IncomingMessage.copies`."""

    def __init__(self, filters: Sequence[str], habit: Habit) -> None:
        self.habit = habit
        self._last: IncomingMessage | None = None
        self._is_afresh = False
        self.follow(filters)

    def follow(self, filters: Sequence[str]) -> None:
        """From here on, messages come by these filters."""
        pairs = [pair for pair in combinations(filters, 2) if topics.overlap(*pair)]
        self._overlapping = [topics.Filter(text) for text in {t for pair in pairs for t in pair}]

    def narrow(self, filters: Sequence[str]) -> None:
        """All but these have ended. Copies with tags may still be queued, and tell their filter."""
        self._is_afresh = True
        if self.habit != Habit.TAGS:
            self.follow(filters)

    def mark(self, messages: list[IncomingMessage]) -> list[IncomingMessage]:
        is_plain = self.habit != Habit.TAGS or (
            all(map(_tags, messages)) and (not self._last or self._last.tags)
        )
        if is_plain and not self._overlapping:
            self._last = messages[-1]
            return messages
        return [self._marked(message) for message in messages]

    def _marked(self, message: IncomingMessage) -> IncomingMessage:
        last, self._last = self._last, message
        if message.retained:  # Each subscription brings it once, and it is known to be old.
            return message
        matches = sum([each.match(message.topic) is not None for each in self._overlapping])
        if last and last[:2] == message[:2] and message.arrival - last.arrival < _TWIN_SECONDS:
            # A copy without a tag is from a subscription that somebody else left in the session.
            is_foreign = self.habit == Habit.TAGS and bool(last.tags) != bool(message.tags)
            if not last.retained and (is_foreign or (self.habit == Habit.UNKNOWN and matches > 1)):
                self._last = None
                return message._replace(copies=0)
        is_one_of_several = 0 < len(message.tags) < matches or self.habit == Habit.EACH
        if matches < 2 or not is_one_of_several:
            return message
        is_afresh, self._is_afresh = self._is_afresh, False
        return message._replace(copies=matches, is_afresh=is_afresh)


async def find_habit(broker: Broker, name: str) -> Habit:
    """Of a broker without tags. The trial session lasts, as ours does, and is then removed."""
    habit, token, heard = Habit.UNKNOWN, secrets.token_hex(8).encode(), asyncio.Queue[int]()
    trial = OutgoingMessage(topics.MARKS, token)

    def receive(messages: list[IncomingMessage]) -> None:
        acknowledge(messages)
        for _ in filter(lambda message: message.payload == token, messages):
            heard.put_nowait(1)

    with contextlib.suppress(BrokerError, TimeoutError):
        async with connect(broker, receive, session=name) as connection:
            await connection.listen([topics.MARKS])
            connection.publish([trial])
            await asyncio.wait_for(heard.get(), _ANSWER_SECONDS)
            await connection.listen([topics.MARKS.rpartition("/")[0] + "/+"])
            habit = Habit.LOSES
            connection.publish([trial] * _TRIES)
            for _ in range(_TRIES):
                await asyncio.wait_for(heard.get(), _ANSWER_SECONDS)
            await asyncio.sleep(_COPIES_SECONDS)
            await connection.ping()
            habit = Habit.ONE if heard.empty() else Habit.EACH
    with contextlib.suppress(BrokerError):
        async with connect(broker, session=name, lasting=False):
            pass
    return habit
