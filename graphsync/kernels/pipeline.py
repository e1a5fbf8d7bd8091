"""A shorter way through Numba's compiler, for kernels that allocate no arrays.

Numba counts the references to every array. That lengthens the code that it generates, and to remove
most of the counting again it runs LLVM's optimiser three times: on each function, briefly on the
module, and then in full. A kernel that allocates nothing needs no counting, and the full run alone
then gives the same loops. This takes about a quarter off the time of compiling it.
"""

from typing import Any

from numba.core.compiler import Compiler
from numba.core.errors import NumbaError


class KernelCompiler(Compiler):
    """It tries the short way, and takes Numba's usual one if the kernel turns out to allocate."""

    def compile_extra(self, func: Any) -> Any:
        state: Any = self.state
        flags = state.flags.copy()
        flags.nrt = False  # no Numba runtime, and so no allocation and no reference counts
        library = _library_with_one_optimiser_run(state.targetctx.codegen(), func.__qualname__)
        contexts = state.typingctx, state.targetctx.subtarget(enable_nrt=False)
        short = Compiler(*contexts, library, state.args, state.return_type, flags, state.locals)
        try:
            return short.compile_extra(func)
        except NumbaError:
            return super().compile_extra(func)


def _library_with_one_optimiser_run(codegen: Any, name: str) -> Any:
    """Numba's container for machine code, with two of its steps replaced."""
    library = codegen.create_library(name)
    library.enable_object_caching()

    def optimize_functions(module: Any) -> None:
        module.data_layout = codegen._data_layout

    def optimize_final_module() -> None:
        # Depending on its version, Numba gives a pass manager alone or with its builder.
        passes = codegen._module_pass_manager()
        manager, *builder = passes if isinstance(passes, tuple) else [passes]
        manager.run(library._final_module, *builder)

    library._optimize_functions = optimize_functions
    library._optimize_final_module = optimize_final_module
    return library
