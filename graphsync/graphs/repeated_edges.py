"""From edge arrays to a symmetric adjacency matrix, by one rule for repeated pairs.

A pair of nodes can occur twice because the input lists each undirected edge in both directions, or
because there really are two edges. The rule is chosen once for the whole input, never pair by
pair: otherwise a directed graph would count a mutual tie of 5 and 5 as less than one of 4 and 3.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from graphsync.errors import InputError
from graphsync.graphs.matrices import compact
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.tables.numerals import EXACT_INTEGERS

# Files are often written with six significant digits or six decimals. The two directions of an edge
# may then differ by these relative and absolute amounts, and still count as equal.
SIXTH_DIGIT = 1e-5
SIXTH_DECIMAL = 1.5e-6


@dataclass(frozen=True)
class RawEdges:
    """Edges as the input lists them: edge k joins `nodes[i[k]]` and `nodes[j[k]]`.

    Attributes:
        weight: The weight of each edge, or None if the input has no weights.
        directed: Whether the input declares directions. None if it does not say.
        parallel: Whether the input declares that a repeated pair is an edge of its own.
        two_way: In a graph with both kinds of edge, a mask of the undirected ones.
    """

    nodes: Sequence[Hashable]
    i: np.ndarray
    j: np.ndarray
    weight: np.ndarray | None
    directed: bool | None = None
    parallel: bool = False
    two_way: np.ndarray | None = None

    def count_loops(self) -> int:
        return int(np.count_nonzero(self.i == self.j))

    def nodes_at_each_end(self) -> np.ndarray:
        """A mask with two rows, of the nodes that occur as a first end and as a second end."""
        used = np.zeros((2, len(self.nodes)), bool)
        used[0][self.i] = True
        used[1][self.j] = True
        return used


class Merged(NamedTuple):
    """`remark` tells the user what became of repeated weights. It is empty if nothing did."""

    adjacency: sparse.csr_array
    remark: str


def cell_weights(values: np.ndarray) -> np.ndarray | None:
    """The weights in a matrix's nonzero cells. A matrix of zeros and ones has none."""
    return None if (values == 1).all() else values


def merge_pairs(
    n: int,
    i: np.ndarray,
    j: np.ndarray,
    weight: np.ndarray | None,
    parallel: bool = False,
) -> Merged:
    """The adjacency matrix of the edges i–j.

    Without weights a pair counts once. With weights, one rule holds for all edges: if every pair
    weighs the same both ways, to rounding, it counts once, and otherwise all weights add up.
    With `parallel` they always add up.
    """
    upper, remark = merge_upper_triangle(n, i, j, weight, parallel, ONE_PROCESS)
    return Merged(_mirrored(upper), remark)


def merge_upper_triangle(
    n: int,
    i: np.ndarray,
    j: np.ndarray,
    weight: np.ndarray | None,
    parallel: bool,
    comm: Communicator,
) -> Merged:
    """The upper triangle of the matrix of `merge_pairs`. Without weights, its type is bool.

    The ranks of `comm` choose the rule for repeated pairs together.
    """
    index = np.int32 if max(n, 2 * len(i)) < 2**31 else np.int64
    i = i.astype(index, copy=False)
    j = j.astype(index, copy=False)
    pairs = np.minimum(i, j), np.maximum(i, j)
    if weight is None and not parallel:
        upper = sparse.csr_array((np.ones(len(i), bool), pairs), shape=(n, n))
        return Merged(upper, "")
    weight = np.ones(len(i)) if weight is None else weight
    upper = sparse.csr_array((weight, pairs), shape=(n, n))
    remark = ""
    added = len(i) - upper.nnz
    if comm.allreduce(added):
        rule = "they are parallel edges" if parallel else "not every pair weighs the same both ways"
        if not parallel and (both := _both_ways(n, i, j, weight, comm)) is not None:
            forward = both.data.real
            backward = both.data.imag
            upper.data = np.where(forward == backward, forward, forward / 2 + backward / 2)
            # Each pair should have two rows, and each self-loop one.
            added = len(i) - 2 * upper.nnz + len(np.unique(i[i == j]))
            rule = "each pair stands both ways, and the two directions count once"
            if comm.allreduce(np.count_nonzero(forward != backward)):
                remark = "the weights are symmetric only to rounding, so each pair got their mean."
        if comm.allreduce(max(added, 0)):
            count = "some" if comm.size > 1 else f"{added:,}"
            remark = f"{count} edges repeat a pair, and their weights were added up: {rule}."
            if comm.allreduce_max(np.abs(upper.data).max(initial=0)) >= EXACT_INTEGERS:
                remark += " Sums above 2^53 were rounded."
        with comm.together():
            _require_finite(upper)
    return Merged(upper, remark)


def merge_arcs(n: int, i: np.ndarray, j: np.ndarray, weight: np.ndarray | None) -> sparse.csr_array:
    """The matrix of the arcs i → j. Repeated weights add up; without weights an arc counts once."""
    values = np.ones(len(i), bool) if weight is None else weight
    arcs = sparse.csr_array((values, (i, j)), shape=(n, n)).astype(np.float64, copy=False)
    _require_finite(arcs)
    return compact(arcs)


def repeats_an_arc(n: int, i: np.ndarray, j: np.ndarray) -> bool:
    """Whether some pair occurs twice in the same direction."""
    return bool(merge_arcs(n, i, j, None).nnz < len(i))


def _both_ways(
    n: int, i: np.ndarray, j: np.ndarray, weight: np.ndarray, comm: Communicator
) -> sparse.csr_array | None:
    """The weights of each pair's two directions, or None unless all of them agree to rounding.

    They are stored as the real and the imaginary part of one entry, so that a single pass of SciPy
    adds up both. Whole numbers must agree exactly.
    """
    parts = weight * (i <= j) + 1j * (weight * (i >= j))  # a self-loop runs both ways
    both = sparse.csr_array((parts, (np.minimum(i, j), np.maximum(i, j))), shape=(n, n))
    with comm.together():
        _require_finite(both)
    unequal = both.data[both.data.real != both.data.imag]
    forward = unequal.real
    backward = unequal.imag
    largest = comm.allreduce_max(float(np.abs(weight).max(initial=0)))
    allowed = SIXTH_DIGIT * np.abs(forward) + SIXTH_DECIMAL * min(largest, 1)
    whole = (forward == np.round(forward)) & (backward == np.round(backward))
    apart = whole | (np.abs(forward / 2 - backward / 2) > allowed / 2)
    return None if comm.allreduce(np.count_nonzero(apart)) else both


def _require_finite(A: sparse.csr_array) -> None:
    if not np.isfinite(A.data).all():
        raise InputError("the weights of a repeated pair add up to infinity. Scale them down.")


def _mirrored(upper: sparse.csr_array) -> sparse.csr_array:
    """The symmetric matrix with this upper triangle. An edge of weight zero stays an entry."""
    if upper.dtype == bool:
        A = upper + upper.T
        A.data = np.ones(A.nnz)
    elif upper.data.all() and not upper.diagonal().any():
        A = upper + upper.T
    else:
        half = upper.tocoo()
        off = half.row != half.col
        rows = np.concatenate([half.col[off], half.row])
        columns = np.concatenate([half.row[off], half.col])
        values = np.concatenate([half.data[off], half.data])
        A = sparse.csr_array((values, (rows, columns)), shape=upper.shape)
    return compact(A)
