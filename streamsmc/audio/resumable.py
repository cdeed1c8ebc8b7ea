"""Snapshots of the audio estimators, in the format of a `Smoother`'s."""

from typing import Any

import numpy as np

from streamsmc.core import snapshots


class Resumable:
    _identity: dict[str, Any]  # the arguments that the state belongs to

    def snapshot(self) -> bytes:
        """Everything needed to go on from here."""
        return snapshots.save(self._identity, self._state)

    def restore(self, data: bytes) -> None:
        """Go on from a snapshot, with its seed. The other arguments must be the same."""
        snapshots.load(data, self._identity, self._state)

    @property
    def _state(self) -> dict[str, np.ndarray]:
        raise NotImplementedError
