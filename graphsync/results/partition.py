"""What cuts and communities share: a partition, by a search that follows a relaxation."""

import math
from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.results.result import Result
from graphsync.results.solution import Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import ONE_PROCESS, Communicator
from graphsync.runtime.options import is_number
from graphsync.runtime.run import Run

CHUNK = 1 << 18  # weights at a time, so that no temporary is as large as the graph
MOST_EFFORT = 1e9  # months of work; the bound only keeps counts of it within integers


@dataclass(frozen=True, eq=False, repr=False)
class Partition(Result):
    """`labels[i]` is the group of `nodes[i]`. No partition has a value above `bound`."""

    nodes: Sequence[Hashable]
    labels: Array
    value: float
    bound: float
    gap: float
    optimal: bool
    seconds: float
    relaxation: Solution

    def _sets(self, count: int) -> list[set[Hashable]]:
        sets: list[set[Hashable]] = [set() for _ in range(count)]
        for node, label in zip(self.nodes, self.labels.tolist()):
            sets[label].add(node)
        return sets

    def _summary(self) -> str:
        numbers = f"value={self.value:.9g}, bound={self.bound:.9g}, gap={self.gap:.2g}"
        return f"{numbers}, optimal={self.optimal}"


def as_labels(candidate: Any, nodes: Sequence[Hashable]) -> Array | None:
    """Each node's group, numbered from 0 as they come; None if the candidate is no partition."""
    if isinstance(candidate, Partition):
        candidate = dict(zip(candidate.nodes, candidate.labels.tolist()))
    if isinstance(candidate, Set):
        candidate = candidate, set(nodes) - candidate
    if isinstance(candidate, list | tuple) and candidate and isinstance(candidate[0], Set):
        sides = {node: k for k, side in enumerate(candidate) for node in side}
        if len(sides) < sum(map(len, candidate)):
            twice = next(v for k, side in enumerate(candidate) for v in side if sides[v] != k)
            raise InputError(f"node {twice!r} is on both sides, or in two groups. Keep it in one.")
        candidate = sides
    if isinstance(candidate, Mapping):
        for node in nodes:
            if node not in candidate:
                raise InputError(f"the partition leaves out node {node!r}. Give each node a side.")
        if len(candidate) > len(nodes):
            stranger = next(iter(candidate.keys() - set(nodes)))
            raise InputError(f"the partition has node {stranger!r}, and the problem has not.")
        candidate = np.fromiter((candidate[node] for node in nodes), object, len(nodes))
    try:
        labels = np.asarray(candidate)
    except ValueError:
        return None
    if labels.ndim != 1:
        return None
    if len(labels) != len(nodes):
        raise InputError(
            f"the partition has {len(labels)} labels for {len(nodes)} nodes. Give one for each "
            "node, in their order."
        )
    if (labels != labels).any():
        raise InputError("the partition has a NaN for a label. Give each node a group.")
    numbers: dict[Any, int] = {}
    try:
        return np.array([numbers.setdefault(x, len(numbers)) for x in labels.tolist()], np.int64)
    except TypeError:
        raise InputError(
            "a label of the partition is not hashable. Give numbers or names."
        ) from None


def check_two_sides(labels: Array) -> None:
    if labels.max(initial=0) > 1:
        raise InputError(
            f"the partition has {labels.max() + 1} different labels. Give a cut's two sides, or "
            'judge groups with objective="modularity".'
        )


def common_step(weights: Array, comm: Communicator = ONE_PROCESS) -> float:
    """The greatest common divisor of all ranks' weights if they are whole numbers, or else zero."""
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
    if not (is_number(effort, Real) and 0 < effort <= MOST_EFFORT):
        raise InputError(
            f"effort={effort!r} is out of range: give a positive number up to {MOST_EFFORT:.0e}, "
            "such as 10 for ten times the usual search"
        )


def tol_by_size(edges: int, rule: Sequence[tuple[float, float]]) -> float:
    """The tolerance of the first (most edges, tolerance) of `rule` that covers `edges`."""
    return next(tol for most, tol in rule if edges <= most)


def seconds_left(run: Run, stage: str | None) -> float:
    """The time that a search has, none after Ctrl-C. A `stage` is shown as progress."""
    if stage:
        run.progress.report(stage)
    return -math.inf if run.clock.interrupted else run.clock.remaining()


def as_ended(relaxation: Solution, run: Run) -> Solution:
    """The relaxation, whose status also tells of a Ctrl-C that came during the search."""
    interrupted = run.stopped() == "interrupted"
    return replace(relaxation, status="interrupted") if interrupted else relaxation
