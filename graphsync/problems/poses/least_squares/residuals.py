"""The errors of a graph's measurements, weighted by their full information matrices.

This module turns a table of `Edges` into the arrays that the kernels take. `kernels.py` defines the
errors and the coordinates of their derivatives.
"""

from functools import cached_property

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.edges import Edges
from graphsync.problems.poses.least_squares import kernels
from graphsync.runtime.arrays import Array

# Arguments of `kernels.evaluation` for the outputs that are not wanted.
NO_VECTORS = np.empty((0, 0))
NO_JACOBIANS = np.empty((0, 0, 0, 0))
NO_OFFSETS = np.empty((0, 0, 0, 0))


class Residuals:
    """The whitened errors of some edges, as a function of one homogeneous matrix for each node.

    Attributes:
        residual: Each edge's `Residual`.
        roots: A square root W of each information matrix, WᵀW = Ω. It may be changed in place, to
            give the edges other weights.
        table: The argument of `kernels.evaluation`, which shares those two arrays.
    """

    def __init__(self, edges: Edges, residual: Array, roots: Array) -> None:
        self.edges = edges
        self.d = edges.dimension
        self.k = roots.shape[1]
        self.residual = np.ascontiguousarray(residual, np.uint8)
        self.roots = np.ascontiguousarray(roots, np.float64)
        self._given: tuple[Array, Array] | None = None
        ends = np.empty((len(edges), 2), np.int64)
        ends[:, 0] = edges.source
        ends[:, 1] = edges.target
        offsets = NO_OFFSETS if edges.offsets is None else np.ascontiguousarray(edges.offsets)
        measurement = np.ascontiguousarray(edges.measurement)
        self.table: kernels.Table = ends, self.residual, measurement, offsets, self.roots
        self._rows = np.arange(len(edges))
        self._evaluate = kernels.evaluation(self.d, self.k)

    @classmethod
    def of(cls, edges: Edges, convention: str) -> "Residuals":
        """The errors that define χ² under a convention for `weights`."""
        residual = edges.residual_codes(convention)
        packed = on_angles(edges, convention)
        roots, indefinite = square_roots(packed, edges.dimension)
        if len(indefinite):
            notice(
                f"{len(indefinite)} information matrices are indefinite, so χ² has no minimum. "
                "For those, χ² leaves out the coupling of translation and rotation"
            )
        residuals = cls(edges, residual, roots)
        residuals._given = packed, indefinite
        return residuals

    @cached_property
    def information(self) -> Array:
        """Each edge's k×k information Ω, on errors whose rotation is an angle.

        These are the graph's own numbers, except that an indefinite matrix has lost its coupling.
        WᵀW differs from Ω by rounding, and by the removal of slightly negative eigenvalues.
        """
        if self._given is None:
            return self.roots.transpose(0, 2, 1) @ self.roots
        packed, indefinite = self._given
        matrices = np.ascontiguousarray(packed[:, info.columns(self.k)])
        matrices[indefinite, : self.d, self.d :] = 0
        matrices[indefinite, self.d :, : self.d] = 0
        return matrices

    def take(self, rows: Array, weights: Array | None = None) -> "Residuals":
        """The errors of these rows, each with its χ² multiplied by its entry of `weights`."""
        roots = self.roots[rows]
        if weights is not None:
            roots *= np.sqrt(weights)[:, None, None]
        return Residuals(self.edges.take(rows), self.residual[rows], roots)

    def evaluate(
        self,
        poses: Array,
        variable: Array | None = None,
        errors: Array = NO_VECTORS,
        jacobians: Array = NO_JACOBIANS,
        gradient: Array = NO_VECTORS,
    ) -> float:
        """χ² of all edges. See `kernels.evaluation` for the rest; by default no node is held."""
        if variable is None:
            variable = np.arange(len(poses))
        poses = np.ascontiguousarray(poses, np.float64)
        return self._evaluate(self._rows, self.table, poses, variable, errors, jacobians, gradient)

    def errors(self, poses: Array) -> Array:
        """The whitened error of each edge, with k entries."""
        errors = np.empty((len(self._rows), self.k))
        self.evaluate(poses, errors=errors)
        return errors

    def each(self, poses: Array) -> Array:
        """The χ² of each edge."""
        errors = self.errors(poses)
        return np.einsum("ei,ei->e", errors, errors)

    def linearised(self, poses: Array, variable: Array | None = None) -> tuple[Array, Array]:
        """The whitened errors, and for each edge its k×k Jacobians by source and by target."""
        errors = np.empty((len(self._rows), self.k))
        jacobians = np.empty((len(self._rows), 2, self.k, self.k))
        self.evaluate(poses, variable, errors, jacobians)
        return errors, jacobians


def on_angles(edges: Edges, convention: str) -> Array:
    """Each edge's packed information, on errors whose rotation is an angle. Do not change it.

    An edge that has only weights gets the information that agrees with its chordal cost for small
    errors, since κ‖R − I‖² ≈ 2κθ².
    """
    if convention != "g2o" or edges.dimension == 2 or edges.similarity:
        return edges.information_or_weights(0.5)
    scale = info.angle_scale(3, convention)
    return edges.information_or_weights(0.5 / scale[-1]) / scale


def square_roots(information: Array, d: int) -> tuple[Array, Array]:
    """An upper triangular W with WᵀW = Ω for each packed matrix Ω, and which rows are indefinite.

    A singular matrix is allowed. Negative eigenvalues that printing can explain are taken as zero.
    A matrix that is more indefinite than that loses the coupling of translation and rotation; its
    two diagonal blocks were checked when the graph was built.
    """
    k = info.size_of(information)
    roots = np.empty((len(information), k, k))
    inexact = np.empty(len(information), bool)
    kernels.packed_cholesky(np.ascontiguousarray(information, np.float64), roots, inexact)
    rows = inexact.nonzero()[0]
    if not len(rows):
        return roots, rows

    matrices = information[rows][:, info.columns(k)]
    indefinite = ~info.is_semidefinite(matrices)
    matrices[indefinite, :d, d:] = 0
    matrices[indefinite, d:, :d] = 0
    # Scaling to a unit diagonal makes the result independent of units, and keeps zero columns zero.
    scale = np.sqrt(np.einsum("eii->ei", matrices).clip(0))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrices / divisor[:, :, None] / divisor[:, None, :])
    values[values < k * info.SINGULAR] = 0
    any_roots = np.sqrt(values)[:, :, None] * vectors.transpose(0, 2, 1)
    roots[rows] = np.linalg.qr(any_roots, "r") * scale[:, None, :]
    return roots, rows[indefinite]
