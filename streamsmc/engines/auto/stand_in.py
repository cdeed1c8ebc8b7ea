"""Answering for a model with the engine of another, which describes the same process."""

from typing import Any

import numpy as np

from streamsmc.core.engine import ALARMS, new_summaries


class StandIn:
    """The last components of the engine's estimates are the model's, which `names` names."""

    def __init__(self, model: Any, engine: Any, names: tuple[str, ...]) -> None:
        self.model, self.names, self._engine = model, names, engine
        self._own = slice(-len(names), None)

    def __getattr__(self, name: str) -> Any:
        """Whatever else the engine has, apart from kernels, which would fill other columns."""
        if name in ("kernels", "_engine"):
            raise AttributeError(name)
        return getattr(self._engine, name)

    def filter(self, steps: np.ndarray, summaries: np.ndarray) -> None:
        self._engine.filter(steps, whole := new_summaries(len(summaries), len(self._engine.names)))
        summaries[:] = self._select(whole)

    def smooth(self, first: int, stop: int, count: int) -> np.ndarray:
        return self._select(self._engine.smooth(first, stop, count))

    def predict(self, steps: np.ndarray) -> np.ndarray:
        return self._select(self._engine.predict(steps))

    def paths(self, first: int, stop: int, count: int) -> np.ndarray:
        return self._engine.paths(first, stop, count)[..., self._own]

    def particles(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        draws, weights = self._engine.particles(first, stop, count)
        return draws[..., self._own], weights

    def diagnose(self, first: int, stop: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        covs, errors = self._engine.diagnose(first, stop, count)
        return covs[:, self._own, self._own], errors[:, self._own]

    def _select(self, whole: np.ndarray) -> np.ndarray:
        summaries = whole[..., self._own].copy()
        summaries[:, ALARMS, 0] = whole[:, ALARMS, 0]
        return summaries
