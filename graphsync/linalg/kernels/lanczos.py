"""The vector updates of a Lanczos step, and the bound that its coefficients prove."""

from functools import cache

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import Kernel, kernel, summing_kernel
from graphsync.runtime.arrays import Array

PANEL = 8  # columns of a low-rank term whose sums fit the registers


@cache
def recurrence(p: int) -> Kernel:
    """`old` becomes a·D⁻¹y − b·x − c·old, all with p columns; returns its squared norm in D."""
    if p == 1:
        return _recur_one_column

    @kernel
    def recur(y: Array, D: Array, x: Array, old: Array, a: float, b: float, c: float) -> float:
        square = 0.0
        for i in range(len(D)):
            new = tiles.scaled(a / D[i], tiles.load(y, i, 1, p))
            new = tiles.add_scaled(new, -b, tiles.load(x, i, 1, p))
            new = tiles.add_scaled(new, -c, tiles.load(old, i, 1, p))
            tiles.store(old, i, new)
            square += D[i] * tiles.inner(new, new)
        return square

    return recur


@summing_kernel
def _recur_one_column(
    y: Array, D: Array, x: Array, old: Array, a: float, b: float, c: float
) -> float:
    """Vectorised across rows. The bound on a step's rounding holds in any order of its terms."""
    square = 0.0
    for i in range(len(D)):
        new = a * y[i, 0] / D[i] - b * x[i, 0] - c * old[i, 0]
        old[i, 0] = new
        square += D[i] * new * new
    return square


@kernel
def hidden_weight(alpha: Array, beta: Array, k: int, t: float, noise: float, work: Array) -> float:
    """The most that the start vector can hold of an eigenvector with eigenvalue t or less.

    With T the tridiagonal of k steps and z = (T − t)⁻¹e₁, that is β_k |z_k|, plus `noise`·Σ|z_j|
    for the rounding of the steps. Infinite where T has an eigenvalue at or under t.
    """
    pivot = np.inf
    for j in range(k - 1, -1, -1):
        pivot = alpha[j] - t - beta[j] * beta[j] / pivot
        if not pivot > 0:
            return np.inf
        work[j] = pivot
    carried, total = 1.0, 0.0
    for j in range(k):
        z = carried / work[j]
        total += z
        carried = z * beta[j]
        if carried < 1e-100:  # rounded up, clear of the slow subnormal numbers
            carried = 1e-100
    return carried + noise * total


@kernel
def overlaps(G: Array, x: Array, out: Array) -> None:
    """out = Gᵀx, for x with four columns. `G[k]` is the k-th panel of G's columns.

    A row of a panel is loaded as two blocks of four numbers, which here act as 4×1 matrices.
    """
    for k in range(len(G)):
        panel, left, right = G[k], tiles.zeros(x, 4, 4), tiles.zeros(x, 4, 4)
        for i in range(len(x)):
            row = tiles.load(x, i, 1, 4)
            left = tiles.add_product(left, tiles.load_block(panel, 2 * i, 2), row)
            right = tiles.add_product(right, tiles.load_block(panel, 2 * i + 1, 2), row)
        tiles.store(out, k, tiles.stacked(left, right))


@kernel
def subtract_mixture(G: Array, c: Array, y: Array) -> None:
    """y −= Gc, for G as in `overlaps`, whose blocks here act as 1×4 matrices.

    The panels go backwards, since the last that `overlaps` read is still in the cache.
    """
    for k in range(len(G) - 1, -1, -1):
        panel, top, bottom = G[k], tiles.load(c, 2 * k, 4, 4), tiles.load(c, 2 * k + 1, 4, 4)
        for i in range(len(y)):
            row = tiles.load(y, i, 1, 4)
            row = tiles.subtract_product(row, tiles.load_block(panel, 2 * i, 2), top)
            row = tiles.subtract_product(row, tiles.load_block(panel, 2 * i + 1, 2), bottom)
            tiles.store(y, i, row)
