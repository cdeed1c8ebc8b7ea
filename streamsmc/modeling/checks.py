"""What makes a law that a model returns unusable."""

from typing import Any

import numpy as np

from streamsmc.modeling.continuous import Uniform
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.laws import leaves
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.records import is_numeric, is_record
from streamsmc.modeling.simulators import Simulation


def check_law(law: Any) -> None:
    if isinstance(law, Simulation):
        if not is_numeric(law.example):
            found = "None" if law.example is None else f"a {type(law.example).__name__}"
            raise ModelError(f"gives {found}; it must return the state: a number, or a tuple")
        return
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
    if isinstance(law, Simulation):
        return True
    if isinstance(law, Uniform):
        return law.lower == law.upper
    if is_record(law):
        return 0 in (getattr(law, "std", 1), getattr(law, "scale", 1))
    return not isinstance(law, int | np.integer)  # other particles can match a whole number
