"""The rows of other ranks that a rank needs, and their exchange.

A rank's rows of a sparse matrix have columns that belong to other ranks. Those nodes are its
*ghosts*. An *extended* array has a row for each of the rank's own nodes, followed by a copy of each
ghost's row, so the kernels for one process can work on it unchanged. The copies must be refreshed
whenever their owners change them. This is the halo exchange of domain decomposition.

A product refreshes all ghosts before it starts. A sweep changes rows as it goes, so it takes each
rank's nodes in `CHUNKS` chunks, and refreshes the ghosts of one chunk of every rank at a time.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from graphsync.linalg.blockcsr import BlockCSR
from graphsync.runtime.arrays import Array, aligned, inverse_permutation
from graphsync.runtime.mpi import MPICommunicator

# Two neighbours that move at the same time on different ranks both overshoot. With fewer chunks
# than this, that happens so often on a random graph that over-relaxation diverges.
CHUNKS = 16
BUFFER_BYTES = 16 << 20  # a larger exchange goes chunk by chunk, which keeps its buffer small


def split(m: int, parts: int) -> Array:
    """The ends of nearly equal ranges of m nodes. Part k goes from entry k to entry k + 1."""
    return np.arange(parts + 1) * m // parts


class Halo:
    """The plan of the exchanges for this rank's `rows` of a matrix over that many `nodes`.

    The columns of `rows` are renumbered in place, to count the rows of an extended array.

    Attributes:
        m: The number of own nodes.
        ghosts: The number of ghosts.
        columns: The sum of those two.
        chunks: The ends of the chunks of the own nodes.
        order: The own nodes in the order of the sweeps: by chunk, and within a chunk by colour.
        received: Entry [r, c] is the row of an extended array at which the ghosts from chunk c of
            rank r begin.
        sent: Entry [r][c] lists the rows of own chunk c that are ghosts on rank r.
        longest: The most rows that any rank sends or holds.
    """

    def __init__(self, rows: BlockCSR, nodes: int, comm: MPICommunicator) -> None:
        self.comm = comm
        self.m = rows.m
        first = comm.owned(nodes).start
        ghosts = _renumber_columns(rows, nodes, first)
        self.ghosts = len(ghosts)
        self.columns = self.m + len(ghosts)

        ranges = pairwise(split(nodes, comm.size))
        chunk_ends = np.array([start + split(stop - start, CHUNKS) for start, stop in ranges])
        self.chunks = chunk_ends[comm.rank] - first
        by_colour, _ = replace(rows, ghosts=self.ghosts).coloured()
        chunk_of_node = np.repeat(np.arange(CHUNKS, dtype=np.uint8), np.diff(self.chunks))
        self.order = by_colour[np.argsort(chunk_of_node[by_colour], kind="stable")]

        # Tell each rank which of its nodes are ghosts here, and learn the same from it.
        self.received = self.m + np.searchsorted(ghosts, chunk_ends)
        picks = [np.arange(start, stop) - self.m for start, stop in self.received[:, [0, -1]]]
        asked, asker = comm.route(picks, ghosts, np.full(len(ghosts), comm.rank, np.int32))
        row_of_node = inverse_permutation(self.order)
        self.sent = []
        for wanted in np.split(asked, np.searchsorted(asker, np.arange(1, comm.size))):
            cuts = np.searchsorted(wanted, chunk_ends[comm.rank, 1:-1])
            self.sent.append(np.split(row_of_node[wanted - first].astype(np.intp), cuts))
        self.longest = int(comm.allreduce_max(max(len(asked), self.columns)))

    def extended(self, V: Array, d: int, dtype: type = np.float64) -> Array:
        """The extended array of V, which has d rows for each own node, in `order`."""
        whole = aligned((self.columns * d, V.shape[1]), dtype)
        whole[: len(V)] = V
        if self.longest * d * V.shape[1] * whole.itemsize <= BUFFER_BYTES:
            self._exchange(whole, self._sent_of_all_chunks, *self.received[:, [0, -1]].T)
        else:
            for chunk in range(CHUNKS):
                self.refresh(whole, np.full(self.comm.size, chunk))
        return whole

    def refresh(self, whole: Array, chunks: Array) -> None:
        """Update the ghosts in an extended array, after each rank r has changed its `chunks[r]`."""
        ranks = np.arange(self.comm.size)
        rows = [by_chunk[chunks[self.comm.rank]] for by_chunk in self.sent]
        self._exchange(whole, rows, self.received[ranks, chunks], self.received[ranks, chunks + 1])

    def rounds(self, whole: Array, rng: np.random.Generator) -> Iterator[tuple[int, int]]:
        """The ends of each own chunk in turn. After the caller has changed one, ghosts are updated.

        `rng` must be the same on all ranks. It shuffles each rank's order of the chunks, because in
        a fixed order some neighbours would always move at the same time.
        """
        orders = rng.permuted(np.tile(np.arange(CHUNKS), (self.comm.size, 1)), axis=1)
        for chunks in orders.T:
            own = chunks[self.comm.rank]
            yield int(self.chunks[own]), int(self.chunks[own + 1])
            self.refresh(whole, chunks)

    @cached_property
    def _sent_of_all_chunks(self) -> list[Array]:
        return [np.concatenate(by_chunk) for by_chunk in self.sent]

    def _exchange(self, whole: Array, rows: list[Array], starts: Array, stops: Array) -> None:
        """Send the nodes `rows[r]` to rank r, and put what it sends at `starts[r]:stops[r]`."""
        by_node = whole.reshape(self.columns, whole.size // max(self.columns, 1))
        outgoing = by_node.take(np.concatenate(rows), axis=0)
        counts = np.array([len(to_rank) for to_rank in rows])
        self.comm.exchange(outgoing, counts, by_node, starts, stops, self.longest)


def _renumber_columns(rows: BlockCSR, nodes: int, first: int) -> Array:
    """Number the own columns, which start at `first`, and then the ghosts. Returns the ghosts."""
    columns = rows.indices[: len(rows.blocks)]
    own = slice(first, first + rows.m)
    is_ghost = np.zeros(nodes, bool)
    is_ghost[columns] = True
    is_ghost[own] = False
    ghosts = np.flatnonzero(is_ghost)
    number = np.empty(nodes, np.uint32)
    number[own] = np.arange(rows.m)
    number[ghosts] = rows.m + np.arange(len(ghosts))
    columns[:] = number[columns]
    return ghosts
