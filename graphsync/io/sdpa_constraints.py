"""Recognising the linear constraints that the staircase can handle, and solving them.

The staircase needs X to have fixed, positive definite diagonal blocks that cover its diagonal, and
no other constraint. An SDPA file can state this in many ways: scaled, with redundant constraints,
or as combinations of entries. So the constraints are solved as a linear system for the entries that
they involve. If the solution is unique, those entries are fixed. They form a graph on the rows of
X, whose connected components must be complete, and are then the blocks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from graphsync.errors import InputError

# Constraints that each involve several entries are solved densely, up to this many at once.
MOST_COUPLED = 2000
# Redundant constraints may disagree by this fraction, for the rounding of their decimals.
AGREEMENT = 1e-12
# Coupled constraints count as dependent if their singular values span more than this ratio.
RANK_TOLERANCE = 1e-6
# An entry this small, relative to those solved with it, is a zero that rounding has disturbed.
ROUNDED_ZERO = 1e-14


@dataclass(frozen=True)
class Constraints:
    """⟨Fₖ, X⟩ = c[k], with the nonzero entries of the upper triangles Fₖ[i, j] = value."""

    k: np.ndarray
    i: np.ndarray
    j: np.ndarray
    value: np.ndarray
    c: np.ndarray


def fixed_blocks(
    F: Constraints, n: int, name: str
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray] | None]:
    """The blocks that the constraints fix in an n×n matrix X, or an error that says why not.

    Returns:
        The rows of X, ordered block after block; the size of each block; and the value of each
        block, or None if all are identity matrices.
    """
    from scipy.sparse.csgraph import connected_components

    positions, entry = np.unique(F.i * n + F.j, return_inverse=True)
    i, j = np.divmod(positions, n)
    if len(positions) > len(F.c):
        k = int(np.argmax(np.bincount(F.k)))
        raise _outside(name, f"constraint {k + 1} ties {np.sum(F.k == k)} entries of X together")
    if len(fixed := i[i == j]) < n:
        free = int(np.argmax(np.append(fixed, -1) != np.arange(len(fixed) + 1))) + 1
        raise _outside(name, f"no constraint fixes the diagonal entry ({free}, {free})")
    x = _solved(F, entry, len(positions), name)
    _, block = connected_components(sparse.coo_array((np.ones(len(i)), (i, j)), (n, n)), False)
    order = np.argsort(block, kind="stable")
    sizes = np.bincount(block)
    starts = np.cumsum(sizes) - sizes
    if (partial := np.bincount(block[i]) != sizes * (sizes + 1) // 2).any():
        rows = _rows(order, starts, sizes, int(np.argmax(partial)))
        raise _outside(name, f"the constraints fix only a part of the block on rows {rows}")
    if np.array_equal(x, i == j):
        return order, sizes, None
    within = np.argsort(order) - starts[block]
    blocks: dict[int, np.ndarray] = {}
    for d in np.unique(sizes).tolist():
        members = np.flatnonzero(sizes == d)
        inside = sizes[block[i]] == d
        which = np.searchsorted(members, block[i[inside]])
        a = within[i[inside]]
        b = within[j[inside]]
        B = np.zeros((len(members), d, d))
        B[which, a, b] = x[inside]
        B[which, b, a] = x[inside]
        if (singular := np.linalg.eigvalsh(B)[:, 0] <= 0).any():
            rows = _rows(order, starts, sizes, members[np.argmax(singular)])
            raise _outside(name, f"the block fixed on rows {rows} is not positive definite")
        blocks.update(zip(members.tolist(), B))
    return order, sizes, [blocks[k] for k in range(len(sizes))]


def _solved(F: Constraints, entry: np.ndarray, entries: int, name: str) -> np.ndarray:
    """The value of each entry that the constraints involve, provided that it is unique."""
    A = sparse.csr_array((np.where(F.i == F.j, 1, 2) * F.value, (F.k, entry)), (len(F.c), entries))
    x = np.full(entries, np.nan)
    terms = np.diff(A.indptr)
    # A constraint with a single term gives its entry directly. The rest are solved together.
    single = A.indptr[:-1][terms == 1]
    with np.errstate(over="ignore"):
        x[A.indices[single]] = F.c[terms == 1] / A.data[single]
    if len(unknown := np.flatnonzero(np.isnan(x))):
        x[unknown] = 0
        x[unknown] = _coupled(A[:, unknown], F.c - A @ x, np.flatnonzero(terms > 1), name)
    if not np.isfinite(x).all():
        raise InputError(f"{name}: a constraint fixes an entry past the range of floats. Scale it.")
    if (broken := abs(A @ x - F.c) > AGREEMENT * (abs(A) @ abs(x) + abs(F.c))).any():
        raise InputError(
            f"{name}: constraint {np.argmax(broken) + 1} contradicts the others, so no X is "
            "feasible. Correct it."
        )
    return x


def _coupled(A: sparse.csr_array, c: np.ndarray, rows: np.ndarray, name: str) -> np.ndarray:
    """Solve the `rows` of Ax = c, separately for each group of constraints that share entries."""
    from scipy.sparse.csgraph import connected_components

    A = A[rows]
    c = c[rows]
    _, group = connected_components(sparse.block_array([[None, A], [A.T, None]]), False)
    by_group = np.argsort(group, kind="stable")
    x = np.zeros(A.shape[1])
    for members in np.split(by_group, np.cumsum(np.bincount(group))[:-1]):
        equations = members[members < len(rows)]
        unknowns = members[members >= len(rows)] - len(rows)
        if not len(unknowns):
            continue
        rank = 0
        if len(unknowns) <= len(equations) <= MOST_COUPLED and np.isfinite(c[equations]).all():
            dense = A[equations][:, unknowns].toarray()
            scale = abs(dense).max(axis=1)
            x[unknowns], _, rank, _ = np.linalg.lstsq(
                dense / scale[:, None], c[equations] / scale, RANK_TOLERANCE
            )
        if rank < len(unknowns):
            raise _outside(name, f"constraint {rows[equations[0]] + 1} ties entries of X together")
        x[unknowns[abs(x[unknowns]) < ROUNDED_ZERO * abs(x[unknowns]).max()]] = 0
    return x


def _rows(order: np.ndarray, starts: np.ndarray, sizes: np.ndarray, block: int) -> str:
    """The first rows of a block, numbered from 1, for a message."""
    rows = (order[starts[block] :][: sizes[block]] + 1).tolist()
    return ", ".join(map(str, rows[:6])) + (", ..." if len(rows) > 6 else "")


def _outside(name: str, cause: str) -> InputError:
    return InputError(
        f"{name} is outside the class that graphsync solves: {cause}. The constraints must fix "
        "diagonal blocks of X, and do nothing else. Use a general SDP solver for this file."
    )
