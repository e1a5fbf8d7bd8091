"""The elimination order of a sparse Cholesky factorization, which decides its size and its time.

There are two methods. Our own minimum degree ordering always runs, because it is quick: on a pose
graph of a thousand nodes, METIS alone would take longer than the whole solve. METIS's nested
dissection (Karypis and Kumar, 1998) gives smaller factors on large meshes. It is tried when the
first order predicts a factorization that is slow enough to repay it.
"""

from math import inf

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.cholesky.analysis import (
    MOST_COLUMNS,
    PANEL_SECONDS,
    Analysis,
    Tree,
    Work,
    analysis_of,
    elimination_tree,
    short_rows,
    update_seconds,
)
from graphsync.linalg.cholesky.kernels.layout import LARGEST_BLOCK, Pattern
from graphsync.linalg.cholesky.kernels.minimum_degree import WORK_ROWS, minimum_degree
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array

__all__ = ["Analysis", "Pattern", "analyse"]

# Limits of a dense factorization, in scalar rows. The largest takes 512 MB, and a few seconds in
# which Ctrl-C cannot act. A small one is done before a sparse one could be ordered.
LARGEST_DENSE = 8192
SMALL_DENSE = 192
CROWDED = 0.25  # a matrix with this fraction of its blocks present is factored densely

# These extend the model of time in `analysis`.
DISSECTION_SECONDS = 2e-6  # per entry of the pattern, in METIS
DEGREE_SECONDS = 1e-6  # per entry of the pattern, in minimum degree on a graph that fills up
# About how much time nested dissection saves over a whole solve, in factorizations.
DISSECTION_GAIN = 0.6


def by_degree(pattern: Pattern, density: float, updates: float) -> tuple[Array, Array] | None:
    """The minimum degree order, and an upper bound on the blocks in each row of its factor.

    Returns None if the factorization would take more than `updates` block updates. The ordering
    ends once every remaining node is joined to the fraction `density` of the others.
    """
    indptr, indices, slots = pattern
    m = len(indptr) - 1
    pool = np.empty(min(48 * len(slots) + 2 * m, 2**31 - 1), np.int32)  # little of it is touched
    work = np.zeros((WORK_ROWS, m + 1), np.int32)
    order = np.empty(m, np.uint32)
    counts = np.empty(m, np.int64)
    done = minimum_degree(indptr, indices, pool, work, order, counts, density, 2.0 * updates)
    return (order, counts) if done else None


def by_dissection(pattern: Pattern) -> Array:
    """The order of METIS's nested dissection."""
    import pymetis

    indptr, indices, slots = pattern
    m = len(indptr) - 1
    entries = np.ones(len(slots), bool), indices[: len(slots)].astype(np.int64), indptr.astype(int)
    simple = sp.csr_array(entries, shape=(m, m))
    simple.sum_duplicates()
    # Fewer passes of refinement save a quarter of the time. Allowing less balanced separators wins
    # back the fill that this would cost.
    options = pymetis.Options(niter=2, ufactor=400)
    graph = pymetis.CSRAdjacency(simple.indptr, simple.indices)
    found = pymetis.nested_dissection(adjacency=graph, options=options)
    return np.array(found[0], np.uint32)


def has_metis() -> bool:
    try:
        import pymetis  # noqa: F401
    except ImportError:
        return False
    return True


def analyse(
    pattern: Pattern, b: int, *, seconds: float = inf, dense: bool = False, copies: float = 1
) -> Analysis | None:
    """Choose an order, and plan the factors of matrices with this pattern and blocks up to b×b.

    Returns None if one factorization would take longer than `seconds`, or if `copies` factors
    would not fit in memory. Pass `dense` if the graph is expected to fill up. The ordering then
    ends once it has, and a small or crowded matrix is given to LAPACK as a whole.
    """
    m = len(pattern[0]) - 1
    entries = len(pattern[2])
    if b > LARGEST_BLOCK or (dense and (entries > CROWDED * m * m or m * b <= SMALL_DENSE)):
        order = np.arange(m, dtype=np.uint32)
        whole = Analysis(pattern, order, order, Work(m * m, 0.0, 0.0, 0.0))
        fits = m * b <= LARGEST_DENSE and memory.fits(8 * copies * (b * m) ** 2)
        return whole if fits and whole.seconds(b) <= seconds else None
    if entries * DEGREE_SECONDS > seconds / 4:  # too much to spend on an order that may be useless
        return None
    tree = _best_tree(pattern, b, seconds, dense, block_bytes=4 + 8 * copies * b * b)
    return None if tree is None else analysis_of(pattern, tree, b)


def _best_tree(
    pattern: Pattern, b: int, seconds: float, dense: bool, block_bytes: float
) -> Tree | None:
    """The elimination tree of the better order, if its factor fits in the time and in memory."""
    per_update = b**3 * PANEL_SECONDS
    # Once nodes are joined to this fraction of the rest, a sparse step costs more than a dense one.
    density = float(np.sqrt(per_update / update_seconds(b))) if dense else 1.0
    found = by_degree(pattern, density, seconds / per_update)
    work = None
    time = avoidable = inf
    if found is not None:
        work = short_rows(found[1], b)[1]
        time = avoidable = work.seconds(b)
        if dense:  # no order shrinks the full last rows of a random graph, where all the work is
            avoidable -= full_rows(found[1]) ** 3 / 6 * per_update

    tree = None
    dissection = len(pattern[2]) * DISSECTION_SECONDS
    if DISSECTION_GAIN * avoidable > dissection and 2 * dissection < seconds and has_metis():
        most = min(memory.available() / block_bytes, MOST_COLUMNS, seconds * 1e9)
        dissected = elimination_tree(pattern, by_dissection(pattern), int(most))
        if dissected is not None:
            dissected_work = short_rows(dissected.counts, b)[1]
            if dissected_work.seconds(b) < time:
                tree = dissected
                work = dissected_work

    if work is None or work.seconds(b) > seconds or not memory.fits(work.blocks * block_bytes):
        return None
    if tree is None and found is not None:
        tree = elimination_tree(pattern, found[0])
    return tree


def full_rows(counts: Array) -> int:
    """How many of the factor's last rows have a block in every later column."""
    return int(np.count_nonzero(counts == np.arange(len(counts))[::-1]))
