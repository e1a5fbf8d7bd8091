"""A block Cholesky factor kept by rows, which takes new rows and nodes, and gives its inverse."""

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.kernels import updates as row_factor
from graphsync.runtime.arrays import Array


class RowFactor:
    """A copy of `factor`, with room for `more_nodes` further nodes and `more_blocks` blocks.

    Node v is eliminated at `place[v]`. Its row has `length[v]` blocks of `U` from `start[v]` on,
    with `room[v]` for more, in the columns `nodes`, sorted by place. `inverse[v]` is the inverse of
    its pivot. A new node is eliminated before all others, so that a leaf changes no other row.
    """

    def __init__(self, factor: Cholesky, more_nodes: int = 0, more_blocks: int = 0) -> None:
        (starts, nodes, blocks, pivots), order = factor.block_rows(), factor.analysis.order
        m, b, count = len(order), factor.b, len(nodes)
        self.b, self.capacity = b, m + more_nodes
        self.order = np.empty(self.capacity, np.int64)
        self.place, self.start, self.length, self.room = np.zeros((4, self.capacity), np.int64)
        self.order[more_nodes:], self.place[order] = order, np.arange(m)
        self.start[order], self.length[order] = starts[:-1], np.diff(starts)
        self.room[:] = self.length
        self.inverse = np.empty((self.capacity, b, b))
        self.nodes, self.U = (
            np.empty(count + more_blocks, np.int32),
            np.empty((count + more_blocks, b, b)),
        )
        self.inverse[order], self.nodes[:count], self.U[:count] = pivots, nodes, blocks
        self.rows = self.place, self.start, self.length, self.room, self.inverse, self.nodes, self.U
        # The blocks in use, the end of the pool, and where the order starts.
        self.counts = np.array([count, count, more_nodes])
        W = np.empty((self.capacity if more_blocks else 0, b, b))
        lists, reflections = np.empty((2, len(W) + 1), np.int64), np.empty((b, b + 1))
        self.work = self.order, self.counts, W, *lists, reflections, np.empty((2, b, b))

    @property
    def blocks(self) -> int:
        return self.counts.item(0)

    @property
    def elimination(self) -> Array:
        """The nodes, in the order of their elimination."""
        return self.order[self.counts.item(2) :]

    def add_rows(self, ends: Array, blocks: Array, leaves: Array) -> Array | None:
        """See `row_factor.update`. Returns the visits, or None if the factor is spoilt."""
        visits = np.empty(len(ends), np.int64)
        done = row_factor.update(self.b)(self.rows, self.work, ends, blocks, leaves, visits)
        return visits if done else None

    def descent(self, gradient: Array, step: Array) -> float:
        """Write −A⁻¹·gradient to `step`, and return ⟨gradient, A⁻¹·gradient⟩."""
        return row_factor.solution(self.b)(self.elimination, self.rows, gradient, step)

    def inverse_blocks(self, wanted: Array) -> Array:
        """The diagonal blocks of A⁻¹ at these nodes. Only they and their ancestors are computed."""
        needed = np.zeros(self.capacity, bool)
        parent = np.where(self.length > 0, np.append(self.nodes, 0)[self.start], -1).tolist()
        for v in wanted.tolist():
            while v >= 0 and not needed[v]:
                needed[v], v = True, parent[v]
        order = self.elimination[::-1]
        own, cross = np.empty_like(self.inverse), np.empty_like(self.U)
        where = np.full(self.capacity, -1)
        row_factor.inversion(self.b)(order[needed[order]], self.rows, own, cross, where)
        return own[wanted]
