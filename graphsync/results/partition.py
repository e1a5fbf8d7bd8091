"""The result that cuts and communities share, a partition of the nodes, and their common checks."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from graphsync.errors import InputError
from graphsync.results.result import Result
from graphsync.results.solution import Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.options import is_number

if TYPE_CHECKING:
    import pandas

# Weights are examined this many at a time, so that no temporary array is as large as the graph.
CHUNK = 1 << 18
# This much effort would take months. The limit only keeps the counts of work within integers.
MOST_EFFORT = 1e9


@dataclass(frozen=True, eq=False, repr=False)
class Partition(Result):
    """A group for each node, with a proven bound on the value of every other partition.

    Attributes:
        nodes: The graph's nodes.
        labels: The number of each node's group, in the order of `nodes`.
        value: The objective of this partition.
        bound: No partition has a better value.
        gap: The relative distance between `value` and `bound`.
        optimal: Whether this partition is proven to be a best one.
        seconds: The time that the call took.
        relaxation: The solution of the semidefinite relaxation.
    """

    nodes: Sequence[Hashable]
    labels: Array
    value: float
    bound: float
    gap: float
    optimal: bool
    seconds: float
    relaxation: Solution

    # What `to_pandas`, GEXF and GraphML call the label of a node.
    label_name: ClassVar[str] = "label"

    @cached_property
    def membership(self) -> dict[Hashable, int]:
        """The label of each node, as `networkx.set_node_attributes` takes it."""
        return dict(zip(self.nodes, self.labels.tolist()))

    def to_pandas(self) -> "pandas.Series":
        """The labels as a pandas Series that is indexed by node.

        Returns:
            A Series named "side" for a cut, and "community" for communities. `verify` and the
            option `init` accept it in any order.

        Example:
            >>> people["community"] = detect_communities(G).to_pandas()  # doctest: +SKIP
        """
        import pandas

        index = pandas.Index(list(self.nodes), name="node", tupleize_cols=False)
        return pandas.Series(self.labels, index=index, name=self.label_name, copy=True)

    def _sets(self, count: int) -> list[set[Hashable]]:
        sets: list[set[Hashable]] = [set() for _ in range(count)]
        for node, label in zip(self.nodes, self.labels.tolist()):
            sets[label].add(node)
        return sets

    def _summary(self) -> str:
        numbers = f"value={self.value:.9g}, bound={self.bound:.9g}, gap={self.gap:.2g}"
        return f"{numbers}, optimal={self.optimal}"


def check_two_sides(labels: Array) -> None:
    """Refuse labels, numbered from 0, that form more than two groups."""
    if labels.max(initial=0) > 1:
        raise InputError(
            f"the partition has {labels.max() + 1} different labels. Give a cut's two sides, or "
            'judge groups with objective="modularity".'
        )


def common_step(weights: Array, comm: Communicator = ONE_PROCESS) -> float:
    """The greatest common divisor of the weights on all ranks, or 0 if any is not an integer.

    The values of any two partitions then differ by a multiple of this step, so a bound can be
    rounded down to the next such value.
    """
    divisor = 0
    for at in range(0, len(weights), CHUNK):
        part = weights[at : at + CHUNK]
        if not np.array_equal(part, np.rint(part)):
            divisor = -1
            break
        if divisor != 1:
            divisor = math.gcd(divisor, *map(int, np.unique(part).tolist()))
    divisors = comm.allgather(divisor)
    return 0.0 if min(divisors) < 0 else float(math.gcd(*divisors) or 1)


def check_effort(effort: float) -> None:
    """Refuse a value of the option `effort` that is not a positive number in range."""
    if not (is_number(effort, Real) and 0 < effort <= MOST_EFFORT):
        raise InputError(
            f"effort={effort!r} is out of range: give a positive number up to {MOST_EFFORT:.0e}, "
            "such as 10 for ten times the usual search"
        )


def tol_by_size(edges: int, rule: Sequence[tuple[float, float]]) -> float:
    """The default tolerance for a graph of this size.

    `rule` lists pairs of an edge count and the tolerance for graphs of up to that count.
    """
    return next(tol for most, tol in rule if edges <= most)
