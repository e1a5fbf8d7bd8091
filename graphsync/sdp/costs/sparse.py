"""The linear cost ⟨C, X⟩ + constant, which Max-Cut, communities and synchronization share.

C is a block-CSR matrix. For d = 1 it may have a further term u uᵀ, such as modularity's null model.
"""

from collections.abc import Callable
from math import inf, isfinite, sqrt

import numpy as np

from graphsync.errors import InputError
from graphsync.kernels.shapes import WIDTHS
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import Analysis, analyse
from graphsync.linalg.components import components
from graphsync.linalg.subspace import CHUNK
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ONE_THREAD, ThreadPool
from graphsync.sdp import manifold
from graphsync.sdp.cost import Cost, Factored, Point, block_trace
from graphsync.sdp.costs.layout import Layout
from graphsync.sdp.sweeps import Sweeps

KEPT_GRADIENT = 1 << 22  # a gradient with more entries is computed in pieces, and is not stored
# A graph has hubs if some node is this many times heavier than the mean. Its dense parts converge
# late, so the same gap needs a gradient of half the size.
HUB = 20
# Under a time limit, the factor is kept thin enough to get this many sweeps. That gives a better
# answer than a wide factor with few sweeps.
SWEEPS_IN_TIME = 100
SWEEP_SECONDS = 3e-10  # the modelled time of a sweep, for each matrix entry and each column
# After a trust-region step of this many Hessian products, a Cholesky preconditioner is considered.
SLOW_STEP = 40


class PatternCost(Cost):
    """A cost whose ∇f(X) is zero outside the blocks of `matrix`, so that S can be factored."""

    def __init__(
        self, matrix: BlockCSR, sizes: Array, comm: Communicator, pool: ThreadPool
    ) -> None:
        # `sizes` are the rows' Σ‖block‖_F. A row of zeros gets a scale too small to matter.
        scale = sizes / sqrt(matrix.d)
        negligible = 1e-12 * comm.allreduce_max(scale.max(initial=0)) or 1e-100
        super().__init__(matrix.d, scale + negligible, comm, pool)
        self.matrix = matrix
        self.sizes = sizes
        if self.d == 1:
            self.D = self.scale  # a copy would take 8 bytes a node
        self.analysis: Analysis | None = None
        self.refused = 0.0  # the largest time budget for which no factorization could be planned
        self.preconditioner: Cholesky | None = None
        self.spent = 0.0  # modelled seconds of Hessian products since it was factored

    def blocks(self, point: Point) -> Array:
        """The blocks of ∇f(X)."""
        return self.matrix.blocks

    def product_seconds(self) -> float:
        return 1e-5 + 5e-9 * len(self.D) + (6e-10 + 3e-10 * self.d**2) * len(self.matrix.blocks)

    def plan_factor(self, budget: float) -> float:
        if self.analysis is None and budget > 4 * self.refused and not self.comm.distributed:
            self.analysis = analyse(self.matrix.pattern, self.d, seconds=budget, dense=True)
            self.refused = budget
            self.factor_time = inf if self.analysis is None else self.analysis.seconds(self.d)
        return self.factor_time

    def factor(self, point: Point, dual: Array, stop: Callable[[], object]) -> Factored:
        assert self.analysis is not None
        return Factored.of(
            Cholesky(self.analysis, -dual, self.blocks(point), stop, self.pool), dual
        )

    def precondition(self, V: Array) -> Array:
        if self.preconditioner is None:
            return super().precondition(V)
        return self.preconditioner.solve(V.copy())

    def adapt(self, point: Point, products: int, run: Run) -> None:
        """Precondition with a factor of S + ηD, for nearly the least η that makes it definite.

        A new factor is made after a slow step, once the products since the last one have taken as
        long as a factorization does.
        """
        self.spent += products * self.product_seconds() * (1 + point.Y.shape[1] / 4)
        if products < SLOW_STEP or self.plan_factor(8 * self.spent) > self.spent:
            return
        self.spent = 0.0
        assert self.analysis is not None and point.gradient is not None
        residual = self.comm.inner(point.gradient, point.gradient / self.D[:, None])
        shift = max(sqrt(residual / self.trace) / 30, 1e4 * EPS)
        self.preconditioner = None
        while shift < 0.1 and not run.stopped():
            diagonal = shift * self.scale[:, None, None] * np.eye(self.d) - point.dual
            factor = Cholesky(self.analysis, diagonal, self.blocks(point), run.stopped, self.pool)
            if factor.definite:
                self.preconditioner = factor
                return
            shift *= 8


