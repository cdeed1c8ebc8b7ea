"""The loop over readings, and when it fits the laws again.

A reading's law is fitted about the forecast, then about the posterior that this gives, until the
two agree. Then recent steps are filtered again, with their laws fitted about their smoothed states.
These sweeps go back further the rarer they are, and leave out steps that are as good as linear.
"""

import numpy as np

from streamsmc.core.engine import ALARMS, LOWER, MEAN, STD, UPPER
from streamsmc.core.health import PATIENCE, collapse_level
from streamsmc.core.reliability import ERASED, LOST_TRACK, MISFIT, NOT_GAUSSIAN
from streamsmc.engines.gaussian.alarms import alarms_of, allow_for_tails, keeps_swinging, misfits
from streamsmc.engines.gaussian.factors import variance
from streamsmc.engines.gaussian.laws import FEW_COMPONENTS, OBSERVATION, Laws
from streamsmc.engines.gaussian.recursions import Moments, Work, rauch_tung_striebel
from streamsmc.engines.gaussian.regression import Regression
from streamsmc.engines.gaussian.stages import (
    EVIDENCE,
    FIRST_STRAIN,
    FITTED,
    FLAGS,
    HEAVY_TAILED,
    READING_STRAIN,
    RESTARTED,
    SCORE,
    TRANSITION_STRAIN,
    UNSETTLED,
    Filter,
    History,
    forecast,
    observe,
    true_evidence,
)
from streamsmc.math.arrays import assign, borrow
from streamsmc.math.compiling import inline, kernel, subroutine
from streamsmc.modeling.compiled import INDEX

DEPTH = 64  # sweeps go back this far even if the lag is shorter
_MOST_FITS, _BOLD_FITS = 30, 8  # later ones go only part of the way, which ends most swinging
_SETTLING = 12  # steps, before which sweeps would commit a large state to one of its many modes
_NEGLIGIBLE, _NOTABLE = 1e-3, 2e-2  # strains
_NEGLIGIBLE_MOVING = 1e-4  # of a transition, whose errors add up

# In `Filter.totals`. HINDSIGHT is what sweeps would add to the log-likelihood. From RUNNING on are
# the running means of `alarms.misfits`.
LOG_LIKELIHOOD, COLLAPSES, COLLAPSES_IN_A_ROW, HINDSIGHT, RUNNING = range(5)
# What is tried with a reading, in this order. The middle two are for a filter that is in doubt.
_EXPLAIN, _RESTART, _BELIEVE, _SKIP = range(4)


@kernel
def advance(f: Filter, steps: np.ndarray, summaries: np.ndarray) -> int:
    """As `Engine.filter`. Returns how many steps are left, which is 0 unless `f.strict`."""
    return _advance(f, steps, summaries)


@kernel
def smooth(
    ring: Moments,
    notes: np.ndarray,
    work: Work,
    reach: float,
    first: int,
    count: int,
    summaries: np.ndarray,
) -> None:
    rauch_tung_striebel(ring, first, count, work)
    means, factors, summaries = borrow((work.smoothed_means, work.smoothed_factors, summaries))
    for row in range(len(summaries)):
        flags = alarms_of(notes, first + row, count)
        _summarize(means[row], factors[row], reach, flags, summaries[row])


@subroutine
def _advance(f: Filter, steps: np.ndarray, summaries: np.ndarray) -> int:
    laws, ring, history, fit, work, totals, strict, reach = f
    seen = laws.table[OBSERVATION].size
    for row in range(len(steps)):
        t = int(steps[row, INDEX])
        slot = t % len(ring.means)
        notes, doubted = history.notes[slot], totals[COLLAPSES_IN_A_ROW] >= PATIENCE and not strict
        for attempt in range(_SKIP + 1):
            if attempt in (_RESTART, _BELIEVE) and not doubted:
                continue
            assign(history.steps[slot], steps[row])
            _blank(history.steps[slot], seen if attempt == _SKIP else 0)
            notes[RESTARTED] = t == 0 or attempt == _RESTART
            evidence = _take(laws, ring, history, t, fit, work, attempt == _EXPLAIN)
            if evidence > (-np.inf if strict or attempt == _BELIEVE else collapse_level(seen)):
                break
        if strict and not (laws.linear[0] and laws.linear[1] and laws.linear[2]):
            return len(steps) - row

        notes[EVIDENCE] = evidence if attempt == _EXPLAIN else collapse_level(seen)
        totals[LOG_LIKELIHOOD] += notes[EVIDENCE]
        totals[COLLAPSES] += attempt != _EXPLAIN
        if attempt == _RESTART or evidence:  # a missing reading settles nothing
            totals[COLLAPSES_IN_A_ROW] *= attempt == _BELIEVE
        totals[COLLAPSES_IN_A_ROW] += attempt >= _BELIEVE
        lost = (t > 0 and notes[RESTARTED] > 0) or totals[COLLAPSES_IN_A_ROW] > 1
        misfit = misfits(work.surprise[SCORE], seen, totals[RUNNING:], attempt == _EXPLAIN)
        notes[FLAGS] = ERASED * (attempt == _SKIP) + LOST_TRACK * lost + MISFIT * misfit
        notes[FLAGS] += NOT_GAUSSIAN * keeps_swinging(history.notes, t)

        is_unsettled = t < _SETTLING and len(work.forecast) > FEW_COMPONENTS
        first = t if strict or is_unsettled else _oldest_to_refit(history.notes, t)
        if first < t:
            totals[HINDSIGHT] += _sweep(laws, ring, history, first, t + 1, fit, work)
        if len(summaries):
            flags = alarms_of(history.notes, t, t + 1)
            _summarize(ring.means[slot], ring.factors[slot], reach, flags, summaries[row])
    return 0


