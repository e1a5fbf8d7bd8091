"""The manifold of factors: n×p matrices whose d×p slices each have orthonormal rows.

It is a product of m Stiefel manifolds (section 2.1 of the paper). These Y are exactly the ones for
which X = Y Yᵀ has identities as its diagonal blocks. The usual shapes have kernels of their
own, and all others share slower ones.
"""

from math import sqrt

import numpy as np

from graphsync.kernels.shapes import is_specialised
from graphsync.runtime.arrays import Array, aligned
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.sdp.kernels import any_shape, stiefel

NO_DUAL = np.empty((0, 1, 1))


def project(Y: Array, Z: Array, d: int, dual: Array = NO_DUAL) -> Array:
    """Project Z onto the tangent space at Y, in place: Z − symblockdiag(Z Yᵀ) Y (eq:Proj).

    The m symmetric blocks are written to `dual`, if that is given.
    """
    p = Y.shape[1]
    Y = np.ascontiguousarray(Y)
    if is_specialised(d, p):
        stiefel.projection(d, p)(Y, Z, dual)
    else:
        room = dual if len(dual) else np.empty((1, d, d))
        any_shape.project(Y.reshape(-1, d, p), Z.reshape(-1, d, p), room)
    return Z


def orthonormalize(Z: Array, d: int) -> Array:
    """Replace each slice of Z by its polar factor, the nearest orthonormal one."""
    p = Z.shape[1]
    slices = Z.reshape(-1, d, p)
    if is_specialised(d, p):
        singular = stiefel.orthonormalization(d, p)(Z)
    else:
        singular = any_shape.orthonormalize(slices, np.empty((2, d, p)), np.empty((d, d)))
    if singular:  # those slices were left as they were, and an SVD completes them in some way
        error = np.einsum("iap,ibp->iab", slices, slices) - np.eye(d)
        which = np.flatnonzero(~(np.abs(error).max(axis=(1, 2)) <= 1e-14))
        U, _, Vt = np.linalg.svd(slices[which], full_matrices=False)
        slices[which] = U @ Vt
    return Z


def retract(Y: Array, step: Array, d: int) -> Array:
    """The polar retraction (eq:retraction)."""
    return orthonormalize(np.add(Y, step, out=aligned(Y.shape)), d)


def random_rows(n: int, p: int, rng: np.random.Generator) -> Array:
    """A random n×p matrix of odd int8 numbers, as a start.

    Drawing normal deviates for a large factor would take longer than several sweeps.
    """
    words = rng.integers(2**64, size=n * p // 8 + 1, dtype=np.uint64)
    words |= np.uint64(0x0101010101010101)
    return words.view(np.int8)[: n * p].reshape(n, p)


def row_scale(Y: Array) -> float:
    """The multiplier that gives the rows of a factor, or of `random_rows`, a length near one."""
    return min(sqrt(3 / Y.shape[1]), 1) / 128 if Y.dtype == np.int8 else 1.0


def as_factor(rows: Array, d: int) -> Array:
    """The nearest point of the manifold, as a new float64 array."""
    Y = aligned(rows.shape)
    Y[:] = rows
    return orthonormalize(Y, d)


def leading_columns(Y: Array, count: int, comm: Communicator = ONE_PROCESS) -> Array:
    """A factor of the best approximation of rank `count` to Y Yᵀ, with its longest column first."""
    axes = np.linalg.eigh(comm.gram(Y.conj(), Y))[1]
    return Y @ axes[:, ::-1][:, :count]


def determinants(M: Array) -> Array:
    """The determinant of each matrix in a stack. The closed forms are far faster than LAPACK."""
    d = M.shape[1]
    if d == 2:
        return M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0]
    if d == 3:
        (a, b, c), (e, f, g), (h, i, j) = M.transpose(1, 2, 0)
        return a * (f * j - g * i) - b * (e * j - g * h) + c * (e * i - f * h)
    return np.linalg.det(M)


def nearest_rotations(M: Array) -> Array:
    """For each d×d matrix in the stack M, the nearest orthogonal matrix of determinant one."""
    d = M.shape[1]
    R = aligned(M.shape)
    R[:] = M
    # Where the determinant is positive, the polar factor is the answer. Elsewhere the direction
    # of the smallest singular value has to be reversed, which takes an SVD.
    mirrored = np.flatnonzero(~(determinants(R) > 1e-200))
    if len(mirrored):
        U, _, Vt = np.linalg.svd(R[mirrored])
        U[:, :, -1] *= np.sign(determinants(U @ Vt))[:, None]
        R[mirrored] = U @ Vt
    orthonormalize(R.reshape(-1, d), d)
    R[determinants(R) < 0, -1] *= -1  # a matrix so near to singular that rounding flipped it
    return R
