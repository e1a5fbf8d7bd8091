"""Updating, applying and inverting a block Cholesky factor U whose rows can grow.

`linalg.row_factor.RowFactor` explains the arrays. Blocks are b×b, and vectors have b entries for
each node.
"""

from functools import cache, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel, summing_kernel
from graphsync.runtime.arrays import Array

LANES = 4  # numbers in one vector
SPARE = 8  # a row that has to move gets room for this many more blocks, and for a quarter more
LEAF_DAMPING = 1e-6  # of a new node's pivot, for directions that its first row does not measure


@cache
def unpacking(b: int, V: int) -> Kernel:
    """Copy the panels of `kernels.panels`, in strips of V columns, to rows of blocks."""

    @kernel
    def unpack(
        fill: tuple[Array, ...], stored: Any, reciprocals: Array, nodes: Array, U: Array, own: Array
    ) -> None:
        (order, _, firsts, starts, later, _, _), (short, lines, P) = fill, stored
        r = np.int64(starts[short])
        for unit in range(short, len(firsts) - 1):
            first, start = np.int64(firsts[unit]), np.int64(starts[unit])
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
                                own[first + k, a, c] = P[at + a * V]
                        if j == k:
                            own[first + k, c, c] = reciprocals[(first + k) * b + c]
                    if j > k:
                        nodes[r] = order[first + j] if j < steps else later[start + j - steps]
                        r += 1

    return unpack


@cache
def solution(b: int) -> Kernel:
    """Write −(UᵀU)⁻¹g to x, and return gᵀ(UᵀU)⁻¹g. `order` is the order of elimination."""

    @summing_kernel
    def solve(order: Array, rows: tuple[Array, ...], g: Array, x: Array) -> float:
        _, start, length, _, inverse, nodes, U = rows
        form, y = 0.0, np.empty(b)
        for v in order:
            tiles.store(x, v, tiles.scaled(-1.0, tiles.load(g, v, 1, b)))
        for v in order:
            solved = tiles.zeros(x, 1, b)
            for a in range(b):
                solved = tiles.add_scaled(solved, x[v, a], tiles.load(inverse, v * b + a, 1, b))
            tiles.store(x, v, solved)
            tiles.store(y, 0, solved)
            form += tiles.inner(solved, solved)
            for r in range(start[v], start[v] + length[v]):
                later = tiles.load(x, nodes[r], 1, b)
                for a in range(b):
                    later = tiles.add_scaled(later, -y[a], tiles.load(U, r * b + a, 1, b))
                tiles.store(x, nodes[r], later)
        sums = np.empty((b, b))
        for v in order[::-1]:
            products = tiles.zeros(x, b, b)
            for r in range(start[v], start[v] + length[v]):
                later = tiles.load(x, nodes[r], 1, b)
                products = add_by_column(products, tiles.load(U, r, b, b), later)
            tiles.store(sums, 0, products)
            for a in range(b):
                y[a] = x[v, a]
                for c in range(b):
                    y[a] -= sums[a, c]
            for a in range(b):
                x[v, a] = tiles.inner(tiles.load(inverse, v * b + a, 1, b), tiles.load(y, 0, 1, b))
        return form

    return solve


@tiles.operation
def add_by_column(_: object, A: tiles.Tile, Z: tiles.Tile, x: tiles.Tile) -> object:
    """A + Z·diag(x), for a tile x of one row."""

    def body(code: tiles.Code, A: list, Z: list, x: list) -> list:
        times = code.builder.fmul
        return code.plus(
            A, [[times(z, w, flags=tiles.FUSE) for z, w in zip(row, x[0])] for row in Z]
        )

    return tiles.emits(A(A, Z, x), body)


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
        build, real = code.builder, ir.DoubleType()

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
def new_pivot(inverse: Array, W: Array, v: int, H: Array, G: Array, b: int) -> None:
    """Find the reflections H that take W[v] into the pivot of row v, and update its inverse.

    They turn [I; W·inverse] into [C; 0], and the new pivot is C·pivot. G is scratch, two blocks.
    """
    none = tiles.zeros(G, b, b)
    scaled = tiles.add_product(none, tiles.load_block(W, v, b), tiles.load(inverse, v, b, b))
    tiles.store(G, 1, scaled)
    tiles.store(G, 1, tiles.as_tile(tiles.transposed(tiles.load_block(G, 1, b))))
    for a in range(b):
        column = tiles.load(G, b + a, 1, b)
        norm = np.sqrt(1 + tiles.inner(column, column))
        shrink = 1 / (1 + norm)
        for k in range(b):
            H[a, k] = shrink * G[1, a, k]
        H[a, b] = (1 + norm) / norm
        for c in range(a + 1, b):
            later = tiles.load(G, b + c, 1, b)
            along = tiles.inner(column, later) * (shrink / norm)
            tiles.store(G, b + c, tiles.add_scaled(later, -along, column))
    tiles.store(G, 0, none)
    tiles.store(G, 1, none)
    for a in range(b):
        G[0, a, a] = 1
    reflect(H, G, 0, G, 1, b)  # which leaves C⁻ᵀ on top
    turned = tiles.as_tile(tiles.transposed(tiles.load_block(G, 0, b)))
    tiles.store(inverse, v, tiles.add_product(none, tiles.load_block(inverse, v, b), turned))


