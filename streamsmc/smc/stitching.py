"""Joint realisations that join across blocks (after Duffield and Singh, 2022).

A path that ended the last block at x' continues along one of the new block's trajectories, with
probability proportional to p(future | x') / p(future), where the denominator is the filter's
prediction. Dividing by that, and not by the density at the trajectory's own parent, bounds the
weights.
"""

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.math.reductions import normalize
from streamsmc.smc.exact_draws import join_one
from streamsmc.smc.table import Table

_CANDIDATES = 1024  # each costs a pass over the cloud for each step that `join` looks at


@np.errstate(all="ignore")
def stitch(
    table: Table,
    ring: Ring,
    cloud: int,
    horizon: int,
    ends: np.ndarray,
    starts: np.ndarray,
    futures: np.ndarray,
    rng: np.random.RandomState,
) -> np.ndarray:
    """For each path, the trajectory that continues it.

    The paths' `ends` stand in for particles of this `cloud`. The trajectories have these `futures`,
    and go through the particles `starts` of the next cloud.
    """
    slot, after, paths = cloud % len(ring.states), (cloud + 1) % len(ring.states), ends.shape[1]
    order = rng.permutation(len(starts))
    if ring.restarted[after]:
        return np.resize(order, paths)
    order = order[: max(_CANDIDATES * len(ring.states) // len(ring.steps), 256, paths)]
    both, log_weights = np.hstack([ring.states[slot], ends]), np.log(ring.weights[slot])
    best, picks, densities = np.full(paths, -np.inf), np.full(paths, -1), np.empty(both.shape[1])
    for trajectory in order.tolist() if table.settings["join"][0] else ():
        join_one(table, ring, cloud, horizon, both, futures, trajectory, densities)
        terms = log_weights + densities[:-paths]
        scores = densities[-paths:] + rng.gumbel(size=paths) - normalize(terms, terms)
        picks[scores > best] = trajectory
        best = np.fmax(best, scores)
    # With no candidate in reach, or no density at all, take the one with the nearest parent.
    for path in np.flatnonzero(picks < 0):
        parents = ring.states[slot][:, ring.ancestors[after, starts[order]]]
        spread = parents.std(axis=1, keepdims=True) + 1e-150
        distances = np.abs((parents - ends[:, [path]]) / spread).sum(axis=0)
        picks[path] = rng.choice(order[~(distances > distances.min())])
    return picks
