"""Choosing the gauge: the common right factor of all elements in a connected component.

Multiplying every Q of a component by one orthogonal matrix on the right changes no product
Q_u Q_vᵀ. The relaxation's factor therefore comes in an arbitrary gauge, in which its slices (the
d rows of each node) need not be near the group at all. This module first chooses a gauge in which
they are. After rounding, it chooses the gauge in which each component's first node is the identity.

Every choice is made from sums of small matrices over a component's nodes, so it also works when the
nodes are divided among MPI ranks.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from graphsync.graphs.matrix_edges import Measurements
from graphsync.linalg.components import components
from graphsync.problems.synchronization.groups import Group, nearest_permutation
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator
from graphsync.sdp.manifold import determinants, nearest_rotations

# For permutations, rounding and a least-squares fit of the gauge alternate this many times. Further
# rounds change little.
ALIGNMENTS = 3


@dataclass(frozen=True, eq=False)
class Components:
    """The connected components that the edges of positive weight form.

    Attributes:
        label: The component of each node that this process holds, numbered from 0.
        first: Which of those nodes are the first of their component.
        of_edge: The component of each edge that this process holds.
        count: The number of components in the whole graph.
    """

    label: Array
    first: Array
    of_edge: Array
    count: int
    comm: Communicator

    @classmethod
    def of(cls, edges: Measurements, comm: Communicator) -> "Components":
        m = len(edges.nodes)
        root = components(m, edges.source, edges.target, edges.weight > 0, comm)
        first = root == np.arange(m)
        label = (np.cumsum(first) - 1)[root]
        own = comm.owned(m)
        return cls(label[own], first[own], label[edges.source], int(first.sum()), comm)

    @cached_property
    def _members(self) -> sp.csc_array:
        """The matrix with a 1 in row c and column i if node i belongs to component c."""
        m = len(self.label)
        return sp.csc_array((np.ones(m), self.label, np.arange(m + 1)), shape=(self.count, m))

    def sum(self, values: Array) -> Array:
        """Return for each component the sum of `values` over its nodes."""
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return self.comm.allreduce(self._members @ flat).reshape(self.count, *values.shape[1:])

    def gram(self, A: Array, B: Array) -> Array:
        """Return for each component the sum of AᵢᵀBᵢ over its nodes."""
        if self.count == 1:
            return self.comm.gram(A.reshape(-1, A.shape[2]), B.reshape(-1, B.shape[2]))[None]
        # Going row by row avoids a temporary with a whole product for every node.
        rows = [self.sum(np.einsum("ia,iap->ip", column, B)) for column in A.transpose(2, 0, 1)]
        return np.stack(rows, axis=1)

    def times(self, A: Array, gauges: Array) -> Array:
        """Multiply each node's matrix in A, on the right, by its component's matrix in `gauges`."""
        if self.count == 1:
            return (A.reshape(-1, A.shape[2]) @ gauges[0]).reshape(*A.shape[:2], gauges.shape[2])
        return A @ gauges[self.label]

    def at_largest(self, A: Array, score: Array) -> Array:
        """Return for each component the matrix in A of its node with the largest score."""
        order = np.lexsort((score, self.label))
        best = order[np.diff(self.label[order], append=-1) != 0]
        scores = np.full(self.count, -np.inf)
        scores[self.label[best]] = score[best]
        chosen = np.zeros((self.count, *A.shape[1:]))
        chosen[self.label[best]] = A[best]
        winning_rank = np.argmax(self.comm.allgather(scores), axis=0)
        return self.comm.allreduce(chosen * (winning_rank == self.comm.rank)[:, None, None])


def leading_axes(Y: Array, parts: Components) -> Array:
    """Return the d principal directions of each component, for the m×d×p slices Y."""
    d = Y.shape[1]
    axes = np.linalg.eigh(parts.gram(Y, Y))[1]
    return axes[:, :, ::-1][:, :, :d]


def into_group(M: Array, group: Group, parts: Components, preference: Array | float = 1.0) -> Array:
    """Choose a gauge in which the d×d matrices M are near the group, and project them onto it.

    For permutations, the gauge is first taken from the node with the largest product of
    `preference` and |det M|. Passing random numbers as `preference` varies that node.
    """
    if group.nearest is nearest_rotations:
        # If a component's matrices are mostly reflections, negate their last column.
        mirrored = parts.sum(determinants(M)) < 0
        M = M.copy()
        M[mirrored[parts.label], :, -1] *= -1
    elif group.nearest is nearest_permutation:
        # In a gauge that makes one correct node the identity, the others are near permutations.
        # The node with the largest determinant has lost least in the projection to rank d, and so
        # is the most likely to be correct.
        gauges = parts.at_largest(M, preference * np.abs(determinants(M))).transpose(0, 2, 1)
        for _ in range(ALIGNMENTS):
            gauges = parts.gram(M, nearest_permutation(parts.times(M, gauges)))
        M = parts.times(M, gauges)
    return group.nearest(M)


def with_first_as_identity(Q: Array, parts: Components) -> Array:
    """Return elements with the same products Q_u Q_vᵀ, and the identity at each first node."""
    firsts = parts.sum(Q * parts.first[:, None, None])
    Q = parts.times(Q, firsts.transpose(0, 2, 1))
    Q[parts.first] = np.eye(Q.shape[1])
    return Q + 0.0  # turns −0.0 into 0.0
