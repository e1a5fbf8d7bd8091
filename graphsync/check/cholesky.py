"""The checker's own proof that a sparse matrix is positive definite, by Cholesky factorization.

SciPy has no sparse Cholesky, so this is a small multifrontal method (Duff and Reid, 1983). The rows
are eliminated in groups. Each group and the later rows that it touches form a dense matrix, the
front, which LAPACK factors. What remains of the front is handed on to the next group that it
touches. Any order and any grouping give a correct factorization; good ones only make it fast.

A factorization in floating point proves nothing until its rounding is allowed for. An entry of
S − LLᵀ that is a sum of k terms is at most about k·eps/2 times that of |L||L|ᵀ (Higham, 2002). By
Gershgorin's theorem, subtracting the row sums of that bound from the diagonal of S makes up for all
these errors. The sums are taken with S scaled to a unit diagonal, so that rows of very different
sizes do not spoil each other's bounds (Rump, 2006). A row's sum is complete once its own group is
factored. So each group is factored twice: to find the sums, and again with them subtracted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.sparse.linalg import spilu

from graphsync.check.replay import EPS, Array

GROUP_ROWS = 64  # with fewer rows in a group, Python's overhead outweighs the arithmetic
OTHER_ROUNDINGS = 5  # in each entry: for S itself, the shift, the division and the square root
SPARE = 1.25  # the second factorization of a group may round this much worse than the first
HUB_DEGREE = 200  # nodes with more neighbours go last, since they make the ordering quadratic


class Front(NamedTuple):
    """The columns `pivots` of the factor L: the triangle in those rows, and the rows below it."""

    pivots: slice
    triangle: Array
    later: Array
    below: Array


@dataclass(frozen=True)
class Factorization:
    """S ≈ LLᵀ, with the rows of L in `order`."""

    order: Array
    fronts: list[Front]

    def solve(self, right_side: Array) -> Array:
        """About S⁻¹ times the columns of `right_side`."""
        x = right_side[self.order]
        for pivots, triangle, later, below in self.fronts:
            x[pivots] = dtrtrs(triangle, x[pivots], lower=1)[0]
            x[later] -= below @ x[pivots]
        for pivots, triangle, later, below in reversed(self.fronts):
            x[pivots] = dtrtrs(triangle, x[pivots] - below.T @ x[later], lower=1, trans=1)[0]
        return x[np.argsort(self.order)]


def factor(S: sp.sparray, groups: list[Array], *, proven: bool = True) -> Factorization | None:
    """Factor a symmetric S by eliminating its `groups` of rows in turn.

    Success proves that S is positive definite in exact arithmetic. With `proven=False` nothing is
    subtracted for rounding, and the result serves only to solve equations.
    """
    order = np.concatenate([np.zeros(0, int), *groups])
    upper = sp.triu(sp.csr_array(S)[order][:, order], format="csr")
    if not (upper.diagonal() > 0).all():
        return None
    errors = _RowErrors(np.sqrt(upper.diagonal()))
    starts = np.cumsum([0, *map(len, groups)])
    handed_on: list[list[tuple[Array, Array]]] = [[] for _ in groups]
    fronts = []
    for k, group in enumerate(groups):
        size = len(group)
        pivots = slice(starts[k], starts[k + 1])
        rows, front = _assembled(upper, pivots, handed_on[k])
        handed_on[k].clear()
        columns = _proven_columns(front, rows, size, errors) if proven else _columns(front, size, 0)
        if columns is None:
            return None
        later = rows[size:]
        below = columns[size:]
        if len(later):
            receiver = np.searchsorted(starts, later[0], "right") - 1
            # BLAS sees an array in row order as its transpose, so this updates the upper triangle.
            rest = dsyrk(-1.0, below, 1.0, front[size:, size:].T, lower=1).T
            handed_on[receiver].append((later, rest))
        fronts.append(Front(pivots, np.asfortranarray(columns[:size]), later, below))
    return Factorization(order, fronts)


class _RowErrors:
    """For each row, the scaled row sum of |L||L|ᵀ and the number of entries of L, so far."""

    def __init__(self, size: Array) -> None:
        self.size = size
        self.totals = np.zeros((2, len(size)))

    def with_columns(self, rows: Array, columns: Array) -> Array:
        """The totals of these rows, once these columns of L are counted too."""
        columns = abs(columns)
        sums = columns @ (columns.T @ (1 / self.size[rows]))
        return self.totals[:, rows] + [sums, np.count_nonzero(columns, axis=1)]

    def bound(self, rows: Array, totals: Array) -> Array:
        sums, entries = totals
        return 1.01 * (entries + OTHER_ROUNDINGS) * EPS / 2 * self.size[rows] * sums


def _proven_columns(front: Array, rows: Array, size: int, errors: _RowErrors) -> Array | None:
    """The first columns of the front's factor, with their rounding errors taken off the pivots."""
    columns = _columns(front, size, 0)
    if columns is None:
        return None
    shift = SPARE * errors.bound(rows, errors.with_columns(rows, columns))[:size]
    columns = _columns(front, size, shift)
    if columns is None:
        return None
    totals = errors.with_columns(rows, columns)
    errors.totals[:, rows] = totals
    return columns if (errors.bound(rows, totals)[:size] <= shift).all() else None


