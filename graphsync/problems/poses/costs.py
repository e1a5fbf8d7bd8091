"""The two costs of a pose graph behind one interface, which solves and judges answers."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.problems.poses.certified.anchoring import Reduction
from graphsync.problems.poses.certified.cost import plan
from graphsync.problems.poses.certified.solve import Relaxed, certified_poses
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.minorants import solve as minorants
from graphsync.problems.poses.valuation import Valuation, chordal_valuation
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run, as_ended

COSTS = ("chordal", "chi2")


class Solved(NamedTuple):
    """A pose for each of the graph's nodes, in the user's frame; their cost; a relaxation."""

    poses: Array
    valuation: Valuation
    relaxed: Relaxed


class GraphCost(ABC):
    """A cost over some `rows` of a graph's edges."""

    def __init__(self, reduction: Reduction, rows: Array) -> None:
        self.reduction = reduction
        self.rows = rows
        self.terms = reduction.terms
        if len(rows) < len(self.terms.source):
            self.terms = self.terms.take(rows)
        self.analysis = plan(reduction.size, self.terms.source, self.terms.target, self.terms.d)

    @abstractmethod
    def solve(self, run: Run, start: Array | None) -> Solved:
        """The best answer found, from a `start` as for `certified_poses`."""

    @abstractmethod
    def valuation(self, poses: Array) -> Valuation:
        """The cost of one pose for each of the graph's nodes."""

    @property
    def expects_tightness(self) -> bool:
        """Whether honest measurements would leave no wide gap. With ranges they usually do."""
        return self.terms.range_weight is None

    def bound_for_graph(self, bound: float) -> float:
        """A bound on this cost, from that of a relaxation that `solve` returned."""
        return bound

    def judge(
        self, valuation: Valuation, relaxed: Relaxed, run: Run, task: dict[str, Any] | None = None
    ) -> Verdict:
        """The verdict on an answer with this valuation."""
        relaxation = as_ended(replace(relaxed.solution, noise=valuation.noise), run)
        evidence = self._with_all_springs(relaxed.evidence) or None
        bounds = [
            bound._replace(value=self.bound_for_graph(bound.value), evidence=evidence)
            for bound in Bound.of(relaxation)
        ]
        bounds.append(Bound(0.0, "sum of squares"))
        goal = Goal(False, run.options.tol, noise=valuation.noise)
        return goal.judge(valuation.value, bounds, relaxation, task)

    def _with_all_springs(self, evidence: dict[str, Array]) -> dict[str, Array]:
        """The evidence with a spring of zero for each range that has no weight."""
        weights = self.terms.range_weight
        if weights is None:
            return evidence
        springs = np.zeros(len(weights))
        springs[weights > 0] = evidence.get("springs", 0.0)
        is_range = np.isin(self.rows, self.reduction.graph.edges.ranges().rows)
        return evidence | {"springs": springs[is_range]}

    def tell_why_not_optimal(self, verdict: Verdict) -> None:
        """Give a notice if something other than the answer is likely to be the cause of the gap."""
        relaxation = verdict.relaxation
        # Where a gap is expected anyway, a stall matters only if it makes up most of that gap.
        least = OPTIMAL_GAP if self.expects_tightness else (verdict.gap or 0.0) / 2
        if relaxation.status == "stalled" and (relaxation.gap or 0.0) > least:
            notice(
                "float64 has too few digits to prove these poses optimal. The bound is true, and "
                "the poses may well be the best. The cause is weights that lie very far apart, a "
                "very long stretch with no loop closure, or residuals near the data's last digits. "
                "It helps to fix a pose (with_fixed) in place of a hard prior, and to lower the "
                "largest weights."
            )


class ChordalCost(GraphCost):
    """The default cost, in which each measurement has one weight for each of its two parts."""

    def solve(self, run: Run, start: Array | None) -> Solved:
        reduction = self.reduction
        answer, relaxed = certified_poses(
            self.analysis, self.terms, reduction.labels(), run, start, reduction.centre
        )
        poses = reduction.restore(answer.poses, self.terms)
        return Solved(poses, self.valuation(poses), relaxed)

    def valuation(self, poses: Array) -> Valuation:
        return chordal_valuation(self.reduction, self.rows, poses)

    def bound_for_graph(self, bound: float) -> float:
        return self.reduction.bound_for_graph(bound)


class Chi2Cost(GraphCost):
    """χ² on the full information matrices."""

    def __init__(self, reduction: Reduction, rows: Array) -> None:
        super().__init__(reduction, rows)
        self.chi_squared = ChiSquared(reduction, rows, self.analysis, terms=self.terms)
        self.loose = 0

    def solve(self, run: Run, start: Array | None) -> Solved:
        poses, valuation, relaxed, self.loose = minorants.solve(self.chi_squared, run, start)
        return Solved(poses, valuation, relaxed)

    def valuation(self, poses: Array) -> Valuation:
        return minorants.evaluated(self.chi_squared, poses)[1]

    @property
    def expects_tightness(self) -> bool:
        return super().expects_tightness and not self.loose

    def tell_why_not_optimal(self, verdict: Verdict) -> None:
        if self.loose:
            notice(
                f"the bound is loose because {self.loose} measurements have singular or indefinite "
                "information, as GPS with no height has. The proof needs some weight on every axis "
                "of a position, so it can use little of them. The bound is true, and the poses may "
                "well be the best"
            )
        else:
            super().tell_why_not_optimal(verdict)


def cost_class(cost: object, rotations_only: bool) -> type[GraphCost]:
    """The class for the argument `cost`."""
    if not isinstance(cost, str) or cost not in COSTS:
        raise InputError(f"cost={cost!r} is not known: use one of {', '.join(COSTS)}")
    if cost == "chordal":
        return ChordalCost
    if rotations_only:
        raise InputError(
            "χ² (cost='chi2') is a function of whole poses, and rotations_only has none. Choose one"
        )
    return Chi2Cost
