"""Vector and matrix parameters.

A small one is nested tuples, so that compiled code knows its shape and a loop over particles can
vectorise. A model that needs more than tuples offer is compiled from one of its `views`, which have
arrays in their place. The numbers lie in the same order either way, and none is compiled in.
"""

import copy
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from streamsmc.math.compiling import INLINE_OPTIONS
from streamsmc.math.linalg import dot
from streamsmc.modeling.records import MOST_IN_TUPLES

_MOST_TO_UNROLL = 1024  # numbers in a table, above which arrays are tried first


def _as_array(operation: str) -> Callable:
    return lambda self, *other: getattr(np.asarray(self), operation)(*other)


class Table(tuple):
    """A tuple that also does what an array of floats does, apart from comparing and joining."""

    given_as: np.dtype = np.dtype(float)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple) and all(isinstance(i, int | np.integer) for i in index):
            return self[index[0]][index[1:]] if len(index) > 1 else self[index[0]]
        if isinstance(index, tuple | list | np.ndarray):
            return np.asarray(self)[index]
        return super().__getitem__(index)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"a table of numbers has no attribute {name!r}")
        return getattr(np.asarray(self), name)

    def __matmul__(self, other: Any) -> Any:
        return np.asarray(self) @ other if isinstance(other, np.ndarray) else dot(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return dot(other, self)

    def __add__(self, other: Any) -> Any:
        return super().__add__(other) if isinstance(other, tuple) else np.asarray(self) + other

    def __radd__(self, other: Any) -> Any:
        return (*other, *self) if isinstance(other, tuple) else other + np.asarray(self)

    __sub__, __rsub__, __neg__ = map(_as_array, ("__sub__", "__rsub__", "__neg__"))
    __mul__, __rmul__, __pow__ = map(_as_array, ("__mul__", "__rmul__", "__pow__"))
    __truediv__, __rtruediv__ = map(_as_array, ("__truediv__", "__rtruediv__"))


def as_table(values: Any) -> Any:
    """Nested `Table`s of floats, or a read-only array if there are very many."""
    if isinstance(values, Table):
        return values
    array = np.array(values, float, order="C")
    if array.size > MOST_IN_TUPLES:
        array.flags.writeable = False
        return array
    table = _nested(array.tolist())
    if array.ndim and (given := np.asarray(values).dtype).kind in "iub":
        table.given_as = given
    return table


def _nested(rows: Any) -> Any:
    return Table(map(_nested, rows)) if isinstance(rows, list) else rows


def views(model: Any) -> list[Any]:
    """The model; with arrays of floats for its tables; and with whole numbers, for indexing."""
    tables = {name: value for name, value in vars(model).items() if isinstance(value, Table)}
    found = [model]
    for whole in (False, True):
        if any(table.given_as.kind != "f" or not whole for table in tables.values()):
            found.append(view := copy.copy(model))
            for name, table in tables.items():
                vars(view)[name] = array = np.array(table, table.given_as if whole else float)
                array.flags.writeable = False
    return found


def has_large_table(model: Any) -> bool:
    tables = (value for value in vars(model).values() if isinstance(value, Table | np.ndarray))
    return any(np.size(table) > _MOST_TO_UNROLL for table in tables)


@overload(operator.getitem, jit_options=INLINE_OPTIONS)
def _get_entry(table: Any, index: Any) -> Any:
    matrix = isinstance(table, types.UniTuple) and isinstance(table.dtype, types.UniTuple)
    if matrix and isinstance(index, types.BaseTuple) and len(index) == 2:
        return _entry
    return None


def _entry(table: Any, index: Any) -> Any:
    return table[index[0]][index[1]]


@overload(operator.matmul, jit_options=INLINE_OPTIONS, strict=False)
def _multiply(a: Any, b: Any) -> Any:
    if isinstance(a, types.BaseTuple) or isinstance(b, types.BaseTuple):
        return lambda a, b: dot(a, b)
    if isinstance(a, types.Array) and isinstance(b, types.Array) and a.dtype != b.dtype:
        return lambda a, b: dot(a, b)
    return None


@overload(dot, jit_options=INLINE_OPTIONS, strict=False)
def _dot_arrays(a: Any, b: Any) -> Any:
    if isinstance(a, types.Array) or isinstance(b, types.Array):
        return lambda a, b: np.asarray(a, np.float64) @ np.asarray(b, np.float64)
    return None
