"""The default model: any one sensor, with nothing to set."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.engines.adaptive import trend
from streamsmc.engines.adaptive.engine import TunedSmoother
from streamsmc.engines.adaptive.simulation import simulate_trend
from streamsmc.math.compiling import kernel

_COLUMNS = np.array([len(trend.REGIMES), len(trend.REGIMES) + 1, trend.OUTLIER, trend.JUMP])


@dataclass(frozen=True)
class Sensor:
    """A level and its slope per unit of time, read with noise, outliers and real jumps.

    It learns the noise and the drift as it goes. `outlier` is the probability that a reading was
    one, and `jump` that the level jumped just before it. The optional input `accuracy` is the std
    of a reading's noise.

    >>> import streamsmc as smc
    >>> ys = [85, 21.0, 21.1, 20.9, 21.0, 21.1, 26.0, 26.1, 25.9, 26.0]
    >>> smc.smooth(Sensor(), ys, seed=1).columns()["level"].round().tolist()
    [21.0, 21.0, 21.0, 21.0, 21.0, 21.0, 26.0, 26.0, 26.0, 26.0]
    """

    state_names = ("level", "slope", "outlier", "jump")
    input_names = ("accuracy",)
    inputs_optional = True
    default_particles = 16

    def _engine(self, options: Options, seed: int) -> TunedSmoother:
        return _Engine(self, options, seed)

    def _simulate(self, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
        states, ys = simulate_trend(_Engine.trend, trend.Tuning(), times, inputs, seed)
        return states[:, _COLUMNS], ys


@kernel
def _as_they_are(steps: np.ndarray) -> None:
    pass


@kernel
def _pick(score: float, found: np.ndarray, out: np.ndarray) -> None:
    for t, statistic, k in np.ndindex(out.shape):
        out[t, statistic, k] = found[t, statistic, _COLUMNS[k]]


class _Engine(TunedSmoother):
    names, observation_size, trend = Sensor.state_names, 1, trend.Trend()
    read, write = _as_they_are, _pick

    def states(self, found: np.ndarray) -> np.ndarray:
        return found[..., _COLUMNS]
