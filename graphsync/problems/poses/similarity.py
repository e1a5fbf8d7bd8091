"""χ² of a graph of similarities [sR t; 0 1]: a local minimum, and a bound on part of it.

The staircase needs rotations, and sR is not one, so it cannot prove this minimum. But each edge's
error (ρ, ω, σ), in translation, rotation and log scale, has two parts that do not depend on any
position. Choose weights a and b such that the edge's information is at least diag(0, a·I, b). Then

    χ² ≥ Σ a‖ω‖² + Σ bσ²,

and each sum is bounded by itself:

- ‖ω‖² ≥ ‖Rⱼ − RᵢRᵢⱼ‖²/2, so the first is at least a chordal cost on rotations alone. The staircase
  bounds that.
- The second is a linear least-squares problem in the log scales l, with σ = lⱼ − lᵢ − m. For any
  number y, bσ² ≥ 2yσ − y²/b. If the edges' y are a flow that is conserved at every node, the terms
  in l cancel from the sum, and Σ(−2ym − y²/b) is a bound. It is tight for y = bσ at the best
  scales. The flow is rounded to integers, so that it is conserved exactly.

The translations' share of χ² is left out. With honest noise that is 3 parts in 7 in 3D, so expect a
gap of about 43% even at the global minimum.
"""

from dataclasses import replace
from math import ceil, exp, log2, nextafter, sqrt
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.kernels.jit import kernel
from graphsync.kernels.types import bool_1d, i64_1d, i64_2d, u32_1d
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.solve import (
    PoseObjective,
    Relaxed,
    prove_minimum,
    solve_relaxation,
)
from graphsync.problems.poses.costs import Chi2Cost, GraphCost, Solved, cost_class
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.lie_group import without_scale
from graphsync.problems.poses.least_squares.chi_squared import LARGEST_SCALE_MISFIT, ChiSquared
from graphsync.problems.poses.least_squares.kernels import packed_cholesky
from graphsync.problems.poses.least_squares.refine import minimise
from graphsync.problems.poses.least_squares.scales import fit_scales, rigid_graph
from graphsync.problems.poses.least_squares.starts import initial_poses
from graphsync.problems.poses.valuation import Valuation
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.run import Run, as_ended

PROOF = "scales and rotations"
# The share of a time limit that goes to the answer. The rest is for the bound.
ANSWER_TIME = 0.8
# The relative gap to which the rotations are bounded. The whole bound is far looser than this.
ROTATION_GAP = 1e-3
# The descent ends when a step promises less than this fraction of χ². No proof needs more digits.
TOLERANCE = 1e-9
# The largest weights that fit under an edge's information are lowered by each of these factors in
# turn, until the inequality is proven.
WEIGHT_FACTORS = 0.9999, 0.5
# A relative allowance for rounding. It is far above the error of a Cholesky factorization of size
# 7, of a pairwise sum, and of reading a scale from a matrix that is a similarity to 1e-13.
ROUNDING = 2e-12
# The largest flow is an integer of this many bits, which leaves room to add millions of them.
FLOW_BITS = 40


def cost_for(graph: PoseGraph, cost: str, rotations_only: bool) -> tuple[str, type[GraphCost]]:
    """The name and the class of the cost that applies. For similarities that is always χ²."""
    requested = cost_class(cost, rotations_only)
    if not graph.similarity:
        return cost, requested
    if rotations_only:
        raise InputError(
            "rotations_only does not apply to similarities, whose cost is always χ². Leave it out"
        )
    return "chi2", SimilarityCost


