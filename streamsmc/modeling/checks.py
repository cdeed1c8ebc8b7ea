"""What makes a law that a model returns unusable."""

from typing import Any

import numpy as np

from streamsmc.modeling.composite import Censored, Detections, Mixture
from streamsmc.modeling.continuous import Uniform
from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.independent import expanded, require_few
from streamsmc.modeling.laws import draw, leaves
from streamsmc.modeling.multivariate import MultivariateNormal
from streamsmc.modeling.records import flatten, is_numeric, is_record
from streamsmc.modeling.simulators import PlainGenerator, Simulation


def check_law(law: Any) -> None:
    if isinstance(law, Simulation):
        if not is_numeric(law.example):
            found = "None" if law.example is None else f"a {type(law.example).__name__}"
            raise ModelError(f"gives {found}; it must return the state: a number, tuple or array")
        require_few(len(flatten(law.example)))
        return
    parts = leaves(expanded(law))
    require_few(sum(np.size(p.mean) if isinstance(p, MultivariateNormal) else 1 for p in parts))
    for leaf in parts:
        if not is_numeric(leaf) or (is_record(leaf) and not hasattr(leaf, "log_density")):
            found = "None" if leaf is None else f"a {type(leaf).__name__}"
            raise ModelError(f"gives {found}; it must return a distribution, or a tuple of them")
        for name, value in vars(leaf).items() if is_record(leaf) else ():
            subject = f"{type(leaf).__name__}'s {name}"
            if not is_numeric(value):
                advice = "use numbers, tuples and arrays"
                raise ModelError(f"{subject} has the type {type(value).__name__}; {advice}")
            if name in _NEVER_NEGATIVE and not np.all(np.asarray(value) >= 0):
                raise ModelError(f"{subject} is {value}; it must be 0 or more")
            if type(leaf).__module__.startswith("streamsmc.modeling"):
                _check_field(leaf, name, value, subject)
        _check_composite(leaf)


_NEVER_NEGATIVE = {"std", "scale", "df", "rate", "shape", "probability", "probabilities"}
_NEVER_NEGATIVE |= {"concentration"}
_LAWS = {"law", "laws", "target", "clutter"}


def _check_field(law: Any, name: str, value: Any, subject: str) -> None:
    if name in _LAWS:
        for part in value if name == "laws" and isinstance(value, tuple) else [value]:
            check_law(part)
    elif isinstance(law, MultivariateNormal):
        size, cov = np.size(law.mean), np.asarray(law.cov, float)
        if np.ndim(law.mean) != 1 or cov.shape != (size, size):
            raise ModelError(f"mean must be a vector, and cov {size} rows of {size} numbers")
        if not np.allclose(cov, cov.T) or np.linalg.eigvalsh(cov)[0] < -1e-9 * cov.max():
            raise ModelError("cov must be symmetric and positive semi-definite")
    elif np.ndim(value) != (name in ("probabilities", "weights")):
        wanted = "a tuple" if name in ("probabilities", "weights") else "one number, or an array"
        raise ModelError(f"{subject} must be {wanted}")
    elif name == "probability" and value > 1:
        raise ModelError(f"{subject} is {value}; it must be at most 1")
    elif name == "upper" and value < law.lower:
        raise ModelError(f"{subject} is {value}, which is below its lower end {law.lower}")


def _check_composite(law: Any) -> None:
    if isinstance(law, Mixture):
        if not isinstance(law.laws, tuple) or len(law.laws) != len(law.weights):
            raise ModelError("Mixture needs a tuple of laws, with a weight for each")
        if min(law.weights) < 0 or not sum(law.weights) > 0:
            raise ModelError(
                f"Mixture's weights are {law.weights}; they must be 0 or more, not all 0"
            )
        if len(set(map(width_of, law.laws))) > 1:
            raise ModelError("Mixture's laws must all have as many components")
    elif isinstance(law, Censored) and not hasattr(law.law, "log_cdf"):
        name = type(law.law).__name__
        raise ModelError(f"Censored needs a law with log_cdf and log_sf, which a {name} lacks")
    elif isinstance(law, Detections):
        if width_of(law.target) != width_of(law.clutter):
            raise ModelError("Detections' target and clutter must have as many components")
        if not law.rate + 1 <= law.most or law.most % 1:
            raise ModelError(f"Detections' most is {law.most}; it must be a count well over rate")


def width_of(law: Any) -> int:
    """How many components a law describes."""
    with np.errstate(all="ignore"):
        return len(flatten(draw(law, PlainGenerator(0))))


def is_degenerate(law: Any) -> bool:
    if isinstance(law, tuple):
        return any(map(is_degenerate, law))
    if isinstance(law, MultivariateNormal):
        std = np.sqrt(np.diag(law.cov))
        return not std.all() or np.linalg.eigvalsh(law.cov / np.outer(std, std))[0] < 1e-12
    if isinstance(law, Simulation | Censored):
        return True
    if isinstance(law, Mixture):  # a point mass among real numbers has no density beside them
        whole = all(isinstance(n, int) for n in flatten(law.draw(PlainGenerator(0))))
        return not whole and any(
            is_degenerate(part) or not all(map(is_record, leaves(part))) for part in law.laws
        )
    if isinstance(law, Uniform):
        return law.lower == law.upper
    if is_record(law):
        return 0 in (getattr(law, "std", 1), getattr(law, "scale", 1))
    return not isinstance(law, int | np.integer)  # other particles can match a whole number
