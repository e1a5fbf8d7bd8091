"""From the user's graph and options to a checked instance of the problem.

The search depends on the order of the nodes. So the nodes are sorted by their labels first, and the
answer is put back into the user's order at the end. The same graph then gives the same partition,
in whatever order its edges were listed.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from types import SimpleNamespace
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from graphsync.distributed.graph import graph_rows
from graphsync.errors import InputError, notice
from graphsync.graphs.graph import Graph, as_graph
from graphsync.graphs.labelled import as_mapping, by_labels
from graphsync.graphs.partitions import Start, as_labels, label_column, split_init
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective
from graphsync.relaxation.graph_rows import GraphRows, links_of
from graphsync.results.result import Bound
from graphsync.results.solution import Solution
from graphsync.runtime.arrays import Array, inverse_permutation
from graphsync.runtime.options import check_flags, is_number
from graphsync.runtime.run import Run

OBJECTIVES = "modularity", "cpm"
MOST_RESOLUTION = 1e12  # beyond it, the edges vanish in the rounding of the null model


class Task(NamedTuple):
    """The options that define the problem. `detect_communities` describes them."""

    weight: Hashable | None = "weight"
    k: int | None = None
    resolution: float | str = 1
    directed: bool = False
    min_groups: int | None = None
    max_size: int | None = None
    min_size: int | None = None
    objective: str = "modularity"
    fixed: Mapping[Hashable, Hashable] | None = None

    @property
    def is_automatic(self) -> bool:
        """Whether the resolution is to be chosen from the graph."""
        return isinstance(self.resolution, str) and self.resolution == "auto"

    def check(self) -> None:
        """Refuse the faults that can be seen without the graph."""
        in_range = (
            is_number(self.resolution, Real) and 0 <= float(self.resolution) <= MOST_RESOLUTION
        )
        if not (in_range or self.is_automatic):
            raise InputError(
                f"resolution={self.resolution!r} is out of range: give a number from 0 to "
                f'{MOST_RESOLUTION:.0e}, or "auto". A higher one favours smaller communities.'
            )
        if not (isinstance(self.objective, str) and self.objective in OBJECTIVES):
            raise InputError(
                f'objective={self.objective!r} is unknown: give "modularity" or "cpm".'
            )
        check_flags(directed=self.directed)


@dataclass(frozen=True, eq=False)
class Instance:
    """A checked problem. Its `objective` and `limits` number the nodes in sorted order.

    Attributes:
        task: The options.
        nodes: The nodes, in the user's order.
        order: The position in `nodes` of each sorted node, or None if `nodes` needed no sorting.
        objective: What to maximise. For the resolution "auto", it starts at resolution 1.
        limits: The partitions that are allowed.
    """

    task: Task
    nodes: Sequence[Hashable]
    order: Array | None
    objective: Objective
    limits: Limits

    @classmethod
    def of(cls, G: object, task: Task, run: Run) -> "Instance":
        """Check the graph and the options. Under MPI, `G` is this rank's part of the edges."""
        with run.comm.together():
            task.check()
            if task.directed:
                run.comm.require_one_process("directed=True (--directed)")
        run.comm.require_equal(**task._replace(fixed=None)._asdict())
        graph, directed = _graph_rows(G, task, run)
        nodes = graph.nodes
        with run.comm.together():
            fixed = _fixed_labels(task.fixed, nodes)
        run.comm.require_equal(fixed=None if fixed is None else _digest(fixed))

        order = None if run.comm.distributed else _sorting(nodes)
        if order is not None:
            links = graph.links[order][:, order]
            links.sort_indices()
            graph = GraphRows([nodes[k] for k in order.tolist()], links, graph.loops[order])
            fixed = None if fixed is None else fixed[order]
        resolution = 1.0 if task.is_automatic else float(task.resolution)
        objective = Objective.of(graph, resolution, directed, task.objective, run.pool)
        with run.comm.together():
            limits = Limits.of(
                len(nodes), task.k, task.min_groups, task.max_size, task.min_size, fixed
            )
        return cls(task, nodes, order, objective, limits)

    def at_resolution(self, resolution: float) -> "Instance":
        return replace(self, objective=self.objective.at_resolution(resolution))

    def as_json(self) -> dict[str, Any]:
        """The task as it is saved for the checker, with the resolution that was used."""
        options = self.task._replace(resolution=self.objective.resolution, fixed=None)._asdict()
        saved = {k: v.item() if isinstance(v, np.generic) else v for k, v in options.items()}
        if (fixed := self.limits.fixed) is not None:
            nodes = self.objective.graph.nodes
            saved["fixed"] = [
                [nodes[i], int(fixed[i])] for i in np.flatnonzero(fixed >= 0).tolist()
            ]
        return {"kind": "modularity", **saved}

    def in_sorted_order(self, rows: Array) -> Array:
        return rows if self.order is None else rows[self.order]

    def in_users_order(self, rows: Array) -> Array:
        return rows if self.order is None else rows[inverse_permutation(self.order)]

    def users_relaxation(self, relaxation: Solution) -> Solution:
        """The solution of the relaxation, with its rows in the user's order."""
        if self.order is None:
            return relaxation
        dual = self.in_users_order(np.asarray(relaxation.certificate.dual))
        certificate = replace(relaxation.certificate, dual=dual)
        factor = self.in_users_order(relaxation.factor)
        return replace(relaxation, nodes=self.nodes, factor=factor, certificate=certificate)

    def users_bound(self, bound: Bound) -> Bound:
        """The bound, with the user's numbering in each array of evidence named "..._nodes"."""
        if self.order is None or not bound.evidence:
            return bound
        evidence = {
            name: self.order[array].astype(array.dtype) if name.endswith("_nodes") else array
            for name, array in bound.evidence.items()
        }
        return bound._replace(evidence=evidence)

    def start(self, run: Run) -> Start:
        """The option `init`, as labels in sorted order and a start for the relaxation."""
        with run.comm.together():
            labels, factor = split_init(run.options.init, self.nodes)
        if run.options.init is not None:
            run.comm.require_equal(init=None if labels is None else _digest(labels))
        if labels is not None:
            labels = self.in_sorted_order(labels)
            if (fault := self.limits.broken_by(labels)) and not run.comm.rank:
                notice(f"init has {fault}, so the answer may have a lower value than init.")
            if labels.max(initial=0) >= self.limits.max_groups:
                labels = None

        factor = getattr(factor, "relaxation", factor)
        if isinstance(factor, Solution) and factor.status == "skipped":
            factor = None  # its factor of all ones is a far worse start than a random one
        elif isinstance(factor, np.ndarray | list) and self.order is not None:
            factor = SimpleNamespace(factor=factor, nodes=self.nodes[: len(factor)])
        return Start(labels, factor)


