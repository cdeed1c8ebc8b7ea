"""A stream's latest readings, by which a repeat is recognised and a new smoother is started."""

import math
import struct

import numpy as np

REMEMBERED = 256

_stamp = struct.Struct("<d").pack


class Seen:
    """Each reading's stamp and row lie end to end in one buffer, 16 bytes for a single number."""

    __slots__ = ("_index", "_records", "_size", "latest")

    def __init__(self, width: int, records: bytes = b"") -> None:
        self._size, self._records = 8 * (1 + width), bytearray(records)
        if len(records) % self._size:
            raise ValueError(f"its readings do not have {width} numbers")
        stamps = np.frombuffer(records, "<f8")[:: 1 + width]
        self.latest = float(stamps.max()) if records else -math.inf  # No stamp here is later.
        self._index: set[bytes] | None = None  # Only while there are too many to search through.

    def __bytes__(self) -> bytes:
        return bytes(self._records)

    def between(self, start: float, end: float) -> list[tuple[float, bytes]]:
        """The stamps and rows after `start` and up to `end`, in time order."""
        records = struct.iter_unpack(f"<d{self._size - 8}s", self._records)
        return sorted((r for r in records if start < r[0] <= end), key=lambda record: record[0])

    def holds(self, time: float, row: bytes) -> bool:
        if time > self.latest:
            return False
        record, records, size = _stamp(time) + row, self._records, self._size
        if len(records) > 2 * REMEMBERED * size:
            if self._index is None:
                self._index = {
                    bytes(records[at : at + size]) for at in range(0, len(records), size)
                }
            return record in self._index
        at = records.find(record)
        while at > 0 and at % size:
            at = records.find(record, at + 1)
        return at >= 0

    def add(self, time: float, row: bytes, extra: int = 0) -> None:
        """Remember it, with room for `extra` more than usual."""
        self._records += (record := _stamp(time) + row)
        if time > self.latest:
            self.latest = time
        if self._index is not None:
            self._index.add(record)
        if (surplus := len(self._records) - (REMEMBERED + extra) * self._size) > 0:
            self._forget(surplus)

    def add_batch(self, times: np.ndarray, rows: np.ndarray) -> None:
        """The times must rise, from after all that are remembered."""
        self._records += np.column_stack([times, rows])[-REMEMBERED:].astype("<f8").tobytes()
        self.latest, self._index = float(times[-1]), None
        del self._records[: -REMEMBERED * self._size]

    def _forget(self, size: int) -> None:
        """`latest` must not outlive a wild stamp, or every reading after it would be looked up."""
        if size == self._size and not self._records.startswith(_stamp(self.latest)):
            if self._index is not None:
                self._index.discard(bytes(self._records[:size]))
            del self._records[:size]
        else:
            del self._records[:size]
            self.latest = float(np.frombuffer(bytes(self), "<f8")[:: self._size // 8].max())
            self._index = None
