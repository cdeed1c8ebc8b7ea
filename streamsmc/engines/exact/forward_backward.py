"""The forward-backward and Viterbi recursions of a hidden Markov model (Rabiner, 1989).

Probabilities are kept as logarithms, so a state that looks impossible can come back.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import ALARMS
from streamsmc.core.health import COLLAPSE
from streamsmc.core.reliability import LOST_TRACK, MISFIT
from streamsmc.core.summaries import summarize
from streamsmc.math import exp, log
from streamsmc.math.arrays import borrow
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive
from streamsmc.math.reductions import largest, normalize
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run
from streamsmc.smc.monitor import REPLICAS, is_misfit, mark
from streamsmc.smc.resampling import gather, systematic

_REPLICATE = 1


class Laws(NamedTuple):
    parameters: np.ndarray
    initial: int  # the addresses of the model's densities
    transition: int
    likelihood: int
    observe: int  # and of a draw of the reading
    states: np.ndarray  # [component, state]
    earlier: np.ndarray  # [component, pair of states]
    later: np.ndarray
    tail: float


class Trellis(NamedTuple):
    """Step t is in slot t % capacity of the first five."""

    moves: np.ndarray  # [slot, from, to], into the step; the first step's rows are the initial law
    likelihoods: np.ndarray  # [slot, state], less the reading's evidence
    filtered: np.ndarray
    scores: np.ndarray  # Viterbi's
    flags: np.ndarray
    totals: np.ndarray  # the log-likelihood, and the collapses
    misfits: np.ndarray
    seed: np.ndarray


@kernel
def forward(laws: Laws, trellis: Trellis, steps: np.ndarray, summaries: np.ndarray) -> None:
    """Take in steps. A reading that no state explains is counted, and treated as missing."""
    laws, (moves, likelihoods, filtered, scores, flags, totals, misfits, seed) = borrow(
        (laws, trellis)
    )
    capacity, count = filtered.shape
    predicted, spare, chosen = np.empty(count), np.empty(count), np.empty(REPLICAS, np.uint32)
    likely, replicas = np.empty((len(laws.states), REPLICAS)), np.empty((len(misfits), REPLICAS))
    for row in range(len(steps)):
        step, t = steps[row], int(steps[row, INDEX])
        slot, before, y = t % capacity, (t - 1) % capacity, step[len(step) - len(misfits) :]
        pairs, fits = moves[slot].reshape(-1), likelihoods[slot]
        run(
            laws.transition if t else laws.initial,
            laws.parameters,
            step,
            laws.earlier,
            laws.later,
            pairs,
            t,
        )
        run(laws.likelihood, laws.parameters, step, laws.states, y, fits, t)
        for values in (pairs, fits):
            for i in range(len(values)):
                values[i] = values[i] if values[i] == values[i] else -np.inf
        for j in range(count):
            for i in range(count):
                spare[i] = filtered[before, i] + moves[slot, i, j]
            predicted[j] = _log_sum(spare) if t else moves[slot, 0, j]
        for j in range(count):
            spare[j] = predicted[j] + fits[j]
        evidence = _log_sum(spare)
        collapsed = not np.isfinite(evidence)
        totals[0] += COLLAPSE if collapsed else evidence
        totals[1] += collapsed
        for j in range(count):
            fits[j] = 0.0 if collapsed else fits[j] - evidence
            filtered[slot, j], best = predicted[j] + fits[j], -np.inf
            for i in range(count):
                best = max(best, (scores[before, i] if t else 0.0) + moves[slot, i, j])
            spare[j] = best + fits[j]
        best = largest(spare)
        for j in range(count):
            scores[slot, j] = spare[j] - best

        key = derive(seed[0], t, _REPLICATE)
        normalize(predicted, spare)
        systematic(spare, key, chosen)
        gather(laws.states, chosen, likely)
        run(laws.observe, laws.parameters, step, likely, replicas, replicas[0], derive(key, t, t))
        flags[slot] = LOST_TRACK * collapsed | MISFIT * is_misfit(y, replicas, misfits)
        if len(summaries):
            normalize(filtered[slot], spare)
            summarize(laws.states, spare, laws.tail, summaries[row])
            summaries[row, ALARMS, 0] = flags[slot]


@kernel
def backward(trellis: Trellis, first: int, count: int) -> np.ndarray:
    """The log-likelihood of the readings after each step from `first`, given its state."""
    capacity, states = trellis.filtered.shape
    futures, spare = np.zeros((count - first, states)), np.empty(states)
    for row in range(len(futures) - 2, -1, -1):
        after = (first + row + 1) % capacity
        for i in range(states):
            for j in range(states):
                ahead = trellis.likelihoods[after, j] + futures[row + 1, j]
                spare[j] = trellis.moves[after, i, j] + ahead
            futures[row, i] = _log_sum(spare)
    return futures


@kernel
def smooth(laws: Laws, trellis: Trellis, first: int, count: int, out: np.ndarray) -> None:
    futures = backward(trellis, first, count)
    for row in range(len(out)):
        weights, filtered = futures[row], trellis.filtered[(first + row) % len(trellis.filtered)]
        for i in range(len(weights)):
            weights[i] += filtered[i]
        normalize(weights, weights)
        summarize(laws.states, weights, laws.tail, out[row])
    mark(trellis.flags, first, count, out)


@kernel
def _log_sum(terms: np.ndarray) -> float:
    peak, total = largest(terms), 0.0
    for term in terms:
        total += exp(term - peak)
    return peak + log(total) if np.isfinite(peak) else peak
