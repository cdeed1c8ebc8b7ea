"""How this package calls Numba: `kernel` for loops over arrays, `inline` for what is in them."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
from numba.core import compiler, lowering, typed_passes
from numba.core.compiler_machinery import register_pass

from streamsmc.math.cache import open_cache, source_stamp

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
    options = {"nogil": True, "no_cfunc_wrapper": True, "pipeline_class": WideCompiler}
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


class _WideLower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        # llvmlite's own `add` refuses attributes that carry a value.
        set.add(self.function.attributes, '"prefer-vector-width"="512"')


@register_pass(mutates_CFG=True, analysis_only=False)
class _WideLowering(typed_passes.NativeLowering):
    _name = "streamsmc_wide_lowering"
    lowering_class = _WideLower


class WideCompiler(compiler.CompilerBase):
    """Numba's pipeline, with the CPU's widest vectors. On Intel, LLVM would use half of each."""

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_WideLowering if step is typed_passes.NativeLowering else step, description)
            for step, description in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
