"""The two halves of a step, each with its law fitted about a given Gaussian.

A law's strain is the variance that its curvature adds there, as a share of the variance that there
would be without it. It is 0 for a linear law, and above 1 the fit says little.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.gaussian.factors import inner, multiply_row, reciprocal, variance, whiten
from streamsmc.engines.gaussian.laws import INITIAL, OBSERVATION, TRANSITION, Laws
from streamsmc.engines.gaussian.recursions import Moments, Work, predict, update
from streamsmc.engines.gaussian.regression import REACH, Regression, regress, widening, wrap
from streamsmc.math.compiling import inline, subroutine
from streamsmc.modeling.kernels import run

# Columns of `History.notes`. EVIDENCE is the reading's log density when it came, and FITTED is that
# under the latest fits. FIRST_STRAIN is the larger strain about the forecast. UNSETTLED says that
# the reading's fits did not converge. GIVEN, at step -1, says that its moments are the initial law.
NOTES = 10
RESTARTED, TRANSITION_STRAIN, READING_STRAIN, HEAVY_TAILED, EVIDENCE, FLAGS = range(6)
FITTED, FIRST_STRAIN, UNSETTLED, GIVEN = range(6, NOTES)
EXPECTED, DEVIATION, SCORE = range(3)  # rows of `Work.innovations`


class History(NamedTuple):
    """Rings with the slots of `Moments`."""

    steps: np.ndarray  # a reading that was skipped is blank
    notes: np.ndarray


class Filter(NamedTuple):
    """The arguments that the loop over readings takes first."""

    laws: Laws
    ring: Moments
    history: History
    fit: Regression
    work: Work
    totals: np.ndarray
    strict: bool  # stop at a law that is not linear, and doubt no reading
    reach: float  # of the band, in standard deviations


@subroutine
def forecast(
    laws: Laws,
    ring: Moments,
    history: History,
    t: int,
    centre: np.ndarray,
    spread: np.ndarray,
    fit: Regression,
    work: Work,
) -> None:
    """Forecast step t. Where the transition is not defined, the stream starts again."""
    slot, before = t % len(ring.means), (t - 1) % len(ring.means)
    step, notes = history.steps[slot], history.notes[slot]
    for _ in range(2):
        role = INITIAL if notes[RESTARTED] else TRANSITION
        if regress(laws, np.int64(role), step, centre, spread, fit):
            break
        notes[RESTARTED] = True
    for i in range(len(centre) if t == 0 and history.notes[before, GIVEN] else 0):
        fit.mean[i] = centre[i]
        for j in range(len(centre)):
            fit.slope[i, j], fit.noise[i, j] = i == j, 0.0
    predict(ring, before, fit, centre, laws.periods[TRANSITION], work)
    notes[TRANSITION_STRAIN] = 0.0
    for i in range(len(centre)):
        curved = inner(fit.bend, i, i, len(centre))
        strain = curved / (max(variance(work.factor, i) - curved, 0.0) + 1e-300)
        notes[TRANSITION_STRAIN] = max(notes[TRANSITION_STRAIN], strain)


@subroutine
def observe(
    laws: Laws,
    ring: Moments,
    history: History,
    t: int,
    centre: np.ndarray,
    spread: np.ndarray,
    fit: Regression,
    work: Work,
) -> float:
    """Take in step t's reading, and return its log density, or NaN where the law is not defined.

    A Student-t reading is a Gaussian one whose variance grows with its squared error (variational
    Bayes). That overstates its information by (df + 3) / (df + 1), by which the variance is raised.
    """
    slot, count = t % len(ring.means), laws.table[OBSERVATION].size
    step, notes = history.steps[slot], history.notes[slot]
    y, seen = step[len(step) - count :], False
    for i in range(count):
        seen |= not np.isnan(y[i])
        for row in range(len(work.innovations)):
            work.innovations[row, i] = np.nan
    if seen and not regress(laws, np.int64(OBSERVATION), step, centre, spread, fit):
        return np.nan
    notes[READING_STRAIN] = notes[HEAVY_TAILED] = 0.0
    for i in range(count):
        if np.isnan(y[i]):
            continue
        error, df = y[i] - fit.mean[i], fit.dfs[i]
        if laws.periods[OBSERVATION, i]:
            error = wrap(error, laws.periods[OBSERVATION, i])
            fit.mean[i] = y[i] - error
        multiply_row(fit.slope, i, spread, work.rows, 0)
        curved = inner(fit.bend, i, i, len(centre))
        uncertain = curved + inner(work.rows, 0, 0, len(centre))
        distance = error * reciprocal(np.sqrt(uncertain + fit.noise[i, i]))
        work.innovations[EXPECTED, i] = fit.mean[i]
        work.innovations[DEVIATION, i] = np.sqrt(uncertain + widening(df) * fit.noise[i, i])
        work.innovations[SCORE, i] = _normal_score(distance, df)
        scale = fit.noise[i, i] or 1e-6 * uncertain
        notes[READING_STRAIN] = max(notes[READING_STRAIN], curved * reciprocal(scale))
        if df < np.inf:
            raised = (df + 3) / (df + 1) * (df * fit.noise[i, i] + error**2)
            fit.noise[i, i], notes[HEAVY_TAILED] = (raised + uncertain) / (df + 1), True
    notes[FITTED] = update(ring, slot, fit, centre, laws.periods[TRANSITION], y, work)
    return notes[FITTED]


@subroutine
def true_evidence(
    laws: Laws, ring: Moments, slot: int, step: np.ndarray, fit: Regression, work: Work
) -> float:
    """The reading's log density under the model's own law, which need not be Gaussian.

    This is importance sampling, with the posterior's sigma points for draws.
    """
    size, law, factor = len(work.forecast), laws.table[OBSERVATION], ring.factors[slot]
    offsets, y, log_densities = work.vectors[0], work.vectors[1], fit.fields[0]
    for i in range(law.size):
        y[i], period = step[len(step) - law.size + i], laws.periods[OBSERVATION, i]
        if period:
            y[i] = fit.values[i, 2 * size] + wrap(y[i] - fit.values[i, 2 * size], period)
    for point in range(len(fit.weights)):
        for i in range(size):
            offset = (-1) ** point * REACH * factor[i, point // 2] if point < 2 * size else 0.0
            fit.points[i, point] = ring.means[slot, i] + offset
    run(law.density, laws.parameters, step, fit.points, y, log_densities, np.int64(0))

    total = -np.inf
    for point in range(2 * size + 1):
        for i in range(size):
            offsets[i] = fit.points[i, point] - work.forecast[i]
        ratio = log_densities[point] + whiten(offsets, work.factor, size)
        for i in range(size):
            offsets[i] = fit.points[i, point] - ring.means[slot, i]
        ratio += np.log(fit.weights[point]) - whiten(offsets, factor, size)
        total = np.logaddexp(total, ratio) if ratio > -np.inf else total
    return total


@inline
def _normal_score(t: float, df: float) -> float:
    """The normal deviate with the same tail as Student's t, by Wallace's (1959) approximation."""
    if df == np.inf:
        return t
    return np.sign(t) * np.sqrt(df * np.log1p(t * t / df)) * (8 * df + 1) / (8 * df + 3)
