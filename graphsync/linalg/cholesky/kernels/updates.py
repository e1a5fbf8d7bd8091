"""Updating and applying a block Cholesky factor U whose rows can grow.

`updatable.RowFactor` explains the method and the arrays, which the kernels get as the tuple `rows`.
Blocks are b×b, and a vector has b entries for each node. A *row of the problem* is a pair of blocks
J at two nodes, its `ends`. An end of −1 has no block.
"""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel, subroutine, summing_kernel, variants
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d, f64_4d, i32_1d, i64_1d, i64_2d, u32_1d
from graphsync.linalg.cholesky.kernels.layout import BLOCK_TYPES, Fill, lanes
from graphsync.runtime.arrays import Array

LANES = 4  # float64 numbers in one vector register, on most processors
# A row that outgrows its place is moved, and gets room for a quarter more and up to this many.
SPARE_BLOCKS = 4
# The entries of `counters`: the first free block of the pool, and how often U or y has changed.
POOL_END = 0
VERSION = 1
# The block sizes of poses in 2D and 3D.
POSE_SIZES = 3, 6

# The factor: place, start, length, inverse, nodes and U.
Rows = tuple[i64_1d, i64_1d, i64_1d, f64_3d, i32_1d, f64_3d]
# The solution: y, x, solved and counters, and then scratch space for a list of nodes and for b + 1
# vectors.
Solution = tuple[f64_2d, f64_2d, i64_1d, i64_1d, i64_1d, f64_2d]
# What an update needs: room, and then scratch space for the new row W, a list of nodes, the
# reflections, two blocks and one vector.
Work = tuple[i64_1d, f64_3d, i64_1d, f64_2d, f64_3d, f64_1d]


@variants([(b,) for b, dtype in BLOCK_TYPES if dtype == "float64"])
def unpacking(b: int) -> Kernel:
    """The kernel that copies the float64 panels of `panels.py` to rows of blocks.

    The blocks go to `U` and their columns to `nodes`, after those of the short rows. Each step's
    pivot goes to `pivots`, with the `reciprocals` on its diagonal.
    """
    V = lanes("float64")

    @kernel
    def unpack(
        fill: Fill,
        stored: tuple[int, i64_1d, f64_1d],
        reciprocals: f64_1d,
        nodes: u32_1d,
        U: f64_3d,
        pivots: f64_3d,
    ) -> None:
        order, _, firsts, starts, later, _, _ = fill
        short, lines, P = stored
        r = np.int64(starts[short])
        for unit in range(short, len(firsts) - 1):
            first = np.int64(firsts[unit])
            start = np.int64(starts[unit])
            steps = np.int64(firsts[unit + 1]) - first
            for k in range(steps):
                for j in range(k, steps + np.int64(starts[unit + 1]) - start):
                    for c in range(b):
                        strip, lane = divmod(j * b + c, V)
                        at = (lines[unit] + (strip * steps + k) * b) * V + lane
                        for a in range(b):
                            if j > k:
                                U[r, a, c] = P[at + a * V]
                            elif a < c:
                                pivots[first + k, a, c] = P[at + a * V]
                        if j == k:
                            pivots[first + k, c, c] = reciprocals[(first + k) * b + c]
                    if j > k:
                        nodes[r] = order[first + j] if j < steps else later[start + j - steps]
                        r += 1

    return unpack


@variants(b=POSE_SIZES)
def forward_substitution(b: int) -> Kernel:
    """The kernel that overwrites y with U⁻ᵀy, and returns its squared norm."""

    @summing_kernel
    def substitute(order: i64_1d, rows: Rows, y: f64_2d) -> float:
        _, start, length, inverse, nodes, U = rows
        squared_norm = 0.0
        for v in order:
            solved = tiles.zeros(y, 1, b)
            for a in range(b):
                solved = tiles.add_scaled(solved, y[v, a], tiles.load(inverse, v * b + a, 1, b))
            tiles.store(y, v, solved)
            squared_norm += tiles.inner(solved, solved)
            for r in range(start[v], start[v] + length[v]):
                later = tiles.load(y, nodes[r], 1, b)
                for a in range(b):
                    later = tiles.add_scaled(later, -y[v, a], tiles.load(U, r * b + a, 1, b))
                tiles.store(y, nodes[r], later)
        return squared_norm

    return substitute


