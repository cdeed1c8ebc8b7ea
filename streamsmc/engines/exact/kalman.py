"""The exact engine for linear Gaussian models."""

from typing import Any

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.snapshots import Arrays, Stored
from streamsmc.engines.gaussian.engine import GaussianSmoother
from streamsmc.engines.gaussian.laws import ROLES, is_gaussian
from streamsmc.engines.gaussian.stages import Filter
from streamsmc.math.linalg import cholesky
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.errors import mistake


@np.errstate(all="ignore")
def _take_square_roots(engine: Any, stored: Stored) -> Arrays:
    """Version 1 held covariances and forecasts, and no history."""
    old = stored.arrays
    new = {name: np.zeros_like(array) for name, array in engine.state.items()}
    new |= {name: old[name] for name in ("means", "gains", "seed", "path_ends")}
    new["factors"] = np.array([cholesky(cov) for cov in old["covs"]])
    new["remainders"] = np.array([cholesky(cov) for cov in old["remainders"]])
    new["shifts"] = old["means"] - np.roll(old["forecasts"], 1, axis=0)
    new["totals"][:2], new["linear"][:] = old["totals"], True
    return new


class Kalman(GaussianSmoother):
    """It refuses a law that is not linear and Gaussian, and takes in every reading however odd."""

    strict = True
    migrations = (_take_square_roots,)

    def __init__(self, compiled: CompiledModel, options: Options, seed: int) -> None:
        for role in ROLES:
            if not is_gaussian(compiled.outline.laws[role]):
                raise _not_linear(compiled.model, role)
        super().__init__(compiled, options, seed)

    def _advance(self, target: Filter, steps: np.ndarray, summaries: np.ndarray) -> None:
        super()._advance(target, steps, summaries)
        if not self.linear.all():
            role, self.linear[:] = ROLES[self.linear.argmin()], True
            raise _not_linear(self.model, role)


def _not_linear(model: Any, role: str) -> Exception:
    problem = "is not linear and Gaussian, and the states are not finite, so it has no exact method"
    return mistake(getattr(model, role), f'{problem}; use method="auto"')
