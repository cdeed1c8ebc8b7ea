"""The bytes of MQTT 3.1.1 and 5 that a client at QoS 0 and 1 needs. Nothing here does any I/O.

A packet is a byte of type and flags, the length of its body as a variable-length integer, and the
body. Version 5 adds a list of properties to most bodies, and otherwise agrees with 3.1.1.
"""

import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

CONNECT, CONNACK, PUBLISH, PUBACK = 1, 2, 3, 4
SUBSCRIBE, SUBACK, UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = range(8, 15)

PING, GOODBYE = bytes([PINGREQ << 4, 0]), bytes([DISCONNECT << 4, 0])
LARGEST = 2**28 - 1
FOREVER = 2**32 - 1  # As a session's expiry.

FAILURE = 0x80  # Reason codes from here on are refusals.
BAD_CREDENTIALS, NOT_AUTHORIZED, NO_RETAIN, NO_QOS = 0x86, 0x87, 0x9A, 0x9B
_REASONS = {
    0x80: "Unspecified error",
    0x81: "Malformed packet",
    0x82: "Protocol error",
    0x83: "Implementation specific error",
    0x84: "Unsupported protocol version",
    0x85: "Client identifier not valid",
    BAD_CREDENTIALS: "Bad user name or password",
    NOT_AUTHORIZED: "Not authorized",
    0x88: "Server unavailable",
    0x89: "Server busy",
    0x8A: "Banned",
    0x8B: "Server shutting down",
    0x8D: "Keep alive timeout",
    0x8E: "Session taken over",
    0x8F: "Topic filter invalid",
    0x90: "Topic name invalid",
    0x93: "Receive maximum exceeded",
    0x95: "Packet too large",
    0x96: "Message rate too high",
    0x97: "Quota exceeded",
    0x98: "Administrative action",
    0x99: "Payload format invalid",
    NO_RETAIN: "Retain not supported",
    NO_QOS: "QoS not supported",
    0x9C: "Use another server",
    0x9D: "Server moved",
    0x9F: "Connection rate exceeded",
    0xA2: "Wildcard subscriptions not supported",
}
_REASONS_OF_VERSION_3 = {1: 0x84, 2: 0x85, 3: 0x88, 4: BAD_CREDENTIALS, 5: NOT_AUTHORIZED}

TAG, SESSION_EXPIRY, RECEIVE_MAXIMUM, _USER_PROPERTY, MAXIMUM_PACKET = 0x0B, 0x11, 0x21, 0x26, 0x27
# The widths of the properties that are numbers. A tag, or subscription identifier, has its own.
_WIDTHS = dict.fromkeys([0x01, 0x17, 0x19, 0x24, 0x25, 0x28, 0x29, 0x2A], 1)
_WIDTHS |= dict.fromkeys([0x13, 0x21, 0x22, 0x23], 2) | dict.fromkeys([0x02, 0x11, 0x18, 0x27], 4)
_TERMS = {
    SESSION_EXPIRY: "session_expiry",
    0x13: "keepalive",
    RECEIVE_MAXIMUM: "receive_maximum",
    0x24: "maximum_qos",
    0x25: "retain_available",
    MAXIMUM_PACKET: "maximum_packet",
    0x29: "tags_available",
}
_NO_LOCAL = 4  # A subscription option: we are not sent our own messages.

_short, _usual_header = struct.Struct(">H").pack, struct.Struct(">BBBH").pack

Property = tuple[int, int, bytes]  # Its key, its value if that is a number, and all its bytes.


