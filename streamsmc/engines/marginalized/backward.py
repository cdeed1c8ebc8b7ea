"""Rao-Blackwellised backward simulation (Lindsten, Bunch, Sarkka, Schon and Godsill, 2016).

Only the sampled state u is simulated. Each trajectory carries its future: the next u, and the
evidence about x from all later readings. It moves to particle i with probability proportional to

    w_i f(u_next | u_i) E_i[evidence],

where E_i is over that particle's Gaussian. The same update gives the smoothed Gaussian of x.
"""

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.engines.marginalized.forward import Filter
from streamsmc.engines.marginalized.mixtures import summarize_cloud
from streamsmc.math import log
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, generator
from streamsmc.modeling.kernels import run
from streamsmc.smc.resampling import gather, systematic

EVERY_PARTICLE = -1  # as `offers`: the exact draw. Otherwise the number of Metropolis steps.
_BACKWARD = 120


@kernel
def smooth(
    f: Filter,
    sampled: bool | None,
    ring: Ring,
    trail: np.ndarray,
    first: int,
    count: int,
    summaries: np.ndarray,
) -> None:
    """Summarise steps from `first`, given `count` steps.

    Unless `trail` is empty, trail[k] gets the futures of step first + k - 1, up to the last step.
    """
    settings, (capacity, fields, n) = f.settings[0], ring.states.shape
    size, root = settings.layout.size, derive(f.seed[0], count, _BACKWARD)
    picks, chosen, fits = np.empty(n, np.uint32), np.empty((fields, n)), np.empty(n)
    futures, even = np.empty((settings.layout.sampled_size + size * (size + 1), n)), np.empty(n)
    even[:] = 1 / n
    for t in range(count - 1, first - 1, -1):
        slot, after, key = t % capacity, (t + 1) % capacity, derive(root, t, 0)
        cloud, weights = ring.states[slot], ring.weights[slot]
        if t == count - 1 or ring.restarted[after]:
            futures[:] = 0.0
            systematic(weights, key, picks)
            gather(cloud, picks, chosen)
        else:
            for j in range(n):
                picks[j] = ring.ancestors[after, picks[j]]
            _choose(f, ring.steps[after], cloud, weights, futures, key, picks, chosen)
            cloud, weights = chosen, even
        if t - first < len(summaries):
            summarize_cloud(settings.layout, sampled, cloud, weights, summaries[t - first])
        if t > first or len(trail):
            run(settings.retreat, f.parameters, ring.steps[slot], chosen, futures, fits, key)
        for k in range(len(futures) if len(trail) else 0):
            for j in range(n):
                trail[t - first, k, j] = futures[k, j]


@kernel
def _choose(
    f: Filter,
    step: np.ndarray,
    cloud: np.ndarray,
    weights: np.ndarray,
    futures: np.ndarray,
    key: int,
    picks: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """Move `picks` on from the true ancestors, and leave their smoothed particles in `chosen`."""
    settings, n = f.settings[0], len(picks)
    exact = settings.offers == EVERY_PARTICLE
    pool, offers = np.empty_like(picks), np.empty_like(picks)
    fits, offered = np.empty(n), np.empty(n)
    if exact:
        fits[:] = -np.inf
    elif settings.offers:
        systematic(weights, key, pool)
        gather(cloud, picks, chosen)
        run(settings.join, f.parameters, step, chosen, futures, fits, key)
    for turn in range(n if exact else settings.offers):
        places, coins = derive(key, turn, 1), derive(key, turn, 2)
        for j in range(n):
            offers[j] = turn if exact else pool[generator(places, j).below(n)]
        gather(cloud, offers, chosen)
        run(settings.join, f.parameters, step, chosen, futures, offered, key)
        prior = log(weights[turn]) if exact else 0.0
        for j in range(n):
            # The exact draw is the largest log weight after adding Gumbel noise.
            slack = -log(generator(coins, j).uniform())
            score = offered[j] + (prior - log(slack) if exact else 0.0)
            better = score + (0.0 if exact else slack) > fits[j]
            picks[j], fits[j] = offers[j] if better else picks[j], score if better else fits[j]
    gather(cloud, picks, chosen)
    run(settings.join, f.parameters, step, chosen, futures, fits, key)
