"""Which streams stay in memory, and how often each takes a snapshot."""

import contextlib
import os
from collections import OrderedDict
from pathlib import Path

from streamsmc.daemon.config import Config
from streamsmc.daemon.pipelines.base import Stream

_FEWEST_ACTIVE = 5_000  # Whatever their size, unless `limits.active_streams` is set.
_MEMORY_SHARE = 0.5
_REPLAYED_READINGS = 1_000_000  # About the most that all streams together replay after a kill.
_FEWEST_READINGS = 16  # Between a stream's snapshots, for that purpose.
_GOLDEN = 0.618_033_988_75


class Residency:
    def __init__(self, config: Config) -> None:
        self._limit, self._state = config.limits.active_streams, config.state
        self._room = _MEMORY_SHARE * _memory()
        # With the time of each one's last turn, which is also their order.
        self.active: OrderedDict[Stream, float] = OrderedDict()

    @property
    def full(self) -> bool:
        if self._limit:
            return len(self.active) >= self._limit
        return self._room <= 0 and len(self.active) >= _FEWEST_ACTIVE

    def add(self, stream: Stream, now: float) -> None:
        self.active[stream] = now
        self._room -= stream.processor.footprint

    def remove(self, stream: Stream) -> None:
        if self.active.pop(stream, None) is not None:
            self._room += stream.processor.footprint

    def touch(self, stream: Stream, now: float) -> None:
        self.active[stream] = now
        self.active.move_to_end(stream)

    def idle(self, now: float, most: int) -> list[Stream]:
        """Streams that have had no turn for `state.park_after`."""
        found: list[Stream] = []
        for stream, last in self.active.items():
            if now - last < self._state.park_after or len(found) == most:
                break
            found.append(stream)
        return found

    def replay_limit(self, stream: Stream) -> float:
        """The readings after which a stream takes a snapshot, whatever `snapshot_every` says.

        It differs from stream to stream, so that they do not all save at once.
        """
        share = max(_REPLAYED_READINGS / len(self.active), _FEWEST_READINGS)
        return share * (0.5 + stream.id * _GOLDEN % 1)


def _memory() -> int:
    """The bytes that this process may use: the machine's, or fewer in a container or a service."""
    if not hasattr(os, "sysconf"):
        return 0
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip())
        for folder in (group, *group.parents):
            with contextlib.suppress(OSError, ValueError):  # No limit is "max".
                limits.append(int(Path(f"/sys/fs/cgroup{folder}/memory.max").read_text()))
    return min(limits)
