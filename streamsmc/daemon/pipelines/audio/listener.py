"""What each kind of audio pipeline must supply."""

from typing import Any, NamedTuple, Protocol

import numpy as np

# The last level of a topic, and either a ready payload or fields to go after version and stream.
# Or the name of one of the live page's tables, and rows for it, which are not published.
Said = tuple[str, bytes | dict[str, Any] | np.ndarray]


class Origin(NamedTuple):
    """The first sample that a listener heard: its index in the stream, and its Unix time."""

    sample: int
    time: float


class Listener(Protocol):
    """Hears sound of one rate and channel count. What it says must depend on nothing else."""

    def hear(self, samples: np.ndarray, origin: Origin) -> list[Said]:
        """Take samples [sample, channel], in which NaN stands for those that were lost."""

    def flush(self, origin: Origin) -> list[Said]:
        """Say what is pending. The sound may go on afterwards."""

    def preview(self, samples: np.ndarray, end: float) -> Said:
        """How the live page shows the sound that came in, up to the time `end`."""

    def snapshot(self) -> bytes: ...

    def restore(self, data: bytes) -> None: ...
