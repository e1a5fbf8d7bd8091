"""Nested communities, in which every group that is too large is split into its own communities.

The top level is an ordinary partition. Below it, each group above `max_size` is taken as a graph of
its own, with its own degrees and its own null model, and is partitioned by modularity. This repeats
until no group is too large. GraphRAG builds its summaries on such a hierarchy.

All oversized groups of a level are split in one search. The edges between them are dropped, and the
volumes of each group's nodes are scaled by that group's own total weight. A node only ever joins a
neighbour, so the groups do not affect each other.

Some graphs, such as a clique or a star, are best left in one piece. These get a second search, with
`max_size` as a limit.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import repeat
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.communities.detect import (
    Communities,
    Work,
    as_communities,
    largest_first,
    solve,
)
from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search.budget import new_search
from graphsync.problems.communities.search.kernels.graphs import LevelEdges, NullModel
from graphsync.problems.communities.search.levels import Level, labels_of_parts
from graphsync.problems.communities.search.steps import never
from graphsync.problems.communities.task import Instance, Task
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, for_one_process, is_number
from graphsync.runtime.run import Run, as_ended, open_run

if TYPE_CHECKING:
    import pandas

# A hierarchy takes one search for each level, so at effort 1 each of them has the quick setting.
LEVEL_EFFORT = 0.25
CAPPED_EFFORT = 0.05  # for the second search, whose graphs have no communities to find


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchy:
    """Nested partitions of a graph's nodes.

    Attributes:
        nodes: The graph's nodes.
        levels: An array of labels for each level, in the order of `nodes`, the coarsest first. Each
            level refines the one before it, and numbers its groups from the largest down.
        top: The first level as a `Communities`, with its modularity.
        seconds: The time that the call took.
    """

    nodes: Sequence[Hashable]
    levels: list[Array]
    top: Communities = field(repr=False)
    seconds: float

    def to_pandas(self) -> "pandas.DataFrame":
        """The labels as a frame that is indexed by node, with columns level_0, level_1, ..."""
        import pandas

        index = pandas.Index(list(self.nodes), name="node", tupleize_cols=False)
        return pandas.DataFrame(self.columns(), index=index, copy=True)

    def columns(self) -> dict[str, Array]:
        """Each level's labels, under the name that they have in a frame or a file."""
        return {f"level_{depth}": labels for depth, labels in enumerate(self.levels)}

    def __repr__(self) -> str:
        counts = ", ".join(str(labels.max(initial=-1) + 1) for labels in self.levels)
        return f"Hierarchy({len(self.nodes):,} nodes, in levels of {counts} groups)"


def community_hierarchy(
    G: Any,
    max_size: int,
    *,
    resolution: float | Literal["auto"] = 1,
    effort: float = 1,
    weight: Hashable | None = "weight",
    **options: Unpack[Options],
) -> Hierarchy:
    """Find communities, and communities within them, until none has more than `max_size` nodes.

    Args:
        G: A graph, in any form that `detect_communities` takes.
        max_size: The most nodes in a group of the last level.
        resolution: The resolution of every level. "auto" chooses it for the top level, and uses 1
            below that.
        effort: Scales the work of each level's search.
        weight: The edge attribute that holds the weights, or None to ignore them.
        **options: The common options, such as `seed` and `threads`. `init` starts the top level.

    Returns:
        A `Hierarchy`. Even after a time limit or Ctrl-C, its last level meets `max_size`.

    Example:
        >>> tree = community_hierarchy(networkx.karate_club_graph(), max_size=5)
        >>> int(numpy.bincount(tree.levels[-1]).max()) <= 5
        True
    """
    if not (is_number(max_size, Integral) and max_size >= 1):
        raise InputError(f"max_size={max_size!r} is out of range: give a whole number from 1")
    task = Task(weight, resolution=resolution)
    with open_run(**for_one_process(options, "community_hierarchy")) as run:
        Work(effort).check(run)
        work = Work(LEVEL_EFFORT * effort, bound=False)
        solved = solve(Instance.of(G, task, run), work, run)
        top = as_communities(solved, work, run)
        instance = solved.instance
        levels = [top.labels]
        if np.bincount(top.labels).max(initial=0) > max_size:
            lower_resolution = 1.0 if task.is_automatic else float(resolution)
            splitter = Splitter(instance.objective, lower_resolution, work.effort, run)
            labels = instance.in_sorted_order(top.labels)
            while np.bincount(labels).max() > max_size:
                labels = splitter.next_level(labels, int(max_size))
                levels.append(instance.in_users_order(labels))
        top = replace(top, relaxation=as_ended(top.relaxation, run))
        return Hierarchy(instance.nodes, levels, top, run.clock.elapsed())


