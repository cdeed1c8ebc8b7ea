"""The natural units of the parameters, which the online methods size their steps by."""

import numpy as np

from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.learning.terms import POINT_MASS
from streamsmc.modeling.kernels import run
from streamsmc.smc.draws import resampled

_DRAWS = 200
_PARENTS, _STATES, _READINGS = range(130, 133)


def simulated_information(
    source: ParticleFilter, t: int, variants: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """The Fisher information in one step's state and reading, were both known.

    It comes from a step that the model itself simulates from the cloud before `t`, so it is on the
    right scale however badly the model fits the real readings.
    """
    model, ring, before = source.compiled, source.ring, (t - 1) % source.options.capacity
    step = ring.steps[t % source.options.capacity]
    parents = resampled(ring.weights[before], source.key(t, _PARENTS), _DRAWS)
    given = np.ascontiguousarray(ring.states[before][:, parents])
    information, densities = np.zeros((len(gaps), len(gaps))), np.empty((len(gaps), 2, _DRAWS))
    for role, purpose in (("transition", _STATES), ("observation", _READINGS)):
        values = model.draw(role, step, given, source.key(t, purpose))
        for at in np.ndindex(len(gaps), 2):
            run(model.address("density", role), variants[at], step, given, values, densities[at], 0)
        usable = (np.abs(densities) < POINT_MASS).all(axis=1)
        slopes = np.where(usable, densities[:, 1] - densities[:, 0], 0.0) / gaps[:, None]
        information += slopes @ slopes.T / _DRAWS
        given = values
    return information


def whitener(information: np.ndarray) -> np.ndarray:
    """W with W information W' = I, except in directions of which there is next to none."""
    stds = np.sqrt(information.diagonal())
    scale = np.divide(1, stds, out=np.zeros_like(stds), where=stds > 0)
    return power(information * scale * scale[:, None], -0.5, 1e-3) * scale


def power(matrix: np.ndarray, exponent: float, floor: float) -> np.ndarray:
    """A power of a symmetric matrix, whose eigenvalues are first raised to `floor`."""
    values, axes = np.linalg.eigh(matrix)
    return axes * values.clip(floor) ** exponent @ axes.T