class Will(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 1
    retain: bool = True


class Terms(NamedTuple):
    """What a broker said in CONNACK. One that speaks 3.1.1 says only the first two."""

    reason: int
    session_present: bool
    session_expiry: int | None = None  # Seconds, if not as we asked; and likewise the next.
    keepalive: int | None = None
    receive_maximum: int = 65_535
    maximum_qos: int = 2
    retain_available: bool = True
    maximum_packet: int = LARGEST
    tags_available: bool = True


def reason_text(code: int) -> str:
    return _REASONS.get(code, f"reason code {code:#x}")


def write_connect(
    version_5: bool,
    client_id: str,
    *,
    clean: bool,
    keepalive: int,
    receive_maximum: int,
    username: str | None = None,
    password: str | None = None,
    will: Will | None = None,
) -> bytes:
    flags, properties, fields = clean << 1, b"", [write_text(client_id)]
    if version_5:
        expiry = 0 if clean else FOREVER
        asked = struct.pack(">BIBH", SESSION_EXPIRY, expiry, RECEIVE_MAXIMUM, receive_maximum)
        properties = write_varint(len(asked)) + asked
    if will:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        fields += [
            b"\0" * version_5,
            write_text(will.topic),
            _short(len(will.payload)),
            will.payload,
        ]
    for flag, value in ((0x80, username), (0x40, password)):
        if value is not None:
            flags |= flag
            fields.append(write_text(value))
    header = write_text("MQTT") + struct.pack(">BBH", 5 if version_5 else 4, flags, keepalive)
    return write_packet(CONNECT << 4, b"".join([header, properties, *fields]))


def read_connack(body: bytes) -> Terms:
    present = bool(body[0] & 1)
    if len(body) == 2:
        return Terms(_REASONS_OF_VERSION_3.get(body[1], body[1]), present)
    properties, _ = read_properties(body, 2)
    found: dict[str, Any] = {_TERMS[key]: number for key, number, _ in properties if key in _TERMS}
    return Terms(body[1], present, **found)


def read_properties(body: bytes, at: int) -> tuple[list[Property], int]:
    """The list of them that starts here, and where it ends."""
    length, at = read_varint(body, at)
    found, end = [], at + length
    while at < end:
        start, key, number, at = at, body[at], 0, at + 1
        if key == TAG:
            number, at = read_varint(body, at)
        elif key in _WIDTHS:
            number, at = int.from_bytes(body[at : at + _WIDTHS[key]]), at + _WIDTHS[key]
        else:  # Text or bytes; a user property has two.
            for _ in range(1 + (key == _USER_PROPERTY)):
                at += 2 + int.from_bytes(body[at : at + 2])
        found.append((key, number, body[start:at]))
    if at > end:
        raise ValueError("a property is longer than its list")
    return found, end


def write_tag(tag: int) -> bytes:
    return bytes([TAG]) + write_varint(tag)


def write_publish(
    version_5: bool, topic: str, payload: bytes, packet: int, retain: bool = False
) -> bytes:
    """At QoS 1, or at QoS 0 if the packet identifier is 0."""
    name = topic.encode()
    after = (_short(packet) if packet else b"") + (b"\0" if version_5 else b"")
    first, length = (0x32 if packet else 0x30) | retain, 2 + len(name) + len(after) + len(payload)
    if 0x80 <= length < 0x4000:  # As that of nearly every estimate is.
        header = _usual_header(first, length & 0x7F | 0x80, length >> 7, len(name))
    else:
        header = bytes([first]) + write_varint(length) + _short(len(name))
    return header + name + after + payload


def read_publish(
    version_5: bool, flags: int, body: bytes
) -> tuple[str, int, bytes, tuple[int, ...]]:
    """The topic, the packet identifier (0 at QoS 0), the payload and the tags."""
    at, packet = 2 + (body[0] << 8 | body[1]), 0
    topic = body[2:at].decode("utf-8", "replace")
    if flags & 0x06:
        packet = body[at] << 8 | body[at + 1]
        at += 2
    if not version_5:
        return topic, packet, body[at:], ()
    if body[at] < 0x80:
        end = at + 1 + body[at]
        return topic, packet, body[end:], _tags(body[at:end])
    end = sum(read_varint(body, at))
    return topic, packet, body[end:], _tags.__wrapped__(body[at:end])


@lru_cache(1024)
def _tags(properties: bytes) -> tuple[int, ...]:
    return tuple({number for key, number, _ in read_properties(properties, 0)[0] if key == TAG})


def write_pubacks(packets: Sequence[int]) -> bytes:
    header = (PUBACK << 4 << 8 | 2) << 16
    return struct.pack(f">{len(packets)}I", *[header | packet for packet in packets])


def write_subscribe(version_5: bool, packet: int, text: str, tagged: bool) -> bytes:
    """At QoS 1. A filter's tag is the same in every run."""
    tag = write_tag(zlib.crc32(text.encode()) % LARGEST + 1) if tagged else b""
    properties = bytes([len(tag)]) + tag if version_5 else b""
    wanted = write_text(text) + bytes([1 | _NO_LOCAL * version_5])
    return write_packet(SUBSCRIBE << 4 | 2, _short(packet) + properties + wanted)


def write_unsubscribe(version_5: bool, packet: int, filters: Sequence[str]) -> bytes:
    listed = b"".join(map(write_text, filters))
    return write_packet(UNSUBSCRIBE << 4 | 2, _short(packet) + b"\0" * version_5 + listed)


def read_suback(version_5: bool, body: bytes) -> bytes:
    """For each filter, the QoS that was granted or the reason for refusing."""
    return body[sum(read_varint(body, 2)) if version_5 else 2 :]


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends. IndexError if the data stops short of that."""
    value = 0
    for place in range(4):
        value |= (data[at + place] & 0x7F) << 7 * place
        if data[at + place] < 0x80:
            return value, at + place + 1
    raise ValueError("a length has more than four bytes")


class Splitter:
    """Cuts a stream of bytes into packets, however the network has cut it."""

    def __init__(self) -> None:
        self._partial = bytearray()
        self.needed = 0  # The size that `_partial` must reach to be worth another look.

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that is now complete."""
        if self._partial:
            self._partial += data
            if len(self._partial) < self.needed:
                return []
            data = bytes(self._partial)
        found, at, size, self.needed = [], 0, len(data), 0
        while at + 1 < size:
            length, start = data[at + 1], at + 2
            if length >= 0x80:
                try:
                    length, start = read_varint(data, at + 1)
                except IndexError:
                    break
            if start + length > size:
                self.needed = start + length - at
                break
            found.append((data[at], data[start : start + length]))
            at = start + length
        self._partial = bytearray(data[at:])
        return found


def write_packet(first: int, body: bytes) -> bytes:
    return bytes([first]) + write_varint(len(body)) + body


def write_text(text: str) -> bytes:
    return _short(len(encoded := text.encode())) + encoded


def write_varint(value: int) -> bytes:
    return (
        bytes([value & 0x7F | 0x80]) + write_varint(value >> 7) if value >= 0x80 else bytes([value])
    )
