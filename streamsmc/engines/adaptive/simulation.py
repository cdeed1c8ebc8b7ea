"""Series drawn from a `Trend` with fixed sizes."""

from typing import Any

import numpy as np

from streamsmc.core.steps import StepMaker
from streamsmc.engines.adaptive.trend import NOISE, PACE, TREND, Tuning
from streamsmc.engines.particle.simulation import simulate
from streamsmc.modeling.compiled import DT, INPUTS, TIME


def simulate_trend(
    trend: Any, sizes: Tuning, times: Any, inputs: Any, seed: int, per_accuracy: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """The pace is that of `times`. A reading's accuracy, where given, sets its noise."""
    steps = StepMaker(1, ("accuracy",), True).many(np.zeros(len(times)), times, inputs, 0, 0.0)
    tuning, accuracy = np.tile(sizes, (len(steps), 1)), steps[:, INPUTS]
    tuning[:, NOISE] = np.where(accuracy > 0, accuracy * per_accuracy, sizes.noise)
    if steps[:, DT].any():
        tuning[:, PACE] = steps[1:, DT].mean()
    tuning[:, TREND] /= tuning[:, PACE]
    return simulate(trend, steps[:, TIME], inputs=tuning, seed=seed)
