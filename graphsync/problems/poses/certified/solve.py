"""Solving the relaxation of a pose graph on the staircase, and rounding it to poses.

The real relaxation is nearly always tight, and then the staircase ends at rank d with one proof. If
a planar graph fails that proof, it goes on in the complex form, which is tighter. If rounding
defeats the proof, it is tried with lower weights. A graph with ranges has a cost of its own, and
starts at a higher rank.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.cholesky.ordering import Analysis
from graphsync.problems.poses.certified import local
from graphsync.problems.poses.certified.cost import PoseCost
from graphsync.problems.poses.certified.local import Answer
from graphsync.problems.poses.certified.lower_weights import with_lower_weights
from graphsync.problems.poses.certified.ranges import rounding
from graphsync.problems.poses.certified.ranges.cost import RangeCost, spring_constants
from graphsync.problems.poses.certified.ranges.hessian import WIDEST
from graphsync.problems.poses.certified.terms import Ranges, Squares, Terms
from graphsync.relaxation.to_solution import as_solution
from graphsync.results.solution import OPTIMAL_GAP, Solution
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run
from graphsync.sdp import manifold
from graphsync.sdp.certificate import Certifier
from graphsync.sdp.staircase import Outcome, staircase

# The share of a time limit that the relaxation gets. The rest is for the descent after rounding.
RELAXATION_TIME = 0.9
# With ranges the relaxation is rarely tight, and its last digits are then of no use. So by default
# it is solved to this gap first.
RANGE_TOL = 1e-3
# It is solved to the full accuracy only if the rounded answer costs at most this fraction more.
NEARLY_TIGHT = 1e-4


class PoseObjective(NamedTuple):
    """The cost `constant` + `squares` + `ranges`, on the graph that `analysis` is the plan of.

    `centre` is what was subtracted from the input's coordinates. `terms` is the chordal cost of the
    same edges. A solve ends with `NoBetterBound` if it finds that it cannot beat `known_bound`.
    """

    analysis: Analysis
    terms: Terms
    squares: Squares
    ranges: Ranges | None
    constant: float = 0.0
    centre: Array | None = None
    known_bound: float = -inf

    @classmethod
    def chordal(
        cls, analysis: Analysis, terms: Terms, centre: Array | None = None
    ) -> "PoseObjective":
        return cls(analysis, terms, terms.squares(), terms.ranges(), 0.0, centre)

    def pose_cost(self, run: Run, complex_form: bool = False) -> PoseCost:
        squares = self.squares.in_complex_form() if complex_form else self.squares
        return PoseCost(
            self.analysis, squares, run.pool, self.constant, self.centre, self.known_bound
        )

    def range_cost(self, run: Run) -> RangeCost:
        assert self.ranges is not None
        return RangeCost(
            self.analysis,
            self.squares,
            self.ranges,
            run,
            self.constant,
            self.centre,
            self.known_bound,
        )


class Relaxed(NamedTuple):
    """A solved relaxation, with the arrays that say which form its dual is for."""

    solution: Solution
    evidence: dict[str, Array]


def certified_poses(
    analysis: Analysis,
    terms: Terms,
    nodes: Sequence[Hashable],
    run: Run,
    start: Array | None = None,
    centre: Array | None = None,
) -> tuple[Answer, Relaxed]:
    """The best poses found for the chordal cost, and its relaxation.

    `analysis` is the `plan` of the same edges. `start` holds a rotation or a homogeneous pose for
    each node. A graph with ranges can only use whole poses.
    """
    return solve_relaxation(PoseObjective.chordal(analysis, terms, centre), nodes, run, start)


def solve_relaxation(
    objective: PoseObjective, nodes: Sequence[Hashable], run: Run, start: Array | None
) -> tuple[Answer, Relaxed]:
    """Solve the relaxation from `start`, as for `certified_poses`, and round it."""
    d = objective.squares.d
    most = int(run.options.max_rank or max(len(nodes) * d, WIDEST))
    if most < d:
        raise InputError(f"max_rank={most} is out of range: these poses need at least {d}.")
    if objective.ranges is not None:
        return _solve_with_ranges(objective, nodes, run, start, min(most, WIDEST))
    tol = run.options.tol or OPTIMAL_GAP
    cost = relaxed = objective.pose_cost(run)
    may_be_complex = d == 2 and not cost.laplacian_only
    with run.clock.until(run.clock.after(RELAXATION_TIME)):
        Y = local.start(cost, start, run)
        outcome = staircase(cost, Y, tol, d if may_be_complex else most, run)
        if may_be_complex and outcome.status == "rank_limit":
            real = outcome
            relaxed = objective.pose_cost(run, complex_form=True)
            outcome = staircase(relaxed, real.point.Y.copy(), tol, most, run)
            if _bound(outcome) < _bound(real):  # which takes a run that was stopped early
                relaxed, outcome = cost, real._replace(status=outcome.status)
        if outcome.status == "stalled" and not relaxed.laplacian_only:
            outcome = with_lower_weights(relaxed, outcome, most)
    point = outcome.point
    slices = point.Y.reshape(cost.m, d, -1)
    if slices.shape[2] > d or (manifold.determinants(slices) < 0).any():
        Y = local.rounded(relaxed, point.Y)
        point = local.descend(cost, Y, min(tol, OPTIMAL_GAP) / 10, run)
    return local.as_answer(cost, point), _relaxed(outcome, nodes)


def prove_minimum(
    objective: PoseObjective, nodes: Sequence[Hashable], run: Run, poses: Array
) -> Relaxed | None:
    """The relaxation, if one factorization proves that these stationary poses solve it."""
    d = objective.squares.d
    if objective.ranges is not None:
        return None
    Y = local.as_factor(poses, d)
    for complex_form in (False, True) if d == 2 else (False,):
        cost = objective.pose_cost(run, complex_form)
        if cost.laplacian_only or run.stopped():
            break
        certifier = Certifier(cost, run, run.options.tol or OPTIMAL_GAP, None)
        point = cost.at(Y)
        run.progress.report("certificate", d)
        if certifier.converges_by_factor(point):
            return _relaxed(Outcome(point, certifier, "converged"), nodes)
    return None


def local_poses(
    analysis: Analysis, terms: Terms, run: Run, start: Array | None = None, tol: float = 1e-4
) -> Answer:
    """A local minimum of the chordal cost, to about the relative accuracy `tol`, with no proof."""
    objective = PoseObjective.chordal(analysis, terms)
    if objective.ranges is None:
        cost = objective.pose_cost(run)
        return local.as_answer(cost, local.descend(cost, local.start(cost, start, run), tol, run))
    with_ranges = objective.range_cost(run)
    if start is None or start.shape[1] == terms.d:
        X = _scattered_start(objective, with_ranges, run, start, rounding.FIRST_WIDTH)
        start = rounding.projected(with_ranges, with_ranges.newton.descend(X, tol, run).X)
    return rounding.polished(with_ranges, terms, start, tol, run)


def chordal_start(analysis: Analysis, terms: Terms, run: Run, given: Array | None = None) -> Array:
    """The `given` rotations or else the chordal ones, with their best positions. Ignores ranges."""
    cost = PoseCost(analysis, terms.squares(), run.pool)
    return local.as_answer(cost, cost.at(local.start(cost, given, run))).poses


def _scattered_start(
    objective: PoseObjective, cost: RangeCost, run: Run, rotations: Array | None, width: int
) -> Array:
    poses = chordal_start(objective.analysis, objective.terms, run, rotations)
    return rounding.scattered(cost, poses, width, run)


def _solve_with_ranges(
    objective: PoseObjective, nodes: Sequence[Hashable], run: Run, start: Array | None, most: int
) -> tuple[Answer, Relaxed]:
    """`solve_relaxation` for an objective with ranges, using at most `most` columns."""
    cost = objective.range_cost(run)
    if cost.model.is_planar:
        most -= most % 2
    tol = run.options.tol or RANGE_TOL
    accuracy = min(tol, OPTIMAL_GAP) / 100
    answers = []
    with run.clock.until(run.clock.after(RELAXATION_TIME)):
        if start is None or start.shape[1] == cost.d:
            X = _scattered_start(objective, cost, run, start, min(rounding.FIRST_WIDTH, most))
        else:
            answers.append(rounding.polished(cost, objective.terms, start, accuracy, run))
            X = cost.model.from_poses(answers[0].poses)
        outcome = staircase(cost, cost.factor_of(X), tol, most, run)
    answers.append(rounding.rounded(cost, objective.terms, outcome.point, accuracy, run))
    answer = min(answers, key=lambda answer: answer.value)
    is_proven = _bound(outcome) >= (1 - OPTIMAL_GAP) * answer.value
    is_nearly_tight = outcome.point.value >= (1 - NEARLY_TIGHT) * answer.value
    if is_nearly_tight and not (is_proven or run.options.tol):
        Y = cost.factor_of(cost.model.from_poses(answer.poses))
        outcome = max(outcome, staircase(cost, Y, OPTIMAL_GAP, most, run), key=_bound)
    return answer, _relaxed(outcome, nodes)


def _bound(outcome: Outcome) -> float:
    assert outcome.certifier.best is not None
    return outcome.certifier.best.bound


def _relaxed(outcome: Outcome, nodes: Sequence[Hashable]) -> Relaxed:
    cost = outcome.certifier.cost
    assert isinstance(cost, PoseCost | RangeCost)
    solution = as_solution(outcome, nodes)
    evidence = {"complex": np.ones(1, np.uint8)} if cost.squares.is_complex else {}
    if isinstance(cost, RangeCost):
        # The nodes of the ranges are the solver's own. Their duals are saved as springs.
        dual = np.asarray(solution.certificate.dual)
        evidence["springs"] = spring_constants(cost.ranges, cost.range_duals(dual))
        certificate = replace(solution.certificate, dual=dual[: len(nodes)])
        factor = solution.factor[: len(nodes) * cost.d]
        solution = replace(solution, factor=factor, certificate=certificate)
    return Relaxed(solution, evidence)
