"""Of the copies that overlapping filters bring of one message, only the first counts.

Each filter brings its messages in order, but one may run ahead of another, and a sender may repeat
itself. So each filter's copies of the same bytes are counted, and one is new if no other filter has
brought as many. Copies without tags are taken to come from the filters in turn.
"""

import json
import math
import time
from collections import Counter
from hashlib import blake2b

from streamsmc.daemon.journal.store import Changes, Store
from streamsmc.daemon.messages import IncomingMessage

_SETTING = "copies"
_MOST, _MOST_SAVED = 30_000, 1000  # Messages whose other copies are awaited.
_PATIENCE_SECONDS = 60


class Copies:
    def __init__(self, store: Store) -> None:
        self._saved = store.setting(_SETTING) or "[]"
        now = time.time()
        # By digest, oldest first: when a copy last came, and how far ahead each filter is.
        self._awaited = {key: (now, Counter(dict(n))) for key, n in json.loads(self._saved)}
        self._has_changed = False

    def is_surplus(self, message: IncomingMessage) -> bool:
        if not message.copies:
            return True
        if message.is_afresh:
            self._awaited.clear()
        key = blake2b(b"%b\0%b" % (message.topic.encode(), message.payload), digest_size=8)
        heard, counts = self._awaited.pop(key.hexdigest(), (-math.inf, Counter[int]()))
        if message.arrival > heard + _PATIENCE_SECONDS:
            counts.clear()
        before = max(counts.values(), default=0)
        counts.update(message.tags or [min(range(message.copies), key=counts.__getitem__)])
        is_new = max(counts.values()) > before
        if len(counts) >= message.copies:
            counts -= Counter(list(counts))
        if counts:
            self._awaited[key.hexdigest()] = message.arrival, counts
            if len(self._awaited) > _MOST:
                del self._awaited[next(iter(self._awaited))]
        self._has_changed = True
        return not is_new

    def checkpoint(self, changes: Changes, now: float) -> None:
        """In the batch's own transaction, since a kill may come between two copies."""
        if not (self._has_changed or self._awaited):
            return
        while (key := next(iter(self._awaited), None)) and (
            now > self._awaited[key][0] + _PATIENCE_SECONDS
        ):
            del self._awaited[key]
        latest = list(self._awaited.items())[-_MOST_SAVED:]
        text = json.dumps([(key, list(counts.items())) for key, (_, counts) in latest])
        if text != self._saved:
            changes.settings[_SETTING] = self._saved = text
        self._has_changed = False
