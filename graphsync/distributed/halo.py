"""The rows that a rank needs beside its own, and their exchange."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from graphsync.linalg.blockcsr import BlockCSR
from graphsync.runtime.arrays import Array, aligned, inverse_permutation
from graphsync.runtime.mpi import MPICommunicator

# Sweeps exchange rows after each of this many chunks. Rows that move at the same time on two ranks
# overshoot together, and with fewer chunks over-relaxation diverges on a random graph.
CHUNKS = 16


def split(m: int, parts: int) -> Array:
    """Part k has the nodes from `split[k]` to `split[k + 1]`."""
    return np.arange(parts + 1) * m // parts


class Halo:
    """For this rank's rows of a matrix, whose columns count the nodes of all ranks.

    The columns of `rows` are renumbered in place: first the own nodes, then the *ghosts*, the other
    ranks' nodes that they touch. `order` sorts the own nodes for sweeps, within each of `chunks`.
    """

    def __init__(self, rows: BlockCSR, nodes: int, comm: MPICommunicator) -> None:
        self.comm, self.m = comm, rows.m
        bounds, columns = split(nodes, comm.size), rows.indices[: len(rows.blocks)]
        marks = np.array([a + split(b - a, CHUNKS) for a, b in pairwise(bounds)])
        first, last = bounds[comm.rank : comm.rank + 2]
        needed = np.zeros(nodes, bool)
        needed[columns], needed[first:last] = True, False
        ghosts = np.flatnonzero(needed)
        local = np.empty(nodes, np.uint32)
        local[first:last], local[ghosts] = np.arange(self.m), self.m + np.arange(len(ghosts))
        columns[:] = local[columns]
        self.ghosts, self.columns = len(ghosts), self.m + len(ghosts)

        self.chunks = marks[comm.rank] - first
        order, _ = replace(rows, ghosts=self.ghosts).coloured()
        chunk = np.repeat(np.arange(CHUNKS, dtype=np.uint8), np.diff(self.chunks))
        self.order = order[np.argsort(chunk[order], kind="stable")]

        # received[r, c]: where the ghosts of rank r's chunk c begin. sent[r][c]: the rows they are.
        self.received = self.m + np.searchsorted(ghosts, marks)
        picks = [np.arange(a, b) - self.m for a, b in self.received[:, [0, -1]]]
        asked, asker = comm.route(picks, ghosts, np.full(len(ghosts), comm.rank, np.int32))
        place = inverse_permutation(self.order)
        self.sent = []
        for ids in np.split(asked, np.searchsorted(asker, np.arange(1, comm.size))):
            cuts = np.searchsorted(ids, marks[comm.rank, 1:-1])
            self.sent.append(np.split(place[ids - first].astype(np.intp), cuts))
        self.longest = int(comm.allreduce_max(max(len(asked), self.columns)))

    def extended(self, V: Array, d: int, dtype: type = np.float64) -> Array:
        """V, in `order`, with the ghosts' rows after it."""
        whole = aligned((self.columns * d, V.shape[1]), dtype)
        whole[: len(V)] = V
        self._exchange(whole, self._all, self.received[:, 0], self.received[:, -1])
        return whole

    def refresh(self, whole: Array, chunks: Array) -> None:
        """Rank r has changed its chunk `chunks[r]` of an extended array; bring all up to date."""
        ranks, own = np.arange(self.comm.size), chunks[self.comm.rank]
        rows = [to[own] for to in self.sent]
        self._exchange(whole, rows, self.received[ranks, chunks], self.received[ranks, chunks + 1])

    @cached_property
    def _all(self) -> list[Array]:
        return [np.concatenate(to) for to in self.sent]

    def _exchange(self, whole: Array, rows: list[Array], starts: Array, stops: Array) -> None:
        slices = whole.reshape(self.columns, whole.size // max(self.columns, 1))
        outgoing = slices.take(np.concatenate(rows), axis=0)
        counts = np.array([len(to) for to in rows])
        self.comm.exchange(outgoing, counts, slices, starts, stops, self.longest)

    def rounds(self, whole: Array, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
        """This rank's chunks, to be changed in turn; after each, the ghosts are refreshed.

        `rng` is the same on all ranks. It shuffles each rank's order, since in a fixed one some
        neighbours would always move together.
        """
        for chunks in rng.permuted(np.tile(np.arange(CHUNKS), (self.comm.size, 1)), axis=1).T:
            own = chunks[self.comm.rank]
            yield int(self.chunks[own]), int(self.chunks[own + 1])
            self.refresh(whole, chunks)
