"""A bank of Kalman filters, each with its own guess at how fast the calm signal moves.

Every filter follows a level and a slope. Its drifts are fixed multiples of its noise variance,
which it learns from its own errors, so nothing depends on the readings' scale. Its score is a
fading log-likelihood. The bank hears only readings that were believed, and is told of events.
"""

from typing import Any

import numpy as np

from streamsmc.engines.adaptive import small
from streamsmc.engines.adaptive.kalman import apart, square
from streamsmc.engines.adaptive.layout import FILTERS
from streamsmc.math import exp, log, sqrt
from streamsmc.math.compiling import callee, inline

# Over one pace and relative to the noise, the level's variance grows by DRIFT and the slope's by
# SWAY. Each of four blends, from a smooth curve to a random walk, spans a range of bandwidths.
_RANGES = [(0.004, 2.5, 16), (0.02, 1.5, 12), (0.04, 3.0, 9), (0.005, 5.0, 11)]
_SMOOTH = _RANGES[0][2]  # how many filters have no drift of the level
_BANDWIDTH = np.concatenate([np.geomspace(*span) for span in _RANGES])
_BLEND = np.repeat(range(4), [count for *_, count in _RANGES])
DRIFT = _BANDWIDTH**2 * np.array([0.0, 0.8, 1.0, 1.0])[_BLEND]
SWAY = _BANDWIDTH**4 * np.array([1.0, 0.05, 1e-3, 1e-7])[_BLEND]
_DRIFT_STD, _SWAY_STD = np.sqrt(DRIFT), np.sqrt(SWAY)
_ROUGHNESS = 1 + DRIFT / 2 + SWAY / 6  # half the variance of a change, over the noise's

_NOISE_MEMORY, _SHORT_MEMORY, _SCORE_MEMORY = 200.0, 4.0, 1000.0
_FURTHEST_BEHIND = 20.0  # in log-likelihood, so that any filter can take over soon
_WORST_LOSS = 3.0  # at one reading, so that no single event can change the leader
_LOST = 20.0  # the squared error, in variances, beyond which a filter moves to the reading


@inline
def start(bank: Any, level: Any, noise: float, slope_var: float, pace: float) -> None:
    """Begin from these variances of a reading and of the slope."""
    bank.memory, bank.misfit, bank.silence = 1.0, 1.0, 0.0
    for i in range(FILTERS):
        bank.level[i], bank.noise[i], bank.level_var[i] = level, noise / _ROUGHNESS[i], 1.0
        bank.slope[i], bank.cross_var[i], bank.score[i] = 0 * level, 0.0, 0.0
        bank.slope_var[i] = slope_var / bank.noise[i] + 10 * SWAY[i] ** 0.75 / pace**2


@inline
def predict(bank: Any, pace: float) -> None:
    """Carry every filter over the time since the last reading that it heard."""
    dt, bank.silence = bank.silence, 0.0
    paces = dt / pace
    for i in range(FILTERS):
        sway, slope_var = SWAY[i] * paces / (pace * pace), bank.slope_var[i]
        growth = 2 * bank.cross_var[i] + dt * (slope_var + sway / 3)
        bank.level[i] += bank.slope[i] * dt
        bank.level_var[i] += dt * growth + DRIFT[i] * paces
        bank.cross_var[i] += dt * (slope_var + sway / 2)
        bank.slope_var[i] += sway


@inline
def move(bank: Any, reading: Any, variance: float, turn: float) -> None:
    """The level jumped to this reading. `turn` is the variance that the slope gained."""
    for i in range(FILTERS):
        bank.level[i], bank.level_var[i], bank.cross_var[i] = reading, variance, 0.0
        bank.slope_var[i] += turn / bank.noise[i]


@callee
def update(bank: Any, settings: Any, reading: Any, variance: float, least: float) -> None:
    """Take in a reading with this relative `variance`. No noise variance falls below `least`."""
    axes, period = settings.axes, settings.period
    bank.memory = min(bank.memory + 1, _NOISE_MEMORY)
    gains, misfits = small.zeros(FILTERS), small.zeros(FILTERS)
    rate = 1 / bank.memory
    for i in range(FILTERS):
        level_var, cross_var, noise = bank.level_var[i], bank.cross_var[i], bank.noise[i]
        error, spread = apart(reading, bank.level[i], period), level_var + variance
        misfit = square(error) / (spread * noise * axes)
        misfits[i] = min(misfit, _LOST)
        gains[i] = -0.5 * axes * (misfits[i] + log(spread * noise))
        level_var += (misfit - misfits[i]) * spread
        share = 1 / (level_var + variance)
        bank.level[i] = reading - error * (variance * share)
        bank.slope[i] += error * (cross_var * share)
        bank.level_var[i] = level_var * variance * share
        bank.cross_var[i] = cross_var * variance * share
        bank.slope_var[i] = max(bank.slope_var[i] - cross_var * cross_var * share, 0.0)
        bank.noise[i] = max(noise * (1 + (misfits[i] - 1) * rate), least)

    # A run of errors that are all too large or too small means that the noise has changed.
    bank.misfit += 0.1 * (misfits[_rank(bank, gains, settings.counter)] - bank.misfit)
    if not 0.2 < bank.misfit < 4:
        bank.memory = min(bank.memory, _SHORT_MEMORY) if bank.misfit > 0.03 else 0.0


@callee
def agree(bank: Any) -> None:
    """Average by score the variances of a reading, and of level's and slope's change in a pace."""
    total = noise = drift = sway = 0.0
    for i in range(FILTERS):
        weight = np.float64(exp(bank.score[i]))
        std = weight * sqrt(bank.noise[i])
        total, noise = total + weight, noise + std
        drift, sway = drift + std * _DRIFT_STD[i], sway + std * _SWAY_STD[i]
    bank.calm_noise, bank.calm_drift = (noise / total) ** 2, (drift / total) ** 2
    bank.calm_sway = (sway / total) ** 2


@inline
def _rank(bank: Any, gains: np.ndarray, smooth_only: bool) -> int:
    """Add the latest gains to the fading scores, and return the leader, whose score becomes 0."""
    least, leader = gains[small.argmax(gains)] - _WORST_LOSS, 0
    for i in range(FILTERS):
        gains[i] = bank.score[i] * (1 - 1 / _SCORE_MEMORY) + max(gains[i], least)
    for i in range(_SMOOTH if smooth_only else FILTERS):
        leader = i if gains[i] > gains[leader] else leader
    for i in range(FILTERS):
        barred = smooth_only and i >= _SMOOTH
        bank.score[i] = max(-np.inf if barred else gains[i] - gains[leader], -_FURTHEST_BEHIND)
    return leader
