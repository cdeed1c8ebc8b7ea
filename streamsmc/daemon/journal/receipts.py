"""How a redelivery is told from a new message with the same bytes.

A broker should send an unacknowledged message again first thing, with the DUP flag, under the same
packet identifier. So each message leaves a receipt: its identifier, and a digest of its topic and
payload. Some brokers do otherwise, and each shows it by its identifiers:

- RabbitMQ numbers each connection's messages from 1. Its redeliveries are matched as a sequence.
- aedes sets no flag, starts new messages at a random number, and lets them overtake queued ones.
- NATS goes back to 1 whenever all are acknowledged, and redelivers 30 s later, behind newer ones.

On those, only a receipt that is in doubt can match: one whose acknowledgement the broker is not
known to have read.
"""

import json
from array import array
from collections import deque
from functools import partial
from hashlib import blake2b
from itertools import takewhile

from streamsmc.daemon.logs import log
from streamsmc.daemon.messages import IncomingMessage, Source

KEPT = 30_000  # Under half of MQTT's packet identifiers, which a broker uses in rotation.
SETTING = "receipts"
_LAST_PACKET = 65_535
_DIGEST = 8
_SIZE = 2 + _DIGEST
_LONGEST_RUN = 1000  # Of redeliveries that are matched as a sequence; and a leap of identifiers.
_OPENING_SECONDS = 3.0  # Of a connection, in which prompt redeliveries come.
_LATE_SECONDS = 35.0  # And those of NATS.
_new_hasher = blake2b(digest_size=_DIGEST).copy  # A copy costs less than a new one.

Row = tuple[int, bytes]  # Consecutive receipts, after the serial number of the last of them.


