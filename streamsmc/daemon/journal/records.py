"""What is kept on disk: journal entries and snapshots, as msgpack behind a checksum."""

import zlib
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import msgpack


class Kind(IntEnum):
    READINGS = 0
    RELEASE = 1  # Readings held for ordering have waited long enough.
    FLUSH = 2  # The stream has gone quiet.
    FINISH = 3  # The last entry under settings that the config has since changed. It flushes too,
    # and is `stamped` if readings under a HOLD may go on waiting under the new ones.
    HOLD = 4  # Older readings may yet come, so none is released until the time in `rows`.
    RESET = 5  # An operator wants the model to start afresh, after a flush. The index goes on.


HAS_HELD = "held"  # A setting, which is there once a HOLD has been written.
FLUSHING = frozenset([Kind.FLUSH, Kind.FINISH, Kind.RESET])  # They leave no estimate pending.


class Entry(NamedTuple):
    """One event in a stream's life. Whatever a clock decided is here, so replay needs no clock."""

    kind: int
    arrival: float
    stamped: bool = False
    retained: bool = False
    times: bytes = b""  # Little-endian float64, as are the rows.
    rows: bytes = b""

    @property
    def weight(self) -> int:
        """Its share of the backlog: the number of readings, or 1."""
        return len(self.times) // 8 or 1


Row = tuple[int, int, bytes]  # An entry in the journal: its position, weight and sealed form.


def seal(value: Any, pack: Callable[[Any], bytes] = msgpack.packb) -> bytes:
    """A thread that seals many values does better with the `pack` of a `msgpack.Packer`."""
    body = pack(value)
    return zlib.crc32(body).to_bytes(4, "big") + body


def unseal(data: bytes) -> Any:
    """The value that was sealed, or ValueError."""
    if not isinstance(data, bytes) or zlib.crc32(data[4:]).to_bytes(4, "big") != data[:4]:
        raise ValueError("its checksum is wrong")
    return msgpack.unpackb(data[4:])
