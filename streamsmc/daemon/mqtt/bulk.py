"""Has a paho client read and write many packets with one system call.

By itself it makes three calls to read a packet and one to write it. Each gives up the GIL, and to
win that back from a busy thread takes many times longer than the call.
"""

import io
from typing import Any

from paho.mqtt.client import PUBACK, PUBLISH

_CHUNK = 2**16


class BulkIO:
    def __init__(self, client: Any) -> None:
        self._client, self._receive = client, client._sock_recv
        self._unread, self._size, self._readable = io.BytesIO(), 0, False
        client._sock_recv = self._take

    def read(self) -> None:
        """Handle what one read of the socket gives. With TLS, that is all of a record."""
        self._readable = True
        while self._readable or self._unread.tell() < self._size:
            if self._client.loop_read():
                break

    def write(self) -> None:
        """Join the packets at the head of the queue that paho forgets once they are written."""
        queue, parts, size = self._client._out_packet, [], 0
        while queue and size < _CHUNK and _is_plain(queue[0]):
            last = queue.popleft()
            parts.append(last["packet"][last["pos"] :])
            size += last["to_process"]
        if parts:
            queue.appendleft(last | {"packet": b"".join(parts), "pos": 0, "to_process": size})
        self._client.loop_write()

    def _take(self, count: int) -> bytes:
        if data := self._unread.read(count):
            return data
        if not self._readable:
            raise BlockingIOError
        self._readable = False
        chunk = self._receive(_CHUNK)
        self._unread, self._size = io.BytesIO(chunk), len(chunk)
        return self._unread.read(count)


def _is_plain(packet: dict[str, Any]) -> bool:
    kind = packet["command"] & 0xF0
    return kind == PUBACK or (kind == PUBLISH and packet["qos"] == 1)
