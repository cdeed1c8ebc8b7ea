"""The marginal forward-backward smoother (Doucet, Godsill and Andrieu, 2000).

It keeps the filter's particles and gives them new weights. From the newest step back,

    smoothed_t(i) = w_t(i) sum_j smoothed_{t+1}(j) f(j | i) / sum_k w_t(k) f(j | k).
"""

import numpy as np

from streamsmc.core.engine import new_summaries
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.engines.particle.links import Links


class Marginal:
    def __init__(self, source: ParticleFilter) -> None:
        self.source, self.links = source, Links(source)
        self.state: dict[str, np.ndarray] = {}

    @np.errstate(all="ignore")
    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        ring, options = self.source.ring, self.source.options
        out = new_summaries(stop - first, len(self.source.names))
        weights = ring.weights[(count - 1) % options.capacity]
        for t in range(count - 1, first - 1, -1):
            states = ring.states[t % options.capacity]
            if t < stop:
                self.source.summarize(states, weights, out[t - first])
            if t > first:
                weights = self.links.into(t).apportion(states, weights)
        return out
