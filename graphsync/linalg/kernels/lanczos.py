"""The vector updates of a Lanczos step, and the bound that its coefficients prove."""

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import kernel, summing_kernel
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d

PANEL = 8  # a low-rank term is stored in panels of this many columns, whose sums fit in registers


@kernel
def recur_four_columns(
    y: f64_2d, D: f64_1d, x: f64_2d, old: f64_2d, a: float, b: float, c: float
) -> float:
    """The three-term recurrence: `old` becomes a·D⁻¹y − b·x − c·old.

    Returns the squared length of the new `old` in the norm of D.
    """
    square = 0.0
    for i in range(len(D)):
        new = tiles.scaled(a / D[i], tiles.load(y, i, 1, 4))
        new = tiles.add_scaled(new, -b, tiles.load(x, i, 1, 4))
        new = tiles.add_scaled(new, -c, tiles.load(old, i, 1, 4))
        tiles.store(old, i, new)
        square += D[i] * tiles.inner(new, new)
    return square


@summing_kernel
def recur_one_column(
    y: f64_2d, D: f64_1d, x: f64_2d, old: f64_2d, a: float, b: float, c: float
) -> float:
    """The same for one column, vectorised across the rows.

    The sum may be reordered, since the bound on a step's rounding holds for any order.
    """
    square = 0.0
    for i in range(len(D)):
        new = a * y[i, 0] / D[i] - b * x[i, 0] - c * old[i, 0]
        old[i, 0] = new
        square += D[i] * new * new
    return square


@kernel
def hidden_weight(
    alpha: f64_1d, beta: f64_1d, k: int, t: float, noise: float, work: f64_1d
) -> float:
    """A bound on the start vector's component along any eigenvector with an eigenvalue ≤ t.

    Let T be the tridiagonal matrix of the first k steps, and z = (T − t)⁻¹e₁. The bound is
    β_k |z_k|, plus `noise`·Σ|z_j| for the rounding of the steps. It is infinite if T itself has an
    eigenvalue at or under t.
    """
    pivot = np.inf
    for j in range(k - 1, -1, -1):
        pivot = alpha[j] - t - beta[j] * beta[j] / pivot
        if not pivot > 0:
            return np.inf
        work[j] = pivot
    carried = 1.0
    total = 0.0
    for j in range(k):
        z = carried / work[j]
        total += z
        carried = z * beta[j]
        if carried < 1e-100:  # rounding up is safe, and avoids slow subnormal numbers
            carried = 1e-100
    return carried + noise * total


@kernel
def overlaps(G: f64_3d, x: f64_2d, out: f64_2d) -> None:
    """out = Gᵀx, for x with four columns. `G[k]` is the k-th panel of G's columns.

    A row of a panel is loaded as two blocks of four numbers, which here act as 4×1 matrices.
    """
    for k in range(len(G)):
        panel = G[k]
        left = tiles.zeros(x, 4, 4)
        right = tiles.zeros(x, 4, 4)
        for i in range(len(x)):
            row = tiles.load(x, i, 1, 4)
            left = tiles.add_product(left, tiles.load_block(panel, 2 * i, 2), row)
            right = tiles.add_product(right, tiles.load_block(panel, 2 * i + 1, 2), row)
        tiles.store(out, k, tiles.stacked(left, right))


@kernel
def subtract_mixture(G: f64_3d, c: f64_2d, y: f64_2d) -> None:
    """y −= Gc, for G as in `overlaps`, whose blocks here act as 1×4 matrices.

    The panels go backwards, since the last that `overlaps` read is still in the cache.
    """
    for k in range(len(G) - 1, -1, -1):
        panel = G[k]
        top = tiles.load(c, 2 * k, 4, 4)
        bottom = tiles.load(c, 2 * k + 1, 4, 4)
        for i in range(len(y)):
            row = tiles.load(y, i, 1, 4)
            row = tiles.subtract_product(row, tiles.load_block(panel, 2 * i, 2), top)
            row = tiles.subtract_product(row, tiles.load_block(panel, 2 * i + 1, 2), bottom)
            tiles.store(y, i, row)
