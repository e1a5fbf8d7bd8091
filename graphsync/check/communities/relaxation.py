"""The bound from the semidefinite relaxation.

Place at most c groups at the corners of a regular simplex. The Gram matrix X of the nodes' vectors
is then positive semidefinite with a unit diagonal, and [i and j together] = 1/c + (1 − 1/c)·Xᵢⱼ.
So every partition's value is at most ⟨C − u uᵀ, X⟩, for the C and u that `stated` returns.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy.sparse as sp

from graphsync.check.communities.limits import Limits
from graphsync.check.communities.objective import Objective
from graphsync.check.duality import FEASIBLE, dual_bound, require_feasible, saved_relaxation
from graphsync.check.replay import EPS, Array, Replay, require, total

# The rounding errors in all entries of C − u uᵀ together, as a fraction of the objective's size.
STATING = 16 * EPS
NEARLY_DOMINANT = 1e-9  # a larger shortfall, as a fraction of the bound, calls for a real proof


def check_relaxation(
    replay: Replay, objective: Objective, limits: Limits, nodes: Sequence[Hashable]
) -> None:
    """Confirm the saved relaxation's value, and the bound that its dual proves."""
    C, u = stated(objective, limits.most_groups)
    dual, Y = saved_relaxation(replay, nodes)
    require(dual.shape == (objective.n, 1, 1), "the dual does not have one number for each node")
    require(np.isrealobj(dual) and np.isrealobj(Y), "the relaxation's solution is not real")
    require_feasible(Y, 1)
    value = float(np.vdot(Y, C @ Y) - np.vdot(u @ Y, u @ Y))
    replay.require_equal("value", "the relaxation's value", value, FEASIBLE * objective.size)

    # A relaxation that was skipped has a dual for which diag(dual) − C is diagonally dominant.
    # Whatever a row lacks for that is added to the bound. Each sum of a row is rounded up.
    off_diagonal = abs(C - sp.diags_array(C.diagonal(), shape=C.shape)).sum(axis=1)
    needed = (1 + np.diff(C.indptr) * EPS) * off_diagonal + C.diagonal()
    shortfall = total(np.maximum(needed - dual.ravel(), 0))
    if shortfall <= NEARLY_DOMINANT * abs(total(dual)) + STATING * objective.size:
        bound, margin, how = total(dual), shortfall, "diagonal dominance"
    else:
        bound, margin, how = dual_bound(C, dual, 1, U=u[:, None])
    replay.confirm_bound("relaxation", bound, margin + STATING * objective.size, how)


def stated(objective: Objective, c: int) -> tuple[sp.csr_array, Array]:
    """The matrix C and the vector u. The constant part of the bound is spread over C's diagonal."""
    repulsion = objective.repulsion.strength
    if c == 1:
        constant = float(objective.value(np.zeros(objective.n, int)))
    else:
        all_edges = objective.per_weight * (objective.positive_weight - objective.negative_weight)
        others = objective.constant + objective.attraction.strength
        # With m and d for the sum and the difference of sources and targets, the repulsion is
        # (m mᵀ − d dᵀ)/4. The entries of d add up to 0, so d dᵀ adds at most ‖d‖₁²/2 to a value.
        imbalance = total(abs(objective.sources - objective.targets))
        constant = float(others + (all_edges - repulsion) / c) + float(repulsion) * imbalance**2 / 8
    share = 1 - 1 / c
    diagonal = np.full(objective.n, constant / max(objective.n, 1))
    C = share * objective.symmetric + sp.diags_array(diagonal, shape=objective.A.shape)
    u = np.sqrt(share * float(repulsion)) * (objective.sources + objective.targets) / 2
    return sp.csr_array(C), u
