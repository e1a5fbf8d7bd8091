"""`optimize_poses`: the best poses for a graph, with a proof of how good they are."""

from typing import Any, NamedTuple, Unpack

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import NodeMap
from graphsync.problems.poses.ambiguity import tell_of_ambiguity
from graphsync.problems.poses.anisotropy import chi2_of_chordal_answer
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.given_poses import starting_point
from graphsync.problems.poses.costs import GraphCost, Solved
from graphsync.problems.poses.graph.graph import PoseGraph, as_pose_graph
from graphsync.problems.poses.least_squares import refine as refinement
from graphsync.problems.poses.outliers.reject import reject_outliers
from graphsync.problems.poses.result import PoseResult
from graphsync.problems.poses.similarity import cost_for
from graphsync.results.verdict import Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, for_one_process
from graphsync.runtime.run import Run, open_run

# Shares of the time that is left under a limit: for finding outliers, and for the certified solve
# when a refinement follows it.
ROBUST_TIME = 0.7
CERTIFIED_TIME = 0.7


class Returned(NamedTuple):
    """The poses that the user gets, which refinement may have moved from the certified ones."""

    poses: Array
    chi2: float | None
    refined_value: float | None = None
    partial: int = 0


def optimize_poses(
    G: Any,
    rotations_only: bool = False,
    robust: bool = False,
    refine: bool | None = None,
    *,
    cost: str = "chordal",
    frame: str = "origin",
    trusted: Any = None,
    weight: str | None = "weight",
    measurement: str = "measurement",
    **options: Unpack[Options],
) -> PoseResult:
    """Find the poses that best fit a graph's measurements, and prove that they are the best.

    No initial guess is needed. The answer is in the frame of the priors, position fixes and fixed
    poses. A component that has none of them is placed by `frame`.

    Args:
        G: A `PoseGraph`, or a networkx `DiGraph` or `MultiDiGraph` whose edge u→v carries the
            homogeneous pose of v in the frame of u.
        rotations_only: Leave out the translation terms. Every position is then zero.
        robust: Reject false loop closures, sightings and ranges. The proof covers the edges kept.
        refine: After the chordal cost, end with a local minimum of χ², which has no proof. The
            default does so if the chordal cost leaves part of a measurement out. It has no effect
            with `cost="chi2"`.
        cost: "chi2" minimises χ² on the full information matrices, as g2o and GTSAM do, with the
            residual that the graph's `weights` selects. "chordal" minimises
            Σ κ‖Rⱼ − RᵢRᵢⱼ‖² + τ‖tⱼ − tᵢ − Rᵢtᵢⱼ‖², as SE-Sync does.
        frame: "origin" puts the first pose of a component with no prior at the identity, and
            "input" leaves it where the graph's own vertex is.
        trusted: The edges that `robust` must keep: "odometry" (edges between consecutive ids),
            "priors", both joined by a comma (the default), or "none"; or pairs (u, v); or one
            bool for each edge.
        weight: The networkx attribute that stands in for missing weights.
        measurement: The networkx attribute that holds the measurement.
        options: `tol`, `time_limit`, `seed`, `threads`, `progress`, `max_rank`, `method`, `stop`,
            and `init`: an earlier result, or a mapping to poses, which may lack the newer nodes.

    Returns:
        A `PoseResult`, with the `poses`, their cost as `value`, and a proven lower `bound` on the
        cost of any poses. `optimal` says whether the two meet.

    Example:
        >>> graph = read_pose_graph("intel.g2o", weights="g2o")
        >>> result = optimize_poses(graph, cost="chi2")
        >>> result.optimal, result.poses[0]
    """
    if rotations_only and refine:
        raise InputError("refine works on whole poses, and rotations_only has none. Choose one")
    if trusted is not None and not robust:
        raise InputError("trusted only matters with robust=True. Set that, or leave trusted out")
    with open_run(**for_one_process(options, "a pose graph")) as run:
        graph = as_pose_graph(G, weight, measurement)
        cost, graph_cost = cost_for(graph, cost, rotations_only)
        reduction = PoseReduction(graph, rotations_only, frame)
        kept = np.ones(len(graph.edges), bool)
        start = None
        if run.options.init is not None:
            start = starting_point(run.options.init, reduction, reduction.terms, cost == "chi2")
        if robust:
            with run.clock.until(run.clock.after(ROBUST_TIME)):
                kept, fitted = reject_outliers(reduction, trusted, run)
            if fitted is not None:
                start = reduction.reduced(fitted)
        elif graph.edges.suspect is not None and (marked := int(graph.edges.suspect.sum())):
            notice(
                f"{marked} measurements are marked as possibly false, as by a robust loss in "
                "GTSAM, and count in full here. Pass robust=True to reject those that do not fit"
            )

        objective = graph_cost(reduction, np.flatnonzero(kept))
        if cost == "chi2":
            solved = objective.solve(run, start)
            returned = Returned(solved.poses, solved.valuation.value)
        else:
            solved, returned = _solve_chordal(objective, refine, run, start)
        is_on_chi2 = cost == "chi2" or returned.refined_value is not None
        tell_of_ambiguity(reduction, objective.rows, returned.poses, is_on_chi2)

        rejected = np.flatnonzero(~kept)
        task: dict[str, Any] = {
            "kind": "poses",
            "cost": cost,
            "rotations_only": bool(rotations_only),
        }
        task |= {"weight": weight, "measurement": measurement, "rejected": rejected.tolist()}
        verdict = objective.judge(solved.valuation, solved.relaxed, run, task)
        if not verdict.optimal:
            objective.tell_why_not_optimal(verdict, solved.poses, not robust)
        return _result(graph, returned, solved.poses, rejected, verdict, run)


