"""Everyday NumPy that Numba lacks: lists where arrays are meant, and reducing along an axis."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import types
from numba.core import ir
from numba.core.rewrites import Rewrite, register_rewrite
from numba.extending import overload

_TAKE_ROWS = (np.array, np.asarray, np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack)
_REDUCTIONS = (np.linalg.norm, np.mean, np.std, np.var, np.prod, np.max, np.min)


def allow_lists(function: Callable) -> None:
    """When this function is compiled, the lists that it writes out for NumPy become tuples.

    Numba's lists have one type, so it cannot build `[[1, dt], [0, 1]]`, and it joins only tuples.
    """
    function.allows_lists = True  # type: ignore[attr-defined]


@register_rewrite("before-inference")
class _ListsAsTuples(Rewrite):
    def match(self, code: Any, block: Any, *_: Any) -> bool:
        if not hasattr(code.func_id.func, "allows_lists"):
            return False
        lines = [line for part in code.blocks.values() for line in part.find_insts(ir.Assign)]
        temporaries = {line.target.name: line for line in lines if line.target.is_temp}
        self.block = block
        self.lists: list[Any] = []
        for call in block.find_exprs("call"):
            function = _constant(call.func, temporaries)
            if call.args and any(function is known for known in _TAKE_ROWS):
                self.lists += _lists(call.args[0], temporaries)
        return bool(self.lists)

    def apply(self) -> Any:
        for line in self.lists:
            line.value = ir.Expr.build_tuple(line.value.items, line.loc)
        return self.block


def _constant(variable: Any, temporaries: dict[str, Any]) -> Any:
    value = getattr(temporaries.get(variable.name), "value", None)
    if isinstance(value, ir.Expr) and value.op == "getattr":
        return getattr(_constant(value.value, temporaries), value.attr, None)
    return value.value if isinstance(value, ir.Global | ir.FreeVar) else None


def _lists(variable: Any, temporaries: dict[str, Any]) -> Iterator[Any]:
    """The lines that build a list with no name, which nothing can change, and those within it."""
    value = getattr(line := temporaries.get(variable.name), "value", None)
    if isinstance(value, ir.Var):
        yield from _lists(value, temporaries)
    elif isinstance(value, ir.Expr) and value.op == "build_list" and value.items:
        yield line
        for item in value.items:
            yield from _lists(item, temporaries)


@overload(operator.getitem, jit_options={"boundscheck": True}, strict=False)
def _at_listed(array: Any, index: Any) -> Any:
    if isinstance(array, types.Array) and isinstance(index, types.List):
        return lambda array, index: array[np.array(index)]
    return None


def _allow_axis(reduce: Callable) -> None:
    def along(matrix: np.ndarray, axis: int) -> np.ndarray:
        rows = matrix.T if axis % 2 == 0 else matrix
        return np.array([reduce(row) for row in rows])

    @overload(reduce, strict=False)
    def choose(matrix: Any, axis: Any) -> Any:
        is_matrix = isinstance(matrix, types.Array) and matrix.ndim == 2
        return along if is_matrix and isinstance(axis, types.Integer) else None


for _reduce in _REDUCTIONS:
    _allow_axis(_reduce)
