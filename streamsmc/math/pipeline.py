"""Our changes to how Numba drives LLVM. They touch our own code only, not the whole process."""

from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler, lowering, typed_passes
from numba.core.compiler_machinery import register_pass

_MOST_ROUNDS = 8


class _KernelLower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        # On Intel, LLVM would use half of each vector. llvmlite's own `add` refuses a value.
        set.add(self.function.attributes, '"prefer-vector-width"="512"')
        optimize = self.library._optimize_final_module

        def extended() -> None:
            self.before(self.library._final_module)
            optimize()
            _hide_callees(self.library._final_module)

        self.library._optimize_final_module = extended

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


def _hide_callees(module: Any) -> None:
    """Make a kernel run its own copies of the kernels that it calls.

    The copies may sum in different orders. Left public, the one that ran would be whichever was
    loaded first, and a process that compiles would round otherwise than one that reads the cache.
    """
    for function in module.functions:
        if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
            function.linkage = "internal"


def _compiler(lower: type) -> Any:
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