@subroutine
def _take(
    laws: Laws, ring: Moments, history: History, t: int, fit: Regression, work: Work, noted: bool
) -> float:
    """Filter step t for the first time, and return its reading's log density.

    If `noted`, the innovations about the forecast are kept in `work.surprise`.
    """
    slot, before = t % len(ring.means), (t - 1) % len(ring.means)
    centre, spread, notes = work.smoothed_means[0], work.smoothed_factors[0], history.notes[slot]
    forecast(laws, ring, history, t, ring.means[before], ring.factors[before], fit, work)
    for fits in range(_MOST_FITS + 1):
        if fits in (0, _MOST_FITS):  # fits that never settle are worth less than the first
            assign(centre, work.forecast)
            assign(spread, work.factor)
            notes[UNSETTLED] = fits > 0
        evidence = observe(laws, ring, history, t, centre, spread, fit, work)
        if noted and not fits:
            assign(work.surprise, work.innovations)
            notes[FIRST_STRAIN] = max(notes[TRANSITION_STRAIN], notes[READING_STRAIN])
        if not np.isfinite(evidence) or (laws.linear[OBSERVATION] and not notes[HEAVY_TAILED]):
            break
        is_plain = not fits and max(notes[READING_STRAIN], notes[HEAVY_TAILED]) < _NOTABLE / 4
        if _agree(centre, spread, ring.means[slot], ring.factors[slot], 2.0 if is_plain else 0.3):
            break
        pace = 1.0 if fits < _BOLD_FITS else 0.4
        for i in range(len(centre)):
            centre[i] += pace * (ring.means[slot, i] - centre[i])
            for j in range(i + 1):
                spread[i, j] += pace * (ring.factors[slot, i, j] - spread[i, j])
    if laws.table[OBSERVATION].density and 0 < abs(evidence) < np.inf and notes[READING_STRAIN] < 1:
        corrected = true_evidence(laws, ring, slot, history.steps[slot], fit, work)
        if np.isfinite(corrected):
            evidence = corrected
            if noted:
                allow_for_tails(work.surprise, evidence)
    return evidence


@subroutine
def _sweep(
    laws: Laws, ring: Moments, history: History, first: int, count: int, fit: Regression, work: Work
) -> float:
    """Filter steps again, and return by how much their readings' log density rose."""
    start, means, factors = max(first - 1, 0), work.smoothed_means, work.smoothed_factors
    rauch_tung_striebel(ring, start, count, work)
    rise = 0.0
    for t in range(first, count):
        rise -= history.notes[t % len(ring.means), FITTED]
        row, before = t - start, max(t - start - 1, 0)
        forecast(laws, ring, history, t, means[before], factors[before], fit, work)
        for _ in range(2):  # again without the reading, if its law is not defined there
            if np.isfinite(observe(laws, ring, history, t, means[row], factors[row], fit, work)):
                break
            _blank(history.steps[t % len(ring.means)], laws.table[OBSERVATION].size)
        rise += history.notes[t % len(ring.means), FITTED]
    return rise


@subroutine
def _oldest_to_refit(notes: np.ndarray, t: int) -> int:
    """Where the sweep after step t starts, or t for none."""
    count, depth, least, moving = t + 1, 8, _NOTABLE, _NOTABLE
    if count & t == 0 or count % 32 == 0:
        depth, least, moving = (count if count & t == 0 else DEPTH), _NEGLIGIBLE, _NEGLIGIBLE_MOVING
    elif count % 4 == 0:
        depth = 20
    for first in range(max(count - min(depth, len(notes) - 1), 0), t):
        note = notes[first % len(notes)]
        if (
            note[TRANSITION_STRAIN] > moving
            or max(note[READING_STRAIN], note[HEAVY_TAILED]) > least
        ):
            return first
    return t


@subroutine
def _agree(
    mean: np.ndarray, factor: np.ndarray, new_mean: np.ndarray, new: np.ndarray, slack: float
) -> bool:
    """Whether a posterior is much the same as the Gaussian about which its law was fitted."""
    for i in range(len(mean)):
        std = np.sqrt(variance(new, i))
        if abs(mean[i] - new_mean[i]) > slack * std:
            return False
        if abs(factor[i, i] - new[i, i]) > slack / 3 * new[i, i] + 1e-3 * std:
            return False
    return True


@inline
def _blank(step: np.ndarray, count: int) -> None:
    for i in range(len(step) - count, len(step)):
        step[i] = np.nan


@subroutine
def _summarize(
    mean: np.ndarray, factor: np.ndarray, reach: float, flags: int, out: np.ndarray
) -> None:
    for i in range(len(mean)):
        std = np.sqrt(variance(factor, i))
        out[MEAN, i], out[STD, i] = mean[i], std
        out[LOWER, i], out[UPPER, i] = mean[i] - reach * std, mean[i] + reach * std
    out[ALARMS, 0] = flags
