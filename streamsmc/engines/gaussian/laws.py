"""A model's three laws as tables, from which kernels can read a mean and a covariance."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from streamsmc.engines.gaussian.angles import periods_of
from streamsmc.modeling.checks import width_of
from streamsmc.modeling.compiled import CompiledModel
from streamsmc.modeling.continuous import Exponential, Gamma, Laplace, Normal, StudentT, Uniform
from streamsmc.modeling.derived import Binomial, LogNormal, NegativeBinomial
from streamsmc.modeling.discrete import Bernoulli, Poisson
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.records import flatten, is_record

ROLES = ("initial", "transition", "observation")
INITIAL, TRANSITION, OBSERVATION = range(3)
FEW_COMPONENTS = 16  # a state of more is large, and beyond what particles can follow
_MOST_MODELS = 256

# The families of distribution whose moments have a formula. Those of any other are SAMPLED.
POINT, NORMAL, VECTOR, STUDENT, LAPLACE, UNIFORM, GAMMA, EXPONENTIAL, POISSON, BERNOULLI = range(10)
BINOMIAL, NEGATIVE_BINOMIAL, LOG_NORMAL, SAMPLED = range(10, 14)
_FAMILIES = {
    Normal: NORMAL,
    MultivariateNormal: VECTOR,
    StudentT: STUDENT,
    Laplace: LAPLACE,
    Uniform: UNIFORM,
    Gamma: GAMMA,
    Exponential: EXPONENTIAL,
    Poisson: POISSON,
    Bernoulli: BERNOULLI,
    Binomial: BINOMIAL,
    NegativeBinomial: NEGATIVE_BINOMIAL,
    LogNormal: LOG_NORMAL,
}

# Its distribution has its fields from `field`, and covers `width` components from `first`.
COMPONENT = np.dtype([(name, np.int64) for name in ("family", "field", "first", "width")])
# Addresses of loops, or 0 for one that is not needed, and the numbers of components and fields.
LAW = np.dtype([(name, np.int64) for name in ("fields", "draw", "density", "size", "field_count")])


class Laws(NamedTuple):
    parameters: np.ndarray
    linear: np.ndarray  # [role]: whether the mean has been affine so far, and all else constant
    table: np.ndarray  # [role] of LAW
    components: np.ndarray  # [role, component] of COMPONENT
    periods: np.ndarray  # [role, component]: a full turn of an angle, and otherwise 0


def remembered(function: Callable) -> Callable:
    """Cache a function of a model's code and parameters. A daemon has many streams of one model."""
    known: dict[tuple, Any] = {}

    @wraps(function)
    def call(model: CompiledModel, *arguments: Any) -> Any:
        key = model.kind, model.digest, arguments
        if (found := known.get(key)) is None:
            if len(known) >= _MOST_MODELS:
                known.clear()
            found = known[key] = function(model, *arguments)
        return found

    return call


@remembered
def tabulate(
    model: CompiledModel, linear: tuple[bool, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `table`, `components` and `periods` of a model's `Laws`."""
    table = np.zeros(len(ROLES), LAW)
    shape = (len(ROLES), max(len(model.outline.names), model.outline.observation_size))
    components, periods = np.zeros(shape, COMPONENT), np.zeros(shape)
    for number, role in enumerate(ROLES):
        law, entry = model.outline.laws[role], table[number]
        found = _components(law)
        components[number, : len(found)] = found
        entry["size"], entry["field_count"] = len(found), len(flatten(law))
        entry["fields"] = model.address("fields", role)
        if SAMPLED in found["family"]:
            entry["draw"] = model.address("draw", role)
        if number == OBSERVATION and not is_gaussian(law):
            entry["density"] = model.address("density_at", role)
        if not linear[number]:
            periods[number, : len(found)] = periods_of(model, role, locations_of(law))
    return table, components, periods


def is_gaussian(law: Any) -> bool:
    return all(
        _family(leaf) <= VECTOR or (_family(leaf) == STUDENT and leaf.df == np.inf)
        for leaf in leaves(law)
    )


def locations_of(law: Any) -> np.ndarray:
    """The field that holds each component's mean, or -1 if none does."""
    components = _components(law)
    family, place = components["family"], np.arange(len(components)) - components["first"]
    return np.where(family <= LAPLACE, components["field"] + place + (family == STUDENT), -1)


def _family(leaf: Any) -> int:
    return _FAMILIES.get(type(leaf), SAMPLED) if is_record(leaf) else POINT


def _components(law: Any) -> np.ndarray:
    found: list[tuple[int, int, int, int]] = []
    field = 0
    for leaf in leaves(law):
        width = width_of(leaf)
        found += [(_family(leaf), field, len(found), width)] * width
        field += len(flatten(leaf))
    return np.array(found, COMPONENT)
