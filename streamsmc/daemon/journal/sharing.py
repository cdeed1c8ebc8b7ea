"""Whether a folder of state may be on storage that several machines reach.

SQLite's write-ahead log keeps its index in shared memory, and so is not supported there. Such a
database uses a rollback journal instead, which needs only file locks.
"""

import contextlib
import re
from pathlib import Path

SHARD_FOLDER = r"gen\d+-shard\d+"

_MOUNTS = Path("/proc/self/mounts")
_REMOTE = re.compile(r"nfs.*|cifs|smb.*|9p|afs|lustre|gpfs|beegfs|(fuse.)?(ceph.*|glusterfs|sshfs)")


def is_shared(directory: Path) -> bool:
    """A shard's always is: the node that exports the storage would see a local disk."""
    return bool(re.fullmatch(SHARD_FOLDER, directory.name) or _REMOTE.fullmatch(_kind(directory)))


def _kind(directory: Path) -> str:
    """The type of its file system, where Linux tells it."""
    kinds: dict[Path, str] = {}
    with contextlib.suppress(OSError):
        for line in _MOUNTS.read_text(errors="surrogateescape").splitlines():
            _, place, kind, *_ = line.split(" ")
            kinds[Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), place))] = kind
    directory = directory.resolve()
    return next((kinds[place] for place in (directory, *directory.parents) if place in kinds), "")
