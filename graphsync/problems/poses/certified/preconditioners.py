"""Approximate inverses of the pose cost's Hessian, for the trust region's conjugate gradients.

There are three, from the best to the cheapest.

**On twists.** At rank d, the Hessian is factored in the coordinates of the poses' rigid motions.
The first such factor is the Gauss-Newton matrix for residuals in each edge's own frame, which is
the exact Hessian of a graph whose measurements fit the poses. It is never indefinite, and it lets a
part of the map move as a whole at no cost, so one factor usually serves the whole descent. Newton's
own matrix can fail at its last pivots on a large map, and is only tried if convergence is slow.

**The damped data matrix.** M has smaller blocks and serves any rank. But it also lets the map
stretch, so it underrates the stiffness of a bend. That takes five to twenty times as many steps.

**A scalar Laplacian**, for graphs whose other factors do not fit in memory.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from math import inf

import numpy as np

from graphsync.linalg.cholesky.factor import Cholesky, damping_ladder
from graphsync.problems.poses.certified.data_matrix import DataMatrix
from graphsync.problems.poses.certified.kernels import twists
from graphsync.runtime import memory
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.cost import Point

# The diagonal shift, as a fraction of the mean of the dual Λ.
DAMPING = 0.3
# A smaller shift than this fraction of the diagonal is lost in the factor's rounding.
LEAST_DAMPING = 1e-14
# A factor is renewed when its shift has become this many times too large.
STALE = 30
# About how many products with one column the factor on twists saves in a whole solve.
SAVED_PRODUCTS = 150
# On fewer nodes than this a product takes microseconds, while compiling the kernels for twists
# takes seconds. Such a graph starts with M, and only changes over once it has used SAVED_PRODUCTS.
FEW_NODES = 200
# After this many conjugate gradient steps, a new factor on twists is likely to repay its cost.
MANY_STEPS = 12
# The form on twists takes A to be the identity. ‖AAᵀ‖² is 3 for that, and 9 if one axis has no
# weight. Above this value the form is too far off.
MOST_UNEVEN = 8
# Factors are made in float32 if the weights lie between this and its reciprocal.
SINGLE_RANGE = 1e15


class Preconditioner:
    """Holds one factor at a time: the one `on_twists`, or that of the `damped` M + shift·D."""

    def __init__(
        self, M: DataMatrix, scale: Array, pool: ThreadPool, product_seconds: float
    ) -> None:
        self.M = M
        self.scale = scale
        self.pool = pool
        self.on_twists: Cholesky | None = None
        self.damped: Cholesky | None = None
        self.shift = inf
        self.single = M.analysis.paneled and 1 / SINGLE_RANGE < scale.max() < SINGLE_RANGE
        size = twists.rotational_freedom(M.d) + M.d
        extra_seconds = M.analysis.seconds(size) - M.analysis.seconds(M.b)
        stored_blocks = M.analysis.blocks + len(M.blocks) + M.m
        self.twists_fit = extra_seconds < SAVED_PRODUCTS * product_seconds and memory.fits(
            8.0 * size * size * stored_blocks
        )
        self.products_before_twists = SAVED_PRODUCTS if M.m < FEW_NODES else 0

    def uses_twists(self, point: Point) -> bool:
        """Whether the factor for this point is the one on twists."""
        is_due = self.products_before_twists <= 0
        return self.twists_fit and is_due and point.Y.shape[1] == self.M.d and self.suits_twists

    @cached_property
    def suits_twists(self) -> bool:
        """Whether the form is real, and each rotation term weighs its axes about equally."""
        squares, d = self.M.squares, self.M.d
        if squares.is_complex or not squares.has_head:
            return not squares.is_complex
        A = squares.head[:, :d, :d]
        return bool(((A @ A.transpose(0, 2, 1)) ** 2).sum(axis=(1, 2)).max() < MOST_UNEVEN)

    @cached_property
    def is_chordal(self) -> bool:
        """Whether T is a rotation and A the identity, as Newton's matrix on twists assumes."""
        squares, d = self.M.squares, self.M.d
        T = squares.tail[:, :d, :d]
        return np.allclose(np.einsum("eab,eab->e", T, T), d, rtol=1e-10) and bool(
            (squares.head[:, :d, :d] == np.eye(d)).all()
        )

    def relative_rounding(self) -> Array | None:
        """For each node, the factor's `rounding_by_row` as a fraction of its diagonal."""
        factor = self.on_twists or self.damped
        if factor is None:
            return None
        rows = factor.rounding_by_row().reshape(-1, factor.b) / factor.main_diagonal
        rows[self.pinned[:, 0] | self.pinned[:, -1]] *= 2  # pinning has doubled their diagonal
        return reduce(np.maximum, rows.T)[:, None]

    def make_way(self) -> None:
        """Free memory for a proof. If the descent goes on after that, it needs float64."""
        self.on_twists = None
        self.single = False

    def adapt(self, point: Point, pinned: Array, products: int, stop: Callable[[], object]) -> None:
        """Renew the factor if that pays, after a step that took so many `products`.

        The `pinned` rows, a mask of shape (m, b), hold each component in place.
        """
        self.pinned = pinned
        self.stop = stop
        self.products_before_twists -= products
        mean_dual = abs(point.value - point.offset) / (self.M.d * self.scale.sum())
        shift = DAMPING * mean_dual + LEAST_DAMPING
        is_stale = shift < self.shift / STALE
        if not self.uses_twists(point):
            self.on_twists = None
            if is_stale:
                self.damped = None
                self.shift = shift
            return
        is_slow = self.on_twists is not None and products >= MANY_STEPS
        if is_slow or is_stale or self.on_twists is None:
            self.on_twists = self.damped = None
            self.shift = shift
            self.single = self.single and not is_slow
            # As in the Levenberg-Marquardt method, the shift vanishes with the gradient.
            shift = max(shift * min(self._steepness(point) / DAMPING, 1), LEAST_DAMPING)
            if is_slow and self.is_chordal:
                self.on_twists = self._factor_on_twists(point, shift, newton=True)
            self.on_twists = self.on_twists or self._factor_on_twists(point, shift, newton=False)

    def _steepness(self, point: Point) -> float:
        """⟨G, D⁻¹G⟩ over the value: about the fraction that moving single poses would gain."""
        assert point.gradient is not None
        G = point.gradient.reshape(self.M.m, -1)
        return float(np.einsum("ia,ia->i", G, G) @ (1 / self.scale)) / (abs(point.value) or inf)

    def _factor(
        self, diagonal: Array, blocks: Array, pinned: Array, semidefinite: bool
    ) -> Cholesky | None:
        """If the matrix is `semidefinite`, a failed pivot is rounding, and is damped."""
        analysis = self.M.analysis
        entries = np.einsum("iaa->ia", diagonal)
        nodes, rows = np.nonzero(pinned)
        entries[nodes, rows] += entries[nodes, rows] + self.scale[nodes]
        if self.stop():
            return None
        factor = Cholesky(analysis, diagonal, blocks, self.stop, self.pool, self.single)
        if semidefinite and not factor.definite and not self.stop():
            ladder = ([0.0] if factor.single else []) + damping_ladder(4 * EPS, 0.1)
            self.single = False
            del factor
            factor = Cholesky.damped(analysis, diagonal, blocks, ladder, self.stop, self.pool)
        return factor if factor.definite else None

    def _factor_on_twists(self, point: Point, shift: float, newton: bool) -> Cholesky | None:
        M, d = self.M, self.M.d
        r = twists.rotational_freedom(d)
        diagonal = np.zeros((M.m, r + d, r + d))
        blocks = np.empty((len(M.blocks), r + d, r + d))
        Y = point.Y.reshape(-1, d, d)
        work = np.empty((5, d, d))
        twists.restriction(d)(M.squares, Y, point.detail.t, newton, work, diagonal, blocks)
        if newton:
            diagonal[:, :r, :r] -= twists.on_rotations(point.dual)
        for k in range(r):
            diagonal[:, k, k] += 2 * shift * self.scale
        for k in range(r, r + d):
            diagonal[:, k, k] = M.diagonal[:, d, d]
            diagonal[:, :r, k] = diagonal[:, k, :r]
        return self._factor(diagonal, blocks, self.pinned[:, [0] * r + [d] * d], not newton)

    def solve_on_twists(self, Y: Array, V: Array) -> Array:
        """Precondition a tangent V at Y, which need not be the point where the factor was made."""
        assert self.on_twists is not None
        d = self.M.d
        frames = Y.reshape(-1, d, d)
        convert = twists.conversion(d)
        x = np.zeros((len(frames), self.on_twists.b))
        convert(frames, V.reshape(frames.shape), x, False)
        self.on_twists.solve(x.reshape(-1, 1))
        out = np.zeros(frames.shape)
        convert(frames, out, x, True)
        return out.reshape(V.shape)

    def solve(self, V: Array) -> Array | None:
        """The rotation rows of (M + shift·D)⁻¹V, for any V. None if there is no such factor."""
        M, d, p = self.M, self.M.d, V.shape[1]
        if self.damped is None and self.shift < inf:
            self.on_twists = None
            diagonal = M.diagonal.copy()
            np.einsum("iaa->ia", diagonal)[:, :d] += self.shift * self.scale[:, None]
            self.damped = self._factor(diagonal, M.blocks, self.pinned, True)
        if self.damped is None:
            return None
        Z = np.zeros((M.m, M.b * p))
        Z[:, : d * p] = V.reshape(M.m, -1)
        self.damped.solve(Z.reshape(-1, p))
        return np.ascontiguousarray(Z[:, : d * p]).reshape(V.shape)


class RotationLaplacian:
    """Seen from the frames of the slices of `Y`, M's rotation part is nearly a scalar Laplacian."""

    Y: Array

    def __init__(self, M: DataMatrix, pool: ThreadPool) -> None:
        squares, d = M.squares, M.d
        arms = (squares.tail[:, :d, d:] ** 2).sum(axis=(1, 2))
        weights = squares.rotation_weight + np.abs(squares.translation_weight) * arms / (2 * d)
        self.factor = M.laplacian(weights, pool)
        self.m = M.m

    def solve(self, V: Array) -> Array:
        frames = self.Y.reshape(self.m, -1, self.Y.shape[1])
        in_world = frames.transpose(0, 2, 1) @ V.reshape(self.m, -1, V.shape[1])
        self.factor.solve(in_world.reshape(self.m, -1))
        return (frames @ in_world).reshape(V.shape)
