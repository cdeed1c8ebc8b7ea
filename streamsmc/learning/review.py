"""Now and then, online learning checks its parameters against a search on the latest readings.

Online steps are local, like EM's. They cannot recover from a start, or a change, that is out by
orders of magnitude: the filter loses the state, and its gradients then mean nothing.
"""

import numpy as np

from streamsmc.core.health import COLLAPSE, EFFECTIVE_SIZE
from streamsmc.learning.position import Position
from streamsmc.learning.search import search
from streamsmc.learning.series import ParticleSeries
from streamsmc.smc.draws import resampled
from streamsmc.smc.resampling import effective_size

_SHORTEST, _LONGEST = 30, 200  # readings in a stretch
_MANY_COLLAPSES = 10
_SHIFT = 0.7  # in the median log density of a reading, from one stretch to the next
_RAREST = 32  # stretches between reviews, when they keep finding nothing
_CONVINCING = 3.0  # the gain in log-likelihood needed in each half, beyond chance
_CLOUD, _SEARCH = 137, 138


class Review:
    """Holds the current stretch of steps, and the cloud that came before it."""

    def __init__(self, position: Position) -> None:
        self.position, self.source = position, position.source
        self.steps = np.zeros((_LONGEST, self.source.ring.steps.shape[1]))
        self.evidence, self.cloud = np.zeros(_LONGEST), np.zeros(self.source.ring.states.shape[1:])
        self.usual = np.zeros(1)  # the median evidence in the stretch before
        self.counts = np.array([0, 0, 1])  # steps held; stretches to skip; and to skip next time
        names = ("steps", "evidence", "cloud", "usual", "counts")
        self.state = {f"review.{name}": getattr(self, name) for name in names}

    def observe(self, t: int, step: np.ndarray, evidence: float) -> bool:
        """Take in step t and its log density. True if the parameters and cloud were replaced."""
        held, wait, rest = self.counts.tolist()
        if np.isnan(step[-self.source.observation_size :]).all():
            evidence = np.nan
        self.steps[held], self.evidence[held] = step, evidence
        self.counts[0] = held = held + 1
        if held < _SHORTEST or (held < _LONGEST and held % _SHORTEST):
            return False
        seen = self.evidence[:held][~np.isnan(self.evidence[:held])]
        lost = np.sum(seen < COLLAPSE + 1) >= _MANY_COLLAPSES
        if not (held == _LONGEST or lost or (held == t + 1 and len(seen) >= _SHORTEST // 2)):
            return False

        replaced = False
        if len(seen) >= _MANY_COLLAPSES:
            median = np.median(seen)
            if lost or abs(median - self.usual[0]) > _SHIFT:
                wait, rest = 0, 0
            if wait:
                wait -= 1
            else:
                replaced = self._review(t, self.steps[:held])
                wait, rest = (0, 1) if replaced else (rest, min(2 * rest + 1, _RAREST))
            self.usual[0] = median
        self.counts[1:] = wait, rest
        self.begin(t)
        return replaced

    def begin(self, t: int) -> None:
        """Start a new stretch after step t."""
        self.counts[0] = 0
        ring, slot = self.source.ring, t % self.source.options.capacity
        chosen = resampled(ring.weights[slot], self.source.key(t, _CLOUD))
        self.cloud[:] = ring.states[slot][:, chosen]

    def _review(self, t: int, steps: np.ndarray) -> bool:
        position, source, particles = self.position, self.source, self.source.options.particles
        for part in np.split(steps[:, -source.observation_size :], [len(steps) // 2]):
            if len(np.unique(part[~np.isnan(part).all(axis=1)], axis=0)) < 2:
                return False  # the best fit would be no noise at all
        series, half = (
            ParticleSeries(position.space, part, particles, source.key(t, _SEARCH), self.cloud)
            for part in (steps, steps[: len(steps) // 2])
        )
        found = search(series, position.point).clip(position.lowest, position.highest)
        chance = _CONVINCING + len(found) / 2 + 2 * series.noise(found)
        early, whole = (
            -part.log_likelihood(position.point) + part.log_likelihood(found)
            for part in (half, series)
        )
        # Both halves must gain, or one wild reading would be enough.
        if not (early > chance and whole - early > chance):
            return False
        position.move(found - position.point)
        slot = t % source.options.capacity
        source.ring.states[slot], source.ring.weights[slot] = series.last_cloud()
        source.totals[EFFECTIVE_SIZE] = effective_size(source.ring.weights[slot])
        source.log_weights[:], source.ring.restarted[slot] = np.log(source.ring.weights[slot]), True
        return True
