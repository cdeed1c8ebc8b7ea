"""Kalman's filter for a level and its slope, forwards and backwards in time.

Two axes share one covariance. Time is continuous: over a time t the level's variance grows by
`drift * t`, and the slope's by `sway * t`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from streamsmc.math.compiling import compiled_as, inline


class Belief(NamedTuple):
    level: Any
    slope: Any
    level_var: float
    cross_var: float
    slope_var: float


class Passage(NamedTuple):
    """The level gains `travel` times the slope, the slope is scaled by `kept`, and both vary."""

    travel: float
    kept: float
    level_var: float
    cross_var: float
    slope_var: float


class Evidence(NamedTuple):
    """What later readings say of a state, as two independent observations.

    One is of `level + lead * slope`, and the other of the slope. This form stays exact where an
    information matrix would be nearly singular. An infinite `variance` is no evidence at all.
    """

    value: Any
    variance: float
    lead: float
    slope: Any
    slope_precision: float


def point(like: Any, east: float, north: float) -> Any:
    """A number of the same type as `like`. A float has no `north`."""
    return complex(east, north) if isinstance(like, complex) else east


compiled_as(
    point,
    lambda like, east, north: (
        (lambda like, east, north: complex(east, north))
        if isinstance(like, types.Complex)
        else (lambda like, east, north: east)
    ),
)


@inline
def square(z: Any) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def apart(a: Any, b: Any, period: float) -> Any:
    """a - b, the short way round if the first axis has a period."""
    difference = a - b
    return difference - period * np.rint(difference.real / period) if period else difference


@inline
def load(record: Any) -> Belief:
    return Belief(record.level, record.slope, record.level_var, record.cross_var, record.slope_var)


@inline
def store(record: Any, belief: Belief) -> None:
    record.level, record.slope, record.level_var, record.cross_var, record.slope_var = belief


@inline
def passage(time: float, drift: float, sway: float, damping: float) -> Passage:
    """The slope is an Ornstein-Uhlenbeck process, which decays at the rate `damping`.

    With infinite damping there is no slope at all.
    """
    if damping == np.inf:
        return Passage(0.0, 0.0, drift * time, 0.0, 0.0)
    if damping * time < 0.01:
        turn = sway * time
        return Passage(time, 1.0, time * (drift + turn * time / 3), turn * time / 2, turn)
    kept = np.exp(-min(damping * time, 20.0))
    travel, lasting = (1 - kept) / damping, (1 - kept * kept) / (2 * damping)
    level_var = drift * time + sway * (time - 2 * travel + lasting) / (damping * damping)
    return Passage(travel, kept, level_var, sway * travel * travel / 2, sway * lasting)


@inline
def predict(belief: Belief, way: Passage) -> Belief:
    level, slope, level_var, cross_var, slope_var = belief
    carried = cross_var + way.travel * slope_var
    return Belief(
        level + slope * way.travel,
        slope * way.kept,
        max(level_var + way.travel * (cross_var + carried), 0.0) + way.level_var,
        carried * way.kept + way.cross_var,
        slope_var * way.kept * way.kept + way.slope_var,
    )


@inline
def update(belief: Belief, reading: Any, error: Any, noise: float) -> Belief:
    """Take in a reading with the variance `noise`, which lies `error` from the level."""
    precision = 1 / (belief.level_var + noise)
    kept, turn = noise * precision, belief.cross_var * precision
    return Belief(
        reading - error * kept,
        belief.slope + error * turn,
        belief.level_var * kept,
        belief.cross_var * kept,
        max(belief.slope_var - belief.cross_var * turn, 0.0),
    )


@inline
def observe(future: Evidence, reading: Any, noise: float, period: float) -> Evidence:
    """Add a reading of the level, with the variance `noise`, to the evidence of later ones."""
    value, variance, lead, slope, slope_precision = future
    if variance == np.inf:
        return Evidence(reading, noise, 0.0, slope, 0.0)
    # The weighted mean of the two is one observation, and their difference another, of the slope.
    rise, precision = apart(value, reading, period), 1 / (variance + noise)
    share, slope_precision = noise * precision, slope_precision + lead * lead * precision
    if slope_precision:
        slope = slope + (rise - lead * slope) * (lead * precision / slope_precision)
    return Evidence(reading + rise * share, variance * share, lead * share, slope, slope_precision)


@inline
def retrodict(future: Evidence, way: Passage) -> Evidence:
    """What the same evidence says of the state before this passage."""
    value, variance, lead, slope, slope_precision = future
    # The passage's noise disturbs both observations, and `back` parts them again.
    shared = way.cross_var + lead * way.slope_var
    slope_precision /= 1 + slope_precision * way.slope_var
    back = shared * slope_precision
    variance += max(way.level_var + lead * (way.cross_var + shared) - back * shared, 0.0)
    return Evidence(
        value - slope * back,
        variance,
        way.travel + (lead - back) * way.kept,
        slope / way.kept if way.kept else slope,
        slope_precision * way.kept * way.kept,
    )


@inline
def combine(belief: Belief, future: Evidence, period: float) -> Belief:
    """The belief given the evidence too."""
    value, variance, lead, seen_slope, slope_precision = future
    if variance == np.inf:
        return belief
    if belief.level_var == np.inf:
        slope_var = 1 / slope_precision if slope_precision else 0.0
        clarity = square(seen_slope) * slope_precision  # a slope that may be noise is shrunk
        slope = seen_slope * (clarity / (clarity + 4))
        level_var = variance + lead * lead * slope_var
        return Belief(value - lead * slope, slope, level_var, -lead * slope_var, slope_var)
    level, slope, level_var, cross_var, slope_var = _see_slope(belief, future)
    on_level, on_slope = level_var + lead * cross_var, cross_var + lead * slope_var
    precision = 1 / (max(on_level + lead * on_slope, 0.0) + variance)
    error = apart(value, level + lead * slope, period) * precision
    area = max(level_var * slope_var - cross_var * cross_var, 0.0)
    return Belief(
        level + error * on_level,
        slope + error * on_slope,
        (level_var * variance + lead * lead * area) * precision,
        (cross_var * variance - lead * area) * precision,
        (slope_var * variance + area) * precision,
    )


@inline
def log_fit(belief: Belief, future: Evidence, axes: int, period: float) -> float:
    """The log density of the evidence, up to a term that is the same for every belief.

    The misfit is capped, since it cannot choose between beliefs that all fit badly.
    """
    widening = 1 + belief.slope_var * future.slope_precision
    misfit = square(future.slope - belief.slope) * future.slope_precision / widening
    ahead = predict(_see_slope(belief, future), Passage(future.lead, 1.0, 0.0, 0.0, 0.0))
    spread = max(ahead.level_var, 0.0) + future.variance
    misfit += square(apart(future.value, ahead.level, period)) / spread
    return -0.5 * (min(misfit, 12.0) + axes * np.log(widening * spread))


@inline
def _see_slope(belief: Belief, future: Evidence) -> Belief:
    level, slope, level_var, cross_var, slope_var = belief
    kept = 1 / (1 + slope_var * future.slope_precision)
    precision = future.slope_precision * kept
    error = (future.slope - slope) * precision
    return Belief(
        level + error * cross_var,
        slope + error * slope_var,
        max(level_var - cross_var * cross_var * precision, 0.0),
        cross_var * kept,
        slope_var * kept,
    )


@inline
def blend(one: Belief, other: Belief, share: float, period: float) -> Belief:
    """The moments of a mixture in which `other` has this share."""
    rise, turn, kept = apart(other.level, one.level, period), other.slope - one.slope, 1 - share
    both = rise.real * turn.real + rise.imag * turn.imag
    return Belief(
        one.level + rise * share,
        one.slope + turn * share,
        kept * one.level_var + share * (other.level_var + kept * square(rise)),
        kept * one.cross_var + share * (other.cross_var + kept * both),
        kept * one.slope_var + share * (other.slope_var + kept * square(turn)),
    )
