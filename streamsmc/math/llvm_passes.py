"""Our changes to how Numba drives LLVM. They touch our own code only, not the whole process.

`KernelCompiler` asks for the widest vectors, honours `widen`, and gives a kernel private copies of
those that it calls. `ModelCompiler` also simplifies a model's branches before the vectoriser sees
them.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import compiler, lowering, typed_passes
from numba.core.compiler_machinery import register_pass
from numba.core.ir import Jump
from numba.extending import intrinsic

_MOST_ROUNDS = 8


@intrinsic
def widen(typing: Any) -> Any:
    """Vectorise the loops that follow with 16 lanes: a register of float32 under AVX-512.

    In a loop that has any float64, LLVM would use half a register. Where 16 lanes take two
    registers, they hide the waits in the long chain of steps that draws a random number.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.lanes = 16

    return types.none(), emit


class _LoopHint(ir.values.MDValue):
    """The `llvm.loop` metadata that sets a loop's vector width.

    LLVM requires the node to refer to itself, so it is hashed by identity: llvmlite's hash by
    content would recurse for ever.
    """

    def __init__(self, module: Any, lanes: int) -> None:
        hint = module.add_metadata(["llvm.loop.vectorize.width", ir.IntType(32)(lanes)])
        super().__init__(module, [self, hint], name=str(len(module.metadata)))

    __hash__, __eq__ = object.__hash__, object.__eq__


class _KernelLower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        # On Intel, LLVM would use half of each vector. llvmlite's own `add` refuses a value.
        set.add(self.function.attributes, '"prefer-vector-width"="512"')
        optimize = self.library._optimize_final_module

        def extended() -> None:
            self.before(self.library._final_module)
            with _without_remarks() if isinstance(self, _ModelLower) else nullcontext():
                optimize()
            _hide_callees(self.library._final_module)

        self.library._optimize_final_module = extended

    def lower_inst(self, instruction: Any) -> None:
        super().lower_inst(instruction)
        lanes = getattr(self.builder, "lanes", 0)
        if (
            lanes
            and isinstance(instruction, Jump)
            and self.blkmap[instruction.target].is_terminated
        ):
            self.builder.block.terminator.set_metadata("llvm.loop", _LoopHint(self.module, lanes))

    def before(self, module: Any) -> None:
        pass


class _ModelLower(_KernelLower):
    def before(self, module: Any) -> None:
        """Optimise without vectorising, until no more branches go.

        Each round lifts another layer of the terms that all particles share out from under a
        model's `if`s. LLVM 22's vectoriser takes exponential time over any that are left.
        """
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization = tuning.slp_vectorization = False
        tuning.loop_interleaving = tuning.loop_unrolling = False
        blocks = None
        for _ in range(_MOST_ROUNDS):
            passes = llvm.create_pass_builder(self.context.codegen()._tm, tuning)
            passes.getModulePassManager().run(module, passes)
            before, blocks = blocks, len(list(module.get_function(self.function.name).blocks))
            if blocks == before:
                break


class _SubroutineLower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@contextmanager
def _without_remarks() -> Iterator[None]:
    """LLVM writes to standard error of each loop that it cannot `widen`, and has no switch for it.

    Whatever other threads write there meanwhile is passed on afterwards.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            real, held = os.dup(2), stack.enter_context(tempfile.TemporaryFile())
            stack.callback(_pass_on, held, real)
            os.dup2(held.fileno(), 2)
        yield


def _pass_on(held: Any, real: int) -> None:
    os.dup2(real, 2)
    os.close(real)
    held.seek(0)
    with suppress(OSError):
        os.write(2, b"".join(line for line in held if not line.startswith(b"remark: ")))


def _hide_callees(module: Any) -> None:
    """Make a kernel run its own copies of the kernels that it calls.

    The copies may sum in different orders. Left public, the one that ran would be whichever was
    loaded first, and a process that compiles would round otherwise than one that reads the cache.
    """
    for function in module.functions:
        if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
            function.linkage = "internal"


def _compiler(lower: type) -> Any:
    """A Numba compiler class like the default one, but for its lowering pass."""

    @register_pass(mutates_CFG=True, analysis_only=False)
    class Lowering(typed_passes.NativeLowering):
        _name = f"streamsmc{lower.__name__}"
        lowering_class = lower

    class Compiler(compiler.CompilerBase):
        def define_pipelines(self) -> list[Any]:
            pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
            pipeline.passes = [
                (Lowering if step is typed_passes.NativeLowering else step, description)
                for step, description in pipeline.passes
            ]
            pipeline.finalize()
            return [pipeline]

    return Compiler


KernelCompiler, ModelCompiler = _compiler(_KernelLower), _compiler(_ModelLower)
SubroutineCompiler = _compiler(_SubroutineLower)
