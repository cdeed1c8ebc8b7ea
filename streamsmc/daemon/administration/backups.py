"""A backup is one ZIP file, of each database and of the record of shards.

To restore, its files are unpacked and checked in a folder of the state directory. That folder then
takes the name that keeps a daemon from starting, until all its files are in place. What they
replace is moved aside, with its write-ahead logs, which would otherwise undo the restore.
"""

import contextlib
import os
import re
import shutil
import sqlite3
import tempfile
import time
import zipfile
import zlib
from pathlib import Path

from streamsmc.daemon.administration.access import answer
from streamsmc.daemon.cluster.layout import FILE, RESTORING, Layout, sync
from streamsmc.daemon.config import Config
from streamsmc.daemon.control.requests import STAGING, Request
from streamsmc.daemon.journal.inventory import copy
from streamsmc.daemon.journal.locks import InUse, locked
from streamsmc.daemon.journal.migrations import version_of
from streamsmc.daemon.journal.store import DATABASE

_MEMBER = re.compile(rf"{re.escape(FILE)}|(gen\d+-shard\d+/)?{re.escape(DATABASE)}")
_STATE = (f"{DATABASE}*", FILE, "gen*-shard*", "crash.log")
_ABANDONED_SECONDS = 86_400


def back_up(config: Config, target: Path) -> int:
    """Returns the number of streams. `target` appears whole or not at all."""
    directory, request = config.state.directory, Request(action="backup")
    if target.resolve().is_relative_to(directory.resolve()):
        raise ValueError(f"{target} is inside the state directory; name a file elsewhere")
    if not target.absolute().parent.is_dir():
        raise ValueError(f"there is no folder {target.parent} to write the backup in")
    staging = directory / f"{STAGING}{request.ticket}"
    for left in directory.glob(f"{STAGING}{'[0-9a-f]' * len(request.ticket)}"):
        if time.time() - left.stat().st_mtime > _ABANDONED_SECONDS:  # Its command was killed.
            shutil.rmtree(left, ignore_errors=True)
    try:
        answer(config, request)
        staging.mkdir(mode=0o700, exist_ok=True)
        if (layout := Layout.load(directory)).shards:
            layout.model_copy(update={"leftovers": []}).save(staging)
        count = _check(staging, directory)
        _pack(staging, target)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return count


def restore(config: Config, source: Path) -> tuple[int, Path | None]:
    """Returns the number of streams, and where the state that was there has gone."""
    directory = config.state.directory
    with contextlib.ExitStack() as stack:
        try:
            for folder in (directory, *directory.glob("gen*-shard*")):
                stack.enter_context(locked(folder))
        except InUse:
            raise InUse(f"a daemon is using {directory}; stop it before a restore") from None
        draft, ready = directory / f"{RESTORING}.new", directory / RESTORING
        shutil.rmtree(draft, ignore_errors=True)
        stack.callback(shutil.rmtree, draft, ignore_errors=True)
        _unpack(source, draft)
        count = _check(draft, source)
        _hand_over(draft, directory.stat())

        ready.mkdir(mode=0o700, exist_ok=True)
        sync(directory)
        aside = _move_aside(directory)
        for path in list(draft.iterdir()):
            path.rename(directory / path.name)
        sync(directory)
        ready.rmdir()
        sync(directory)
    return count, aside


def _pack(staging: Path, target: Path) -> None:
    descriptor, draft = tempfile.mkstemp(".new", f".{target.name}.", target.parent)
    try:
        with os.fdopen(descriptor, "wb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                for path in sorted(staging.rglob("*")):
                    if _MEMBER.fullmatch(name := path.relative_to(staging).as_posix()):
                        archive.write(path, name)
            file.flush()
            os.fsync(file.fileno())
        Path(draft).replace(target)
        sync(target.parent)
    finally:
        Path(draft).unlink(missing_ok=True)


def _unpack(source: Path, folder: Path) -> None:
    """A copy of `state.db` will do too."""
    with source.open("rb") as file:
        is_database = file.read(16) == b"SQLite format 3\0"
    folder.mkdir(mode=0o700)
    try:
        if is_database:
            with contextlib.closing(sqlite3.connect(source)) as database:
                return copy(database, folder / DATABASE)
        with zipfile.ZipFile(source) as archive:
            archive.extractall(folder, [n for n in archive.namelist() if _MEMBER.fullmatch(n)])
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, sqlite3.Error) as error:
        raise ValueError(
            f"{source} is not a sound backup, so nothing is changed: {error}"
        ) from None


def _check(folder: Path, origin: Path) -> int:
    """The number of its streams."""
    count = 0
    try:
        for name in [shard.folder for shard in Layout.load(folder).shards] or ["."]:
            if not (path := folder / name / DATABASE).exists():
                raise ValueError(f"it has no {Path(name, DATABASE)}")
            with contextlib.closing(sqlite3.connect(path)) as database:
                version_of(database)
                [(verdict,)] = database.execute("PRAGMA integrity_check(1)")
                if verdict != "ok":
                    raise ValueError(verdict)
                count += database.execute("SELECT count(*) FROM streams").fetchone()[0]
    except (OSError, ValueError, sqlite3.Error) as error:
        raise ValueError(f"{origin} holds no sound state, so nothing is changed: {error}") from None
    return count


def _hand_over(folder: Path, owner: os.stat_result) -> None:
    """Put its files on the disk itself. What root restores must belong to the daemon's user."""
    for path in folder.rglob("*"):
        path.chmod(0o700 if path.is_dir() else 0o600)
        if os.name == "posix" and os.geteuid() == 0:
            os.chown(path, owner.st_uid, owner.st_gid)
        sync(path)


def _move_aside(directory: Path) -> Path | None:
    if not (old := [path for pattern in _STATE for path in directory.glob(pattern)]):
        return None
    aside = Path(tempfile.mkdtemp(prefix=time.strftime("replaced-%Y%m%d-%H%M%S-"), dir=directory))
    for path in old:
        path.rename(aside / path.name)
    sync(aside)
    return aside
