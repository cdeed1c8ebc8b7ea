"""The table of a conditionally linear model; see `smc.table`, and `loops` for the layouts.

A sampled state is drawn from its transition, as in the bootstrap filter. A regime is not drawn:
each particle has one child in every regime, so that a rare one is tried at every step.

Going back (Lindsten, Bunch, Sarkka, Schon and Godsill, 2016), a trajectory's future is the next u,
and the evidence about x from all later readings. Its density given particle i is

    f(u_next | u_i) E_i[evidence],

where E_i is over that particle's Gaussian. The same update gives the smoothed Gaussian of x.
"""

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.engines.marginalized.mixtures import Layout, summarize_cloud
from streamsmc.engines.marginalized.sampling import realize
from streamsmc.math import log
from streamsmc.math.compiling import allocating_callee, callee
from streamsmc.math.random import derive
from streamsmc.modeling.kernels import run
from streamsmc.smc.table import Table, reading_in

# The model's loops, in the order of `Table.own`. The one for a first step follows the usual one.
FORWARD = (("draw", False), ("draw", True), ("advance", False), ("advance", True), ("observe",))
BACKWARD = (("join",), ("fuse",), ("retreat",))
DRAW, ADVANCE, OBSERVE, JOIN, FUSE, RETREAT = 0, 2, 4, 5, 6, 7
SAMPLED_SIZE, SIZE = 8, 9  # then these sizes. The one constant is the band's `score`.


@callee
def propose(
    table: Table,
    step: np.ndarray,
    fresh: bool,
    key: int,
    parents: np.ndarray,
    states: np.ndarray,
    gains: np.ndarray,
    spare: np.ndarray,
) -> None:
    regimes = table.settings[0].branches
    count = len(gains) // max(regimes, 1)
    for regime in range(regimes):
        states[0, regime * count : (regime + 1) * count] = regime
    if not regimes:
        run(table.own[DRAW + fresh], table.parameters, step, parents, states, gains, key)
    run(table.own[ADVANCE + fresh], table.parameters, step, parents, states, gains, key)
    for i in range(len(gains) if fresh and regimes else 0):  # every particle has the same children
        gains[i] = -np.inf if i % count else gains[i] + log(count)


@allocating_callee
def replicate(
    table: Table, step: np.ndarray, fresh: bool, key: int, parents: np.ndarray, readings: np.ndarray
) -> None:
    states, blank, unused = np.empty(parents.shape), step.copy(), readings[0]
    blank[reading_in(table)] = np.nan
    for loop in (DRAW, ADVANCE):
        run(table.own[loop + fresh], table.parameters, blank, parents, states, unused, key)
    realize((table.own[SAMPLED_SIZE], table.own[SIZE]), states, derive(key, 0, 0))
    run(table.own[OBSERVE], table.parameters, step, states, readings, unused, derive(key, 1, 0))


@callee
def describe(
    table: Table, step: np.ndarray, states: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    settings, own = table.settings[0], table.own
    tail, score = settings.tail, table.constants[0, 0]
    layout = Layout(own[SAMPLED_SIZE], settings.branches, own[SIZE], tail, score)
    summarize_cloud(layout, states, weights, out)


@callee
def join(
    table: Table,
    ring: Ring,
    t: int,
    horizon: int,
    particles: np.ndarray,
    futures: np.ndarray,
    out: np.ndarray,
) -> None:
    step = ring.steps[(t + 1) % len(ring.steps)]
    run(table.own[JOIN], table.parameters, step, particles, futures, out, t)


@callee
def fuse(table: Table, ring: Ring, t: int, particles: np.ndarray, futures: np.ndarray) -> None:
    step = ring.steps[(t + 1) % len(ring.steps)]
    run(table.own[FUSE], table.parameters, step, particles, futures, futures[0], t)


@callee
def retreat(table: Table, ring: Ring, t: int, particles: np.ndarray, futures: np.ndarray) -> None:
    step = ring.steps[t % len(ring.steps)]
    run(table.own[RETREAT], table.parameters, step, particles, futures, futures[0], t)
