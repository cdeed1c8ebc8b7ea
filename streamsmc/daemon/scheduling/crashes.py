"""Keeps a reading that kills the process, inside a user's model, from doing so at every start.

While a thread works on entries from an earlier run it says so in crash.log, where Python also
writes the traceback of a fatal signal. The next start reads there which stream was to blame.
SIGKILL and power cuts leave no traceback, and so accuse nobody.
"""

import contextlib
import faulthandler
import re
import threading
from collections.abc import Iterator
from pathlib import Path

from streamsmc.daemon.logs import log


class CrashLog:
    def __init__(self, directory: Path) -> None:
        path = directory / "crash.log"
        text = path.read_text(errors="replace") if path.exists() else ""
        self.culprit: int | None = None
        if crashed := re.search(r"Current thread 0x([0-9a-f]+)", text):
            kept = path.replace(directory / "last-crash.log")
            log.error("the last run crashed; the traceback is in %s", kept)
            notes = re.findall(rf"^thread {int(crashed[1], 16)} stream (\d+)$", text, re.MULTILINE)
            self.culprit = int(notes[-1]) or None if notes else None
        path.unlink(missing_ok=True)
        self._file = path.open("ab", buffering=0)
        faulthandler.enable(self._file)

    def close(self) -> None:
        faulthandler.disable()
        self._file.close()

    def watch(self, stream: int) -> contextlib.AbstractContextManager:
        """Blame this stream for a crash of this thread meanwhile; with 0, none."""
        return self._noted(stream) if stream else contextlib.nullcontext()

    @contextlib.contextmanager
    def _noted(self, stream: int) -> Iterator[None]:
        self._note(stream)
        try:
            yield
        finally:
            self._note(0)

    def _note(self, stream: int) -> None:
        with contextlib.suppress(OSError, ValueError):  # The disk is full, or the daemon has ended.
            self._file.write(b"thread %d stream %d\n" % (threading.get_ident(), stream))
