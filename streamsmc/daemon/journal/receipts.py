"""How a redelivery is told from a new message with the same bytes.

A broker sends an unacknowledged message again with the DUP flag, under the same packet identifier.
So each message leaves a receipt: its identifier, and a digest of its topic and payload.
"""

from hashlib import blake2b

from streamsmc.daemon.messages import IncomingMessage

KEPT = 30_000  # Under half of MQTT's packet identifiers, which a broker uses in rotation.
_DIGEST = 8
_SIZE = 2 + _DIGEST

Row = tuple[int, bytes]  # Consecutive receipts, after the serial number of the last of them.


class Receipts:
    def __init__(self, stored: list[Row]) -> None:
        self._latest: dict[int, tuple[int, bytes]] = {}  # By packet: serial number and digest.
        self._serial = 0
        self._unsaved: list[bytes] = []
        for last, batch in stored:
            self._serial = last - len(batch) // _SIZE
            for at in range(0, len(batch), _SIZE):
                self._serial += 1
                packet = int.from_bytes(batch[at : at + 2])
                self._latest[packet] = self._serial, batch[at + 2 : at + _SIZE]

    def is_redelivery(self, message: IncomingMessage) -> bool:
        """If it is not, it gets a receipt."""
        content = b"%b\0%b" % (message.topic.encode(), message.payload)
        digest = blake2b(content, digest_size=_DIGEST).digest()
        if message.duplicate:
            serial, known = self._latest.get(message.packet, (0, b""))
            if known == digest and serial > self._serial - KEPT:
                return True
        self._serial += 1
        self._latest[message.packet] = self._serial, digest
        self._unsaved.append(message.packet.to_bytes(2) + digest)
        return False

    def take_unsaved(self) -> list[Row]:
        batch, self._unsaved = b"".join(self._unsaved), []
        return [(self._serial, batch)] if batch else []
