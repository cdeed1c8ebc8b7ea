"""The draw of backward simulation made exactly, at quadratic cost."""

import numpy as np

from streamsmc.core.ring import Ring
from streamsmc.math import log
from streamsmc.math.compiling import allocating_callee, kernel
from streamsmc.math.random import generator
from streamsmc.math.reductions import exponentiate, largest
from streamsmc.smc.table import Table, call

_CHUNK = 64


@allocating_callee
def weigh_all(
    table: Table,
    ring: Ring,
    cloud: int,
    horizon: int,
    key: int,
    later: np.ndarray,
    futures: np.ndarray,
    current: np.ndarray,
) -> None:
    """A table's `draw`, which weighs every particle for every trajectory."""
    everyone = np.empty(len(later), np.uint32)
    for j in range(len(later)):
        everyone[j] = j
    draw_exactly(table, ring, cloud, horizon, key, later, futures, everyone, current)


@allocating_callee
def draw_exactly(
    table: Table,
    ring: Ring,
    cloud: int,
    horizon: int,
    key: int,
    later: np.ndarray,
    futures: np.ndarray,
    trajectories: np.ndarray,
    current: np.ndarray,
) -> None:
    """Trajectories with one future share a row of weights. A row of zeros keeps the parent."""
    states, weights = ring.states[cloud % len(ring.states)], ring.weights[cloud % len(ring.states)]
    log_weights, densities = np.empty(len(weights)), np.empty(len(weights))
    row = np.empty(len(weights), np.float32)
    sums = np.empty((len(weights) + _CHUNK - 1) // _CHUNK)
    for i in range(len(weights)):
        log_weights[i] = log(weights[i])
    heads, links = np.full(max(len(weights), len(current)), -1), np.empty(len(current), np.int64)
    for j in trajectories:
        group = j if table.settings[0].retreat else later[j]
        links[j], heads[group] = heads[group], j
    for j in heads:
        if j < 0:
            continue
        join_one(table, ring, cloud, horizon, states, futures, j, densities)
        total = _weigh(densities, log_weights, row, sums)
        while j >= 0 and total > 0:
            chunk, level = _find(sums, generator(key, j).uniform() * total)
            current[j] = chunk * _CHUNK + _find(row[chunk * _CHUNK :][:_CHUNK], level)[0]
            j = links[j]


@kernel
def join_one(
    table: Table,
    ring: Ring,
    cloud: int,
    horizon: int,
    particles: np.ndarray,
    futures: np.ndarray,
    trajectory: int,
    out: np.ndarray,
) -> None:
    """The log density of one trajectory's future, given each of the particles."""
    settings = table.settings[0]
    copies = np.empty((len(futures), 1 if settings.join_one else len(out)))
    for field in range(len(futures)):
        copies[field] = futures[field, trajectory]
    if settings.join_one:
        call(settings.join_one, table, (ring, cloud, horizon, particles, copies.reshape(-1), out))
    else:
        call(settings.join, table, (ring, cloud, horizon, particles, copies, out))


@kernel
def _weigh(
    densities: np.ndarray, log_weights: np.ndarray, row: np.ndarray, sums: np.ndarray
) -> float:
    """Fill `row` with the backward weights, and sum them by chunks for a short search."""
    for i in range(len(row)):
        densities[i] += log_weights[i]
    exponentiate(densities, largest(densities), row)
    total = 0.0
    for chunk in range(len(sums)):
        part = 0.0
        for i in range(chunk * _CHUNK, min((chunk + 1) * _CHUNK, len(row))):
            part += row[np.uint64(i)]
        sums[chunk] = part
        total += part
    return total


@kernel
def _find(weights: np.ndarray, level: float) -> tuple[int, float]:
    """The entry in which the running sum passes `level`, and how far into it that is."""
    found, into = 0, level
    for i in range(len(weights)):
        if weights[i] > 0:
            found, into = i, level
            level -= weights[i]
            if level <= 0:
                break
    return found, into
