"""A hidden Markov chain, read with Gaussian noise."""

from typing import Any

import numpy as np

from streamsmc.modeling.continuous import Normal
from streamsmc.modeling.definition import Step, model, positive
from streamsmc.modeling.discrete import Categorical
from streamsmc.modeling.tables import as_table


@model
class HiddenMarkov:
    """In regime k, counted from 0, a reading has the mean `means[k]` and the std `stds[k]`.

    `transition_matrix[j][k]` is the probability that regime k follows regime j; one number stands
    for the probability of staying. One number for `stds` serves every regime. The first regime is
    drawn in proportion to `initial_weights`. The model ignores time.

    `method="exact"` runs forward-backward, and `method="map"` gives the likeliest sequence.
    """

    means: Any = (0.0, 1.0)
    stds: Any = 0.5
    transition_matrix: Any = 0.95
    initial_weights: Any = 1.0

    state_names = ("regime",)

    def __post_init__(self) -> None:
        if np.ndim(self.means) != 1 or (size := len(self.means)) < 2:
            raise ValueError(f"means is {self.means!r}; it must be two or more numbers")
        if isinstance(stay := self.transition_matrix, int | float):
            matrix = np.where(np.eye(size), stay, (1 - stay) / (size - 1))
            object.__setattr__(self, "transition_matrix", matrix)
        for name, value in vars(self).items():
            shape = (size, size) if name == "transition_matrix" else (size,)
            array = np.asarray(value)
            if array.dtype.kind not in "fiu" or array.shape not in ((), shape):
                raise ValueError(f"{name} is {value!r}; it must be numbers of the shape {shape}")
            if not np.isfinite(array).all():
                raise ValueError(f"{name} is {value!r}; it must hold finite numbers")
            object.__setattr__(self, name, as_table(np.broadcast_to(array, shape)))
        positive(self, "stds")
        positive(self, "transition_matrix", "initial_weights", or_zero=True)
        if np.abs(np.sum(self.transition_matrix, axis=1) - 1).max() > 1e-4:
            raise ValueError("each row of transition_matrix must sum to 1")
        if not any(self.initial_weights):
            raise ValueError("initial_weights are all 0; at least one must be more")

    def initial(self) -> Categorical:
        return Categorical(self.initial_weights)

    def transition(self, regime: int, step: Step) -> Categorical:
        return Categorical(self.transition_matrix[regime])

    def observation(self, regime: int, step: Step) -> Normal:
        return Normal(self.means[regime], self.stds[regime])
