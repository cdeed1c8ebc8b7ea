"""Series with the events that the engine expects, and fixed sizes."""

from typing import Any, NamedTuple

import numpy as np

from streamsmc.core.steps import StepMaker
from streamsmc.modeling.compiled import DT, INPUTS


class Sizes(NamedTuple):
    """Stds over one pace, which is the mean time between readings, and chances at one reading."""

    noise: float = 1.0
    drift: float = 0.02  # of the level
    sway: float = 0.003  # of the slope
    slope: float = 0.01  # at the start
    reach: float = 15.0  # of an outlier or a jump
    turn: float = 0.3  # of a sudden change of slope
    outliers: float = 0.02
    jumps: float = 0.003
    turns: float = 0.001


class Series(NamedTuple):
    """`level`, `slope` and `readings` have a column for each axis."""

    level: np.ndarray
    slope: np.ndarray
    outlier: np.ndarray
    jump: np.ndarray
    readings: np.ndarray


def simulate(
    sizes: Sizes, axes: int, times: Any, inputs: Any, seed: int, per_accuracy: float = 1.0
) -> Series:
    """A reading's accuracy, where given, sets its noise."""
    steps = StepMaker(1, ("accuracy",), True).many(np.zeros(len(times)), times, inputs, 0, 0.0)
    gaps, accuracy = steps[:, DT, None], steps[:, INPUTS, None]
    pace = gaps[1:].mean() if gaps.any() else 1.0
    paces, rng = gaps / pace, np.random.default_rng(seed % 2**64)
    chances = np.hstack([sizes.outliers + 0 * paces, sizes.jumps * paces, sizes.turns * paces])
    outlier, jump, turn = (rng.random(chances.shape) < chances).T[:, :, None]
    bend, bow, wander, error = rng.normal(size=(4, len(steps), axes))

    turning = sizes.sway**2 * paces + turn * sizes.turn**2
    bends = bend * np.sqrt(turning)
    bends[:1] = sizes.slope * bend[:1]
    slope = np.cumsum(bends, axis=0)
    shifts = wander * np.sqrt(sizes.drift**2 * paces + jump * sizes.reach**2)
    level = np.cumsum((slope - bends / 2 + bow * np.sqrt(turning / 12)) * paces + shifts, axis=0)
    noise = np.where(accuracy > 0, accuracy * per_accuracy, sizes.noise)
    readings = level + error * np.where(outlier, np.maximum(sizes.reach, 10 * noise), noise)
    return Series(level, slope / pace, outlier[:, 0], jump[:, 0], readings)
