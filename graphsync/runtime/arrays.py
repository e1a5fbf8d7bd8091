"""The array type of all annotations, its allocation for vector loads, and an update in place."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.linalg.blas import daxpy

Array = NDArray[Any]
EPS = float(np.finfo(np.float64).eps)
LINE = 64


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """An empty array; a large one starts on a cache line, so that no row straddles two."""
    count = prod(shape)
    if count < 10_000:
        return np.empty(shape, dtype)
    raw = np.empty(count + LINE, dtype)
    skip = -raw.ctypes.data % LINE // raw.itemsize
    return raw[skip : skip + count].reshape(shape)


def add_scaled(U: Array, scale: float, V: Array) -> None:
    """U += scale·V, with no temporary."""
    if U.size:
        daxpy(V.ravel(), U.ravel(), a=scale)


def inverse_permutation(order: Array) -> Array:
    """The position of each element in `order`, as uint32."""
    place = np.empty(len(order), np.uint32)
    place[order] = np.arange(len(order), dtype=np.uint32)
    return place