class SimilarityCost(Chi2Cost):
    """χ² over some rows of a graph of similarities."""

    # `solve` sets these: the graph of the rotations alone, and the bound on the scales' share.
    _rotations: PoseReduction
    _of_scales: float

    def solve(self, run: Run, start: Array | None) -> Solved:
        """`start` is tried as well as the usual start, if it has a whole pose for every node."""
        cost = self.chi_squared
        with run.clock.until(run.clock.after(ANSWER_TIME)):
            first = initial_poses(cost, run)
            poses, value = minimise(cost, None, run, TOLERANCE, first)
            if start is not None and start.shape[1] > cost.terms.d:
                from_start, other_value = minimise(cost, self._of_graph(start), run, TOLERANCE)
                if other_value < value:
                    poses = from_start
        poses = self._in_frame(poses)
        _tell_of_runaway_scales(cost, poses)

        a, b = _weights_under(cost)
        relaxed = self._bound_on_rotations(a, without_scale(first), run)
        self._of_scales, flow = _bound_on_scales(cost, b)
        evidence = {"rotation_weights": a, "scale_weights": b, **flow}
        return Solved(
            poses, self.valuation(poses), relaxed._replace(evidence=relaxed.evidence | evidence)
        )

    def _bound_on_rotations(self, a: Array, near: Array, run: Run) -> Relaxed:
        """The relaxation of Σ a‖Rⱼ − RᵢRᵢⱼ‖²/2, given poses whose rotations nearly minimise it."""
        graph = self.reduction.graph
        kappa = np.zeros(len(graph.edges))
        kappa[self.rows] = a / 2
        rigid = rigid_graph(graph, graph.edges, kappa, np.zeros(len(kappa)))
        self._rotations = PoseReduction(rigid, rotations_only=True)
        objective = PoseObjective.chordal(self.analysis, self._rotations.terms.take(self.rows))
        labels = self._rotations.labels()
        start = self._rotations.reduced(near)
        loose = replace(run, options=run.options._replace(tol=run.options.tol or ROTATION_GAP))
        proven = prove_minimum(objective, labels, loose, start)
        return proven or solve_relaxation(objective, labels, loose, start)[1]

    def _of_graph(self, reduced: Array) -> Array:
        """A pose for each node of the graph, from one for each node of the reduction."""
        reduction = self.reduction
        if reduction.slot is None:
            return reduced
        poses = reduced[reduction.slot]
        poses[:, :-1, -1] += reduction.centre
        for node, pose in reduction.held.items():
            poses[node] = pose
        return poses

    def _in_frame(self, poses: Array) -> Array:
        """The poses with each component that has no prior moved and scaled as `frame` asks."""
        reduction = self.reduction
        graph = self.reduction.graph
        root = self.chi_squared.equations.root
        component = root if reduction.slot is None else root[reduction.slot]
        wanted = np.broadcast_to(np.eye(graph.dimension + 1), poses.shape)
        order = np.arange(len(poses))
        if reduction.frame == "input" and graph.estimate is not None:
            lacks_vertex = np.isnan(graph.estimate[:, 0, 0])
            wanted = np.where(lacks_vertex[:, None, None], wanted, graph.estimate)
            order = np.argsort(lacks_vertex, kind="stable")
        _, first, index = np.unique(component[order], return_index=True, return_inverse=True)
        leaders = order[first]
        moves = wanted[leaders] @ np.linalg.inv(poses[leaders])
        if reduction.anchored and component[leaders[0]] == 0:
            moves[0] = np.eye(graph.dimension + 1)
        moved = np.empty_like(poses)
        moved[order] = moves[index] @ poses[order]
        moved[:, -1] = np.eye(graph.dimension + 1)[-1]
        return moved

    def bound_for_graph(self, bound: float) -> float:
        """The bound on χ², from a `bound` on the chordal cost of the rotations.

        The measured rotations were found by dividing by their scales, so each is exact only to
        `ROUNDING`. The square root of the cost is a norm, and moves by at most that of the errors.
        """
        rotations = self._rotations
        error = ROUNDING * sqrt(rotations.terms.rotation_weight.sum())
        root = sqrt(max(rotations.bound_for_graph(bound), 0.0)) * (1 - 4 * EPS)
        return nextafter(max(root - error, 0.0) ** 2 + self._of_scales, 0.0)

    def judge(
        self, valuation: Valuation, relaxed: Relaxed, run: Run, task: dict[str, Any] | None = None
    ) -> Verdict:
        relaxation = as_ended(replace(relaxed.solution, noise=valuation.noise), run)
        bounds = [
            bound._replace(
                value=self.bound_for_graph(bound.value), proof=PROOF, evidence=relaxed.evidence
            )
            for bound in Bound.of(relaxation)
        ]
        bounds.append(Bound(0.0, "sum of squares"))
        goal = Goal(False, run.options.tol, noise=valuation.noise)
        if task is not None:
            task = task | {"similarity": True}
        verdict = goal.judge(valuation.value, bounds, relaxation, task)
        if verdict.optimal:
            return verdict
        reason = (
            "the bound covers only the errors in rotation and scale, and leaves out those in "
            "translation. So the gap is wide even if the poses are the best"
        )
        return replace(verdict, reason=reason)

    def tell_why_not_optimal(self, verdict: Verdict, poses: Array, suggest_robust: bool) -> None:
        """The verdict's own `reason` says why."""


def _tell_of_runaway_scales(cost: ChiSquared, poses: Array) -> None:
    misfits = cost.scale_misfits(poses)
    if misfits.max() > LARGEST_SCALE_MISFIT / 2:
        ((u, v),) = cost.reduction.graph.ends(cost.rows[[misfits.argmax()]])
        notice(
            f"the scale of edge ({u!r}, {v!r}) differs from its measurement by a factor of "
            f"{exp(misfits.max()):.0f}. Either the edge is false, or the scales ran away for lack "
            "of information on them. Give each edge some information on its log scale"
        )