@variants(b=POSE_SIZES)
def back_substitution(b: int) -> Kernel:
    """The kernel that computes x = U⁻¹y at the `wanted` nodes and at their ancestors.

    `solved[v]` is the version of the factor for which x[v] was last computed, so that no node is
    solved twice. Negative entries of `wanted` are skipped.
    """

    @summing_kernel
    def substitute(wanted: i64_1d, rows: Rows, solution: Solution) -> None:
        _, start, length, inverse, nodes, U = rows
        y, x, solved, counters, path, products = solution
        for v in wanted:
            depth = 0
            while v >= 0 and solved[v] != counters[VERSION]:
                path[depth] = v
                depth += 1
                v = nodes[start[v]] if length[v] else -1
            for level in range(depth - 1, -1, -1):
                v = path[level]
                sums = tiles.zeros(x, b, b)
                for r in range(start[v], start[v] + length[v]):
                    later = tiles.load(x, nodes[r], 1, b)
                    sums = tiles.add_lanewise(sums, tiles.load(U, r, b, b), later)
                tiles.store(products, 0, sums)
                for a in range(b):
                    products[b, a] = y[v, a]
                    for c in range(b):
                        products[b, a] -= products[a, c]
                rest = tiles.load(products, b, 1, b)
                for a in range(b):
                    x[v, a] = tiles.inner(tiles.load(inverse, v * b + a, 1, b), rest)
                solved[v] = counters[VERSION]

    return substitute


@variants(b=POSE_SIZES)
def propagation(b: int) -> Kernel:
    """The kernel that writes J(UᵀU)⁻¹Jᵀ to `out`, for each row J of the problem.

    That matrix is ZZᵀ for Z = JU⁻¹, and Z is zero outside the paths from the row's ends to the
    root. `W` is scratch, with one block for each node. It comes and goes filled with zeros.
    """

    @kernel
    def propagate(rows: Rows, ends: i64_2d, J: f64_4d, W: f64_3d, out: f64_3d) -> int:
        place, start, length, inverse, nodes, U = rows
        visits = 0
        none = tiles.zeros(W, b, b)
        for n in range(len(ends)):
            tiles.store(out, n, none)
            for end in range(2):
                if ends[n, end] >= 0:
                    tiles.store(W, ends[n, end], tiles.load(J, 2 * n + end, b, b))
            v, other = _earlier_first(place, ends[n, 0], ends[n, 1])
            while v >= 0:
                Z = tiles.add_product(none, tiles.load_block(W, v, b), tiles.load(inverse, v, b, b))
                tiles.store(W, v, Z)
                block = tiles.load_block(W, v, b)
                tiles.store(W, v, none)
                mirror = tiles.as_tile(tiles.transposed(block))
                tiles.store(out, n, tiles.add_product(tiles.load(out, n, b, b), block, mirror))
                for r in range(start[v], start[v] + length[v]):
                    later = tiles.load(W, nodes[r], b, b)
                    later = tiles.subtract_product(later, block, tiles.load(U, r, b, b))
                    tiles.store(W, nodes[r], later)
                visits += length[v] + 1
                v, other = _earlier_first(place, nodes[start[v]] if length[v] else -1, other)
        return visits

    return propagate


@subroutine
def _earlier_first(place: Array, u: int, v: int) -> tuple[np.int64, np.int64]:
    """Two nodes in the order of their elimination. A missing or repeated node comes last, as −1."""
    if u == v or v < 0:
        return np.int64(u), np.int64(-1)
    if u < 0 or place[v] < place[u]:
        return np.int64(v), np.int64(u)
    return np.int64(u), np.int64(v)


