"""Snapshots of the audio estimators, in the format of a `Smoother`'s."""

from typing import Any

import numpy as np

from streamsmc.core import snapshots


class Resumable:
    _identity: dict[str, Any]  # the arguments that the state belongs to

    def snapshot(self) -> bytes:
        """Everything needed to go on from here."""
        return snapshots.write(
            snapshots.Stored(self._identity, self._state, snapshots.version_of(self))
        )

    def restore(self, data: bytes) -> None:
        """Go on from a snapshot, with its seed. The other arguments must be the same."""
        stored = snapshots.read(data)
        snapshots.require_owner(stored, self._identity)
        snapshots.migrate(stored, self)
        snapshots.fill(self._state, stored)

    @property
    def _state(self) -> dict[str, np.ndarray]:
        raise NotImplementedError
