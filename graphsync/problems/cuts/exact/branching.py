"""Branch and bound for a graph of integer weights.

A branch ties one pair of nodes to the same side or to opposite sides, which leaves a cut problem
with one node fewer. Each such subproblem is bounded by the relaxation with triangle inequalities,
as in Biq Mac (Rendl, Rinaldi and Wiegele, 2010), but in low rank and starting from its parent's
factor, triangles and multipliers. A subproblem that has become narrow is solved by variable
elimination instead.

The open subproblem with the largest bound is taken first. Each thread dives from one of them for a
fixed amount of work before the threads meet, so a run does not depend on their timing.
"""

import math
from dataclasses import dataclass, replace
from heapq import heappop, heappush
from itertools import count

import numpy as np

from graphsync.problems.cuts import proof_steps
from graphsync.problems.cuts.cycles.bound import CycleBound, narrowed
from graphsync.problems.cuts.elimination.order import by_minimum_degree
from graphsync.problems.cuts.elimination.plan import Plan
from graphsync.problems.cuts.exact.subproblem import (
    ProofNode,
    ProvenBound,
    Subproblem,
    TriangleBound,
    columns_for,
)
from graphsync.problems.cuts.integer_graph import IntegerGraph, lift
from graphsync.problems.cuts.objective import WeightedPairs
from graphsync.problems.cuts.proof_steps import ProofStep, Rule, step
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ONE_THREAD

LARGEST = 2500  # nodes. One round on so many takes half a second, and its matrices 300 MB
OPEN_BYTES = 200_000_000  # past this, the search goes depth first, and so opens few more nodes
NODE_BYTES = 1000  # of Python's objects for one subproblem, beside its arrays
# Work is counted in entries of X, once for each round that computes them.
ROUND_WORK = 3000  # what Python adds to each round
ELIMINATION_WORK = 20_000  # what preparing an elimination takes
DIVE_WORK = 500_000  # what a thread does before all threads meet
TABLE_ENTRIES_PER_WORK = 50  # that elimination fills in the time of one unit of work

LEAF_NODES = 18  # up to so many nodes, elimination takes no longer than a bound
LEAF_WIDTH = 21  # up to this width, it takes no longer than the bounds of a few subproblems

MOST_ROUNDS = 30  # at one subproblem
# A subproblem is split when so many more rounds, at the pace of the last, would not prune it. The
# root gets more, since all subproblems profit from its triangles.
ROUNDS_AHEAD = 3.0
ROUNDS_AHEAD_AT_ROOT = 9.0
LOOSER_TRIES = 10  # to prove a bound that does not prune, each with twice the slack
# A proof is tried when the estimate is this many barrier gaps under the target. The barrier is
# lowered while the estimate is within the second number of them.
PROOF_GAPS = 0.8
LOWERING_GAPS = 2.0


@dataclass
class Dive:
    """What one thread has found since the threads last met."""

    target: float
    value: float
    side: Array
    open: list[Subproblem]
    work: int = 0
    evidence_bytes: int = 0


