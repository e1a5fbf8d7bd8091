"""The two costs of a pose graph behind one interface, which solves and judges answers."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.cost import plan
from graphsync.problems.poses.certified.solve import Relaxed, certified_poses
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.minorants import solve as minorants
from graphsync.problems.poses.valuation import Valuation, chordal_valuation
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run, as_ended

COSTS = ("chordal", "chi2")
# A gap this wide rarely comes from honest noise.
WIDE_GAP = 0.01
# The same where position fixes count only by their weakest axis, which leaves gaps of a few percent
# on clean data.
WIDE_PARTIAL_GAP = 0.1


class Solved(NamedTuple):
    """A pose for each of the graph's nodes, in the user's frame; their cost; a relaxation."""

    poses: Array
    valuation: Valuation
    relaxed: Relaxed


class GraphCost(ABC):
    """A cost over some `rows` of a graph's edges."""

    def __init__(self, reduction: PoseReduction, rows: Array) -> None:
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

    def tell_why_not_optimal(self, verdict: Verdict, poses: Array, suggest_robust: bool) -> None:
        """Give a notice that names the likely cause of the gap at the solver's own `poses`."""
        relaxation = verdict.relaxation
        excess = verdict.value - relaxation.value
        # With ranges a wide gap is normal, and a stall matters only if it makes up most of it.
        has_ranges = self.terms.range_weight is not None
        least = (verdict.gap or 0.0) / 2 if has_ranges else OPTIMAL_GAP
        spacing = EPS * np.abs(poses[:, :-1, -1]).max()
        if relaxation.status == "stalled" and (relaxation.gap or 0.0) > least:
            notice(
                "float64 has too few digits to prove these poses optimal. The bound is true, and "
                "the poses may well be the best. The cause is weights that lie very far apart, a "
                "very long stretch with no loop closure, or residuals near the data's last digits. "
                "It helps to fix a pose (with_fixed) in place of a hard prior, and to lower the "
                "largest weights."
            )
        elif OPTIMAL_GAP * verdict.value < excess < spacing**2 * self.terms.position_weight.sum():
            notice(
                "float64 has too few digits for these poses: rounding their coordinates, which are "
                "large for such stiff weights, raises their cost. Move the origin near the map, or "
                "lower the largest weights"
            )
        elif not has_ranges:
            self._tell_of_wide_gap(verdict, suggest_robust)

    def _tell_of_wide_gap(self, verdict: Verdict, suggest_robust: bool) -> None:
        is_partial = self.reduction.graph.edges.partial()[self.rows].any()
        wide = WIDE_PARTIAL_GAP if is_partial else WIDE_GAP
        relaxation = verdict.relaxation
        is_wide = relaxation.status == "converged" and relaxation.value < (1 - wide) * verdict.value
        if suggest_robust and is_wide:
            notice(
                f"a gap of {verdict.gap:.0%} is often caused by false measurements, which bend the "
                "map. Try robust=True (--robust)"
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

    def __init__(self, reduction: PoseReduction, rows: Array) -> None:
        super().__init__(reduction, rows)
        self.chi_squared = ChiSquared(reduction, rows, self.analysis, terms=self.terms)
        self.loose = 0

    def solve(self, run: Run, start: Array | None) -> Solved:
        poses, valuation, relaxed, self.loose = minorants.solve(self.chi_squared, run, start)
        return Solved(poses, valuation, relaxed)

    def valuation(self, poses: Array) -> Valuation:
        return minorants.evaluated(self.chi_squared, poses)[1]

    def tell_why_not_optimal(self, verdict: Verdict, poses: Array, suggest_robust: bool) -> None:
        if self.loose:
            notice(
                f"the bound is loose because {self.loose} measurements have singular or indefinite "
                "information, as GPS with no height has. The proof needs some weight on every axis "
                "of a position, so it can use little of them. The bound is true, and the poses may "
                "well be the best"
            )
        else:
            super().tell_why_not_optimal(verdict, poses, suggest_robust)

    def _tell_of_wide_gap(self, verdict: Verdict, suggest_robust: bool) -> None:
        relaxation = verdict.relaxation
        if relaxation.status != "converged" or relaxation.rank > self.terms.d:
            super()._tell_of_wide_gap(verdict, suggest_robust)
        elif (verdict.gap or 0.0) > WIDE_GAP:  # the relaxation is tight, and the minorants are not
            notice(
                "the bound is loose because some measurements have large errors, or far more "
                "information on some axes than on others. The bound is true, and the poses may "
                "well be the best. edge_chi2 shows which measurements fit badly"
            )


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
