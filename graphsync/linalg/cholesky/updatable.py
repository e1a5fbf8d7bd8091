"""A sparse least-squares problem in square-root form, which can take new rows and new nodes.

The problem is to minimise ‖Ux − y‖², where U is the block Cholesky factor of the normal equations.
In the *elimination tree* of U, the parent of a node is the first later column of its row, and all
other columns of that row are further ancestors. That makes three operations cheap, since each
touches only the rows on the path from one or two nodes to the root:

- adding a row of the problem, by Householder reflections (Davis and Hager, "Modifying a sparse
  Cholesky factorization", 1999);
- solving for x at one node;
- finding the covariance J(UᵀU)⁻¹Jᵀ of a function Jx of one or two nodes.

New nodes are eliminated after all others, as in iSAM (Kaess, Ranganathan and Dellaert, 2008). So
the newest node is the root, and work that involves only recent nodes does not depend on the size of
the problem. Updates never reorder the nodes, so the factor fills up, and its owner has to replace
it from time to time.
"""

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.kernels import updates
from graphsync.runtime.arrays import Array

# The pivot of a node that has no row yet. Only inverses of pivots are stored, so it cannot be zero.
NEGLIGIBLE_PIVOT = 1e-60


class RowFactor:
    """A copy of `factor` by block rows, with y = 0 and room for more nodes and blocks.

    Node v is eliminated at step `place[v]`. Its row has `length[v]` blocks in the pool `U`, from
    `start[v]` on, and could hold `room[v]`. Their columns are in `nodes`, sorted by place.
    `inverse[v]` is the inverse of the row's diagonal block, its *pivot*.

    The `spare_nodes` are numbered on from the factor's own. Each is ready for use, and is unknown
    until a row determines it.

    Attributes:
        x: The solution, at the nodes that were passed to `solve_at` since the last change.
        blocks: How many blocks the factor had when it was made.
        visits: How many blocks `add_rows` and `covariances` have worked on since then.
    """

    def __init__(self, factor: Cholesky, spare_nodes: int = 0, spare_blocks: int = 0) -> None:
        starts, columns, blocks, pivots = factor.block_rows()
        order = factor.analysis.order
        m = len(order)
        b = factor.b
        self.b = b
        self.capacity = m + spare_nodes
        self.blocks = len(columns)
        self.visits = 0

        self.order = np.arange(self.capacity)
        self.order[:m] = order
        place = np.arange(self.capacity)
        place[order] = np.arange(m)
        self.start = np.zeros(self.capacity, np.int64)
        self.start[order] = starts[:-1]
        self.length = np.zeros(self.capacity, np.int64)
        self.length[order] = np.diff(starts)
        self.inverse = np.empty((self.capacity, b, b))
        self.inverse[order] = pivots
        self.inverse[m:] = np.eye(b) / NEGLIGIBLE_PIVOT
        self.nodes = np.empty(self.blocks + spare_blocks, np.int32)
        self.nodes[: self.blocks] = columns
        self.U = np.empty((len(self.nodes), b, b))
        self.U[: self.blocks] = blocks
        self._rows = place, self.start, self.length, self.inverse, self.nodes, self.U

        self.y = np.zeros((self.capacity, b))
        self.x = np.zeros((self.capacity, b))
        self._counters = np.array([self.blocks, 0])
        solved = np.zeros(self.capacity, np.int64)
        node_lists = np.empty((2, self.capacity + 2), np.int64)
        self._solution = self.y, self.x, solved, self._counters, node_lists[0], np.empty((b + 1, b))
        self._row = np.zeros((self.capacity, b, b))
        scratch = np.empty((b, b + 1)), np.empty((2, b, b)), np.empty(b)
        self._work = self.length.copy(), self._row, node_lists[1], *scratch

    def add_rows(self, ends: Array, jacobians: Array, errors: Array) -> Array:
        """Add the terms ‖errors[n] + J(x′ − x)‖² to the problem in x′.

        J has the two blocks `jacobians[n]`, at the two different nodes `ends[n]`. An end of −1 has
        no block. The present solution x must be known at these nodes, from `solve_at`.

        Returns by how much each row raised the minimum. If the pool of blocks runs out, the later
        rows are not added, and the result is that much shorter.
        """
        increases = np.empty(len(ends))
        added, visits = updates.update(self.b)(
            self._rows, self._solution, self._work, ends, jacobians, errors, increases
        )
        self.visits += visits
        return increases[:added]

    def solve_at(self, nodes: Array) -> Array:
        """Bring `x` up to date at these nodes, and return the whole array."""
        updates.back_substitution(self.b)(nodes, self._rows, self._solution)
        return self.x

    def set_gradient(self, gradient: Array) -> float:
        """Choose y so that the solution is −(UᵀU)⁻¹·gradient, and return ‖y‖².

        `gradient` has a row for each node that is in use.
        """
        count = len(gradient)
        self._counters[updates.VERSION] += 1
        np.negative(gradient, out=self.y[:count])
        return updates.forward_substitution(self.b)(self.order[:count], self._rows, self.y)

    def clear_solution(self) -> None:
        """Set y to zero, and x with it."""
        self.y[:] = 0
        self.x[:] = 0

    def covariances(self, ends: Array, jacobians: Array) -> Array:
        """J(UᵀU)⁻¹Jᵀ for each row J, which is given as for `add_rows`."""
        found = np.empty((len(ends), self.b, self.b))
        self.visits += updates.propagation(self.b)(self._rows, ends, jacobians, self._row, found)
        return found
