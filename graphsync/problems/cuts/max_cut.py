"""Max-Cut: the relaxation of Goemans and Williamson for the bound, annealing for the cut."""

from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from graphsync.distributed.bipartition import search_anywhere
from graphsync.distributed.graph import graph_rows
from graphsync.errors import InputError, notice
from graphsync.graphs.graph import Graph
from graphsync.linalg.components import components
from graphsync.problems.cuts.incumbent import RELAXATION_TIME, ROUGH, Bracket
from graphsync.problems.cuts.objective import Objective
from graphsync.problems.cuts.search.samples import (
    SampledPartition,
    check_samples,
    ranked_cuts,
    time_kept_for,
)
from graphsync.problems.cuts.search.search import search_cut
from graphsync.problems.cuts.stages import tighten
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.relaxation.relax import relax
from graphsync.results.partition import (
    as_labels,
    check_effort,
    check_two_sides,
)
from graphsync.results.verdict import Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, check_flags
from graphsync.runtime.run import Run, as_ended, open_run

# A relaxation that is this near to the sum of the positive weights may have a cut of them all.
NEARLY_PERFECT = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Cut(SampledPartition):
    """A cut of weight `value`, with a proof that none weighs more than `bound`."""

    @cached_property
    def partition(self) -> tuple[set[Hashable], set[Hashable]]:
        """The nodes labelled 0, which include the first, and those labelled 1."""
        first, second = self._sets(2)
        return first, second

    def __repr__(self) -> str:
        return f"Cut({self._summary()})"


def max_cut(
    G: Any,
    effort: float = 1,
    *,
    weight: Hashable | None = "weight",
    exact: bool = False,
    samples: int = 1,
    **options: Unpack[Options],
) -> Cut:
    """Split the nodes in two so that the edges between the sides weigh the most.

    `G` is a networkx graph, an adjacency matrix or a `Graph`; weights may be negative. `effort`
    multiplies the work of the search. With `exact`, work goes on until the cut is proven optimal,
    or until `time_limit` or Ctrl-C. The default `tol` is 1e-6 on up to 10,000 edges, 5e-5 on up
    to 100,000, 8e-4 on up to 500,000, and 9e-3 beyond. `samples` is the most distinct cuts to
    return in `result.samples`.
    """
    with open_run(**options) as run:
        check_search(effort, exact, run)
        check_samples(samples, run.comm)
        run.comm.require_equal(weight=weight)
        graph = graph_rows(G, weight, run.comm)
        _notice_loops(graph)
        with run.comm.together():
            start, init = _starts(run.options.init, graph.nodes)
        task = {"kind": "cut", "weight": weight}
        objective = Objective.of(graph)
        sides, verdict = best_cut(objective, effort, exact, start, init, task, run, samples)
        rows = (sides != sides[:, :1]).astype(np.int64)
        values = np.array([verdict.value, *map(objective.gain, rows[1:])])
        return Cut(
            graph.nodes,
            rows[0],
            seconds=run.clock.elapsed(),
            samples=rows,
            sample_values=values,
            **vars(verdict),
        )


def verify_cut(graph: Graph, candidate: Any, **options: Unpack[Options]) -> Verdict:
    """The verdict on a bipartition from anywhere."""
    with open_run(**options) as run:
        objective, labels = Objective.of(GraphRows.of(graph)), as_labels(candidate, graph.nodes)
        assert labels is not None
        check_two_sides(labels)
        _notice_loops(objective.graph)
        init = _starts(run.options.init, graph.nodes)[1]
        return judge_cut(objective, labels, init, run)


def judge_cut(objective: Objective, labels: Array, init: Any, run: Run) -> Verdict:
    """The verdict on the cut `labels`. The relaxation starts from `init`."""
    problem, tol = objective.relaxation()
    tol = tol if objective.terms is None else max(tol, ROUGH)
    relaxation = relax(problem, run, tol, init=init)
    bracket = Bracket(objective, relaxation, run)
    bracket.offer(labels)
    tighten(bracket, 1, False, run)
    return bracket.verdict(labels, bracket.relaxation, None)


def check_search(effort: float, exact: bool, run: Run) -> None:
    with run.comm.together():
        check_effort(effort)
        check_flags(exact=exact)
        if exact:
            run.comm.require_one_process("exact=True")
    run.comm.require_equal(effort=effort)


