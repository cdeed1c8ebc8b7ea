"""A stream's latest readings, by which one that is sent again is recognised."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator

import numpy as np

REMEMBERED = 256

Key = tuple[float, bytes]  # A reading's stamp and its row.


class Seen:
    """A batch stays in its arrays until it is looked into, as the next usually displaces it."""

    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self._keys = OrderedDict.fromkeys(keys)
        self._batch: tuple[np.ndarray, np.ndarray] | None = None

    def __iter__(self) -> Iterator[Key]:
        return iter(self._unpacked())

    def __contains__(self, key: Key) -> bool:
        return key in self._unpacked()

    def all_before(self, time: float) -> bool:
        if self._batch:
            return bool(self._batch[0][-1] < time)
        return not self._keys or max(self._keys)[0] < time

    def add(self, key: Key, extra: int) -> None:
        """Remember it, with room for `extra` more than usual."""
        keys = self._unpacked()
        keys[key] = None
        while len(keys) > REMEMBERED + extra:
            keys.popitem(last=False)

    def add_batch(self, times: np.ndarray, rows: np.ndarray) -> None:
        """The times must rise, from after all that are remembered."""
        if len(times) < REMEMBERED:
            self._unpacked()
        else:
            self._keys.clear()
        self._batch = times[-REMEMBERED:].copy(), rows[-REMEMBERED:].copy()

    def _unpacked(self) -> OrderedDict[Key, None]:
        if self._batch:
            (times, rows), self._batch = self._batch, None
            newer = zip(times.tolist(), rows.view(f"V{rows[0].nbytes}")[:, 0].tolist(), strict=True)
            self._keys = OrderedDict.fromkeys([*self._keys, *newer][-REMEMBERED:])
        return self._keys