class SparseCost(PatternCost):
    """The cost ⟨C, X⟩ + `constant`, where C is the matrix of `layout` plus u uᵀ.

    The diagonal blocks of C are not in `layout`, since on feasible points they only add to the
    constant. `constant` and u are given in the problem's own order and units.
    """

    convex = concave = True

    def __init__(
        self, layout: Layout, constant: float, u: Array | None, comm: Communicator, pool: ThreadPool
    ) -> None:
        super().__init__(layout.matrix, layout.sizes, comm, pool)
        self.order = layout.order
        self.unit = layout.unit
        u = None if u is None else u[layout.order] / sqrt(abs(layout.unit))
        if u is not None:  # u uᵀ acts even on a node that has no neighbours
            self.scale += u * u
        self.colours = layout.colours
        self.constant = constant / layout.unit
        self.u = u
        with comm.together():
            size = abs(self.constant) + float(layout.sizes.sum()) * self.d * comm.size
            if not isfinite(4 * size * self.unit):
                raise InputError("the weights, or their ratios, overflow float64. Scale them down.")
        self.sweeps: Sweeps | None = None

    def multiply(self, V: Array, start: int = 0, stop: int | None = None) -> Array:
        """Block rows of the sparse part of C times V."""
        return self.matrix.multiply(V, self.pool, start, stop)

    def apply(self, V: Array) -> Array:
        out = self.multiply(V)
        if self.u is not None:
            out += self.u[:, None] * self.comm.allreduce(self.u @ V)
        return out

    def at(self, Y: Array) -> Point:
        m = self.m
        d = self.d
        p = Y.shape[1]
        dual = np.empty((m, d, d))
        overlap = np.zeros((p, p))
        keep = Y.size <= KEPT_GRADIENT or self.comm.distributed
        total = 0.0 if self.u is None else self.comm.allreduce(self.u @ Y)

        def piece(start: int) -> Array:
            stop = m if keep else min(start + CHUNK // d, m)
            rows = Y[start * d : stop * d]
            G = self.multiply(Y) if keep else self.matrix.multiply(Y, ONE_THREAD, start, stop)
            if self.u is not None:
                G += self.u[start:stop, None] * total
            manifold.project(rows, G, d, dual[start:stop])
            return G if keep else rows.T @ G

        gradient = piece(0) if keep else None
        if not keep:
            overlap += sum(self.pool.map(piece, range(0, m, CHUNK // d)))
        value = self.constant + block_trace(dual, self.comm)
        return Point(
            Y, value, self.constant, dual, self.apply, None, gradient, None if keep else overlap
        )

    def _size_bounds(self) -> Array:
        """`sizes`, rounded up by the worst case of their own sums."""
        return self.sizes * (1 + (np.diff(self.matrix.indptr) + (self.d**2 + 2.0)) * EPS)

    def product_error(self, point: Point) -> float:
        """A bound on the rounding error in D⁻¹S times a unit vector, in the norm of D."""
        comm = self.comm
        d = self.d
        terms = d * (comm.allreduce_max(np.diff(self.matrix.indptr).max(initial=0)) + 4.0)
        dual = np.abs(point.dual).sum(axis=(1, 2)) / self.scale
        error = terms * EPS * (sqrt(d) + comm.allreduce_max(dual.max(initial=0)))
        if self.u is not None:
            error += (self.nodes + 4) * EPS * comm.inner(self.u, self.u / self.scale)
        return float(error)

    def dominant_components(self, point: Point) -> Array:
        """A mask of the nodes of all components on which S is diagonally dominant, and so ⪰ 0."""
        if self.d > 1 or self.u is not None or self.comm.distributed:
            return np.zeros(self.m, bool)
        root = components(self.m, self.matrix.rows, self.matrix.indices[: len(self.matrix.rows)])
        weak = np.zeros(self.m, bool)
        weak[root[~(-point.dual.ravel() >= self._size_bounds() * (1 + 2 * EPS))]] = True
        return ~weak[root]

    def floor(self) -> tuple[float, Array]:
        # C + diag(sizes) is a sum of definite terms, one for each block, and u uᵀ is another.
        sizes = self._size_bounds()
        # A sum of n terms of one sign loses less than n/2 eps, and the constant was rounded once.
        total = self.d * float(self.comm.allreduce(sizes.sum())) * (1 + (self.nodes + 2) * EPS)
        bound = self.constant - total - (2 * EPS * abs(self.constant) if total else 0.0)
        return bound, -sizes[:, None, None] * np.eye(self.d)

    def plan_factor(self, budget: float) -> float:
        return inf if self.u is not None else super().plan_factor(budget)

    def columns(self, tol: float, seconds: float) -> int:
        if self.d > 1:  # synchronization has solutions of rank d more often than not
            return max(self.d + 1, 4)
        # On Gset's graphs the optimum's rank is near n^0.38, and less where degrees are low. On
        # large random graphs p columns level off at a gap near 4/p².
        degree = float(self.comm.allreduce(len(self.matrix.blocks))) / self.nodes
        wanted = min(self.nodes**0.38 * min(1.05, 0.35 * sqrt(degree)), 2.9 / sqrt(tol))
        affordable = seconds / (SWEEPS_IN_TIME * SWEEP_SECONDS * (degree + 8) * self.nodes)
        wanted = min(wanted, -self.comm.allreduce_max(-affordable * self.comm.size))
        return next((p for p in WIDTHS[1] if p >= max(wanted, 8)), WIDTHS[1][-1])

    def first_target(self, tol: float) -> float:
        mean = self.trace / (self.nodes * self.d)
        hubs = self.comm.allreduce_max(self.scale.max(initial=0)) > HUB * mean
        return super().first_target(tol) / (4 if hubs and tol > 1e-4 else 1)

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        if self.sweeps is None:
            self.sweeps = Sweeps(
                self.matrix, self.scale, self.colours, self.u, self.comm, self.pool
            )
        return self.sweeps.descend(Y, target, run)
