"""Vector and matrix parameters. They are nested tuples, so that compiled code knows their shape."""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from streamsmc.math.compiling import INLINE_OPTIONS
from streamsmc.math.linalg import dot


class Table(tuple):
    """A tuple that also takes `table[i, j]` and `table @ x`."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, tuple):
            return self[index[0]][index[1]]
        return super().__getitem__(index)

    def __matmul__(self, other: Any) -> Any:
        return dot(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return dot(other, self)


def as_table(values: Any) -> Any:
    """Nested `Table`s of floats from anything that NumPy can make an array of."""
    array = np.asarray(values, float)
    return Table(map(as_table, array)) if array.ndim else float(array)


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
    if isinstance(a, types.BaseTuple) and isinstance(b, types.BaseTuple):
        return lambda a, b: dot(a, b)
    return None
