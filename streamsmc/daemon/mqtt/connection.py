"""One MQTT connection, with acknowledgements in our hands in both directions.

All that one read of the socket brings is handed on as one batch, and all that can be sent at a
moment goes out with one write. docs/architecture.md says why this is not a client library's job.
"""

import asyncio
import contextlib
import secrets
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.messages import IncomingMessage, OutgoingMessage, acknowledge
from streamsmc.daemon.mqtt import packets
from streamsmc.daemon.mqtt.packets import Terms, Will
from streamsmc.daemon.mqtt.transports import Transport, open_transport

_WINDOW = 500  # Publications on their way at once, unless an MQTT 5 broker allows fewer.
# Mosquitto would send 20 ahead, queue 1,000 more and drop the rest of a burst.
_RECEIVE_MAXIMUM = 20_000
_ANSWER_SECONDS = 10
_SMALLEST_WINDOW = 10  # A broker with a backlog sends at least so many ahead of acknowledgements,
_REFILL_SECONDS = 0.005  # and has done so after this time.
_REQUESTS = 65_534, 65_535  # Packet identifiers for SUBSCRIBE and UNSUBSCRIBE; the rest publish.

Receive = Callable[[list[IncomingMessage]], None]
Refusals = list[tuple[OutgoingMessage, str]]  # Messages that the broker did not take, and why.
Confirm = Callable[[Refusals], None]


class BrokerError(ConnectionError):
    """The broker cannot be reached, or the connection was lost."""


class Refused(BrokerError):
    """Trying again will not help: credentials, certificates or permissions are wrong."""


class _HandshakeFailed(BrokerError):
    """Something is listening, and might speak another version of MQTT."""


@dataclass(slots=True)
class _Publication:
    messages: Sequence[OutgoingMessage]
    confirm: Confirm | None
    unanswered: int
    sent: int = 0
    refusals: Refusals = field(default_factory=list)


