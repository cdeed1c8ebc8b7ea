"""Sessions, their subscriptions and queues, and retained messages. Nothing here does any I/O."""

import math
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from streamsmc.daemon.config.topics import covers
from streamsmc.daemon.logs import log

_QUEUE_BYTES = 128 * 2**20  # For a client that is connected,
_ABSENT_BYTES = 16 * 2**20  # and for one that is not.
_MOST_ABSENT = 100  # Sessions. Past that, the one that has been away longest is forgotten.
_RETAINED_BYTES = 256 * 2**20
_OVERHEAD_BYTES = 200  # Of a message in memory.
_MOST_ROUTES = 200_000


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes = b""  # Those of MQTT 5 that are passed on, as they came.

    @property
    def size(self) -> int:
        return len(self.topic) + len(self.payload) + len(self.properties) + _OVERHEAD_BYTES


class Subscription(NamedTuple):
    qos: int
    no_local: bool
    keeps_retain: bool  # "Retain As Published"
    tag: int  # Its identifier, or 0.


class Delivery(NamedTuple):
    message: Message
    qos: int
    retain: bool
    tags: list[int]


class Client(Protocol):
    def wake(self) -> None:
        """Its session has something to send."""

    def hang_up(self, reason: int = 0) -> None: ...


@dataclass(eq=False)
class Session:
    name: str
    client: Client | None = None
    ends: float = math.inf  # By the monotonic clock, once the client has left.
    subscriptions: dict[str, Subscription] = field(default_factory=dict)
    queue: deque[Delivery] = field(default_factory=deque)
    in_flight: dict[int, Delivery] = field(default_factory=dict)
    unreleased: set[int] = field(default_factory=set)  # Packets that it has sent at QoS 2.
    size: int = 0  # Of the queue and of what is in flight.
    packet: int = 0  # The last identifier used.

    def put(self, delivery: Delivery) -> None:
        if not (self.client or delivery.qos):
            return
        if self.size >= (_QUEUE_BYTES if self.client else _ABSENT_BYTES):
            log.warning("the embedded broker drops messages for %r, whose queue is full", self.name)
            return
        self.queue.append(delivery)
        self.size += delivery.message.size
        if self.client:
            self.client.wake()


class Router:
    def __init__(self) -> None:
        self._sessions: dict[str, Session] = {}
        self._retained: dict[str, Message] = {}
        self._retained_bytes = 0
        self._routes: dict[str, list[tuple[Session, list[Subscription]]]] = {}  # By topic.

    def join(self, name: str, clean: bool, client: Client, reason: int) -> tuple[Session, bool]:
        """The session, and whether it was there. A client that has it is sent away for `reason`."""
        if (old := self._sessions.get(name)) and old.client:
            old.client.hang_up(reason)
        if (old := self._sessions.get(name)) and (clean or old.ends <= time.monotonic()):
            self._forget(old)
        present = name in self._sessions
        session = self._sessions.setdefault(name, Session(name))
        session.client, session.ends = client, math.inf
        return session, present

    def leave(self, session: Session, expiry: float) -> None:
        now = time.monotonic()
        session.client, session.ends = None, now + expiry
        self._sessions[session.name] = self._sessions.pop(session.name)  # Now the last in order.
        for each in [each for each in self._sessions.values() if each.ends <= now]:
            self._forget(each)
        for each in [each for each in self._sessions.values() if not each.client][:-_MOST_ABSENT]:
            self._forget(each)

    def subscribe(self, session: Session, text: str, subscription: Subscription | None) -> None:
        """With None, unsubscribe."""
        session.subscriptions.pop(text, None)
        if subscription:
            session.subscriptions[text] = subscription
        self._routes.clear()

    def send_retained(self, session: Session, text: str) -> None:
        qos, _, _, tag = session.subscriptions[text]
        for topic, message in self._retained.items():
            if covers(text, topic):
                session.put(Delivery(message, min(qos, message.qos), True, [tag] if tag else []))

    def publish(self, message: Message, sender: Session) -> None:
        """A session gets one copy, however many of its subscriptions match."""
        if message.retain:
            self._retain(message)
        for session, matching in self._route(message.topic):
            if session is sender:
                matching = [each for each in matching if not each.no_local]
            if matching:
                qos = message.qos and max([each.qos for each in matching])
                retain = message.retain and any(each.keeps_retain for each in matching)
                session.put(Delivery(message, qos, retain, [s.tag for s in matching if s.tag]))

    def _route(self, topic: str) -> list[tuple[Session, list[Subscription]]]:
        if (found := self._routes.get(topic)) is None:
            found = []
            for session in self._sessions.values():
                if some := [s for text, s in session.subscriptions.items() if covers(text, topic)]:
                    found.append((session, some))
            if len(self._routes) >= _MOST_ROUTES:
                self._routes.clear()
            if len(topic) <= _OVERHEAD_BYTES:
                self._routes[topic] = found
        return found

    def _retain(self, message: Message) -> None:
        if old := self._retained.pop(message.topic, None):
            self._retained_bytes -= old.size
        if self._retained_bytes >= _RETAINED_BYTES:
            log.warning("the embedded broker has no room to retain %r", message.topic)
        elif message.payload:
            self._retained[message.topic] = message
            self._retained_bytes += message.size

    def _forget(self, session: Session) -> None:
        del self._sessions[session.name]
        if session.subscriptions:
            self._routes.clear()
