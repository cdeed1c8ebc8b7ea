"""How this package calls Numba: `kernel` for loops over arrays, `inline` for what is in them."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba

from streamsmc.math.cache import open_cache, source_stamp
from streamsmc.math.pipeline import KernelCompiler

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


def kernel(function: Callable) -> Any:
    """Compile on first use, keep the result on disk, and release the GIL while it runs."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}
    dispatcher = numba.njit(**options, **OPTIONS)(function)
    name = f"{function.__module__}.{function.__name__}"
    dispatcher._cache = open_cache(function, name, source_stamp(function.__code__.co_filename))
    return dispatcher


def inline(function: Callable) -> Any:
    """Compile into each caller, so that the caller's loop can vectorise. Python runs it as is."""
    return compiled_as(function, wraps(function)(lambda *_, **__: function))


def compiled_as(function: Callable, choose: Callable) -> Any:
    """In compiled code, let `function` stand for the code that `choose` picks by argument types."""
    numba.extending.overload(function, jit_options=INLINE_OPTIONS, strict=False)(choose)
    function.compilable = True  # type: ignore[attr-defined]
    return function
