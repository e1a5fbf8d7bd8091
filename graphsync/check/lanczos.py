"""The checker's own proof that a matrix too large to factor is positive definite."""

from math import pi, sqrt

import numpy as np
import scipy.sparse as sp

from graphsync.check.replay import Array

RISK = 1e-7  # the chance that a run confirms a matrix that has a negative eigenvalue
MOST_STEPS = 200_000  # after which a run gives up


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
