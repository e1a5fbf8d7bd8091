"""The faces of the feasible set (section 2.2 of the paper), for real and complex factors.

Let Y have full rank p, and let L map a symmetric p×p matrix A to the diagonal blocks Yᵢ A Yᵢᵀ. The
face that contains X = Y Yᵀ consists of all matrices Y(I + A)Yᵀ with L(A) = 0 and I + A ⪰ 0
(eq:calF). On the boundary of a face the rank is lower, and a concave cost is no higher at one of
the two ends of a line through X. The staircase uses that to free a column without adding one.
"""

from math import sqrt

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator

NULL = 1e-12  # eigenvalues of LᵀL under this share of the largest count as zero
PIECE = 1024  # slices that are handled at a time, to limit the memory


def pataki_rank(m: int, d: int) -> float:
    """p*, the largest rank of an extreme point (eq:patakirank)."""
    return (sqrt(1 + 4 * m * d * (d + 1)) - 1) / 2


def face_directions(Y: Array, d: int, comm: Communicator, null: float = NULL) -> Array:
    """A basis of the kernel of L, as symmetric p×p matrices, the nearest to it first."""
    # In an orthonormal basis of span(Y), a short column is not mistaken for such a direction.
    lengths, axes = np.linalg.eigh(comm.gram(Y.conj(), Y))
    W = axes / np.sqrt(lengths)
    p = Y.shape[1]
    a, b = np.triu_indices(p)
    weight = np.where(a == b, 0.5, sqrt(0.5))
    if Y.dtype.kind == "c":
        off = a < b
        a = np.append(a, a[off])
        b = np.append(b, b[off])
        weight = np.append(weight, 1j * weight[off])
    slices = (Y @ W).reshape(-1, d, p)
    normal = np.zeros((len(a), len(a)))
    for r, s in zip(*np.triu_indices(d)):
        for at in range(0, len(slices), PIECE):
            u = slices[at : at + PIECE, r]
            v = slices[at : at + PIECE, s].conj()
            rows = u[:, a] * v[:, b] * weight + u[:, b] * v[:, a] * weight.conj()
            normal += (rows.conj().T @ rows).real
    sizes, vectors = np.linalg.eigh(comm.allreduce(normal))
    kernel = vectors[:, sizes <= null * sizes[-1]].T
    A = np.zeros((len(kernel), p, p), Y.dtype)
    np.add.at(A, (np.arange(len(A))[:, None], a, b), kernel * weight)
    return W @ (A + A.conj().transpose(0, 2, 1)) @ W.conj().T


def to_boundary(Y: Array, A: Array) -> Array:
    """Y′ with Y′Y′ᵀ = Y(I − A/λmin(A))Yᵀ, whose first column is zero (prop:facerankreduction)."""
    values, axes = np.linalg.eigh(A)
    return Y @ (axes * np.sqrt(np.maximum(1 - values / values[0], 0)))
