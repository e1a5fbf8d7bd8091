"""Bounds on a semidefinite relaxation, from a saved dual solution.

To maximise ⟨C, X⟩ over X ⪰ 0 with identity blocks on the diagonal, take any block-diagonal Λ with
Λ − C ⪰ 0. Then ⟨C, X⟩ ≤ ⟨Λ, X⟩ = trace(Λ) for every feasible X. To minimise, reverse the signs.

An optimal Λ leaves Λ − C singular, and floating-point arithmetic cannot confirm that a singular
matrix is semidefinite. So a small positive diagonal is added first, and its sum is the margin by
which the confirmed bound is looser than trace(Λ).
"""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from graphsync.check import definite
from graphsync.check.replay import EPS, Array, Refuted, Replay, require, total

# The shifts to try in turn, as fractions of the size of each row. Most duals need only the first.
# The second covers the error of a matrix that the solver stated with other roundings than ours.
SHIFTS = 4 * EPS, 256 * EPS
# A further shift, as a fraction of the bound. Lanczos needs it to converge in a reasonable time.
WIDEST_SHIFT = 5e-10
STATING = 8 * EPS  # of the size of each row: the rounding in forming Λ − C from the input
FEASIBLE = 1e-9  # the largest error allowed in the diagonal blocks of a saved factor's X


class DualBound(NamedTuple):
    """The bound trace(Λ), the margin by which the proven bound is looser, and the proof's name."""

    bound: float
    margin: float
    how: str


def block_diagonal(blocks: Array) -> sp.csr_array:
    m, rows, columns = blocks.shape
    return sp.bsr_array((blocks, np.arange(m), np.arange(m + 1)), (m * rows, m * columns)).tocsr()


def dual_bound(
    C: sp.sparray, dual: Array, sign: int, *, U: Array | None = None, can_factor: bool = False
) -> DualBound:
    """The bound that the blocks `dual` prove on ⟨C − sign·UUᵀ, X⟩. An infeasible dual is refuted.

    `sign` is 1 to maximise. `can_factor` says that a sparse factorization is affordable, as it is
    where the solver's own proof was one.
    """
    n = C.shape[0]
    if not n:
        return DualBound(0.0, 0.0, "having no nodes")
    U = np.zeros((n, 0)) if U is None else U
    dual = (dual + dual.transpose(0, 2, 1)) / 2
    bound = total(np.einsum("iaa->ia", dual))
    blocks = block_diagonal(dual)
    S = sign * (blocks - C)
    size = (abs(C) + abs(blocks)).sum(axis=1) + abs(U) @ abs(U).sum(axis=0) + 1e-290
    stating = STATING * total(size) + EPS * abs(bound)
    widest = SHIFTS[-1] + WIDEST_SHIFT * abs(bound) / size.sum()

    if n <= definite.DENSE_ROWS or (can_factor and not U.size):
        for fraction in (*SHIFTS, widest):
            shifted = S + sp.diags_array(fraction * size)
            dense = n <= definite.DENSE_ROWS
            found = definite.factor(shifted.toarray() + U @ U.T if dense else shifted)
            if found is not None:
                margin = stating + total(fraction * size + found.error)
                return DualBound(bound, margin, "a Cholesky factorization")
    elif definite.passes_lanczos(S + sp.diags_array(widest * size), U):
        how = f"Lanczos from a fresh seed, wrong with a chance under {definite.RISK:g}"
        return DualBound(bound, stating + widest * total(size), how)
    raise Refuted("the dual is not feasible: its matrix is not positive semidefinite")


def saved_relaxation(replay: Replay, nodes: Sequence[Hashable]) -> tuple[Array, Array]:
    """The saved dual and factor, in the order of `nodes`, whose blocks must all have one size."""
    dual = replay.by_node(replay.array("dual"), "nodes", nodes)
    Y = replay.array("factor")
    slices = replay.by_node(Y.reshape(*dual.shape[:2], Y.shape[1]), "nodes", nodes)
    return dual, slices.reshape(Y.shape)


def require_feasible(Y: Array, d: int) -> None:
    """The diagonal blocks of YYᵀ must be identities."""
    slices = Y.reshape(len(Y) // d, d, Y.shape[1])
    errors = abs(slices @ slices.conj().transpose(0, 2, 1) - np.eye(d))
    require(errors.max(initial=0) <= FEASIBLE, "the relaxation's factor is not feasible")


def check_relaxation(
    replay: Replay, C: sp.sparray, dual: Array, Y: Array, U: Array | None = None
) -> None:
    """Confirm the value and the bound of the saved relaxation of ⟨C − sign·UUᵀ, X⟩.

    The dual and the factor Y must be in the order of C, which leaves out `replay.constant`.
    """
    require_feasible(Y, dual.shape[1])
    by_factor = str(replay.saved["certificate_method"]) == "factorization"
    found = dual_bound(C, dual, replay.sign, U=U, can_factor=by_factor)
    value = np.vdot(Y, C @ Y)
    if U is not None:
        value -= replay.sign * np.vdot(U.T @ Y, U.T @ Y)
    error = FEASIBLE * abs(value) + 10 * found.margin
    replay.require_equal("value", "the relaxation's value", Fraction(value), error)
    replay.confirm_bound("relaxation", *found)
