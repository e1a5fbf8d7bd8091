"""The steps that change the groups on one level: Locale, local moving, and refinement."""

from collections.abc import Callable
from functools import partial

import numpy as np

from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.search.kernels import memberships, moves
from graphsync.problems.communities.search.kernels.memberships import WIDTH, Vectors
from graphsync.problems.communities.search.kernels.moves import Groups, Refinement, Rules
from graphsync.problems.communities.search.levels import (
    LARGE,
    Level,
    renumber,
    sorted_by_label,
)
from graphsync.problems.communities.search.passes import BATCHED_WORK, EXTRA_GROUPS, NodeUpdate
from graphsync.runtime.arrays import Array, aligned

# Local moving ends by itself after about ten passes. Only along a long chain does it go on.
MOST_PASSES = 100
# Batched moves may never end by themselves, since two neighbours in one batch can undo each other's
# moves. So MPI ranks, whose passes are all batched, stop at a gain of this fraction of the weight.
BATCHED_TOLERANCE = 1e-6
PENALTY_STEPS = 48  # in which the penalty for breaking a limit rises from slight to prohibitive
LOCALE_COST = 2  # Locale takes about this many times as long for an edge as local moving does
NO_GROUPS = np.empty(0, np.uint32)


def never() -> bool:
    return False


def move(
    level: Level,
    labels: Array,
    order: Array,
    limits: Limits,
    *,
    tolerance: float = 0.0,
    penalty: float | None = None,
    stop: Callable[[], bool] = never,
) -> None:
    """Move single nodes to better groups, in place, using only labels under `limits.max_groups`.

    The passes end once one gains no more than `tolerance` times the total weight. The other limits
    may be broken at a `penalty` for each node or group. By default the penalty is prohibitive.
    """
    n = len(level)
    allowed = min(limits.max_groups, n)
    mass, sizes = level.totals(labels, n + 1)
    unused = (sizes[:allowed] == 0).nonzero()[0]
    vacant = np.empty(n + 1, np.uint32)
    vacant[: len(unused)] = unused
    groups = Groups(labels, mass, sizes, vacant, np.array([len(unused)], np.int64))
    if penalty is None:
        penalty = level.largest_gain() if limits.need_penalties else 0.0
    enough = max(tolerance, BATCHED_TOLERANCE * level.comm.distributed) * level.total_weight / 2
    workers = level.workers
    workers.awake[:n] = True

    def step(extra: Array, passes: int) -> NodeUpdate:
        rules = Rules(penalty, limits.min_size, limits.max_size, allowed - limits.min_groups, extra)
        visit = partial(moves.move_nodes, level.edges, level.null, groups, rules, passes, enough)
        commit = partial(moves.commit_moves, level.null, groups, rules, workers.awake)
        return NodeUpdate(visit, commit, moves.PROPOSAL_WIDTH)

    if _is_small(level) and allowed == n and not level.attractive:
        workers.run_in_turn(step(NO_GROUPS, MOST_PASSES), order)
        return
    for _ in range(MOST_PASSES):
        extra = _extra_groups(level, groups, limits)
        if _run_pass(level, step(extra, 1), order) <= enough or stop():
            break


def _extra_groups(level: Level, groups: Groups, limits: Limits) -> Array:
    """The groups that a node should try even if it has no edge to them."""
    allowed = min(limits.max_groups, len(level))
    if level.attractive:
        # The null model of the negative weights draws together the nodes that have such weights.
        appeal = np.abs(groups.mass[:allowed, 1])
    elif groups.vacancies[0] or allowed == len(level):
        return NO_GROUPS  # a new group is better than any of them
    elif limits.max_size < limits.n:
        appeal = -groups.sizes[:allowed]
    else:
        appeal = -groups.mass[:allowed, 0]
    count = min(EXTRA_GROUPS, allowed)
    # Sorting makes ties fall the same way on every kind of CPU.
    threshold = np.partition(appeal, -count)[-count]
    chosen = np.flatnonzero(appeal >= threshold)
    return chosen[np.argsort(-appeal[chosen], kind="stable")[:count]].astype(np.uint32)


def meets_limits(level: Level, labels: Array, limits: Limits) -> bool:
    if limits.are_absent:
        return True
    pinned = labels[level.pins]
    apart = len(np.unique(pinned)) == len(pinned)
    return apart and not limits.broken_by_sizes(np.bincount(labels, level.null.members))


def fit(
    level: Level, labels: Array, order: Array, limits: Limits, stop: Callable[[], bool] = never
) -> bool:
    """Move nodes until the limits hold, and tell whether they do.

    The penalty for breaking a limit rises step by step, so that the cheapest moves come first.
    """
    prohibitive = level.largest_gain()
    slight = level.total_weight / max(level.entries, 1) / 8
    for penalty in np.geomspace(slight, prohibitive, PENALTY_STEPS).tolist():
        if meets_limits(level, labels, limits):
            return True
        if stop():
            return False
        move(level, labels, order, limits, penalty=penalty, stop=stop)
    return meets_limits(level, labels, limits)


def spread(
    level: Level,
    labels: Array,
    order: Array,
    width: int,
    passes: int,
    stop: Callable[[], bool] = never,
) -> Array:
    """New labels by Locale: nodes spread over up to `width` groups, and then each chooses one."""
    n = len(level)
    slots = aligned((n, 2 * WIDTH), np.uint32)
    slots[:, :WIDTH] = labels[:, None]
    slots[:, WIDTH:] = 0
    vectors = Vectors(slots, slots.view(np.float32), level.totals(labels, n)[0])
    vectors.shares[:, WIDTH] = 1
    commit = partial(memberships.commit_vectors, level.null, vectors)

    def step(width: int) -> NodeUpdate:
        visit = partial(memberships.spread_nodes, level.edges, level.null, vectors, width)
        return NodeUpdate(visit, commit, memberships.PROPOSAL_WIDTH, LOCALE_COST)

    awake = level.workers.awake[:n]
    awake[:] = True
    for _ in range(passes):
        _run_pass(level, step(width), order)
        if stop():
            break
    np.not_equal(vectors.shares[:, WIDTH + 1], 0, out=awake)
    _run_pass(level, step(1), order)
    return slots[:, 0].copy()


def refine(level: Level, labels: Array, order: Array) -> tuple[Array, int]:
    """Split the groups into small connected parts. Returns each node's part, and their number."""
    n = len(level)
    state = Refinement(labels, level.singletons(), level.null.volume.copy(), np.ones(n, bool))
    visit = partial(moves.refine_nodes, level.edges, level.null, state)
    commit = partial(moves.commit_joins, level.null, state)
    level.workers.awake[:n] = True
    _run_pass(level, NodeUpdate(visit, commit, moves.PROPOSAL_WIDTH), order)
    if n < LARGE:
        return state.parts, renumber(state.parts)
    # Number the parts group by group, so that neighbours on the next level are close in memory.
    roots = np.flatnonzero(state.parts == level.singletons())
    by_group = sorted_by_label(labels.take(roots), int(labels.max()) + 1)[1]
    numbers = np.empty(n, np.uint32)
    numbers[roots.take(by_group)] = np.arange(len(roots), dtype=np.uint32)
    return numbers.take(state.parts), len(roots)


def _is_small(level: Level, cost: float = 1) -> bool:
    return cost * level.work < BATCHED_WORK and not level.comm.distributed


def _run_pass(level: Level, step: NodeUpdate, order: Array) -> float:
    if _is_small(level, step.cost):
        return level.workers.run_in_turn(step, order)
    return level.workers.run_pass(step, order, step.cost * level.work / len(level), level.comm)
