"""The decorator that defines a model in plain Python."""

from functools import partialmethod
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from streamsmc.core.engine import Options
from streamsmc.core.refusals import restrict
from streamsmc.engines.auto.ancestors import particles_for
from streamsmc.engines.particle.engine import ParticleSmoother
from streamsmc.engines.particle.simulation import simulate_loops
from streamsmc.engines.vectorized.callbacks import CalledModel
from streamsmc.modeling.definition import require, with_engine
from streamsmc.modeling.errors import mistake

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def vectorized_model(cls: type[T]) -> type[T]:
    """As `@model`, but nothing is compiled, so the methods may call SciPy or anything else.

    Each is called on all the particles at once: the state is an array whose first axis is theirs,
    or a tuple of such. It returns a distribution, or a tuple of independent ones.

    >>> import streamsmc as smc
    >>> from scipy import special, stats
    >>> @smc.vectorized_model
    ... class Share:
    ...     drift: float = 0.1
    ...     def initial(self):
    ...         return smc.Normal(0.0, 1.0)
    ...     def transition(self, x, step):
    ...         return smc.Normal(x, self.drift)
    ...     def observation(self, x, step):
    ...         return stats.binom(100, special.ndtr(x))
    >>> smc.smooth(Share(), [84, 83, 85], seed=1).mean[-1].round(1)
    array([1.])

    A distribution is one of these:

    - One of ours, with arrays for fields. `Detections` is refused.
    - One of SciPy's frozen ones, or any object with `logpdf(values)` or `logpmf(values)`, and
      `rvs(size, random_state)`. A reading's needs `rvs` only for `simulate` and for the alarm that
      compares readings with their forecasts.
    - A plain array, for a component with no noise.

    `transition(self, x, step, rng)` is a simulator, which returns the next state. `rng` is a NumPy
    `Generator`. Draw from nothing else, so that a stream can be replayed.

    Parameters, `state_names`, `input_names` and proposals are as in `@model`, and tables arrive as
    arrays. Methods may be called several times a step, with any number of particles, so they must
    keep no state. The first calls are a trial with 509 particles, which finds the shapes.

    It is always smoothed by particles, with `method` "backward", "backward-exact" or "genealogy".
    `fit`, `posterior`, the commands and the daemon take it; `learn` and the auxiliary filter do
    not. It holds the GIL, and building one of SciPy's distributions takes far longer than ours.
    """
    require(cls, "initial(self)", "transition(self, x, step)", "observation(self, x, step)")
    cls._loops = partialmethod(CalledModel)  # type: ignore[attr-defined]
    return with_engine(cls, _engine, _simulate)


def _engine(model: Any, options: Options, seed: int) -> ParticleSmoother:
    restrict(options, "a vectorized model")
    if options.method == "auto":
        return particles_for(CalledModel(model), options, seed)
    return ParticleSmoother(model, options, seed)


def _simulate(model: Any, times: Any, inputs: Any, seed: int) -> tuple[np.ndarray, np.ndarray]:
    loops = CalledModel(model)
    if np.isnan(loops.calls.clouds["observation"]).all(axis=1).any():
        raise mistake(model.observation, "gives a distribution that has no rvs(size, random_state)")
    return simulate_loops(loops, times, inputs, seed)
