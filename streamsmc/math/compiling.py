"""How this package calls Numba: `kernel` for loops over arrays, `inline` for what is in them."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba

from streamsmc.math.cache import open_cache, source_stamp
from streamsmc.math.llvm_passes import KernelCompiler, SubroutineCompiler

# `nnan` and `ninf` are left out: they would delete the checks for missing values.
OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "arcp", "reassoc", "nsz", "afn"},
}
# Scalar code keeps the order of its arithmetic, on which range reductions depend.
INLINE_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "forceinline": True,
    "no_cfunc_wrapper": True,
}


def kernel(function: Callable, **changes: bool) -> Any:
    """Compile on first use, keep the result on disk, and release the GIL while it runs."""
    options = {"nogil": True, "_nrt": True, "no_cfunc_wrapper": True} | changes
    dispatcher = numba.njit(**options, **OPTIONS, pipeline_class=KernelCompiler)(function)
    name = f"{function.__module__}.{function.__name__}"
    dispatcher._cache = open_cache(function, name, source_stamp(function.__code__.co_filename))
    _note_addresses(dispatcher)
    return dispatcher


def _note_addresses(dispatcher: Any) -> None:
    """Keep each version's address, by argument types, from the moment that it is loaded.

    Looked up later, its name may lead to a caller's private copy, whose arguments LLVM has changed.
    """
    dispatcher.addresses, add = {}, dispatcher.add_overload

    def add_overload(compiled: Any) -> None:
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        dispatcher.addresses[compiled.signature.args] = address
        add(compiled)

    dispatcher.add_overload = add_overload


def brief_kernel(function: Callable) -> Any:
    """A kernel that keeps the GIL, since getting it back could take far longer than the work."""
    return kernel(function, nogil=False)


def callee(function: Callable) -> Any:
    """A kernel that only compiled code may call, and that allocates no array.

    It has no wrapper and counts no references, which are slow to compile and to run for a tuple of
    many arrays.
    """
    return kernel(function, no_cpython_wrapper=True, _nrt=False)


def allocating_callee(function: Callable) -> Any:
    return kernel(function, no_cpython_wrapper=True)


def subroutine(function: Callable) -> Any:
    """For kernels to call, with loops too short to vectorise. It may not allocate or return arrays.

    Without vectors, reference counts or a way in from Python, it compiles several times faster.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(**options, **OPTIONS, pipeline_class=SubroutineCompiler)(function)


def inline(function: Callable) -> Any:
    """Compile into each caller, so that the caller's loop can vectorise. Python runs it as is."""
    return compiled_as(function, wraps(function)(lambda *_, **__: function))


def compiled_as(function: Callable, choose: Callable) -> Any:
    """In compiled code, let `function` stand for the code that `choose` picks by argument types."""
    numba.extending.overload(function, jit_options=INLINE_OPTIONS, strict=False)(choose)
    function.compilable = True  # type: ignore[attr-defined]
    return function
