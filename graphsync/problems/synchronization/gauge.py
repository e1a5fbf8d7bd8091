"""Each connected component is known only up to a common right factor. This picks those factors.

Every choice is made from sums over the nodes of a component, of size p×p at most.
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
from graphsync.sdp.manifold import nearest_rotations

ALIGNMENTS = 3  # rounds of fitting the common factor to the permutations that it gave


@dataclass(frozen=True, eq=False)
class Components:
    """Own node i lies in component `label[i]` of `count`; `first` marks one node of each.

    `of_edge` has the component of each of this rank's edges.
    """

    label: Array
    first: Array
    of_edge: Array
    count: int
    comm: Communicator

    @classmethod
    def of(cls, edges: Measurements, comm: Communicator) -> "Components":
        m, joined = len(edges.nodes), edges.weight > 0
        root = components(m, edges.source, edges.target, joined, comm)
        first, own = root == np.arange(m), comm.owned(m)
        label = (np.cumsum(first) - 1)[root]
        return cls(label[own], first[own], label[edges.source], int(first.sum()), comm)

    @cached_property
    def _members(self) -> sp.csc_array:
        m = len(self.label)
        return sp.csc_array((np.ones(m), self.label, np.arange(m + 1)), shape=(self.count, m))

    def sum(self, values: Array) -> Array:
        """For each component, the sum over its nodes."""
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return self.comm.allreduce(self._members @ flat).reshape(self.count, *values.shape[1:])

    def gram(self, A: Array, B: Array) -> Array:
        """For each component, Σ AᵢᵀBᵢ."""
        if self.count == 1:
            return self.comm.gram(A.reshape(-1, A.shape[2]), B.reshape(-1, B.shape[2]))[None]
        return np.stack([self.sum(np.einsum("ia,iap->ip", a, B)) for a in A.transpose(2, 0, 1)], 1)

    def times(self, A: Array, factors: Array) -> Array:
        """Each node's matrix times its component's factor."""
        if self.count == 1:
            return (A.reshape(-1, A.shape[2]) @ factors[0]).reshape(*A.shape[:2], factors.shape[2])
        return A @ factors[self.label]

    def at_largest(self, A: Array, score: Array) -> Array:
        """For each component, the matrix of its node with the largest score."""
        order = np.lexsort((score, self.label))
        last = order[np.diff(self.label[order], append=-1) != 0]
        scores, chosen = np.full(self.count, -np.inf), np.zeros((self.count, *A.shape[1:]))
        scores[self.label[last]], chosen[self.label[last]] = score[last], A[last]
        winner = np.argmax(self.comm.allgather(scores), axis=0)
        return self.comm.allreduce(chosen * (winner == self.comm.rank)[:, None, None])


def leading_axes(Y: Array, parts: Components) -> Array:
    """For each component of the m×d×p slices Y, its d principal directions."""
    return np.linalg.eigh(parts.gram(Y, Y))[1][:, :, : -Y.shape[1] - 1 : -1]


def into_group(M: Array, group: Group, parts: Components, luck: Array | float = 1.0) -> Array:
    """Elements near the d×d matrices M, once each component is turned to suit the group.

    `luck` favours some nodes as the one that decides that turn.
    """
    if group.nearest is nearest_rotations:
        mirrored = parts.sum(np.linalg.det(M)) < 0
        M = M.copy()
        M[mirrored[parts.label], :, -1] *= -1
    elif group.nearest is nearest_permutation:
        # Only a turn that takes one node to a permutation can take the others to one. The node
        # with the largest volume in the leading directions is the least likely to be wrong.
        turn = parts.at_largest(M, luck * np.abs(np.linalg.det(M))).transpose(0, 2, 1)
        for _ in range(ALIGNMENTS):
            turn = parts.gram(M, nearest_permutation(parts.times(M, turn)))
        M = parts.times(M, turn)
    return group.nearest(M)


def from_first(Q: Array, parts: Components) -> Array:
    """The same Q_u Q_vᵀ, with the identity at each component's first node."""
    Q = parts.times(Q, parts.sum(Q * parts.first[:, None, None]).transpose(0, 2, 1))
    Q[parts.first] = np.eye(Q.shape[1])
    return Q + 0.0
