"""Robust costs of the form Σ w·ρ(‖H_ij Y_j − Y_i‖²), summed over the edges (eq:huber in the paper).

The function ρ grows more slowly than its argument, so that outliers have less influence. The
squared residual is affine in X and ρ is concave, so the cost is concave. The staircase then finds a
KKT point, and no bound follows from it.
"""

from collections.abc import Callable, Iterator
from math import sqrt

import numpy as np

from graphsync.linalg.blockcsr import BlockCSR
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ThreadPool
from graphsync.sdp.cost import Point
from graphsync.sdp.costs.layout import natural_unit
from graphsync.sdp.costs.sparse import SLOW_STEP, PatternCost
from graphsync.sdp.kernels import huber

PIECE = 1 << 20  # the most entries of a temporary array, for shapes that have no kernels


# Takes the squared residuals and a scale. Returns ρ and its first two derivatives at those squares.
Profile = Callable[[Array, float], tuple[Array, Array, Array]]


def pseudo_huber(squares: Array, epsilon: float) -> tuple[Array, Array, Array]:
    """√(r² + ε²) − ε, written so that it does not cancel for small r."""
    shifted = squares + epsilon**2
    root = np.sqrt(shifted)
    return squares / (root + epsilon), 0.5 / root, -0.25 / (root * shifted)


def geman_mcclure(squares: Array, scale: float) -> tuple[Array, Array, Array]:
    """c²r²/(c² + r²), which levels off, so that a gross error has no influence."""
    fit = scale**2 / (scale**2 + squares)
    return squares * fit, fit * fit, -2 / scale**2 * fit**3


class HuberCost(PatternCost):
    """`matrix` holds the measurements, and `weight` one number for each of its blocks."""

    concave = True

    def __init__(
        self,
        matrix: BlockCSR,
        weight: Array,
        constant: float,
        epsilon: float,
        comm: Communicator,
        pool: ThreadPool,
        profile: Profile = pseudo_huber,
    ) -> None:
        self.unit = natural_unit(weight, 1.0, False, comm)
        self.weight = weight / self.unit
        self.constant = constant / self.unit
        self.epsilon = epsilon
        self.norms = np.sqrt(np.einsum("kab,kab->k", matrix.blocks, matrix.blocks))
        self.profile = profile
        steepest = self.weight * self.norms * profile(np.zeros(1), epsilon)[1]
        super().__init__(matrix, np.bincount(matrix.rows, steepest, matrix.m) + 0.0, comm, pool)
        self.stiffness = self.D

    def at(self, Y: Array) -> Point:
        H = self.matrix
        losses, slope, bend = self.profile(self.squared_residuals(Y), self.epsilon)
        total = float(self.weight @ losses) / 2 + self.constant
        slope *= -self.weight
        bend *= 2 * self.weight
        gradient = BlockCSR(H.indptr, H.indices, slope[:, None, None] * H.blocks)

        def apply(V: Array) -> Array:
            return gradient.multiply(V, self.pool)

        point = self.linearized(Y, apply(Y), apply, float(self.comm.allreduce(total)))
        point.extra = lambda V: self.second_order(bend, Y, V)
        point.detail = gradient.blocks, slope
        return point

    def blocks(self, point: Point) -> Array:
        return point.detail[0]

    def adapt(self, point: Point, products: int, run: Run) -> None:
        """Update the preconditioner. An edge that fits is 1/ε times as stiff as an outlier."""
        sizes = np.bincount(self.matrix.rows, -point.detail[1] * self.norms, self.m) / sqrt(self.d)
        self.stiffness = np.repeat(sizes + 1e-9 * self.scale, self.d)
        # For the same reason a Cholesky factor is out of date after one step. Renewing a cheap one
        # at every step saves 80 to 90% of the products on the rotations of pose graphs.
        cheap = 2 * SLOW_STEP * self.product_seconds()
        if self.plan_factor(4 * cheap) < cheap:
            products = max(products, SLOW_STEP)
        super().adapt(point, products, run)

    def precondition(self, V: Array) -> Array:
        if self.preconditioner is None:
            return V / self.stiffness[:, None]
        return super().precondition(V)

    def squared_residuals(self, Y: Array) -> Array:
        H = self.matrix
        out = np.empty(len(self.weight))
        if self._compiled(Y):
            measure = huber.squared_residuals(self.d, Y.shape[1])
            arguments = H.indptr, H.indices, H.blocks, Y, out
            self.pool.map(lambda rows: measure(*rows, *arguments), self._row_ranges(Y))
            return out
        y = Y.reshape(-1, self.d, Y.shape[1])
        for k, i, j in self._pieces(Y):
            miss = H.blocks[k] @ y[j] - y[i]
            out[k] = np.einsum("kap,kap->k", miss, miss)
        return out

    def second_order(self, bend: Array, Y: Array, V: Array) -> Array:
        """∇²f(X)[V Yᵀ + Y Vᵀ] Y."""
        H = self.matrix
        if self._compiled(Y):
            curve = huber.second_order(self.d, Y.shape[1])
            out = aligned(Y.shape)
            arguments = H.indptr, H.indices, H.blocks, bend, Y, V, out
            self.pool.map(lambda rows: curve(*rows, *arguments), self._row_ranges(Y))
            return out
        y, v = (Z.reshape(-1, self.d, Y.shape[1]) for Z in (Y, V))
        change = np.empty(len(bend))
        for k, i, j in self._pieces(Y):
            moved = y[i] @ v[j].transpose(0, 2, 1) + v[i] @ y[j].transpose(0, 2, 1)
            change[k] = np.einsum("kab,kab->k", H.blocks[k], moved)
        blocks = (bend * change)[:, None, None] * H.blocks
        return BlockCSR(H.indptr, H.indices, blocks).multiply(Y, self.pool)

    def _compiled(self, Y: Array) -> bool:
        return huber.second_order.lists(self.d, Y.shape[1])

    def _row_ranges(self, Y: Array) -> list[tuple[int, int]]:
        return self.matrix.row_ranges(0, self.m, Y.shape[1], self.pool.threads)

    def _pieces(self, Y: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Consecutive ranges of the blocks, each with its blocks' rows and columns."""
        count = len(self.weight)
        step = PIECE // (self.d * Y.shape[1]) + 1
        for at in range(0, count, step):
            k = slice(at, min(at + step, count))
            yield k, self.matrix.rows[k], self.matrix.indices[k]
