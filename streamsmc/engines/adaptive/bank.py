"""A bank of Kalman filters, each with its own guess at how fast the signal moves.

Every filter follows a level and a slope. Its drifts are fixed multiples of its noise variance,
which it learns from its own errors, so nothing depends on the readings' scale. It steps over
outliers and follows jumps by a quick greedy rule. Its score is a fading log-likelihood.
"""

import numpy as np

from streamsmc.engines.adaptive.survey import square
from streamsmc.math import exp, log, sqrt
from streamsmc.math.compiling import kernel
from streamsmc.math.reductions import largest

# Over one pace and relative to the noise, the level's variance grows by DRIFT and the slope's by
# SWAY. Each of four blends, from a smooth curve to a random walk, spans a range of bandwidths.
_RANGES = [(0.003, 3.0, 24), (0.01, 2.0, 12), (0.02, 4.0, 12), (0.003, 6.0, 16)]
_BANDWIDTH = np.concatenate([np.geomspace(*span) for span in _RANGES])
_BLEND = np.repeat(range(4), [count for *_, count in _RANGES])
DRIFT = _BANDWIDTH**2 * np.array([0.0, 0.5, 1.0, 1.0])[_BLEND]
SWAY = _BANDWIDTH**4 * np.array([1.0, 0.1, 1e-3, 1e-7])[_BLEND]
SIZE = len(DRIFT)
_DRIFT_STD, _SWAY_STD = np.sqrt(DRIFT), np.sqrt(SWAY)
_ROUGHNESS = 1 + DRIFT / 3 + SWAY / 9  # the variance of the survey's kinks, over the noise's

_NOISE_MEMORY, _SHORT_MEMORY, _SCORE_MEMORY = 200.0, 8.0, 1000.0
_FURTHEST_BEHIND = 20.0  # in log-likelihood, so that any filter can take over soon
_WORST_LOSS = 3.0  # at one reading, so that no single event can change the leader
_OUTLIER, _JUMP = 0.018, 0.1  # prior weights: of an outlier, and that the last one was a jump
_LOST = 3  # unexplained readings in a row, after which a filter starts again

BANK = np.dtype(
    [
        *[(name, "c16", SIZE) for name in ("level", "slope", "miss")],
        # The covariance of level and slope, in units of `noise`, which is a variance.
        *[(name, "f8", SIZE) for name in ("level_var", "cross_var", "slope_var", "noise")],
        *[(name, "f8", SIZE) for name in ("memory", "misses", "gain", "score")],
    ]
)


def start(
    bank: np.void, level: complex, noise: float, spread: float, trend: float, pace: float
) -> None:
    """Begin from these stds of a reading, the level and the slope."""
    bank["level"], bank["noise"], bank["memory"] = level, noise**2, 2
    bank["level_var"] = (spread / noise) ** 2
    bank["slope_var"] = (trend / noise) ** 2 + 10 * SWAY**0.75 / pace**2


@kernel
def predict(bank: np.void, dt: float, pace: float) -> None:
    paces = dt / pace
    for i in range(SIZE):
        sway, slope_var = SWAY[i] * paces / (pace * pace), bank["slope_var"][i]
        growth = 2 * bank["cross_var"][i] + dt * (slope_var + sway / 3)
        bank["level"][i] += bank["slope"][i] * dt
        bank["level_var"][i] += dt * growth + DRIFT[i] * paces
        bank["cross_var"][i] += dt * (slope_var + sway / 2)
        bank["slope_var"][i] += sway


