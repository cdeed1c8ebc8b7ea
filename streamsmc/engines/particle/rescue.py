"""What the filter of a plain model does when a reading leaves few particles effective.

Tempering (Del Moral, Doucet and Jasra, 2006) takes the reading in by stages, g(y | x)^b with b
rising to 1, each as large as leaves half of the particles effective. Between stages they are
resampled and moved. A move adds a share of the difference between two other particles (ter Braak,
2006), so it has the cloud's own scales and correlations.

Soon after a start, whole paths are moved, because a wide initial law is still felt: a velocity is
first seen in the second position. Their earlier states replace those in the ring.
"""

import numpy as np

from streamsmc.core.health import COLLAPSES, COLLAPSES_IN_A_ROW, LOG_LIKELIHOOD
from streamsmc.core.ring import TIED, Ring
from streamsmc.engines.particle.kernels import (
    INITIAL,
    INITIAL_DENSITY,
    INITIAL_PROPOSAL,
    LIKELIHOOD,
    MAY_REWRITE,
    MOVABLE,
    TRANSITION,
    TRANSITION_DENSITY,
)
from streamsmc.math import exp, log, sqrt
from streamsmc.math.arrays import assign
from streamsmc.math.bits import where
from streamsmc.math.compiling import allocating_callee, callee
from streamsmc.math.random import derive, generator
from streamsmc.math.reductions import largest, normalize, reweigh
from streamsmc.modeling.kernels import run
from streamsmc.smc.forward import FEWEST_RESCUED, YOUNG
from streamsmc.smc.moves import take_offers, toss
from streamsmc.smc.resampling import gather
from streamsmc.smc.selection import resample_halves
from streamsmc.smc.state import OBSERVED, RESCUE, Candidates, Filter
from streamsmc.smc.table import Table, count_missing, reading_in

_MOST_STAGES, _MOST_MOVES, _ACCEPTANCE, _LEAST_RISE = 150, 20, 0.3, 1e-40
_MANY_STAGES = 12  # a likelihood with a flat top takes fewer


@callee
def rescue(f: Filter, ring: Ring, t: int, fresh: bool, c: Candidates) -> int:
    """As `smc.forward` asks. Returns whether it replaced the candidates."""
    table, rows, key = f.table, len(ring.steps), derive(f.seed[0], t, RESCUE)
    whole = not count_missing(table, ring.steps[t % rows])
    if not (fresh or f.totals[OBSERVED]) and whole and table.own[INITIAL_PROPOSAL]:
        _redraw(f, ring, t, key, c)
        return 1
    if len(c.weights) < FEWEST_RESCUED or not (fresh or table.own[TRANSITION_DENSITY]):
        return 0
    first = t
    if table.constants[MAY_REWRITE, 0] and not fresh:
        for earlier in range(max(t - min(YOUNG, rows) + 1, 0), t):
            first = earlier if ring.restarted[earlier % rows] else first
    return _temper(table, ring, first, t, fresh or first < t, key, c)


@callee
def _redraw(f: Filter, ring: Ring, t: int, key: int, c: Candidates) -> None:
    """The first reading came after missing ones. Start at the oldest step held, from its proposal.

    The weights favour the proposal's tails until the reading cancels that, so none is resampled.
    """
    table, rows, ratios = f.table, len(ring.steps), c.priors
    first, step = max(t - rows + 1, 0), ring.steps[t % rows]
    start = ring.states[first % rows]
    run(table.own[INITIAL_PROPOSAL], table.parameters, step, c.parents, start, ratios, key)
    for later in range(first + 1, t + 1):
        slot, before = later % rows, (later - 1) % rows
        normalize(ratios, ring.weights[before])
        given, states, draws = ring.states[before], ring.states[slot], derive(key, later, 0)
        run(
            table.own[TRANSITION], table.parameters, ring.steps[slot], given, states, c.spare, draws
        )
        ring.flags[slot], ring.restarted[slot] = 0, False
        for i in range(len(ratios)):
            ring.ancestors[slot, i] = i
    y = step[reading_in(table)]
    assign(c.parents, ring.states[(t - 1) % rows])
    run(table.own[LIKELIHOOD], table.parameters, step, c.states, y, c.gains, key)
    for i in range(len(ratios)):
        c.log_weights[i] = ratios[i] + c.gains[i] - log(len(ratios))
    f.totals[LOG_LIKELIHOOD] = f.totals[COLLAPSES] = f.totals[COLLAPSES_IN_A_ROW] = 0.0


