"""One MQTT connection, with acknowledgements in our hands in both directions.

aiomqtt acknowledges a message as soon as it is read, waits for each publication in a task of its
own, and ignores what the broker says in CONNACK and PUBACK. So this file and `bulk` alone
reach the paho client underneath; tests/daemon/test_mqtt.py guards each thing that they rely on.
"""

import asyncio
import contextlib
import secrets
import socket
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.subscribeoptions import SubscribeOptions

from streamsmc.daemon.config.broker import Broker
from streamsmc.daemon.mqtt.bulk import BulkIO

_WINDOW = 100  # Publications on their way at once, unless an MQTT 5 broker allows fewer.
# Mosquitto would send 20 ahead, queue 1,000 more and drop the rest of a burst.
_RECEIVE_MAXIMUM = 20_000
_NEVER_EXPIRES = 0xFFFFFFFF
_BAD_CREDENTIALS = (134, 135)
_HEADER_BYTES = 12


class BrokerError(ConnectionError):
    """The broker cannot be reached, or the connection was lost."""


class Refused(BrokerError):
    """Trying again will not help: credentials, certificates or permissions are wrong."""


class _Rebuffed(BrokerError):
    """Something is listening, and might speak another version of MQTT."""


class Message(NamedTuple):
    topic: str
    payload: bytes
    arrival: float  # Unix seconds
    packet: int  # The packet identifier; 0 at QoS 0.
    duplicate: bool  # The broker may have sent it before.
    retained: bool
    source: "Connection"

    def acknowledge(self) -> None:
        """Let the broker forget the message. An identifier means nothing on a later connection."""
        if self.packet and not self.source.closed:
            self.source._client.ack(self.packet, 1)


Confirm = Callable[[str | None], None]


