"""The verdict on poses that came from elsewhere."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.certified.given_poses import (
    candidate_poses,
    starting_point,
    with_constraints_met,
)
from graphsync.problems.poses.costs import GraphCost, Solved
from graphsync.problems.poses.graph.graph import as_pose_graph
from graphsync.problems.poses.similarity import cost_for
from graphsync.problems.poses.valuation import Valuation
from graphsync.results.solution import OPTIMAL_GAP
from graphsync.results.verdict import Verdict
from graphsync.runtime.arrays import Array
from graphsync.runtime.options import Options, for_one_process
from graphsync.runtime.run import Run, open_run

# A borderline candidate is judged again, against a bound with this many times less slack.
SHARPER = 100


def verify_poses(
    G: Any,
    candidate: Any = None,
    rotations_only: bool = False,
    weight: str | None = "weight",
    measurement: str = "measurement",
    *,
    cost: str | None = None,
    **options: Unpack[Options],
) -> Verdict:
    """The cost of `candidate` as it stands, and a proven bound on the best cost.

    `candidate` is a result, a mapping from node to pose (or to a landmark's position), an array of
    poses in the graph's order, or None for the graph's own vertices. `cost` is as for
    `optimize_poses`; by default it is the cost of a result, and otherwise the chordal one. The
    bound comes from solving the problem, so it is as sharp for a poor candidate as for a good one.
    """
    if cost is None:
        task = None if rotations_only else getattr(candidate, "task", None)
        cost = (task or {}).get("cost", "chordal")
    with open_run(**for_one_process(options, "a pose graph")) as run:
        graph = as_pose_graph(G, weight, measurement)
        cost, graph_cost = cost_for(graph, cost, rotations_only)
        reduction = PoseReduction(graph, rotations_only)
        objective = graph_cost(reduction, np.arange(len(graph.edges)))
        if cost == "chordal" and not rotations_only and (partial := graph.edges.partial().sum()):
            notice(f"the verdict leaves out all or part of {partial} measurements")
        poses, valuation = _valued(candidate_poses(candidate, graph), objective, run)
        start = None
        if run.options.init is not None:
            start = starting_point(run.options.init, reduction, objective.terms, cost == "chi2")
        solved = objective.solve(run, start)
        verdict = objective.judge(valuation, solved.relaxed, run)
        if not verdict.optimal:
            verdict = _judged_again(objective, poses, valuation, solved, verdict, run)
        own = objective.judge(solved.valuation, solved.relaxed, run)
        if not (verdict.optimal or own.optimal):
            objective.tell_why_not_optimal(own, solved.poses, False)
        return verdict


def _valued(given: Array, objective: GraphCost, run: Run) -> tuple[Array, Valuation]:
    """The candidate with its constraints met exactly and its landmarks filled in, and its cost."""
    poses = with_constraints_met(given, objective.reduction)
    missing = np.isnan(poses[:, 0, 0])
    if missing.any():
        notice(f"the answer lacks {missing.sum()} landmarks; each was put where it costs least")
        poses = _with_best_landmarks(poses, missing, objective, run)
    valuation = objective.valuation(poses)
    # Moving a fixed pose into its place must not flatter the candidate.
    as_given = np.where(np.isnan(given), poses, given)
    if not np.array_equal(as_given, poses):
        valuation = max(valuation, objective.valuation(as_given))
    return poses, valuation


def _with_best_landmarks(poses: Array, missing: Array, objective: GraphCost, run: Run) -> Array:
    """Solve for the `missing` nodes, with all the others fixed."""
    reduction = objective.reduction
    graph = reduction.graph
    fixed = {node: poses[node] for node in np.flatnonzero(~missing).tolist()}
    held = PoseReduction(replace(graph, fixed=fixed), reduction.rotations_only)
    is_missing = np.append(missing, False)
    rows = np.flatnonzero(is_missing[graph.edges.source] | is_missing[graph.edges.target])
    found = type(objective)(held, rows).solve(run, None).poses
    return np.where(missing[:, None, None], found, poses)


def _judged_again(
    objective: GraphCost,
    poses: Array,
    valuation: Valuation,
    solved: Solved,
    verdict: Verdict,
    run: Run,
) -> Verdict:
    """A candidate that was not proven optimal, judged by a better bound if one is likely."""
    gap = min(run.options.tol or 1, OPTIMAL_GAP)
    if valuation.value < (1 - gap) * solved.valuation.value:
        # The candidate is a lower minimum than the solver's own, and so a better start.
        again = objective.solve(run, objective.reduction.reduced(poses))
    elif valuation.value - solved.relaxed.solution.value <= gap * valuation.value:
        # The candidate may be near enough, and only the slack in the bound hides that.
        strict = replace(run, options=run.options._replace(tol=gap / SHARPER))
        again = objective.solve(strict, objective.reduction.reduced(solved.poses))
    else:
        return verdict
    return max(verdict, objective.judge(valuation, again.relaxed, run), key=lambda v: v.bound or 0)
