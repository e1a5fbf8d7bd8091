"""The linear cost ⟨C, X⟩ + constant, for C in block-CSR plus, for d = 1, an optional u uᵀ."""

from collections.abc import Callable
from math import inf, isfinite, sqrt

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.ordering import Analysis, analyse
from graphsync.linalg.components import components
from graphsync.linalg.kernels.products import LADDER
from graphsync.linalg.subspace import CHUNK
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ONE_THREAD, ThreadPool
from graphsync.sdp import manifold
from graphsync.sdp.cost import Cost, Factored, Point, block_trace
from graphsync.sdp.costs.layout import Layout
from graphsync.sdp.sweeps import Sweeps

KEPT_GRADIENT = 1 << 22  # entries; a larger gradient is used up piece by piece
# Graphs with a node this many times heavier than the mean have dense spots that settle late, and
# take half the residual for the same gap.
HUB = 20
# Under a time limit, a thin factor that gets this many sweeps beats a wide one that gets few.
SWEEPS_IN_TIME, SWEEP_SECONDS = 100, 3e-10  # the latter for each entry and column
SLOW_STEP = 40  # Hessian products in one step, past which a factor is tried as preconditioner


class PatternCost(Cost):
    """A cost whose ∇f(X) is zero outside the blocks of `matrix`, so that S can be factored."""

    def __init__(
        self, matrix: BlockCSR, sizes: Array, comm: Communicator, pool: ThreadPool
    ) -> None:
        # `sizes` are the rows' Σ‖block‖_F. A row of zeros gets a scale too small to matter.
        scale = sizes / sqrt(matrix.d)
        super().__init__(
            matrix.d,
            scale + (1e-12 * comm.allreduce_max(scale.max(initial=0)) or 1e-100),
            comm,
            pool,
        )
        self.matrix, self.sizes = matrix, sizes
        if self.d == 1:
            self.D = self.scale  # a copy would take 8 bytes a node
        self.analysis: Analysis | None = None
        self.refused = 0.0  # the largest budget in which no factor was found
        self.preconditioner: Cholesky | None = None
        self.spent = 0.0  # modelled seconds of Hessian products since it was factored

    def blocks(self, point: Point) -> Array:
        """The blocks of ∇f(X)."""
        return self.matrix.blocks

    def product_seconds(self) -> float:
        return 1e-5 + 5e-9 * len(self.D) + (6e-10 + 3e-10 * self.d**2) * len(self.matrix.blocks)

    def plan_factor(self, budget: float) -> float:
        if self.analysis is None and budget > 4 * self.refused and not self.comm.distributed:
            slots = np.arange(0, 2 * len(self.matrix.blocks), 2, dtype=np.uint32)
            pattern = self.matrix.indptr, self.matrix.indices, slots
            self.analysis = analyse(pattern, self.d, seconds=budget, dense=True)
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
        """After a slow step, factor S plus nearly the least shift that makes it definite."""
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
    """The diagonal blocks' part of the cost is in `constant`. That and u are the problem's own."""

    convex = concave = True

    def __init__(
        self, layout: Layout, constant: float, u: Array | None, comm: Communicator, pool: ThreadPool
    ) -> None:
        super().__init__(layout.matrix, layout.sizes, comm, pool)
        self.order, self.unit = layout.order, layout.unit
        u = None if u is None else u[layout.order] / sqrt(abs(layout.unit))
        if u is not None:  # a node with only a loop still feels u uᵀ
            self.scale += u * u
        self.colours, self.constant, self.u = layout.colours, constant / layout.unit, u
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
        (m, d), p = (self.m, self.d), Y.shape[1]
        dual, overlap = np.empty((m, d, d)), np.zeros((p, p))
        keep = Y.size <= KEPT_GRADIENT or self.comm.distributed
        total = 0.0 if self.u is None else self.comm.allreduce(self.u @ Y)

        def piece(start: int) -> Array:
            stop = m if keep else min(start + CHUNK // d, m)
            rows = Y[start * d : stop * d]
            G = self.multiply(Y) if keep else self.matrix.multiply(Y, ONE_THREAD, start, stop)
            if self.u is not None:
                G += self.u[start:stop, None] * total
            manifold.project(rows, G, d, dual[start:stop], m)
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
        """The worst rounding of D⁻¹S times a unit vector, with lengths measured in D."""
        comm, d = self.comm, self.d
        terms = d * (comm.allreduce_max(np.diff(self.matrix.indptr).max(initial=0)) + 4.0)
        dual = np.abs(point.dual).sum(axis=(1, 2)) / self.scale
        error = terms * EPS * (sqrt(d) + comm.allreduce_max(dual.max(initial=0)))
        if self.u is not None:
            error += (self.nodes + 4) * EPS * comm.inner(self.u, self.u / self.scale)
        return float(error)

    def dominant_components(self, point: Point) -> Array:
        """The nodes of those components on which the point's S is diagonally dominant, so ⪰ 0."""
        if self.d > 1 or self.u is not None or self.comm.distributed:
            return np.zeros(self.m, bool)
        root = components(self.m, self.matrix.rows, self.matrix.indices)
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
        return next((p for p in LADDER[2:] if p >= wanted), LADDER[-1])

    def first_target(self, tol: float) -> float:
        hubs = self.comm.allreduce_max(self.scale.max(initial=0)) > HUB * self.trace / (
            self.nodes * self.d
        )
        return super().first_target(tol) / (4 if hubs and tol > 1e-4 else 1)

    def sweep(self, Y: Array, target: float, run: Run) -> tuple[Array, float] | None:
        if self.sweeps is None:
            self.sweeps = Sweeps(
                self.matrix, self.scale, self.colours, self.u, self.comm, self.pool
            )
        return self.sweeps.descend(Y, target, run)
