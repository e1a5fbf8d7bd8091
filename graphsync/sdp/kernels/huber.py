"""The pseudo-Huber cost and its second derivative, edge by edge.

Row i of `blocks` holds the measurements H_ij, and each edge stands in two rows. Its residual is
r = ‖H_ij Y_j − Y_i‖, and s = √(r² + ε²).
"""

from functools import cache

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel
from graphsync.runtime.arrays import Array


@cache
def squared_residuals(d: int, p: int) -> Kernel:
    """out[k] = r² for each block of the rows start ≤ i < stop."""

    @kernel
    def measure(
        start: int, stop: int, indptr: Array, indices: Array, blocks: Array, Y: Array, out: Array
    ) -> None:
        for i in range(np.uint64(start), np.uint64(stop)):
            own = tiles.load(Y, i, d, p)
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                neighbour = tiles.load(Y, indices[k], d, p)
                miss = tiles.subtract_product(own, tiles.load_block(blocks, k, d), neighbour)
                out[k] = tiles.inner(miss, miss)

    return measure


@cache
def second_order(d: int, p: int) -> Kernel:
    """out[i] = Σ bend[k]·(⟨H V_j, Y_i⟩ + ⟨H Y_j, V_i⟩)·H Y_j over row i, for start ≤ i < stop."""

    @kernel
    def curve(
        start: int,
        stop: int,
        indptr: Array,
        indices: Array,
        blocks: Array,
        bend: Array,
        Y: Array,
        V: Array,
        out: Array,
    ) -> None:
        zero = tiles.zeros(Y, d, p)
        for i in range(np.uint64(start), np.uint64(stop)):
            y, v, total = tiles.load(Y, i, d, p), tiles.load(V, i, d, p), zero
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                H = tiles.load_block(blocks, k, d)
                HY = tiles.add_product(zero, H, tiles.load(Y, indices[k], d, p))
                HV = tiles.add_product(zero, H, tiles.load(V, indices[k], d, p))
                change = tiles.inner(tiles.stacked(HV, HY), tiles.stacked(y, v))
                total = tiles.add_scaled(total, bend[k] * change, HY)
            tiles.store(out, i, total)

    return curve