def _weights_under(cost: ChiSquared) -> tuple[Array, Array]:
    """For each edge, weights a and b for which its information is at least diag(0, a·I, b)."""
    d = cost.residuals.d
    k = cost.residuals.k
    information = cost.edges.filled("information")
    count = len(information)
    distinct = 1 if (information == information[0]).all() else count

    # The last rows of the triangular root give the information on (ω, σ), whatever ρ may be.
    root = cost.residuals.roots[:distinct, d:, d:]
    marginal = root.transpose(0, 2, 1) @ root
    weakest = np.linalg.eigvalsh(marginal[:, :-1, :-1])[:, :1].clip(0)
    weights = np.hstack([weakest.repeat(k - d - 1, axis=1), marginal[:, -1:, -1]])
    # Correlation between rotation and scale lowers both weights by one factor.
    root_weights = np.sqrt(np.where(weights > 0, weights, np.inf))
    correlation = marginal / root_weights[:, :, None] / root_weights[:, None, :]
    correlation += (weights == 0)[:, :, None] * np.eye(k - d)
    weights *= np.linalg.eigvalsh(correlation)[:, :1].clip(0, 1)

    proven = np.zeros(weights.shape)
    for factor in reversed(WEIGHT_FACTORS):
        fits = _is_under(factor * weights, information[:distinct], d)
        proven[fits] = factor * weights[fits]
    proven = np.broadcast_to(proven, (count, k - d))
    return proven[:, 0].copy(), proven[:, -1].copy()


def _is_under(weights: Array, information: Array, d: int) -> Array:
    """Which packed matrices are proven to be at least diag(0, weights), with d zeros.

    A Cholesky factorization that succeeds in floating point, after `ROUNDING` times the diagonal
    has been subtracted, proves that the exact matrix is positive definite (Rump, "Verification of
    positive definiteness", 2006). Rows and columns that are exactly zero do not count.
    """
    k = info.size_of(information)
    on_diagonal = np.diagonal(info.columns(k))
    diagonal = information[:, on_diagonal]
    rest = information.copy()
    rest[:, on_diagonal] -= ROUNDING * diagonal
    rest[:, on_diagonal[d:]] -= weights
    roots = np.empty((len(rest), k, k))
    inexact = np.empty(len(rest), bool)
    packed_cholesky(rest, roots, inexact)
    has_pivots = (np.einsum("eaa->ea", roots) > 0) | (diagonal == 0)
    return has_pivots.all(axis=1) & ~inexact


def _bound_on_scales(cost: ChiSquared, b: Array) -> tuple[float, dict[str, Array]]:
    """A lower bound on Σ bσ², and the flow that proves it."""
    fit = fit_scales(cost, b)
    exact = b * fit.errors
    largest = float(np.abs(exact).max())
    unit = 2.0 ** (ceil(log2(largest)) - FLOW_BITS) if largest > 1e-200 else 1.0
    flows = np.rint(exact / unit).astype(np.int64)
    starts, _, slots = cost.equations.analysis.pattern
    scratch = np.empty((2, cost.reduction.size), np.int64)
    _conserve(flows, b > 0, cost.equations.ends, starts, slots, *scratch)

    y = flows * unit
    squares = y * y / np.where(b > 0, b, 1)
    bound = -float(np.sum(2 * y * fit.measured + squares))
    bound -= ROUNDING * float(np.sum(np.abs(y) * (1 + np.abs(fit.measured)) + squares))
    if not bound > 0:
        bound = 0.0
        flows[:] = 0
    return bound, {"scale_flows": flows, "flow_unit": np.array(unit)}


@kernel
def _conserve(
    flows: i64_1d,
    usable: bool_1d,
    ends: i64_2d,
    starts: u32_1d,
    slots: u32_1d,
    order: i64_1d,
    reached_by: i64_1d,
) -> None:
    """Change the `flows` on a spanning forest of the `usable` edges, until every node balances.

    `starts` and `slots` are from `incidence`. The last two arrays are scratch space for the nodes.
    """
    unreached = -2
    root = -1
    for node in range(len(order)):
        reached_by[node] = unreached
    found = done = 0
    for first in range(len(order)):  # a breadth-first search of each component
        if reached_by[first] == unreached:
            reached_by[first] = root
            order[found] = first
            found += 1
        while done < found:
            for at in range(starts[order[done]], starts[order[done] + 1]):
                e, end = divmod(np.int64(slots[at]), 2)
                other = ends[e, 1 - end]
                if usable[e] and reached_by[other] == unreached:
                    reached_by[other] = e
                    order[found] = other
                    found += 1
            done += 1
    # From the leaves up, each node sends its excess back along the edge that reached it.
    for position in range(len(order) - 1, -1, -1):
        node = order[position]
        if reached_by[node] != root:
            excess = 0
            for at in range(starts[node], starts[node + 1]):
                e, end = divmod(np.int64(slots[at]), 2)
                excess += flows[e] if end else -flows[e]
            flows[reached_by[node]] += excess if ends[reached_by[node], 0] == node else -excess
