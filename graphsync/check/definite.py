"""The checker's own proofs that a symmetric matrix is positive semidefinite.

There are two. A Cholesky factorization, with a worst-case bound on its rounding errors, is certain.
A Lanczos run from a random vector needs only products with the matrix, and has a small, known
chance of being wrong. It serves for matrices that are too large to factor.
"""

from collections.abc import Callable
from functools import partial
from math import pi, sqrt
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve
from scipy.sparse.linalg import splu

from graphsync.check.replay import EPS, Array

DENSE_ROWS = 1000  # up to this size a dense factorization takes a small part of a second
RISK = 1e-7  # the chance that a Lanczos run confirms a matrix that has a negative eigenvalue
MOST_STEPS = 200_000  # after which a Lanczos run gives up


class Factorization(NamedTuple):
    """S ≈ UᵀU. Whatever the rounding errors were, S − UᵀU ⪰ −diag(`error`)."""

    solve: Callable[[Array], Array]
    error: Array


def factor(S: Array | sp.sparray) -> Factorization | None:
    """The Cholesky factorization of a dense or sparse S, or None if a pivot is not positive.

    An entry of S − UᵀU that is a sum of k terms is at most k·eps/2 times that of |U|ᵀ|U| (Higham,
    2002). By Gershgorin's theorem, the row sums of that bound give `error`. They are taken with S
    scaled to a unit diagonal, so that rows of very different sizes do not spoil each other's
    bounds (Rump, 2006).
    """
    if not (S.diagonal() > 0).all():
        return None
    return _sparse_factor(S) if sp.issparse(S) else _dense_factor(np.asarray(S))


def _dense_factor(S: Array) -> Factorization | None:
    try:
        L = np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        return None
    size = np.sqrt(S.diagonal())
    row_sums = abs(L) @ (abs(L).T @ (1 / size))
    return Factorization(partial(cho_solve, (L, True)), (len(S) + 8) * EPS / 2 * size * row_sums)


def _sparse_factor(S: sp.sparray) -> Factorization | None:
    """SciPy has no sparse Cholesky, so this takes an LU factorization with no pivoting."""
    try:
        lu = splu(S.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # a pivot is zero
        return None
    if not ((lu.U.diagonal() > 0).all() and (lu.perm_r == lu.perm_c).all()):
        return None
    root = np.sqrt(lu.U.diagonal())
    U = (sp.diags_array(1 / root) @ lu.U).tocsc()[:, lu.perm_c]
    # The two triangles are each other's transpose only to rounding, and the difference counts too.
    skew = abs((sp.diags_array(root) @ lu.L.T).tocsc()[:, lu.perm_c] - U)
    U = abs(U)
    size = np.sqrt(S.diagonal())
    x = 1 / size
    row_sums = (np.diff(U.indptr) + 8) * EPS / 2 * (U.T @ (U @ x))
    row_sums += (skew.T @ (U @ x) + U.T @ (skew @ x)) / 2
    return Factorization(lu.solve, size * row_sums)


def passes_lanczos(S: sp.sparray, U: Array) -> bool:
    """Whether S + UUᵀ is positive definite. A yes is wrong with a chance under `RISK`.

    Except with that chance, a random unit vector has a component of at least `least` along the
    lowest eigenvector. Step k applies a known polynomial to that vector and obtains a unit vector,
    so no eigenvalue lies where the polynomial exceeds 1/`least`. If all its roots are positive, the
    polynomial grows in size to the left of zero, and its value at zero decides (van Dorsselaer,
    Hochstenbach and van der Vorst, 2000).
    """
    n = S.shape[0]
    scale = sp.diags_array(1 / np.sqrt(abs(S).sum(axis=1) + abs(U) @ abs(U).sum(axis=0)))
    S = (scale @ S @ scale).tocsr()
    U = scale @ U
    least = RISK / sqrt(2 * n / pi)
    x = np.random.default_rng().standard_normal(n)
    x /= np.linalg.norm(x)
    previous_x = np.zeros(n)
    beta = 0.0
    at_zero = 1.0
    previous_at_zero = 0.0
    for _ in range(MOST_STEPS):
        y = S @ x + U @ (U.T @ x) - beta * previous_x
        alpha = float(x @ y)
        y -= alpha * x
        next_beta = max(float(np.linalg.norm(y)), 1e-300)
        next_at_zero = (alpha * at_zero - beta * previous_at_zero) / next_beta
        if not next_at_zero > 0:  # a Ritz value is negative, and so an eigenvalue is
            return False
        if next_at_zero * least >= 1:
            return True
        previous_x, x = x, y / next_beta
        previous_at_zero, at_zero = at_zero, next_at_zero
        beta = next_beta
    return False
