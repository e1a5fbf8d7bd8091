"""The objects behind the decorators of `jit`: a kernel, and a family of variants of a kernel.

Numba compiles a function anew for every combination of argument types that it meets. Here a call is
matched against the signatures that the kernel declares, and a family lists its variants. All the
machine code that the package can need is therefore a finite list, which `compile_kernels` builds.

A call that is not on the list still works: it is compiled on demand. With the environment variable
GRAPHSYNC_STRICT_KERNELS set, as in the tests, it raises `UnlistedKernel` instead.
"""

import gc
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, update_wrapper
from inspect import signature
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from graphsync.kernels.compiler.cache import KernelCache
from graphsync.kernels.compiler.pipeline import KernelCompiler
from graphsync.kernels.compiler.signatures import (
    Signature,
    Undeclared,
    can_pass,
    declared_signatures,
)
from graphsync.runtime.clock import COMPILE_TIME

Variant = tuple[int | str, ...]


class UnlistedKernel(TypeError):
    """In strict mode: a kernel was called in a form that `compile_kernels` does not build."""


def _unlisted(message: str) -> None:
    if os.environ.get("GRAPHSYNC_STRICT_KERNELS"):
        raise UnlistedKernel(f"{message}. See docs/internals/kernels.md.")


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of small objects, and would spend a quarter of its time here."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel(CPUDispatcher):
    """A function that is compiled, or loaded from the cache, when it is first called."""

    dtype: str | None = None  # the type of its `dtype_1d` arrays, which its family sets

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, locals={}, targetoptions=options, pipeline_class=KernelCompiler)
        # The cache ignores compile flags, so code with bounds checks must stay out of it.
        if not numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
            self._cache: Any = KernelCache(function)

    @cached_property
    def declared(self) -> list[Signature]:
        """The signatures of its annotations. There are none if those are incomplete."""
        try:
            return declared_signatures(self.py_func, self.dtype)
        except Undeclared:
            return []

    def is_cached(self) -> bool:
        """Whether the cache holds every declared signature."""
        if not isinstance(self._cache, KernelCache):
            return False
        return all(self._cache.holds(each, self.targetctx) for each in self.declared)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, COMPILE_TIME.counting(), _without_garbage_collection():
            return super().compile(sig)

    def _compile_for_args(self, *args: Any, **kws: Any) -> Any:
        """Numba calls this for argument types that it has not seen before."""
        actual = tuple(map(self.typeof_pyval, args))
        for declared in self.declared:
            if all(map(can_pass, actual, declared)):
                entry_point = self.compile(declared)
                if actual != declared:  # so that the next such call is dispatched directly
                    with global_compiler_lock:
                        self._register(actual, entry_point)
                return entry_point
        if self.declared:
            names = signature(self.py_func).parameters
            faults = [
                f"{name} is {given}, not {wanted}"
                for name, given, wanted in zip(names, actual, self.declared[0])
                if not can_pass(given, wanted)
            ]
            _unlisted(f"in the call of {self.py_func.__qualname__}, {'; '.join(faults)}")
        return super()._compile_for_args(*args, **kws)  # type: ignore[misc]

    @cached_property
    def _aliases(self) -> set[Signature]:
        return set()

    def _register(self, actual: Signature, entry_point: Any) -> None:
        # Two threads may get here with the same types, and Numba refuses a call that matches twice.
        if actual not in self._aliases:
            self._aliases.add(actual)
            codes = [each._code for each in actual]  # type: ignore[attr-defined]
            self._insert(codes, entry_point, False)  # type: ignore[attr-defined]


class Family:
    """A function that makes one kernel for each of its `listed` arguments, and keeps it."""

    def __init__(self, factory: Callable[..., Kernel], listed: list[Variant]) -> None:
        update_wrapper(self, factory)
        self.factory = factory
        self.listed = listed
        self.parameters = tuple(signature(factory).parameters)
        self._made: dict[Variant, Kernel] = {}

    def __call__(self, *variant: Any) -> Kernel:
        try:
            return self._made[variant]
        except KeyError:
            return self._made.setdefault(variant, self._make(variant))

    def lists(self, *variant: Any) -> bool:
        """Whether this variant is listed. If it is not, the caller must take another way."""
        return variant in self.listed

    def _make(self, variant: Variant) -> Kernel:
        if variant in self.listed:
            # An equal NumPy integer would give the closure, and so the cache entry, another key.
            variant = self.listed[self.listed.index(variant)]
        else:
            _unlisted(f"{self.factory.__module__}.{self.factory.__name__}{variant} is not listed")
        made = self.factory(*variant)
        if "dtype" in self.parameters:
            made.dtype = str(variant[self.parameters.index("dtype")])
        return made


def preload(*kernels: Callable[..., Any]) -> None:
    """Compile these kernels, or load them from the cache, now rather than at their first call."""
    for kernel in kernels:
        assert isinstance(kernel, Kernel)
        for declared in kernel.declared:
            kernel.compile(declared)