@kernel
def update(
    bank: np.void, z: complex, variance: float, change: complex, gap: float, axes: int
) -> None:
    """Take in a reading with this relative `variance`, which moved by `change` over `gap`."""
    for i in range(SIZE):
        level_var, cross_var, noise = bank["level_var"][i], bank["cross_var"][i], bank["noise"][i]
        error, miss, misses = z - bank["level"][i], bank["miss"][i], bank["misses"][i]
        precision = 1 / ((level_var + variance) * noise)
        misfit, repeat_misfit = square(error) * precision, square(error - miss) * precision
        # The density of the reading under three explanations, each over the peak of the first.
        usual = exp(-0.5 * misfit)
        jumped = exp(-0.25 * repeat_misfit) * (_JUMP if misses else 0.0)
        wild = _OUTLIER / (100 + misfit if axes == 2 else sqrt(100 + misfit))
        peak = precision if axes == 2 else sqrt(precision)
        bank["gain"][i] = log((usual + jumped + wild) * peak)

        fits = usual >= max(jumped, wild)
        jumps = (jumped > wild) & (not fits)
        lost = (misses + 1 >= _LOST) & (not fits) & (not jumps)
        bends = lost & (misfit > repeat_misfit + square(miss) * precision)  # it is pulling away
        share = precision * noise if fits else 0.0
        level = bank["level"][i] + error * (level_var * share)
        slope = bank["slope"][i] + error * (cross_var * share)
        slope_var = max(bank["slope_var"][i] - cross_var * cross_var * share, 0.0)
        kept = variance * share if fits else 1.0
        bank["level"][i] = z if lost else z - (error - miss) * 0.5 if jumps else level
        bank["slope"][i] = change * (1 / gap) if bends else slope
        bank["level_var"][i] = variance if jumps | lost else level_var * kept
        bank["cross_var"][i] = 0.0 if jumps | lost else cross_var * kept
        bank["slope_var"][i] = 2 * variance / (gap * gap) if bends else slope_var
        bank["miss"][i], bank["misses"][i] = error, 0.0 if fits | jumps | lost else misses + 1
        memory = bank["memory"][i] = min(bank["memory"][i] + 1, _NOISE_MEMORY)
        bank["noise"][i] = noise + (noise * (misfit / axes - 1) / memory if fits else 0.0)


@kernel
def confine(bank: np.void, survey: np.void, least: float, leader: int) -> None:
    """Keep each noise above the std `least`, and within the survey's bounds.

    A noise that breaks those bounds has changed, so it is learnt again with a short memory. If the
    leader's has, all filters start level again.
    """
    low, high = survey["bounds"][0] ** 2, max(survey["bounds"][1], least) ** 2
    likely, floor = survey["roughness"] ** 2, least * least
    noise = bank["noise"][leader]
    if noise * _ROUGHNESS[leader] < low or noise > 4 * high:
        for i in range(SIZE):
            bank["score"][i], bank["noise"][i] = 0.0, np.inf
    for i in range(SIZE):
        noise = bank["noise"][i]
        changed = (noise * _ROUGHNESS[i] < low) | (noise > high)
        bank["memory"][i] = _SHORT_MEMORY if changed else bank["memory"][i]
        bank["noise"][i] = max(likely / _ROUGHNESS[i] if changed else noise, floor)


@kernel
def rank(bank: np.void) -> int:
    """Add the latest gains to the fading scores, and return the leader, whose score becomes 0."""
    scores, gains, leader = bank["score"], bank["gain"], 0
    least = largest(gains) - _WORST_LOSS
    for i in range(SIZE):
        scores[i] = scores[i] * (1 - 1 / _SCORE_MEMORY) + max(gains[i], least)
    peak = largest(scores)
    for i in range(SIZE):
        leader = max(leader, i if scores[i] == peak else 0)
        scores[i] = max(scores[i] - peak, -_FURTHEST_BEHIND)
    return leader


@kernel
def consensus(bank: np.void) -> tuple[float, float, float]:
    """The stds of a reading, and of the level's and slope's change in a pace, averaged by score."""
    total = noise = drift = sway = 0.0
    for i in range(SIZE):
        weight = exp(bank["score"][i])
        std = weight * sqrt(bank["noise"][i])
        total, noise = total + weight, noise + std
        drift, sway = drift + std * _DRIFT_STD[i], sway + std * _SWAY_STD[i]
    return noise / total, drift / total, sway / total
