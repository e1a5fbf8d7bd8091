"""A graph as the rows of its adjacency matrix, from which cuts and communities build costs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from graphsync.graphs.graph import Graph
from graphsync.relaxation.problem import LinearProblem
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator


@dataclass(frozen=True, eq=False)
class GraphRows:
    """The rows of a graph that this process holds.

    Without MPI those are all rows. Code that takes its sums through `comm` works unchanged when the
    rows are divided among MPI ranks.

    Attributes:
        nodes: The nodes of the whole graph.
        links: The rows of the adjacency matrix for `nodes[own]`, without the diagonal and without
            stored zeros.
        loops: The weight of the self-loop at each of those nodes.
    """

    nodes: Sequence[Hashable]
    links: sp.csr_array
    loops: Array
    comm: Communicator = ONE_PROCESS

    @classmethod
    def of(cls, graph: Graph) -> "GraphRows":
        A = graph.adjacency
        loops = A.diagonal()
        return cls(graph.nodes, A if A.data.all() and not loops.any() else links_of(A), loops)

    @property
    def own(self) -> slice:
        """The positions in `nodes` of this process's rows."""
        return self.comm.owned(len(self.nodes))

    @property
    def link_count(self) -> int:
        """The number of edges in the whole graph, without self-loops."""
        return int(self.comm.allreduce(self.links.nnz)) // 2

    def crossing(self, labels: Array) -> Array:
        """Return which entries of `links` join different labels. `labels` covers all nodes."""
        links = self.links
        return np.repeat(labels[self.own], np.diff(links.indptr)) != labels[links.indices]

    def problem(self, multiplier: float, diagonal: Array, u: Array | None = None) -> LinearProblem:
        """Return the problem of maximising ⟨multiplier·links + diag(diagonal) − u uᵀ, X⟩.

        The vectors `diagonal` and `u` have an entry for each of this process's rows.
        """
        return LinearProblem.from_adjacency(self.nodes, self.links, multiplier, diagonal, u)


def links_of(A: sp.csr_array) -> sp.csr_array:
    """Return A without its diagonal and its stored zeros. It is copied only if it has any."""
    if A.data.all() and not A.diagonal().any():
        return A
    links = A.copy()
    rows = np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))
    links.data[rows == A.indices] = 0
    links.eliminate_zeros()
    return links
