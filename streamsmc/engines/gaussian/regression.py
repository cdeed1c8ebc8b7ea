"""The linear Gaussian law that best fits one of the model's, over a Gaussian spread of states.

With the spread N(centre, L L'), the law is evaluated at the centre and at the sigma points
centre +- sqrt(3) L[:, j]. First differences give the slope. Second differences give the curvature,
which moves the mean and adds to the noise (Norgaard, Poulsen and Ravn, 2000).

Those points miss the curvature across two axes, as of x[0] * x[1]. In a large state that is nearly
all of it, so it is measured at further points, centre +- L z, where each entry of z is 1 or -1.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.gaussian import laws as families
from streamsmc.engines.gaussian.factors import divide, inner, variance
from streamsmc.engines.gaussian.laws import FEW_COMPONENTS, OBSERVATION, TRANSITION, Laws
from streamsmc.math.compiling import inline, subroutine
from streamsmc.math.random import generator
from streamsmc.modeling.compiled import INDEX
from streamsmc.modeling.kernels import run

REACH = 3**0.5
_DRAWS, _FEW_DRAWS = 512, 4
_SHRINKINGS = 6
_PERSISTENCE, _MOST_ADDED = 25.0, 0.2  # see `_add_cross_curvature`


class Regression(NamedTuple):
    """Near the centre, the law is N(mean + slope (x - centre), noise + bend bend')."""

    mean: np.ndarray
    slope: np.ndarray
    noise: np.ndarray  # the lower triangle. For a Student-t reading, its squared scale
    bend: np.ndarray
    dfs: np.ndarray  # the degrees of freedom of each component of a reading
    axes: np.ndarray  # the factor whose columns gave the points
    points: np.ndarray  # [component, point]: the pairs, the centre, and one far off
    fields: np.ndarray  # [field, point]
    values: np.ndarray  # [component, point]: the law's mean at each
    weights: np.ndarray  # [point]
    draws: np.ndarray  # [component of the state, then of the law, draw]
    few_draws: np.ndarray


def new_regression(laws: Laws) -> Regression:
    size, most = int(laws.table["size"][TRANSITION]), laws.periods.shape[1]
    (mean, dfs), (slope, noise, bend, axes) = np.zeros((2, most)), np.zeros((4, most, most))
    counts = size, laws.table["field_count"].max(), most
    points, fields, values = (np.zeros((count, 2 * size + 2)) for count in counts)
    weights = np.array([min(1 / 6, 0.5 / size)] * 2 * size + [max(1 - size / 3, 0.0), 0.0])
    many = max(_DRAWS, 8 * size) if laws.table["draw"].any() else 0
    draws = (np.zeros((size + most + 1, count)) for count in (many, _FEW_DRAWS))
    return Regression(mean, slope, noise, bend, dfs, axes, points, fields, values, weights, *draws)


@subroutine
def regress(
    laws: Laws, role: int, step: np.ndarray, centre: np.ndarray, spread: np.ndarray, fit: Regression
) -> bool:
    """Fill `fit`. Points outside the law's domain are drawn in; returns False if that fails."""
    size, count, scale = len(centre), laws.table[role].size, 1.0
    for _ in range(_SHRINKINGS):
        linear = laws.linear[role]
        for i in range(size):
            for j in range(size):
                fit.axes[i, j] = 0.0 if linear or j > i else scale * spread[i, j]
            if linear:  # any points will do, and distant ones lose the fewest digits
                fit.axes[i, i] = max(abs(centre[i]), np.sqrt(variance(spread, i)), 1.0)
            else:
                fit.axes[i, i] = max(fit.axes[i, i], 1e-9 * abs(centre[i]), 1e-12 * scale)
            for j in range(size):
                fit.points[i, 2 * j] = centre[i] + REACH * fit.axes[i, j]
                fit.points[i, 2 * j + 1] = centre[i] - REACH * fit.axes[i, j]
            fit.points[i, 2 * size] = centre[i]
            fit.points[i, 2 * size + 1] = centre[i] + linear * _far(i) * fit.axes[i, i]

        steady = _evaluate(laws, role, step, fit)
        straight, total = _difference(laws.periods[role], count, size, linear, fit)
        if size > FEW_COMPONENTS and not linear:
            total += _add_cross_curvature(laws, role, step, centre, fit)
        if linear and not (steady and straight):
            laws.linear[role] = False
        elif np.isfinite(total):
            divide(fit.slope, count, fit.axes, size)
            return True
        else:
            scale /= 4
    return False


@inline
def wrap(difference: float, period: float) -> float:
    """The shorter way round, for an angle."""
    return difference - period * np.rint(difference / period) if period else difference


@inline
def widening(df: float) -> float:
    """The variance of Student's t, or a large one in place of none."""
    return 1 + 2 / max(df - 2, 0.25)


@inline
def _far(axis: int) -> float:
    return -41.3 / (axis + 1)


@subroutine
def _difference(
    periods: np.ndarray, count: int, size: int, linear: bool, fit: Regression
) -> tuple[bool, float]:
    """Returns whether the values lie on a plane, and a sum that is finite only if they all are."""
    straight, total = True, 0.0
    for i in range(count):
        middle = fit.mean[i] = fit.values[i, 2 * size]
        miss, magnitude = fit.values[i, 2 * size + 1] - middle, abs(middle)
        curved = 0.0
        for j in range(size):
            ahead = wrap(fit.values[i, 2 * j] - middle, periods[i])
            behind = wrap(fit.values[i, 2 * j + 1] - middle, periods[i])
            fit.slope[i, j] = (ahead - behind) / (2 * REACH)
            curvature = 0.0 if linear else (ahead + behind) / (2 * REACH**2)
            fit.mean[i] += curvature
            fit.bend[i, j] = np.sqrt(2.0) * curvature
            miss -= _far(j) * fit.slope[i, j]
            curved += abs(ahead + behind)
            magnitude += abs(ahead)
        straight &= abs(miss) + curved <= 1e-10 * magnitude
        total += magnitude + curved + fit.noise[i, i]
    return straight, total


@subroutine
def _add_cross_curvature(
    laws: Laws, role: int, step: np.ndarray, centre: np.ndarray, fit: Regression
) -> float:
    """Add its variance to the noise. Returns a sum that is finite only if all the values are.

    A transition's error is much the same from step to step, so it adds up faster than noise would,
    and counts many times. Variance feeds it in turn, so it is limited to a share of the state's,
    and is left out where no reading holds that down.
    """
    size, total, most = len(centre), 0.0, 0.0
    for i in range(len(step) - laws.table[OBSERVATION].size, len(step)):
        most = most if np.isnan(step[i]) else _MOST_ADDED
    for pair in range(size):
        signs, rng = fit.fields[0], generator(pair, 0)
        for i in range(size):
            signs[i], offset = 1.0 if rng.uniform() < 0.5 else -1.0, 0.0
            for j in range(i + 1):
                offset += fit.axes[i, j] * signs[j]
            fit.points[i, 2 * pair], fit.points[i, 2 * pair + 1] = (
                centre[i] + offset,
                centre[i] - offset,
            )
    _evaluate(laws, role, step, fit)
    for i in range(laws.table[role].size):
        period, crossed = laws.periods[role, i], 0.0
        for pair in range(size):
            ahead = wrap(fit.values[i, 2 * pair] - fit.mean[i], period)
            behind = wrap(fit.values[i, 2 * pair + 1] - fit.mean[i], period)
            crossed += ((ahead + behind) / 2) ** 2 / size
        if role == TRANSITION:
            crossed = min(_PERSISTENCE * crossed, most * variance(fit.axes, i))
        fit.noise[i, i] += crossed
        total += fit.noise[i, i]
    return total


@subroutine
def _evaluate(laws: Laws, role: int, step: np.ndarray, fit: Regression) -> bool:
    """The law's mean at each point, and its average noise. Returns whether that never varies."""
    law, fields, count = laws.table[role], fit.fields, len(fit.weights)
    run(law.fields, laws.parameters, step, fit.points, fields, fit.weights, np.int64(0))
    steady = True
    for i in range(law.size):
        part = laws.components[role, i]
        place = i - part.first
        for j in range(i + 1):
            fit.noise[i, j] = 0.0
        fit.dfs[i] = np.inf
        if part.family == families.VECTOR:
            for point in range(count):
                fit.values[i, point] = fields[part.field + place, point]
            for j in range(place + 1):
                row, total = part.field + part.width * (place + 1) + j, 0.0
                for point in range(count):
                    total += fit.weights[point] * fields[row, point]
                    steady &= fields[row, point] == fields[row, 0]
                fit.noise[i, part.first + j] = total
        elif part.family != families.SAMPLED:
            is_reading, total, first = role == OBSERVATION, 0.0, 0.0
            for point in range(count):
                mean, noise = _moments(part.family, fields, part.field, point, is_reading)
                fit.values[i, point] = mean
                first = noise if point == 0 else first
                total += fit.weights[point] * noise
                steady &= noise == first
            fit.noise[i, i] = total
            if part.family == families.STUDENT and is_reading:
                fit.dfs[i] = fields[part.field, count - 2]
    if law.draw:
        _sample(laws, role, step, fit)
    return steady


@inline
def _moments(
    family: int, fields: np.ndarray, at: int, point: int, is_reading: bool
) -> tuple[float, float]:
    """The mean and variance of the distribution whose fields start at row `at`."""
    first = fields[at, point]
    if family == families.POINT:
        return first, 0.0
    if family == families.EXPONENTIAL:
        return first, first**2
    if family == families.POISSON:
        return first, max(first, 0.0)
    if family == families.BERNOULLI:
        return first, max(first * (1 - first), 0.0)
    second = fields[at + 1, point]
    if family == families.NORMAL:
        return first, second**2
    if family == families.LAPLACE:
        return first, 2 * second**2
    if family == families.UNIFORM:
        return (first + second) / 2, (second - first) ** 2 / 12
    if family == families.GAMMA:
        return first * second, abs(first) * second**2
    if family == families.BINOMIAL:
        return first * second, max(first * second * (1 - second), 0.0)
    if family == families.NEGATIVE_BINOMIAL:
        return first, max(first + first**2 / second, 0.0)
    if family == families.LOG_NORMAL:
        return np.exp(first + second**2 / 2), np.exp(2 * first + second**2) * np.expm1(second**2)
    return second, (1.0 if is_reading else widening(first)) * fields[at + 2, point] ** 2


@subroutine
def _sample(laws: Laws, role: int, step: np.ndarray, fit: Regression) -> None:
    """Moments from draws. All points share their random numbers, so that differences are smooth.

    A large simulator's differences need only a few, and its mean and noise are those at the centre.
    """
    count, middle = len(fit.weights), len(fit.weights) - 2
    if laws.components[role, 0].width <= FEW_COMPONENTS or role != TRANSITION:
        for point in range(count):
            _sample_at(laws, role, step, point, fit.weights[point], fit.draws, fit)
        return
    for point in range(count):
        _sample_at(laws, role, step, point, 0.0, fit.few_draws, fit)
    _sample_at(laws, role, step, middle + 1, 1.0, fit.draws, fit)  # the far point is at the centre
    for i in range(laws.table[role].size):
        shift = fit.values[i, middle + 1] - fit.values[i, middle]
        for point in range(middle + 1):
            fit.values[i, point] += shift


@subroutine
def _sample_at(
    laws: Laws,
    role: int,
    step: np.ndarray,
    point: int,
    weight: float,
    room: np.ndarray,
    fit: Regression,
) -> None:
    law, count = laws.table[role], room.shape[1]
    given, draws = room[: len(fit.points)], room[len(fit.points) :]
    for i in range(len(given)):
        for k in range(count):
            given[i, k] = fit.points[i, point]
    run(law.draw, laws.parameters, step, given, draws, draws[-1], int(step[INDEX]))
    for i in range(law.size):
        part = laws.components[role, i]
        if part.family != families.SAMPLED:
            continue
        origin, shift = draws[i, 0], 0.0
        for k in range(count):
            draws[i, k] = wrap(draws[i, k] - origin, laws.periods[role, i])
            shift += draws[i, k] / count
        fit.values[i, point] = origin + shift
        for k in range(count):
            draws[i, k] -= shift
        for j in range(part.first, i + 1 if weight else 0):
            fit.noise[i, j] += weight * inner(draws, i, j, count) / count
