"""Metropolis flips of one vector of signs, over a range of rows."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.runtime.arrays import Array


@kernel
def flip_signs(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    weights: Array,
    signs: Array,
    allowance: Array,
    u: Array,
    total: float,
    crowd: float,
) -> tuple[int, float]:
    """Flip sign i where sᵀCs + (uᵀs)² rises by less than 4·allowance[i − start]. `u` may be empty.

    `total` is uᵀs, in which this call's own flips count `crowd` times. Returns the number of
    flips and the change in uᵀs.
    """
    flips, change = 0, 0.0
    for i in range(start, stop):
        field = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            field += weights[k] * signs[indices[k]]
        if len(u):
            field += u[i] * (total + crowd * change - u[i] * signs[i])
        flip = -signs[i] * field < allowance[i - start]
        if len(u):
            change -= 2 * flip * u[i] * signs[i]
        signs[i] *= 1 - 2 * flip
        flips += flip
    return flips, change
