"""From the annotations of a kernel (see `types`) to the Numba types that it is compiled for."""

from collections.abc import Callable, Iterator
from inspect import signature
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

import numba
import numpy as np
from numba import types

Signature = tuple[types.Type, ...]


class Undeclared(TypeError):
    """An annotation does not determine a Numba type."""


def declared_signatures(function: Callable[..., object], dtype: str | None) -> list[Signature]:
    """The signatures that the function's annotations stand for. Raises `Undeclared`.

    There is one, unless some arguments are unions such as `i32_1d | i64_1d`. Unions vary together:
    signature k takes the k-th member of each. `dtype` is the type of the `dtype_1d` arrays.
    """
    annotations = [parameter.annotation for parameter in signature(function).parameters.values()]
    count = max((size for each in annotations for size in _union_sizes(each)), default=1)
    return [tuple(_numba_type(each, k, dtype) for each in annotations) for k in range(count)]


def can_pass(actual: types.Type, declared: types.Type) -> bool:
    """Whether code that was compiled for the `declared` type can take a value of type `actual`.

    Numba would compile again for a read-only array, or for a NumPy integer in place of a Python
    one. That is needless, because its wrapper converts each scalar and ignores the read-only flag.
    """
    if isinstance(declared, types.Array):
        return isinstance(actual, types.Array) and actual.copy(readonly=False) == declared
    if isinstance(declared, types.BaseTuple):
        return (
            isinstance(actual, types.BaseTuple)
            and len(actual) == len(declared)
            and all(map(can_pass, actual.types, declared.types))  # type: ignore[attr-defined]
        )
    if isinstance(declared, types.Float):
        return isinstance(actual, types.Float | types.Integer | types.Boolean)
    if isinstance(declared, types.Integer):
        return isinstance(actual, types.Integer | types.Boolean)
    return bool(actual == declared)


def _members(annotation: Any) -> list[Any] | None:
    """The annotations of the members of a tuple or a named tuple; None for any other type."""
    if get_origin(annotation) is tuple:
        return list(get_args(annotation))
    if isinstance(annotation, type) and hasattr(annotation, "_fields"):
        return list(get_type_hints(annotation, include_extras=True).values())
    return None


def _union_sizes(annotation: Any) -> Iterator[int]:
    if _is_union(annotation):
        yield len(get_args(annotation))
    for member in _members(annotation) or ():
        yield from _union_sizes(member)


def _is_union(annotation: Any) -> bool:
    return get_origin(annotation) in (Union, type(int | float))


def _numba_type(annotation: Any, k: int, dtype: str | None) -> types.Type:
    if _is_union(annotation):
        return _numba_type(get_args(annotation)[k], k, dtype)
    if get_origin(annotation) is Annotated:
        _, name, dimensions = get_args(annotation)
        if name == "dtype" and dtype is None:
            raise Undeclared("a dtype_1d array needs @variants with an argument named dtype")
        element = numba.from_dtype(np.dtype(dtype if name == "dtype" else name))
        return types.Array(element, dimensions, "C")
    if (members := _members(annotation)) is not None:
        named = annotation if hasattr(annotation, "_fields") else None
        return types.BaseTuple.from_types([_numba_type(each, k, dtype) for each in members], named)
    if annotation is int:
        return types.int64
    is_numpy_scalar = isinstance(annotation, type) and issubclass(annotation, np.number)
    if annotation in (float, bool) or is_numpy_scalar:
        return numba.from_dtype(np.dtype(annotation))
    raise Undeclared(f"{annotation} is not one of the types in graphsync.kernels.types")
