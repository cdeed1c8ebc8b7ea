"""The decorators that define models and distributions."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from streamsmc.modeling.errors import ModelError
from streamsmc.modeling.independent import drawing_each, independent_if_arrays, takes_numbers
from streamsmc.modeling.records import allow_construction, is_record
from streamsmc.modeling.tables import as_table

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Step:
    """Where a model is in its stream. `dt` is the time since the step before, and 0 at index 0."""

    index: int
    time: float
    dt: float
    inputs: tuple[float, ...]


@dataclass_transform(frozen_default=True)
def model(cls: type[T]) -> type[T]:
    """Make a model of a class with the methods `initial`, `transition` and `observation`.

    Each describes one particle in plain Python and returns a distribution, or a tuple of
    independent ones. Annotated attributes are parameters: changing one compiles nothing.

    >>> import streamsmc as smc
    >>> @smc.model
    ... class Walk:
    ...     drift: float = 0.1
    ...     def initial(self):
    ...         return smc.Normal(0.0, 1.0)
    ...     def transition(self, x, step):
    ...         return smc.Normal(x, self.drift)
    ...     def observation(self, x, step):
    ...         return smc.Normal(x, 1.0)
    >>> Walk(drift=2)
    Walk(drift=2.0)
    """
    require(cls, "initial(self)", "transition(self, x, step)", "observation(self, x, step)")
    return with_parameters(cls)


@dataclass_transform(frozen_default=True)
def distribution(cls: type[T]) -> type[T]:
    """Make a distribution of a class with the methods `draw(rng)` and `log_density(value)`.

    `rng` offers `uniform()` and `normal()`. With a `mode()` too, rejection sampling and the
    auxiliary filter make better use of it. If its fields are all numbers, it takes arrays too.
    """
    require(cls, "draw(self, rng)", "log_density(self, value)")
    cls = dataclasses.dataclass(frozen=True)(cls)
    if takes_numbers(cls):
        cls.draw = drawing_each(cls.draw)  # type: ignore[attr-defined]
    allow_construction(cls, finish=independent_if_arrays)
    return cls


def with_engine(cls: type[T], engine: Callable, simulate: Callable) -> type[T]:
    """A model that is run by `engine(model, options, seed)`, not by the particle filter."""
    for name, hook in {"_engine": engine, "_simulate": simulate}.items():
        setattr(cls, name, partialmethod(hook))  # a plain method would count as the model's code
    return with_parameters(cls)


def require_plain(model: Any, user: str) -> None:
    if hasattr(model, "_engine"):
        raise ModelError(
            f"{user} is for an @smc.model such as level or volatility; {type(model).__name__} has "
            "an engine of its own (sensor and track tune themselves)"
        )


def require(cls: type, *signatures: str) -> None:
    for signature in signatures:
        if not callable(getattr(cls, signature.partition("(")[0], None)):
            raise ModelError(f"{cls.__name__} needs the method {signature}")


@dataclass_transform(frozen_default=True)
def with_parameters(cls: type[T]) -> type[T]:
    """A frozen dataclass whose fields are checked and converted before its own `__post_init__`."""
    for name in inspect.get_annotations(cls):
        if isinstance(default := cls.__dict__.get(name), list | np.ndarray):
            if isinstance(default := as_table(default), np.ndarray):  # which cannot be hashed
                default = dataclasses.field(default_factory=partial(np.asarray, default))
            setattr(cls, name, default)
    check: Callable = getattr(cls, "__post_init__", lambda self: None)

    def convert(self: Any) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _parameter(field, getattr(self, field.name)))
        check(self)

    cls.__post_init__ = convert  # type: ignore[attr-defined]
    if not vars(cls).keys() & {"__eq__", "__hash__"}:  # a dataclass's own fail on a large table
        cls.__eq__, cls.__hash__ = _equal, _hash  # type: ignore[assignment, method-assign]
    return dataclasses.dataclass(frozen=True)(cls)


def _equal(model: Any, other: Any) -> bool:
    return _values(model) == _values(other) if type(other) is type(model) else NotImplemented


def _hash(model: Any) -> int:
    return hash(_values(model))


def _values(model: Any) -> tuple:
    values = (getattr(model, field.name) for field in dataclasses.fields(model) if field.compare)
    return tuple((v.shape, v.tobytes()) if isinstance(v, np.ndarray) else v for v in values)


def _parameter(field: dataclasses.Field, value: Any) -> Any:
    declared = getattr(field.type, "__name__", field.type)
    if declared in ("float", "int", "bool"):
        if not isinstance(value, numbers.Real | np.bool_ | np.ndarray) or value != value:
            raise ValueError(f"{field.name} is {value!r}; it must be a number")
        if declared != "float" and value % 1:
            raise ValueError(f"{field.name} is {value!r}; it must be a whole number")
        return {"float": float, "int": int, "bool": bool}[declared](value)
    if isinstance(value, list | tuple | np.ndarray):
        parts = value
        if isinstance(value, np.ndarray):
            parts = () if value.dtype.kind in "fiub" else value.ravel().tolist()
        if any(isinstance(part, str) or is_record(part) for part in parts):
            return tuple(parts)
        try:
            return as_table(value)
        except (TypeError, ValueError):
            raise ValueError(f"{field.name} must be rows of numbers, all one length") from None
    return value


def positive(owner: Any, *names: str, or_zero: bool = False) -> None:
    """Refuse parameters, or entries of them, that are not above zero."""
    for name in names:
        values = np.asarray(value := getattr(owner, name))
        if not np.all(values >= 0 if or_zero else values > 0):
            limit = "0 or more" if or_zero else "more than 0"
            raise ValueError(f"{name} is {value}; it must be {limit}")


def check_model(model: Any) -> None:
    if isinstance(model, type):
        raise ModelError(f"model is the class {model.__name__}; pass {model.__name__}() instead")
    if not dataclasses.is_dataclass(model):
        raise ModelError(f"model is {model!r}; it must be an instance of a class with @smc.model")
