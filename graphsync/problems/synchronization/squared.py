"""The squared loss as a linear cost, with all its digits kept for when the noise is low."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from graphsync.graphs.matrix_edges import Measurements
from graphsync.kernels.compensated import add_products
from graphsync.linalg.blockcsr import BlockCSR
from graphsync.relaxation.embedding import Embedding
from graphsync.relaxation.problem import LinearProblem
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.sdp.noise import explained

PIECE = 1 << 14  # edges at a time, so that temporaries stay in the cache


def squared_residuals(edges: Measurements, Q: Array) -> Array:
    """‖H Q_v − Q_u‖² for each edge u→v. The slices of Q may have any number of columns."""
    squares = np.empty(len(edges.H))
    for at in range(0, len(squares), PIECE):
        e = slice(at, at + PIECE)
        miss = edges.H[e] @ Q.take(edges.target[e], 0) - Q.take(edges.source[e], 0)
        squares[e] = np.einsum("eab,eab->e", miss, miss)
    return squares


def noise_of(edges: Measurements, Q: Array, comm: Communicator = ONE_PROCESS) -> float:
    """The squared loss that the measurements' last digits explain, given a minimiser Q."""
    sizes, costs = 2 * edges.H.shape[1] * edges.weight, edges.weight * squared_residuals(edges, Q)
    noise = explained(costs, sizes, float(sizes.sum()), edges.H)
    return 0.0 if comm.allreduce_max(sizes.any() and not noise) else float(comm.allreduce(noise))


@dataclass(frozen=True, eq=False, repr=False)
class SquaredProblem(LinearProblem):
    """w‖H − X_uv‖² = w(‖H‖² + d) − 2w⟨H, X_uv⟩ at rank d. Each end takes half the constant."""

    edges: Measurements = field(kw_only=True)

    @classmethod
    def of(cls, edges: Measurements, embedding: Embedding | None) -> "SquaredProblem":
        source, target, H, weight = edges.source, edges.target, edges.H, edges.weight
        m, d = len(edges.nodes), H.shape[1]
        half = weight * (np.einsum("eab,eab->e", H, H) + d) / (2 * d)
        constant = np.bincount(source, half, m) + np.bincount(target, half, m)
        blocks, diagonal = -weight[:, None, None] * H, constant[:, None, None] * np.eye(d)
        linear = LinearProblem.from_edges(edges.nodes, source, target, blocks, False, diagonal)
        parts = edges.nodes, False, linear.layout, linear.diagonal
        return cls(*parts, embedding=embedding, cancelled=linear.cancelled, edges=edges)

    def remainder(self) -> sp.csr_array:
        (count, d, _), m, edges = self.edges.H.shape, len(self.nodes), self.edges
        H, weights = edges.H.ravel(), np.repeat(edges.weight, d * d)
        rounded, lost = np.zeros((2, H.size))  # w·H is their sum, exactly
        add_products(np.arange(H.size), weights, H, rounded, lost)

        high, low = np.zeros((2, m, d, d))  # 2d times what the diagonal blocks lack

        def add(nodes: Array, place: Array | int, a: Array, b: Array | float) -> None:
            group = (nodes[:, None].astype(np.int64) * d * d + place).ravel()
            b = np.ascontiguousarray(np.broadcast_to(b, a.shape), float)
            add_products(group, a, b, high.ravel(), low.ravel())

        for end in edges.source, edges.target:
            add(end, 0, np.array(edges.weight), d)
            for part in rounded, lost:
                add(end, np.zeros(d * d, int), part, H)
        high, low = high[:, :1, :1] * np.eye(d), low[:, :1, :1] * np.eye(d)
        entries, loops = np.arange(d * d), edges.source == edges.target
        add(np.arange(m), entries, self.diagonal.ravel(), -2 * d)
        for part in rounded, lost:
            for place in entries, entries.reshape(d, d).T.ravel():
                add(edges.source[loops], place, part.reshape(count, -1)[loops].ravel(), -2 * d)
        beside = BlockCSR.from_edges(m, edges.source, edges.target, -lost.reshape(count, d, d))
        on = sp.bsr_array(((high + low) / (2 * d), np.arange(m), np.arange(m + 1)))
        return sp.csr_array(beside.to_scipy()) + sp.csr_array(on)

    def noise(self, Y: Array) -> float:
        return noise_of(self.edges, Y.reshape(len(self.nodes), self.d, -1))
