"""The sparse linear cost with its rows distributed among ranks. Only products and sweeps differ."""

from collections.abc import Iterator

import numpy as np

from graphsync.distributed.halo import Halo
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.costs.layout import Layout
from graphsync.sdp.costs.sparse import SparseCost
from graphsync.sdp.sweeps import Sweeps

# A product fetches the ghosts of this many columns at a time, once all would take this many bytes.
STRIP, WHOLE_BYTES = 8, 32 << 20


class DistributedCost(SparseCost):
    """`constant` is the whole cost's, and `u` this rank's part."""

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
        out = aligned((((self.m if stop is None else stop) - start) * self.d, p))
        for at in range(0, p, STRIP):
            out[:, at : at + STRIP] = self.multiply(V[:, at : at + STRIP], start, stop)
        return out

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        if self.sweeps is None:
            self.sweeps = DistributedSweeps(self, run.options.seed)
        return super().sweep(Y, target, run)


class DistributedSweeps(Sweeps):
    # In a shuffled order, and with neighbours that move together, a larger ω only keeps ringing.
    largest_omega = 1.7

    def __init__(self, cost: DistributedCost, seed: int) -> None:
        super().__init__(cost.matrix, cost.scale, cost.colours, cost.u, cost.comm, cost.pool)
        self.halo, self.rng = cost.halo, np.random.default_rng(seed)

    def working_copy(self, Y: Array, dtype: type) -> tuple[Array, Array]:
        room, own = super().working_copy(Y, dtype)
        return room, self.halo.extended(own, self.matrix.d, dtype)

    def phases(self, working: Array) -> Iterator[list[tuple[int, int]]]:
        return ([rows] for rows in self.halo.rounds(working, self.rng))
