"""Max-Cut: the public function and its result, and the entry points that QUBO models share."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from graphsync.distributed.graph import graph_rows
from graphsync.errors import notice
from graphsync.graphs.graph import Graph
from graphsync.graphs.partitions import as_labels, split_init
from graphsync.problems.cuts import stages
from graphsync.problems.cuts.incumbent import Incumbent
from graphsync.problems.cuts.objective import Objective, refuse_subnormal
from graphsync.problems.cuts.search.samples import (
    SampledPartition,
    check_samples,
    ranked_cuts,
    time_kept_for,
)
from graphsync.relaxation.graph_rows import GraphRows
from graphsync.results.partition import check_effort, check_two_sides
from graphsync.results.verdict import Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, check_flags
from graphsync.runtime.run import Run, open_run


@dataclass(frozen=True, eq=False, repr=False)
class Cut(SampledPartition):
    """A cut of weight `value`, with a proof that none weighs more than `bound`.

    `labels[k]` is 0 or 1, the side of `nodes[k]`. The first node is always on side 0.
    """

    label_name = "side"

    @cached_property
    def partition(self) -> tuple[set[Hashable], set[Hashable]]:
        """The nodes on side 0, and those on side 1."""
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

    A graph of small treewidth, as many real sparse graphs are, is solved exactly. For any other
    graph the cut comes from simulated annealing, and the bound from a semidefinite relaxation.

    Args:
        G: A networkx or igraph graph, a table of edges, a symmetric adjacency matrix, or what
            `read_graph` returns. Weights may be negative.
        effort: A multiplier of the work of the search.
        weight: The edge attribute that holds the weights. With None, every edge weighs 1.
        exact: Whether to go on until the cut is proven optimal, or until `time_limit` or Ctrl-C.
        samples: The most distinct cuts to return in `result.samples`.
        **options: The common options. `init` may be an earlier result or a cut, and the answer is
            never worse than it. `tol` is the relative gap to which the relaxation is solved. Its
            default is 1e-6 on up to 10,000 edges, and looser on larger graphs.

    Returns:
        The best cut found, its weight, and a proven bound on the weight of any cut.

    Example:
        >>> cut = max_cut(networkx.petersen_graph())
        >>> cut.value, cut.optimal
        (12.0, True)
    """
    with open_run(**options) as run:
        check_search(effort, exact, run)
        check_samples(samples, run.comm)
        run.comm.require_equal(weight=weight)
        graph = graph_rows(G, weight, run.comm)
        refuse_subnormal(graph.links.data, run.comm)
        _notice_loops(graph)
        with run.comm.together():
            start, init = split_init(run.options.init, graph.nodes, two_sides=True)
        objective = Objective.of(graph)
        sides, incumbent = best_cuts(objective, effort, exact, start, init, samples, run)
        rows = (sides != sides[:, :1]).astype(np.int64)
        values = [objective.gain(row) for row in rows]
        verdict = incumbent.verdict(values[0], {"kind": "cut", "weight": weight}, run)
        return Cut(
            graph.nodes,
            rows[0],
            seconds=run.clock.elapsed(),
            samples=rows,
            sample_values=np.array(values, float),
            **vars(verdict),
        )


def verify_cut(graph: Graph, candidate: Any, **options: Unpack[Options]) -> Verdict:
    """The verdict on a cut from elsewhere."""
    with open_run(**options) as run:
        objective = Objective.of(GraphRows.of(graph))
        labels = as_labels(candidate, graph.nodes)
        assert labels is not None
        check_two_sides(labels)
        refuse_subnormal(objective.graph.links.data)
        _notice_loops(objective.graph)
        init = split_init(run.options.init, graph.nodes, two_sides=True).factor
        return bounds_for(objective, labels, init, run).verdict(objective.gain(labels), None, run)


def check_search(effort: float, exact: bool, run: Run) -> None:
    """Check the arguments that all searches for a cut have."""
    with run.comm.together():
        check_effort(effort)
        check_flags(exact=exact)
        if exact:
            run.comm.require_one_process("exact=True")
    run.comm.require_equal(effort=effort)


def best_cuts(
    objective: Objective,
    effort: float,
    exact: bool,
    start: Array | None,
    init: Any,
    samples: int,
    run: Run,
) -> tuple[Array, Incumbent]:
    """(up to `samples` distinct cuts as rows, the best first; the bounds that were proven).

    The best cut is no worse than the labels `start`. The relaxation starts from `init`. The caller
    turns the best cut into the user's answer, and passes that answer's value to `verdict`.
    """
    incumbent = Incumbent(objective, run, init)
    if start is not None:
        incumbent.offer(start)
    with time_kept_for(samples, run.clock):
        stages.solve(incumbent, effort, exact, run)
    return ranked_cuts(objective, incumbent.side, samples, effort, run), incumbent


def bounds_for(objective: Objective, labels: Array, init: Any, run: Run) -> Incumbent:
    """The bounds of a default solve, which skips its search in favour of the cut `labels`."""
    incumbent = Incumbent(objective, run, init)
    incumbent.offer(labels)
    stages.solve(incumbent, 1, False, run, searches=False)
    return incumbent


def _notice_loops(graph: GraphRows) -> None:
    """Weights on the diagonal suggest a QUBO model. The loops of an unweighted graph do not."""
    comm = graph.comm
    loops = graph.loops[graph.loops != 0]
    count = int(comm.allreduce(len(loops)))
    if not count:
        return
    is_weighted = bool((loops != 1).any() or (graph.links.data != 1).any())
    if comm.allreduce_max(is_weighted) and not comm.rank:
        notice(
            f"the weights on the diagonal ({count:,} self-loops) were left out, since no cut "
            "crosses them. If they are linear terms or fields, use `graphsync qubo` (solve_qubo, "
            "solve_ising)."
        )