@cache
def update(b: int) -> Kernel:
    """Add WᵀW to UᵀU for each row W that has the two `blocks[k]` at the nodes `ends[k]`.

    Only the rows on the path from those nodes to the root change (Davis and Hager, 1999), and
    `visits[k]` gets the number of their blocks. `leaves[k]`, unless zero, is an end that is new and
    that W determines. Returns False if the pool is full, which spoils the factor.
    """

    @kernel
    def add_rows(
        rows: tuple[Array, ...],
        work: tuple[Array, ...],
        ends: Array,
        blocks: Array,
        leaves: Array,
        visits: Array,
    ) -> bool:
        place, start, length, room, inverse, nodes, U = rows
        order, counts, W, reach, merged, H, G = work
        row, size, leaf = -1, 0, 0
        while size or row + 1 < len(ends):
            if not size:
                row += 1
                i, j, leaf, visits[row] = ends[row, 0], ends[row, 1], leaves[row], 0
                tail, head = (
                    tiles.load(blocks, 2 * row, b, b),
                    tiles.load(blocks, 2 * row + 1, b, b),
                )
                tiles.store(W, i, tail)
                tiles.store(W, j, head if i != j else tiles.add_scaled(head, 1.0, tail))
                if leaf:
                    counts[2] -= 1
                    order[counts[2]], place[leaf] = leaf, counts[2] - len(order)
                    norm = np.sqrt(tiles.inner(tail, tail) + tiles.inner(head, head))
                    tiles.store(inverse, leaf, tiles.zeros(W, b, b))
                    for a in range(b):
                        inverse[leaf, a, a] = 1 / (LEAF_DAMPING * norm) if norm else 1.0
                reach[0], reach[1] = (i, j) if place[i] < place[j] else (j, i)
                size = 1 if i == j else 2
            v = reach[0]
            first, old = start[v], length[v]
            # The row and W end with the union of their patterns.
            a, c, new = 0, 1, 0
            while a < old or c < size:
                mine = a < old and (c == size or place[nodes[first + a]] <= place[reach[c]])
                merged[new] = nodes[first + a] if mine else reach[c]
                if c < size and reach[c] == merged[new]:
                    c += 1
                else:
                    tiles.store(W, merged[new], tiles.zeros(W, b, b))
                a, new = a + mine, new + 1
            if new > room[v]:
                start[v], room[v] = counts[1], new + (0 if leaf else SPARE + new // 4)
                counts[1] += room[v]
                if counts[1] > len(nodes):
                    return False
            new_pivot(inverse, W, v, H, G, b)
            a = old - 1
            for k in range(new - 1, -1, -1):
                node, r = merged[k], start[v] + k
                if a >= 0 and nodes[first + a] == node:
                    if first + a != r:
                        tiles.store(U, r, tiles.load(U, first + a, b, b))
                    a -= 1
                else:
                    tiles.store(U, r, tiles.zeros(U, b, b))
                nodes[r] = node
                reflect(H, U, r, W, node, b)
            length[v], counts[0], visits[row] = new, counts[0] + new - old, visits[row] + new + 1
            reach, merged, size = merged, reach, 0 if leaf else new
        return True

    return add_rows


@cache
def inversion(b: int) -> Kernel:
    """The entries of (UᵀU)⁻¹ on the pattern of U, by Takahashi's recurrence, for the rows `order`.

    Those run from the root down, and include their own ancestors. `own` gets the diagonal blocks
    and `cross` the others. `where` is scratch, −1 for each node.
    """

    @kernel
    def invert(
        order: Array, rows: tuple[Array, ...], own: Array, cross: Array, where: Array
    ) -> None:
        _, start, length, _, inverse, nodes, U = rows
        for v in order:
            first, last, none = start[v], start[v] + length[v], tiles.zeros(U, b, b)
            for r in range(first, last):
                where[nodes[r]] = r
                tiles.store(cross, r, none)
            # First cross[r] becomes Σₗ U[v, l]·Σ[l, node r]. Each stored Σ[l, j] serves twice.
            for r in range(first, last):
                l, block = nodes[r], tiles.load_block(U, r, b)
                total = tiles.add_product(
                    tiles.load(cross, r, b, b), block, tiles.load(own, l, b, b)
                )
                for q in range(start[l], start[l] + length[l]):
                    s = where[nodes[q]]
                    if s >= 0:
                        more = tiles.add_product(
                            tiles.load(cross, s, b, b), block, tiles.load(cross, q, b, b)
                        )
                        tiles.store(cross, s, more)
                        mirror = tiles.as_tile(tiles.transposed(tiles.load_block(cross, q, b)))
                        total = tiles.add_product(total, tiles.load_block(U, s, b), mirror)
                tiles.store(cross, r, total)
            pivot = tiles.load_block(inverse, v, b)
            total = tiles.as_tile(tiles.transposed(pivot))
            for r in range(first, last):
                where[nodes[r]] = -1
                tiles.store(
                    cross, r, tiles.subtract_product(none, pivot, tiles.load(cross, r, b, b))
                )
                mirror = tiles.as_tile(tiles.transposed(tiles.load_block(cross, r, b)))
                total = tiles.subtract_product(total, tiles.load_block(U, r, b), mirror)
            tiles.store(own, v, tiles.add_product(none, pivot, total))

    return invert
