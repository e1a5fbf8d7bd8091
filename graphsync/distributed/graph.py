"""A graph under MPI. Each rank is given any part of the edges, and ends up with its own rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from graphsync.distributed.halo import split
from graphsync.distributed.ownership import all_nodes, picks_for_owners
from graphsync.distributed.problem import DistributedProblem, as_rows
from graphsync.errors import notice
from graphsync.graphs.graph import as_graph
from graphsync.graphs.matrices import compact
from graphsync.graphs.repeated_edges import merge_upper_triangle
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.mpi import MPICommunicator

EDGES_AT_A_TIME = 1 << 18  # that a rank sends to their owners; it bounds the buffers


def graph_rows(G: Any, weight: Hashable | None, comm: Communicator) -> GraphRows:
    """This process's rows of the checked graph. Under MPI, that is the sum of the ranks' graphs."""
    if isinstance(G, DistributedRows):
        return replace(G, comm=comm)
    with comm.together():
        graph = as_graph(G, weight)
    if not isinstance(comm, MPICommunicator):
        return GraphRows.of(graph)
    nodes, place = all_nodes(graph.nodes, comm)
    upper = sp.triu(graph.adjacency, format="coo")
    ends = place[upper.row], place[upper.col]
    return DistributedRows.from_edges(nodes, *ends, upper.data, parallel=True, comm=comm)


@dataclass(frozen=True, eq=False)
class DistributedRows(GraphRows):
    """This rank's rows of a graph. `edge_count` counts the edges of all ranks, as `Graph` does."""

    edge_count: int = field(kw_only=True)

    def problem(self, factor: float, diagonal: Array, u: Array | None = None) -> DistributedProblem:
        assert isinstance(self.comm, MPICommunicator)
        links = self.links
        diagonal = diagonal.reshape(-1, 1, 1)
        rows = as_rows(links.indptr, links.indices, links.data.reshape(-1, 1, 1))
        return DistributedProblem.of_rows(self.nodes, rows, factor, diagonal, u, True, self.comm)

    def gathered(self) -> GraphRows:
        """All rows, on every rank."""
        links = self.links
        join = self.comm.concatenate
        m = len(self.nodes)
        indptr = np.append(0, np.cumsum(join(np.diff(links.indptr).astype(np.int64))))
        arrays = join(links.data), join(links.indices.astype(np.int32)), indptr.astype(np.int32)
        return GraphRows(self.nodes, sp.csr_array(arrays, (m, m)), join(self.loops))

    @classmethod
    def from_edges(
        cls,
        nodes: Sequence[Hashable],
        i: Array,
        j: Array,
        weight: Array | None,
        parallel: bool,
        comm: MPICommunicator,
    ) -> "DistributedRows":
        """The rows of the graph whose edges i–j all ranks pass together.

        Each edge is sent to the owners of both its ends. Repeated pairs are then merged by the same
        rule as on one process; `merge_pairs` explains it, and `parallel`.
        """
        m = len(nodes)
        own = comm.owned(m)
        arrived = _sent_to_owners(m, i, j, weight, comm)
        upper, remark = merge_upper_triangle(m, *arrived, parallel, comm)
        del arrived
        memory.release_freed()
        if remark and not parallel and not comm.rank:
            notice(remark)

        right = upper[own]  # the own rows, from the diagonal on
        left = upper[:, own].T.tocsr()  # and up to the diagonal
        del upper
        loops = right.diagonal(own.start).astype(float)
        on_diagonal = _clear_diagonal(right, own)
        _clear_diagonal(left, own)
        edge_count = int(comm.allreduce(right.nnz - on_diagonal))
        links = compact((left + right).astype(float, copy=False))  # the sum drops stored zeros
        del left, right
        memory.release_freed()
        return cls(nodes, links, loops, comm, edge_count=edge_count)


def _sent_to_owners(
    m: int, i: Array, j: Array, weight: Array | None, comm: MPICommunicator
) -> tuple[Array, Array, Array | None]:
    """The ends and weights of all ranks' edges that have an end on this rank."""
    columns = [i.astype(np.int32, copy=False), j.astype(np.int32, copy=False)]
    if weight is not None:
        columns.append(weight)
    slices = int(comm.allreduce_max(len(i))) // EDGES_AT_A_TIME + 1
    pieces = []
    for start, stop in pairwise(split(len(i), slices)):
        picks = picks_for_owners(m, comm, i[start:stop], j[start:stop])
        pieces.append(comm.route(picks, *(column[start:stop] for column in columns)))
    i, j, *weights = map(np.concatenate, zip(*pieces))
    del pieces
    memory.release_freed()
    return i, j, weights[0] if weights else None


def _clear_diagonal(rows: sp.csr_array, own: slice) -> int:
    """Set the stored loops in the rows of the `own` nodes to zero, and return their number."""
    row_of_entry = np.repeat(np.arange(own.start, own.stop, dtype=np.int32), np.diff(rows.indptr))
    on_diagonal = np.flatnonzero(row_of_entry == rows.indices)
    rows.data[on_diagonal] = 0
    return len(on_diagonal)
