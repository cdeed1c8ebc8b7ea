"""Smoothed sums in constant memory, by PaRIS (Olsson and Westerborn, 2017).

Each particle carries the expected sum of a statistic along the paths that end at it. A new particle
averages, over two backward draws, the drawn parent's sum plus the newest term. The draws are its
own parent and Metropolis steps from there (Dau and Chopin, 2023), so the cost is linear.
"""

import numpy as np

from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.learning.statistics import tabulate
from streamsmc.learning.terms import scores, terms_of
from streamsmc.math.compiling import kernel
from streamsmc.smc import backward
from streamsmc.smc.table import Table

_BACKWARD = 133


class Paris:
    """Sums scores, or the model's statistics if given their address.

    Particles carry only their difference from the filter's average, which goes into `totals`. So
    for scores, what one step adds to `totals` is the gradient of its reading's predictive log
    density. `counts` sums ones in the same way, leaving out terms that are NaN.
    """

    def __init__(self, source: ParticleFilter, size: int, address: int = 0) -> None:
        self.source, self.address = source, address
        self.sums = np.zeros((size, source.options.particles))
        self.totals, self.counts = np.zeros((2, size))
        self.limits = np.full(size, np.inf)  # on the size of one term
        self.state = {name: getattr(self, name) for name in ("sums", "totals", "counts", "limits")}
        self._terms = terms_of(source.compiled)
        self._table: Table | None = None

    def advance(self, t: int, keep: float, variants: np.ndarray, gaps: np.ndarray) -> None:
        """Take in step t, which the filter has just made. Older terms shrink by `keep`."""
        ring, parameters = self.source.ring, self.source.compiled.parameters
        found = np.empty((2, *self.sums.shape))
        parents, slot = np.empty((2, self.sums.shape[1]), np.uint32), t % len(ring.steps)
        earlier = self._draw_parents(t, parents)
        step, fresh, later = ring.steps[slot], bool(ring.restarted[slot]), ring.states[slot]
        for states, out in zip(earlier, found, strict=True):
            if self.address:
                tabulate(self.address, parameters, step, fresh, states, later, out)
            else:
                scores(self._terms, variants, gaps, step, fresh, states, later, out)
        weights = ring.weights[slot]
        _carry(found, parents, weights, keep, self.limits, self.sums, self.totals, self.counts)

    def _draw_parents(self, t: int, parents: np.ndarray) -> np.ndarray:
        """Fill `parents[draw, particle]`, and return their states."""
        ring, key, slot = (
            self.source.ring,
            self.source.key(t, _BACKWARD),
            t % len(self.source.ring.steps),
        )
        self._table = self._table or self.source.metropolis_table()
        earlier, parents[1] = np.empty((2, *ring.states.shape[1:])), np.arange(parents.shape[1])
        pairs = backward.Trajectories(parents, ring.weights[slot], earlier[0], earlier[:0])
        backward.sweep(self._table, ring, t - 1, t + 1, key, pairs, earlier[:0])
        parents[1] = parents[0] if ring.restarted[slot] else ring.ancestors[slot]
        ring.states[slot - 1].take(parents[1], axis=1, out=earlier[1])
        return earlier


@kernel
def _carry(
    found: np.ndarray,
    parents: np.ndarray,
    weights: np.ndarray,
    keep: float,
    limits: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
    counts: np.ndarray,
) -> None:
    updated = np.empty(len(weights))
    for k in range(len(sums)):
        old, limit, mean, share = sums[k], limits[k], 0.0, 0.0
        for i in range(len(weights)):
            term = (found[0, k, i] + found[1, k, i]) / 2
            usable = abs(term) < 1e150
            term = min(max(term, -limit), limit) if usable else 0.0
            updated[i] = keep * (old[parents[0, i]] + old[parents[1, i]]) / 2 + term
            mean += weights[i] * updated[i]
            share += weights[i] if usable else 0.0
        for i in range(len(weights)):
            old[i] = updated[i] - mean
        totals[k], counts[k] = keep * totals[k] + mean, keep * counts[k] + share
