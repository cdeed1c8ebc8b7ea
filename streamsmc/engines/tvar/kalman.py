"""The linear algebra of an autoregression in noise, on columns of sixteen particles.

A `state` is the mean of the last `order` samples, newest first, then the upper triangle of their
covariance. Keeping one triangle keeps it symmetric for ever.

A `future` is what later readings say of that state, as `order` independent pseudo-readings: row k
reads state[k] + sum over j > k of row[j] * state[j] as row[order], with the precision row[k].
This is a square-root information filter (Bierman, 1977), which stays sound in float32.
"""

from typing import Any

import numpy as np

from streamsmc.engines.tvar.walk import PARCOR
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.lanes import at_least, at_most, exp_lanes, lanes, log_lanes

# Levels stay within these logs of the noise level, so that float32 holds their products.
_QUIETEST, _LOUDEST = -12.0, 20.0
_NO_PRECISION = 1e-30
_NEARLY_ZERO = 1e-15  # keeps a mean that dies away from the subnormals, which are very slow


@inline
def state_size(order: int) -> int:
    return order + order * (order + 1) // 2


@inline
def packed(i: int, j: int) -> int:
    """The index of entry (i, j) of a symmetric matrix in its packed upper triangle."""
    return min(i, j) + (max(i, j) * (max(i, j) + 1) >> 1)


@kernel
def set_parameters(
    order: int, form: int, grid: np.ndarray, phase: int, controls: Any, out: Any
) -> None:
    """Interpolate, then write the AR coefficients and the variances of excitation and noise."""
    size = order + 2
    for c in range(size):
        value = controls[c] * grid[phase, 0]
        for k in range(1, grid.shape[1]):
            value += controls[k * size + c] * grid[phase, k]
        out[c] = value
    for c in range(order, size):
        out[c] = exp_lanes(2 * at_most(at_least(out[c], _QUIETEST), _LOUDEST))
    if form == PARCOR:  # Levinson's recursion
        for m in range(1, order):
            for j in range((m + 1) >> 1):
                early, late = out[j], out[m - 1 - j]
                out[j], out[m - 1 - j] = early - out[m] * late, late - out[m] * early


@kernel
def kalman_step(order: int, parameters: Any, y: float, boost: float, state: Any, cross: Any) -> Any:
    """Predict and update `state`. Returns the log density of `y` less its constant, or 0 if NaN.

    `boost` multiplies the excitation variance. `cross` is scratch, for the covariance of the new
    sample with the earlier ones.
    """
    covariance, mean, variance = state + order, lanes(_NEARLY_ZERO), lanes(0)
    for j in range(order):
        total = lanes(0)
        for i in range(order):
            total += parameters[i] * covariance[packed(i, j)]
        cross[j] = total
        mean += parameters[j] * state[j]
        variance += parameters[j] * total
    variance = at_least(variance, 0) + boost * parameters[order]
    precision, scaled_error, unexplained, log_density = lanes(0), lanes(0), lanes(1), lanes(0)
    if y == y:
        spread = variance + parameters[order + 1]
        precision = 1 / spread
        scaled_error, unexplained = (y - mean) * precision, parameters[order + 1] * precision
        log_density = -0.5 * (log_lanes(spread) + (y - mean) * scaled_error)
    for j in range(order - 1, 0, -1):
        old, new = covariance + packed(0, j - 1), covariance + packed(0, j)
        gain = cross[j - 1] * precision
        for i in range(j):
            new[i + 1] = old[i] - cross[i] * gain
        new[0] = cross[j - 1] * unexplained
        state[j] = state[j - 1] + cross[j - 1] * scaled_error
    covariance[0], state[0] = variance * unexplained, mean + variance * scaled_error
    return log_density


@kernel
def condition(order: int, future: Any, state: Any, cross: Any) -> Any:
    """Update a state by the future. Returns the log density of the future, up to a constant."""
    covariance, log_density = state + order, lanes(0)
    for k in range(order):
        row = future + k * (order + 1)
        for j in range(order):
            total = covariance[packed(k, j)]
            for i in range(k + 1, order):
                total += row[i] * covariance[packed(i, j)]
            cross[j] = total
        error, variance = row[order] - state[k], cross[k]
        for j in range(k + 1, order):
            error -= row[j] * state[j]
            variance += row[j] * cross[j]
        spread = 1 + row[k] * at_least(variance, 0)
        precision = row[k] / spread
        log_density -= 0.5 * (log_lanes(spread) + error * precision * error)
        for j in range(order):
            gain, entries = cross[j] * precision, covariance + packed(0, j)
            state[j] += gain * error
            for i in range(j + 1):
                entries[i] -= cross[i] * gain
    return log_density


@kernel
def information_step(
    order: int, parameters: Any, y: float, boost: float, future: Any, extra: Any, posterior: Any
) -> None:
    """One backward step: add the reading `y` to `future`, and move that one sample earlier.

    Eliminating the newest sample leaves its law given the state before it and all later readings,
    which is again an autoregression. `posterior` gets its coefficients, its variance and its
    constant term. `extra` is scratch.
    """
    width = order + 1
    if y == y:
        for j in range(1, order):
            extra[j] = 0
        extra[0], extra[order] = 1, y
        weight = 1 / parameters[order + 1]
        for k in range(order):
            weight = _rotate(order, k, future + k * width, extra, weight)

    # The transition is one more reading: of newest - coefficients . earlier, as 0.
    excitation, known = boost * parameters[order], future[0]
    kept = 1 / (1 + known * excitation)
    weight, moved = known * kept, known * kept * excitation
    for j in range(order):
        later = future[j + 1] if j + 1 < order else lanes(0)
        posterior[j] = kept * parameters[j] - moved * later
        extra[j] = parameters[j] + later
    posterior[order], posterior[width] = kept * excitation, moved * future[order]
    extra[order] = future[order]
    for k in range(order):
        row = future + k * width
        for j in range(k, order - 1):
            row[j] = row[width + j + 1]
        row[order - 1], row[order] = 0, row[width + order] if k + 1 < order else lanes(0)
        weight = _rotate(order, k, row, extra, weight)


@inline
def _rotate(order: int, k: int, row: Any, extra: Any, weight: Any) -> Any:
    """Merge entry k of an extra reading into row k, and return the precision of what is left.

    This is Gentleman's (1973) form of a Givens rotation, which needs no square root.
    """
    lead, before = extra[k], at_least(row[k], _NO_PRECISION)
    row[k] = before + weight * lead * lead
    scale = 1 / row[k]
    kept, moved = before * scale, weight * lead * scale
    for j in range(k + 1, order + 1):
        own, other = row[j], extra[j]
        row[j], extra[j] = kept * own + moved * other, other - lead * own
    return weight * kept
