"""Approximate inverses of the pose cost's Hessian.

At rank d, the Hessian is factored on the poses' rigid motions. The data matrix M has smaller blocks
and serves any rank, but it also lets a map stretch. It so takes a bend that needs stretching for
far softer than it is, which costs CG five to twenty times the steps.

The first factor on motions is Gauss and Newton's, for residuals in each edge's own frame. That is
the Hessian of a graph whose measurements fit the poses exactly. So it is never indefinite, and a
part of the map that moves as a whole costs nothing. Newton's own follows only if CG is slow.
"""

from collections.abc import Callable
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky, damping_ladder
from graphsync.linalg.cholesky.ordering import Analysis
from graphsync.problems.poses.certified.kernels import tangents
from graphsync.runtime import memory
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.single_use import is_single_use
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.cost import Point

DAMPING = 0.3  # the shift, as a fraction of the mean of Λ
LEAST_DAMPING = 1e-14  # of the diagonal; a smaller shift is lost in the factor's rounding
STALE = 30  # a factor is renewed when its shift has become this many times too large
SAVED_PRODUCTS = 150  # on one column: about what the factor on rigid motions saves in a solve
SINGLE_RANGE = 1e15  # of the weights, and its reciprocal: float32 then holds their products
# On fewer nodes a product takes microseconds, and compiling the factor on motions takes seconds. So
# such a graph starts with M, and changes over once it has taken SAVED_PRODUCTS. In a single
# use, even loading those kernels outweighs their gain on a far larger graph.
FEW_NODES, FEW_NODES_ONCE = 200, 20_000
MANY_STEPS = 12  # of CG, after which a new factor on rigid motions is likely to repay its cost


class DataMatrix(NamedTuple):
    """The `edges` of `PoseCost`, their M in blocks of d + 1, and the diagonal D that shifts it."""

    analysis: Analysis
    edges: Any
    diagonal: Array
    blocks: Array
    scale: Array


