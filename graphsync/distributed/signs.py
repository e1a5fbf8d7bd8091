"""The kernel with which MPI ranks anneal one vector of signs."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import f64_1d, i8_1d, u32_1d


@kernel
def flip_signs(
    start: int,
    stop: int,
    indptr: u32_1d,
    indices: u32_1d,
    weights: f64_1d,
    signs: i8_1d,
    allowance: f64_1d,
) -> int:
    """Visit the rows from `start` to `stop` of a matrix C, and return the number of signs flipped.

    Sign i flips if that raises sᵀCs by less than 4·allowance[i − start].
    """
    flips = 0
    for i in range(start, stop):
        field = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            field += weights[k] * signs[indices[k]]
        flip = -signs[i] * field < allowance[i - start]
        signs[i] *= 1 - 2 * flip
        flips += flip
    return flips
