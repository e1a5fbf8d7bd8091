"""Products of block-CSR and block-diagonal matrices with a tall matrix of a few columns."""

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.shapes import SHAPES
from graphsync.kernels.types import f64_2d, f64_3d, u32_1d

# Every array of column indices has this many spare entries at its end, so that a kernel which
# prefetches may read past the last row.
AHEAD = 64
CACHED_BYTES = 1 << 20  # a smaller matrix stays in the cache, where prefetching only costs time
# Long Lanczos runs multiply a single column, whatever the block size.
PRODUCT_SHAPES = [*SHAPES, (2, 1), (3, 1)]


def ahead(size: int) -> int:
    """How many entries ahead to prefetch slices of `size` bytes, to hide the latency of memory."""
    return min(max(2048 // size, 16), AHEAD)


@variants(PRODUCT_SHAPES)
def product(d: int, p: int) -> Kernel:
    """For start ≤ i < stop, out[i − first] = Σ blocks[k]·Y[indices[k]] over the k of row i."""
    lead = ahead(8 * d * p)

    @kernel
    def multiply(
        start: int,
        stop: int,
        indptr: u32_1d,
        indices: u32_1d,
        blocks: f64_3d,
        Y: f64_2d,
        out: f64_2d,
        first: int,
    ) -> None:
        far = Y.size * Y.itemsize > CACHED_BYTES
        for i in range(np.uint64(start), np.uint64(stop)):
            total = tiles.zeros(Y, d, p)
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                if far:
                    tiles.prefetch(Y, indices[k + np.uint64(lead)], d, p)
                neighbour = tiles.load(Y, indices[k], d, p)
                total = tiles.add_product(total, tiles.load_block(blocks, k, d), neighbour)
            tiles.store(out, np.int64(i) - first, total)

    return multiply


@variants(PRODUCT_SHAPES)
def diagonal_product(d: int, p: int) -> Kernel:
    """out[i] −= blocks[i] V[i]."""

    @kernel
    def subtract(blocks: f64_3d, V: f64_2d, out: f64_2d) -> None:
        for i in range(len(blocks)):
            block = tiles.load_block(blocks, i, d)
            rows = tiles.load(V, i, d, p)
            tiles.store(out, i, tiles.subtract_product(tiles.load(out, i, d, p), block, rows))

    return subtract
