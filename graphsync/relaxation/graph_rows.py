"""A graph as cuts and communities state their costs: by the rows that this process holds."""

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
    """`links` has the rows of `nodes[own]`, without stored zeros and without their `loops`.

    One process holds all rows. Code that takes its sums through `comm` serves MPI ranks unchanged.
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
        return self.comm.owned(len(self.nodes))

    @property
    def link_count(self) -> int:
        """The number of pairs that a weight joins, on all ranks."""
        return int(self.comm.allreduce(self.links.nnz)) // 2

    def crossing(self, labels: Array) -> Array:
        """For each entry of `links`, whether its ends differ in `labels`, which cover all nodes."""
        links = self.links
        return np.repeat(labels[self.own], np.diff(links.indptr)) != labels[links.indices]

    def problem(self, factor: float, diagonal: Array, u: Array | None = None) -> LinearProblem:
        """Maximise ⟨factor·links + diag(diagonal) − u uᵀ, X⟩; the vectors cover the own nodes."""
        return LinearProblem.from_adjacency(self.nodes, self.links, factor, diagonal, u)


def links_of(A: sp.csr_array) -> sp.csr_array:
    """A without its loops and stored zeros; A itself where it has none."""
    if A.data.all() and not A.diagonal().any():
        return A
    links = A.copy()
    rows = np.repeat(np.arange(A.shape[0], dtype=A.indices.dtype), np.diff(A.indptr))
    links.data[rows == A.indices] = 0
    links.eliminate_zeros()
    return links
