"""Hands a feed from old sessions to new ones at one point, so that no message is lost or doubled.

MQTT cannot move a subscription. So old and new sessions subscribe side by side, and numbered marks
are published, which reach each of them at the same place among the readings. Up to the first mark
that they all received, old sessions keep their messages and new ones drop theirs. What follows is
left unacknowledged on both sides, so either may carry on from there.
"""

import asyncio
import contextlib
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.config.topics import MARKS
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage, acknowledge
from streamsmc.daemon.mqtt.connection import BrokerError, Connection, connect

_MARK_SECONDS = 0.5  # One is not enough: a session whose queue is full misses it.
_PATIENCE_SECONDS = 20.0
_BATCH_MESSAGES = 500

Keep = Callable[
    [list[IncomingMessage]], list[OutgoingMessage]
]  # Stores messages, and gives the dead letters.


class _Session:
    connection: Connection

    def __init__(self, keep: Keep | None, token: bytes, arrived: asyncio.Event) -> None:
        self._keep, self._token, self._arrived = keep, token, arrived
        self._waiting: deque[IncomingMessage] = deque()
        self.mark = 0  # The last that it has passed.
        self.moved = time.monotonic()

    def receive(self, messages: list[IncomingMessage]) -> None:
        self._waiting += messages
        self._arrived.set()

    def advance(self, goal: int) -> list[OutgoingMessage]:
        """Work off one batch, and stop at the first mark from `goal` on."""
        batch: list[IncomingMessage] = []
        before = self.mark
        while self._waiting and self.mark < goal and len(batch) < _BATCH_MESSAGES:
            batch.append(message := self._waiting.popleft())
            if message.topic == MARKS and message.payload.startswith(self._token):
                self.mark = int(message.payload.removeprefix(self._token))
        letters = self._keep(batch) if self._keep and batch else []
        acknowledge(batch)
        if batch:
            self._arrived.set()
        # Only an old session may have far to go to its first mark.
        if self.mark > before or self.mark >= goal or (batch and self._keep):
            self.moved = time.monotonic()
        return letters


async def hand_over(
    broker: Broker, old: Mapping[str, Keep], new: Mapping[str, Sequence[str]]
) -> None:
    """`old` says how each session's messages are stored, and `new` has each one's filters."""
    token, arrived = f"{secrets.token_hex(8)} ".encode(), asyncio.Event()
    sessions = {name: _Session(old.get(name), token, arrived) for name in (*new, *old)}
    async with contextlib.AsyncExitStack() as stack:
        courier = await stack.enter_async_context(connect(broker))
        for name, session in sessions.items():
            opening = connect(broker, session.receive, session=name)
            session.connection = await stack.enter_async_context(opening)
            await session.connection.listen([*new.get(name, ()), MARKS])
        await _align(list(sessions.values()), courier, token, arrived)
        for name in new:
            # Its answer also shows that the broker has taken the acknowledgements before it.
            await sessions[name].connection.unsubscribe([MARKS])


async def _align(
    sessions: list[_Session], courier: Connection, token: bytes, arrived: asyncio.Event
) -> None:
    """Until every session stands at the same mark."""
    goal, sent, due = 1, 0, 0.0
    for session in sessions:
        session.moved = time.monotonic()
    while any(session.mark != goal for session in sessions):
        if time.monotonic() >= due:
            sent, due = sent + 1, time.monotonic() + _MARK_SECONDS
            courier.publish([OutgoingMessage(MARKS, b"%s%d" % (token, sent))])
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(arrived.wait(), _MARK_SECONDS)
        await asyncio.sleep(0.002)  # For a batch to gather.
        await courier.drain()
        arrived.clear()
        for session in sessions:
            if session.connection.closed:
                await session.connection.wait_lost()
            courier.publish(session.advance(goal), confirm=lambda _: None)
            goal = max(goal, session.mark)
            if time.monotonic() > session.moved + _PATIENCE_SECONDS:
                raise BrokerError(f"messages on {MARKS} do not arrive")
    await courier.drain()
