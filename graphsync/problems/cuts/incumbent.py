"""The best cut and the best bounds that a solve has so far."""

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np

from graphsync.problems.cuts.objective import Objective
from graphsync.relaxation.relax import relax
from graphsync.results.solution import Solution
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

RELAXATION_TIME = 0.6  # of a time limit
# Constraints as penalties make a relaxation degenerate: a tenth of this `tol` can take a hundred
# times as long. Derived graphs stop here, unless the gap is then within NEAR.
ROUGH, NEAR = 1e-3, 1e-2


class Bracket:
    """`gain` is that of `side`, and `bounds` are on the gain: larger is better, whatever the sign.

    `factor` is that of `relaxation`.
    """

    def __init__(self, objective: Objective, relaxation: Solution, run: Run) -> None:
        self.objective, self.relaxation, self.progress = objective, relaxation, run.progress
        self.goal = Goal(True, run.options.tol, objective.step)
        self.side, self.gain = np.zeros(len(objective.graph.nodes), bool), -inf
        counted = Bound(objective.plus_constant(objective.positive_weight()), "counting")
        self.bounds = [*self._signed(Bound.of(relaxation)), counted]

    @property
    def factor(self) -> Array:
        return self.relaxation.factor

    @property
    def bound(self) -> float:
        return min(bound.value for bound in self.bounds)

    @property
    def closed(self) -> bool:
        return self.goal.is_met(self.gain, self.bound)

    def enough(self) -> float:
        """About the weight of a cut at which a search may end."""
        constant = self.objective.plus_constant(0.0)
        if self.goal.step:
            return self.goal.enough(self.bound - constant)
        return self.goal.enough(self.bound) - constant

    def offer(self, labels: Array) -> None:
        """Keep the cut unless it is worse."""
        if (gain := self.objective.gain(labels)) >= self.gain:
            self.side, self.gain = labels != 0, gain

    def prove(self, bound: Bound) -> None:
        """Keep the bound if it is the tightest, in place of an earlier one by the same proof."""
        if bound.value < self.bound:
            self.bounds = [*(old for old in self.bounds if old.proof != bound.proof), bound]

    def sharpen(self, run: Run) -> None:
        """Solve a rough relaxation to its usual `tol`, if the cut is near enough to need it."""
        rough, near = self.relaxation, self.bound - self.gain < NEAR * abs(self.bound)
        if not near or rough.status != "converged" or self.closed or run.stopped():
            return
        problem, tol = self.objective.relaxation()
        if (rough.gap or 0) > (run.options.tol or tol):
            sharp = relax(problem, run, tol, init=rough, time_fraction=RELAXATION_TIME)
            if sharp.gap is not None and sharp.gap < (rough.gap or 0):
                others = [bound for bound in self.bounds if bound.proof != "relaxation"]
                self.relaxation, self.bounds = sharp, [*self._signed(Bound.of(sharp)), *others]

    def report(
        self, stage: str, open_nodes: int | None = None, gain: float = -inf, bound: float = inf
    ) -> None:
        """Show progress. `gain` and `bound` are of work that has not been handed in yet."""
        sign, gain, bound = self.objective.sign, max(gain, self.gain), min(bound, self.bound)
        self.progress.report_search(stage, sign * gain, sign * bound, open_nodes)

    def verdict(
        self, labels: Array, relaxation: Solution, task: Mapping[str, Any] | None
    ) -> Verdict:
        """On any cut, in the user's sign."""
        sign, gain = self.objective.sign, self.objective.gain(labels)
        goal = Goal(sign > 0, self.goal.tol, self.goal.step)
        return goal.judge(sign * gain + 0.0, self._signed(self.bounds), relaxation, task)

    def _signed(self, bounds: list[Bound]) -> list[Bound]:
        return [bound._replace(value=self.objective.sign * bound.value) for bound in bounds]
