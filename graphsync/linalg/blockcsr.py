"""Symmetric sparse matrices of d×d blocks, in compressed sparse rows (block-CSR).

Both triangles are stored, and the diagonal blocks are kept apart: in the staircase they only add a
constant to the cost.

Before a solve, the nodes are renumbered by a greedy graph colouring. Rows of one colour share no
block, so threads can update them at the same time and still give the serial answer. Within a
colour, nearby rows are sorted by their length, which makes the loops' branches predictable.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.kernels import patterns, products
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.threads import ThreadPool

MOST_BLOCKS = 2**31 - 1  # positions must fit in int32, for SciPy
# With fewer multiplications than this, waking another thread costs more than it saves.
THREAD_WORK = 1_500_000
# Rows are sorted by length only in windows of this many, so neighbours stay near in memory.
WINDOW = 4096


def index_array(count: int) -> Array:
    """Room for `count` column indices, and the spare ones that the prefetching kernels read."""
    if count > MOST_BLOCKS:
        raise InputError(
            f"the problem has {count:,} matrix blocks, and one process holds at most "
            f"{MOST_BLOCKS:,}; share it among MPI ranks with comm= or --distributed"
        )
    indices = np.empty(count + products.AHEAD, np.uint32)
    indices[count:] = 0
    return indices


def incidence(m: int, source: Array, target: Array) -> tuple[Array, Array, Array]:
    """The symmetric CSR pattern of a list of edges, as (indptr, indices, slots).

    `slots` tells which edge each entry came from: edge e is slot 2e in the row of its source, and
    2e + 1 in the row of its target. Loops are left out.
    """
    indptr = np.zeros(m + 2, np.uint32)
    indices = index_array(2 * len(source))
    slots = np.empty(2 * len(source), np.uint32)
    ends = (np.require(end, np.int64, ["C", "W"]) for end in (source, target))
    patterns.incidence(*ends, indptr, indices, slots)
    count = int(indptr[m])
    indices[count:] = 0
    return indptr[:-1], indices, slots[:count]


@dataclass(frozen=True, eq=False)
class BlockCSR:
    """Row i holds `blocks[indptr[i]:indptr[i + 1]]`. A column may repeat; its blocks add up."""

    indptr: Array
    indices: Array
    blocks: Array
    ghosts: int = 0  # under MPI: the number of further columns, for nodes that other ranks hold

    @classmethod
    def from_edges(cls, m: int, source: Array, target: Array, blocks: Array) -> "BlockCSR":
        """`blocks[e]` at (source, target) and its transpose opposite. Loops are left out."""
        indptr, indices, slots = incidence(m, source, target)
        both = np.empty((len(blocks), 2, *blocks.shape[1:]))
        both[:, 0] = blocks
        both[:, 1] = blocks.transpose(0, 2, 1)
        return cls(indptr, indices, both.reshape(-1, *blocks.shape[1:]).take(slots, axis=0))

    @classmethod
    def from_scipy(cls, matrix: sp.csr_array, d: int) -> tuple["BlockCSR", Array]:
        """A symmetric matrix as its off-diagonal and its diagonal blocks.

        The first part may share memory with `matrix`.
        """
        m = matrix.shape[0] // d
        if d > 1:
            matrix = matrix.tobsr((d, d))
        count = int(matrix.indptr[-1])
        indptr = matrix.indptr.astype(np.uint32)
        indices = index_array(count)
        indices[:count] = matrix.indices[:count]
        blocks = np.require(matrix.data[:count], np.float64, ["C", "W"]).reshape(-1, d, d)
        rows = np.repeat(np.arange(m, dtype=np.uint32), np.diff(matrix.indptr))
        on = np.flatnonzero(rows == indices[:count])
        diagonal = np.zeros((m, d, d))
        if len(on):
            np.add.at(diagonal, rows[on], blocks[on])
            indptr -= np.searchsorted(on, indptr).astype(np.uint32)
            indices = np.delete(indices, on)
            blocks = np.delete(blocks, on, axis=0)
        return cls(indptr, indices, blocks), diagonal

    @property
    def m(self) -> int:
        return len(self.indptr) - 1

    @property
    def d(self) -> int:
        return self.blocks.shape[1]

    @property
    def pattern(self) -> tuple[Array, Array, Array]:
        """The pattern as `incidence` gives it, with each of the `blocks` as an edge of its own."""
        return self.indptr, self.indices, np.arange(0, 2 * len(self.blocks), 2, dtype=np.uint32)

    @cached_property
    def rows(self) -> Array:
        """The row of each block."""
        return np.repeat(np.arange(self.m, dtype=np.uint32), np.diff(self.indptr))

    def to_scipy(self, columns: int | None = None) -> sp.bsr_array:
        shape = self.m * self.d, (self.m if columns is None else columns) * self.d
        indices = self.indices[: len(self.blocks)].view(np.int32)
        return sp.bsr_array((self.blocks, indices, self.indptr.view(np.int32)), shape=shape)

    def row_ranges(self, start: int, stop: int, p: int, threads: int) -> list[tuple[int, int]]:
        """The rows from `start` to `stop` in ranges of equal work, one for each useful thread."""
        if threads > 1:
            first = int(self.indptr[start])
            last = int(self.indptr[stop])
            threads = min(threads, (last - first) * self.d**2 * max(p, 8) // THREAD_WORK)
        if threads <= 1:
            return [(start, stop)]
        marks = np.linspace(first, last, threads + 1)[1:-1].astype(np.uint32)
        return list(pairwise([start, *np.searchsorted(self.indptr, marks).tolist(), stop]))

    def multiply(
        self, Y: Array, pool: ThreadPool, start: int = 0, stop: int | None = None
    ) -> Array:
        """The product with Y, or its block rows from `start` to `stop`."""
        d = self.d
        p = Y.shape[1]
        stop = self.m if stop is None else stop
        specialised = products.product.lists(d, p)
        if not specialised and min(d, p) < 4:
            first = int(self.indptr[start])
            last = int(self.indptr[stop])
            indptr = self.indptr[start : stop + 1] - np.uint32(first)
            part = BlockCSR(indptr, self.indices[first:], self.blocks[first:last])
            return np.ascontiguousarray(part.to_scipy(len(Y) // d) @ Y)
        out = aligned(((stop - start) * d, p))
        arguments = self.indptr, self.indices, self.blocks, np.ascontiguousarray(Y), out, start

        def multiply(rows: tuple[int, int]) -> None:
            if specialised:
                products.product(d, p)(*rows, *arguments)
            else:
                products.product_of_large_blocks(*rows, *arguments, np.empty((2, 4, 4)))

        pool.map(multiply, self.row_ranges(start, stop, p, pool.threads))
        return out

    def coloured(self) -> tuple[Array, Array]:
        """An order of the nodes by colour, and the positions in it at which the colours start.

        No two nodes of `order[bounds[c]:bounds[c + 1]]` are neighbours.
        """
        lengths = np.diff(self.indptr)
        colours = np.zeros(self.m + self.ghosts, np.uint32)
        taken = np.zeros(int(lengths.max(initial=0)) + 3, np.int64)
        patterns.colour(self.indptr, self.indices, colours, taken)
        colours = colours[: self.m]
        # Sorting one packed integer for each node is much faster than `np.lexsort`.
        window, within = np.divmod(np.arange(self.m), WINDOW)
        fields = colours, window, np.minimum(lengths, 255), within
        shape = len(taken), self.m // WINDOW + 1, 256, WINDOW
        keys = np.sort(np.ravel_multi_index(fields, shape))
        order = keys // (256 * WINDOW) % shape[1] * WINDOW + keys % WINDOW
        return order, np.cumsum(np.bincount(colours, minlength=1))

    def renumbered(self, order: Array, factor: float) -> tuple["BlockCSR", Array]:
        """`factor` times the matrix in which node `order[k]` has become node k.

        Also returns the sum of the Frobenius norms of the blocks in each of its rows.
        """
        place = np.arange(self.m + self.ghosts, dtype=np.uint32)
        place[order] = np.arange(self.m, dtype=np.uint32)
        indptr = np.zeros(self.m + 1, np.uint32)
        np.cumsum(np.diff(self.indptr)[order], out=indptr[1:])
        indices = index_array(len(self.blocks))
        blocks = np.empty(self.blocks.shape)
        sizes = np.empty(self.m)
        flat = (len(blocks), self.d**2)
        old = self.indptr, self.indices, np.ascontiguousarray(self.blocks).reshape(flat)
        patterns.renumber(*old, place, factor, indptr, indices, blocks.reshape(flat), sizes)
        return BlockCSR(indptr, indices, blocks, self.ghosts), sizes


def subtract_diagonal(out: Array, blocks: Array, V: Array) -> Array:
    """Subtract blockdiag(blocks)·V from `out`, in place, and return `out`."""
    m, d, _ = blocks.shape
    p = V.shape[1]
    if products.diagonal_product.lists(d, p):
        products.diagonal_product(d, p)(blocks, np.ascontiguousarray(V), out)
    else:
        out -= (blocks @ V.reshape(m, d, p)).reshape(V.shape)
    return out
