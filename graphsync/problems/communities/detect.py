"""Communities of the highest modularity, with a proven bound on the best."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, Unpack

import numpy as np

from graphsync.distributed.bipartition import search_anywhere
from graphsync.distributed.graph import graph_rows
from graphsync.errors import InputError, notice
from graphsync.graphs.graph import Graph, as_graph
from graphsync.problems.communities.bounds.relaxation import Relaxation
from graphsync.problems.communities.bounds.stages import tightened
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.modularity import Modularity
from graphsync.problems.communities.search.budget import is_quick, new_search, starts
from graphsync.problems.communities.search.levels import renumbered
from graphsync.relaxation.graph_rows import GraphRows, links_of
from graphsync.results.partition import Partition, as_labels, check_effort
from graphsync.results.solution import Solution
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, check_flags, is_number
from graphsync.runtime.run import Run, as_ended, open_run

MOST_RESOLUTION = 1e12  # beyond it, edges vanish in the rounding of the degrees' term


@dataclass(frozen=True, eq=False, repr=False)
class Communities(Partition):
    """Groups of modularity `value`, with a proof that none of the kind asked for pass `bound`."""

    @cached_property
    def communities(self) -> list[set[Hashable]]:
        """The nodes of each label, the largest group first."""
        return self._sets(int(self.labels.max(initial=-1)) + 1)

    def __repr__(self) -> str:
        return f"Communities({self.labels.max(initial=-1) + 1:,} groups, {self._summary()})"


class Task(NamedTuple):
    """The options that define the problem."""

    weight: Hashable | None
    k: int | None
    resolution: float
    directed: bool
    min_groups: int | None
    max_size: int | None

    def as_json(self) -> dict[str, Any]:
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in self._asdict().items()}
        return {"kind": "modularity", **plain, "resolution": float(self.resolution)}


def detect_communities(
    G: Any,
    k: int | None = None,
    resolution: float = 1,
    effort: float = 1,
    *,
    weight: Hashable | None = "weight",
    directed: bool = False,
    min_groups: int | None = None,
    max_size: int | None = None,
    exact: bool = False,
    **options: Unpack[Options],
) -> Communities:
    """Partition the nodes into at most `k` groups, or into any number.

    `G` is a networkx or igraph graph, a pandas frame, an adjacency matrix or a `Graph`. Modularity,
    with its `resolution`, weights, self-loops and `directed` form, is that of networkx. Negative
    weights have a null model of their own. There are at least `min_groups` groups, of at most
    `max_size` nodes each. The answer is never worse than an `init` that is a partition.

    `effort` multiplies the work of the search and of the flow bound; 0.25 is the quick setting.
    With `exact`, work goes on until the answer is proven optimal, or until `time_limit`.

    For k=2 the default `tol` is 1e-6 on up to 2,000 edges, 1e-4 on up to 20,000, 1e-3 on up to
    500,000, and 1e-2 beyond. For other k it is 1e-3 on up to 20,000 edges, and 1e-2 beyond.
    """
    with open_run(**options) as run:
        task = Task(weight, k, resolution, directed, min_groups, max_size)
        graph, modularity, limits = _checked(G, task, effort, exact, run)
        labels, bounds, relaxation = _solve(graph, modularity, limits, effort, exact, run)
        labels = np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels]
        value = float(modularity(labels))
        verdict = _goal(modularity, run).judge(value, bounds, relaxation, task.as_json())
        return Communities(graph.nodes, labels, seconds=run.clock.elapsed(), **vars(verdict))


def verify_communities(
    G: Any,
    candidate: Any,
    k: int | None = None,
    resolution: float = 1,
    weight: Hashable | None = "weight",
    *,
    directed: bool = False,
    min_groups: int | None = None,
    max_size: int | None = None,
    exact: bool = False,
    effort: float = 1,
    **options: Unpack[Options],
) -> Verdict:
    """The verdict on groups from anywhere, by the bounds of `detect_communities`."""
    with open_run(**options) as run:
        task = Task(weight, k, resolution, directed, min_groups, max_size)
        graph, modularity, limits = _checked(G, task, effort, exact, run)
        if (labels := as_labels(candidate, graph.nodes)) is None:
            raise InputError("the candidate is no partition. Give sets, a mapping or labels.")
        if fault := limits.broken_by(labels):
            raise InputError(f"the partition has {fault}. Change that limit, or leave it out.")
        _, bounds, relaxation = _solve(graph, modularity, limits, effort, exact, run)
        value = float(modularity(labels))
        return _goal(modularity, run).judge(value, bounds, relaxation, task.as_json())


def _goal(modularity: Modularity, run: Run) -> Goal:
    return Goal(True, run.options.tol, noise=modularity.noise)


def _checked(
    G: Any, task: Task, effort: float, exact: bool, run: Run
) -> tuple[GraphRows, Modularity, Limits]:
    with run.comm.together():
        check_effort(effort)
        if not (is_number(task.resolution, Real) and 0 <= task.resolution <= MOST_RESOLUTION):
            raise InputError(
                f"resolution={task.resolution!r} is out of range: give a number from 0 to "
                f"{MOST_RESOLUTION:.0e}; above 1 it favours smaller communities"
            )
        check_flags(directed=task.directed, exact=exact)
        if run.comm.distributed:
            check_distributed(task.k, task._asdict() | {"exact": exact})
    run.comm.require_equal(effort=effort, **task._asdict())
    arcs = None
    if task.directed:
        if isinstance(G, Graph) and G.arcs is None:
            notice(
                "the graph was read as undirected, so directed=True (--directed) changes nothing. "
                "If its file has directions, keep them with read_graph(..., directed=True)."
            )
        whole = as_graph(G, task.weight, directed=True)
        A = whole.adjacency if (arcs := whole.arcs) is None else arcs
        graph = GraphRows(whole.nodes, links_of(A), A.diagonal())
    else:
        graph = graph_rows(G, task.weight, run.comm)
    modularity = Modularity.of(graph, task.resolution, arcs is not None, run.pool)
    with run.comm.together():
        if modularity.signed:
            run.comm.require_one_process("modularity with negative weights")
        return (
            graph,
            modularity,
            Limits.of(len(graph.nodes), task.k, task.min_groups, task.max_size),
        )


def check_distributed(k: int | None, options: dict[str, Any]) -> None:
    """Refuse what cannot run across ranks."""
    if k != 2:
        raise InputError(
            "across ranks, only two communities are found. Give k=2 (-k 2), or use one process."
        )
    for name in "directed", "min_groups", "max_size", "exact":
        if options[name]:
            flag = name.replace("_", "-")
            raise InputError(
                f"{name} (--{flag}) does not run across ranks. Leave it out, or use one process."
            )


def _solve(
    graph: GraphRows, modularity: Modularity, limits: Limits, effort: float, exact: bool, run: Run
) -> tuple[Array, list[Bound], Solution]:
    """(labels, the bounds, the relaxation). Under MPI, every rank gets the labels of all nodes."""
    with run.comm.together():
        init, factor = _initial(run.options.init, graph, limits)
    relaxed, goal = Relaxation.of(modularity, limits.max_groups), _goal(modularity, run)
    if is_quick(modularity, effort) and limits.max_groups > 2 and run.options.tol is None:
        relaxation = relaxed.unsolved(run)
    else:
        relaxation = relaxed.solved(problem := relaxed.problem(), factor, run)
    bounds = [*Bound.of(relaxation), modularity.counting_bound(limits.max_groups)]
    known = min(bound.value for bound in bounds)
    if not modularity.has_edges:
        if not run.comm.rank:
            placed = (
                "each node is a group of its own"
                if limits.max_groups == limits.n
                else "any groups will do"
            )
            notice(f"the graph has no edges of any weight, so {placed}. Modularity is taken as 0.")
        return np.arange(limits.n) % max(limits.max_groups, 1), bounds, relaxation
    if limits.max_groups == 1:
        return np.zeros(limits.n, np.int64), bounds, relaxation

    def search(rows: GraphRows, Y: Array, run: Run) -> Array:
        whole = modularity if rows is graph else Modularity.of(rows, modularity.resolution)
        finder = new_search(whole, limits, effort, run)
        enough = goal.enough(known) * finder.level.total
        labels = finder.finished(finder.best(starts(finder, whole, Y, init, run), enough))
        if init is not None and not limits.broken_by(init):  # the search compares in float32
            labels = max(labels, finder.finished(init.astype(np.uint32)), key=whole)
        if not graph.comm.distributed:
            improve = finder.improved if exact else None
            labels, more = tightened(whole, limits, labels, known, improve, effort, goal, run)
            bounds.extend(more)
            labels = finder.finished(labels) if exact else labels
        return labels

    if run.comm.distributed:
        labels = search_anywhere(search, graph, problem, relaxation.factor, effort, run)
        if init is not None and not limits.broken_by(init):
            labels = max(labels, init, key=modularity)
    else:
        labels = search(graph, relaxation.factor, run)
    return renumbered(labels), bounds, as_ended(relaxation, run)


def _initial(init: Any, graph: GraphRows, limits: Limits) -> tuple[Array | None, Any]:
    """(the labels, the start for the relaxation) that `init` holds; either may be None."""
    labels = None
    if isinstance(init, Partition):  # its graph may have changed since: new nodes start alone
        old = dict(zip(init.nodes, init.labels.tolist()))
        if not any(node in old for node in graph.nodes):
            raise InputError(
                "init shares no node with this graph. Leave it out, or match the labels."
            )
        labels = as_labels(
            [old.get(node, -1 - at) for at, node in enumerate(graph.nodes)], graph.nodes
        )
        init = init.relaxation
    elif init is not None and not hasattr(init, "factor") and not hasattr(init, "relaxation"):
        vector = isinstance(init, np.ndarray) and init.dtype.kind == "f" and (init % 1 > 0).any()
        if not vector and (labels := as_labels(init, graph.nodes)) is not None:
            init = None
    if labels is not None and (fault := limits.broken_by(labels)):
        notice(f"init has {fault}, so the answer may have a lower modularity than init.")
        labels = labels if labels.max() < limits.max_groups else None
    # An unsolved relaxation is a far worse start than a random one.
    unsolved = isinstance(init, Solution) and (init.factor == 1).all()
    return labels, None if unsolved else init
