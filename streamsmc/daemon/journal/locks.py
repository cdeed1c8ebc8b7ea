"""One process at a time uses a folder of state."""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path


class InUse(OSError):
    """Another process has locked the directory."""


@contextlib.contextmanager
def locked(directory: Path, wait: float = 1) -> Iterator[None]:
    """Keep other processes out. The operating system frees the lock however this one ends."""
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            lock = sqlite3.connect(directory / "lock", wait, isolation_level=None)
            stack.callback(lock.close)
            lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                raise InUse(
                    f"another daemon is using {directory}; stop it, or change state.directory"
                ) from None
            raise OSError(f"{directory / 'lock'} cannot be used: {error}") from None
        yield
