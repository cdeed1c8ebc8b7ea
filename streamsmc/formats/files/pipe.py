"""A pipe that stays open, whose lines can be used as they come."""

import codecs
import io
import os
import select
import time
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import IO

_PATIENCE = 2.0  # Seconds from its first bytes. A pipe that has ended by then is only a file.
_FEWEST_LINES = 10  # To work out the columns from.


class Pipe:
    def __init__(self, descriptor: int, copy: IO[bytes]) -> None:
        self._descriptor, self._copy = descriptor, copy
        self._held = b""  # The start of a line that came after those in the copy.
        self._waiting: deque[str] = deque()

    def copy_start(self) -> bool:
        """Copy all of it; or, if it stays open, the whole lines so far, and return True."""
        lines = whole = 0
        deadline = float("inf")
        for chunk in _chunks(self._descriptor):
            self._copy.write(chunk)
            if b"\n" in chunk:
                lines += chunk.count(b"\n")
                whole = self._copy.tell() - len(chunk.rpartition(b"\n")[2])
            deadline = min(deadline, time.monotonic() + _PATIENCE)
            if lines >= _FEWEST_LINES and not self._ends_or_gives_by(deadline):
                self._copy.seek(whole)
                self._held = self._copy.read()
                self._copy.truncate(whole)
                return True
        self._copy.flush()
        return False

    def copy_rest(self) -> None:
        with open(self._copy.fileno(), "ab", closefd=False) as copy:
            copy.writelines(chain([self._held], _chunks(self._descriptor)))

    def lines(self, encoding: str, longest: int) -> Iterator[str]:
        """The lines of the copy, then each later one when it is complete. None is kept.

        One that grows past `longest` characters comes in pieces.
        """
        decoder = io.IncrementalNewlineDecoder(
            codecs.getincrementaldecoder(encoding)("replace"), True
        )
        os.lseek(self._copy.fileno(), 0, os.SEEK_SET)
        rest = ""
        for chunk in chain(_chunks(self._copy.fileno()), [self._held], _chunks(self._descriptor)):
            *whole, rest = (rest + decoder.decode(chunk)).split("\n")
            self._waiting.extend(whole)
            while self._waiting:
                yield self._waiting.popleft() + "\n"
            if len(rest) > longest:
                yield rest
                rest = ""
        if rest := rest + decoder.decode(b"", True):
            yield rest

    @property
    def has_line(self) -> bool:
        """Whether `lines` can give one that is not blank without waiting."""
        return any(map(str.strip, self._waiting))

    def _ends_or_gives_by(self, deadline: float) -> bool:
        left = deadline - time.monotonic()
        return left > 0 and bool(select.select([self._descriptor], [], [], left)[0])


def _chunks(descriptor: int) -> Iterator[bytes]:
    return iter(lambda: os.read(descriptor, 1 << 16), b"")