class Splitter:
    """Splits the oversized groups of one level after another.

    It keeps only the nodes that are still in such groups, and the edges inside those groups, so the
    lower levels cost less and less.
    """

    def __init__(self, objective: Objective, resolution: float, effort: float, run: Run) -> None:
        self.resolution = resolution
        self.effort = effort
        self.run = run
        self.level = Level.of(objective)
        self.nodes = np.arange(objective.n)  # for each node of `level`, its number in the graph
        unit = float(objective.scale) / self.level.scale
        self.loops = np.maximum(objective.graph.loops / unit, 0)

    def next_level(self, labels: Array, max_size: int) -> Array:
        """The labels after each group above `max_size` has been split."""
        oversized = (np.bincount(labels) > max_size).take(labels.take(self.nodes))
        self.level = self._inside(self.level, self.nodes, labels, oversized)
        self.nodes = self.nodes[oversized]
        parents = labels.take(self.nodes)
        children = self._search(self.level, Limits.of(len(self.nodes)), self.effort)

        count = int(children.max()) + 1
        unsplit = (np.bincount(labels_of_parts(parents, children, count)) == 1).take(parents)
        if unsplit.any():
            level = self._inside(self.level, self.nodes, labels, unsplit)
            children[unsplit] = count + self._search(
                level, Limits.of(len(level), max_size=max_size), CAPPED_EFFORT
            )

        new = labels.copy()
        new[self.nodes] = len(labels) + children
        return largest_first(new)

    def _search(self, level: Level, limits: Limits, effort: float) -> Array:
        search = new_search(level, limits, effort, self.run)
        search.overdue = never  # a level that was cut short would split the groups into fragments
        return search.finished(search.best(repeat(level.singletons())))

    def _inside(self, level: Level, nodes: Array, labels: Array, kept: Array) -> Level:
        """The level of the `kept` ones among `nodes`, in which each group is a graph of its own."""
        indptr, indices, weights = level.edges
        # A dropped node has the group −1 as a column and −2 as a row, so none of its edges match.
        groups = np.where(kept, labels.take(nodes), -1).astype(np.int32)
        lengths: Array = np.diff(indptr.view(np.int64))
        inside = np.repeat(np.where(kept, groups, -2), lengths) == groups.take(indices)
        entries = np.flatnonzero(inside)
        ends = np.searchsorted(entries, indptr.view(np.int64)[1:][kept])
        new_number = (np.cumsum(kept) - 1).astype(np.uint32)
        new_indptr: Array = np.append(0, ends)
        edges = LevelEdges(
            new_indptr.view(np.uint64),
            new_number.take(indices.take(entries)),
            weights.take(entries),
        )

        # The null model of each group has the degrees and the total weight of that group alone.
        groups = groups[kept]
        lengths = np.diff(new_indptr)
        rows = np.repeat(np.arange(len(groups)), lengths)
        degrees = np.bincount(rows, np.maximum(edges.weights, 0), len(groups))
        degrees += self.loops.take(nodes[kept])
        totals = np.bincount(groups, degrees)
        volume = degrees * np.sqrt(self.resolution / np.where(totals > 0, totals, 1)).take(groups)
        null = NullModel(np.ones(1), volume[:, None], np.ones(len(groups), np.int32))
        total_weight = float(np.abs(edges.weights).sum(dtype=float)) or 1.0
        # The qualities of partitions are only compared with each other, so a constant is harmless.
        one_group = total_weight - float(volume.sum()) ** 2
        level = replace(level, edges=edges, null=null, entries=len(entries))
        return replace(level, total_weight=total_weight, one_group=one_group)