class Preconditioner:
    """Holds one factor at a time: on rigid `motions`, or of the `damped` M."""

    def __init__(self, M: DataMatrix, pool: ThreadPool, product_seconds: float) -> None:
        self.M, self.pool, self.d = M, pool, M.diagonal.shape[1] - 1
        self.motions: Cholesky | None = None
        self.damped: Cholesky | None = None
        self.shift = inf
        self.single = M.analysis.paneled and 1 / SINGLE_RANGE < M.scale.max() < SINGLE_RANGE
        size, seconds = tangents.turns(self.d) + self.d, M.analysis.seconds
        quick = seconds(size) - seconds(self.d + 1) < SAVED_PRODUCTS * product_seconds
        stored = M.analysis.blocks + len(M.blocks) + len(M.diagonal)
        self.rigid = quick and memory.fits(8.0 * size * size * stored)
        few = FEW_NODES_ONCE if is_single_use() else FEW_NODES
        self.patience = SAVED_PRODUCTS if len(M.diagonal) < few else 0

    def is_rigid(self, point: Point) -> bool:
        """Whether the factor for this point is the one on rigid motions."""
        return self.rigid and self.patience <= 0 and point.Y.shape[1] == self.d

    def relative_rounding(self) -> Array:
        """For each node, the factor's `rounding_by_row` as a fraction of the diagonal."""
        factor = self.motions or self.damped
        if factor is None:
            return np.zeros((1, 1))
        rows = factor.rounding_by_row().reshape(-1, factor.b) / factor.main_diagonal
        rows[self.pinned[:, 0] | self.pinned[:, -1]] *= 2  # pinning has doubled their diagonal
        return reduce(np.maximum, rows.T)[:, None]

    def make_way(self) -> None:
        """Free memory for a proof. Should that fail, float32 is not trusted again."""
        self.motions, self.single = None, False

    def adapt(self, point: Point, pinned: Array, products: int, stop: Callable[[], object]) -> None:
        """Factor anew if that pays. The `pinned` rows, (m, d + 1), hold each component in place."""
        self.pinned, self.stop, self.patience = pinned, stop, self.patience - products
        shift = DAMPING * point.value / (self.d * self.M.scale.sum()) + LEAST_DAMPING
        if not self.is_rigid(point):
            self.motions = None
            if shift < self.shift / STALE:
                self.damped, self.shift = None, shift
            return
        slow = self.motions is not None and products >= MANY_STEPS
        if slow or self.motions is None or shift < self.shift / STALE:
            self.motions = self.damped = None
            self.shift, self.single = shift, self.single and not slow
            # As in Levenberg and Marquardt's method, the shift vanishes with the gradient.
            far = min(self._steepness(point), DAMPING)
            shift = max(shift * far / DAMPING, LEAST_DAMPING)
            if slow:
                self.motions = self._on_motions(point, shift, newton=True)
            self.motions = self.motions or self._on_motions(point, shift, newton=False)

    def _steepness(self, point: Point) -> float:
        """⟨G, D⁻¹G⟩ over the value: about the fraction that moving single poses would gain."""
        assert point.gradient is not None
        G = point.gradient.reshape(len(self.M.scale), -1)
        return float(np.einsum("ia,ia->i", G, G) @ (1 / self.M.scale)) / (point.value or inf)

    def _factor(
        self, diagonal: Array, blocks: Array, pinned: Array, insist: bool
    ) -> Cholesky | None:
        """With `insist`, the matrix is semidefinite, and only rounding can fail a pivot."""
        entries = np.einsum("iaa->ia", diagonal)
        nodes, rows = np.nonzero(pinned)
        entries[nodes, rows] += entries[nodes, rows] + self.M.scale[nodes]
        if self.stop():
            return None
        factor = Cholesky(self.M.analysis, diagonal, blocks, self.stop, self.pool, self.single)
        if insist and not factor.definite and not self.stop():
            ladder = ([0.0] if factor.single else []) + damping_ladder(4 * EPS, 0.1)
            self.single = False
            del factor
            factor = Cholesky.damped(
                self.M.analysis, diagonal, blocks, ladder, self.stop, self.pool
            )
        return factor if factor.definite else None

    def _on_motions(self, point: Point, shift: float, newton: bool) -> Cholesky | None:
        M, d, r = self.M, self.d, tangents.turns(self.d)
        diagonal = np.zeros((len(M.diagonal), r + d, r + d))
        blocks = np.empty((len(M.blocks), r + d, r + d))
        poses = point.Y.reshape(-1, d, d), point.detail.t
        tangents.restriction(d)(M.edges, *poses, newton, np.empty((5, d, d)), diagonal, blocks)
        if newton:
            diagonal[:, :r, :r] -= tangents.on_turns(point.dual)
        for k in range(r):
            diagonal[:, k, k] += 2 * shift * M.scale
        for k in range(r, r + d):
            diagonal[:, k, k], diagonal[:, :r, k] = M.diagonal[:, d, d], diagonal[:, k, :r]
        return self._factor(diagonal, blocks, self.pinned[:, [0] * r + [d] * d], not newton)

    def solve_on_motions(self, Y: Array, V: Array) -> Array:
        """A tangent at Y. Turns are in each pose's own frame, so the factor outlasts a bend."""
        assert self.motions is not None
        frames, convert = Y.reshape(-1, self.d, self.d), tangents.exchange(self.d)
        x, out = np.zeros((len(frames), self.motions.b)), np.zeros(frames.shape)
        convert(frames, V.reshape(frames.shape), x, False)
        self.motions.solve(x.reshape(-1, 1))
        convert(frames, out, x, True)
        return out.reshape(V.shape)

    def solve(self, V: Array) -> Array | None:
        """The rotation rows of (M + shift·D)⁻¹V, for any V. None if the run was stopped."""
        M, d, p = self.M, self.d, V.shape[1]
        if self.damped is None and self.shift < inf:
            self.motions, diagonal = None, M.diagonal.copy()
            np.einsum("iaa->ia", diagonal)[:, :d] += self.shift * M.scale[:, None]
            self.damped = self._factor(diagonal, M.blocks, self.pinned, True)
        if self.damped is None:
            return None
        Z = np.zeros((len(M.diagonal), (d + 1) * p))
        Z[:, : d * p] = V.reshape(len(Z), -1)
        self.damped.solve(Z.reshape(-1, p))
        return np.ascontiguousarray(Z[:, : d * p]).reshape(V.shape)
