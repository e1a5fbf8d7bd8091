"""Symmetric sparse matrices of d×d blocks."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from graphsync.errors import InputError
from graphsync.linalg.kernels import patterns, products
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.threads import ThreadPool

MOST_BLOCKS = 2**31 - 1
# Scalar products under which waking another thread costs more than it saves.
THREAD_WORK = 1_500_000
# Rows are sorted by length within runs this long: branches become predictable, and locality stays.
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
    """(indptr, indices, slots): edge e is slot 2e at its source and 2e + 1 at its target."""
    indptr, indices = np.zeros(m + 2, np.uint32), index_array(2 * len(source))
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
    ghosts: int = 0  # columns past the rows' own, which other ranks hold

    @classmethod
    def from_edges(cls, m: int, source: Array, target: Array, blocks: Array) -> "BlockCSR":
        """`blocks[e]` at (source, target) and its transpose opposite. Loops are left out."""
        indptr, indices, slots = incidence(m, source, target)
        both = np.empty((len(blocks), 2, *blocks.shape[1:]))
        both[:, 0], both[:, 1] = blocks, blocks.transpose(0, 2, 1)
        return cls(indptr, indices, both.reshape(-1, *blocks.shape[1:]).take(slots, axis=0))

    @classmethod
    def from_scipy(cls, matrix: sp.csr_array, d: int) -> tuple["BlockCSR", Array]:
        """A symmetric matrix as (off-diagonal blocks, which may share its memory, the rest)."""
        m = matrix.shape[0] // d
        if d > 1:
            matrix = matrix.tobsr((d, d))
        count = int(matrix.indptr[-1])
        indptr, indices = matrix.indptr.astype(np.uint32), index_array(count)
        indices[:count] = matrix.indices[:count]
        blocks = np.require(matrix.data[:count], np.float64, ["C", "W"]).reshape(-1, d, d)
        rows = np.repeat(np.arange(m, dtype=np.uint32), np.diff(matrix.indptr))
        on = np.flatnonzero(rows == indices[:count])
        diagonal = np.zeros((m, d, d))
        if len(on):
            np.add.at(diagonal, rows[on], blocks[on])
            indptr -= np.searchsorted(on, indptr).astype(np.uint32)
            indices, blocks = np.delete(indices, on), np.delete(blocks, on, axis=0)
        return cls(indptr, indices, blocks), diagonal

    @property
    def m(self) -> int:
        return len(self.indptr) - 1

    @property
    def d(self) -> int:
        return self.blocks.shape[1]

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
            first, last = int(self.indptr[start]), int(self.indptr[stop])
            threads = min(threads, (last - first) * self.d**2 * max(p, 8) // THREAD_WORK)
        if threads <= 1:
            return [(start, stop)]
        marks = np.linspace(first, last, threads + 1)[1:-1].astype(np.uint32)
        return list(pairwise([start, *np.searchsorted(self.indptr, marks).tolist(), stop]))

    def multiply(
        self, Y: Array, pool: ThreadPool, start: int = 0, stop: int | None = None
    ) -> Array:
        """The product with Y, or its block rows from `start` to `stop`."""
        d, p, stop = self.d, Y.shape[1], self.m if stop is None else stop
        if not products.in_registers(self.m, d, p):
            first, last = int(self.indptr[start]), int(self.indptr[stop])
            indptr = self.indptr[start : stop + 1] - np.uint32(first)
            part = BlockCSR(indptr, self.indices[first:], self.blocks[first:last])
            return np.ascontiguousarray(part.to_scipy(len(Y) // d) @ Y)
        out, multiply = aligned(((stop - start) * d, p)), products.product(d, p)
        arguments = self.indptr, self.indices, self.blocks, Y, out, start
        pool.map(
            lambda rows: multiply(*rows, *arguments), self.row_ranges(start, stop, p, pool.threads)
        )
        return out

    def coloured(self) -> tuple[Array, Array]:
        """(order, bounds): the nodes `order[bounds[c]:bounds[c + 1]]` share no block."""
        lengths = np.diff(self.indptr)
        colours = np.zeros(self.m + self.ghosts, np.uint32)
        taken = np.zeros(int(lengths.max(initial=0)) + 3, np.int64)
        patterns.colour(self.indptr, self.indices, colours, taken)
        colours = colours[: self.m]
        window, within = np.divmod(np.arange(self.m), WINDOW)
        fields = colours, window, np.minimum(lengths, 255), within
        shape = len(taken), self.m // WINDOW + 1, 256, WINDOW
        keys = np.sort(np.ravel_multi_index(fields, shape))
        order = keys // (256 * WINDOW) % shape[1] * WINDOW + keys % WINDOW
        return order, np.cumsum(np.bincount(colours, minlength=1))

    def renumbered(self, order: Array, factor: float) -> tuple["BlockCSR", Array]:
        """`factor` times the matrix with node `order[k]` as k, and each row's Σ‖block‖_F."""
        place = np.arange(self.m + self.ghosts, dtype=np.uint32)
        place[order] = np.arange(self.m, dtype=np.uint32)
        indptr = np.zeros(self.m + 1, np.uint32)
        np.cumsum(np.diff(self.indptr)[order], out=indptr[1:])
        indices, blocks = index_array(len(self.blocks)), np.empty_like(self.blocks)
        sizes, flat = np.empty(self.m), (len(blocks), self.d**2)
        old = self.indptr, self.indices, self.blocks.reshape(flat)
        patterns.renumber(*old, place, factor, indptr, indices, blocks.reshape(flat), sizes)
        return BlockCSR(indptr, indices, blocks, self.ghosts), sizes


def subtract_diagonal(out: Array, blocks: Array, V: Array) -> Array:
    """`out` less blockdiag(blocks)·V, in place."""
    (m, d, _), p = blocks.shape, V.shape[1]
    if products.in_registers(m, d, p):
        products.diagonal_product(d, p)(blocks, V, out)
    else:
        out -= (blocks @ V.reshape(m, d, p)).reshape(V.shape)
    return out
