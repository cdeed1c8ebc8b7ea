"""A trial run of a model in plain Python, which finds its shapes and most of its mistakes."""

import random
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from streamsmc.modeling.continuous import Uniform
from streamsmc.modeling.definition import Step
from streamsmc.modeling.errors import ModelError, from_exception, mistake
from streamsmc.modeling.functions import referenced_modules
from streamsmc.modeling.laws import draw, leaves, log_density
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.records import flatten, is_numeric, is_record
from streamsmc.modeling.roles import ROLES

_TRIALS = 8


@dataclass(frozen=True)
class Outline:
    """An example of what each method returns (`laws`) and of a draw from it (`values`)."""

    laws: dict[str, Any]
    values: dict[str, Any]
    state: Any  # as the methods receive it: whole-number components are ints
    names: tuple[str, ...]
    input_names: tuple[str, ...]

    @property
    def observation_size(self) -> int:
        return len(flatten(self.values["observation"]))

    @property
    def has_transition_density(self) -> bool:
        return not is_degenerate(self.laws["transition"])

    @property
    def behaviour(self) -> list[float]:
        """Numbers that change when the model's formulas do, but not when only its text does."""
        laws = tuple(self.laws[role] for role in ("initial", "transition", "observation"))
        return [float(number) for number in flatten(laws)]


def outline(model: Any) -> Outline:
    """Outline a model. One particle may stray out of a function's domain, so a few are tried."""
    failures = []
    for trial in range(_TRIALS):
        try:
            with np.errstate(all="ignore"):
                return _trial(model, PlainGenerator(trial))
        except ModelError as error:
            failures.append(error)
    raise failures[0] from None


class PlainGenerator:
    """Stands in for the compiled generator. Python keeps this sequence fixed across versions."""

    def __init__(self, seed: int) -> None:
        self.uniform = random.Random(seed).random

    def normal(self) -> float:
        return NormalDist().inv_cdf(self.uniform())


def _trial(model: Any, rng: PlainGenerator) -> Outline:
    input_names = names_of(model, "input_names", ())
    step = Step(1, np.float64(1), np.float64(1), (np.float64(1),) * len(input_names))
    laws: dict[str, Any] = {}
    values: dict[str, Any] = {}
    for role, (call, describes) in ROLES.items():
        if (method := getattr(model, role, None)) is None:
            continue
        if {"random", "numpy.random"} & set(referenced_modules(method)):
            raise mistake(method, "draws its own random numbers; return a distribution instead")
        try:
            law = laws[role] = call(model, values.get("initial"), values.get("observation"), step)
            check_law(law)
            value = values[role] = as_numpy(draw(law, rng))
            log_density(law, value)
        except Exception as error:
            raise from_exception(method, error) from None
        size = len(flatten(value))
        wanted = len(flatten(values["initial" if describes == "state" else "observation"]))
        if size != wanted:
            raise mistake(method, f"gives {size} components, but the {describes} has {wanted}")
    if not any(map(is_record, leaves(laws["observation"]))):
        raise mistake(model.observation, "must return a distribution, such as smc.Normal(x, std)")

    size = len(flatten(values["initial"]))
    default = ("x",) if size == 1 else tuple(f"x{k}" for k in range(size))
    names = names_of(model, "state_names", default)
    if len(names) != size:
        raise ModelError(f"{type(model).__name__}.state_names must name all {size} components")
    state = _common(values["initial"], iter(flatten(values["transition"])))
    return Outline(laws, values, state, names, input_names)


def names_of(model: Any, attribute: str, default: tuple[str, ...]) -> tuple[str, ...]:
    found = getattr(model, attribute, default)
    names = (found,) if isinstance(found, str) else tuple(found)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"{type(model).__name__}.{attribute} must be a tuple of distinct names")
    return names


def check_law(law: Any) -> None:
    for leaf in leaves(law):
        if not is_numeric(leaf) or (is_record(leaf) and not hasattr(leaf, "log_density")):
            found = "None" if leaf is None else f"a {type(leaf).__name__}"
            raise ModelError(f"gives {found}; it must return a distribution, or a tuple of them")
        for name, value in vars(leaf).items() if is_record(leaf) else ():
            subject = f"{type(leaf).__name__}'s {name}"
            if not is_numeric(value):
                advice = "use numbers and tuples (an array works as a parameter of the model)"
                raise ModelError(f"{subject} has the type {type(value).__name__}; {advice}")
            if name in _NEVER_NEGATIVE and not np.all(np.asarray(value) >= 0):
                raise ModelError(f"{subject} is {value}; it must be 0 or more")
            if type(leaf).__module__.startswith("streamsmc.modeling"):
                _check_field(leaf, name, value, subject)


_NEVER_NEGATIVE = {"std", "scale", "df", "rate", "shape", "probability", "probabilities"}


def _check_field(law: Any, name: str, value: Any, subject: str) -> None:
    if isinstance(law, MultivariateNormal):
        size, cov = np.size(law.mean), np.asarray(law.cov, float)
        if np.ndim(law.mean) != 1 or cov.shape != (size, size):
            raise ModelError(f"mean must be a tuple, and cov {size} rows of {size} numbers")
        if not np.allclose(cov, cov.T) or np.linalg.eigvalsh(cov)[0] < -1e-9 * cov.max():
            raise ModelError("cov must be symmetric and positive semi-definite")
    elif isinstance(value, tuple) != (name == "probabilities"):
        wanted = "one number" if isinstance(value, tuple) else "a tuple"
        raise ModelError(f"{subject} must be {wanted}")
    elif name == "probability" and value > 1:
        raise ModelError(f"{subject} is {value}; it must be at most 1")
    elif name == "upper" and value < law.lower:
        raise ModelError(f"{subject} is {value}, which is below its lower end {law.lower}")


def is_degenerate(law: Any) -> bool:
    if isinstance(law, tuple):
        return any(map(is_degenerate, law))
    if isinstance(law, MultivariateNormal):
        std = np.sqrt(np.diag(law.cov))
        return not std.all() or np.linalg.eigvalsh(law.cov / np.outer(std, std))[0] < 1e-12
    if isinstance(law, Uniform):
        return law.lower == law.upper
    if is_record(law):
        return 0 in (getattr(law, "std", 1), getattr(law, "scale", 1))
    return not isinstance(law, int | np.integer)  # other particles can match a whole number


def as_numpy(value: Any) -> Any:
    """NumPy's floats divide by zero as compiled code does."""
    if isinstance(value, tuple):
        return tuple(map(as_numpy, value))
    return int(value) if isinstance(value, int | np.integer | np.bool_) else np.float64(value)


def _common(first: Any, later: Any) -> Any:
    if isinstance(first, tuple):
        return tuple(_common(part, later) for part in first)
    return first if isinstance(next(later), int) else float(first)
