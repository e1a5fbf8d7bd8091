"""Elimination orders, and the choice among them."""

from math import inf

import numpy as np
import scipy.sparse as sp

from graphsync.linalg.cholesky import analysis as supernodes
from graphsync.linalg.cholesky.analysis import (
    Analysis,
    Pattern,
    Work,
    elimination_tree,
    short_rows,
)
from graphsync.linalg.cholesky.kernels.minimum_degree import WORK_ROWS, minimum_degree
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array
from graphsync.runtime.single_use import is_single_use

__all__ = ["Analysis", "Pattern", "analyse"]

LARGEST_DENSE = 8192  # scalar rows: 512 MB, and a few seconds that Ctrl-C cannot break
SMALL_DENSE = 192  # scalar rows that LAPACK factors faster than they can be ordered
LARGEST_BLOCK = 8  # beyond, unrolled block operations take too long to compile

# These go with the model of time in `supernodes`.
DISSECTION_SECONDS = 2e-6  # per pattern entry in METIS
DEGREE_SECONDS = 1e-6  # per pattern entry in minimum degree, on a graph that fills up
BRIEF_SECONDS = 0.2  # in a single use, a briefer factorization does not repay the panels' kernels
DISSECTION_GAIN = 0.6  # in factorizations: about what it saves over all that an ordering serves


def by_degree(pattern: Pattern, density: float, updates: float) -> tuple[Array, Array] | None:
    """(order, at most the blocks in each row of the factor), or None past that many `updates`."""
    indptr, indices, slots = pattern
    m = len(indptr) - 1
    pool = np.empty(min(48 * len(slots) + 2 * m, 2**31 - 1), np.int32)  # mostly never touched
    work = np.zeros((WORK_ROWS, m + 1), np.int32)
    order, counts = np.empty(m, np.uint32), np.empty(m, np.int64)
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
    # Fewer passes of refinement take a quarter less time, and freer separators make up the fill.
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
    """Plan factors of blocks up to b×b; None if one outlasts `seconds` or `copies` do not fit.

    With `dense`, the graph is expected to fill up: the ordering ends once it has, and a small or
    crowded matrix goes to LAPACK whole.
    """
    m, entries = len(pattern[0]) - 1, len(pattern[2])
    if dense and (entries > 0.25 * m * m or m * b <= SMALL_DENSE or b > LARGEST_BLOCK):
        order = np.arange(m, dtype=np.uint32)
        whole = Analysis(pattern, order, order, Work(m * m, 0.0, 0.0, 0.0))
        fits = m * b <= LARGEST_DENSE and memory.fits(8 * copies * (b * m) ** 2)
        return whole if fits and whole.seconds(b) <= seconds else None
    if entries * DEGREE_SECONDS > seconds / 4:  # the ordering may well be in vain
        return None
    block_bytes, dissection = 4 + 8 * copies * b * b, entries * DISSECTION_SECONDS
    per_update = b**3 * supernodes.PANEL_SECONDS
    # Past this fraction of the remaining nodes, a sparse step costs more than a dense one.
    density = float(np.sqrt(per_update / supernodes.update_seconds(b))) if dense else 1.0
    found = by_degree(pattern, density, seconds / per_update)
    work = short_rows(found[1], b)[1] if found else None
    time, tree = inf if work is None else work.seconds(b), None
    # Dissection cannot shrink a dense end that holds nearly all the work, as in a random graph.
    sparse = time if found is None else time - dense * dense_end(found[1]) ** 3 / 6 * per_update
    if DISSECTION_GAIN * sparse > dissection and 2 * dissection < seconds and has_metis():
        most = min(memory.available() / block_bytes, supernodes.MOST_COLUMNS, seconds * 1e9)
        other = elimination_tree(pattern, by_dissection(pattern), int(most))
        if other and (less := short_rows(other.counts, b)[1]).seconds(b) < time:
            tree, work = other, less
    if work is None or work.seconds(b) > seconds or not memory.fits(work.blocks * block_bytes):
        return None
    if tree is None and found:
        tree = elimination_tree(pattern, found[0])
    if tree is None:
        return None
    brief = not dense and is_single_use() and Work.of(tree.counts, m).seconds(b) < BRIEF_SECONDS
    return supernodes.analysis_of(pattern, tree, b, m if brief else None)


def dense_end(counts: Array) -> int:
    """How many of the last rows are full."""
    return int(np.count_nonzero(counts == np.arange(len(counts))[::-1]))
