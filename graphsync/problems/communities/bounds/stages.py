"""The bounds that follow the search: by flows, and where asked for, by branch and cut."""

import math
from collections.abc import Callable
from itertools import islice

from graphsync.errors import notice
from graphsync.problems.communities.bounds.branch_and_cut import BranchAndCut
from graphsync.problems.communities.bounds.flows import Flows
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.modularity import Modularity
from graphsync.results.verdict import Bound, Goal
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

VISITS, MOST_PASSES = 200_000_000, 48  # of the flows at effort 1: about half a second
OVERRUN = 2  # times VISITS, at which they stop: as edges grow shorter, a pass outgrows its estimate
VISITS_PER_ENTRY = 1000  # the least that a pass costs on a graph with large communities
# Flows end once a doubling of their passes, from the number STEADY on, closes less than this
# fraction of the gap.
STALL, STEADY = 0.01, 32
SMALL = 250  # nodes, up to which linear programs take over before the flows have stalled
MOST_NODES = 1000  # for linear programs, which have a variable for each pair


def tightened(
    modularity: Modularity,
    limits: Limits,
    labels: Array,
    known: float,
    improve: Callable[[Array], Array] | None,
    effort: float,
    goal: Goal,
    run: Run,
) -> tuple[Array, list[Bound]]:
    """(labels no worse, further bounds), where `known` is the best bound so far.

    With a way to `improve` labels, this goes on until they are proven optimal.
    """
    if limits.max_groups == 2 < limits.n:
        effort = 0  # no flow knows of the limits, and for two groups the relaxation is far tighter
    elif improve and limits.n > SMALL:
        effort = math.inf
    affordable = effort * VISITS > VISITS_PER_ENTRY * modularity.graph.links.nnz
    if not (affordable or improve) or run.stopped():
        return labels, []
    if goal.is_met(value := float(modularity(labels)), known):
        return labels, []
    bounds = _by_flows(modularity, labels, value, known, effort, goal, run) if affordable else []
    known = min([known, *(bound.value for bound in bounds)])
    if improve is None or goal.is_met(value, known) or run.stopped():
        return labels, bounds
    if limits.n > MOST_NODES:
        notice(
            f"exact=True (--exact) ended without a proof: the bound has stopped falling, and the "
            f"search that closes the gap takes at most {MOST_NODES:,} nodes."
        )
        return labels, bounds
    tree = BranchAndCut(modularity, limits, labels, improve, goal, run)
    bound = tree.solve(known)
    if not (goal.is_met(float(tree.value), bound) or run.stopped()):
        notice(
            "exact=True (--exact) ended without a proof: float64 cannot tell the best partitions "
            "apart. If some weights dwarf the others, make them smaller."
        )
    return tree.labels, [*bounds, Bound(bound, "branch and cut")]


def _by_flows(
    modularity: Modularity,
    labels: Array,
    value: float,
    known: float,
    effort: float,
    goal: Goal,
    run: Run,
) -> list[Bound]:
    """Work is counted and not timed, so that a run can be repeated."""
    most = OVERRUN * effort * VISITS
    flows = Flows(modularity, labels, run.rng, lambda visits: visits > most or bool(run.stopped()))
    passes = min(effort * VISITS / (flows.visits_per_pass + 1) + 0.5, max(effort * MOST_PASSES, 1))
    best = earlier = math.inf
    for done, bound in enumerate(islice(flows.bounds(), int(min(passes, 1e15))), 1):
        best = min(best, bound)
        run.progress.report_search("flows", value, min(best, known))
        if goal.is_met(value, best):
            break
        if done >= STEADY and done.bit_count() == 1:
            if earlier - best < STALL * (best - value):
                break
            earlier = best
    return [Bound(best, "flows")] if best < math.inf else []
