"""Solving a whole graph by variable elimination, within a budget of memory.

A `Plan` knows in advance how long it will take, so callers can compare it with other methods.
Its time is given in *nominal seconds*: a count of operations, times what one usually takes on one
core. Decisions that rest on such counts are the same in every run.

If the tables would not fit in memory, a few nodes are *fixed*: each way of placing them is tried in
turn, with all of them tied to the first (cutset conditioning; Pearl, 1988). If the bits that record
the best sides would not fit, only those of the last steps are kept. These settle some nodes, and
the elimination is repeated on the rest, which is then narrower.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from graphsync.problems.cuts.elimination import order
from graphsync.problems.cuts.elimination.order import EliminationTree
from graphsync.problems.cuts.elimination.tables import STEP_BYTES, TableLayout, Tables, entry_type
from graphsync.problems.cuts.integer_graph import IntegerGraph
from graphsync.problems.cuts.proof_steps import ProofStep, Rule, step
from graphsync.runtime import memory
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.runtime.threads import ONE_THREAD

TABLE_BYTES = 1 << 29  # the most memory for tables; the recorded choices get half as much
CACHE_BYTES = 1 << 24  # tables this small gain nothing from being smaller
NEARLY_FREE = 1.1  # the factor on the time for which a node is fixed to get nearer to that size
BYTES_PER_SECOND = 1.5e10  # of tables that are read or written, on one core
HOPELESS_SECONDS = 1e7  # a plan that takes longer is not worked out in detail

# A quick search for an order gives up at this width. A sweep or annealing may take off ten or so.
QUICK_WIDTH = 42
# The part of the tables' predicted time, or of the budget, that annealing may take in return for
# making them smaller.
ANNEALING_SHARE = 0.3
SHORTEST_ANNEALING = 2e-3  # seconds. A shorter run gains less than its own preparation costs
GAIN_PER_ANNEALING = 100  # the most that a brief annealing is expected to divide the time by


class Optimum(NamedTuple):
    """A maximum cut, and the step from which the checker can find its weight again."""

    weight: int
    side: Array
    proof: ProofStep


class Plan:
    """How to eliminate all nodes of a graph whose weights fit int64.

    Attributes:
        tree: The order, before any node is fixed. If it is not complete, the plan is hopeless.
        fixed: The nodes whose sides are enumerated.
        seconds: The nominal time of `solve`. It is infinite for a hopeless plan.
    """

    def __init__(self, graph: IntegerGraph, tree: EliminationTree) -> None:
        self.graph = graph
        self.tree = tree
        self.kind = entry_type(graph)
        self.fixed = np.zeros(0, np.int64)
        self.seconds = self._time_of(tree) if tree.is_complete else math.inf
        self.layout: TableLayout | None = None

    @property
    def is_hopeless(self) -> bool:
        return self.seconds > HOPELESS_SECONDS

    def fitted(self, most_seconds: float) -> bool:
        """Fix nodes until the tables fit in memory. Returns whether the plan is fast enough.

        More nodes are fixed while that is nearly free, as it is in a dense graph. Small tables stay
        in the cache, and each thread can have its own.
        """
        while self.seconds <= min(most_seconds, HOPELESS_SECONDS):
            self.layout = self.layout or TableLayout(self.tree)
            size = self._bytes()
            fits = size <= TABLE_BYTES and memory.fits(2 * size)
            if self.layout.tree.width <= 1 or (fits and size <= CACHE_BYTES):
                return True
            fixed, tree = self._with_one_more_fixed(self.layout.tree)
            seconds = 2.0 ** (len(fixed) - 1) * self._time_of(tree)
            if fits and seconds > min(NEARLY_FREE * self.seconds, most_seconds):
                return True
            self.fixed = fixed
            self.layout = TableLayout(tree)
            self.seconds = seconds
        return False

    def or_sweep(self, rng: np.random.Generator) -> "Plan":
        """This plan, or one that sweeps through the graph if that is faster."""
        widest = self.tree.width if self.tree.is_complete else order.WIDEST
        sweep = Plan(self.graph, order.by_sweep(self.graph, rng, widest))
        return sweep if sweep.seconds < self.seconds else self

    def improved(self, seconds: float, run: Run) -> "Plan":
        """This plan, or a faster one that annealing its order for about so long has found."""
        if not self.tree.is_complete:
            return self
        tree = order.annealed(self.graph, self.tree, seconds, run.rng, run.stopped)
        return self if tree is self.tree else Plan(self.graph, tree)

    def solve(self, known: Array, run: Run, show: Callable[[], None]) -> Optimum | None:
        """A maximum cut, or None if the run was stopped. The plan must have been `fitted`.

        If the cut `known` turns out to be one, it is returned, which can save several passes.
        """
        assert self.layout is not None
        divisor = self.graph.divisor
        graph = self.graph._replace(weights=self.graph.weights // divisor)
        proof = step(Rule.SOLVE, len(self.fixed), self.fixed, self.layout.tree.order)
        known_weight = graph.weight(known)
        side = np.zeros(graph.n, bool)
        settled = self.fixed
        weight: int | None = None
        if len(settled) > 1:
            best = self._best_sides(graph, run, show)
            if best is None:
                return None
            weight, side[settled] = best

        layout = self.layout
        while weight != known_weight:
            tables = Tables(layout, self.kind)
            recorded = tables.keep_choices(min(TABLE_BYTES, _free_bytes(tables)) / 2)
            weight = _fill(tables, graph, settled, side[settled], run, show)
            if weight is None:
                return None
            side = tables.backtrack(side)
            del tables  # frees its memory before the next pass
            settled = np.append(settled, recorded)
            if len(settled) == graph.n:
                return Optimum(divisor * weight, side, proof)
            rest = layout.tree.order[: -len(recorded)]
            layout = TableLayout(_tree_with_fixed(graph, settled, rest))
        return Optimum(divisor * known_weight, known, proof)

    def _best_sides(
        self, graph: IntegerGraph, run: Run, show: Callable[[], None]
    ) -> tuple[int, Array] | None:
        """(the weight of a maximum cut, its sides of the fixed nodes), or None after a stop."""
        layout = self.layout
        assert layout is not None
        digits = np.arange(len(self.fixed))[::-1]
        count = 2 ** (len(self.fixed) - 1)
        # If each thread can have tables of its own, the threads share out the ways to place the
        # fixed nodes. Otherwise they share the work on each large table.
        threads = min(run.pool.threads, count)
        size = threads * self._bytes()
        workers = threads if size <= TABLE_BYTES and memory.fits(2 * size) else 1
        own_run = run if workers == 1 else replace(run, pool=ONE_THREAD)
        weights = np.full(count, -1)

        def try_some(worker: int) -> None:
            tables = Tables(layout, self.kind)
            own_show = (lambda: None) if worker else show
            for code in range(worker, count, workers):
                weight = _fill(tables, graph, self.fixed, code >> digits & 1, own_run, own_show)
                if weight is None:
                    return
                weights[code] = weight

        run.pool.map(try_some, range(workers))
        return None if run.stopped() else (int(weights.max()), weights.argmax() >> digits & 1)

    def _bytes(self) -> int:
        assert self.layout is not None
        return self.layout.length * np.dtype(self.kind).itemsize

    def _time_of(self, tree: EliminationTree) -> float:
        """Each table is written once, and each of its children is read for all of its entries."""
        lengths = np.append(np.exp2(tree.sizes - 1.0), 0)
        entries = lengths.sum() + lengths[tree.parent[tree.sizes > 1]].sum()
        moved = entries * np.dtype(self.kind).itemsize + STEP_BYTES * tree.steps
        return float(moved) / BYTES_PER_SECOND

    def _with_one_more_fixed(self, tree: EliminationTree) -> tuple[Array, EliminationTree]:
        """(the fixed nodes, the tree) if the node that is in the most large bags is fixed too."""
        # Squaring the lengths lets the largest tables decide, since they need the memory.
        load = np.bincount(tree.bags, np.repeat(np.exp2(2.0 * tree.sizes), tree.sizes))
        chosen = int(load[: tree.steps].argmax())
        fixed = np.append(self.fixed, tree.nodes[chosen])
        return fixed, _tree_with_fixed(self.graph, fixed, np.delete(tree.order, chosen))


def quick_plan(
    graph: IntegerGraph, tree: EliminationTree, most_seconds: float, run: Run
) -> Plan | None:
    """A plan that takes at most so many nominal seconds, if a short search finds one."""
    plan = Plan(graph, tree)
    if tree.is_complete and ANNEALING_SHARE * plan.seconds >= SHORTEST_ANNEALING:
        plan = plan.or_sweep(run.rng)
    annealing = ANNEALING_SHARE * min(plan.seconds, most_seconds)
    if annealing >= SHORTEST_ANNEALING and plan.seconds <= GAIN_PER_ANNEALING * most_seconds:
        plan = plan.improved(annealing, run)
    return plan if plan.fitted(most_seconds) else None


def _fill(
    tables: Tables,
    graph: IntegerGraph,
    fixed: Array,
    sides: Array,
    run: Run,
    show: Callable[[], None],
) -> int | None:
    """The largest cut with the `fixed` nodes on those `sides`, or None if the run was stopped."""
    constant = 0
    if len(fixed) > 1:
        graph, constant = graph.tied(_literals(graph.n, fixed, sides), graph.n)
    gain = tables.fill(graph, run, show)
    return None if gain is None else constant + gain


def _literals(n: int, fixed: Array, sides: Array) -> Array:
    """Literals that tie all `fixed` nodes to the first. The nodes keep their numbers."""
    literals = 2 * np.arange(n)
    literals[fixed] = 2 * fixed[0] + (sides != sides[0])
    return literals


def _tree_with_fixed(graph: IntegerGraph, fixed: Array, rest: Array) -> EliminationTree:
    """The tree for the order `rest`, which serves for any sides of the `fixed` nodes."""
    # With unit weights, no edges can cancel when their ends are tied together.
    pattern = graph._replace(weights=np.ones(len(graph.i), np.int64))
    literals = _literals(graph.n, fixed, np.zeros(len(fixed), bool))
    return order.in_order(pattern.tied(literals, graph.n)[0], rest)


def _free_bytes(tables: Tables) -> float:
    """The memory that is left for choices. The system is asked only if they could be large."""
    if tables.tree.entries / 8 < memory.SMALL:
        return math.inf
    return memory.available() - tables.entries.nbytes
