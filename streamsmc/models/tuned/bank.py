"""A bank of Kalman filters, each with its own guess at how fast the signal moves.

Every filter follows a level and a slope. Its drifts are fixed multiples of its noise variance,
which it learns from its own errors, so nothing depends on the readings' scale. It steps over
outliers and follows jumps by a quick greedy rule. Its score is a fading log-likelihood.
"""

import numpy as np

from streamsmc.math import exp, log, sqrt
from streamsmc.math.compiling import kernel
from streamsmc.models.tuned.survey import square

# Over one pace and relative to the noise, the level's variance grows by DRIFT and the slope's by
# SWAY. The filters cover 16 bandwidths, each as four blends from a smooth curve to a random walk.
_BANDWIDTH = np.tile(np.geomspace(0.002, 6.0, 16), 4)
DRIFT = _BANDWIDTH**2 * np.repeat([0.0, 0.5, 1.0, 1.0], 16)
SWAY = _BANDWIDTH**4 * np.repeat([1.0, 0.1, 1e-3, 1e-7], 16)
SIZE = len(DRIFT)

_NOISE_MEMORY, _SHORT_MEMORY, _SCORE_MEMORY = 200.0, 8.0, 1000.0
_FURTHEST_BEHIND = 20.0  # in log-likelihood, so that any filter can take over soon
_OUTLIER, _JUMP = 0.018, 0.15  # prior weights: of an outlier, and that the last one was a jump
_LOST = 3  # unexplained readings in a row, after which a filter starts again

BANK = np.dtype(
    [
        *[(name, "c16", SIZE) for name in ("level", "slope", "miss")],
        # The covariance of level and slope, in units of `noise`, which is a variance.
        *[(name, "f8", SIZE) for name in ("level_var", "cross_var", "slope_var", "noise")],
        *[(name, "f8", SIZE) for name in ("memory", "misses", "score")],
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
        error, misses, total = z - bank["level"][i], bank["misses"][i], level_var + variance
        share, precision = 1 / total, 1 / (total * noise)
        misfit = square(error) * precision
        # Three densities, each over the peak of the first.
        usual = exp(-0.5 * misfit)
        jumped = exp(-0.25 * square(error - bank["miss"][i]) * precision) * _JUMP
        jumped *= (0.5 if axes == 2 else 0.7) if misses else 0.0
        wild = _OUTLIER / (100 + misfit if axes == 2 else sqrt(100 + misfit))
        bank["score"][i] += log(
            (usual + jumped + wild) * (precision if axes == 2 else sqrt(precision))
        )

        fits = usual >= max(jumped, wild)
        jumps = (jumped > wild) & (not fits)
        lost = (misses + 1 >= _LOST) & (not fits) & (not jumps)
        gain = share if fits else 0.0
        level, slope = bank["level"][i] + error * (level_var * gain), bank["slope"][i]
        level = z - (error - bank["miss"][i]) * 0.5 if jumps else level
        bank["level"][i] = z if lost else level
        bank["slope"][i] = change * (1 / gap) if lost else slope + error * (cross_var * gain)
        slope_var = max(bank["slope_var"][i] - cross_var * cross_var * gain, 0.0)
        bank["slope_var"][i] = 2 * variance / (gap * gap) if lost else slope_var
        kept = variance * share if fits else 1.0
        bank["level_var"][i] = variance if jumps | lost else level_var * kept
        bank["cross_var"][i] = 0.0 if jumps | lost else cross_var * kept
        bank["miss"][i], bank["misses"][i] = error, 0.0 if fits | jumps | lost else misses + 1
        memory = bank["memory"][i] = min(bank["memory"][i] + 1, _NOISE_MEMORY)
        bank["noise"][i] = noise + (noise * (misfit / axes - 1) / memory if fits else 0.0)


@kernel
def confine(bank: np.void, quartiles: np.ndarray, least: float) -> None:
    """Keep each noise above the std `least`, and within what the survey's quartiles allow.

    A noise that breaks the survey's bounds has changed, so it is learnt again with a short memory.
    """
    low = (quartiles[0] / 1.4) ** 2
    high = (quartiles[1] / 0.25) ** 2 if quartiles[1] else np.inf
    for i in range(SIZE):
        noise = bank["noise"][i]
        allowed = min(max(noise, low / (1 + DRIFT[i] / 3 + SWAY[i] / 9)), high)
        bank["memory"][i] = bank["memory"][i] if allowed == noise else _SHORT_MEMORY
        bank["noise"][i] = max(allowed, least * least)


@kernel
def forget(bank: np.void) -> int:
    """Age the scores, set the best at 0, and return which filter has it."""
    scores, best = bank["score"], 0
    for i in range(SIZE):
        best = i if scores[i] > scores[best] else best
    peak = scores[best]
    for i in range(SIZE):
        scores[i] = max((scores[i] - peak) * (1 - 1 / _SCORE_MEMORY), -_FURTHEST_BEHIND)
    return best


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


_DRIFT_STD, _SWAY_STD = np.sqrt(DRIFT), np.sqrt(SWAY)
