"""The matrices of a linear Gaussian transition, for uses other than filtering."""

import numpy as np

from streamsmc.engines.gaussian.laws import TRANSITION, Laws, tabulate
from streamsmc.engines.gaussian.regression import Regression, new_regression, regress
from streamsmc.math.compiling import kernel
from streamsmc.modeling.compiled import CompiledModel


def linear_transitions(
    model: CompiledModel, steps: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, matrix and covariance of the move from each state into its step."""
    laws = Laws(model.parameters, np.ones(3, bool), *tabulate(model, (True,) * 3))
    means, (matrices, noises) = states.copy(), np.zeros((2, *states.shape, states.shape[1]))
    _regress_each(laws, TRANSITION, new_regression(laws), steps, means, matrices, noises)
    return means, matrices, noises


@kernel
def _regress_each(
    laws: Laws,
    role: int,
    fit: Regression,
    steps: np.ndarray,
    means: np.ndarray,
    matrices: np.ndarray,
    noises: np.ndarray,
) -> None:
    """`means` comes with the states to start from, and `noises` with zeros."""
    for row in range(len(steps)):
        regress(laws, role, steps[row], means[row], noises[row], fit)
        for i in range(means.shape[1]):
            means[row, i] = fit.mean[i]
            for j in range(means.shape[1]):
                matrices[row, i, j] = fit.slope[i, j]
                noises[row, i, j] = fit.noise[max(i, j), min(i, j)]
