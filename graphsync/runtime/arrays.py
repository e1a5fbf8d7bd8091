"""The array type of all annotations, and a few operations on arrays that every layer uses."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.linalg.blas import daxpy

Array = NDArray[Any]
EPS = float(np.finfo(np.float64).eps)
LINE = 64  # bytes in a cache line
# Aligning an array takes a microsecond, which is only repaid from this many entries on.
ALIGNED_ENTRIES = 10_000


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """An empty array. A large one starts on a cache line, so that no vector load straddles two."""
    count = prod(shape)
    if count < ALIGNED_ENTRIES:
        return np.empty(shape, dtype)
    raw = np.empty(count + LINE, dtype)
    skip = -raw.ctypes.data % LINE // raw.itemsize
    return raw[skip : skip + count].reshape(shape)


def add_scaled(U: Array, scale: float, V: Array) -> None:
    """U += scale·V for C-contiguous float64 arrays, without a temporary array."""
    if U.size:
        daxpy(V.ravel(), U.ravel(), a=scale)


def inverse_permutation(order: Array) -> Array:
    """The position of each element in `order`, as uint32."""
    place = np.empty(len(order), np.uint32)
    place[order] = np.arange(len(order), dtype=np.uint32)
    return place
