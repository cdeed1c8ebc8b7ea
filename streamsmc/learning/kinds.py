"""The kinds of model whose parameters can be learned from a series, and how they differ.

Beside plain and vectorized ones, there are those in two layers. Their `initial` and `transition`
describe a state u, and methods with a prefix describe a state x that depends on it.
"""

from dataclasses import replace
from typing import Any

from streamsmc.core.engine import Options
from streamsmc.engines.particle.filter import ParticleFilter
from streamsmc.modeling.definition import check_model, require_plain
from streamsmc.modeling.simulators import is_simulator

_PREFIXES = ("linear_", "fast_")


def is_plain(model: Any) -> bool:
    return not hasattr(model, "_engine")


def is_vectorized(model: Any) -> bool:
    return hasattr(model, "_loops")


def is_simulated(model: Any) -> bool:
    return is_simulator(model.initial) or is_simulator(model.transition)


def has_densities(model: Any) -> bool:
    """Whether there are loops for the densities of its three laws, as EM and gradients need."""
    return (is_plain(model) or is_vectorized(model)) and not is_simulated(model)


def inner_prefix(model: Any) -> str:
    """That of the methods for x, or "" for a model in one layer."""
    found = (prefix for prefix in _PREFIXES if hasattr(model, f"{prefix}transition"))
    return "" if is_plain(model) else next(found, "")


def require_learnable(model: Any, user: str) -> None:
    check_model(model)
    if not (inner_prefix(model) or is_vectorized(model)):
        require_plain(model, user)


def filter_for(model: Any, options: Options, seed: int) -> Any:
    """A `SequentialMonteCarlo` that reads its parameters from `compiled.parameters`."""
    if not inner_prefix(model):
        return ParticleFilter(model, options, seed)
    return model._engine(replace(options, method="genealogy"), seed)


def usual_particles(model: Any) -> int:
    """A particle that holds a Kalman filter costs more, and fewer are needed."""
    return getattr(model, "default_particles", 200 if inner_prefix(model) == "linear_" else 1000)
