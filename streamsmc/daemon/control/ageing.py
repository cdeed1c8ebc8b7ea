"""Tells from when a stream must have been silent to be forgotten.

Silence counts only while the daemon could have heard. So an outage, or a clock that leaps, makes no
stream old; and a daemon that is often restarted still forgets, since its hours are kept.
"""

import json

_LONGEST_STEP = 60.0
_STEPS = 10  # To an age, at least.


class Hearing:
    """The stretches of time in which the daemon was listening, as far back as `age` needs."""

    def __init__(self, age: float, stored: str | None) -> None:
        self._age, self.step = age, min(age / _STEPS, _LONGEST_STEP)
        self._stretches: list[list[float]] = json.loads(stored or "[]")

    def __str__(self) -> str:
        return json.dumps(self._stretches)

    def add(self, now: float) -> None:
        """Call it every `step` seconds while listening."""
        if self._stretches and 0 <= now - self._stretches[-1][1] <= 2 * self.step + 1:
            self._stretches[-1][1] = now
        else:
            kept = [[start, min(stop, now)] for start, stop in self._stretches if start < now]
            self._stretches = [*kept, [now, now]]

    def cutoff(self) -> float | None:
        """The moment since which it has listened for `age`, if it has."""
        left = self._age
        for place, (start, stop) in reversed(list(enumerate(self._stretches))):
            if stop - start >= left:
                del self._stretches[:place]
                return stop - left
            left -= stop - start
        return None
