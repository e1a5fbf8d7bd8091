"""The stages of a solve: what is tried, in which order, and for how long.

1. Variable elimination, if it is predicted to take no longer than the other stages would. It
   proves the optimum, and nothing else is then needed.
2. The exact reductions, where they promise to remove much. What they leave may be narrow enough for
   elimination. If it is at least far smaller, stage 3 runs on its parts and not on the whole graph.
3. The relaxation, the search for a cut, and a few rounds of odd cycles.
4. The exact search, until the gap is closed if `exact` is set. Otherwise it gets a brief try, and
   only if the gap is tiny.

The first three stages are the same with and without `exact`, and a time limit does not change which
methods the fourth chooses. So an exact run continues a default one, and a longer run a shorter one.

Most budgets are in *nominal seconds*: a count of operations, times what one usually takes. Unlike
readings of the clock, these lead to the same choices in every run.
"""

from contextlib import nullcontext
from math import inf

import numpy as np

from graphsync.distributed.bipartition import search_anywhere
from graphsync.errors import notice
from graphsync.linalg.components import components
from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.cycles.schedule import while_they_pay
from graphsync.problems.cuts.elimination.order import is_wider_than
from graphsync.problems.cuts.exact.by_parts import Parts
from graphsync.problems.cuts.incumbent import Incumbent, briefly, first_tol
from graphsync.problems.cuts.integer_graph import MOST_EDGES
from graphsync.problems.cuts.reductions import reducible_fraction
from graphsync.problems.cuts.search.search import are_unequal, search_cut
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.runtime.arrays import Array
from graphsync.runtime.memory import optional_proof
from graphsync.runtime.run import Run

TOO_WIDE = 30  # a width at which a single table takes longer than a default solve
NARROW = 20  # a width at which a table takes a millisecond at most
# The nominal seconds that elimination may take at effort 1: about those of stage 3.
ELIMINATION_SECONDS = 0.05
ELIMINATION_SECONDS_PER_EDGE = 5e-6
ELIMINATION_TIME = 0.3  # the fraction of a time limit that it may take
MOSTLY_REDUCIBLE = 0.5  # the reductions are run if they apply to this fraction of the nodes
FAR_SMALLER = 0.6  # if they leave at most this fraction, the whole graph gets no relaxation
PARTS_TIME = 0.7  # of the time left, so that the parts leave some for the whole graph's cycles
SEARCH_TIME = 0.9  # of the time left, so that a long search leaves some for the bound
# If the relaxation is this near to the sum of the positive weights, a cut may reach that sum.
NEARLY_PERFECT = 1e-6

TINY_GAP = 1e-5  # relative to the bound
# The nominal seconds that a tiny gap gets. Elimination gets more, since it always closes it.
TINY_GAP_SECONDS = 0.25
TINY_GAP_ELIMINATION_SECONDS = 2.0


def solve(
    incumbent: Incumbent, effort: float, exact: bool, run: Run, searches: bool = True
) -> None:
    """Improve the incumbent's bound, and also its cut if the call `searches`."""
    if run.comm.distributed:
        _solve_across_ranks(incumbent, effort, run)
        return
    links = incumbent.objective.graph.links
    if not links.nnz:
        incumbent.offer(incumbent.side)
        return
    unequal = are_unequal(links.data)
    parts = None
    with optional_proof("variable elimination"):
        parts = _by_elimination(incumbent, effort, unequal, run)
    if incumbent.closed:
        return

    far_smaller = parts is not None and parts.open_nodes <= FAR_SMALLER * links.shape[0]
    if parts is not None and far_smaller and incumbent.init is None and not run.stopped():
        parts.bound(effort, run)
    else:
        _by_relaxation(incumbent, parts, effort, searches, unequal, run)
    # A proof that the checker could not confirm is kept only if a brief try finds no other.
    narrow = incumbent.loosen_narrow_bound()
    if not (incumbent.closed or run.stopped()):
        with optional_proof("the exact search"):
            _by_exact_search(incumbent, parts, exact and narrow is None, run)
    if narrow is not None and not incumbent.closed:
        incumbent.prove(narrow)


