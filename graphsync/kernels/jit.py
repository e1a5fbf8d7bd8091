"""The decorators that turn a Python function into a kernel. See docs/internals/kernels.md."""

from collections.abc import Callable, Iterable
from itertools import chain, product
from typing import Any

from numba.extending import register_jitable

from graphsync.kernels.compiler.dispatch import Family, Variant
from graphsync.kernels.compiler.dispatch import Kernel as Dispatcher

Kernel = Callable[..., Any]

# Kernels release the GIL, divide by zero as NumPy does, and are never called through a C pointer.
OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
SUBROUTINE_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Kernel, **flags: Any) -> Kernel:
    """Compile `function` at its first call, for the argument types in its annotations."""
    # The variants of a closure must differ in name, since Numba's symbols are made from it.
    for cell in function.__closure__ or ():
        if isinstance(cell.cell_contents, int | str):
            function.__qualname__ += f"_{cell.cell_contents}"
    return Dispatcher(function, OPTIONS | flags)


def summing_kernel(function: Kernel) -> Kernel:
    """A kernel whose sums may be taken in any order, as BLAS takes them. NaN stays NaN."""
    return kernel(function, fastmath={"reassoc", "contract"})


def subroutine(function: Kernel) -> Kernel:
    """A function that only kernels call. It is compiled into them, and declares no types."""
    compiled: Kernel = register_jitable(**SUBROUTINE_OPTIONS)(function)
    return compiled


def inlined(function: Kernel) -> Kernel:
    """A `subroutine` that is always inlined, for a few lines in the middle of a hot loop."""
    compiled: Kernel = register_jitable(**SUBROUTINE_OPTIONS, forceinline=True)(function)
    return compiled


def variants(
    leading: Iterable[Variant] = ((),), /, **values: Iterable[int | str]
) -> Callable[[Callable[..., Any]], Family]:
    """Mark a function that returns a kernel, and list the arguments that it may be given.

    `leading` has tuples of its first arguments, and `values` has the values of each further one.
    Every combination is listed. For example, `@variants([(2, 2), (3, 4)], exact=(False, True))`
    lists four variants of `function(d, p, exact)`. Callers pass the arguments by position.
    """

    def mark(factory: Callable[..., Any]) -> Family:
        combinations = product(leading, product(*values.values()))
        family = Family(factory, [tuple(chain(*parts)) for parts in combinations])
        if family.parameters[len(family.parameters) - len(values) :] != tuple(values):
            raise TypeError(f"{factory.__name__} does not end with the arguments {list(values)}")
        return family

    return mark
