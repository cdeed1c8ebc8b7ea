"""The grid that suits a model, and the bridge for a linear Gaussian transition."""

from typing import Any

import numpy as np

from streamsmc.core.bridges import Course, EmpiricalBridge, Spans
from streamsmc.core.grid import Grid, seconds_of
from streamsmc.engines.gaussian.laws import is_gaussian
from streamsmc.engines.gaussian.linearity import is_linear
from streamsmc.engines.gaussian.transitions import linear_transitions
from streamsmc.engines.particle.simulation import simulate
from streamsmc.modeling.compiled import DT, INDEX, INPUTS, TIME, CompiledModel

_TRIAL_STEPS = 200
_PLAUSIBLE = 4.0  # stds of the process noise


def grid_for(smoother: Any, every: Any, interval: float | None, learns: bool) -> Grid:
    """A model may have `_courses`, which maps the names of its components to how they move."""
    model, seconds = smoother.model, seconds_of(every)
    known = getattr(model, "_courses", None)
    courses = [(known or {}).get(name, Course()) for name in smoother.names]
    if known is None and not _moves_with_time(model, len(smoother.input_names)):
        raise ValueError(
            f"every needs a model whose state moves with the time that passes, as by step.dt; "
            f"{type(model).__name__} takes one step for each reading, so has no state between them"
        )
    if not hasattr(model, "_engine"):
        compiled = CompiledModel(model)
        if (circles := compiled.outline.circles).any():
            courses = [
                Course(least, period=turn) if turn else Course() for turn, least in circles.T
            ]
        elif (
            not (smoother.input_names or learns)
            and is_gaussian(compiled.outline.laws["transition"])
            and is_linear(compiled, "transition")
        ):
            return Grid(seconds, interval, LinearBridge(compiled), courses)
    return Grid(seconds, interval, EmpiricalBridge(courses), courses)


def _moves_with_time(model: Any, input_count: int) -> bool:
    """Whether some component moves far less when no time passes, or none moves at all."""
    inputs = np.ones((_TRIAL_STEPS, input_count)) if input_count else None
    still, moving = (
        np.nansum(np.abs(np.diff(simulate(model, times, inputs=inputs, seed=0)[0], axis=0)), axis=0)
        for times in (np.zeros(_TRIAL_STEPS), np.arange(_TRIAL_STEPS))
    )
    return bool((still < 0.1 * moving).any() or not still.any())


class LinearBridge:
    """Conditions x = A₁ a + noise on b = A₂ x + noise, where a and b are the states at the ends.

    The mean is exact. So is the variance for a state of one number; with more, the covariances
    between components are not known here, and it is kept no less than that at the ends.
    """

    def __init__(self, model: CompiledModel) -> None:
        self._model, self._step_size = model, INPUTS + model.outline.observation_size
        self.state: dict[str, np.ndarray] = {}

    def observe(self, times: np.ndarray, means: np.ndarray, stds: np.ndarray) -> np.ndarray:
        return np.empty((len(times), 0))

    def between(self, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        (before, after), (early, late) = spans.means, spans.variances
        ahead, first, first_noise = self._transitions(spans.time, spans.time - spans.start, before)
        expected, second, noise = self._transitions(spans.end, spans.end - spans.time, ahead)
        cross, whole = first_noise @ second.mT, second @ first
        noise = noise + second @ cross
        spread = np.sqrt(_diagonal(noise))
        scale = np.where(spread > 0, spread, 1.0)[:, None]
        gain = cross / scale @ np.linalg.pinv(np.nan_to_num(noise / scale / scale.mT)) / scale

        # Estimates made at different times may differ by more than the noise allows. The gain
        # would magnify that part, so it is shared out evenly.
        miss = after - expected
        plausible = np.clip(miss, -_PLAUSIBLE * spread, _PLAUSIBLE * spread)
        mean = ahead + _apply(gain, plausible) + spans.share * (miss - plausible)

        # The smoother's recursion, early = G Q / A + G² late, gives each covariance G late.
        decay, root = _diagonal(whole), np.sqrt(early * late)
        with np.errstate(all="ignore"):
            ratio = spread**2 / (2 * np.abs(decay) * root)
            joint = np.nan_to_num(np.sign(decay) * root / (ratio + np.hypot(ratio, 1.0)))
        rest = first - gain @ whole
        variance = _diagonal(first_noise - gain @ cross.mT) + _apply(rest**2, early)
        variance += _apply(gain**2, late) + 2 * _apply(rest * gain, joint)
        return mean, np.maximum(variance - early - spans.share * (late - early), 0.0)

    def _transitions(
        self, times: np.ndarray, lengths: np.ndarray, states: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        steps = np.full((len(times), self._step_size), np.nan)
        steps[:, INDEX], steps[:, TIME], steps[:, DT] = 1.0, times, lengths
        return linear_transitions(self._model, steps, states)


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices * vectors[:, None]).sum(axis=2)
