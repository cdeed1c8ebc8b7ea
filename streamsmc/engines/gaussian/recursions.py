"""The Kalman filter's and the Rauch-Tung-Striebel smoother's recursions, in square-root form.

Both condition the state x ~ N(m, L L') on z = A x + noise, where the noise has the factor N. The
filter's z is the reading, and the smoother's is the next state. One triangularisation does either:

    | A L  N |      | S  0 |    S is the factor of z, C S^-1 is the gain,
    |  L   0 |  ->  | C  R |    and R is the factor of x given z.
"""

from typing import NamedTuple

import numpy as np

from streamsmc.engines.gaussian.factors import (
    cholesky,
    divide,
    inner,
    multiply_row,
    triangularize,
    whiten,
)
from streamsmc.engines.gaussian.regression import Regression, wrap
from streamsmc.math.compiling import inline, subroutine


class Moments(NamedTuple):
    """Rings in which step t has slot t % capacity.

    The filter has N(means, factors factors'), to which the step's reading added `shifts`. If the
    next state turns out e from its forecast, this one moves by `gains` e, and has the factor
    `remainders`.
    """

    means: np.ndarray
    factors: np.ndarray
    shifts: np.ndarray
    gains: np.ndarray
    remainders: np.ndarray


class Work(NamedTuple):
    """Room to work in. Nothing here lasts from one call of a kernel to the next."""

    forecast: np.ndarray  # the mean of a step's state before its reading
    factor: np.ndarray  # and its factor
    innovations: np.ndarray  # [3, component]: how the latest fit saw the reading
    surprise: np.ndarray  # the same of the first fit
    vectors: np.ndarray
    rows: np.ndarray
    joint: np.ndarray
    smoothed_means: np.ndarray
    smoothed_factors: np.ndarray


def new_work(capacity: int, size: int, seen: int) -> Work:
    """For a state of `size` components and a reading of `seen`."""
    most = max(size, seen)
    shapes = [(size,), (size, size), (3, seen), (3, seen), (2, most)]
    shapes += [(size + most, size + most)] * 2 + [(capacity, size), (capacity, size, size)]
    return Work(*map(np.zeros, shapes))


@subroutine
def predict(
    ring: Moments,
    before: int,
    fit: Regression,
    centre: np.ndarray,
    periods: np.ndarray,
    work: Work,
) -> None:
    """Forecast the step after slot `before`, by a transition that was fitted about `centre`."""
    size = len(centre)
    for i in range(size):
        work.forecast[i] = _expect(fit, i, ring.means[before], centre, periods)
    _condition(fit, size, ring.factors[before], work)
    for i in range(size):
        for j in range(size):
            work.factor[i, j] = work.joint[i, j]
            ring.gains[before, i, j] = work.joint[size + i, j]
            ring.remainders[before, i, j] = work.joint[size + i, size + j]
    divide(ring.gains[before], size, work.factor, size)


@subroutine
def update(
    ring: Moments,
    slot: int,
    fit: Regression,
    centre: np.ndarray,
    periods: np.ndarray,
    y: np.ndarray,
    work: Work,
) -> float:
    """Condition the forecast on a reading, and return its log density.

    `fit.mean` is on the same turn as `y`. A missing component gets no variance, so it is passed by.
    """
    size, count, residual = len(centre), len(y), work.vectors[0]
    for i in range(count):
        residual[i] = y[i] - _expect(fit, i, work.forecast, centre, periods)
        if np.isnan(y[i]):
            residual[i] = 0.0
            for j in range(size):
                fit.slope[i, j] = fit.bend[i, j] = 0.0
            for j in range(count):
                fit.noise[i, j] = fit.noise[j, i] = 0.0
    _condition(fit, count, work.factor, work)
    log_density = whiten(residual, work.joint, count)
    for i in range(size):
        shift = 0.0
        for j in range(count):
            shift += work.joint[count + i, j] * residual[j]
        ring.shifts[slot, i], ring.means[slot, i] = shift, work.forecast[i] + shift
        for j in range(size):
            ring.factors[slot, i, j] = work.joint[count + i, count + j]
    return log_density


@subroutine
def rauch_tung_striebel(ring: Moments, first: int, count: int, work: Work) -> None:
    """Put the smoothed moments of steps `first` to `count - 1` in the first rows of `work`.

    It carries corrections back, not means, whose rounding errors a noiseless decay would amplify.
    """
    means, factors, size = work.smoothed_means, work.smoothed_factors, len(work.forecast)
    rows, moves = work.rows, work.vectors
    for row in range(count - first - 1, -1, -1):
        slot, is_newest = (first + row) % len(ring.means), first + row == count - 1
        for i in range(size):
            correction = 0.0
            if not is_newest:
                multiply_row(ring.gains[slot], i, factors[row + 1], rows, i)
            for j in range(size):
                if is_newest:
                    rows[i, j], rows[i, size + j] = ring.factors[slot, i, j], 0.0
                else:
                    correction += ring.gains[slot, i, j] * moves[(row + 1) % 2, j]
                    rows[i, size + j] = ring.remainders[slot, i, j]
            means[row, i] = ring.means[slot, i] + correction
            moves[row % 2, i] = ring.shifts[slot, i] + correction
        triangularize(rows, size, 2 * size, factors[row])


@inline
def _expect(
    fit: Regression, i: int, mean: np.ndarray, centre: np.ndarray, periods: np.ndarray
) -> float:
    total = fit.mean[i]
    for j in range(len(centre)):
        total += fit.slope[i, j] * wrap(mean[j] - centre[j], periods[j])
    return total


@subroutine
def _condition(fit: Regression, count: int, factor: np.ndarray, work: Work) -> None:
    """Leave the triangle of this module's docstring in `work.joint`, and N in `fit.noise`."""
    size, rows = len(factor), work.rows
    for i in range(count):
        for j in range(i + 1):
            fit.noise[i, j] += inner(fit.bend, i, j, size)
        multiply_row(fit.slope, i, factor, rows, i)
    cholesky(fit.noise, count)
    for i in range(size):
        for j in range(size):
            rows[count + i, j] = factor[i, j]
    for j in range(count):
        for i in range(count + size):
            rows[i, size + j] = fit.noise[i, j] if j <= i < count else 0.0
    triangularize(rows, count + size, count + size, work.joint)
