"""What each kind of audio pipeline must supply."""

from typing import NamedTuple, Protocol

import numpy as np

from streamsmc.daemon.pipelines.base import Event


class Origin(NamedTuple):
    """The first sample that a listener heard: its index in the stream, and its Unix time."""

    sample: int
    time: float


class Listener(Protocol):
    """Hears sound of one rate and channel count. What it says must depend on nothing else."""

    def hear(self, samples: np.ndarray, origin: Origin) -> list[Event]:
        """Take samples [sample, channel], in which NaN stands for those that were lost."""

    def flush(self, origin: Origin) -> list[Event]:
        """Say what is pending. The sound may go on afterwards."""

    def preview(self, samples: np.ndarray, end: float) -> Event:
        """How the live page shows the sound that came in, up to the time `end`."""

    def snapshot(self) -> bytes: ...

    def restore(self, data: bytes) -> None: ...