def best_cut(
    objective: Objective,
    effort: float,
    exact: bool,
    start: Array | None,
    init: Any,
    task: Mapping[str, Any],
    run: Run,
    samples: int = 1,
) -> tuple[Array, Verdict]:
    """Up to `samples` distinct cuts as rows, the best first, and the verdict on the best.

    That cut is no worse than the labels `start`. The relaxation starts from `init`.
    """
    with time_kept_for(samples, run.clock):
        bracket = _solve(objective, effort, exact, start, init, run)
    sides = ranked_cuts(objective, bracket.side, samples, effort, run)
    return sides, bracket.verdict(sides[0], as_ended(bracket.relaxation, run), task)


def _solve(
    objective: Objective, effort: float, exact: bool, start: Array | None, init: Any, run: Run
) -> Bracket:
    graph, (problem, tol) = objective.graph, objective.relaxation()
    tol = tol if objective.terms is None else max(tol, ROUGH)
    relaxation = relax(problem, run, tol, init=init, time_fraction=RELAXATION_TIME)
    bracket = Bracket(objective, relaxation, run)

    def search(graph: GraphRows, Y: Array, run: Run) -> Array:
        return search_cut(graph.links, Y, effort, bracket.enough(), run, start)

    side = _perfect(objective, bracket.bound)
    if side is not None:
        bracket.offer(side)
    elif run.comm.distributed:
        bracket.offer(search_anywhere(search, graph, problem, relaxation.factor, effort, run))
    if start is not None:
        bracket.offer(start)
    if not run.comm.distributed:
        tighten(bracket, effort, exact, run, searches=side is None)
    return bracket


def _starts(init: Any, nodes: Sequence[Hashable]) -> tuple[Array | None, Any]:
    """(the two sides that `init` stands for, if any; what the relaxation can take from it)."""
    if hasattr(init, "nodes") and getattr(init, "labels", None) is not None:
        # An earlier result may be for a graph that has since gained or lost nodes.
        earlier = dict(zip(init.nodes, (init.labels != init.labels[:1]).tolist()))
        return np.array([earlier.get(node, False) for node in nodes], np.int64), init
    listed = isinstance(init, list | tuple) and len(init) > 0
    if isinstance(init, Mapping | Set) or (listed and isinstance(init[0], Set)):
        labels = as_labels(init, nodes)
        assert labels is not None
        if labels.max(initial=0) > 1:
            raise InputError(f"init has {labels.max() + 1} different labels. Give a cut's two.")
        return labels, None
    flat = np.ndim(init[0]) == 0 if listed else np.ndim(init) == 1
    if flat and len(init) == len(nodes) and len(set(init)) <= 2:
        return as_labels(init, nodes), None
    return None, init


def _notice_loops(graph: GraphRows) -> None:
    """Weights on the diagonal suggest a QUBO. The loops of an unweighted graph do not."""
    comm, loops = graph.comm, graph.loops[graph.loops != 0]
    if not (count := int(comm.allreduce(len(loops)))):
        return
    if (
        comm.allreduce_max(bool((loops != 1).any() or (graph.links.data != 1).any()))
        and not comm.rank
    ):
        notice(
            f"the weights on the diagonal ({count:,} self-loops) were left out, since no cut "
            "crosses them. If they are linear terms or fields, use `graphsync qubo` (solve_qubo, "
            "solve_ising)."
        )


def _perfect(objective: Objective, bound: float) -> Array | None:
    """The sides of a cut of all positive edges and no negative one, if there is such a cut.

    A search would leave long paths with a few faults. Each node has a copy on either side, and
    each edge joins the copies that satisfy it; a node's copies must not be connected.
    """
    graph, most = objective.graph, objective.positive_weight()
    if bound < objective.plus_constant(most * (1 - NEARLY_PERFECT)):
        return None
    A, n = graph.links, len(graph.nodes)
    rows = np.repeat(np.arange(n)[graph.own], np.diff(A.indptr))
    ends = A.indices + n * (A.data > 0)
    source, target = np.r_[rows, rows + n], np.r_[ends, (ends + n) % max(2 * n, 1)]
    left, right = components(2 * n, source, target, comm=graph.comm).reshape(2, n)
    return None if (left == right).any() else left < right
