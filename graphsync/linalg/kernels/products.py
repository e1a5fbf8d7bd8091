"""Products of block-CSR and block-diagonal matrices with a few columns."""

from functools import cache

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel
from graphsync.runtime.arrays import Array

# Index arrays carry this many spare entries at their end, for the kernels that look ahead.
AHEAD = 64
LADDER = (1, 4, 8, 16, 24, 32, 48, 64, 96, 128, 192, 256)
# Unrolled code grows as d²p; past this it compiles for longer than NumPy takes.
LARGEST_TILE = 2048
# An unusual shape is compiled only for a factor with this many entries.
WORTH_COMPILING = 6000


def in_registers(m: int, d: int, p: int) -> bool:
    """Whether m slices of d×p go through the tile kernels, rather than through NumPy."""
    usual = p in LADDER[:6] if d == 1 else d <= 3 and p in (1, d, 4)
    return usual or (d * d * p <= LARGEST_TILE and m * d * p >= WORTH_COMPILING)


def ahead(size: int) -> int:
    """How many entries before its use a slice of that many bytes is asked for: a trip to memory."""
    return min(max(2048 // size, 16), AHEAD)


@cache
def product(d: int, p: int) -> Kernel:
    """out[i − first] = Σ blocks[k] Y[indices[k]] over row i, for start ≤ i < stop."""
    lead = ahead(8 * d * p)

    @kernel
    def multiply(
        start: int,
        stop: int,
        indptr: Array,
        indices: Array,
        blocks: Array,
        Y: Array,
        out: Array,
        first: int,
    ) -> None:
        far = Y.size * Y.itemsize > 1 << 20  # nearer, the hint costs more than it saves
        for i in range(np.uint64(start), np.uint64(stop)):
            total = tiles.zeros(Y, d, p)
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                if far:
                    tiles.prefetch(Y, indices[k + np.uint64(lead)], d, p)
                neighbour = tiles.load(Y, indices[k], d, p)
                total = tiles.add_product(total, tiles.load_block(blocks, k, d), neighbour)
            tiles.store(out, np.int64(i) - first, total)

    return multiply


@cache
def diagonal_product(d: int, p: int) -> Kernel:
    """out[i] −= blocks[i] V[i]."""

    @kernel
    def subtract(blocks: Array, V: Array, out: Array) -> None:
        for i in range(len(blocks)):
            block, rows = tiles.load_block(blocks, i, d), tiles.load(V, i, d, p)
            tiles.store(out, i, tiles.subtract_product(tiles.load(out, i, d, p), block, rows))

    return subtract
