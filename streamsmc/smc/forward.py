"""The particle filter, as a loop over steps: select parents, propose, weigh.

With parent x', a particle x drawn from q has its weight multiplied by g(y | x) f(x | x') / q(x).
The auxiliary filter (Pitt and Shephard, 1999) selects parents with a look at y, and divides that
look out afterwards.

Three stages are optional, and are called as `stage(f, ring, t, fresh, candidates)`: `thin`, `move`,
and `rescue`, which may replace the candidates when a reading leaves few of them effective.

A reading that still no particle explains is a collapse: it is counted and treated as missing. From
the third in a row, the filter also tries starting again from the initial law, and goes on with
whichever explains the reading better.
"""

import numba
import numpy as np

from streamsmc.core.engine import ALARMS
from streamsmc.core.health import COLLAPSES_IN_A_ROW, EFFECTIVE_SIZE, PATIENCE, tally
from streamsmc.core.reliability import LOST_TRACK, UNRELIABLE
from streamsmc.core.ring import AFRESH, RESAMPLED, Ring, slot_of, steps_per_cloud
from streamsmc.math import log
from streamsmc.math.arrays import assign, borrow
from streamsmc.math.compiling import callee, inline, kernel
from streamsmc.math.partials import Partial, invoke
from streamsmc.math.pinning import pinned
from streamsmc.math.random import derive
from streamsmc.math.reductions import largest_sum, normalize, reweigh
from streamsmc.modeling.compiled import INDEX
from streamsmc.smc.monitor import watch
from streamsmc.smc.resampling import effective_size
from streamsmc.smc.selection import select
from streamsmc.smc.state import DRAW, EXAMPLE, OBSERVED, USUAL_SHARE, Candidates, Filter
from streamsmc.smc.table import EXAMPLE_RING, UNCOMPILED, call, count_missing, reading_in

YOUNG = 6  # steps after a start, during which the cloud may still be as wide as the initial law
_PINNED = numba.typeof(Partial(0, (EXAMPLE, EXAMPLE_RING)))
FEWEST_RESCUED = 64  # a smaller cloud cannot show a rescue which way to go


@kernel
def advance(f: Filter, ring: Ring, steps: np.ndarray, summaries: np.ndarray) -> int:
    """Take in steps, up to one that needs an uncompiled `rescue`. Returns how many are left."""
    f, ring = borrow(f), borrow(ring)
    for k in range(len(steps)):
        t = int(steps[k, INDEX])
        row, slot = t % len(ring.steps), slot_of(ring, t)
        assign(ring.steps[row], steps[k])
        if not _step(f, ring, t):
            return len(steps) - k
        if len(summaries):
            cloud = ring.steps[row], ring.states[slot], ring.weights[slot], summaries[k]
            call(f.table.settings[0].describe, f.table, cloud)
            summaries[k, ALARMS, 0] = ring.flags[row] & UNRELIABLE
    return 0


@kernel
def advance_pinned(address: int, steps: np.ndarray, summaries: np.ndarray) -> int:
    """The same by a `Pin` of its `Partial`, which is far quicker to call from Python."""
    return invoke(pinned(_PINNED, address), (steps, summaries))


@callee
def _step(f: Filter, ring: Ring, t: int) -> bool:
    settings, row, slot = f.table.settings[0], t % len(ring.steps), slot_of(ring, t)
    step, weights, c = ring.steps[row], ring.weights[slot], candidates(f, ring, slot)
    observed = count_missing(f.table, step) < settings.observation_size
    fresh = t == 0
    ring.flags[row] = select(f, ring, t, c)
    evidence, size = weigh(f, step, fresh, c)
    share = max(size, 1.0) / len(c.weights)
    if settings.rescue and observed and _needs_rescue(f, ring, t, evidence, size):
        if settings.rescue == UNCOMPILED:
            return False
        evidence, size = _rescue(f, ring, t, fresh, c, evidence), 0.0
    if tally(f.totals, evidence, settings.collapse):
        ring.flags[row] |= LOST_TRACK
        (evidence, fresh), size = _recover(f, ring, t, fresh, c, evidence), 0.0

    if settings.branches:
        invoke(Partial(settings.thin, (f, ring)), (t, fresh, c))
    else:
        _subtract(c.log_weights, evidence, f.log_weights)
    f.totals[EFFECTIVE_SIZE] = size if size and not settings.branches else effective_size(weights)
    if observed:
        f.totals[OBSERVED] = True
        f.totals[USUAL_SHARE] += 0.3 * (log(share) - f.totals[USUAL_SHARE])
    if fresh or t % steps_per_cloud(ring) == 0:
        ring.restarted[slot] = fresh
    ring.flags[row] |= AFRESH * fresh
    watch(f, ring, t, fresh, share, evidence)
    if settings.moves and size:
        invoke(Partial(settings.move, (f, ring)), (t, fresh, c))
    return True


