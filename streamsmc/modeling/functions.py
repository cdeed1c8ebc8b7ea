"""What a user's function refers to: made ready to compile, and digested for the disk cache."""

import math
import sys
import uuid
from collections.abc import Callable, Iterator
from functools import wraps
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import overload

from streamsmc.math import atan2, cos, exp, expm1, log, log1p, sin, tanh
from streamsmc.math.cache import digest, source_stamp
from streamsmc.math.compiling import INLINE_OPTIONS
from streamsmc.modeling.array_syntax import allow_lists

_OURS = {"exp": exp, "expm1": expm1, "log": log, "log1p": log1p}
_OURS |= {"sin": sin, "cos": cos, "tanh": tanh, "atan2": atan2}
_VECTORISED = {getattr(library, name): _OURS[name] for library in (math, np) for name in _OURS}
# An index beyond an array raises, as one beyond a tuple does.
USER_OPTIONS = INLINE_OPTIONS | {"boundscheck": True}


def portable(function: Callable) -> Any:
    """A copy that compiles with the plain functions it calls, and uses our `exp` and `log`."""
    return _Copier().copy(function)


def _inlined(function: Callable) -> Callable:
    choose = wraps(function)(lambda *_, **__: function)
    overload(function, jit_options=USER_OPTIONS, strict=False)(choose)
    return function


class _Copier:
    def __init__(self) -> None:
        self.copies: dict[Callable, Any] = {}

    def copy(self, function: Any) -> Any:
        names, scope = names_in(function.__code__), dict(function.__globals__)
        cells = tuple(type(cell)(cell.cell_contents) for cell in function.__closure__ or ())
        copy = FunctionType(function.__code__, scope, None, function.__defaults__, cells)
        copy.__qualname__, copy.__kwdefaults__ = function.__qualname__, function.__kwdefaults__
        self.copies[function] = copy
        allow_lists(copy)
        for name in names & scope.keys():
            scope[name] = self.convert(scope[name], names)
        for cell in cells:
            cell.cell_contents = self.convert(cell.cell_contents, names)
        return copy

    def convert(self, value: Any, names: set[str]) -> Any:
        if isinstance(value, ModuleType):
            view = ModuleType(value.__name__)
            for name in names & vars(value).keys():
                setattr(view, name, self.convert(getattr(value, name), names - {name}))
            return view
        if _is_plain(value):
            return self.copies.get(value) or _inlined(self.copy(value))
        if isinstance(value, np.ufunc | type(math.exp)):
            return _VECTORISED.get(value, value)
        return value


def methods(cls: type) -> dict[str, Any]:
    """The methods and properties of a class and of its bases, apart from special ones."""
    found = {name: value for base in cls.__mro__[::-1] for name, value in vars(base).items()}
    return {
        name: getattr(value, "to_compile", value)
        for name, value in found.items()
        if isinstance(value, FunctionType | property | staticmethod) and not name.startswith("__")
    }


def fingerprint(cls: type) -> str:
    """A digest that changes whenever the compiled form of the class's methods would."""
    return digest(_describe(cls, set(), {}))


def referenced_modules(function: Callable) -> Iterator[str]:
    """The names of the modules that a function uses directly."""
    names = names_in(function.__code__)
    for name in names & function.__globals__.keys():
        if isinstance(module := function.__globals__[name], ModuleType):
            yield module.__name__
            inner = (vars(module).get(attribute) for attribute in names)
            yield from (found.__name__ for found in inner if isinstance(found, ModuleType))


def _describe(value: Any, names: set[str], seen: dict[int, int]) -> Any:
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, digest(value.tobytes())
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", ()), [_describe(part, names, seen) for part in value]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _describe(value.co_consts, names, seen)
    if isinstance(value, ModuleType):
        used = sorted(names & vars(value).keys())
        return [_describe(getattr(value, name), names - {name}, seen) for name in used]
    if isinstance(value, type | FunctionType) and _is_ours(value):
        return value.__qualname__, source_stamp(sys.modules[value.__module__].__file__)
    if "scipy" in (_package(value), _package(type(value))):  # vast, and never compiled
        return type(value).__name__, getattr(value, "__name__", "")
    if id(value) in seen:
        return seen[id(value)]
    seen[id(value)] = len(seen)
    for holder in ("fget", "__func__", "py_func"):  # properties, static and jitted functions
        if isinstance(inner := getattr(value, holder, None), FunctionType):
            return _describe(inner, names, seen)
    if isinstance(value, type):
        fields = [(f.name, f.default) for f in getattr(value, "__dataclass_fields__", {}).values()]
        members = [*methods(value).items(), *[f for f in fields if isinstance(f[1], int | float)]]
        return value.__qualname__, [name for name, _ in fields], _describe(members, names, seen)
    if isinstance(value, FunctionType) and _package(value) != "numpy":
        names, scope = names_in(value.__code__), value.__globals__
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [scope[name] for name in sorted(names & scope.keys())]
        defaults = value.__defaults__, list((value.__kwdefaults__ or {}).values())
        return _describe([value.__code__, defaults, cells, used], names, seen)
    if callable(value) and hasattr(value, "__name__"):
        return getattr(value, "__module__", ""), value.__name__
    # Other objects have no stable description, so they match only within this process.
    return _PROCESS, id(value)


_PROCESS = uuid.uuid4().hex


def _package(value: Any) -> str:
    return (getattr(value, "__module__", None) or "").partition(".")[0]


def _is_ours(value: Any) -> bool:
    """Whether it is defined in this package, so that its source file describes it."""
    return _package(value) == "streamsmc" and "<locals>" not in value.__qualname__


def _is_plain(value: Any) -> bool:
    return (
        isinstance(value, FunctionType)
        and not hasattr(value, "compilable")
        and _package(value) not in ("numpy", "numba")
    )


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that code names, in its inner functions too."""
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
