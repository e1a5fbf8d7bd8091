"""The bounds that follow the search, and how much work each gets: flows, then branch and cut."""

import math
from fractions import Fraction

import numpy as np

from graphsync.errors import notice
from graphsync.problems.communities.bounds.branch_and_cut import BranchAndCut
from graphsync.problems.communities.bounds.flows import FlowBound, Flows
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search.budget import Finder
from graphsync.results.result import Bound
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.results.verdict import Goal
from graphsync.runtime import memory
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run

# The work of the flows is counted in visits to edges, and not timed, so that a run can be repeated.
VISITS = 200_000_000  # the most at effort 1, by the estimate of a pass: about half a second
OVERRUN = 2  # a pass outgrows its estimate as edges grow shorter, so the hard limit is this factor
VISITS_PER_ENTRY = 1000  # the least that a pass costs, on a graph with large communities
PASS_OVERHEAD = 200_000  # visits that take as long as the Python of a pass on a tiny graph
FREE_VISITS = 6_000_000  # at effort 1, these are always spent: nobody notices 15 milliseconds
# After that, each million visits must be expected to lower the bound by this fraction, at effort 1.
WORTHWHILE = 1.2e-3
# With `exact`, the flows stop once doubling their passes closes less than this fraction of the gap.
STALL = 0.01
STEADY_PASSES = 32  # the first doubling that counts; before it, the bound is too erratic
SMALL_NODES = 250  # up to this size, branch and cut takes over before the flows have stalled
MOST_NODES = 1000  # for branch and cut, which has a variable for each pair
# The checker confirms the relaxation to within this fraction of the objective's size.
CHECKED_TO = 4096 * EPS
# A gap must be a little under the limit, so that it is still closed with the checker's margin.
CHECKED_GAP = 0.999 * OPTIMAL_GAP


def goal_for(objective: Objective, value: Fraction, run: Run, use_step: bool = True) -> Goal:
    """When an answer of about that value counts as optimal.

    The usual rule is a relative gap. Where all values are multiples of a step that is larger than
    that gap, it is enough that no better value fits under the bound.
    """
    if use_step and objective.step > max(OPTIMAL_GAP * abs(value), objective.noise):
        return Goal(True, run.options.tol, step=objective.step)
    return Goal(True, min(run.options.tol or 1, CHECKED_GAP), noise=objective.noise)


def checkable(bound: Bound, value: Fraction, objective: Objective) -> Bound:
    """The bound, loosened if it is nearer to the value than the checker could confirm."""
    if bound.proof != "relaxation" or bound.value < value:
        return bound
    return bound._replace(value=max(bound.value, float(value) + CHECKED_TO * objective.size))


def tightened(
    finder: Finder, labels: Array, bounds: list[Bound], effort: float, exact: bool, run: Run
) -> tuple[Array, list[Bound]]:
    """Labels that are no worse than `labels`, and `bounds` with further ones added.

    With `exact`, this goes on until the labels are proven optimal, or a notice says why it cannot.
    """
    objective = finder.objective
    limits = finder.search.limits
    if limits.most_groups == 2 < limits.n:
        effort = 0  # the flows know of no limits, and for two groups the relaxation is far tighter
    elif exact and limits.n > SMALL_NODES:
        effort = math.inf
    affordable = effort * VISITS > VISITS_PER_ENTRY * objective.graph.links.nnz
    if not (affordable or exact):
        return labels, bounds
    value = objective(labels)
    goal = goal_for(objective, value, run)

    def known() -> float:
        return min(checkable(bound, value, objective).value for bound in bounds)

    if affordable and not (goal.is_met(value, known()) or run.stopped()):
        with memory.optional_proof("the flow bound"):
            bounds = bounds + _by_flows(objective, labels, value, known(), effort, goal, run)
    if not exact or goal.is_met(value, known()) or run.stopped():
        return labels, bounds
    if limits.n > MOST_NODES:
        notice(
            f"exact=True (--exact) ended without a proof: the bound has stopped falling, and the "
            f"search that closes the gap takes at most {MOST_NODES:,} nodes."
        )
        return labels, bounds

    with memory.optional_proof("branch and cut"):
        labels, bound = _by_branch_and_cut(finder, labels, known(), run)
        if bound.value < known():
            bounds = [*bounds, bound]
    return labels, bounds


def _by_branch_and_cut(
    finder: Finder, labels: Array, known: float, run: Run
) -> tuple[Array, Bound]:
    objective = finder.objective
    # The tree rounds its bounds down to the step by itself.
    goal = goal_for(objective, objective(labels), run, use_step=False)
    tree = BranchAndCut(objective, finder.search.limits, labels, finder.improved, goal, run)
    bound = tree.solve(known)
    if not (goal.is_met(tree.value, bound.value) or run.stopped()):
        notice(
            "exact=True (--exact) ended without a proof: float64 cannot tell the best partitions "
            "apart. If some weights dwarf the others, make them smaller."
        )
    return finder.finished(tree.labels), bound


def _by_flows(
    objective: Objective,
    labels: Array,
    value: Fraction,
    known: float,
    effort: float,
    goal: Goal,
    run: Run,
) -> list[Bound]:
    """The flow bound, if it beats the `known` one. An infinite `effort` runs until it stalls."""

    def stopped(visits: int) -> bool:
        return visits > OVERRUN * effort * VISITS or bool(run.stopped())

    flows = Flows(objective, labels, np.random.default_rng(run.options.seed), stopped)
    most_passes = effort * VISITS / (flows.pass_cost + PASS_OVERHEAD)
    if most_passes < 0.5:
        return []
    best = FlowBound(math.inf, [])
    history: list[tuple[int, float]] = []  # after each pass, the work so far and the lowest bound
    for bound in flows.bounds():
        if bound.value < best.value:
            best = bound
        history.append((flows.visits + PASS_OVERHEAD * len(history), best.value))
        run.progress.report_search("flows", float(value), min(best.value, known))
        if goal.is_met(value, best.value) or len(history) + 0.5 > most_passes:
            break
        if not _still_pay(history, float(value), known, effort):
            break
    return [flows.with_evidence(best)] if best.value < known else []


def _still_pay(history: list[tuple[int, float]], value: float, known: float, effort: float) -> bool:
    """Whether the flows should go on, judged by what their latest passes have gained."""
    passes = len(history)
    work, bound = history[-1]
    if effort == math.inf:
        gain = history[passes // 2 - 1][1] - bound
        return passes < STEADY_PASSES or gain >= STALL * (bound - value)
    if passes < 2 or work < effort * FREE_VISITS:
        return True
    # The gains fall off quickly. So take the last third of the passes, and expect that the same
    # work again would gain half as much, and would close at most half of the remaining gap.
    earlier_work, earlier_bound = history[passes - 1 - max(passes // 3, 1)]
    gain = earlier_bound - bound
    promise = min(gain, bound - value) / 2
    millions = (work - earlier_work) / 1e6
    can_beat_known = bound - max(effort, 1) * gain < known
    return can_beat_known and effort**2 * promise >= WORTHWHILE * abs(bound) * millions
