"""Kernels as values, which other kernels can call.

The callee is reached by address. So the caller need not be compiled again for each callee, and
runs the very code that a call from Python runs, which therefore rounds in the same way.
"""

from typing import Any, NamedTuple

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


class Partial(NamedTuple):
    """A kernel with its first arguments."""

    address: int
    arguments: tuple


def partial(kernel: Any, *arguments: Any, then: tuple) -> Partial:
    """Compile `kernel` if need be, and bind its first arguments.

    `then` has an example of each further argument, from which its type is taken. Nothing checks
    that `invoke` passes those types.
    """
    kinds = tuple(map(numba.typeof, (*arguments, *then)))
    if kinds not in kernel.overloads:
        kernel.compile(kinds)
    assert kernel.overloads[kinds].signature.return_type in (types.none, types.int64)
    return Partial(kernel.addresses[kinds], arguments)


@intrinsic
def invoke(typing: Any, callee: Any, further: Any) -> Any:
    """Call a `Partial` with a tuple of further arguments. Gives its int64, or 0 for None."""
    kinds = (*callee[1], *further)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, first = cgutils.unpack_tuple(builder, args[0])
        values = [*cgutils.unpack_tuple(builder, first), *cgutils.unpack_tuple(builder, args[1])]
        convention = context.call_conv
        kind = convention.get_function_type(types.int64, kinds).as_pointer()
        function = builder.inttoptr(address, kind)
        status, result = convention.call_function(builder, function, types.int64, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.int64(callee, further), emit
