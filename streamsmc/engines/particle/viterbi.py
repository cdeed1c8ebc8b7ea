"""The most probable sequence of states among the particles, by dynamic programming.

The clouds serve only as grids. A path scores the log of the joint density, the sum of
log f(x_t | x_{t-1}) + log g(y_t | x_t), in which the filter's weights play no part.
"""

import numpy as np

from streamsmc.core.engine import MEAN
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.engines.particle.links import Lineage, Links


class MostProbablePath:
    """What both forms share. `follow` must see every step, just after the filter has."""

    def __init__(self, source: ParticleFilter) -> None:
        if source.options.summation == "fgt":
            raise ValueError(
                f"summation is 'fgt', which finds sums, but method {source.method!r} needs "
                "maxima; use 'auto'"
            )
        self.source, self.links = source, Links(source)
        self.state: dict[str, np.ndarray] = {}

    def follow(self, t: int) -> None:
        raise NotImplementedError

    def path(self, first: int, count: int) -> list[int]:
        """The particle on the best path at each step from `first` on."""
        raise NotImplementedError

    def mark_path(self, out: np.ndarray, first: int, count: int) -> np.ndarray:
        """Put the path in place of the means of these summaries, which start at step `first`."""
        states, path = self.source.ring.states, self.path(first, count)[: len(out)]
        out[:, MEAN] = states[np.arange(first, first + len(out)) % len(states), :, path]
        return out

    def _observed(self, t: int, scores: np.ndarray) -> np.ndarray:
        """The scores with log g added, and shifted so that the best is 0 however long the run."""
        ring, slot = self.source.ring, t % self.source.options.capacity
        step, states = ring.steps[slot], ring.states[slot]
        y = step[-self.source.observation_size :]
        if not np.isnan(y).all():
            scores = scores + self.source.compiled.log_density("observation", step, states, y)
        scores = np.where(np.isfinite(states).all(axis=0) & (scores < np.inf), scores, -np.inf)
        if scores.max() == -np.inf:  # no path gets here, so start again from the filter's belief
            scores = np.log(ring.weights[slot])
        return scores - scores.max()


class Viterbi(MostProbablePath):
    """The streaming form (Godsill, Doucet and West, 2001), which costs the same at any lag.

    score_t(j) = log g(y_t | j) + max_i [score_{t-1}(i) + log f(j | i)]

    The scores carry the whole past, so each estimate lies on the best path since the stream began.
    """

    def __init__(self, source: ParticleFilter) -> None:
        super().__init__(source)
        self.scores = np.zeros(source.options.particles)
        self.parents = np.zeros_like(source.ring.ancestors)
        self.state = {"scores": self.scores, "best_parents": self.parents}

    @np.errstate(all="ignore")
    def follow(self, t: int) -> None:
        best, self.parents[t % len(self.parents)] = self.links.into(t).best_parents(self.scores)
        self.scores[:] = self._observed(t, best)

    def path(self, first: int, count: int) -> list[int]:
        path = [int(self.scores.argmax())]
        for t in range(count - 1, first, -1):
            path.append(self.parents[t % len(self.parents), path[-1]])
        return path[::-1]


class ReverseViterbi(MostProbablePath):
    """The reverse-time form (after Godsill, Doucet and West, 2004, appendix B).

    It maximises p(x_T | y) times the backward kernels p(x_t | x_{t+1}, y_1..t). We take these as
    densities, not as weights on particles, so their normalisers cancel and leave

        future_t(i) = max_j [log f(j | i) + log g(y_{t+1} | j) + future_{t+1}(j)],

    plus the filter's log density at the first step. So the states before a window are summed out,
    where `Viterbi` maximises over them. Over a whole series the two find the same path.
    """

    def __init__(self, source: ParticleFilter) -> None:
        super().__init__(source)
        self.densities = np.zeros_like(source.ring.weights)
        self.state = {"densities": self.densities}

    @np.errstate(all="ignore")
    def follow(self, t: int) -> None:
        link, slot = self.links.into(t), t % len(self.densities)
        if isinstance(link, Lineage):
            prior = link.best_parents(self.densities[slot - 1])[0]
        else:
            prior = link.predict(self.source.ring.states[slot])
        self.densities[slot] = self._observed(t, prior)

    @np.errstate(all="ignore")
    def path(self, first: int, count: int) -> list[int]:
        future, children = np.zeros(self.source.options.particles), []
        for t in range(count - 1, first, -1):
            future, chosen = self.links.into(t).best_children(self._observed(t, future))
            children.append(chosen.astype(np.uint32))
        path = [
            int(np.fmax(self.densities[first % len(self.densities)] + future, -np.inf).argmax())
        ]
        for chosen in reversed(children):
            path.append(chosen[path[-1]])
        return path
