"""Shows on a terminal that a first run is compiling, and how far it has come."""

import sys
import threading
import time

from numba.core import event

_TICK = 0.25  # seconds


class CompileProgress(event.Listener):
    """Keeps one line current while Numba works. Numba reports only what is not on disk.

    The total is not known beforehand, since compiling one function is what finds the next.
    """

    def __init__(self) -> None:
        self._depth = self._functions = self._width = 0
        self._seconds = self._since = 0.0
        self._lock = threading.Lock()
        self._ticker: threading.Thread | None = None

    def on_start(self, _: event.Event) -> None:
        with self._lock:
            self._since = self._since if self._depth else time.monotonic()
            self._depth += 1
            if self._ticker is None:
                self._ticker = threading.Thread(target=self._tick, daemon=True)
                self._ticker.start()

    def on_end(self, _: event.Event) -> None:
        with self._lock:
            self._depth, self._functions = self._depth - 1, self._functions + 1
            if not self._depth:
                self._seconds += time.monotonic() - self._since
                self._show("")  # The command may print next.

    def _tick(self) -> None:
        while True:
            with self._lock:
                if not self._depth:
                    self._ticker = None
                    return
                seconds = self._seconds + time.monotonic() - self._since
                done = f"{self._functions} functions in {seconds:.0f} s"
                self._show(f"Compiling, which is slow only the first time: {done}")
            time.sleep(_TICK)

    def _show(self, line: str) -> None:
        if line or self._width:
            print(f"\r{line:{self._width}}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)
