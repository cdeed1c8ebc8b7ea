"""Any model, with its state moved only once in several readings."""

import dataclasses
from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.steps import series_steps
from streamsmc.engines.multirate.engine import MultirateSmoother
from streamsmc.engines.multirate.grid import control_weights, interpolate
from streamsmc.engines.multirate.kernels import control_step
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.definition import check_model, require_plain

_CONTROL, _READING = 101, 102


@dataclasses.dataclass(frozen=True)
class Multirate:
    """`model`, with its state interpolated between control points that are `every` readings apart.

    `transition` goes from one point to the next. Its `step.index` counts points, and its `time` and
    `dt` count readings. `observation` sees each reading's own step, and the interpolated state.

    >>> import streamsmc as smc
    >>> slow = Multirate(smc.models.Level(drift=0.1, initial_std=5), every=10)
    >>> smc.smooth(slow, [3.0] * 50, seed=1).mean[25].round()
    array([3.])

    Args:
        interpolation: "hold", "linear", or "spline" for a cubic B-spline.
    """

    model: Any
    every: int
    interpolation: str = "linear"

    def __post_init__(self) -> None:
        check_model(self.model)
        require_plain(self.model, "Multirate")
        control_weights(self.every, self.interpolation)

    @property
    def default_particles(self) -> int:
        return getattr(self.model, "default_particles", 1000)

    @property
    def inputs_optional(self) -> bool:
        return getattr(self.model, "inputs_optional", False)

    def _engine(self, options: Options, seed: int) -> MultirateSmoother:
        return MultirateSmoother(self, options, seed)

    def _simulate(self, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        compiled, grid = CompiledModel(self.model), control_weights(self.every, self.interpolation)
        outline, span = compiled.outline, grid.shape[1]
        steps = series_steps(self, outline, None, times, inputs)
        ys = np.zeros((len(steps), outline.observation_size))
        controls = [np.zeros((len(outline.names), 1))]
        for k in range((len(steps) - 1) // self.every + span if len(steps) else 0):
            step = control_step(steps[max(k - span + 1, 0) * self.every], k, self.every)
            role = "transition" if k else "initial"
            controls.append(compiled.draw(role, step, controls[-1], derive(seed, k, _CONTROL)))
        states = interpolate(np.array(controls)[1:], grid, 0, len(steps))
        for t, step in enumerate(steps):
            ys[t] = compiled.draw("observation", step, states[t], derive(seed, t, _READING))[:, 0]
        return states[..., 0], ys