@tiles.operation
def reflect(_: Any, H: Any, U: Any, r: Any, W: Any, v: Any, b: Any) -> Any:
    """Apply b Householder reflections to the block U[r] on top of the block W[v], in place.

    Reflection a is I − βuuᵀ, where u is 1 in row a of the top and H[a, :b] below, and β = H[a, b].
    """
    if not tiles.literal(b):
        return None
    n = b.literal_value
    strips = [(at, min(LANES, n - at)) for at in range(0, n, LANES)]

    def body(code: tiles.Code, h: Any, top: Any, r: Any, low: Any, v: Any, _: Any) -> None:
        build = code.builder
        real = ir.DoubleType()

        def row(kind: Any, array: Any, index: Any, a: int) -> list[Any]:
            return [
                build.bitcast(
                    code.address(kind, array, index, n * n, a * n + at),
                    ir.VectorType(real, width).as_pointer(),
                )
                for at, width in strips
            ]

        def load(addresses: list[Any]) -> list[Any]:
            return [build.load(address, align=1) for address in addresses]

        def store(pieces: list[Any], addresses: list[Any]) -> None:
            for piece, address in zip(pieces, addresses):
                build.store(piece, address, align=1)

        def times(scalar: Any, pieces: list[Any]) -> list[Any]:
            return [code.times(scalar, [piece])[0] for piece in pieces]

        below = [load(row(W, low, v, k)) for k in range(n)]
        for a in range(n):
            *u, beta = (build.load(code.address(H, h, r.type(a), n + 1, k)) for k in range(n + 1))
            own = load(row(U, top, r, a))
            terms = [own, *map(times, u, below)]  # two running sums wait less than one
            along = code.plus(reduce(code.plus, terms[0::2]), reduce(code.plus, terms[1::2]))
            along = times(beta, along)
            store(code.minus(own, along), row(U, top, r, a))
            below = [code.minus(old, times(entry, along)) for entry, old in zip(u, below)]
        for k in range(n):
            store(below[k], row(W, low, v, k))

    return tiles.emits(types.void(H, U, types.intp, W, types.intp, b), body)


@njit(inline="always")
def _reflect_pivot(inverse: Array, W: Array, y: Array, v: int, scratch: tuple, b: int) -> None:
    """Find the Householder reflections that merge W[v] into the pivot P of row v, and apply them.

    They turn [I; W·P⁻¹] into [C; 0] with a triangular C, so the new pivot is C·P. Its inverse
    replaces `inverse[v]`, and the reflections are left in H for the rest of the row. They are also
    applied to the right-hand side, which is y[v] on top of `side`.
    """
    H, G, side = scratch
    # The rows of G[0] are the columns of P⁻¹, and those of G[1] the columns of W·P⁻¹.
    mirror = tiles.transposed(tiles.load_block(inverse, v, b))
    transposed_W = tiles.as_tile(tiles.transposed(tiles.load_block(W, v, b)))
    tiles.store(G, 0, tiles.as_tile(mirror))
    tiles.store(G, 1, tiles.add_product(tiles.zeros(G, b, b), mirror, transposed_W))
    lower_side = tiles.load(side, 0, 1, b)
    for a in range(b):
        column = tiles.load(G, b + a, 1, b)
        norm = np.sqrt(1 + tiles.inner(column, column))
        reciprocal = 1 / norm
        u = tiles.scaled(1 / (1 + norm), column)
        for k in range(b):
            H[a, k] = G[1, a, k] / (1 + norm)
        H[a, b] = 1 + reciprocal
        own = tiles.scaled(-reciprocal, tiles.load(G, a, 1, b))
        tiles.store(G, a, own)
        for c in range(a + 1, b):
            later = tiles.load(G, b + c, 1, b)
            along = tiles.inner(column, later) * reciprocal  # this is −C[a, c]
            tiles.store(G, b + c, tiles.add_scaled(later, -along, u))
            tiles.store(G, c, tiles.add_scaled(tiles.load(G, c, 1, b), along, own))
        along = H[a, b] * (y[v, a] + tiles.inner(u, lower_side))
        y[v, a] -= along
        lower_side = tiles.add_scaled(lower_side, -along, u)
    tiles.store(side, 0, lower_side)
    tiles.store(inverse, v, tiles.as_tile(tiles.transposed(tiles.load_block(G, 0, b))))