class Connection(aiomqtt.Client):
    """Made by `connect`. Once it is lost, every call that waits raises BrokerError."""

    def __init__(self, broker: Broker, receive: Callable[[Message], None], **options: Any) -> None:
        super().__init__(broker.host, broker.port, **options)
        self._broker = broker
        self._receive = receive
        self.version_5 = "protocol" in options
        self._window = _WINDOW
        self._largest_packet = 2**28 - 1
        self._can_retain = True
        self._unconfirmed: deque[tuple[int, Confirm | None]] = deque()
        self._answers: dict[int, str | None] = {}
        self._progress = asyncio.Event()
        self._disconnected.add_done_callback(self._on_end)
        self._client.manual_ack_set(True)
        self._client.disable_logger()
        self._bulk = BulkIO(self._client)

    @property
    def closed(self) -> bool:
        return self._disconnected.done()

    async def listen(self, filters: Sequence[str], *, instead_of: Sequence[str] = ()) -> None:
        """Subscribe at QoS 1, and drop the session's subscriptions to `instead_of`."""
        how: Any = SubscribeOptions(qos=1, noLocal=True) if self.version_5 else 1
        if instead_of:
            await self._unless_lost(self.unsubscribe(list(instead_of)))
        codes = await self._unless_lost(self.subscribe([(text, how) for text in filters]))
        for text, code in zip(filters, codes, strict=False):
            if code.is_failure:
                raise Refused(f"{self._broker.url} refused a subscription to {text}: {code}")

    async def send(
        self, topic: str, payload: bytes, *, retain: bool = False, confirm: Confirm | None = None
    ) -> None:
        """Publish at QoS 1, waiting only for room in the window.

        `confirm` is called, in the order of sending, with None once the broker has the message or
        with its reason for refusing. Without `confirm`, a refusal ends the connection.
        """
        await self._until_fewer_than(self._window)
        if len(payload) + len(topic.encode()) + _HEADER_BYTES > self._largest_packet:
            await self.drain()
            self._settle(confirm, f"Packet too large (over {self._largest_packet:,} bytes)")
            return
        sent = self._client.publish(topic, payload, qos=1, retain=retain and self._can_retain)
        self._unconfirmed.append((sent.mid, confirm))

    async def drain(self) -> None:
        """Wait until the broker has answered everything that was sent."""
        await self._until_fewer_than(1)

    async def wait_lost(self) -> None:
        await self._until_fewer_than(0)

    def abort(self, reason: str) -> None:
        if not self.closed:
            self._disconnected.set_exception(BrokerError(reason))

    def release(self) -> None:
        self.abort("closed")
        self._client._sock_close()  # aiomqtt leaves it open after a timeout or an error.

    async def _until_fewer_than(self, count: int) -> None:
        while not self.closed:
            if len(self._unconfirmed) < count:
                return
            if count:
                self._progress.clear()
                await self._progress.wait()
            else:
                await asyncio.wait([self._disconnected])
        raise self._loss()

    async def _unless_lost(self, request: Any) -> Any:
        task = asyncio.ensure_future(request)
        try:
            await asyncio.wait([task, self._disconnected], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                return task.result()
        except aiomqtt.MqttError as error:
            self.abort(str(error))
        finally:
            task.cancel()
        raise self._loss()

    def _loss(self) -> BrokerError:
        cause = None if self._disconnected.cancelled() else self._disconnected.exception()
        detail = f": {cause}" if isinstance(cause, BrokerError) else ""
        return BrokerError(f"the connection to {self._broker.url} ended{detail}")

    def _settle(self, confirm: Confirm | None, refusal: str | None) -> None:
        if confirm:
            confirm(refusal)
        elif refusal:
            self.abort(f"a message was refused: {refusal}")

    def _on_end(self, ended: asyncio.Future) -> None:
        self._loss()  # Marks the exception as seen.
        self._progress.set()

    def _on_connect(
        self, client: Any, data: Any, flags: Any, code: Any, limits: Any = None
    ) -> None:
        self._window = min(_WINDOW, getattr(limits, "ReceiveMaximum", _WINDOW))
        self._largest_packet = getattr(limits, "MaximumPacketSize", self._largest_packet)
        self._can_retain = bool(getattr(limits, "RetainAvailable", True))
        super()._on_connect(client, data, flags, code, limits)

    def _on_disconnect(self, *arguments: Any) -> None:
        if not self._connected.done():  # aiomqtt would wait for CONNACK until its timeout.
            self._connected.set_exception(
                aiomqtt.MqttError("it hung up; check the port, protocol and client certificate")
            )
        super()._on_disconnect(*arguments)

    def _on_message(self, client: Any, data: Any, raw: Any) -> None:
        topic = raw._topic.decode(errors="replace")
        packet = raw.mid if raw.qos else 0
        payload, duplicate, retained = bytes(raw.payload), bool(raw.dup), bool(raw.retain)
        self._receive(Message(topic, payload, time.time(), packet, duplicate, retained, self))

    def _on_publish(self, client: Any, data: Any, packet: int, code: Any, _: Any) -> None:
        self._answers[packet] = str(code) if code.is_failure else None
        while self._unconfirmed and self._unconfirmed[0][0] in self._answers:
            oldest, confirm = self._unconfirmed.popleft()
            self._settle(confirm, self._answers.pop(oldest))
        self._progress.set()

    def _on_socket_open(self, client: Any, data: Any, sock: Any) -> None:
        super()._on_socket_open(client, data, sock)
        self._loop.call_soon_threadsafe(self._listen_to, sock)

    def _on_socket_register_write(self, client: Any, data: Any, sock: Any) -> None:
        # Only CONNECT comes from another thread, and to wake the loop is a system call.
        soon = self._loop.call_soon if self._connected.done() else self._loop.call_soon_threadsafe
        soon(self._write, sock)

    def _listen_to(self, sock: Any) -> None:
        if sock.fileno() >= 0:  # By now a lost connection's descriptor may be closed or reused.
            self._loop.add_reader(sock.fileno(), self._attempt, self._bulk.read)

    def _write(self, sock: Any) -> None:
        self._attempt(self._bulk.write)
        if sock.fileno() >= 0 and self._client.want_write():
            self._loop.add_writer(sock.fileno(), self._attempt, self._bulk.write)

    def _attempt(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:
            self.abort(f"{type(error).__name__}: {error}")


@contextlib.asynccontextmanager
async def connect(
    broker: Broker,
    receive: Callable[[Message], None] = Message.acknowledge,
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
    *preferred, last = broker.protocols
    for protocol in preferred:
        with contextlib.suppress(_Rebuffed):
            connection = await _open(broker, protocol, receive, session, lasting, will)
            break
    else:
        connection = await _open(broker, last, receive, session, lasting, will)
    try:
        yield connection
    finally:
        try:
            with contextlib.suppress(aiomqtt.MqttError, OSError):
                async with asyncio.timeout(1):
                    await connection.__aexit__(None, None, None)
        finally:
            connection.release()


async def _open(
    broker: Broker,
    protocol: str,
    receive: Callable[[Message], None],
    session: str | None,
    lasting: bool,
    will: tuple[str, bytes] | None,
) -> Connection:
    clean = session is None or not lasting
    options: dict[str, Any] = {"clean_session": clean}
    if protocol == "5":
        properties = Properties(PacketTypes.CONNECT)
        properties.SessionExpiryInterval = 0 if clean else _NEVER_EXPIRES
        properties.ReceiveMaximum = _RECEIVE_MAXIMUM
        version = aiomqtt.ProtocolVersion.V5
        options = {"protocol": version, "clean_start": clean, "properties": properties}
    connection = Connection(
        broker,
        receive,
        identifier=session or new_client_id(),
        username=broker.username,
        password=broker.secret(),
        tls_context=broker.tls(),
        keepalive=round(broker.keepalive),
        will=aiomqtt.Will(*will, qos=1, retain=True) if will else None,
        max_inflight_messages=0,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        **options,
    )
    try:
        return await connection.__aenter__()
    except BaseException as error:
        connection.release()
        if isinstance(error, aiomqtt.MqttError):
            raise _explain(broker, error) from None
        raise


def new_client_id() -> str:
    """23 letters and digits, which every broker must accept."""
    return "streamsmc" + secrets.token_hex(7)


def _explain(broker: Broker, error: aiomqtt.MqttError) -> BrokerError:
    if getattr(getattr(error, "rc", None), "value", None) in _BAD_CREDENTIALS:
        who = f"user {broker.username!r}" if broker.username else "a client without a user name"
        return Refused(f"{broker.url} does not admit {who}; check the username and password")
    if isinstance(error.__context__, ssl.SSLCertVerificationError):
        reason = error.__context__.verify_message
        return Refused(f"the certificate of {broker.url} is not trusted: {reason}; check ca_file")
    if isinstance(error.__context__, ConnectionRefusedError):
        return BrokerError(
            f"cannot connect to {broker.url}: nothing listens there. Start a broker, or a daemon "
            "with broker.embedded = true"
        )
    kind = BrokerError if isinstance(error.__context__, OSError) else _Rebuffed
    return kind(f"cannot connect to {broker.url}: {error}")
