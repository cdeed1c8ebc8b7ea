"""Drawing a series from a variable-rate model."""

from typing import Any

import numpy as np

from streamsmc.core.steps import series_steps
from streamsmc.engines.variable_rate.compiled import CompiledKnots
from streamsmc.engines.variable_rate.filter import draw_first, project
from streamsmc.engines.variable_rate.segments import describe
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import DT, TIME
from streamsmc.modeling.kernels import run


def simulate(model: Any, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    compiled = CompiledKnots(model)
    steps = series_steps(model, compiled.outline, None, times, inputs)
    states = np.zeros((len(steps), len(compiled.outline.names), 1))
    ys = np.zeros((len(steps), compiled.observation_size))
    if hasattr(model, "paced") and steps[:, DT].any():
        compiled = CompiledKnots(model.paced(float(steps[steps[:, DT] > 0, DT][0])))
    laws = compiled.laws(steps[:1, TIME].copy(), 0, "simulate")
    cloud, observe = np.zeros((2, compiled.width, 1)), laws.loops["observe"][0]
    for t, step in enumerate(steps):
        if not t:
            draw_first(compiled, laws, step, cloud, derive(seed, t, 0))
        project(laws, cloud, step, derive(seed, t, 1))
        describe(laws, step, cloud, states[t])
        run(observe, laws.parameters, step, cloud, ys[t], laws.scratch[:1], derive(seed, t, 2))
    return states[:, :, 0], ys
