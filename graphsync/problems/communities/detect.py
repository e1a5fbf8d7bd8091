"""`detect_communities`: the order in which the search and the bounds run, and the verdict."""

from collections.abc import Hashable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.partitions import as_labels
from graphsync.problems.communities.bounds.counting import counting_bound
from graphsync.problems.communities.bounds.relaxation import Relaxation
from graphsync.problems.communities.bounds.stages import checkable, goal_for, tightened
from graphsync.problems.communities.resolution import choose_resolution
from graphsync.problems.communities.search.budget import Finder
from graphsync.problems.communities.search.levels import renumber
from graphsync.problems.communities.search.repair import any_partition
from graphsync.problems.communities.task import Instance, Task
from graphsync.results.partition import Partition, check_effort
from graphsync.results.result import Bound
from graphsync.results.solution import Solution
from graphsync.results.verdict import Goal, Verdict
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.runtime.memory import optional_proof
from graphsync.runtime.options import Options, check_flags
from graphsync.runtime.run import Run, as_ended, open_run

# On a graph with this many edges, the relaxation takes longer than a search at an effort under 1.
# Such an effort asks for a quick answer, so the relaxation is then skipped.
QUICK_EDGES = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class Communities(Partition):
    """A partition into communities, with a proven bound on the value of every allowed partition.

    It has the attributes of `Partition`. `value` is the modularity, or the value of the constant
    Potts model. The groups are numbered from the largest down.
    """

    label_name = "community"

    @cached_property
    def communities(self) -> list[set[Hashable]]:
        """The nodes of each group, in the order of their labels."""
        return self._sets(int(self.labels.max(initial=-1)) + 1)

    @property
    def resolution(self) -> float | None:
        """The resolution that was used. Only results stored by release 0.1 do not know it."""
        return None if self.task is None else self.task.get("resolution")

    def __repr__(self) -> str:
        return f"Communities({self.labels.max(initial=-1) + 1:,} groups, {self._summary()})"


class Work(NamedTuple):
    """The options that say how hard to work. `detect_communities` describes them."""

    effort: float = 1
    exact: bool = False
    bound: bool = True

    def check(self, run: Run) -> None:
        with run.comm.together():
            check_effort(self.effort)
            check_flags(exact=self.exact, bound=self.bound)
            if self.exact:
                run.comm.require_one_process("exact=True (--exact)")
            if self.exact and not self.bound:
                raise InputError(
                    "exact=True (--exact) needs the bounds that bound=False (--no-bound) skips. "
                    "Leave one of them out."
                )
        run.comm.require_equal(effort=self.effort, bound=self.bound)


class Solved(NamedTuple):
    """The best labels found and the proven bounds, for the nodes in sorted order.

    `instance` has the resolution that was used.
    """

    instance: Instance
    labels: Array
    bounds: list[Bound]
    relaxation: Solution


def detect_communities(
    G: Any,
    k: int | None = None,
    resolution: float | Literal["auto"] = 1,
    effort: float = 1,
    *,
    weight: Hashable | None = "weight",
    directed: bool = False,
    objective: Literal["modularity", "cpm"] = "modularity",
    min_groups: int | None = None,
    max_size: int | None = None,
    min_size: int | None = None,
    fixed: Mapping[Any, Hashable] | None = None,
    bound: bool = True,
    exact: bool = False,
    **options: Unpack[Options],
) -> Communities:
    """Partition a graph into communities, and prove a bound on how good any partition can be.

    The same `seed` gives the same partition on any number of threads. If the nodes' labels can be
    sorted, it also does so for any order of the edges.

    Args:
        G: A networkx or igraph graph, a table or list of edges, an adjacency matrix, or a `Graph`.
            Weights may be negative.
        k: The most groups. By default the search finds their number.
        resolution: A higher one favours smaller groups. "auto" chooses it from the graph.
        effort: Scales the work of the search and of the flow bound. 0.25 is the quick setting, and
            0.05 the quickest.
        weight: The edge attribute that holds the weights, or None to ignore them.
        directed: Whether to keep the directions of the edges.
        objective: "modularity", as networkx defines it, or "cpm", the constant Potts model: the
            weight inside the groups, less `resolution` times their pairs of nodes.
        min_groups: The fewest groups.
        max_size: The most nodes in a group.
        min_size: The fewest nodes in a group.
        fixed: A label for some of the nodes. Nodes with equal labels share a group, and nodes with
            different labels do not.
        bound: With False, only the search runs, and the result has just the counting bound.
        exact: With True, work goes on until the answer is proven optimal, or until `time_limit`.
        **options: The common options, such as `seed`, `threads` and `time_limit`. The answer is
            never worse than an `init` that is a partition within the limits.

    Returns:
        A `Communities`, with the groups as `communities`, `labels` and `membership`.

    Raises:
        InputError: If the graph or an option is invalid, or no partition meets all the limits.

    Example:
        >>> found = detect_communities(networkx.karate_club_graph(), weight=None)
        >>> len(found.communities), round(found.value, 4), found.bound < 0.43
        (4, 0.4198, True)
    """
    task = Task(weight, k, resolution, directed, min_groups, max_size, min_size, objective, fixed)
    work = Work(effort, exact, bound)
    with open_run(**options) as run:
        work.check(run)
        return as_communities(solve(Instance.of(G, task, run), work, run), work, run)


