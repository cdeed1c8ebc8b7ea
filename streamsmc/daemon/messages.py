"""MQTT messages as the stages hand them on."""

from collections.abc import Callable
from typing import NamedTuple, Protocol


class Source(Protocol):
    """The connection that a message came by."""

    opened: float  # Unix seconds

    @property
    def is_resumed(self) -> bool:
        """Whether the broker had a session for it."""

    def after_reading(self, then: Callable[[], None]) -> None:
        """Call this once the broker has read all that has been written so far, if it does."""

    def acknowledge(self, packets: list[int]) -> None: ...

    def abort(self, reason: str) -> None: ...


class IncomingMessage(NamedTuple):
    topic: str
    payload: bytes
    arrival: float  # Unix seconds
    packet: int  # The packet identifier; 0 at QoS 0.
    duplicate: bool  # The broker may have sent it before.
    retained: bool
    source: Source
    tags: tuple[int, ...] = ()  # Under MQTT 5, those of the filters that brought it.
    copies: int = 1  # How many the broker sends, where filters overlap. 0 marks a surplus one.
    is_afresh: bool = False  # A filter has ended, so no more copies of earlier messages will come.


class OutgoingMessage(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False


def acknowledge(messages: list[IncomingMessage]) -> None:
    """Let the broker forget these. A packet identifier means something on one connection only."""
    for source in {message.source for message in messages}:
        source.acknowledge([m.packet for m in messages if m.packet and m.source is source])