@allocating_callee
def _temper(
    table: Table, ring: Ring, first: int, t: int, starts: bool, key: int, c: Candidates
) -> int:
    """Temper the paths from step `first` to t, which begin at the initial law if it `starts`."""
    (size, n), length, rows = c.states.shape, t - first + 1, len(ring.steps)
    # A column is the parent that a path hangs from, the path, then the log of its density without
    # the last reading, the log likelihood of that reading, and the number of the parent.
    columns, others = np.zeros(((length + 1) * size + 3, n)), np.empty(((length + 1) * size + 3, n))
    chosen, log_weights, weights = np.empty(n, np.uint32), np.empty(n), np.empty(n)
    assign(chosen, c.lineage)
    assign(columns[(length - 1) * size :], c.parents)
    for back in range(2, length):
        for i in range(n):
            chosen[i] = ring.ancestors[(t - back + 1) % rows, chosen[i]]
        gather(ring.states[(t - back) % rows], chosen, columns[(length - back) * size :])
    law, step = table.own[INITIAL if starts and length == 1 else TRANSITION], ring.steps[t % rows]
    run(law, table.parameters, step, c.parents, columns[length * size :], weights, key)
    _score(table, ring, first, t, starts, columns, columns)
    for i in range(n):
        columns[-1, i], log_weights[i] = (
            c.lineage[i],
            -log(n) if starts and length == 1 else c.priors[i],
        )

    power, rise, evidence, reach = 0.0, _LEAST_RISE, 0.0, 1.7 / sqrt(length * size)
    for stage in range(_MOST_STAGES):
        rise = _largest_rise(log_weights, columns[-2], rise / 4, 1 - power, c.spare, weights)
        power = 1.0 if rise == 1 - power else power + rise
        evidence += _reweigh(log_weights, columns[-2], rise, c.spare, weights)[0]
        if not table.settings[0].collapse <= evidence < np.inf:
            return 0
        resample_halves(table, weights, derive(key, stage, 0), chosen, log_weights)
        gather(columns, chosen, others)
        columns, others = others, columns
        for turn in range(min(2 + 2 * length * size, _MOST_MOVES)):
            _offer(table, derive(key, stage, 2 * turn + 1), reach, size, columns, others)
            _score(table, ring, first, t, starts, others, columns)
            taken = _accept(derive(key, stage, 2 * turn + 2), power, size, others, columns, weights)
            reach = min(reach * exp(2 * (taken - _ACCEPTANCE)), 1.0)
        if power == 1:
            break
    if power < 1 or (stage > _MANY_STAGES and _is_on_one_float(columns[-2])):
        return 0

    for i in range(n):
        c.log_weights[i], c.lineage[i] = log_weights[i] + evidence, columns[-1, i]
    for k in range(length):
        slot = (first + k) % rows
        assign(ring.states[slot], columns[(k + 1) * size : (k + 2) * size])
        normalize(log_weights, ring.weights[slot])
        for i in range(n if k else 0):
            ring.ancestors[slot, i] = i
        ring.flags[slot] |= TIED * (k > 0)
    return 1


@callee
def _is_on_one_float(fits: np.ndarray) -> bool:
    """A law narrower than rounding gathers the cloud on its peak, and inflates the evidence."""
    best, count = largest(fits), 0
    for i in range(len(fits)):
        count += fits[i] == best
    return count > len(fits) / 4


@callee
def _score(
    table: Table,
    ring: Ring,
    first: int,
    t: int,
    starts: bool,
    columns: np.ndarray,
    fallback: np.ndarray,
) -> None:
    """Fill in both log densities. The model is shown no state that it calls impossible."""
    size, n = ring.states.shape[1:]
    priors, terms = columns[-3], columns[-2]
    priors[:] = 0.0
    for k in range(t - first + 1):
        step, at = ring.steps[(first + k) % len(ring.steps)], (k + 1) * size
        law = table.own[INITIAL_DENSITY if starts and k == 0 else TRANSITION_DENSITY]
        run(law, table.parameters, step, columns[at - size :], columns[at:], terms, k)
        for i in range(n):
            priors[i] += terms[i]
        for field in range(at, at + size):
            values, others = columns[field], fallback[field]
            for i in range(n):
                values[i] = where(priors[i] > -np.inf, values[i], others[i])
        if count_missing(table, step) < table.settings[0].observation_size:
            y = step[reading_in(table)]
            run(table.own[LIKELIHOOD], table.parameters, step, columns[at:], y, terms, k)
            for i in range(n if first + k < t else 0):
                priors[i] += terms[i]


@callee
def _reweigh(
    log_weights: np.ndarray, fits: np.ndarray, rise: float, spare: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    for i in range(len(fits)):
        spare[i] = log_weights[i] + rise * fits[i]
    return reweigh(spare, largest(spare), weights)


@callee
def _largest_rise(
    log_weights: np.ndarray,
    fits: np.ndarray,
    least: float,
    most: float,
    spare: np.ndarray,
    weights: np.ndarray,
) -> float:
    """The rise in the power that halves the effective size, by bisection on its logarithm."""
    wanted, rise = _reweigh(log_weights, fits, _LEAST_RISE, spare, weights)[1] / 2, most
    while most > 1.3 * least:
        size = _reweigh(log_weights, fits, rise, spare, weights)[1]
        least, most = (least, rise) if size < wanted else (rise, most)
        rise = sqrt(least * most)
    return min(least, most)


@callee
def _offer(
    table: Table, key: int, reach: float, size: int, columns: np.ndarray, offers: np.ndarray
) -> None:
    """A path's two partners are a random way further round its own half of the cloud."""
    assign(offers, columns)
    rng, half = generator(key, 0), columns.shape[1] // 2
    for start, count in ((0 * half, half), (half, columns.shape[1] - half)):
        scale = reach * (0.5 + rng.uniform())
        for sign in (scale, -scale):
            shift = 1 + np.int64(rng.below(count - 1))
            for field in range(size, len(columns) - 3):
                share = sign * table.constants[MOVABLE, field % size]
                own, offered = columns[field, start:], offers[field, start:]
                _add(offered[: count - shift], share, own[shift:], own)
                _add(offered[count - shift : count], share, own, own[count - shift :])


@callee
def _add(target: np.ndarray, share: float, partners: np.ndarray, own: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] += share * (partners[i] - own[i])


@callee
def _accept(
    key: int, power: float, size: int, offers: np.ndarray, columns: np.ndarray, odds: np.ndarray
) -> float:
    """Take each offer by Metropolis's rule, and return the share that were taken."""
    taken, priors, fits, new_priors, new_fits = 0, columns[-3], columns[-2], offers[-3], offers[-2]
    toss(key, odds)
    for i in range(len(odds)):
        odds[i] += new_priors[i] - priors[i] + power * (new_fits[i] - fits[i])
        taken += odds[i] > 0
    for field in range(size, len(columns) - 1):
        take_offers(odds, offers[field], columns[field])
    return taken / len(odds)