@subroutine
def _room_for(blocks: int, earlier_blocks: int) -> int:
    """The space for a row that has to move. Most rows are filled once and never grow again."""
    return blocks + blocks // 4 + min(blocks, SPARE_BLOCKS) if earlier_blocks else blocks


@subroutine
def _pool_needed(rows: Rows, room: Array, i: int, j: int) -> int:
    """An upper bound on the space that a new row between the nodes i and j takes from the pool."""
    place, start, length, _, nodes, _ = rows
    needed = 0
    v, other = _earlier_first(place, i, j)
    # Once the two paths have met, the rows hold each other's columns already.
    while other >= 0:
        most = length[v] + length[other] + 1
        if most > room[v]:
            needed += _room_for(most, length[v])
        v, other = _earlier_first(place, nodes[start[v]] if length[v] else -1, other)
    return needed


@variants(b=POSE_SIZES)
def update(b: int) -> Kernel:
    """The kernel that adds rows to the least-squares problem; see `RowFactor.add_rows`.

    It returns how many rows it added, and how many blocks of U it visited. It stops before a row
    that might not fit in the pool, so the factor is always left whole.
    """

    @kernel
    def add_rows(
        rows: Rows,
        solution: Solution,
        work: Work,
        ends: i64_2d,
        J: f64_4d,
        errors: f64_2d,
        increases: f64_1d,
    ) -> tuple[int, int]:
        place, start, length, inverse, nodes, U = rows
        y, x, _, counters, columns, _ = solution
        room, W, merged, H, G, side = work
        none = tiles.zeros(W, b, b)
        visits = 0
        for n in range(len(ends)):
            if counters[POOL_END] + _pool_needed(rows, room, ends[n, 0], ends[n, 1]) > len(nodes):
                return n, visits
            counters[VERSION] += 1
            for a in range(b):
                side[a] = -errors[n, a]
            for end in range(2):
                v = ends[n, end]
                if v >= 0:
                    tiles.store(W, v, tiles.load(J, 2 * n + end, b, b))
                    for a in range(b):
                        for c in range(b):
                            side[a] += J[n, end, a, c] * x[v, c]
            # What is left of the new row has blocks in W at the first `size` of `columns`.
            columns[0], columns[1] = _earlier_first(place, ends[n, 0], ends[n, 1])
            size = (columns[0] >= 0) + (columns[1] >= 0)
            while size:
                v = columns[0]
                first = start[v]
                old = length[v]
                # Both row v of U and the new row end with the union of their columns.
                a = 0  # the position in row v
                c = 1  # the position in `columns`
                new = 0
                while a < old or c < size:
                    own = a < old and (c == size or place[nodes[first + a]] <= place[columns[c]])
                    merged[new] = nodes[first + a] if own else columns[c]
                    c += c < size and columns[c] == merged[new]
                    a += own
                    new += 1
                if new > room[v]:
                    start[v] = counters[POOL_END]
                    room[v] = _room_for(new, old)
                    counters[POOL_END] += room[v]
                _reflect_pivot(inverse, W, y, v, (H, G, side), b)
                tiles.store(W, v, none)
                # Go from the right, so that a row which grows in place overwrites nothing.
                a = old - 1
                for k in range(new - 1, -1, -1):
                    node = merged[k]
                    r = start[v] + k
                    if a >= 0 and nodes[first + a] == node:
                        if first + a != r:
                            tiles.store(U, r, tiles.load(U, first + a, b, b))
                        a -= 1
                    else:
                        tiles.store(U, r, none)
                    nodes[r] = node
                    reflect(H, U, r, W, node, b)
                length[v] = size = new
                visits += new + 1
                columns, merged = merged, columns
            remainder = tiles.load(side, 0, 1, b)
            increases[n] = tiles.inner(remainder, remainder)
        return len(ends), visits

    return add_rows
