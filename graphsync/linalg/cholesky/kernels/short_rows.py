"""The short rows of a sparse Cholesky factor, left-looking and in b×b blocks.

`linalg.supernodes.Fill` explains the arrays. The blocks right of step k's diagonal are
`U[starts[k]:starts[k + 1]]`, and `pivots[k]` is from `triangles.cholesky`; both are
`triangles.padded`. Entry q of the pattern is `blocks[slots[q] // 2]`, transposed where the slot is
odd. `where` is scratch, with one entry for each node.
"""

from functools import cache

import numpy as np

from graphsync.kernels import columns, tiles
from graphsync.kernels import small_blocks as triangles
from graphsync.kernels.jit import Kernel, kernel
from graphsync.runtime.arrays import Array


@cache
def elimination(b: int) -> Kernel:
    """Compute the rows `steps`; returns how many came before a pivot that failed."""
    B = triangles.padded_width(b)

    @kernel
    def eliminate(
        steps: Array,
        pattern: tuple[Array, ...],
        fill: tuple[Array, ...],
        diagonal: Array,
        blocks: Array,
        U: Array,
        pivots: Array,
        where: Array,
    ) -> int:
        indptr, indices, slots = pattern
        order, place, _, starts, nodes, reach_starts, reach = fill
        for done in range(len(steps)):
            k = steps[done]
            node, begin, end = order[k], starts[k], starts[k + 1]
            for r in range(begin, end):
                where[nodes[r]] = r
                tiles.store(U, r, tiles.zeros(U, b, B))
            for q in range(indptr[node], indptr[node + 1]):
                if place[indices[q]] > k:
                    block, at = tiles.load_block(blocks, slots[q] >> 1, b), where[indices[q]]
                    entry = triangles.padded(tiles.transposed(block) if slots[q] & 1 else block)
                    tiles.store(U, at, tiles.add_scaled(tiles.load(U, at, b, B), 1, entry))
            pivot = triangles.padded(tiles.load_block(diagonal, node, b))
            for q in range(reach_starts[k], reach_starts[k + 1]):
                own = reach[q, 1]
                left = tiles.transposed(triangles.load_padded(U, own, b))
                pivot = triangles.subtract_whole(pivot, left, tiles.load(U, own, b, B))
                for r in range(own + np.uint32(1), starts[reach[q, 0] + 1]):
                    at, right = where[nodes[r]], tiles.load(U, r, b, B)
                    rest = triangles.subtract_whole(tiles.load(U, at, b, B), left, right)
                    tiles.store(U, at, rest)
            tiles.store(pivots, k, pivot)
            L = triangles.cholesky(triangles.load_padded(pivots, k, b))
            if not 0 < L[b * b - 1] < np.inf:
                return done
            tiles.store(pivots, k, triangles.padded(L))
            for r in range(begin, end):
                tiles.store(U, r, triangles.forward(L, tiles.load(U, r, b, B)))
        return len(steps)

    return eliminate


@cache
def substitution(b: int, p: int) -> Kernel:
    """Z ← U⁻ᵀZ over the steps `down`, then Z ← U⁻¹Z over the steps `up`, last first."""
    B, by_rows = triangles.padded_width(b), p == 1 and b > 1

    @kernel
    def substitute(
        down: Array,
        up: Array,
        order: Array,
        starts: Array,
        nodes: Array,
        U: Array,
        L: Array,
        Z: Array,
    ) -> None:
        for k in down:
            z = triangles.forward(triangles.load_padded(L, k, b), tiles.load(Z, order[k], b, p))
            tiles.store(Z, order[k], z)
            for r in range(starts[k], starts[k + np.uint64(1)]):
                if by_rows:
                    columns.subtract_transposed(Z, nodes[r], tiles.load(U, r, b, B), z)
                else:
                    left = tiles.transposed(triangles.load_padded(U, r, b))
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
                    z = tiles.subtract_product(z, triangles.load_padded(U, r, b), known)
            tiles.store(Z, order[k], triangles.backward(triangles.load_padded(L, k, b), z))

    return substitute


@cache
def absolute_gram(b: int) -> Kernel:
    """out += |U|ᵀ|U| w over the short rows. Both vectors have one row for each node."""
    B = triangles.padded_width(b)

    @kernel
    def multiply(
        order: Array,
        starts: Array,
        nodes: Array,
        U: Array,
        pivots: Array,
        w: Array,
        out: Array,
        sizes: Array,
    ) -> None:
        for k in range(np.uint64(len(pivots))):
            node, sums = order[k], tiles.zeros(U, b, B)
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