class SearchTree:
    """The search for cuts that weigh `target` or more, which is `margin` above the best so far.

    The absolute weights must sum to about 2**TOTAL_BITS. `side` is the best cut that was met, and
    `value` is its weight.
    """

    def __init__(self, graph: IntegerGraph, root: Subproblem, margin: float, run: Run) -> None:
        self.graph = graph
        self.edges = WeightedPairs(
            graph.i.astype(np.uint32), graph.j.astype(np.uint32), graph.weights.astype(float)
        )
        self.margin = margin
        self.run = run
        self.work = 0
        self.value = 0.0
        self.side = np.zeros(graph.n, bool)
        self.target = float(margin)
        self.stack = [root]
        self.heap: list[tuple[float, int, Subproblem]] = []
        self.heap_bytes = 0
        self.arrivals = count()
        # All evidence hangs from the root's record, so dropping that frees it.
        self.record: ProofNode | None = root.record
        self.evidence_bytes = 0

    @property
    def open_nodes(self) -> int:
        return len(self.heap) + len(self.stack)

    @property
    def bound(self) -> float:
        """No cut weighs more. Weights are whole, so what was pruned is 1 or more under `target`."""
        tops = [node.bound for node in self.stack] + [node.bound for *_, node in self.heap[:1]]
        return max([self.target - 1, *tops])

    def offer(self, side: Array) -> None:
        value = float(self.graph.weight(side))
        if value > self.value:
            self.value = value
            self.side = side
            self.target = value + self.margin

    def advance(self) -> None:
        """Let each thread dive from one of the open subproblems with the largest bounds."""
        nodes = [self._pop() for _ in range(min(self.run.pool.threads, self.open_nodes))]
        for dive in self.run.pool.map(self._dive, nodes):
            self.work += dive.work
            self.evidence_bytes += dive.evidence_bytes
            if dive.value > self.value:
                self.offer(dive.side)
            for node in dive.open:
                self._push(node)
        if self.evidence_bytes > proof_steps.MOST_BYTES:
            self.record = None

    def proof(self) -> list[ProofStep] | None:
        """The steps that prove `bound`, or None if they were too large to keep.

        The tree is cut off at the first subproblems whose own bounds are good enough.
        """
        if self.record is None:
            return None
        limit = math.floor(self.bound) + 1
        steps = []
        waiting = [self.record]
        while waiting:
            record = waiting.pop()
            if record.certificate is not None and record.certificate.bound < limit:
                steps.append(record.certificate.step)
            else:
                assert record.step is not None
                steps.append(record.step)
                waiting += reversed(record.children)
        return steps

    def _push(self, node: Subproblem) -> None:
        if self.stack or self.heap_bytes > OPEN_BYTES:
            self.stack.append(node)
        else:
            heappush(self.heap, (-node.bound, -next(self.arrivals), node))
            self.heap_bytes += _bytes(node)

    def _pop(self) -> Subproblem:
        if self.stack:
            return self.stack.pop()
        node = heappop(self.heap)[-1]
        self.heap_bytes -= _bytes(node)
        return node

    def _dive(self, first: Subproblem) -> Dive:
        dive = Dive(self.target, self.value, self.side, [first])
        while dive.open and dive.work < DIVE_WORK and not self.run.stopped():
            node = dive.open.pop()
            if node.bound >= dive.target:
                dive.open += self._children(node, dive, bounded=node is first)
                dive.evidence_bytes += node.record.bytes
        return dive

    def _children(self, node: Subproblem, dive: Dive, bounded: bool) -> list[Subproblem]:
        """What is left to do for a subproblem: nothing, if it holds no cut that is sought.

        If it is split, it proves a bound of its own only if `bounded` is set. Otherwise its
        children inherit its parent's bound, which saves a factorization.
        """
        n = len(node.Y)
        if n <= LEAF_NODES and self._eliminate(node, dive) is None:
            return []
        relaxation = TriangleBound(self.edges, node)
        if ties := relaxation.forced():
            dive.work += n
            return [node.with_forced_ties(*ties)]
        if self._prunes(relaxation, node, dive):
            return []
        if self.run.stopped():
            return [node]
        width = node.width
        if width <= LEAF_WIDTH:
            measured = self._eliminate(node, dive)
            if measured is None:
                return []
            width = measured
        self._round(relaxation, dive)
        bound = node.bound
        certificate = relaxation.certificate(dive.target, LOOSER_TRIES) if bounded else None
        if certificate is not None and certificate.bound < bound:
            node.record.certificate = certificate
            bound = certificate.bound
        return [] if bound < dive.target else relaxation.children(node.record, bound, width)

    def _eliminate(self, node: Subproblem, dive: Dive) -> float | None:
        """Solve a narrow subproblem exactly. If that was not done, returns its width."""
        graph, constant = self.graph.tied(node.literals, len(node.Y))
        tree = by_minimum_degree(graph)
        plan = Plan(graph, tree)
        if not tree.is_complete or tree.width > LEAF_WIDTH or not plan.fitted(math.inf):
            return tree.width
        optimum = plan.solve(
            np.zeros(graph.n, bool), replace(self.run, pool=ONE_THREAD), lambda: None
        )
        if optimum is None:
            return tree.width
        dive.work += ELIMINATION_WORK + int(tree.entries / TABLE_ENTRIES_PER_WORK)
        value = float(constant + optimum.weight)
        self._keep(value, lift(optimum.side, node.literals), dive)
        node.record.certificate = ProvenBound(value, optimum.proof)
        return None

    def _prunes(self, relaxation: TriangleBound, node: Subproblem, dive: Dive) -> bool:
        """Improve the bound while it may still get under the target. Returns whether it did."""
        n = len(node.Y)
        ahead = ROUNDS_AHEAD_AT_ROOT if n == self.graph.n else ROUNDS_AHEAD
        last = math.inf
        for _ in range(MOST_ROUNDS):
            estimate = relaxation.improve()
            dive.work += n * n + ROUND_WORK
            if estimate - ahead * abs(last - estimate) > dive.target:
                break
            if estimate < dive.target and (found := self._try_proofs(relaxation, estimate, dive)):
                node.record.certificate = found
                return True
            if self.run.stopped():
                break
            last = estimate
        return False

    def _try_proofs(
        self, relaxation: TriangleBound, estimate: float, dive: Dive
    ) -> ProvenBound | None:
        """Try the proofs that may succeed at this estimate, or else make room for the next."""
        if estimate + PROOF_GAPS * relaxation.barrier_gap < dive.target:
            found = relaxation.certificate(dive.target)
            if found is not None and found.bound < dive.target:
                return found
        if self._round(relaxation, dive):
            found = relaxation.certificate(dive.target, at_cut=True)
            if found is not None and found.bound < dive.target:
                return found
        if estimate + LOWERING_GAPS * relaxation.barrier_gap > dive.target:
            relaxation.lower_barrier()
        return None

    def _round(self, relaxation: TriangleBound, dive: Dive) -> bool:
        """Take a cut from the relaxation, and say whether it is as good as the best."""
        pivot = hash((dive.work,)) % len(relaxation.Y)
        value, side = relaxation.rounded(pivot)
        self._keep(value, side, dive)
        return value == dive.value

    def _keep(self, value: float, side: Array, dive: Dive) -> None:
        if value > dive.value:
            dive.value = value
            dive.side = side
            dive.target = value + self.margin


def whole_problem(
    graph: IntegerGraph, cycles: CycleBound, width: float, rng: np.random.Generator
) -> Subproblem:
    """The root of a tree, which starts where the work on cycles has ended."""
    literals = 2 * np.arange(graph.n, dtype=np.int32)
    Y = narrowed(cycles.Y, columns_for(graph.n), rng)
    bound = float(graph.positive_weight)
    record = ProofNode(certificate=ProvenBound(bound, step(Rule.COUNT)))
    return Subproblem(literals, Y, *cycles.triangles(), bound, min(width, graph.n - 1), record)


def _bytes(node: Subproblem) -> int:
    arrays = node.literals, node.Y, node.triangles, node.multipliers
    return NODE_BYTES + sum(array.nbytes for array in arrays)
