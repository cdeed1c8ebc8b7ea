"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010).

A filter's unbiased estimate stands in for the likelihood of the proposed parameters. The chain
still has the exact posterior as its limit.

The warm-up first moves one coordinate at a time, which finds the scale of each. From then on the
proposal is fitted, again and again, to the later half of all the chains (after Haario, Saksman and
Tamminen, 2001). It is a random walk or, as often as that pays, an independent draw from a Student's
t. After the warm-up it stays as it is.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from streamsmc.learning.priors import Prior
from streamsmc.learning.series import Series
from streamsmc.smc.draws import numpy_generator

_STARTS = 32  # draws from the prior, of which a chain starts at the best
_EXPLORING, _STAGES = 0.3, 10  # the share of the warm-up, and the fits in the rest of it
_ACCEPTANCE = 0.35  # that exploring aims at; the step is then about 3 standard deviations
_DF = 5


class Proposal(NamedTuple):
    centre: np.ndarray
    spread: np.ndarray  # the Cholesky factor of the t
    within: np.ndarray  # the covariance within a chain
    independent: float  # the share of the offers that come from the t

    def log_density(self, point: np.ndarray) -> float:
        """Of the t, but for a constant."""
        z = np.linalg.solve(self.spread, point - self.centre)
        return -(_DF + len(z)) / 2 * np.log1p(z @ z / _DF)


class Chain:
    """`tick` is called after each draw."""

    def __init__(self, prior: Prior, series: Series, key: int, tick: Callable[[], None]) -> None:
        self.prior, self.series, self.key, self.tick = prior, series, key, tick
        self.rng, self.points = numpy_generator(key), list[np.ndarray]()
        self.collapses = list[int]()  # for each point, the readings that it left unexplained
        self.jumps = np.zeros((2, 2))  # [walk or t, tries or squared distance], fading

    @np.errstate(all="ignore")
    def explore(self, count: int) -> np.ndarray:
        """Start, and return a guess at each coordinate's standard deviation given the others."""
        starts = np.vstack([self.prior.space.start, self.prior.draw(self.key, _STARTS)])
        self.point = starts[np.argmax([self._weigh(start)[0] for start in starts])]
        self.height, self.lost = self._weigh(self.point)
        scales = 0.1 * np.maximum(starts.std(axis=0), 1e-3)
        for turn in range(count):
            visits, k = divmod(turn, len(scales))
            if not self.series.exact:  # or a lucky estimate would refuse every step, however small
                self.height, self.lost = self._weigh(self.point)
            chance = self._offer(
                self.point + scales * (np.arange(len(scales)) == k) * self.rng.normal()
            )
            scales[k] *= np.exp(2 * (chance - _ACCEPTANCE) / np.sqrt(1 + visits / 8))
        return scales / 3

    @np.errstate(all="ignore")
    def advance(self, count: int, proposal: Proposal) -> None:
        rng, size = self.rng, len(self.point)
        factor = np.linalg.cholesky(proposal.within)
        whiten = np.linalg.inv(factor)
        self.jumps /= 2
        for _ in range(count):
            before, noise, correction = self.point, rng.normal(size=size), 0.0
            if independent := rng.uniform() < proposal.independent:
                offer = proposal.centre + proposal.spread @ noise * np.sqrt(
                    _DF / rng.chisquare(_DF)
                )
                correction = proposal.log_density(before) - proposal.log_density(offer)
            else:  # some steps are short, for where the posterior is narrower than elsewhere
                reach = 2.38 / np.sqrt(size) * (0.3 if rng.uniform() < 0.15 else 1.0)
                offer = before + reach * factor @ noise
            chance = self._offer(offer, correction)
            self.jumps[int(independent)] += 1, chance * np.sum((whiten @ (offer - before)) ** 2)

    def _offer(self, offer: np.ndarray, correction: float = 0.0) -> float:
        """Take it or not, and return the chance that it had."""
        height, lost = self._weigh(offer)
        chance = np.exp(min(height - self.height + correction, 0.0)) if height > -np.inf else 0.0
        if self.rng.uniform() < chance:
            self.point, self.height, self.lost = offer, height, lost
        self.points.append(self.point)
        self.collapses.append(self.lost)
        self.tick()
        return chance

    def _weigh(self, point: np.ndarray) -> tuple[float, int]:
        self.series.reseed()
        density = self.prior.log_density(point)
        found = density + self.series.log_likelihood(point) if density > -np.inf else density
        return found if found < np.inf else -np.inf, self.series.collapses


def run_chains(chains: Sequence[Chain], warmup: int, draws: int, pool: Executor) -> None:
    done = int(_EXPLORING * warmup)
    stds = np.median(list(pool.map(Chain.explore, chains, [done] * len(chains))), axis=0)
    if any(chain.height == -np.inf for chain in chains):
        name = type(chains[0].prior.space.origin).__name__
        raise ValueError(f"{name} cannot explain the readings at any value tried from the prior")
    proposal = Proposal(chains[0].point, np.diag(stds), np.diag(stds**2), 0.0)
    for stop in [*np.linspace(done, warmup, _STAGES + 1)[1:].astype(int), warmup + draws]:
        list(pool.map(Chain.advance, chains, [stop - done] * len(chains), [proposal] * len(chains)))
        if 20 <= (done := stop) <= warmup:
            proposal = _fitted(chains, proposal, done == warmup)


def _fitted(chains: Sequence[Chain], last: Proposal, is_final: bool) -> Proposal:
    """If few of the points differ, it leans on the last one."""
    points = np.array([chain.points[len(chain.points) // 2 :] for chain in chains])
    size, means, distinct = points.shape[2], points.mean(axis=1), len(np.unique(points[..., 0]))
    offsets, centre = (points - means[:, None]).reshape(-1, size), means.mean(axis=0)
    trust = distinct / (distinct + 2 * size)
    within = trust * offsets.T @ offsets / len(offsets) + (1 - trust) * last.within
    within += np.diag(1e-10 * within.diagonal())
    between = (means - centre).T @ (means - centre) / len(means)
    tries, distances = np.sum([chain.jumps for chain in chains], axis=0).T + 1e-9
    share = np.clip((distances / tries)[1] / np.sum(distances / tries), 0.1, 0.8)
    return Proposal(
        centre, np.linalg.cholesky(within + between), within, share if is_final else 0.4
    )
