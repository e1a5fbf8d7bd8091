"""Solving a cut problem by its blocks: what is left of it after the exact reductions."""

import math
from collections.abc import Callable
from fractions import Fraction

from graphsync.problems.cuts.cycles.bound import CycleBound
from graphsync.problems.cuts.cycles.schedule import are_promising, until_stalled, while_they_pay
from graphsync.problems.cuts.exact.biconnected import Block
from graphsync.problems.cuts.exact.branching import LARGEST, Tree, whole_problem
from graphsync.problems.cuts.incumbent import ROUGH, Bracket
from graphsync.problems.cuts.objective import Edges, Objective, as_rows, inner_run
from graphsync.problems.cuts.reductions import Reduction
from graphsync.problems.cuts.search.search import search_cut
from graphsync.relaxation.relax import relax
from graphsync.results.verdict import Bound
from graphsync.runtime.run import Run

# Trying all cuts of so many nodes takes a millisecond, or 30 in long integers. With `exact` it may
# take 16 times as long, since it keeps all digits of the weights.
ENUMERATED, MORE_IF_EXACT = 18, 4
BRANCHED_AT_ONCE = 150  # nodes, up to which triangles do the work of cycles faster
# A search of effort 1 is made for this much of the tree's work on each edge: a tenth of its time.
WORK_PER_EFFORT, FIRST_EFFORT = 3000, 0.25


def solve_by_blocks(bracket: Bracket, effort: float, exact: bool, run: Run) -> None:
    """Bound every block, the smallest first. If `exact`, then solve them in the same order."""
    bracket.report("reductions")
    parts, inner = Blocks(bracket, run), inner_run(run)
    if len(parts.blocks) == 1 and not (exact or parts.reduction.removed):
        (block,) = parts.blocks
        if len(block.nodes) > ENUMERATED:
            return
    started: list[tuple[Block, Bracket, CycleBound]] = []
    for block in sorted(parts.blocks, key=lambda block: len(block.nodes)):
        if run.stopped():
            break
        if len(block.nodes) <= ENUMERATED + MORE_IF_EXACT * exact:
            block.enumerate()
        else:
            started.append((block, *parts.start(block, effort, exact, inner)))
    parts.settle()
    for block, own, cycles in started if exact else ():
        if not (own.closed or bracket.closed or run.stopped()):
            parts.solve(block, own, cycles, inner)
    parts.settle()


class Blocks:
    """The blocks of a bracket's problem. The gain is `constant` plus their cuts, in one unit."""

    def __init__(self, bracket: Bracket, run: Run) -> None:
        self.bracket, objective = bracket, bracket.objective
        edges = objective.terms or Edges.of(objective.graph.links)
        self.reduction = reduction = Reduction(len(bracket.side), edges, run.stopped)
        reduction.reduce()
        found = [] if run.stopped() else reduction.blocks()
        self.blocks = [Block(reduction, nodes, bracket.side) for nodes in found]
        self.complete, self.branched = not run.stopped(), False
        self.constant = sum(map(Fraction, objective.constant), reduction.unit * reduction.offset)
        # Half of the gap that counts as closed is shared among the blocks that need any.
        count = sum(len(block.nodes) > ENUMERATED for block in self.blocks)
        allowed = 0 if objective.step else bracket.goal.gap * abs(bracket.gain)
        self.tolerance = Fraction(allowed) / reduction.unit / (2 * count or 1)

    def settle(self) -> None:
        """Pass the blocks' cuts and bounds on to the bracket."""
        if self.complete:
            blocks = self.blocks
            self.bracket.offer(self.reduction.lifted((block.nodes, block.side) for block in blocks))
            bound = _above(self._gain(sum(block.bound for block in blocks)))
            proof = "branch and bound" if self.branched else "exact reductions"
            self.bracket.prove(Bound(bound, proof, None, sum(block.risk for block in blocks)))

    def start(
        self, block: Block, effort: float, exact: bool, run: Run
    ) -> tuple[Bracket, CycleBound]:
        """Give the block what a solve that is not exact gives a graph."""
        self.bracket.report("reductions")
        links = block.rounded().links(len(block.nodes))
        objective = Objective(as_rows(links), block.margin(self.tolerance))
        problem, tol = objective.relaxation()
        small = exact and len(block.nodes) <= BRANCHED_AT_ONCE
        relaxation = relax(problem, run, max(tol, ROUGH), time_fraction=0.3)
        own, cycles = Bracket(objective, relaxation, run), CycleBound(links, relaxation.factor, run)
        own.offer(block.side)
        if not small:
            with run.clock.until(run.clock.after(0.5)):
                own.offer(search_cut(links, own.factor, effort, own.enough(), run, own.side))
            own.sharpen(run)
            if not (own.closed or run.stopped()):
                while_they_pay(cycles, own, effort, run)
        _take(block, own)
        return own, cycles

    def solve(self, block: Block, own: Bracket, cycles: CycleBound, run: Run) -> None:
        """Go on with the block until its gap is closed or the run is stopped."""
        others = [other for other in self.blocks if other is not block]
        values, bounds = sum(b.value for b in others), sum(b.bound for b in others)

        def show(stage: str, open_nodes: int | None = None) -> None:
            _take(block, own)
            gain, bound = self._gain(values + block.value), self._gain(bounds + block.bound)
            self.bracket.report(stage, open_nodes, float(gain), _above(bound))

        n = len(block.nodes)
        if n > LARGEST or (n > BRANCHED_AT_ONCE and are_promising(cycles, own)) or cycles.rounds:
            until_stalled(cycles, own, run, show, stalls=n <= LARGEST)
        if not (own.closed or run.stopped()):
            self.branched = True
            _branch(block.rounded(), own, cycles, run, show)
        _take(block, own)

    def _gain(self, weight: int) -> Fraction:
        return self.constant + self.reduction.unit * weight


def _branch(
    edges: Edges, own: Bracket, cycles: CycleBound, run: Run, show: Callable[[str, int], None]
) -> None:
    """Branch and bound, with a longer search for a better cut each time that its work doubles."""
    links, effort = cycles.links, FIRST_EFFORT
    tree = Tree(edges, whole_problem(edges, cycles, run.rng), own.objective.step, run)
    tree.offer(own.side)
    while tree.open_nodes and not (own.closed or run.stopped()):
        show("branch and bound", tree.open_nodes)
        tree.advance()
        if tree.value > own.gain:
            own.offer(tree.side)
        own.prove(Bound(tree.bound, "branch and bound"))
        if tree.open_nodes and tree.work > effort * WORK_PER_EFFORT * links.nnz:
            own.offer(search_cut(links, own.factor, effort, own.enough(), run, own.side))
            tree.offer(own.side)
            effort *= 2


def _take(block: Block, own: Bracket) -> None:
    if Fraction(own.gain) * block.unit > block.value:
        block.offer(own.side)
    best = min(own.bounds, key=lambda bound: bound.value)
    block.prove(best.value, best.failure_probability)


def _above(number: Fraction) -> float:
    nearest = float(number)
    return nearest if nearest >= number else math.nextafter(nearest, math.inf)
