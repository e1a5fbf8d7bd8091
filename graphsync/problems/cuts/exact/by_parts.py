"""Solving a cut problem by parts: the biconnected components of what the exact reductions leave.

Two such parts share at most one node, and a cut may be flipped as a whole. So the best cuts of the
parts always fit together, and their weights add up. The same holds for their bounds.
"""

from fractions import Fraction

import numpy as np

from graphsync.problems.cuts import proof_steps
from graphsync.problems.cuts.exact.biconnected import biconnected_parts
from graphsync.problems.cuts.exact.part import Part
from graphsync.problems.cuts.incumbent import ROUGH_TOL, Incumbent, exact_bound, first_tol
from graphsync.problems.cuts.objective import inner_run
from graphsync.problems.cuts.proof_steps import Rule, as_evidence, step
from graphsync.problems.cuts.reductions import Reduction
from graphsync.runtime.arrays import Array
from graphsync.runtime.clock import now
from graphsync.runtime.run import Run

# The fraction of the gap that counts as closed which the parts may leave. The rest is for the
# rounding of the weights to integers.
TOLERANCE_SHARE = 0.5
# After a round of turns that took at least so many seconds, the relaxation of the whole graph gets
# the same time, unless it has already converged.
SHARPENED_FROM = 0.5


class Parts:
    """The parts of an incumbent's problem. Each public method hands its results to the incumbent.

    Without `reduces`, the whole graph is the only part, and its weights must fit int64.
    """

    def __init__(self, incumbent: Incumbent, run: Run, reduces: bool = True) -> None:
        self.incumbent = incumbent
        self.scaled = incumbent.objective.scaled
        if reduces:
            incumbent.report("reductions")
        self.reduction = Reduction(self.scaled.graph, run, incumbent.side, reduces)
        graph = self.reduction.graph
        self.steps = list(self.reduction.steps)
        self.members = [np.arange(graph.n)]  # the nodes of each part in the reduced graph
        graphs = [graph]
        if reduces and len(graph.i):
            part_of_edge, self.members, graphs = biconnected_parts(graph)
            self.steps.append(step(Rule.SPLIT, part_of_edge))
        self.parts = [Part(own) for own in graphs]

    @property
    def edges(self) -> int:
        """The number of edges in the parts that are not solved yet."""
        return sum(len(part.graph.i) for part in self.parts if not part.closed)

    @property
    def open_nodes(self) -> int:
        return sum(part.graph.n for part in self.parts if not part.closed)

    @property
    def is_reduced(self) -> bool:
        """Whether the parts are any easier than the graph as it was."""
        is_smaller = len(self.reduction.graph.i) < len(self.scaled.graph.i)
        return is_smaller or len(self.parts) > 1 or self.reduction.is_rounded

    def eliminate(self, seconds: float, run: Run) -> None:
        """Solve the parts that variable elimination can solve in so many nominal seconds in all."""
        self._hand_out()
        solved = not self.edges
        for part in self._open_parts():
            if run.stopped():
                break
            seconds -= part.eliminate_if_quick(seconds, run, self._show_elimination)
            solved |= part.closed
        if solved:
            self._hand_in()

    def bound(self, effort: float, run: Run) -> None:
        """Give each open part a relaxation, a search and a few rounds of odd cycles."""
        self._hand_out()
        parts = self._open_parts()
        edges_left = self.edges
        objective = self.incumbent.objective
        # The relaxation of the whole graph, if there is one, has already met the user's `tol`.
        tol = ROUGH_TOL if self.incumbent.relaxation else run.options.tol or first_tol(objective)
        for part in parts:
            with run.clock.until(run.clock.after(len(part.graph.i) / edges_left)):
                self.incumbent.report("parts")
                part.bound_briefly(effort, tol, inner_run(run))
            edges_left -= len(part.graph.i)
        self._hand_in()

    def close(self, seconds: float, table_seconds: float, run: Run) -> None:
        """Work on the open parts until they are solved, within nominal times that may be infinite.

        `table_seconds` is the time for variable elimination, and `seconds` for everything else. The
        parts take turns with a budget that doubles, so that a hard one cannot starve the others.
        """
        self._hand_out()
        parts = self._open_parts()
        for part in parts:
            part.begin(seconds / len(parts), table_seconds / len(parts), inner_run(run), self._show)
        while parts and not (self.incumbent.closed or run.stopped()):
            start = now()
            parts = [part for part in parts if part.take_turn()]
            duration = now() - start
            if parts and duration >= SHARPENED_FROM:
                # With penalties, a precise relaxation can bound far better than a tree does.
                with run.clock.until(now() + duration):
                    self.incumbent.sharpen(run)
        self._hand_in()

    def _open_parts(self) -> list[Part]:
        """The parts that are not solved, the smallest first."""
        return sorted((part for part in self.parts if not part.closed), key=lambda p: p.graph.n)

    def _hand_out(self) -> None:
        """Let each part start from the incumbent's cut and factor.

        Each part may also leave a share of the tolerated gap, in proportion to its weights.
        """
        incumbent = self.incumbent
        tolerance = incumbent.objective.precision.tolerance_at(incumbent.gain)
        allowed = Fraction(TOLERANCE_SHARE * tolerance)
        allowed /= self.scaled.unit * self.reduction.unit * max(self.reduction.graph.total, 1)
        for part, members in zip(self.parts, self.members):
            part.tolerance = int(allowed * part.graph.total)
            nodes = self.reduction.nodes[members]
            part.offer(incumbent.side[nodes])
            if incumbent.relaxation is not None and part.factor is None:
                part.factor = incumbent.factor[nodes]

    def _hand_in(self) -> None:
        """Pass the parts' cuts and bounds on to the incumbent."""
        self.incumbent.offer(self.reduction.lifted(self._joined_side()))
        proofs = [part.proof() for part in self.parts]
        steps = [*self.steps, *(step for proof in proofs for step in proof or ())]
        capped = None in proofs or sum(step.bytes for step in steps) > proof_steps.MOST_BYTES
        all_closed = all(part.closed for part in self.parts)
        if any(part.branched for part in self.parts):
            name = "branch and bound"
        elif all_closed and any(part.eliminated for part in self.parts):
            name = "variable elimination"
        else:
            name = "exact reductions"
        bound = exact_bound(
            self._gain(sum(part.bound for part in self.parts)) + self.scaled.excess,
            name,
            evidence=None if capped else self._evidence(steps),
            failure_probability=sum(part.risk for part in self.parts),
            capped=capped,
        )
        self.incumbent.prove(bound)

    def _evidence(self, steps: list[proof_steps.ProofStep]) -> dict[str, Array]:
        return {"exponents": np.array(self.scaled.exponents), **as_evidence(steps)}

    def _joined_side(self) -> Array:
        """A cut of the reduced graph. Each part is flipped to agree with those before it."""
        side = np.zeros(self.reduction.graph.n, bool)
        placed = np.zeros(len(side), bool)
        for part, members in zip(self.parts, self.members):
            disagrees = placed[members] & (side[members] != part.side)
            side[members] = part.side ^ disagrees.any()
            placed[members] = True
        return side

    def _gain(self, weight: int) -> Fraction:
        """The gain that a total weight of the parts stands for."""
        reduced = self.reduction.offset + self.reduction.unit * weight
        return self.incumbent.objective.exact_constant + self.scaled.unit * reduced

    def _show_elimination(self) -> None:
        self.incumbent.report("variable elimination")

    def _show(self, stage: str, open_nodes: int | None) -> None:
        gain = self._gain(sum(part.value for part in self.parts))
        bound = self._gain(sum(part.bound for part in self.parts)) + self.scaled.excess
        above = float(np.nextafter(float(bound), np.inf))
        self.incumbent.report(stage, open_nodes, float(gain), above)