def _graph_rows(G: object, task: Task, run: Run) -> tuple[GraphRows, bool]:
    """The checked graph, and whether its matrix holds arcs."""
    if not task.directed:
        return graph_rows(G, task.weight, run.comm), False
    if isinstance(G, Graph) and G.arcs is None:
        notice(
            "the graph was read as undirected, so directed=True (--directed) changes nothing. "
            "If its file has directions, keep them with read_graph(..., directed=True)."
        )
    graph = as_graph(G, task.weight, directed=True)
    A = graph.adjacency if graph.arcs is None else graph.arcs
    return GraphRows(graph.nodes, links_of(A), A.diagonal()), graph.arcs is not None


def _sorting(nodes: Sequence[Hashable]) -> Array | None:
    """The permutation that sorts the nodes; None if they are sorted or cannot be compared."""
    if isinstance(nodes, range) and nodes.step > 0:
        return None
    labels: list[Any] = list(nodes)
    try:
        if labels == sorted(labels):
            return None
        return np.array(sorted(range(len(labels)), key=labels.__getitem__))
    except (TypeError, ValueError):
        return None


def _fixed_labels(fixed: object, nodes: Sequence[Hashable]) -> Array | None:
    """The option `fixed` in the form that `Limits` takes, in the order of `nodes`."""
    if fixed is None:
        return None
    mapping = as_mapping(label_column(fixed, nodes), "fixed")
    if not isinstance(mapping, Mapping):
        raise InputError(
            f"fixed is a {type(fixed).__name__}. Give a mapping or a Series from node to label, "
            "such as {'alice': 0, 'bob': 1}."
        )
    if not mapping:
        return None
    position = {node: k for k, node in enumerate(mapping)}
    positions = np.array(by_labels(position, nodes, "fixed", default=-1))
    held = [node for node, k in zip(nodes, positions.tolist()) if k >= 0]
    labels = np.full(len(nodes), -1)
    labels[positions >= 0] = as_labels(mapping, held, "fixed")
    return labels


def _digest(labels: Array) -> str:
    """A short name for an array of labels, by which MPI ranks compare theirs."""
    return f"labels with the checksum {crc32(labels.astype(np.int64).tobytes()):08x}"
