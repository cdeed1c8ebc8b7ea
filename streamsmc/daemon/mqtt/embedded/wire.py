"""The packets that a broker reads and a client does not. A malformed one raises ValueError."""

from typing import NamedTuple

from streamsmc.daemon.mqtt import packets
from streamsmc.daemon.mqtt.embedded.routing import Delivery, Message, Subscription

_TEXTS = {0x03, 0x08, 0x26}
_PASSED_ON = {0x01, 0x02, 0x09, *_TEXTS}  # The properties that belong to a message.
_VERSIONS = {"MQIsdp": (3,), "MQTT": (4, 5)}


class Greeting(NamedTuple):
    name: str
    clean: bool
    keepalive: int
    numbers: dict[int, int]  # Its properties.
    will: Message | None


class Reader:
    """Takes the fields of a packet's body in turn."""

    def __init__(self, body: bytes, version_5: bool) -> None:
        self._body, self._at, self.version_5 = body, 0, version_5

    def __bool__(self) -> bool:
        return self._at < len(self._body)

    def take(self, size: int) -> bytes:
        self._at += size
        if self._at > len(self._body):
            raise ValueError("the packet ends too soon")
        return self._body[self._at - size : self._at]

    def number(self, size: int = 2) -> int:
        return int.from_bytes(self.take(size))

    def text(self) -> str:
        if "\0" in (text := self.take(self.number()).decode()):
            raise ValueError("a string holds a null character")
        return text

    def topic(self) -> str:
        if not (topic := self.text()) or "+" in topic or "#" in topic:
            raise ValueError("a topic is empty or has a wildcard")
        return topic

    def properties(self) -> list[packets.Property]:
        if not self.version_5:
            return []
        try:
            found, end = packets.read_properties(self._body, self._at)
        except IndexError:
            raise ValueError("the packet ends too soon") from None
        self.take(end - self._at)
        return found

    def numbers(self) -> dict[int, int]:
        return {key: number for key, number, _ in self.properties()}

    def passed_on(self) -> bytes:
        """A subscriber might hang up on text that is malformed, so that is refused here."""
        kept = [raw for key, _, raw in self.properties() if key in _PASSED_ON]
        for texts in [Reader(raw[1:], False) for raw in kept if raw[0] in _TEXTS]:
            while texts:
                texts.text()
        return b"".join(kept)

    def version(self) -> int | None:
        """The start of CONNECT: 3 for MQTT 3.1, 4 for 3.1.1, 5, or None."""
        known, version = _VERSIONS.get(self.text(), ()), self.number(1)
        self.version_5 = version == 5
        return version if version in known else None

    def greeting(self) -> Greeting:
        """The rest of CONNECT. A user name and a password are not looked at."""
        flags, keepalive, numbers, name = self.number(1), self.number(), self.numbers(), self.text()
        will = None
        if flags & 0x04:
            properties, topic, payload = self.passed_on(), self.topic(), self.take(self.number())
            will = Message(topic, payload, flags >> 3 & 3, bool(flags & 0x20), properties)
        return Greeting(name, bool(flags & 0x02), keepalive, numbers, will)

    def publication(self, first: int) -> tuple[Message, int]:
        """The message of a PUBLISH, and its packet identifier."""
        topic, qos = self.topic(), first >> 1 & 3
        packet = self.number() if qos else 0
        if qos == 3 or (qos and not packet):
            raise ValueError("the QoS or the packet identifier is wrong")
        properties = self.passed_on()
        return Message(topic, self._body[self._at :], qos, bool(first & 1), properties), packet

    def subscription(self, tag: int) -> tuple[str, Subscription, int]:
        """A filter of a SUBSCRIBE, its options, and its "Retain Handling"."""
        text, options = self.text(), self.number(1)
        wanted = Subscription(min(options & 3, 1), bool(options & 4), bool(options & 8), tag)
        return text, wanted, options >> 4 & 3


def is_filter(text: str) -> bool:
    *first, last = levels = text.split("/")
    whole = all(len(level) == 1 for level in levels if "+" in level or "#" in level)
    return bool(first or last) and whole and "#" not in first and levels[0] != "$share"


def write_delivery(version_5: bool, delivery: Delivery, packet: int, again: bool) -> bytes:
    message, qos, retain, tags = delivery
    header = packets.write_text(message.topic) + (packet.to_bytes(2) if qos else b"")
    if version_5:
        properties = message.properties + b"".join(map(packets.write_tag, tags))
        header += packets.write_varint(len(properties)) + properties
    first = packets.PUBLISH << 4 | again << 3 | qos << 1 | retain
    return packets.write_packet(first, header + message.payload)
