"""Running a model's methods in plain Python, which finds its shapes and most of its mistakes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from streamsmc.modeling.checks import check_law
from streamsmc.modeling.definition import Step
from streamsmc.modeling.errors import ModelError, from_exception, mistake
from streamsmc.modeling.functions import referenced_modules
from streamsmc.modeling.independent import expanded
from streamsmc.modeling.laws import draw, leaves, log_density
from streamsmc.modeling.records import flatten, has_arrays, is_record, shaped_like
from streamsmc.modeling.simulators import PlainGenerator, is_simulator


class Trial:
    """`laws` has what each method last returned, `expanded`. Only some engines take arrays."""

    def __init__(self, model: Any, seed: int = 0, takes_arrays: bool = False) -> None:
        self.takes_arrays, self.met_arrays = takes_arrays, False
        self.model, self.rng = model, PlainGenerator(seed)
        self.input_names = names_of(model, "input_names", ())
        self.laws: dict[str, Any] = {}

    def sample(self, role: str, *arguments: Any, call: Callable | None = None) -> Any:
        """A draw from the law that a method returns. `call` stands in for calling it."""
        with trying(method := getattr(self.model, role)):
            check_law(law := (call or method)(*arguments))
            self.laws[role] = expanded(law)
            value = as_numpy(draw(law, self.rng))
            log_density(law, value)
            self.met_arrays |= has_arrays(law)
            if has_arrays(value) and not self.takes_arrays:
                raise ModelError("gives an array, which only an @smc.model may; use a tuple")
        if role == "observation" and not any(map(is_record, leaves(self.laws[role]))):
            raise mistake(method, "must return a distribution, such as smc.Normal(x, std)")
        return value

    def require_size(self, role: str, value: Any, like: Any, what: str) -> None:
        if (size := len(flatten(value))) != (wanted := len(flatten(like))):
            problem = f"gives {size} components, but {what} has {wanted}"
            raise mistake(getattr(self.model, role), problem)


@contextmanager
def trying(method: Callable) -> Iterator[None]:
    """Report whatever goes wrong within as a mistake in this method."""
    if {"random", "numpy.random"} & set(referenced_modules(method)):
        advice = "use its rng" if is_simulator(method) else "return a distribution, or take rng"
        raise mistake(method, f"draws its own random numbers; {advice}")
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        raise from_exception(method, error) from None


def trial_step(input_names: tuple[str, ...], time: float = 1.0) -> Step:
    return Step(1, np.float64(time), np.float64(time), (np.float64(1),) * len(input_names))


def names_of(model: Any, attribute: str, default: tuple[str, ...]) -> tuple[str, ...]:
    found = getattr(model, attribute, default)
    names = (found,) if isinstance(found, str) else tuple(found)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"{type(model).__name__}.{attribute} must be a tuple of distinct names")
    return names


def component_names(
    model: Any, count: int, attribute: str = "state_names", stem: str = "x"
) -> tuple[str, ...]:
    default = (stem,) if count == 1 else tuple(f"{stem}{k}" for k in range(count))
    if len(names := names_of(model, attribute, default)) != count:
        what = "regimes" if stem == "regime" else "components"
        raise ModelError(f"{type(model).__name__}.{attribute} must name all {count} {what}")
    return names


def as_numpy(value: Any) -> Any:
    """NumPy's floats divide by zero as compiled code does."""
    if isinstance(value, tuple):
        return tuple(map(as_numpy, value))
    if isinstance(value, np.ndarray):
        return value.astype(float if value.dtype.kind == "f" else np.int64)
    return int(value) if isinstance(value, int | np.integer | np.bool_) else np.float64(value)


def widest(first: Any, later: Any) -> Any:
    """`first`, with whole numbers only where `later` has them too."""
    pairs = zip(flatten(first), flatten(later), strict=True)
    return shaped_like(first, (a if isinstance(b, int) else float(a) for a, b in pairs))