def _solve_chordal(
    objective: GraphCost, refine: bool | None, run: Run, start: Array | None
) -> tuple[Solved, Returned]:
    reduction, rows = objective.reduction, objective.rows
    if reduction.rotations_only:
        solved = objective.solve(run, start)
        return solved, Returned(solved.poses, None)
    edges = reduction.graph.edges
    partial = int(edges.partial()[rows].sum())
    if not _refines(refine, partial):
        solved = objective.solve(run, start)
        chi2 = chi2_of_chordal_answer(reduction, rows, solved.poses, solved.valuation, not partial)
        return solved, Returned(solved.poses, chi2, None, partial)
    with run.clock.until(run.clock.after(CERTIFIED_TIME)):
        solved = objective.solve(run, start)
    rejected = np.delete(np.arange(len(edges)), rows)
    poses, half = refinement.refine(reduction, rejected, solved.poses, run, objective.analysis)
    return solved, Returned(poses, 2 * half, half, partial)


def _refines(asked: bool | None, partial: int) -> bool:
    """Whether to refine, given how many measurements the chordal cost holds only in part."""
    if partial and not asked:
        outcome = (
            "The poses are refined on all of them, with no proof; value, bound and optimal "
            "describe certified_poses. refine=False (--no-refine) gives those"
            if asked is None
            else "The poses may not fit them; refine=True (--refine) uses all of them"
        )
        notice(
            f"the certified cost leaves out all or part of {partial} measurements. {outcome}, "
            "and cost='chi2' (--cost chi2) gives a verdict on all of them"
        )
    return bool(partial if asked is None else asked)


def _result(
    graph: PoseGraph,
    returned: Returned,
    certified: Array,
    rejected: Array,
    verdict: Verdict,
    run: Run,
) -> PoseResult:
    count = graph.pose_count
    pose_ids, landmark_ids = graph.nodes[:count], graph.nodes[count:]
    return PoseResult(
        nodes=graph.nodes,
        poses=NodeMap(pose_ids, returned.poses[:count]),
        landmarks=NodeMap(landmark_ids, returned.poses[count:, :-1, -1].copy()),
        **vars(verdict),
        seconds=run.clock.elapsed(),
        outliers=list(graph.ends(rejected)) if len(rejected) else [],
        rejected=rejected,
        certified_poses=NodeMap(pose_ids, certified[:count]),
        refined_value=returned.refined_value,
        certified_landmarks=NodeMap(landmark_ids, certified[count:, :-1, -1].copy()),
        partial=returned.partial,
        skipped=graph.skipped,
        chi2=returned.chi2,
    )
