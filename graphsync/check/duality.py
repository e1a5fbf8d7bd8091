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

from graphsync.check import cholesky
from graphsync.check.lanczos import RISK, passes_lanczos
from graphsync.check.replay import EPS, Array, Refuted, Replay, require, total

DENSE_ROWS = 1000  # up to this size, even a dense factorization takes a small part of a second
# The shifts to try in turn, as fractions of the size of each row. Most duals need only the first.
# The others serve where the checker's factorization rounds worse than the solver's did.
SHIFTS = 16 * EPS, 1e3 * EPS, 1e5 * EPS
# Lanczos also needs a shift of this fraction of the bound, to converge in a reasonable time.
LANCZOS_SHIFT = 5e-10
# The rounding error of forming Λ − C from the input, as a fraction of the size of each row.
STATING = 8 * EPS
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
    size = (abs(C) + abs(blocks)).sum(axis=1) + abs(U) @ abs(U).sum(axis=0)
    # The solver divides by the largest entry, so the dual of a far smaller row may underflow.
    size = size + 1e-290 * max(size.max(), 1)
    stating = STATING * total(size) + EPS * abs(bound)
    widest = SHIFTS[0] + LANCZOS_SHIFT * abs(bound) / size.sum()

    if n > DENSE_ROWS:
        # A solve that was stopped early, or whose answer satisfies nearly every edge, has needed no
        # factorization, although one might take hours.
        shortfall = dominance_shortfall(S, size)
        if (shortfall <= SHIFTS[-1] * size).all():
            return DualBound(bound, stating + total(shortfall), "diagonal dominance")
    if U.size and n <= DENSE_ROWS:
        S = sp.csr_array(S + U @ U.T)
        U = np.zeros((n, 0))
    if n <= DENSE_ROWS or (can_factor and not U.size):
        groups = cholesky.elimination_groups(S, np.arange(n) // dual.shape[1])
        for fraction in sorted([*SHIFTS, widest]):
            if cholesky.factor(S + sp.diags_array(fraction * size), groups):
                margin = stating + fraction * total(size)
                return DualBound(bound, margin, "a Cholesky factorization")
    elif passes_lanczos(S + sp.diags_array(widest * size), U):
        how = f"Lanczos from a fresh seed, wrong with a chance under {RISK:g}"
        return DualBound(bound, stating + widest * total(size), how)
    raise Refuted("the dual is not feasible: its matrix is not positive semidefinite")


def dominance_shortfall(S: sp.sparray, size: Array) -> Array:
    """What each diagonal entry lacks to outweigh the rest of its row, allowing for rounding.

    With that added, S is positive semidefinite by Gershgorin's theorem. `size` must bound
    the sum of the absolute values in each row.
    """
    rows = sp.csr_array(S)
    rounding = (np.diff(rows.indptr) + 2) * EPS * size
    return np.maximum(abs(rows).sum(axis=1) - 2 * rows.diagonal() + rounding, 0)


def saved_relaxation(
    replay: Replay, nodes: Sequence[Hashable], dtype: type = float
) -> tuple[Array, Array]:
    """The saved dual and factor, in the order of `nodes`, whose blocks must all have one size."""
    dual = replay.by_node(replay.numbers("dual", dtype=dtype), "nodes", nodes)
    Y = replay.numbers("factor", dtype=dtype)
    slices = replay.by_node(Y.reshape(*dual.shape[:2], Y.shape[1]), "nodes", nodes)
    return dual, slices.reshape(Y.shape)


def require_feasible(Y: Array, d: int) -> None:
    """The diagonal blocks of YYᵀ must be identities."""
    slices = Y.reshape(len(Y) // d, d, Y.shape[1])
    errors = abs(slices @ slices.conj().transpose(0, 2, 1) - np.eye(d))
    require(errors.max(initial=0) <= FEASIBLE, "the relaxation's factor is not feasible")


def relaxation_bound(
    replay: Replay, C: sp.sparray, dual: Array, Y: Array, U: Array | None = None
) -> DualBound:
    """Check the value of the saved relaxation of ⟨C − sign·UUᵀ, X⟩, and return its dual's bound.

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
    return found


def check_relaxation(
    replay: Replay, C: sp.sparray, dual: Array, Y: Array, U: Array | None = None
) -> None:
    """Confirm the value and the bound of the saved relaxation; see `relaxation_bound`."""
    replay.confirm_bound("relaxation", *relaxation_bound(replay, C, dual, Y, U))
