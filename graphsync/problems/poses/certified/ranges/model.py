"""The cost of a pose graph with ranges, at any rank, as sparse matrices.

The unknown X has a group of rows for each node: first its rotation, then its position. In space
these are four real rows, as everywhere in this folder. In the plane they are two complex rows,
which gives the tighter complex relaxation at a fraction of the work of its real form. Poses are the
X with the fewest columns: three in space, and one in the plane.
"""

import numpy as np
import scipy.sparse as sp

from graphsync.problems.poses.certified.terms import Ranges, Squares
from graphsync.problems.poses.graph.lie_group import homogeneous, identities
from graphsync.runtime.arrays import Array
from graphsync.sdp import manifold


def as_real(X: Array) -> Array:
    """A view of X in which each complex column is two real ones."""
    return X.view(np.float64)


def row_norms(X: Array) -> Array:
    real = as_real(np.ascontiguousarray(X))
    return np.sqrt(np.einsum("ij,ij->i", real, real))


class RangeModel:
    """The cost Σ weights·‖row of J X‖² + Σ ranges.weight·(‖row of C X‖ − ranges.distance)².

    Attributes:
        h: The number of rotation rows of each node.
        J: Maps X to the residuals of the squares that have any weight.
        C: Maps X to the vector between the two ends of each range.
        M: JᴴWJ, the matrix of the first sum.
    """

    def __init__(self, m: int, squares: Squares, ranges: Ranges) -> None:
        self.m = m
        self.d = squares.d
        self.ranges = ranges
        self.is_planar = squares.d == 2
        self.h = 1 if self.is_planar else 3
        self.rows = m * (self.h + 1)
        head = squares.head if squares.has_head else identities(len(squares.source), self.d)
        residuals = self._operator(head, squares.target)
        residuals -= self._operator(squares.tail, squares.source)
        residuals.eliminate_zeros()
        # The squared modulus of a complex number is half the squared norm of its 2×2 matrix.
        kappa = squares.rotation_weight * (2 if self.is_planar else 1)
        weights = np.column_stack([kappa] * self.h + [squares.translation_weight]).ravel()
        used = np.flatnonzero(weights)
        self.weights = weights[used]
        self.J = residuals[used]
        self.C = residuals[ranges.rows * (self.h + 1) + self.h]
        self.J_adjoint = self.J.conj().T.tocsr()
        self.C_adjoint = self.C.conj().T.tocsr()
        self.M = self.J_adjoint @ self.J.multiply(self.weights[:, None]).tocsr()

    def _operator(self, matrices: Array, nodes: Array) -> sp.csr_array:
        """The map from X to matrixᵀ·(the rows of its node), for each of these matrices."""
        if self.is_planar:
            blocks = self._transposed(matrices)
            blocks = np.concatenate([blocks, np.broadcast_to([[0], [1]], blocks.shape)], axis=2)
        else:
            blocks = matrices.transpose(0, 2, 1)
        shape = len(nodes) * (self.h + 1), self.rows
        return sp.bsr_array((blocks, nodes, np.arange(len(nodes) + 1)), shape).tocsr()

    def _transposed(self, poses: Array) -> Array:
        """[R t]ᵀ for each homogeneous matrix, with a planar R and t as complex numbers."""
        if self.is_planar:
            return (poses[:, 0, ::2] + 1j * poses[:, 1, ::2])[:, :, None]
        return poses[:, :3].transpose(0, 2, 1)

    def slices(self, X: Array) -> Array:
        """A view of X with one group of rows for each node."""
        return X.reshape(self.m, self.h + 1, X.shape[1])

    def from_poses(self, poses: Array) -> Array:
        return np.ascontiguousarray(self._transposed(poses)).reshape(self.rows, -1)

    def to_poses(self, X: Array) -> Array:
        slices = self.slices(X)
        if not self.is_planar:
            return homogeneous(slices[:, :3].transpose(0, 2, 1), slices[:, 3])
        rotation = slices[:, 0]
        columns = as_real(np.hstack([rotation, 1j * rotation])).reshape(-1, 2, 2)
        return homogeneous(columns.transpose(0, 2, 1), as_real(slices[:, 1].copy()))

    def directions(self, X: Array) -> Array:
        """The unit vector along each range. That of a range of length zero is arbitrary."""
        spans = self.C @ X
        spans[~spans.any(axis=1), 0] = 1
        return spans / row_norms(spans)[:, None]

    def normalized(self, X: Array) -> Array:
        """X, changed in place so that each node's rotation rows are orthonormal.

        If X has only the columns that poses have, those rows are made a rotation, so that no step
        can turn one into a reflection.
        """
        rotations = self.slices(X)[:, : self.h]
        if self.is_planar:
            lengths = row_norms(rotations[:, 0])
            if not lengths.all():
                rotations[lengths == 0, 0, 0] = lengths[lengths == 0] = 1
            rotations *= (1 / lengths)[:, None, None]
        elif X.shape[1] == self.h:
            rotations[:] = manifold.nearest_rotations(rotations)
        else:
            rows = manifold.as_factor(rotations.reshape(-1, X.shape[1]), self.h)
            rotations[:] = rows.reshape(rotations.shape)
        return X