def verify_communities(
    G: Any, candidate: Any, *, exact: bool = False, effort: float = 1, **options: Any
) -> Verdict:
    """The verdict on groups from anywhere. It takes the keywords of `detect_communities`."""
    task = Task(**{name: options.pop(name) for name in Task._fields if name in options})
    work = Work(effort, exact, options.pop("bound", True))
    with open_run(**options) as run:
        work.check(run)
        instance = Instance.of(G, task, run)
        labels = as_labels(candidate, instance.nodes)
        if labels is None:
            raise InputError("the candidate is no partition. Give sets, a mapping or labels.")
        labels = instance.in_sorted_order(labels)
        if fault := instance.limits.broken_by(labels):
            raise InputError(f"the partition has {fault}. Change that limit, or leave it out.")
        return _verdict(solve(instance, work, run)._replace(labels=labels), work, run)


def solve(instance: Instance, work: Work, run: Run) -> Solved:
    """Run the stages in turn. Under MPI, every rank gets the labels of all nodes."""
    init, first_factor = instance.start(run)
    labels = _without_search(instance, run)  # stays None as long as a search is needed
    if instance.task.is_automatic and instance.objective.graph.link_count:
        chosen, has_groups = choose_resolution(instance.objective, work.effort, run)
        together = np.zeros(instance.limits.n, np.uint32)
        if has_groups or instance.limits.broken_by(together):
            instance = instance.at_resolution(chosen.resolution)
            if init is None and instance.limits.are_absent:
                init = chosen.labels
        else:
            instance = instance.at_resolution(0)
            labels = together
        if not (has_groups or run.comm.rank):
            _tell_of_no_groups(instance.objective.resolution)

    objective = instance.objective
    limits = instance.limits
    relaxed = Relaxation.of(objective, limits.most_groups)
    quick = work.effort < 1 and objective.graph.link_count >= QUICK_EDGES
    wanted = work.bound and (not quick or limits.most_groups <= 2 or run.options.tol is not None)
    rounded = wanted and limits.max_groups < limits.n  # whether the search starts from the factor
    relaxation = None
    if wanted:
        with nullcontext() if run.comm.distributed else optional_proof("the relaxation"):
            relaxation = relaxed.solved(first_factor, run, rounded)
    if relaxation is None:
        relaxation = relaxed.skipped()
        rounded = False
    bounds = [counting_bound(objective, limits.most_groups), *Bound.of(relaxation)]

    if labels is None:
        finder = Finder.of(objective, limits, work.effort, run)
        known = min(bound.value for bound in bounds) if rounded else bounds[0].value
        enough = Goal(True, run.options.tol).enough(known)
        labels = finder.best(init, relaxation.factor if rounded else None, enough)
        if work.bound and not run.comm.distributed:
            labels, bounds = tightened(finder, labels, bounds, work.effort, work.exact, run)
    return Solved(instance, labels, bounds, as_ended(relaxation, run))


def as_communities(solved: Solved, work: Work, run: Run) -> Communities:
    labels = largest_first(solved.labels)
    verdict = _verdict(solved._replace(labels=labels), work, run)
    labels = solved.instance.in_users_order(labels)
    return Communities(solved.instance.nodes, labels, seconds=run.clock.elapsed(), **vars(verdict))


def largest_first(labels: Array) -> Array:
    """The same groups, numbered from the largest down, and by their first nodes among equals."""
    numbered = labels.astype(np.uint32)
    renumber(numbered, int(labels.max(initial=0)) + 1)
    by_size = np.argsort(-np.bincount(numbered), kind="stable")
    return inverse_permutation(by_size).astype(np.int64).take(numbered)


def _verdict(solved: Solved, work: Work, run: Run) -> Verdict:
    """Compute the exact value of the labels from the input's weights, and judge it."""
    instance = solved.instance
    objective = instance.objective
    value = objective(solved.labels)
    bounds = [instance.users_bound(checkable(bound, value, objective)) for bound in solved.bounds]
    goal = goal_for(objective, value, run, use_step=work.bound)
    relaxation = instance.users_relaxation(solved.relaxation)
    return goal.judge(value, bounds, relaxation, instance.as_json())


def _without_search(instance: Instance, run: Run) -> Array | None:
    """The labels, if there is nothing to search for."""
    objective = instance.objective
    limits = instance.limits
    if not objective.total_weight:
        if not run.comm.rank:
            taken = " Modularity is taken as 0." if objective.name == "modularity" else ""
            groups = "each node is a group of its own" if limits.allow_splits else "no edge decides"
            notice(f"the graph has no edges of any weight, so {groups}.{taken}")
        if objective.name == "modularity" or limits.are_absent:
            return any_partition(limits)
    return np.zeros(limits.n, np.uint32) if limits.most_groups == 1 else None


def _tell_of_no_groups(resolution: float) -> None:
    outcome = "The limits need several, so they mean little."
    if resolution == 0:
        outcome = "The answer is one group, at resolution 0. Give a number to split it anyway."
    notice(
        'resolution="auto" found no groups in this graph that chance does not explain. ' + outcome
    )
