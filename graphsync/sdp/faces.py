"""The faces of the feasible set (arXiv:1506.00575, section 2.2), for real and complex factors.

For Y of full rank p, the face of X = Y Yᵀ is made of the Y(I + A)Yᵀ with A in the kernel of
L(A) = (Yᵢ A Yᵢᵀ)ᵢ and I + A ⪰ 0 (eq:calF).
"""

from math import sqrt

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator

NULL = 1e-12  # eigenvalues of LᵀL under this share of the largest count as zero
PIECE = 1024  # slices at a time


def pataki_rank(m: int, d: int) -> float:
    """p*, the largest rank of an extreme point (eq:patakirank)."""
    return (sqrt(1 + 4 * m * d * (d + 1)) - 1) / 2


def face_directions(Y: Array, d: int, comm: Communicator, null: float = NULL) -> Array:
    """A basis of the kernel of L, as symmetric p×p matrices, the surest first."""
    # In an orthonormal basis of span(Y), a short column cannot pass for a direction of the face.
    lengths, axes = np.linalg.eigh(comm.gram(Y.conj(), Y))
    W, p = axes / np.sqrt(lengths), Y.shape[1]
    a, b = np.triu_indices(p)
    weight = np.where(a == b, 0.5, sqrt(0.5))
    if Y.dtype.kind == "c":
        off = a < b
        a, b, weight = (
            np.append(a, a[off]),
            np.append(b, b[off]),
            np.append(weight, 1j * weight[off]),
        )
    slices, normal = (Y @ W).reshape(-1, d, p), np.zeros((len(a), len(a)))
    for r, s in zip(*np.triu_indices(d)):
        for at in range(0, len(slices), PIECE):
            u, v = slices[at : at + PIECE, r], slices[at : at + PIECE, s].conj()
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