class Receipts:
    """`setting` is what `take_setting` last gave, and `wait` is `broker.redelivery_wait`."""

    def __init__(
        self, stored: list[Row], setting: str | None = None, wait: float | None = None
    ) -> None:
        self._serials = array("q", [0]) * (_LAST_PACKET + 1)  # Of each packet's latest receipt.
        self._digests = array("Q", [0]) * (_LAST_PACKET + 1)
        self._recent: deque[bytes] = deque(maxlen=_LONGEST_RUN)
        self._serial = self._packet = 0  # Of the last receipt.
        self._unsaved: list[bytes] = []
        for last, batch in stored:
            self._serial = last - len(batch) // _SIZE
            for at in range(0, len(batch), _SIZE):
                self._note(int.from_bytes(batch[at : at + 2]), batch[at + 2 : at + _SIZE])
        # The serial number after which receipts are in doubt, and whether the broker is like NATS.
        self._saved, self._wait = json.loads(setting or "[0, false]"), wait
        self._settled, self._is_late = self._saved
        self._batch: list[IncomingMessage] = []
        self._source: Source | None = None  # And of that connection:
        self._inherited = 0  # the last receipt before it,
        self._opening_until = 0.0
        self._renumbered: int | None = None  # and the redeliveries to come, if it is like RabbitMQ.
        self.stragglers_until = 0.0  # Until this time, older messages may follow newer ones.

    @property
    def wait(self) -> float:
        """How long after a reconnection the broker is known to go on redelivering."""
        return _LATE_SECONDS * self._is_late if self._wait is None else self._wait

    def expect(self, batch: list[IncomingMessage]) -> None:
        """`is_redelivery` is about to be asked of each of these that has a packet identifier."""
        self._batch = batch

    def is_redelivery(self, message: IncomingMessage) -> bool:
        """If it is not, it gets a receipt."""
        digest, packet = _digest(message), message.packet
        if message.source is not self._source:
            self._meet(message)
        if message.duplicate:
            if self._is_flagged_repeat(message, digest):
                return True
        elif packet == 1 and self._serial > self._inherited and self._packet < KEPT:
            self._find_late(message)
        elif message.arrival < self._opening_until and self._is_unflagged_repeat(message, digest):
            return True
        self._note(packet, digest)
        self._unsaved.append(packet.to_bytes(2) + digest)
        return False

    def settle(self, now: float) -> None:
        """Call it on the event loop, when every message that it has seen has been acknowledged."""
        is_calm = now > max(self._opening_until, self.stragglers_until)
        if self._source and is_calm and self._settled < self._serial:
            self._source.after_reading(partial(setattr, self, "_settled", self._serial))

    def take_unsaved(self) -> list[Row]:
        batch, self._unsaved = b"".join(self._unsaved), []
        return [(self._serial, batch)] if batch else []

    def take_setting(self) -> dict[str, str]:
        before, self._saved = self._saved, [self._settled, self._is_late]
        return {} if self._saved == before else {SETTING: json.dumps(self._saved)}

    def _note(self, packet: int, digest: bytes) -> None:
        self._serial += 1
        self._packet, self._serials[packet] = packet, self._serial
        self._digests[packet] = int.from_bytes(digest)
        self._recent.append(digest)

    def _serial_of(self, message: IncomingMessage, digest: bytes) -> int:
        serial, known = self._serials[message.packet], self._digests[message.packet]
        return serial if known == int.from_bytes(digest) and serial > self._serial - KEPT else 0

    def _meet(self, first: IncomingMessage) -> None:
        source = self._source = first.source
        self._inherited, self._renumbered = self._serial, None
        if not source.is_resumed:  # Perhaps it is another broker.
            self._settled, self._is_late, self._opening_until = self._serial, False, 0.0
            return
        self._opening_until = source.opened + _OPENING_SECONDS
        self.stragglers_until = source.opened + self.wait
        if first.packet == 1 and self._packet != _LAST_PACKET and not self._is_late:
            self._renumbered = self._count_renumbered(source)

    def _count_renumbered(self, source: Source) -> int | None:
        """How many of its first messages repeat our last; None if they have kept their numbers."""
        ours = (each for each in self._batch if each.source is source and each.packet)
        run = list(takewhile(lambda each: each.duplicate, ours))
        digests = [_digest(each) for each in run]
        if min(map(self._serial_of, run, digests), default=0) > self._settled:
            return None
        recent, most = list(self._recent), min(len(run), self._serial - self._settled, self._packet)
        return next((size for size in range(most, 0, -1) if recent[-size:] == digests[:size]), 0)

    def _is_flagged_repeat(self, message: IncomingMessage, digest: bytes) -> bool:
        if self._renumbered is not None and not self._is_late:
            is_repeat, self._renumbered = self._renumbered > 0, max(self._renumbered - 1, 0)
            return is_repeat
        serial = self._serial_of(message, digest)
        if not self._is_late:
            return serial > 0
        is_straggler = message.arrival < self.stragglers_until
        return self._settled < serial <= (self._inherited if is_straggler else self._serial)

    def _is_unflagged_repeat(self, message: IncomingMessage, digest: bytes) -> bool:
        if self._is_late or self._renumbered is not None:
            return False
        if self._settled < self._serial_of(message, digest) <= self._inherited:
            return True
        if self._wait is None and (message.packet - self._packet) % _LAST_PACKET > _LONGEST_RUN:
            self.stragglers_until = self._opening_until
        return False

    def _find_late(self, message: IncomingMessage) -> None:
        """MQTT 5, under which messages have tags, allows redelivery only as a connection opens."""
        if not (self._is_late or message.tags):
            self._is_late = True
            if self._wait is None:
                log.info(
                    "the broker seems to be NATS, so after a reconnection estimates will wait %d s "
                    "for its redeliveries; see broker.redelivery_wait",
                    _LATE_SECONDS,
                )


def _digest(message: IncomingMessage) -> bytes:
    hasher = _new_hasher()
    hasher.update(b"%b\0%b" % (message.topic.encode(), message.payload))
    return hasher.digest()
