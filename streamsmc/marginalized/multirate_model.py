"""Any model, with its state moved only once in several readings."""

import dataclasses
from typing import Any

import numpy as np

from streamsmc.filtering.engine import Options
from streamsmc.filtering.steps import StepMaker
from streamsmc.marginalized.multirate import interpolate, knot_weights
from streamsmc.marginalized.multirate_engine import MultirateEngine, knot_step
from streamsmc.math.random import derive
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.definition import check_model, require

_KNOT, _READING = 101, 102


@dataclasses.dataclass(frozen=True)
class Multirate:
    """`model`'s state lives on knots, `every` readings apart, and is interpolated between them.

    `transition` goes from knot to knot. Its `step.index` counts knots, and its `time` and `dt`
    count readings. `observation` sees each reading's own step, and the interpolated state.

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
        methods = ("initial(self)", "transition(self, x, step)", "observation(self, x, step)")
        require(type(self.model), *methods)
        knot_weights(self.every, self.interpolation)

    @property
    def inputs_optional(self) -> bool:
        return getattr(self.model, "inputs_optional", False)

    def _engine(self, options: Options, seed: int) -> MultirateEngine:
        return MultirateEngine(self, options, seed)

    def _simulate(self, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        compiled, grid = CompiledModel(self.model), knot_weights(self.every, self.interpolation)
        outline, span = compiled.outline, grid.shape[1]
        ys = np.zeros((len(times), outline.observation_size))
        maker = StepMaker(outline.observation_size, outline.input_names, self.inputs_optional)
        steps, knots = maker.many(ys, times, inputs, 0, 0.0), [np.zeros((len(outline.names), 1))]
        for k in range((len(steps) - 1) // self.every + span if len(steps) else 0):
            step = knot_step(steps[max(k - span + 1, 0) * self.every], k, self.every)
            role = "transition" if k else "initial"
            knots.append(compiled.draw(role, step, knots[-1], derive(seed, k, _KNOT)))
        states = interpolate(np.array(knots)[1:], grid, 0, len(steps))
        for t, step in enumerate(steps):
            ys[t] = compiled.draw("observation", step, states[t], derive(seed, t, _READING))[:, 0]
        return states[..., 0], ys
