"""When an estimate is final: after a number of readings, a duration, or once it has settled."""

import math
import sys
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import MEAN, STD, Engine, Options
from streamsmc.math.compiling import inline


class Wait(NamedTuple):
    """An estimate is ripe after `readings` more or after `seconds`; a `block` goes together."""

    readings: int
    seconds: float
    block: int


@inline
def room(wait: Wait, emitted: int, count: int) -> int:
    """How many readings can be taken in before a block could be ripe."""
    certain = wait.readings if wait.seconds == math.inf else 0
    return max(emitted + certain + wait.block - count, 1)


@inline
def ripe(wait: Wait, times: np.ndarray, emitted: int, count: int) -> int:
    """How many of the pending estimates have waited long enough. `times` is a ring."""
    stop, now = max(emitted, count - wait.readings), times[(count - 1) % len(times)]
    while stop < count and now - times[stop % len(times)] >= wait.seconds:
        stop += 1
    return stop - emitted


class FixedLag:
    def __init__(self, options: Options) -> None:
        seconds = options.lag.total_seconds() if isinstance(options.lag, timedelta) else math.inf
        self._wait = Wait(options.longest_lag, seconds, options.block)
        self.state: dict[str, np.ndarray] = {}

    @property
    def wait(self) -> Wait:
        return self._wait

    def steady(self, count: int) -> int:
        """How many readings can be taken in before the one after which `review` is due."""
        return sys.maxsize

    def review(self, engine: Engine, count: int) -> None:
        pass


class AutoLag(FixedLag):
    """Now and then smooths the recent past again, and sees how far each estimate has moved.

    `revisions[k]` averages the squared move of estimates that had seen k later readings. The lag
    is the first k at which that is a small share of the posterior variance, allowing for the
    Monte Carlo noise that is left at the longest lags.
    """

    _FIRST_LAG = 8
    _SETTLED = 0.005
    _MOST_NOISE = 0.05
    _MEMORY = 0.95

    def __init__(self, options: Options, components: int) -> None:
        super().__init__(options)
        self.options = options
        depth = options.max_lag + 1
        self.lag = np.array([min(self._FIRST_LAG, options.max_lag)])
        self.probed = np.zeros(2, np.int64)  # the count at the last probe, and its depth
        self.means, self.revisions, self.variances = np.zeros((3, depth, components))
        names = ("lag", "probed", "means", "revisions", "variances")
        self.state = {name: getattr(self, name) for name in names}

    @property
    def wait(self) -> Wait:
        return self._wait._replace(readings=int(self.lag[0]))

    def steady(self, count: int) -> int:
        return max(int(self.probed[0]) + self._gap - count - 1, 0)

    def review(self, engine: Engine, count: int) -> None:
        if count >= self.probed[0] + self._gap:
            self._probe(engine, count)

    @property
    def _gap(self) -> int:
        return int(min(max(self.lag[0], self._FIRST_LAG), self.options.max_lag // 4 + 1))

    def _probe(self, engine: Engine, count: int) -> None:
        lag, gap = int(self.lag[0]), count - self.probed[0]
        depth = min(count, len(self.means), 3 * lag + 2 * self._FIRST_LAG)
        newest_first = engine.smooth(count - depth, count, count)[::-1]
        shared = min(self.probed[1], depth - gap)
        if shared > 0:
            again = newest_first[gap : gap + shared]
            moves = (again[:, MEAN] - self.means[:shared]) ** 2
            self.revisions *= self._MEMORY
            self.variances *= self._MEMORY
            self.revisions[:shared] += np.nan_to_num(moves)
            self.variances[:shared] += np.nan_to_num(again[:, STD] ** 2)
            if shared > min(lag, self.options.max_lag // 2):
                self.lag[0] = self._choose(lag, shared)
        self.means[:depth], self.probed[:] = newest_first[:, MEAN], (count, depth)

    def _choose(self, lag: int, depth: int) -> int:
        shares = (self.revisions[:depth] / (self.variances[:depth] + 1e-300)).max(axis=1)
        noise = min(np.median(shares[depth * 3 // 4 :]), self._MOST_NOISE)
        settled = np.flatnonzero(shares <= self._SETTLED + 1.5 * noise)
        wanted = settled[0] if len(settled) else 2 * lag + 1
        # A few probes can look settled by chance, so the lag falls only slowly.
        return min(max(wanted, lag * 7 // 8), self.options.max_lag)


def choose_lag(options: Options, components: int) -> FixedLag:
    return AutoLag(options, components) if options.lag == "auto" else FixedLag(options)
