"""Drawing a series from a model."""

import numbers
from typing import Any

import numpy as np

from streamsmc.core.steps import series_steps
from streamsmc.math.compiling import kernel
from streamsmc.math.random import derive, resolve_seed
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.definition import check_model
from streamsmc.modeling.kernels import run

_STATE, _OBSERVATION = 101, 102


def simulate(
    model: Any, times: Any, *, inputs: Any = None, seed: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """States and observations, each [step, component], at the given times or at 0 to times - 1."""
    check_model(model)
    if isinstance(times, numbers.Integral):
        if times < 0:
            raise ValueError(f"times is {times}; it must be a count of 0 or more, or the times")
        times = np.arange(int(times))
    if hasattr(model, "_simulate"):  # a kind of model that brings its own engine
        return model._simulate(times, inputs, resolve_seed(seed))
    return simulate_loops(CompiledModel(model), times, inputs, resolve_seed(seed))


def simulate_loops(
    compiled: CompiledModel, times: Any, inputs: Any, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    steps = series_steps(compiled.model, compiled.outline, None, times, inputs)
    states = np.zeros((len(steps), len(compiled.outline.names)))
    observations = np.zeros((len(steps), compiled.outline.observation_size))
    loops = tuple(compiled.address("draw", r) for r in ("initial", "transition", "observation"))
    _simulate(loops, compiled.parameters, steps, seed, states, observations)
    return states, observations


@kernel
def _simulate(
    loops: tuple[int, int, int],
    parameters: np.ndarray,
    steps: np.ndarray,
    seed: int,
    states: np.ndarray,
    observations: np.ndarray,
) -> None:
    initial, transition, observation = loops
    one = np.empty(1)
    for t in range(len(steps)):
        law, step, state = transition if t else initial, steps[t], states[t]
        run(law, parameters, step, states[t - 1], state, one, derive(seed, t, _STATE))
        key = derive(seed, t, _OBSERVATION)
        run(observation, parameters, step, state, observations[t], one, key)
