"""One client's connection to the embedded broker."""

import asyncio
import math
import secrets
from collections import deque
from typing import cast

from streamsmc.daemon.logs import log
from streamsmc.daemon.mqtt import packets
from streamsmc.daemon.mqtt.embedded.routing import Delivery, Message, Router, Session
from streamsmc.daemon.mqtt.embedded.wire import Reader, is_filter, write_delivery
from streamsmc.daemon.mqtt.packets import write_packet

_MOST_CLIENTS = 1000
_LARGEST = 2**24  # Bytes in a packet.
_WINDOW = 1000  # Messages on their way to a client, unless it allows fewer.
_WRITE_BYTES = 2**18
_GREETING_SECONDS = 30
_PUBREC, _PUBREL, _PUBCOMP = 5, 6, 7
_WITH_WILL, _MALFORMED, _SILENT, _TAKEN_OVER, _BAD_FILTER, _TOO_LARGE = 4, 129, 141, 142, 143, 149
_ASSIGNED_NAME, _NO_SHARING = b"\x12", b"\x2a\x00"  # Properties of CONNACK.


class Peer(asyncio.Protocol):
    def __init__(self, router: Router, peers: set["Peer"], speaks_5: bool) -> None:
        self._router, self._peers, self._speaks_5 = router, peers, speaks_5
        self._loop, self._splitter = asyncio.get_running_loop(), packets.Splitter()
        self._session: Session | None = None
        self._will: Message | None = None
        self._version_5 = self._is_awake = self._is_blocked = False
        self._window, self._largest, self._expiry = _WINDOW, packets.LARGEST, 0.0
        self._patience: float = _GREETING_SECONDS
        self._heard = self._loop.time()
        self._replies: list[bytes] = []
        self._again: deque[int] = deque()  # In flight on an earlier connection, and not yet resent.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._timer = self._loop.call_later(self._patience, self._watch)
        self._peers.add(self)
        if len(self._peers) > _MOST_CLIENTS:
            log.warning("the embedded broker has %d clients, and takes no more", _MOST_CLIENTS)
            self.hang_up()

    def connection_lost(self, error: Exception | None) -> None:
        self.hang_up()

    def pause_writing(self) -> None:
        self._is_blocked = True

    def resume_writing(self) -> None:
        self._is_blocked = False
        self.wake()

    def data_received(self, data: bytes) -> None:
        self._heard = self._loop.time()
        try:
            for first, body in self._splitter.feed(data):
                if self in self._peers:
                    self._handle(first, Reader(body, self._version_5))
        except ValueError as error:
            log.warning("the embedded broker hangs up on a client: %s", error)
            self.hang_up(_MALFORMED)
        # The second is a client that sends, and never reads the answers.
        if max(self._splitter.needed, self._transport.get_write_buffer_size() // 4) > _LARGEST:
            log.warning("the embedded broker hangs up on a client: its packet is over 16 MiB")
            self.hang_up(_TOO_LARGE)
        self.wake()

    def wake(self) -> None:
        if not self._is_awake:
            self._is_awake = True
            self._loop.call_soon(self._send)

    def hang_up(self, reason: int = 0) -> None:
        if self not in self._peers:
            return
        self._peers.remove(self)
        self._timer.cancel()
        if reason and self._session and self._version_5:
            self._replies.append(write_packet(packets.DISCONNECT << 4, bytes([reason])))
        if not self._transport.is_closing():
            self._transport.write(b"".join(self._replies))
        if self._transport.get_write_buffer_size():
            self._transport.abort()
        self._transport.close()
        if session := self._session:
            self._router.leave(session, self._expiry)
            if self._will:
                self._router.publish(self._will, session)

    def _handle(self, first: int, reader: Reader) -> None:
        kind, session = first >> 4, self._session
        if (kind == packets.CONNECT) != (session is None):
            raise ValueError("CONNECT must be its first packet, and come once")
        if session is None:
            self._connect(reader)
        elif kind == packets.PUBLISH:
            self._publish(session, *reader.publication(first))
        elif kind == packets.PUBACK:
            if delivery := session.in_flight.pop(reader.number(), None):
                session.size -= delivery.message.size
        elif kind == _PUBREL:
            session.unreleased.discard(packet := reader.number())
            self._reply(_PUBCOMP, packet.to_bytes(2))
        elif kind == packets.SUBSCRIBE:
            self._subscribe(session, reader)
        elif kind == packets.UNSUBSCRIBE:
            self._unsubscribe(session, reader)
        elif kind == packets.PINGREQ:
            self._reply(packets.PINGRESP, b"")
        elif kind == packets.DISCONNECT:
            self._will = self._will if reader and reader.number(1) == _WITH_WILL else None
            if reader:
                self._expiry = reader.numbers().get(packets.SESSION_EXPIRY, self._expiry)
            self.hang_up()
        else:
            raise ValueError(f"it sent a packet of type {kind}")

    def _connect(self, reader: Reader) -> None:
        if reader.version() is None or (reader.version_5 and not self._speaks_5):
            self._reply(packets.CONNACK, b"\0\1")
            return self.hang_up()
        given, clean, keepalive, numbers, will = reader.greeting()
        name, self._version_5 = given or secrets.token_hex(11), reader.version_5
        self._session, present = self._router.join(name, clean, self, _TAKEN_OVER)
        self._will, self._again = will, deque(self._session.in_flight)
        lasts = not (clean or self._version_5)
        self._expiry = math.inf if lasts else numbers.get(packets.SESSION_EXPIRY, 0)
        self._window = min(numbers.get(packets.RECEIVE_MAXIMUM) or _WINDOW, _WINDOW)
        self._largest = numbers.get(packets.MAXIMUM_PACKET, packets.LARGEST)
        self._patience = 1.5 * keepalive or math.inf
        self._timer.cancel()
        self._watch()
        terms = bytes([packets.MAXIMUM_PACKET]) + _LARGEST.to_bytes(4) + _NO_SHARING
        terms += b"" if given else _ASSIGNED_NAME + packets.write_text(name)
        self._reply(packets.CONNACK, bytes([present, 0]) + self._of_5(bytes([len(terms)]) + terms))

    def _publish(self, session: Session, message: Message, packet: int) -> None:
        if message.qos < 2 or packet not in session.unreleased:
            self._router.publish(message, session)
        if message.qos == 2:
            session.unreleased.add(packet)
        if message.qos:
            self._reply(packets.PUBACK if message.qos == 1 else _PUBREC, packet.to_bytes(2))

    def _subscribe(self, session: Session, reader: Reader) -> None:
        packet, tag, codes = reader.take(2), reader.numbers().get(packets.TAG, 0), []
        while reader:
            text, wanted, retained = reader.subscription(tag)
            if not is_filter(text):
                codes.append(_BAD_FILTER if self._version_5 else packets.FAILURE)
                continue
            is_new = text not in session.subscriptions
            self._router.subscribe(session, text, wanted)
            codes.append(wanted.qos)
            if retained == 0 or (retained == 1 and is_new):
                self._router.send_retained(session, text)
        self._reply(packets.SUBACK, packet + self._of_5(b"\0") + bytes(codes))

    def _unsubscribe(self, session: Session, reader: Reader) -> None:
        answer, _ = reader.take(2) + self._of_5(b"\0"), reader.properties()
        while reader:
            self._router.subscribe(session, reader.text(), None)
            answer += self._of_5(b"\0")
        self._reply(packets.UNSUBACK, answer)

    def _of_5(self, data: bytes) -> bytes:
        return data if self._version_5 else b""

    def _reply(self, kind: int, body: bytes) -> None:
        self._replies.append(write_packet(kind << 4, body))

    def _send(self) -> None:
        """The replies, and as many messages as the window and the socket have room for."""
        self._is_awake, size = False, 0
        if self not in self._peers:
            return
        parts, self._replies = self._replies, []
        while self._session and not self._is_blocked and (found := self._next(self._session)):
            delivery, packet, again = found
            data = write_delivery(self._version_5, delivery, packet, again)
            if len(data) <= self._largest:
                parts.append(data)
            if len(data) > self._largest or not packet:
                self._session.in_flight.pop(packet, None)
                self._session.size -= delivery.message.size
            if (size := size + len(data)) >= _WRITE_BYTES:
                self.wake()
                break
        if parts and not self._transport.is_closing():
            self._transport.write(b"".join(parts))

    def _next(self, session: Session) -> tuple[Delivery, int, bool] | None:
        """A message to send, its packet identifier, and whether it has been sent before."""
        if len(session.in_flight) - len(self._again) >= self._window:
            return None
        while self._again:
            if delivery := session.in_flight.get(packet := self._again.popleft()):
                return delivery, packet, True
        if not session.queue:
            return None
        if not (delivery := session.queue.popleft()).qos:
            return delivery, 0, False
        while (packet := session.packet % 65_535 + 1) in session.in_flight:
            session.packet = packet
        session.packet, session.in_flight[packet] = packet, delivery
        return delivery, packet, False

    def _watch(self) -> None:
        if (left := self._heard + self._patience - self._loop.time()) <= 0:
            self.hang_up(_SILENT)
        elif left < math.inf:
            self._timer = self._loop.call_later(left, self._watch)
