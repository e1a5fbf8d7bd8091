"""One part of a cut problem, and the choice of the method that solves it.

Variable elimination has a time that is known in advance, and that a better order can shorten by
orders of magnitude. Odd cycles and branch and bound have no predictable time, but are often far
faster on wide graphs. So the methods take turns with a budget that doubles: the order is annealed,
then the bound is improved, and elimination starts as soon as it is predicted to take no more than
a few budgets. The total is then within a small factor of the time of the best method.

A bound from floating-point arithmetic cannot close a gap down to the last of 61 bits. The bounds
therefore work on weights with fewer bits, which are rounded *against* the best known cut: its edges
are rounded down, and all others up. No cut loses on the best one by that. So if that cut is optimal
for the rounded weights, it is exactly optimal for the true ones. If another cut overtakes it, the
attempt is repeated, around that cut if it is truly better, and otherwise with more bits.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from graphsync.problems.cuts.elimination.order import EliminationTree, by_minimum_degree
from graphsync.problems.cuts.elimination.plan import QUICK_WIDTH, Plan, quick_plan
from graphsync.problems.cuts.exact.attempt import Attempt, Show
from graphsync.problems.cuts.exact.subproblem import TOTAL_BITS
from graphsync.problems.cuts.incumbent import ROUGH_TOL
from graphsync.problems.cuts.integer_graph import IntegerGraph
from graphsync.problems.cuts.precision import light_weight
from graphsync.problems.cuts.proof_steps import ProofStep, Rule, step
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

# The bits that the sum of the weights keeps in successive attempts. A proof by Lanczos can resolve
# the first number, a Cholesky factorization the second, and only a complete tree the last.
ATTEMPT_BITS = 27, 32, TOTAL_BITS
LIGHT_BITS = 7  # an attempt is skipped if a light weight would keep fewer bits

FIRST_BUDGET = 0.02  # nominal seconds
ELIMINATION_BUDGETS = 4  # elimination starts once it takes no more than this many budgets
HOPELESS_DENSITY = 20  # edges per node, beyond which no order is worth searching for
# The order is annealed for a whole budget if the last annealing at least halved the tables' time,
# or if that time is within this many budgets. Otherwise it gets only the given fraction.
PROMISING_BUDGETS = 1e3
UNPROMISING_SHARE = 0.1


class Part:
    """A graph of integer weights, with its best known cut and a bound on all its cuts.

    Attributes:
        side, value: The best cut, and its weight.
        bound: No cut weighs more, except with the probability `risk`.
        tolerance: The gap that counts as closed.
        factor: A start for the relaxation, if there is one.
    """

    def __init__(self, graph: IntegerGraph) -> None:
        self.graph = graph
        self.tolerance = 0
        self.side = np.zeros(graph.n, bool)
        self.value = 0
        self.bound = graph.positive_weight
        self.risk = 0.0
        self.factor: Array | None = None
        self.eliminated = False
        self.branched = False
        # The evidence for `bound`. It is assembled only when it is asked for.
        self.proof: Callable[[], list[ProofStep] | None] = lambda: [step(Rule.COUNT)]
        self._turns: Iterator[None] = iter(())

    @property
    def closed(self) -> bool:
        return self.bound - self.value <= self.tolerance

    @cached_property
    def quick_tree(self) -> EliminationTree:
        """A first elimination order, which ends early if the graph is wide."""
        return by_minimum_degree(self.graph, QUICK_WIDTH)

    def offer(self, side: Array) -> None:
        """Keep the cut if it is better."""
        value = self.graph.weight(side)
        if value > self.value:
            self.side = side != 0
            self.value = value

    def eliminate_if_quick(self, seconds: float, run: Run, show: Callable[[], None]) -> float:
        """Solve by elimination if that takes at most so many nominal seconds. Returns its time."""
        plan = quick_plan(self.graph, self.quick_tree, seconds, run)
        if plan is None:
            return 0.0
        self._eliminate(plan, run, show)
        return plan.seconds

    def bound_briefly(self, effort: float, tol: float, run: Run) -> None:
        """Run the relaxation, the search and a few rounds of odd cycles."""
        attempt = Attempt(self.graph, self.side, TOTAL_BITS, self.tolerance, run)
        attempt.relax(self.factor, tol)
        attempt.improve_briefly(effort)
        self.factor = attempt.incumbent.factor
        self._take(attempt)

    def begin(self, seconds: float, table_seconds: float, run: Run, show: Show) -> None:
        """Prepare for `take_turn`. The times are the limits of `Parts.close`."""
        self._turns = self._all_turns(seconds, table_seconds, run, show)

    def take_turn(self) -> bool:
        """Work for one budget. Returns whether another turn could help."""
        return next(self._turns, False) is None

    def _all_turns(
        self, seconds: float, table_seconds: float, run: Run, show: Show
    ) -> Iterator[None]:
        dense = len(self.graph.i) > HOPELESS_DENSITY * self.graph.n
        plan = None if dense else Plan(self.graph, by_minimum_degree(self.graph))
        width = math.inf if plan is None or not plan.tree.is_complete else plan.tree.width
        bounding = self._bounding(width, run, show)
        budget = FIRST_BUDGET
        halved = True
        while not (self.closed or run.stopped()):
            if plan is not None and plan.seconds > budget:
                show("elimination order", None)
                before = plan.seconds
                promising = halved or before <= PROMISING_BUDGETS * budget
                annealing = budget if promising else UNPROMISING_SHARE * budget
                plan = plan.or_sweep(run.rng).improved(annealing, run)
                halved = plan.seconds < before / 2
            is_last = 2 * budget > seconds
            affordable = table_seconds
            if not is_last:
                affordable = min(affordable, ELIMINATION_BUDGETS * budget)
            if plan is not None and plan.fitted(affordable):
                self._eliminate(plan, run, lambda: show("variable elimination", None))
                return
            exhausted = not _advance(bounding, budget)
            if is_last or (exhausted and (plan is None or plan.is_hopeless)):
                return
            budget *= 2
            yield

    def _bounding(self, width: float, run: Run, show: Show) -> Iterator[float]:
        """Improve the bound by relaxations, and yield the nominal seconds of each piece of work."""
        total = self.graph.total
        light = light_weight(self.graph.weights)
        for bits in ATTEMPT_BITS:
            if bits < TOTAL_BITS and total >> bits > light / 2**LIGHT_BITS:
                continue
            while True:
                before = self.value
                attempt = Attempt(self.graph, self.side, bits, self.tolerance, run)
                attempt.relax(self.factor, ROUGH_TOL)
                for stage, open_nodes, seconds in attempt.pieces_of_work(width):
                    self._take(attempt)
                    show(stage, open_nodes)
                    yield seconds
                self._take(attempt)
                self.factor = attempt.incumbent.factor
                if self.closed or run.stopped() or attempt.is_exact:
                    return
                if self.value == before:
                    break

    def _take(self, attempt: Attempt) -> None:
        self.offer(attempt.incumbent.side)
        bound = attempt.bound()
        if bound < self.bound:
            self.bound = bound
            self.risk = attempt.risk()
            self.branched = attempt.is_bound_by_tree()
            self.proof = attempt.proof

    def _eliminate(self, plan: Plan, run: Run, show: Callable[[], None]) -> None:
        optimum = plan.solve(self.side, run, show)
        if optimum is not None:
            self.offer(optimum.side)
            self.bound = optimum.weight
            self.risk = 0.0
            self.eliminated = True
            self.branched = False
            self.proof = lambda: [optimum.proof]


def _advance(work: Iterator[float], budget: float) -> bool:
    """Go on with the work for so many nominal seconds. Returns whether any is left."""
    for seconds in work:
        budget -= seconds
        if budget <= 0:
            return True
    return False
