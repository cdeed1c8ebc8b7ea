"""A stream that is past its opening, as kernels: tune, filter, smooth and report."""

from typing import NamedTuple

import numpy as np

from streamsmc.core.engine import LOWER, MEAN, STD, UPPER
from streamsmc.engines.adaptive import trend
from streamsmc.engines.adaptive.tuner import OBSERVATION, RANGE, READING
from streamsmc.math.arrays import assign
from streamsmc.math.compiling import inline, kernel
from streamsmc.math.partials import Partial, invoke
from streamsmc.modeling.compiled import INPUTS

LINEAR = len(trend.REGIMES)  # the first linear component; each axis has a level, then a slope
_DOUBT = 1.05  # widens every band: the trend takes its sizes as known, and they are estimates


class Stages(NamedTuple):
    """What comes before and after the trend's own filter and smoother."""

    read: Partial  # (steps): changes them into readings for the tuner
    tune: Partial  # (readings, steps, watchful)
    write: Partial  # (found, out): the model's summaries from the trend's
    steps: np.ndarray  # the trend's ring of them
    log_units: np.ndarray  # what the unit takes off the likelihood: now, and before the opening


@kernel
def advance(stages: Stages, inner: Partial, steps: np.ndarray, out: np.ndarray) -> int:
    """Take in steps until the stream needs another unit. Returns how many are left."""
    readings = steps.copy()
    invoke(stages.read, (readings,))
    tuned = np.empty((len(steps), OBSERVATION + steps.shape[1] - READING))
    count = invoke(stages.tune, (readings, tuned, True))
    follow(stages, inner, tuned[:count], out[:count])
    return len(steps) - count


@kernel
def follow(stages: Stages, inner: Partial, steps: np.ndarray, out: np.ndarray) -> None:
    """Filter steps that are tuned already."""
    found = np.zeros((len(out), 5, _width(steps)))
    invoke(inner, (steps, found))
    report(stages, found, steps, out)
    for step in steps:
        for value in step[OBSERVATION:]:
            stages.log_units[0] += np.log(step[INPUTS + trend.UNIT]) if value == value else 0.0


@kernel
def smooth(stages: Stages, inner: Partial, first: int, count: int, out: np.ndarray) -> None:
    found, steps = smooth_trend(stages, inner, first, first + len(out), count)
    report(stages, found[: len(out)], steps, out)


@kernel
def smooth_trend(
    stages: Stages, inner: Partial, first: int, stop: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The trend's summaries and steps, from `first` to `stop` itself if there is such a step."""
    ring, rows = stages.steps, min(stop + 1, count) - first
    found, steps = np.zeros((rows, 5, _width(ring))), np.empty((rows, ring.shape[1]))
    invoke(inner, (first, count, found))
    for row in range(rows):
        assign(steps[row], ring[(first + row) % len(ring)])
    _share_jumps(found, steps)
    return found, steps


@kernel
def report(stages: Stages, found: np.ndarray, steps: np.ndarray, out: np.ndarray) -> None:
    _rescale(found, steps)
    invoke(stages.write, (found, out))


@inline
def _width(steps: np.ndarray) -> int:
    return LINEAR + 2 * (steps.shape[1] - OBSERVATION)


@kernel
def _share_jumps(found: np.ndarray, steps: np.ndarray) -> None:
    """A jump just after an outlier may as well have come just before it, which `Trend` rules out.

    So the level at such an outlier is a mixture of those on either side of the jump. An outlier's
    density falls as one over its size, which sets the shares.
    """
    for t in range(len(found) - 1):
        if min(found[t, MEAN, trend.OUTLIER], found[t + 1, MEAN, trend.JUMP]) < 0.25:
            continue
        before = after = 0.0
        for k in range(LINEAR, found.shape[2], 2):
            reading = steps[t, OBSERVATION + (k - LINEAR) // 2]
            before += abs(reading - found[t, MEAN, k])
            after += abs(reading - found[t + 1, MEAN, k])
        share = before / (before + after)
        for k in range(LINEAR, found.shape[2] if share > 0.1 else 0, 2):
            move = found[t + 1, MEAN, k] - found[t, MEAN, k]
            found[t, MEAN, k] += share * move
            found[t, STD, k] = np.sqrt(found[t, STD, k] ** 2 + share * (1 - share) * move * move)
            found[t, LOWER, k] = min(found[t, LOWER, k], found[t + 1, LOWER, k])
            found[t, UPPER, k] = max(found[t, UPPER, k], found[t + 1, UPPER, k])


@kernel
def _rescale(found: np.ndarray, steps: np.ndarray) -> None:
    """Widen each level by its step's blur, and leave the working unit."""
    for t in range(len(found)):
        unit, blur = steps[t, INPUTS + trend.UNIT], steps[t, INPUTS + trend.BLUR]
        for k in range(LINEAR, found.shape[2]):
            mean, std = found[t, MEAN, k], found[t, STD, k]
            mean = 0.0 if abs(mean) < 0.1 / RANGE else mean  # a stream of zeros reads as zero
            blurred = std > 0 and blur > 0 and (k - LINEAR) % 2 == 0
            stretch = _DOUBT * (np.hypot(std, blur) / std if blurred else 1.0)
            found[t, MEAN, k], found[t, STD, k] = mean * unit, std * stretch * unit
            for end in (LOWER, UPPER):
                found[t, end, k] = (mean + (found[t, end, k] - mean) * stretch) * unit
