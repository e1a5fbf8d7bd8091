"""Products of block-CSR and block-diagonal matrices with a tall matrix of a few columns."""

import numpy as np

from graphsync.kernels import strips, tiles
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


@kernel
def product_of_large_blocks(
    start: int,
    stop: int,
    indptr: u32_1d,
    indices: u32_1d,
    blocks: f64_3d,
    Y: f64_2d,
    out: f64_2d,
    first: int,
    piece: f64_3d,
) -> None:
    """`product` for any d ≥ 4 and p ≥ 4. `piece` is scratch space of the shape (2, 4, 4).

    A slice of the result is computed in pieces of 4 rows and twice 4 columns, which are summed in
    registers. Where d or p is no multiple of 4, the last pieces overlap the ones before them.
    """
    d = blocks.shape[1]
    p = Y.shape[1]
    for i in range(start, stop):
        for top in range(0, d, 4):
            a = top if top + 4 <= d else d - 4
            for column in range(0, p, 8):
                left = column if column + 4 <= p else p - 4
                right = left + 4 if left + 8 <= p else p - 4
                left_sum = right_sum = tiles.zeros(Y, 4, 4)
                for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                    at = indices[k] * d * p
                    for b in range(np.uint64(d)):
                        weights = (
                            blocks[k, np.uint64(a), b],
                            blocks[k, np.uint64(a + 1), b],
                            blocks[k, np.uint64(a + 2), b],
                            blocks[k, np.uint64(a + 3), b],
                        )
                        row = strips.window(Y, at + left, 4, 0, 4)
                        left_sum = tiles.add_product(left_sum, weights, row)
                        row = strips.window(Y, at + right, 4, 0, 4)
                        right_sum = tiles.add_product(right_sum, weights, row)
                        at += p
                tiles.store(piece, 0, tiles.stacked(left_sum, right_sum))
                for r in range(4):
                    for c in range(4):
                        target = np.uint64((i - first) * d + a + r)
                        out[target, np.uint64(left + c)] = piece[0, r, c]
                        out[target, np.uint64(right + c)] = piece[1, r, c]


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
