"""The bytes of MQTT 3.1.1 and 5 that a client at QoS 0 and 1 needs. Nothing here does any I/O.

A packet is a byte of type and flags, the length of its body as a variable-length integer, and the
body. Version 5 adds a list of properties to most bodies, and otherwise agrees with 3.1.1.
"""

import struct
from collections.abc import Sequence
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

_SESSION_EXPIRY, _RECEIVE_MAXIMUM, _USER_PROPERTY = 0x11, 0x21, 0x26
# The properties of CONNACK that are numbers: their width, and their name in `Terms` if it has them.
_NUMBERS = {
    _SESSION_EXPIRY: (4, "session_expiry"),
    0x13: (2, "keepalive"),
    _RECEIVE_MAXIMUM: (2, "receive_maximum"),
    0x22: (2, None),
    0x24: (1, "maximum_qos"),
    0x25: (1, "retain_available"),
    0x27: (4, "maximum_packet"),
    0x28: (1, None),
    0x29: (1, None),
    0x2A: (1, None),
}
_NO_LOCAL = 4  # A subscription option: we are not sent our own messages.

_short, _usual_header = struct.Struct(">H").pack, struct.Struct(">BBBH").pack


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
    flags, properties, fields = clean << 1, b"", [_text(client_id)]
    if version_5:
        expiry = 0 if clean else FOREVER
        asked = struct.pack(">BIBH", _SESSION_EXPIRY, expiry, _RECEIVE_MAXIMUM, receive_maximum)
        properties = _varint(len(asked)) + asked
    if will:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        fields += [b"\0" * version_5, _text(will.topic), _short(len(will.payload)), will.payload]
    for flag, value in ((0x80, username), (0x40, password)):
        if value is not None:
            flags |= flag
            fields.append(_text(value))
    header = _text("MQTT") + struct.pack(">BBH", 5 if version_5 else 4, flags, keepalive)
    return _packet(CONNECT << 4, b"".join([header, properties, *fields]))


def read_connack(body: bytes) -> Terms:
    present = bool(body[0] & 1)
    if len(body) == 2:
        return Terms(_REASONS_OF_VERSION_3.get(body[1], body[1]), present)
    found: dict[str, Any] = {}
    length, at = read_varint(body, 2)
    end = at + length
    while at < end:
        key, at = body[at], at + 1
        if key in _NUMBERS:
            width, name = _NUMBERS[key]
            if name:
                found[name] = int.from_bytes(body[at : at + width])
            at += width
        else:  # Text or bytes; a user property has two.
            for _ in range(1 + (key == _USER_PROPERTY)):
                at += 2 + int.from_bytes(body[at : at + 2])
    return Terms(body[1], present, **found)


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
        header = bytes([first]) + _varint(length) + _short(len(name))
    return header + name + after + payload


def read_publish(version_5: bool, flags: int, body: bytes) -> tuple[str, int, bytes]:
    """The topic, the packet identifier (0 at QoS 0) and the payload."""
    at, packet = 2 + (body[0] << 8 | body[1]), 0
    topic = body[2:at].decode("utf-8", "replace")
    if flags & 0x06:
        packet = body[at] << 8 | body[at + 1]
        at += 2
    if version_5:
        length, at = read_varint(body, at) if body[at] else (0, at + 1)
        at += length
    return topic, packet, body[at:]


def write_pubacks(packets: Sequence[int]) -> bytes:
    header = (PUBACK << 4 << 8 | 2) << 16
    return struct.pack(f">{len(packets)}I", *[header | packet for packet in packets])


def write_subscribe(version_5: bool, packet: int, filters: Sequence[str]) -> bytes:
    """At QoS 1."""
    options = bytes([1 | _NO_LOCAL * version_5])
    listed = b"".join(_text(text) + options for text in filters)
    return _packet(SUBSCRIBE << 4 | 2, _short(packet) + b"\0" * version_5 + listed)


def write_unsubscribe(version_5: bool, packet: int, filters: Sequence[str]) -> bytes:
    listed = b"".join(map(_text, filters))
    return _packet(UNSUBSCRIBE << 4 | 2, _short(packet) + b"\0" * version_5 + listed)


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
        self._needed = 0  # The size that `_partial` must reach to be worth another look.

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that is now complete."""
        if self._partial:
            self._partial += data
            if len(self._partial) < self._needed:
                return []
            data = bytes(self._partial)
        found, at, size, self._needed = [], 0, len(data), 0
        while at + 1 < size:
            length, start = data[at + 1], at + 2
            if length >= 0x80:
                try:
                    length, start = read_varint(data, at + 1)
                except IndexError:
                    break
            if start + length > size:
                self._needed = start + length - at
                break
            found.append((data[at], data[start : start + length]))
            at = start + length
        self._partial = bytearray(data[at:])
        return found


def _packet(first: int, body: bytes) -> bytes:
    return bytes([first]) + _varint(len(body)) + body


def _text(text: str) -> bytes:
    return _short(len(encoded := text.encode())) + encoded


def _varint(value: int) -> bytes:
    return bytes([value & 0x7F | 0x80]) + _varint(value >> 7) if value >= 0x80 else bytes([value])