class Connection:
    """Made by `connect`. Once it is lost, every call that waits raises BrokerError."""

    terms: Terms

    def __init__(self, broker: Broker, version_5: bool, receive: Receive) -> None:
        self._broker, self.version_5, self._receive = broker, version_5, receive
        self._transport: Transport | None = None
        self._splitter = packets.Splitter()
        self._ended: str | None = None  # The reason, once the connection is lost.
        self._changed = asyncio.Event()
        self._replies: dict[int, bytes] = {}  # By packet type.
        self._unsent: deque[_Publication] = deque()
        self._unconfirmed: deque[_Publication] = deque()
        self._in_flight: dict[int, tuple[_Publication, OutgoingMessage]] = {}
        self._pings: deque[Callable[[], None]] = deque()  # What follows the answer to each.
        self._on_reply: dict[int, Callable[[], None] | None] = {}
        self._packet = 0
        self._delivered = self._acknowledged = 0  # Messages at QoS 1.
        self.opened = time.time()
        self._heard = True
        self._timer: asyncio.TimerHandle | None = None

    @property
    def closed(self) -> bool:
        return self._ended is not None

    @property
    def has_tags(self) -> bool:
        return self.version_5 and self.terms.tags_available

    @property
    def is_resumed(self) -> bool:
        return self.terms.session_present

    async def listen(self, filters: Sequence[str]) -> list[int]:
        """Subscribe at QoS 1, and return the QoS that each filter was granted."""
        return [await self.subscribe(text) for text in filters]

    async def subscribe(self, text: str, then: Callable[[], None] | None = None) -> int:
        """`then` is called between the messages that came before the answer and those after."""
        request = packets.write_subscribe(self.version_5, _REQUESTS[0], text, self.has_tags)
        answer = await self._request(request, packets.SUBACK, then)
        if (code := packets.read_suback(self.version_5, answer)[0]) >= packets.FAILURE:
            reason = packets.reason_text(code)
            raise Refused(f"{self._broker.url} refused a subscription to {text}: {reason}")
        return code

    async def unsubscribe(
        self, filters: Sequence[str], then: Callable[[], None] | None = None
    ) -> None:
        request = packets.write_unsubscribe(self.version_5, _REQUESTS[1], filters)
        await self._request(request, packets.UNSUBACK, then)

    def after_reading(self, then: Callable[[], None]) -> None:
        self._pings.append(then)
        self._write(packets.PING)

    async def ping(self) -> None:
        """Wait until the broker has read all that was written."""
        self.after_reading((answered := asyncio.Event()).set)
        await self._until(answered.is_set)

    async def catch_up(self, seconds: float) -> None:
        """Wait, for so long at most, until the broker has no backlog for us."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while True:
                    acknowledged = self._acknowledged
                    await asyncio.sleep(_REFILL_SECONDS)
                    await self.ping()
                    if self._delivered - acknowledged < _SMALLEST_WINDOW:
                        return

    def publish(self, messages: Sequence[OutgoingMessage], confirm: Confirm | None = None) -> None:
        """Send at QoS 1, as the broker makes room. The caller sets a bound on what waits here.

        `confirm` is called once the broker has answered these and all before them, and never if
        the connection is lost first. Without `confirm`, a refusal ends the connection.
        """
        publication = _Publication(messages, confirm, len(messages))
        self._unsent.append(publication)
        self._unconfirmed.append(publication)
        self._advance()

    def acknowledge(self, identifiers: list[int]) -> None:
        if identifiers:
            self._acknowledged += len(identifiers)
            self._write(packets.write_pubacks(identifiers))

    async def drain(self) -> None:
        """Wait until the broker has answered everything that was published."""
        await self._until(lambda: not self._unconfirmed)

    async def wait_lost(self) -> None:
        await self._until(lambda: False)

    def abort(self, reason: str) -> None:
        if not self.closed:
            self._ended = reason
            self._changed.set()

    async def open(self, client_id: str, clean: bool, will: Will | None) -> None:
        """Afterwards `terms` says whether the broker has let us in."""
        broker, keepalive = self._broker, round(self._broker.keepalive)
        greeting = packets.write_connect(
            self.version_5,
            client_id,
            clean=clean,
            keepalive=keepalive,
            receive_maximum=_RECEIVE_MAXIMUM,
            username=broker.username,
            password=broker.secret(),
            will=will,
        )
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                self._transport = await open_transport(broker, self._take, self.abort)
        except OSError as error:
            raise _unreachable(broker, error) from None
        self._write(greeting)
        try:
            self.terms = packets.read_connack(await self._reply(packets.CONNACK))
        except (BrokerError, IndexError, ValueError):
            why = self._ended or "it hung up"
            raise _HandshakeFailed(
                f"cannot connect to {broker.url}: {why}; check the port, protocol and client "
                "certificate"
            ) from None
        self._keep_alive(self.terms.keepalive or keepalive)

    async def close(self) -> None:
        """A broker discards the will of a client that says goodbye, as a healthy one does here."""
        self._write(packets.GOODBYE)
        self.abort("closed")
        if self._timer:
            self._timer.cancel()
        if self._transport:
            await self._transport.close()

    def _write(self, data: bytes) -> None:
        if self._transport and not self.closed:
            self._transport.write(data)

    def _take(self, data: bytes) -> None:
        """Handle what one read of the socket gave."""
        if self.closed:
            return
        self._heard, now, version_5 = True, time.time(), self.version_5
        messages: list[IncomingMessage] = []
        try:
            for first, body in self._splitter.feed(data):
                kind = first >> 4
                if kind == packets.PUBACK:
                    self._answered(body[0] << 8 | body[1], body[2] if len(body) > 2 else 0)
                elif kind == packets.PUBLISH:
                    topic, packet, payload, tags = packets.read_publish(version_5, first, body)
                    duplicate, retained = bool(first & 8), bool(first & 1)
                    messages.append(
                        IncomingMessage(
                            topic, payload, now, packet, duplicate, retained, self, tags
                        )
                    )
                else:
                    is_refusal = kind == packets.SUBACK and body[-1] >= packets.FAILURE
                    if (then := self._on_reply.pop(kind, None)) and not is_refusal:
                        self._hand_on(messages)
                        messages = []
                        then()
                    self._control(kind, body)
        except (IndexError, ValueError):
            self.abort("it sent something that is not MQTT")
        if self._unconfirmed:
            self._advance()
        self._hand_on(messages)

    def _hand_on(self, messages: list[IncomingMessage]) -> None:
        if messages:
            self._delivered += sum([1 for message in messages if message.packet])
            self._receive(messages)

    def _control(self, kind: int, body: bytes) -> None:
        if kind == packets.PINGRESP:
            if self._pings:
                self._pings.popleft()()
            self._changed.set()
        elif kind == packets.DISCONNECT:
            self.abort(packets.reason_text(body[0]) if any(body[:1]) else "")
        elif kind in (packets.CONNACK, packets.SUBACK, packets.UNSUBACK):
            self._replies[kind] = body
            self._changed.set()
        else:
            raise ValueError(kind)

    def _answered(self, packet: int, code: int) -> None:
        if found := self._in_flight.pop(packet, None):
            publication, message = found
            publication.unanswered -= 1
            if code >= packets.FAILURE:
                publication.refusals.append((message, packets.reason_text(code)))

    def _advance(self) -> None:
        """Fill the window, and confirm what has been answered."""
        if self._unsent:
            self._send(min(_WINDOW, self.terms.receive_maximum) - len(self._in_flight))
        while self._unconfirmed and not self._unconfirmed[0].unanswered:
            done = self._unconfirmed.popleft()
            if done.confirm:
                done.confirm(done.refusals)
            elif done.refusals:
                self.abort(f"a message was refused: {done.refusals[0][1]}")
            self._changed.set()

    def _send(self, room: int) -> None:
        terms, version_5, in_flight = self.terms, self.version_5, self._in_flight
        reliable, retains, largest = (
            terms.maximum_qos > 0,
            terms.retain_available,
            terms.maximum_packet,
        )
        parts: list[bytes] = []
        used: list[int] = []
        packet = self._packet
        while self._unsent and len(parts) < room:
            publication = self._unsent[0]
            taken = publication.messages[publication.sent : publication.sent + room - len(parts)]
            for message in taken:
                while (packet := packet % (_REQUESTS[0] - 1) + 1) in in_flight:
                    pass
                topic, payload, retain = message
                data = packets.write_publish(
                    version_5, topic, payload, packet * reliable, retain and retains
                )
                if len(data) <= largest:
                    parts.append(data)
                    used.append(packet)
                    in_flight[packet] = publication, message
                else:
                    publication.unanswered -= 1
                    publication.refusals.append(
                        (message, f"Packet too large (over {largest:,} bytes)")
                    )
            publication.sent += len(taken)
            if publication.sent == len(publication.messages):
                self._unsent.popleft()
        self._packet = packet
        if parts:
            self._write(b"".join(parts))
            if not reliable:  # The answer to a ping shows that the broker has read this far.
                self.after_reading(partial(self._take_as_answered, used))

    def _take_as_answered(self, identifiers: list[int]) -> None:
        for packet in identifiers:
            self._answered(packet, 0)

    def _keep_alive(self, seconds: float) -> None:
        if not self._heard:
            self.abort(f"it has said nothing for {seconds} s")
        if self._timer:
            self._heard = False
            self.after_reading(lambda: None)
        self._timer = asyncio.get_running_loop().call_later(seconds, self._keep_alive, seconds)

    async def _request(self, data: bytes, kind: int, then: Callable[[], None] | None) -> bytes:
        self._on_reply[kind] = then
        self._write(data)
        return await self._reply(kind)

    async def _reply(self, kind: int) -> bytes:
        try:
            async with asyncio.timeout(_ANSWER_SECONDS):
                while kind not in self._replies:  # A refusal is followed by a hang-up at once.
                    await self._change()
        except TimeoutError:
            self.abort(f"it did not answer within {_ANSWER_SECONDS} s")
            await self.wait_lost()
        return self._replies.pop(kind)

    async def _until(self, condition: Callable[[], bool]) -> None:
        while self.closed or not condition():
            await self._change()

    async def _change(self) -> None:
        if self.closed:
            detail = f": {self._ended}" if self._ended else ""
            raise BrokerError(f"the connection to {self._broker.url} ended{detail}")
        self._changed.clear()
        await self._changed.wait()


@contextlib.asynccontextmanager
async def connect(
    broker: Broker,
    receive: Receive = acknowledge,
    *,
    session: str | None = None,
    lasting: bool = True,
    will: tuple[str, bytes] | None = None,
) -> AsyncIterator[Connection]:
    """Connect once. `receive` gets every message and must see that it is acknowledged.

    With `session`, a client identifier, the broker keeps subscriptions and queues messages between
    connections; unless it is `lasting`, the broker forgets all that it had under that identifier.
    `will` is a topic and the payload to retain there if the connection breaks.
    """
    terms = (
        session or new_client_id(),
        session is None or not lasting,
        Will(*will) if will else None,
    )
    *preferred, last = broker.protocols
    for protocol in preferred:
        with contextlib.suppress(_HandshakeFailed):
            connection = await _open(broker, protocol == "5", receive, *terms)
            break
    else:
        connection = await _open(broker, last == "5", receive, *terms)
    try:
        yield connection
    finally:
        await connection.close()


async def _open(
    broker: Broker, version_5: bool, receive: Receive, name: str, clean: bool, will: Will | None
) -> Connection:
    connection = Connection(broker, version_5, receive)
    try:
        await connection.open(name, clean, will)
    except BaseException:
        await connection.close()
        raise
    if not (reason := connection.terms.reason):
        return connection
    await connection.close()
    if will and will.retain and reason == packets.NO_RETAIN:
        return await _open(broker, version_5, receive, name, clean, will._replace(retain=False))
    if will and will.qos and reason == packets.NO_QOS:
        return await _open(broker, version_5, receive, name, clean, will._replace(qos=0))
    if reason in (packets.BAD_CREDENTIALS, packets.NOT_AUTHORIZED):
        who = f"user {broker.username!r}" if broker.username else "a client without a user name"
        raise Refused(f"{broker.url} does not admit {who}; check the username and password")
    raise _HandshakeFailed(f"cannot connect to {broker.url}: {packets.reason_text(reason)}")


def new_client_id() -> str:
    """23 letters and digits, which every broker must accept."""
    return "streamsmc" + secrets.token_hex(7)


def _unreachable(broker: Broker, error: OSError) -> BrokerError:
    if isinstance(error, ssl.SSLCertVerificationError):
        reason = error.verify_message
        return Refused(f"the certificate of {broker.url} is not trusted: {reason}; check ca_file")
    if isinstance(error, ConnectionRefusedError):
        return BrokerError(
            f"cannot connect to {broker.url}: nothing listens there. Start a broker, or a daemon "
            "with broker.embedded = true"
        )
    return BrokerError(f"cannot connect to {broker.url}: {str(error) or 'it does not answer'}")
