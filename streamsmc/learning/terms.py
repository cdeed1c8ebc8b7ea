"""One step's term of the joint log density, log f(x | x') + log g(y | x), and its gradient.

Averaged over the smoothing law, the terms sum to EM's objective, and their gradients to that of
the log-likelihood (Fisher's identity). Gradients are central differences in the parameters with
the states held, so they need no derivatives from the model and add no Monte Carlo noise.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import DT, CompiledModel
from streamsmc.modeling.kernels import run

POINT_MASS = 300.0  # a log density this large, of either sign, comes from a law of no width


class Terms(NamedTuple):
    """The addresses of the model's densities."""

    initial: int
    transition: int
    observation: int
    observation_size: int


class Pairs(NamedTuple):
    """Weighted draws of each state with the one before it, given a whole series."""

    steps: np.ndarray
    fresh: np.ndarray  # [step]: drawn from the initial law, so there is no state before
    earlier: np.ndarray  # [step, component, draw]
    later: np.ndarray
    weights: np.ndarray  # [step, draw]


def terms_of(model: CompiledModel) -> Terms:
    return Terms(
        model.address("density", "initial"),
        model.address("density", "transition"),
        model.address("density_at", "observation"),
        model.outline.observation_size,
    )


@kernel
def evaluate(
    terms: Terms,
    parameters: np.ndarray,
    step: np.ndarray,
    fresh: bool,
    earlier: np.ndarray,
    later: np.ndarray,
    out: np.ndarray,
    spare: np.ndarray,
) -> None:
    run(terms.initial if fresh else terms.transition, parameters, step, earlier, later, out, 0)
    if step[DT] == 0 and not fresh:  # a state that had no time to move tells nothing
        for i in range(len(out)):
            out[i] = out[i] if abs(out[i]) < POINT_MASS or out[i] == -np.inf else 0.0
    y, seen = step[len(step) - terms.observation_size :], False
    for value in y:
        seen |= value == value
    if seen:
        run(terms.observation, parameters, step, later, y, spare, 0)
        for i in range(len(out)):
            out[i] += spare[i]


@kernel
def scores(
    terms: Terms,
    variants: np.ndarray,
    gaps: np.ndarray,
    step: np.ndarray,
    fresh: bool,
    earlier: np.ndarray,
    later: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out[coordinate, draw]` with the term's gradient, or 0 where it has none."""
    below, spare = np.empty(out.shape[1]), np.empty(out.shape[1])
    for k in range(len(gaps)):
        above, scale = out[k], 1 / gaps[k]
        evaluate(terms, variants[k, 0], step, fresh, earlier, later, below, spare)
        evaluate(terms, variants[k, 1], step, fresh, earlier, later, above, spare)
        for i in range(len(below)):
            slope = (above[i] - below[i]) * scale
            above[i] = slope if abs(slope) < 1e100 else 0.0


@kernel
def expected_log_density(terms: Terms, parameters: np.ndarray, pairs: Pairs) -> float:
    count, total = pairs.later.shape[2], 0.0
    out, spare = np.empty(count), np.empty(count)
    for t in range(len(pairs.steps)):
        step, fresh = pairs.steps[t], pairs.fresh[t]
        evaluate(terms, parameters, step, fresh, pairs.earlier[t], pairs.later[t], out, spare)
        part, weights = 0.0, pairs.weights[t]
        for i in range(count):
            part += weights[i] * out[i] if weights[i] > 0 else 0.0
        total += part
    return total if abs(total) < np.inf else -np.inf


@kernel
def expected_scores(
    terms: Terms, variants: np.ndarray, gaps: np.ndarray, pairs: Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient, and the sum of the terms' outer products: the complete data's information."""
    size, count = len(gaps), pairs.later.shape[2]
    gradient, information = np.zeros(size), np.zeros((size, size))
    out = np.empty((size, count))
    for t in range(len(pairs.steps)):
        step, fresh = pairs.steps[t], pairs.fresh[t]
        scores(terms, variants, gaps, step, fresh, pairs.earlier[t], pairs.later[t], out)
        weights = pairs.weights[t]
        for k in range(size):
            total = 0.0
            for i in range(count):
                total += weights[i] * out[k, i]
            gradient[k] += total
            for j in range(k + 1):
                total = 0.0
                for i in range(count):
                    total += weights[i] * out[k, i] * out[j, i]
                information[k, j] = information[j, k] = information[k, j] + total
    return gradient, information
