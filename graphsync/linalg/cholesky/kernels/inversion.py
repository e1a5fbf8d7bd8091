"""Takahashi's recurrence on the block rows of a Cholesky factor. `inverse.py` explains it."""

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.types import f64_3d, i64_1d, u32_1d

# The lengths of a twist, for poses and similarities in 2D and 3D.
BLOCK_SIZES = 3, 4, 6, 7


@variants(b=BLOCK_SIZES)
def inversion(b: int) -> Kernel:
    """The kernel that replaces the rows `first` to `last` − 1 of U by those of Σ = (UᵀU)⁻¹.

    All later rows must hold Σ already. Row k has the blocks `starts[k]:starts[k + 1]`, in the
    ascending `columns`. `diagonal[k]` is the inverse of its pivot before, and Σₖₖ afterwards.
    `sums` is scratch space for the longest row.
    """

    @kernel
    def invert(
        first: int,
        last: int,
        starts: i64_1d,
        columns: u32_1d,
        blocks: f64_3d,
        diagonal: f64_3d,
        sums: f64_3d,
    ) -> None:
        zero = tiles.zeros(blocks, b, b)
        for k in range(last - 1, first - 1, -1):
            start = starts[k]
            length = starts[k + 1] - start
            for r in range(length):
                tiles.store(sums, r, zero)
            # sums[r] becomes the sum over i of Uₖᵢ Σᵢⱼ, for the r-th column j. Only the upper
            # triangle of Σ is stored, so each of its blocks is used twice.
            for r in range(length):
                i = columns[start + r]
                entry = tiles.load_block(blocks, start + r, b)
                own = tiles.load(diagonal, i, b, b)
                total = tiles.add_product(tiles.load(sums, r, b, b), entry, own)
                at = starts[i]
                for s in range(r + 1, length):
                    j = columns[start + s]
                    # Row i has column j, and no more columns after it than the matrix has. In a
                    # nearly full row, that skips most of the search.
                    at = max(at, starts[i + 1] - (len(diagonal) - j))
                    while columns[at] != j:
                        at += 1
                    so_far = tiles.load(sums, s, b, b)
                    known = tiles.load(blocks, at, b, b)
                    tiles.store(sums, s, tiles.add_product(so_far, entry, known))
                    mirror = tiles.as_tile(tiles.transposed(tiles.load_block(blocks, at, b)))
                    total = tiles.add_product(total, tiles.load_block(blocks, start + s, b), mirror)
                tiles.store(sums, r, total)

            pivot = tiles.load_block(diagonal, k, b)
            total = tiles.as_tile(tiles.transposed(pivot))
            for r in range(length):
                entry = tiles.load_block(blocks, start + r, b)
                found = tiles.subtract_product(zero, pivot, tiles.load(sums, r, b, b))
                tiles.store(blocks, start + r, found)
                mirror = tiles.as_tile(tiles.transposed(tiles.load_block(blocks, start + r, b)))
                total = tiles.subtract_product(total, entry, mirror)
            tiles.store(diagonal, k, tiles.add_product(zero, pivot, total))

    return invert
