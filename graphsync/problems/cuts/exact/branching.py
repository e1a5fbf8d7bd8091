"""Branch and bound for a graph of whole weights.

A branch ties one pair to the same side or to opposite ones, which leaves a cut problem with one
node fewer. It starts from its parent's factor, triangles and multipliers.
"""

import math
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count

import numpy as np

from graphsync.problems.cuts.cycles.bound import CycleBound, narrowed
from graphsync.problems.cuts.exact.subproblem import Subproblem, TriangleBound, columns_for
from graphsync.problems.cuts.objective import Edges
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

LARGEST = 2500  # nodes. One round on so many takes half a second, and its matrices 300 MB
LEAF = 18  # nodes, up to which trying all cuts takes no longer than a bound
DIVE = 500_000  # entries of X in the subproblems that a thread takes before all threads meet
OPEN_BYTES = 200_000_000  # past this, the search goes depth first, and so opens few more nodes
MOST_ROUNDS, LOOSER_TRIES = 30, 10  # at one node
# A node branches when so many more rounds, at the pace of the last, would not prune it. Work at the
# root serves all nodes.
PATIENCE, PATIENCE_AT_ROOT = 3.0, 9.0


@dataclass
class Findings:
    """What one thread has found since the threads last met. `work` counts entries of X by round."""

    target: float
    value: float
    side: Array
    open: list[Subproblem]
    work: int = 0


class Tree:
    """The search for cuts that weigh `target` or more, which is `margin` above the best so far.

    Weights are as `TriangleBound` takes them. `side` is the best cut met, and weighs `value`.
    """

    def __init__(self, edges: Edges, root: Subproblem, margin: float, run: Run) -> None:
        self.edges = Edges(edges.i.astype(np.uint32), edges.j.astype(np.uint32), edges.weights)
        self.margin, self.run, self.order, self.work = margin, run, count(), 0
        self.value, self.side, self.target = 0.0, np.zeros(len(root.Y), bool), margin
        self.heap: list[tuple[float, int, Subproblem]] = []
        self.stack, self.bytes = [root], 0

    @property
    def open_nodes(self) -> int:
        return len(self.heap) + len(self.stack)

    @property
    def bound(self) -> float:
        """No cut weighs more. Weights are whole, so what was pruned is 1 or more under `target`."""
        tops = [node.bound for node in self.stack] + [node.bound for *_, node in self.heap[:1]]
        return max([self.target - 1, *tops])

    def offer(self, side: Array) -> None:
        i, j, weights = self.edges
        if (value := float(weights[side[i] != side[j]].sum())) > self.value:
            self.value, self.side = value, side
            self.target = value + self.margin

    def advance(self) -> None:
        """Let each thread work on one of the open nodes with the largest bounds."""
        nodes = [self._pop() for _ in range(min(self.run.pool.threads, self.open_nodes))]
        for found in self.run.pool.map(self._dive, nodes):
            self.work += found.work
            if found.value > self.value:
                self.value, self.side, self.target = found.value, found.side, found.target
            for node in found.open:
                if self.stack or self.bytes > OPEN_BYTES:
                    self.stack.append(node)
                else:
                    heappush(self.heap, (-node.bound, -next(self.order), node))
                    self.bytes += _bytes(node)

    def _pop(self) -> Subproblem:
        if self.stack:
            return self.stack.pop()
        node = heappop(self.heap)[-1]
        self.bytes -= _bytes(node)
        return node

    def _dive(self, first: Subproblem) -> Findings:
        found = Findings(self.target, self.value, self.side, [first])
        while found.open and found.work < DIVE and not self.run.stopped():
            node = found.open.pop()
            if node.bound >= found.target:
                found.open += self._children(node, found, node is first)
        return found

    def _children(self, node: Subproblem, found: Findings, bounded: bool) -> list[Subproblem]:
        """None if the node is proven to hold no cut that is sought.

        Unless it is to be `bounded`, they inherit its parent's bound, which saves a proof.
        """
        relaxation, n, last = TriangleBound(self.edges, node), len(node.Y), math.inf
        if n <= LEAF:
            found.work += n * n
            self._keep(*relaxation.enumerated(), found)
            return []
        if ties := relaxation.forced():
            found.work += n
            return [node.tied(*ties)]
        patience = PATIENCE_AT_ROOT if n == len(node.literals) else PATIENCE
        for _ in range(MOST_ROUNDS):
            value, found.work = relaxation.improve(), found.work + n * n
            if value - patience * abs(last - value) > found.target:
                break
            if value < found.target and self._prunes(relaxation, value, found):
                return []
            if self.run.stopped():
                return [node]
            last = value
        self._round(relaxation, found)
        bound = relaxation.proven(found.target, LOOSER_TRIES) if bounded else math.inf
        return [] if bound < found.target else relaxation.children(min(node.bound, bound))

    def _prunes(self, relaxation: TriangleBound, value: float, found: Findings) -> bool:
        """Try the proofs that may succeed at this estimate, or else make room for the next."""
        hopeful = value + 0.8 * relaxation.barrier_gap < found.target
        if hopeful and relaxation.proven(found.target) < found.target:
            return True
        holds_best = self._round(relaxation, found)
        if holds_best and relaxation.proven(found.target, at_cut=True) < found.target:
            return True
        if value + 2 * relaxation.barrier_gap > found.target:
            relaxation.lower_barrier()
        return False

    def _round(self, relaxation: TriangleBound, found: Findings) -> bool:
        """Take a cut from the relaxation, and say whether it is as good as the best."""
        value, side = relaxation.rounded(hash((found.work,)) % len(relaxation.Y))
        self._keep(value, side, found)
        return value == found.value

    def _keep(self, value: float, side: Array, found: Findings) -> None:
        if value > found.value:
            found.value, found.side, found.target = value, side, value + self.margin


def whole_problem(edges: Edges, cycles: CycleBound, rng: np.random.Generator) -> Subproblem:
    """The root of a tree, which starts where the work on cycles has ended."""
    n = len(cycles.Y)
    literals, Y = 2 * np.arange(n, dtype=np.int32), narrowed(cycles.Y, columns_for(n), rng)
    bound = float(edges.weights[edges.weights > 0].sum())
    return Subproblem(literals, Y, *cycles.triangles(), bound)


def _bytes(node: Subproblem) -> int:
    arrays = node.literals, node.Y, node.triangles, node.multipliers
    return 1000 + sum(array.nbytes for array in arrays)
