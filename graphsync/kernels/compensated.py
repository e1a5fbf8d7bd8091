"""Sums of products in twice the working precision.

This is the algorithm Dot2 of Ogita, Rump and Oishi, "Accurate sum and dot product" (2005). A sum is
held as a pair of floats, high + low, where `low` collects the exact rounding error of each product
and addition. After n terms, the pair rounded to one float is off by at most
u·|sum| + (nu)²·Σ|terms|, for the unit roundoff u. Fastmath would optimise the error terms away, so
nothing here may be compiled with it.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from graphsync.kernels.jit import Kernel, kernel, subroutine, variants
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d, i64_1d, u32_1d
from graphsync.runtime.arrays import EPS


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once."""
    real = types.float64
    return real(real, real, real), lambda _, builder, __, values: builder.fma(*values)


@subroutine
def add_product(high: float, low: float, a: float, b: float) -> tuple[float, float]:
    """The pair for high + low + a·b."""
    term = a * b
    total = high + term
    taken = total - high
    sum_error = (high - (total - taken)) + (term - taken)
    product_error: float = fused(a, b, -term)  # type: ignore[call-arg]
    return total, low + (sum_error + product_error)


@kernel
def add_products(group: i64_1d, a: f64_1d, b: f64_1d, high: f64_1d, low: f64_1d) -> None:
    """Add each a[k]·b[k] to the pair at `group[k]`."""
    for k in range(len(group)):
        g = group[k]
        high[g], low[g] = add_product(high[g], low[g], a[k], b[k])


@kernel
def block_product(
    indptr: u32_1d, indices: u32_1d, blocks: f64_3d, diagonal: f64_3d, V: f64_3d, out: f64_3d
) -> None:
    """out = (a block-CSR matrix + blockdiag(diagonal))·V. Both V and out are (m, d, p)."""
    m, d, p = V.shape
    for i in range(m):
        for a in range(d):
            for c in range(p):
                high = 0.0
                low = 0.0
                for k in range(d):
                    high, low = add_product(high, low, diagonal[i, a, k], V[i, k, c])
                for q in range(indptr[i], indptr[i + 1]):
                    for k in range(d):
                        high, low = add_product(high, low, blocks[q, a, k], V[indices[q], k, c])
                out[i, a, c] = high + low


def dual_subtraction(d: int) -> Kernel:
    """A kernel that turns the `sdp.held.Image` of Z under M into its image under M − Λ (`dual`).

    The quadratic form of each node is added to the pair (`high`, `low`) of its component `part`,
    and a bound on the error of that sum to `error`. Those three arrays must come zeroed.
    """
    return _dual_subtraction(d if d in (2, 3) else 0)


@variants(fixed=(0, 2, 3))
def _dual_subtraction(fixed: int) -> Kernel:
    """`fixed` is the block size d, or 0 for a kernel that reads it from its arguments."""

    @kernel
    def subtract_dual(
        Z: f64_3d,
        dual: f64_3d,
        part: i64_1d,
        image: tuple[f64_3d, f64_2d, f64_3d, f64_1d],
        high: f64_3d,
        low: f64_3d,
        error: f64_1d,
    ) -> None:
        G, G_error, form, form_error = image
        d = fixed or dual.shape[1]
        second = 1 + EPS * (len(Z) * (d + 1.0)) ** 2  # the pair's own error, in unit roundoffs
        for i in range(len(Z)):
            n = part[i]
            square = 0.0  # of the Frobenius norm of this node's slice Y
            size = 0.0  # the largest absolute row sum of its block of Λ
            for a in range(d):
                row = 0.0
                for c in range(d):
                    high[n, a, c], low[n, a, c] = add_product(
                        high[n, a, c], low[n, a, c], form[i, a, c], 1.0
                    )
                    pull = 0.0
                    terms = 0.0
                    for k in range(d):
                        term = dual[i, a, k] * Z[i, k, c]
                        pull += term
                        terms += abs(term)
                    G[i, a, c] -= pull
                    G_error[i, a] += EPS * (d * terms + abs(G[i, a, c]))
                    for k in range(d):
                        high[n, k, c], low[n, k, c] = add_product(
                            high[n, k, c], low[n, k, c], -Z[i, a, k], pull
                        )
                    row += abs(dual[i, a, c])
                    square += Z[i, a, c] * Z[i, a, c]
                size = row if row > size else size
            # ‖|Y|ᵀ|Λ||Y|‖ ≤ ‖Y‖²·‖Λ‖∞, and each entry of ΛY has d roundings.
            error[n] += second * form_error[i] + (d + second) * EPS / 2 * square * size

    return subtract_dual
