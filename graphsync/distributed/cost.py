"""The sparse linear cost, with its rows divided among MPI ranks.

Only products and sweeps differ from those of one process: they work on arrays that `halo.py` has
extended by the rows of other ranks.
"""

from collections.abc import Iterator

import numpy as np

from graphsync.distributed.halo import Halo
from graphsync.linalg.subspace import CHUNK
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp import manifold
from graphsync.sdp.cost import Point, block_trace
from graphsync.sdp.costs.layout import Layout
from graphsync.sdp.costs.sparse import KEPT_GRADIENT, SparseCost
from graphsync.sdp.sweeps import Sweeps

# If the ghosts' rows of all columns would take more than this many bytes, a product fetches and
# multiplies them in strips of columns. On a random graph, the ghosts far outnumber the own nodes.
WHOLE_BYTES = 32 << 20
STRIP = 4  # columns


class DistributedCost(SparseCost):
    """`constant` belongs to the whole cost. `layout` and `u` have only this rank's rows."""

    def __init__(
        self, halo: Halo, layout: Layout, constant: float, u: Array | None, pool: ThreadPool
    ) -> None:
        super().__init__(layout, constant, u, halo.comm, pool)
        self.halo = halo
        self.column_bytes = halo.comm.allreduce_max(8 * self.d * layout.matrix.ghosts)

    def multiply(self, V: Array, start: int = 0, stop: int | None = None) -> Array:
        p = V.shape[1]
        if p <= STRIP or p * self.column_bytes <= WHOLE_BYTES:
            return super().multiply(self.halo.extended(V, self.d), start, stop)
        stop = self.m if stop is None else stop
        out = aligned(((stop - start) * self.d, p))
        for at in range(0, p, STRIP):
            out[:, at : at + STRIP] = self.multiply(V[:, at : at + STRIP], start, stop)
        return out

    def at(self, Y: Array) -> Point:
        """As on one process, a large gradient is not stored. Only the product with it is kept."""
        if self.comm.allreduce(Y.size) <= KEPT_GRADIENT:
            return super().at(Y)
        d = self.d
        dual = np.empty((self.m, d, d))
        gradient = self.multiply(Y)
        if self.u is not None:
            total = self.comm.allreduce(self.u @ Y)
            for start in range(0, len(Y), CHUNK):
                gradient[start : start + CHUNK] += self.u[start : start + CHUNK, None] * total
        manifold.project(Y, gradient, d, dual)
        value = self.constant + block_trace(dual, self.comm)
        overlap = self.comm.gram(Y, gradient)
        return Point(Y, value, self.constant, dual, self.apply, overlap=overlap)

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        if self.sweeps is None:
            self.sweeps = DistributedSweeps(self, run.options.seed)
        return super().sweep(Y, target, run)


class DistributedSweeps(Sweeps):
    """Sweeps that exchange the changed rows after each chunk."""

    # The ranks update their rows in a shuffled order, and some neighbours at the same time. An
    # over-relaxation ω above this then makes the iteration oscillate.
    largest_omega = 1.7

    def __init__(self, cost: DistributedCost, seed: int) -> None:
        super().__init__(cost.matrix, cost.scale, cost.colours, cost.u, cost.comm, cost.pool)
        self.halo = cost.halo
        self.rng = np.random.default_rng(seed)

    def working_copy(self, Y: Array, dtype: type) -> tuple[Array, Array]:
        room, own = super().working_copy(Y, dtype)
        return room, self.halo.extended(own, self.matrix.d, dtype)

    def phases(self, working: Array) -> Iterator[list[tuple[int, int]]]:
        return ([rows] for rows in self.halo.rounds(working, self.rng))