def _by_elimination(incumbent: Incumbent, effort: float, unequal: bool, run: Run) -> Parts | None:
    """Stages 1 and 2. Returns the parts of the reduced graph, if it is any smaller."""
    links = incumbent.objective.graph.links
    if links.nnz > 2 * MOST_EDGES or run.stopped():
        return None
    seconds = max(effort, 1) * (ELIMINATION_SECONDS + ELIMINATION_SECONDS_PER_EDGE * links.nnz / 2)
    seconds = min(seconds, ELIMINATION_TIME * run.clock.remaining())
    wide = is_wider_than(links, TOO_WIDE)
    with run.clock.until(run.clock.after(2 * ELIMINATION_TIME)):
        promising = unequal or (not wide and not incumbent.objective.scaled.graph.fits_int64)
        if not wide and incumbent.objective.scaled.graph.fits_int64:
            whole = Parts(incumbent, run, reduces=False)
            whole.eliminate(seconds, run)
            if incumbent.closed:
                return None
            fringe = whole.parts[0].quick_tree.fringe(NARROW)
            promising |= len(fringe) >= MOSTLY_REDUCIBLE * links.shape[0]
        if not promising and reducible_fraction(links) < MOSTLY_REDUCIBLE:
            return None
        parts = Parts(incumbent, run)
        if not parts.is_reduced:
            return None
        parts.eliminate(seconds, run)
    return parts


def _by_relaxation(
    incumbent: Incumbent,
    parts: Parts | None,
    effort: float,
    searches: bool,
    unequal: bool,
    run: Run,
) -> None:
    """Stage 3 on the whole graph, and on its `parts` too if there are any."""
    objective = incumbent.objective
    links = objective.graph.links
    start = incumbent.side if incumbent.has_cut else None
    incumbent.relax(run, first_tol(objective))
    if searches and not _offer_perfect_cut(incumbent):
        with run.clock.until(run.clock.after(SEARCH_TIME)):
            incumbent.offer(
                search_cut(links, incumbent.factor, effort, incumbent.enough(), run, start)
            )
    may_be_degenerate = unequal or objective.terms is not None
    with briefly(run) if may_be_degenerate else nullcontext(), optional_proof("a tighter bound"):
        incumbent.sharpen(run)
        if parts is not None and not (incumbent.closed or run.stopped()):
            with run.clock.until(run.clock.after(PARTS_TIME)):
                parts.bound(effort, run)
        if not (incumbent.closed or run.stopped()):
            while_they_pay(CycleBound(links, incumbent.factor, run), incumbent, effort, run)


def _by_exact_search(incumbent: Incumbent, parts: Parts | None, exact: bool, run: Run) -> None:
    """Stage 4."""
    is_tiny = incumbent.gap <= TINY_GAP * abs(incumbent.bound)
    if exact:
        limits = inf, inf
    elif is_tiny and incumbent.objective.graph.link_count <= MOST_EDGES:
        limits = TINY_GAP_SECONDS, TINY_GAP_ELIMINATION_SECONDS
    else:
        return
    parts = parts or Parts(incumbent, run)
    parts.close(*limits, run)
    if parts.reduction.is_rounded and not (incumbent.closed or run.stopped()):
        # The weights were rounded before the best cut was known. Now that cut can be kept exact.
        Parts(incumbent, run).close(*limits, run)
    if exact and not (incumbent.closed or run.stopped()):
        notice(
            "the search is complete, but the weights span more digits than float64 can prove. "
            "Make the largest ones smaller: a penalty need only outweigh the rest."
        )


def _solve_across_ranks(incumbent: Incumbent, effort: float, run: Run) -> None:
    """Under MPI there is only the relaxation and the search."""
    objective = incumbent.objective
    start = incumbent.side if incumbent.has_cut else None
    incumbent.relax(run)

    def search(graph: GraphRows, Y: Array, run: Run) -> Array:
        return search_cut(graph.links, Y, effort, incumbent.enough(), run, start)

    if not _offer_perfect_cut(incumbent):
        problem, _ = objective.relaxation()
        incumbent.offer(
            search_anywhere(search, objective.graph, problem, incumbent.factor, effort, run)
        )


def _offer_perfect_cut(incumbent: Incumbent) -> bool:
    """Offer the cut of all positive edges and no negative one. Returns whether there is such a cut.

    A search would leave a few faults in such a graph. Each node has a copy on either side here, and
    each edge joins the copies that satisfy it. The cut exists if no node's copies are connected.
    """
    objective = incumbent.objective
    weight_bound = incumbent.best_bound.value - objective.exact_constant
    if weight_bound < objective.positive_weight * (1 - NEARLY_PERFECT):
        return False
    graph = objective.graph
    n = len(graph.nodes)
    rows = np.repeat(np.arange(n)[graph.own], np.diff(graph.links.indptr))
    ends = graph.links.indices + n * (graph.links.data > 0)
    source = np.concatenate([rows, rows + n])
    target = np.concatenate([ends, (ends + n) % max(2 * n, 1)])
    left, right = components(2 * n, source, target, comm=graph.comm).reshape(2, n)
    if (left == right).any():
        return False
    incumbent.offer(left < right)
    return True
