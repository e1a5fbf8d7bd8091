"""Estimates of the lowest eigenpairs of S x = λ D x, for a positive diagonal D.

They come from the Rayleigh-Ritz method on a small subspace. They steer the solver, and prove
nothing.
"""

from collections.abc import Callable

import numpy as np

from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

Operator = Callable[[Array], Array]
CHUNK = 1 << 14  # rows at a time, so that no temporary is as large as a factor
BLOCK = 4  # the columns that an eigenvalue solver works on; a row of them is one vector register
# LOBPCG ends once a step lowers a negative value by less than this fraction of it.
SMALL_STEP = 0.003


def weighted_gram(U: Array, D: Array, comm: Communicator, pool: ThreadPool = ONE_THREAD) -> Array:
    """UᵀDU."""

    def piece(at: int) -> Array:
        return U[at : at + CHUNK].T @ (U[at : at + CHUNK] * D[at : at + CHUNK, None])

    return comm.allreduce(
        sum(pool.map(piece, range(0, len(U), CHUNK)), np.zeros((U.shape[1],) * 2))
    )


def whitening(gram: Array, cutoff: float) -> Array:
    """W with Wᵀ·gram·W = I. Eigenvalues under `cutoff` times the largest are left out."""
    sizes, axes = np.linalg.eigh(gram)
    keep = sizes > cutoff * sizes[-1]
    return axes[:, keep] / np.sqrt(sizes[keep])


def rayleigh_ritz(form: Array, gram: Array, cutoff: float) -> tuple[Array, Array]:
    """The ascending Ritz values and their vectors' coefficients, from UᵀSU and UᵀDU."""
    W = whitening(gram, cutoff)
    values, vectors = np.linalg.eigh(W.T @ (form + form.T) @ W / 2)
    return values, W @ vectors


def lowest(
    S: Operator,
    precondition: Operator,
    D: Array,
    X: Array,
    comm: Communicator,
    steps: int,
    stop: Callable[[], object],
) -> tuple[Array, Array]:
    """Estimates of the lowest eigenvalues and eigenvectors, by LOBPCG (Knyazev, 2001).

    It starts from the BLOCK columns X, and its lowest value never rises.
    """
    basis = X
    images = S(X)
    previous = np.inf
    for step in range(steps + 1):
        gram = weighted_gram(basis, D, comm)
        unit = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        scaling = np.outer(unit, unit)
        values, mix = rayleigh_ritz(comm.gram(basis, images) * scaling, gram * scaling, 1e-10)
        values = values[:BLOCK]
        mix = unit[:, None] * mix[:, :BLOCK]
        X = basis @ mix
        SX = images @ mix
        settled = values[0] < 0 and previous - values[0] < -SMALL_STEP * values[0]
        if step == steps or settled or len(values) < BLOCK or stop():
            break
        previous = values[0]
        W = precondition(SX - D[:, None] * X * values)
        basis = np.hstack([X, W, basis[:, BLOCK:] @ mix[BLOCK:]])
        images = np.hstack([SX, S(W), images[:, BLOCK:] @ mix[BLOCK:]])
    return values, X
