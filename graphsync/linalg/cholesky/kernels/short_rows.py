"""The short rows of a sparse Cholesky factor, computed left-looking in b×b blocks.

`layout.Fill` explains the index arrays. The blocks to the right of the diagonal in the row of step
k are `U[starts[k]:starts[k + 1]]`. `pivots[k]` is the factor of its diagonal block, as
`small_blocks.cholesky` gives it. Both are stored `small_blocks.padded`, B numbers to a row.

Entry q of the pattern of A is `blocks[slots[q] // 2]`, transposed if the slot is odd. `where` is
scratch space with one entry for each node.
"""

import numpy as np

from graphsync.kernels import columns, small_blocks, tiles
from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.types import dtype_1d, dtype_2d, dtype_3d, u32_1d
from graphsync.linalg.cholesky.kernels.layout import BLOCK_TYPES, Fill, Pattern, solve_widths


@variants(BLOCK_TYPES)
def elimination(b: int, dtype: str) -> Kernel:
    """Compute the rows `steps`. Returns how many were finished before any pivot failed."""
    B = small_blocks.padded_width(b)

    @kernel
    def eliminate(
        steps: u32_1d,
        pattern: Pattern,
        fill: Fill,
        diagonal: dtype_3d,
        blocks: dtype_3d,
        U: dtype_3d,
        pivots: dtype_3d,
        where: u32_1d,
    ) -> int:
        indptr, indices, slots = pattern
        order, place, _, starts, nodes, reach_starts, reach = fill
        for done in range(len(steps)):
            k = steps[done]
            node = order[k]
            begin = starts[k]
            end = starts[k + 1]
            # Scatter this row of A into the row of U.
            for r in range(begin, end):
                where[nodes[r]] = r
                tiles.store(U, r, tiles.zeros(U, b, B))
            for q in range(indptr[node], indptr[node + 1]):
                if place[indices[q]] > k:
                    block = tiles.load_block(blocks, slots[q] >> 1, b)
                    at = where[indices[q]]
                    entry = small_blocks.padded(tiles.transposed(block) if slots[q] & 1 else block)
                    tiles.store(U, at, tiles.add_scaled(tiles.load(U, at, b, B), 1, entry))
            pivot = small_blocks.padded(tiles.load_block(diagonal, node, b))
            # Subtract the product of each earlier row that has a block in this column.
            for q in range(reach_starts[k], reach_starts[k + 1]):
                own = reach[q, 1]
                left = tiles.transposed(small_blocks.load_padded(U, own, b))
                pivot = small_blocks.subtract_whole(pivot, left, tiles.load(U, own, b, B))
                for r in range(own + np.uint32(1), starts[reach[q, 0] + 1]):
                    at = where[nodes[r]]
                    right = tiles.load(U, r, b, B)
                    rest = small_blocks.subtract_whole(tiles.load(U, at, b, B), left, right)
                    tiles.store(U, at, rest)
            # Factor the diagonal block, and divide the row by it.
            tiles.store(pivots, k, pivot)
            L = small_blocks.cholesky(small_blocks.load_padded(pivots, k, b))
            if not 0 < L[b * b - 1] < np.inf:
                return done
            tiles.store(pivots, k, small_blocks.padded(L))
            for r in range(begin, end):
                tiles.store(U, r, small_blocks.forward(L, tiles.load(U, r, b, B)))
        return len(steps)

    return eliminate


@variants([(b, p, dtype) for b, dtype in BLOCK_TYPES for p in solve_widths(b, dtype)])
def substitution(b: int, p: int, dtype: str) -> Kernel:
    """Z ← U⁻ᵀZ over the steps `down`, and then Z ← U⁻¹Z over the steps `up` in reverse order."""
    B = small_blocks.padded_width(b)
    by_rows = p == 1 and b > 1  # a single column is moved as one vector; see `kernels.columns`

    @kernel
    def substitute(
        down: u32_1d,
        up: u32_1d,
        order: u32_1d,
        starts: u32_1d,
        nodes: u32_1d,
        U: dtype_3d,
        L: dtype_3d,
        Z: dtype_2d,
    ) -> None:
        for k in down:
            z = small_blocks.forward(
                small_blocks.load_padded(L, k, b), tiles.load(Z, order[k], b, p)
            )
            tiles.store(Z, order[k], z)
            for r in range(starts[k], starts[k + np.uint64(1)]):
                if by_rows:
                    columns.subtract_transposed(Z, nodes[r], tiles.load(U, r, b, B), z)
                else:
                    left = tiles.transposed(small_blocks.load_padded(U, r, b))
                    rest = tiles.subtract_product(tiles.load(Z, nodes[r], b, p), left, z)
                    tiles.store(Z, nodes[r], rest)
        for at in range(len(up) - 1, -1, -1):
            k = up[at]
            z = tiles.load(Z, order[k], b, p)
            if by_rows:
                sums = tiles.zeros(U, b, B)
                for r in range(starts[k], starts[k + np.uint64(1)]):
                    block = tiles.load(U, r, b, B)
                    sums = tiles.add_lanewise(sums, block, columns.load_as_row(Z, nodes[r], block))
                z = tiles.add_scaled(z, -1, columns.as_column(tiles.row_sums(sums)))
            else:
                for r in range(starts[k], starts[k + np.uint64(1)]):
                    known = tiles.load(Z, nodes[r], b, p)
                    z = tiles.subtract_product(z, small_blocks.load_padded(U, r, b), known)
            tiles.store(Z, order[k], small_blocks.backward(small_blocks.load_padded(L, k, b), z))

    return substitute


@variants(BLOCK_TYPES)
def absolute_gram(b: int, dtype: str) -> Kernel:
    """out += |U|ᵀ|U| w over the short rows. Both vectors have one row for each node."""
    B = small_blocks.padded_width(b)

    @kernel
    def multiply(
        order: u32_1d,
        starts: u32_1d,
        nodes: u32_1d,
        U: dtype_3d,
        pivots: dtype_3d,
        w: dtype_2d,
        out: dtype_2d,
        sizes: dtype_1d,
    ) -> None:
        for k in range(np.uint64(len(pivots))):
            node = order[k]
            sums = tiles.zeros(U, b, B)
            for r in range(starts[k], starts[k + np.uint64(1)]):
                block = tiles.absolute(tiles.load(U, r, b, B))
                sums = tiles.add_lanewise(sums, block, columns.load_as_row(w, nodes[r], block))
            tiles.store(sizes, 0, columns.as_column(tiles.row_sums(sums)))
            for a in range(b):
                own = 1 / pivots[k, a, a]
                size = sizes[a] + w[node, a] * own
                for c in range(a + 1, b):
                    size += abs(pivots[k, c, a]) * w[node, c]
                out[node, a] += size * own
                for c in range(a + 1, b):
                    out[node, c] += abs(pivots[k, c, a]) * size
                sizes[a] = -size
            less = tiles.load(sizes, 0, b, 1)
            for r in range(starts[k], starts[k + np.uint64(1)]):
                block = tiles.absolute(tiles.load(U, r, b, B))
                columns.subtract_transposed(out, nodes[r], block, less)

    return multiply
