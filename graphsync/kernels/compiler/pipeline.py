"""A shorter way through Numba's compiler, for kernels that are plain loops over their arguments.

Users wait for every compilation, and much of Numba's time goes to features that kernels do not use.
The short way takes little more than half as long, and gives the same loops. It differs in four
ways:

- References to arrays are not counted. To remove most of that counting again, Numba would run
  LLVM's optimiser three times; without it, the last run is enough.
- The passes that search for closures, `with` blocks and array expressions are left out.
- An element of an array is addressed directly. Numba first copies the array's whole descriptor, and
  leaves it to LLVM to remove the copy.
- The wrapper that unpacks the Python arguments is not optimised.

A kernel that needs any of what is left out, for example because it allocates an array, fails to
compile this way and then takes the usual one. So does every kernel if a new version of Numba lacks
one of the private methods that the short way calls.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
}


class KernelCompiler(Compiler):
    """It tries the short way, and takes Numba's usual one if that fails."""

    def compile_extra(self, func: Any) -> Any:
        try:
            return self._short_compiler(func.__qualname__).compile_extra(func)
        except Exception:  # if the kernel itself is at fault, the usual way says so
            return super().compile_extra(func)

    def _short_compiler(self, name: str) -> "ShortCompiler":
        state: Any = self.state
        flags = state.flags.copy()
        flags.nrt = False  # no Numba runtime, and so no allocation and no reference counts
        library = _short_library(state.targetctx.codegen(), name)
        contexts = state.typingctx, state.targetctx.subtarget(enable_nrt=False)
        return ShortCompiler(*contexts, library, state.args, state.return_type, flags, state.locals)


class ShortCompiler(Compiler):
    """Numba's compiler without the UNUSED_PASSES, and with `DirectLowering`."""

    def define_pipelines(self) -> Any:
        manager: Any = super().define_pipelines()[0]
        manager.passes = [
            (DirectLoweringPass if step is NativeLowering else step, description)
            for step, description in manager.passes
            if step.name() not in UNUSED_PASSES
        ]
        manager.finalize()
        return [manager]


class DirectLowering(Lower):
    """Emits `array[i, j]` without a copy of the descriptor, for C-contiguous arrays of numbers."""

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if not self._is_element(value, index):
            return super().lower_getitem(resty, expr, value, index, signature)
        element = self.builder.load(self._address(value, index))
        return self.context.cast(self.builder, element, self.typeof(value.name).dtype, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        given = self.typeof(value.name)
        if not (self._is_element(target, index) and isinstance(given, types.Number)):
            return super().lower_setitem(target, index, value, signature)
        wanted = self.typeof(target.name).dtype
        element = self.context.cast(self.builder, self.loadvar(value.name), given, wanted)
        return self.builder.store(element, self._address(target, index))

    def _index_types(self, index: Any) -> list[Any]:
        kind = self.typeof(index.name)
        return list(kind.types) if isinstance(kind, types.Tuple | types.UniTuple) else [kind]

    def _is_element(self, array: Any, index: Any) -> bool:
        """Whether this is an array that is handled here, with one integer for each of its axes."""
        kind = self.typeof(array.name)
        indices = self._index_types(index)
        return (
            isinstance(kind, types.Array)
            and isinstance(kind.dtype, types.Number)
            and kind.layout == "C"
            and len(indices) == kind.ndim > 0
            and all(isinstance(each, types.Integer) for each in indices)
            and not self.context.enable_boundscheck
        )

    def _address(self, array: Any, index: Any) -> Any:
        build = self.builder
        model = self.context.data_model_manager[self.typeof(array.name)]
        descriptor = self.loadvar(array.name)
        shape = model.get(build, descriptor, "shape")
        indices = [self.loadvar(index.name)]
        if isinstance(self.typeof(index.name), types.BaseTuple):
            indices = cgutils.unpack_tuple(build, indices[0])
        position = None
        for axis, (i, kind) in enumerate(zip(indices, self._index_types(index))):
            size = build.extract_value(shape, axis)
            i = self.context.cast(build, i, kind, types.intp if kind.signed else types.uintp)
            if kind.signed:  # a negative index counts from the end
                i = build.select(build.icmp_signed("<", i, i.type(0)), build.add(size, i), i)
            position = i if axis == 0 else build.add(build.mul(position, size), i)
        return build.gep(model.get(build, descriptor, "data"), [position])


@register_pass(mutates_CFG=True, analysis_only=False)
class DirectLoweringPass(NativeLowering):
    """The pass that generates LLVM code, with `DirectLowering` in place of Numba's class."""

    _name = "graphsync_direct_lowering"

    @property
    def lowering_class(self) -> Any:
        return DirectLowering


def _short_library(codegen: Any, name: str) -> Any:
    """Numba's container for machine code, with the steps that optimise it replaced."""
    library = codegen.create_library(name)
    library.enable_object_caching()
    add_as_usual = library.add_ir_module

    def add_ir_module(module: Any) -> None:
        for function in module.functions:
            if function.blocks and function.name.startswith("_ZN7cpython"):  # the wrapper
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        add_as_usual(module)

    def optimize_functions(module: Any) -> None:
        module.data_layout = codegen._data_layout

    def optimize_final_module() -> None:
        # Depending on its version, Numba gives a pass manager alone or with its builder.
        passes = codegen._module_pass_manager()
        manager, *builder = passes if isinstance(passes, tuple) else [passes]
        manager.run(library._final_module, *builder)

    library.add_ir_module = add_ir_module
    library._optimize_functions = optimize_functions
    library._optimize_final_module = optimize_final_module
    return library
