"""The residuals of a robust cost and its second derivative, edge by edge.

Row i of `blocks` holds the measurements H_ij, so each edge appears in two rows. Its residual is
r = ‖H_ij Y_j − Y_i‖.
"""

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.shapes import SHAPES
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d, u32_1d

# Robust costs start at d + 1 columns, and seldom need many more.
ROBUST_SHAPES = [(d, p) for d, p in SHAPES if p <= 8 and d <= 3]


@variants(ROBUST_SHAPES)
def squared_residuals(d: int, p: int) -> Kernel:
    """out[k] = r² for each block of the rows start ≤ i < stop."""

    @kernel
    def measure(
        start: int,
        stop: int,
        indptr: u32_1d,
        indices: u32_1d,
        blocks: f64_3d,
        Y: f64_2d,
        out: f64_1d,
    ) -> None:
        for i in range(np.uint64(start), np.uint64(stop)):
            own = tiles.load(Y, i, d, p)
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                neighbour = tiles.load(Y, indices[k], d, p)
                miss = tiles.subtract_product(own, tiles.load_block(blocks, k, d), neighbour)
                out[k] = tiles.inner(miss, miss)

    return measure


@variants(ROBUST_SHAPES)
def second_order(d: int, p: int) -> Kernel:
    """out[i] = Σ bend[k]·(⟨H V_j, Y_i⟩ + ⟨H Y_j, V_i⟩)·H Y_j over row i, for start ≤ i < stop."""

    @kernel
    def curve(
        start: int,
        stop: int,
        indptr: u32_1d,
        indices: u32_1d,
        blocks: f64_3d,
        bend: f64_1d,
        Y: f64_2d,
        V: f64_2d,
        out: f64_2d,
    ) -> None:
        zero = tiles.zeros(Y, d, p)
        for i in range(np.uint64(start), np.uint64(stop)):
            y = tiles.load(Y, i, d, p)
            v = tiles.load(V, i, d, p)
            total = zero
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                H = tiles.load_block(blocks, k, d)
                HY = tiles.add_product(zero, H, tiles.load(Y, indices[k], d, p))
                HV = tiles.add_product(zero, H, tiles.load(V, indices[k], d, p))
                change = tiles.inner(tiles.stacked(HV, HY), tiles.stacked(y, v))
                total = tiles.add_scaled(total, bend[k] * change, HY)
            tiles.store(out, i, total)

    return curve