@inline
def candidates(f: Filter, ring: Ring, slot: int) -> Candidates:
    apart, rows = f.table.settings[0]["branches"] > 0, f.scratch
    return Candidates(
        f.lineage if apart else ring.ancestors[slot],
        f.parents,
        f.children if apart else ring.states[slot],
        rows[0],
        rows[1],
        rows[2],
        rows[3] if apart else ring.weights[slot],
        rows[4],
    )


@callee
def weigh(f: Filter, step: np.ndarray, fresh: bool, c: Candidates) -> tuple[float, float]:
    """Fill in the candidates. Returns the reading's log density, and their effective size."""
    settings, key = f.table.settings[0], derive(f.seed[0], int(step[INDEX]), DRAW)
    call(settings.propose, f.table, (step, fresh, key, c.parents, c.states, c.gains, c.spare))
    if fresh:
        c.spare[:] = -log(len(f.log_weights))
    peak = largest_sum(c.gains, c.spare if fresh else c.priors, c.log_weights)
    if settings.branches:  # thinning keeps weights that float32 would call zero
        return normalize(c.log_weights, c.weights), effective_size(c.weights)
    return reweigh(c.log_weights, peak, c.weights)


@callee
def _subtract(values: np.ndarray, amount: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = values[i] - amount


@inline
def _needs_rescue(f: Filter, ring: Ring, t: int, evidence: float, size: float) -> bool:
    """A rescue is costly, so a cloud that is thin only now and then must be very thin."""
    count = len(f.log_weights)
    if count < FEWEST_RESCUED and f.totals[OBSERVED]:
        return False
    young, always_thin = t < YOUNG or not f.totals[OBSERVED], f.totals[USUAL_SHARE] < log(0.03)
    fewest = min(5 + count / 25, 100) if always_thin else min(5 + count / 100, 20) if young else 2.5
    return size < fewest or evidence < f.table.settings[0].collapse


@callee
def _rescue(f: Filter, ring: Ring, t: int, fresh: bool, c: Candidates, evidence: float) -> float:
    rescue = f.table.settings[0].rescue
    if rescue <= 0 or not invoke(Partial(rescue, (f, ring)), (t, fresh, c)):
        return evidence
    ring.flags[t % len(ring.steps)] &= ~RESAMPLED
    return normalize(c.log_weights, c.weights)


@callee
def _recover(
    f: Filter, ring: Ring, t: int, fresh: bool, c: Candidates, evidence: float
) -> tuple[float, bool]:
    """Settle a collapsed step. Returns the log sum of its weights, and whether it began afresh."""
    step = ring.steps[t % len(ring.steps)]
    anew = t >= 0  # a literal True would make Numba compile `weigh` a second time
    if f.totals[COLLAPSES_IN_A_ROW] > PATIENCE:
        afresh, size = weigh(f, step, anew, c)
        if afresh < f.table.settings[0].collapse or size < len(c.weights) / 25:
            afresh = _rescue(f, ring, t, anew, c, afresh)
        if np.isfinite(afresh) and not afresh <= evidence < np.inf:
            return afresh, anew
        if np.isfinite(evidence):
            return weigh(f, step, fresh, c)[0], fresh
    step[reading_in(f.table)] = np.nan
    blind = weigh(f, step, fresh, c)[0]
    if np.isfinite(blind):
        return blind, fresh
    if not np.isfinite(weigh(f, step, anew, c)[0]):  # not even the initial law gives numbers
        c.log_weights[:] = 0.0
    return normalize(c.log_weights, c.weights), anew  # the dynamics have left the range of floats
