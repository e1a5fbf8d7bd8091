"""The squared loss as a linear cost.

For orthogonal elements and X_uv = Q_u Q_vᵀ,

    w‖H − X_uv‖² = w(‖H‖² + d) − 2w⟨H, X_uv⟩.

So the cost matrix C has −wH in block (u, v) and its transpose in block (v, u). Each end of the edge
takes half of the constant, as a multiple of the identity in its diagonal block.

With little noise those two parts nearly cancel, and the rounding of C's entries to float64 can
exceed the gap to be proven. `SquaredProblem.remainder` gives what that rounding has lost.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from graphsync.graphs.matrix_edges import Measurements
from graphsync.kernels.compensated import add_products
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.problems.synchronization.laplacian import LaplacianCost
from graphsync.relaxation.embedding import Embedding
from graphsync.relaxation.problem import LinearProblem, exact_trace
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.threads import ONE_THREAD, ThreadPool
from graphsync.sdp.cost import Cost
from graphsync.sdp.noise import COARSEST, explained, resolution

# Edges are processed this many at a time, so that temporaries stay in the cache.
CHUNK = 1 << 14
# With exact data, the solver fits each measurement to this relative error or better.
EXACT_FIT = 1e-9
# If the data were rounded to some decimal place, the rounding errors add up around the cycles of
# the graph. A residual may therefore be this many units in that place.
GATHERED_ROUNDINGS = 100


def squared_residuals(edges: Measurements, Q: Array) -> Array:
    """Return ‖H Q_v − Q_u‖² for each edge u→v. The slices of Q may have any number of columns."""
    squares = np.empty(len(edges.H))
    for start in range(0, len(squares), CHUNK):
        chunk = slice(start, start + CHUNK)
        residuals = edges.H[chunk] @ Q.take(edges.target[chunk], 0) - Q.take(edges.source[chunk], 0)
        squares[chunk] = np.einsum("eab,eab->e", residuals, residuals)
    return squares


def rounding_noise(edges: Measurements, squares: Array, comm: Communicator = ONE_PROCESS) -> float:
    """Return the squared loss that the rounding of the measurements explains.

    `squares` holds the squared residuals of an answer. The result is 0 unless every one of them is
    explained by rounding, so that a poor fit is noticed even on an edge of small weight.
    """
    sizes = 2 * edges.H.shape[1] * edges.weight  # about w(‖H‖² + ‖Q‖²)
    costs = edges.weight * squares
    data = edges.H.real
    # Numbers with few digits, such as the 0 and 1 of a permutation, are taken to be exact.
    last_digit = resolution(data)
    fit = EXACT_FIT
    if last_digit <= 10 * COARSEST:
        fit = max(fit, GATHERED_ROUNDINGS * last_digit)
    noise = 0.0
    if (costs <= fit**2 * sizes).all():
        noise = explained(costs, sizes, float(sizes.sum()), data)
    if comm.allreduce_max(sizes.any() and not noise):
        return 0.0
    return float(comm.allreduce(noise))


@dataclass(frozen=True, eq=False, repr=False)
class SquaredProblem(LinearProblem):
    """The relaxation of the squared loss on these `edges`."""

    edges: Measurements = field(kw_only=True)

    @classmethod
    def of(cls, edges: Measurements, embedding: Embedding | None) -> "SquaredProblem":
        m = len(edges.nodes)
        d = edges.H.shape[1]
        shares = edges.weight * (np.einsum("eab,eab->e", edges.H, edges.H) + d) / (2 * d)
        constants = np.bincount(edges.source, shares, m) + np.bincount(edges.target, shares, m)
        linear = LinearProblem.from_edges(
            edges.nodes,
            edges.source,
            edges.target,
            -edges.weight[:, None, None] * edges.H,
            maximize=False,
            diagonal=constants[:, None, None] * np.eye(d),
        )
        has_loops = bool((edges.source == edges.target).any())
        return cls(
            edges.nodes,
            maximize=False,
            layout=linear.layout,
            diagonal=_diagonal_with_loops(edges, shares) if has_loops else linear.diagonal,
            embedding=embedding,
            cancelled=linear.cancelled,
            edges=edges,
        )

    def build_cost(self, comm: Communicator = ONE_PROCESS, pool: ThreadPool = ONE_THREAD) -> Cost:
        # The Laplacian does not help with signs: they cannot wind around along a path as rotations
        # do, and their factor needs many columns.
        if self.d == 1:
            return super().build_cost(comm, pool)
        constant = exact_trace(self.diagonal, comm, toward=-1)
        return LaplacianCost(self.layout, constant, None, comm, pool)

    def noise(self, Y: Array) -> float:
        slices = Y.reshape(len(self.nodes), self.d, -1)
        return rounding_noise(self.edges, squared_residuals(self.edges, slices))

    def remainder(self) -> sp.csr_array:
        """Return the exact C less the C that is stored, computed in twice the precision."""
        edges = self.edges
        m = len(self.nodes)
        # Each entry of w·H is exactly rounded + lost.
        rounded, lost = np.zeros((2, edges.H.size))
        weights = np.repeat(edges.weight, self.d**2)
        add_products(np.arange(edges.H.size), weights, edges.H.ravel(), rounded, lost)
        products = rounded.reshape(edges.H.shape), lost.reshape(edges.H.shape)

        off_diagonal = BlockCSR.from_edges(m, edges.source, edges.target, -products[1])
        diagonal = sp.bsr_array((self._lost_on_diagonal(products), np.arange(m), np.arange(m + 1)))
        return sp.csr_array(off_diagonal.to_scipy()) + sp.csr_array(diagonal)

    def _lost_on_diagonal(self, products: tuple[Array, Array]) -> Array:
        """Return the exact diagonal blocks less the stored ones. `products` add up to w·H."""
        edges = self.edges
        m = len(self.nodes)
        d = self.d
        # Each sum is held in twice the precision, as high + low. All terms are multiplied by 2d,
        # so that the one division, which rounds, comes after they have cancelled.
        high, low = np.zeros((2, m, d, d))

        def add(nodes: Array, places: Array | int, a: Array, b: Array | float) -> None:
            """Add a·b to the blocks of `nodes`, at the row-major positions `places` in each."""
            targets = (nodes[:, None].astype(np.int64) * d * d + places).ravel()
            b = np.array(np.broadcast_to(b, a.shape), float).ravel()
            add_products(targets, np.array(a).ravel(), b, high.ravel(), low.ravel())

        # The constants w(‖H‖² + d) are summed in each block's first entry, and then copied along
        # its diagonal.
        for ends in edges.source, edges.target:
            add(ends, 0, edges.weight, d)
            for part in products:
                add(ends, np.zeros(d * d, int), part, edges.H)
        high = high[:, :1, :1] * np.eye(d)
        low = low[:, :1, :1] * np.eye(d)

        places = np.arange(d * d)
        add(np.arange(m), places, self.diagonal, -2 * d)
        # A self-loop adds −w(H + Hᵀ) to its node's block.
        loops = edges.source == edges.target
        for part in products:
            for order in places, places.reshape(d, d).T.ravel():
                add(edges.source[loops], order, part[loops], -2 * d)
        return (high + low) / (2 * d)


def _diagonal_with_loops(edges: Measurements, shares: Array) -> Array:
    """Return the diagonal blocks of C, by a formula in which a self-loop's terms do not cancel.

    `shares` holds w(‖H‖² + d)/(2d) for each edge, the multiple of the identity that each end gets.
    A loop adds twice its share of the identity, less w(H + Hᵀ). With E = H − I, that equals
    w‖E‖²/d times the identity, less the traceless part of w(E + Eᵀ).
    """
    m = len(edges.nodes)
    d = edges.H.shape[1]
    identity = np.eye(d)
    is_loop = edges.source == edges.target
    shares = shares * ~is_loop
    constants = np.bincount(edges.source, shares, m) + np.bincount(edges.target, shares, m)
    diagonal = constants[:, None, None] * identity

    E = edges.H[is_loop] - identity
    symmetric = E + E.transpose(0, 2, 1)
    traceless = symmetric - np.einsum("eaa->e", symmetric)[:, None, None] / d * identity
    blocks = np.einsum("eab,eab->e", E, E)[:, None, None] / d * identity - traceless
    np.add.at(diagonal, edges.source[is_loop], edges.weight[is_loop, None, None] * blocks)
    return diagonal
