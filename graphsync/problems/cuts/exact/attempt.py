"""One attempt to bound a part by relaxations, on weights that are rounded against its best cut.

The plain relaxation comes first, then ever more rounds of odd cycles while they gain, and then
branch and bound, which starts from the cycles' factor and multipliers. `part.py` explains the
rounding.
"""

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from graphsync.problems.cuts.cycles import schedule
from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.exact.branching import LARGEST, SearchTree, whole_problem
from graphsync.problems.cuts.exact.subproblem import TOTAL_BITS
from graphsync.problems.cuts.incumbent import ROOM_BY_LANCZOS, Incumbent, briefly
from graphsync.problems.cuts.integer_graph import IntegerGraph
from graphsync.problems.cuts.objective import Objective, as_rows
from graphsync.problems.cuts.precision import Precision
from graphsync.problems.cuts.proof_steps import ProofStep, Rule, coarsening_step, cycle_step, step
from graphsync.problems.cuts.search.search import search_cut
from graphsync.results.result import Bound
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

Show = Callable[[str, int | None], None]  # takes the stage, and the open nodes of a tree

BRANCHED_AT_ONCE = 150  # nodes, up to which the tree's triangles do the work of cycles faster
SEARCH_TIME = 0.5  # of the time left, so that the search leaves some for the cycles
# While the tree grows, a search for a better cut is run each time that its work doubles. The first
# has this effort, and each waits until the tree has taken about ten times as long as it will.
FIRST_EFFORT = 0.25
WORK_PER_EFFORT = 3000  # the tree's work for each edge, per unit of effort
# Nominal seconds of one unit of the tree's work, and of one round of cycles on one edge.
WORK_SECONDS = 5e-8
ROUND_SECONDS = 4e-6

# What the checker needs for its own rounding where it can factor the matrix, as a fraction of the
# weights and the dual.
ROOM_IF_FACTORED = 5e-11


class Piece(NamedTuple):
    """A piece of work that has just been done."""

    stage: str
    open_nodes: int | None
    seconds: float


class Attempt:
    """Bounds on a graph whose weights are cut to so many `bits` in all, against the cut `side`.

    Attributes:
        incumbent: The best cut for the rounded weights, and all bounds but the tree's.
        is_exact: Whether no weight had to be rounded.
    """

    def __init__(
        self, graph: IntegerGraph, side: Array, bits: int, tolerance: int, run: Run
    ) -> None:
        self.run = run
        self.coarse = graph.coarsened(side, bits, TOTAL_BITS)
        self.first_step = coarsening_step(self.coarse, side)
        self.is_exact = not self.coarse.dropped_bits
        self.graph = self.coarse.graph
        self.step = self.graph.step
        # A cut is sought only if it beats the best by this much.
        self.margin = max(self.step, int(tolerance / self.coarse.unit))
        self.links = self.graph.symmetric(self.graph.weights.astype(float))
        precision = Precision(0, Fraction(self.margin), 0.0)
        self.incumbent = Incumbent(Objective(as_rows(self.links), precision), run)
        self.incumbent.offer(side)
        self.tree: SearchTree | None = None

    def relax(self, factor: Array | None, tol: float) -> None:
        """Solve the relaxation, from `factor` if there is one. This must come first."""
        self.incumbent.init = factor
        self.incumbent.relax(self.run, tol)
        self.cycles = CycleBound(self.links, self.incumbent.factor, self.run)

    def improve_briefly(self, effort: float) -> None:
        """Search for a cut and run a few rounds of odd cycles, as a default solve does."""
        with self.run.clock.until(self.run.clock.after(SEARCH_TIME)):
            self._search(effort)
        with briefly(self.run):
            self.incumbent.sharpen(self.run)
        if not (self.incumbent.closed or self.run.stopped()):
            schedule.while_they_pay(self.cycles, self.incumbent, effort, self.run)

    def pieces_of_work(self, width: float) -> Iterator[Piece]:
        """Work until the rounded problem is solved, the run is stopped, or no method is left.

        `width` is that of the best elimination order that is known for the graph.
        """
        incumbent = self.incumbent
        n = self.graph.n
        incumbent.try_tightness(schedule.tol_for(self.margin, 2.0**TOTAL_BITS), self.run)
        if n > LARGEST or (n > BRANCHED_AT_ONCE and schedule.are_promising(self.cycles, incumbent)):
            for rounds in schedule.until_stalled(self.cycles, incumbent, self.run, n <= LARGEST):
                yield Piece("odd cycles", None, rounds * ROUND_SECONDS * len(self.graph.i))
        if n <= LARGEST and not (self._is_solved() or self.run.stopped()):
            yield from self._branch(width)

    def bound(self) -> int:
        """The best bound so far, for the true weights."""
        rounded = min(self._relaxed_bound(), self._tree_bound())
        return self.coarse.constant + math.floor(self.coarse.unit * rounded)

    def is_bound_by_tree(self) -> bool:
        return self._tree_bound() <= self._relaxed_bound()

    def risk(self) -> float:
        return 0.0 if self.is_bound_by_tree() else self.incumbent.best_bound.failure_probability

    def proof(self) -> list[ProofStep] | None:
        """The evidence for `bound`, or None if it was too large to keep."""
        if self.tree is not None and self.is_bound_by_tree():
            steps = self.tree.proof()
            return None if steps is None else [self.first_step, *steps]
        return [self.first_step, self._as_step(self.incumbent.best_bound)]

    def _is_solved(self) -> bool:
        return self._relaxed_bound() < self.incumbent.gain + self.margin

    def _branch(self, width: float) -> Iterator[Piece]:
        incumbent = self.incumbent
        root = whole_problem(self.graph, self.cycles, width, self.run.rng)
        tree = self.tree = SearchTree(self.graph, root, self.margin, self.run)
        tree.offer(incumbent.side)
        effort = FIRST_EFFORT
        while tree.open_nodes and not (self._is_solved() or self.run.stopped()):
            work = tree.work
            tree.advance()
            if tree.value > incumbent.gain:
                incumbent.offer(tree.side)
            if tree.open_nodes and tree.work > effort * WORK_PER_EFFORT * self.links.nnz:
                self._search(effort)
                tree.offer(incumbent.side)
                effort *= 2
            yield Piece("branch and bound", tree.open_nodes, WORK_SECONDS * (tree.work - work))

    def _search(self, effort: float) -> None:
        best = self.incumbent
        best.offer(search_cut(self.links, best.factor, effort, best.enough(), self.run, best.side))

    def _tree_bound(self) -> float:
        return math.inf if self.tree is None else int(self.tree.bound) // self.step * self.step

    def _relaxed_bound(self) -> float:
        """The incumbent's bound, with room for the checker, rounded down to a possible cut."""
        best = self.incumbent.best_bound
        room = 0.0
        if best.proof != "counting":
            fraction = ROOM_BY_LANCZOS if best.failure_probability else ROOM_IF_FACTORED
            room = fraction * (2.0**TOTAL_BITS + np.abs(self._dual(best)).sum())
        return math.floor(best.value + room) // self.step * self.step

    def _dual(self, bound: Bound) -> Array:
        if bound.evidence is not None:
            return bound.evidence["dual"]
        assert self.incumbent.relaxation is not None
        return np.ravel(self.incumbent.relaxation.certificate.dual)

    def _as_step(self, bound: Bound) -> ProofStep:
        if bound.proof == "counting":
            return step(Rule.COUNT)
        return cycle_step(self._dual(bound), not bound.failure_probability, bound.evidence)