def _columns(front: Array, size: int, shift: Array | float) -> Array | None:
    """The first `size` columns of the factor, with `shift` subtracted from their pivots."""
    block = front[:size, :size].T.copy("F")
    block[np.diag_indices(size)] -= shift
    triangle, failed = dpotrf(block, lower=1, overwrite_a=True)
    if failed or not np.isfinite(triangle).all():
        return None
    if size == len(front):
        return triangle
    below = dtrsm(1.0, triangle, front[:size, size:].T, side=1, lower=1, trans_a=1)
    return np.vstack([triangle, below])


def _assembled(
    upper: sp.csr_array, pivots: slice, remainders: list[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """The rows of a front, and its upper triangle: the pivots' rows of S plus the `remainders`."""
    pointers = upper.indptr[pivots.start : pivots.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    columns = upper.indices[entries]
    rows = np.unique(np.concatenate([np.r_[pivots], columns, *(r for r, _ in remainders)]))
    front = np.zeros((len(rows), len(rows)))
    entry_rows = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
    front[entry_rows, np.searchsorted(rows, columns)] = upper.data[entries]
    for touched, remainder in remainders:
        places = np.searchsorted(rows, touched)
        for first in range(0, len(places), GROUP_ROWS):  # in strips, to skip the lower triangle
            strip = slice(first, first + GROUP_ROWS)
            flat = places[strip, None] * len(rows) + places[first:]
            front.reshape(-1)[flat] += remainder[strip, first:]
    return rows, front


def elimination_groups(S: sp.sparray, node: Array) -> list[Array]:
    """Groups of rows for `factor`, in an order with little fill. Row r belongs to `node[r]`."""
    n = len(node)
    if n <= 4 * GROUP_ROWS or S.nnz > n * n / 4:  # small or dense
        return [np.arange(n)] if n else []
    node = np.unique(node, return_inverse=True)[1]
    entries = sp.coo_array(S)
    m = node.max() + 1
    graph = sp.csr_array((np.ones(entries.nnz), (node[entries.row], node[entries.col])), (m, m))
    order = _minimum_degree_order(graph)
    graph = sp.triu(graph[order][:, order], 1, format="csr")
    group = np.empty(m, int)
    for number, members in enumerate(_subtrees(graph, GROUP_ROWS * m // n + 1)):
        group[order[members]] = number
    rows = np.argsort(group[node], kind="stable")
    return np.split(rows, np.cumsum(np.bincount(group[node]))[:-1])


def _minimum_degree_order(graph: sp.csr_array) -> Array:
    """SciPy offers this order only with an LU factor, so ask for one that drops all its fill."""
    is_hub = np.diff(graph.indptr) > max(HUB_DEGREE, 10 * graph.nnz / graph.shape[0])
    others = np.flatnonzero(~is_hub)
    pattern = (graph[others][:, others] != 0) + sp.eye_array(len(others)) * 1e9
    options = {"SymmetricMode": True}
    lu = spilu(pattern.tocsc(), 0.5, 1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.r_[others[np.argsort(lu.perm_c)], np.flatnonzero(is_hub)]


def _subtrees(graph: sp.csr_array, least: int) -> list[list[int]]:
    """Cut the elimination tree into groups of about `least` nodes, or more where fronts are wide.

    Row v of `graph` lists the neighbours that are eliminated after v. Children come before parents.
    """
    m = graph.shape[0]
    pointers = graph.indptr.tolist()
    neighbours = graph.indices.tolist()
    inherited: dict[int, set[int]] = {}  # the later nodes that a node's children touch
    waiting: dict[int, list[int]] = {}  # a node's descendants that are in no group yet
    groups = []
    for v in range(m):
        later = inherited.pop(v, set())
        later.update(neighbours[pointers[v] : pointers[v + 1]])
        later.discard(v)
        parent = min(later, default=m)
        members = waiting.setdefault(parent, [])
        members += [*waiting.pop(v, []), v]
        if len(members) >= max(least, len(later) // 2):
            groups.append(waiting.pop(parent))
        smaller, larger = sorted([later, inherited.get(parent, set())], key=len)
        larger |= smaller
        inherited[parent] = larger
    return [*groups, *waiting.values()]
