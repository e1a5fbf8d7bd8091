"""Certified pose-graph optimization, and the verdict on poses from elsewhere."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import NodeMap
from graphsync.problems.poses.certified.anchoring import Reduction, Terms
from graphsync.problems.poses.certified.cost import plan
from graphsync.problems.poses.certified.given_poses import candidate_poses, starting_rotations
from graphsync.problems.poses.certified.solve import Answer, certified_poses
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.least_squares import refine as refinement
from graphsync.problems.poses.outliers.reject import reject_outliers
from graphsync.problems.poses.result import PoseResult
from graphsync.results.solution import Solution
from graphsync.results.verdict import Bound, Goal, Verdict
from graphsync.runtime.options import Options, for_one_process
from graphsync.runtime.run import Run, as_ended, open_run

# Fractions of the time left under a limit: for finding outliers, and for the certified solve
# when a refinement follows.
ROBUST_TIME, CERTIFIED_TIME = 0.7, 0.7
# A borderline candidate is judged again, against a bound with this many times less slack.
SHARPER = 100
# A gap this wide rarely comes from honest noise. The second is for a cost that holds fixes only by
# their weakest axis, which leaves gaps of a few percent on clean data.
WIDE_GAP, WIDE_PARTIAL_GAP = 0.01, 0.1


def optimize_poses(
    G: Any,
    rotations_only: bool = False,
    robust: bool = False,
    refine: bool | None = None,
    *,
    frame: str = "origin",
    trusted: Any = None,
    weight: str | None = "weight",
    measurement: str = "measurement",
    **options: Unpack[Options],
) -> PoseResult:
    """Find the poses that minimise Σ κ‖Rⱼ − RᵢRᵢⱼ‖² + τ‖tⱼ − tᵢ − Rᵢtᵢⱼ‖², and prove it.

    The answer is in the frame of the priors, position fixes and fixed poses. A component that has
    none of them is placed by `frame`.

    Args:
        G: A `PoseGraph`, or a networkx `DiGraph` or `MultiDiGraph` whose edge u→v carries the
            homogeneous pose of v in the frame of u.
        rotations_only: Leave out the translation terms. Every position is then zero.
        robust: Reject false loop closures and sightings. The proof covers the edges kept.
        refine: End with a local solve on the full information matrices, which has no proof. The
            default does so if the certified cost leaves part of a measurement out.
        frame: "origin" puts the first pose of a component with no prior at the identity, and
            "input" leaves it where the graph's own vertex is.
        trusted: The edges that `robust` must keep: "odometry" (edges between consecutive ids),
            "priors", both joined by a comma (the default), or "none"; or pairs (u, v); or one
            bool an edge.
        weight: The networkx attribute that stands in for missing weights.
        measurement: The networkx attribute that holds the measurement.
        options: `tol`, `time_limit`, `seed`, `threads`, `progress`, `max_rank`, `method`, and
            `init`: an earlier result, or a mapping to poses, which may lack the newer nodes.
    """
    if rotations_only and refine:
        raise InputError("refine works on whole poses, and rotations_only has none. Choose one")
    if trusted is not None and not robust:
        raise InputError("trusted only matters with robust=True. Set that, or leave trusted out")
    with _run(options) as run:
        graph = _as_pose_graph(G, weight, measurement)
        reduction, d = Reduction(graph, rotations_only, frame), graph.dimension
        terms, rejected = reduction.terms, np.empty(0, int)
        start = (
            None
            if run.options.init is None
            else starting_rotations(run.options.init, reduction, terms)
        )
        if robust:
            with run.clock.until(run.clock.after(ROBUST_TIME)):
                kept, fitted = reject_outliers(reduction, trusted, run)
            terms, rejected = terms.take(kept), np.flatnonzero(~kept)
            if fitted is not None:
                start = starting_rotations(NodeMap(graph.nodes, fitted), reduction, terms)
        partial = np.delete(graph.edges.partial(), rejected) & (not rotations_only)
        refine = _refines(refine, int(partial.sum()))
        solve = _solver(reduction, terms)
        with run.clock.until(run.clock.after(CERTIFIED_TIME if refine else 1)):
            answer, relaxation = solve(run, start)
        certified = poses = reduction.restore(answer.poses, terms)
        refined_value, linked = None, terms
        if refine:
            shift, turn = np.delete(graph.edges.singular(), rejected, axis=0).T
            kappa, tau = terms.rotation_weight + turn, terms.translation_weight + shift
            linked = terms._replace(rotation_weight=kappa, translation_weight=tau)
            poses, refined_value = refinement.refine(reduction, rejected, certified, run)
        reduction.tell_of_freedom(linked)

        count = graph.pose_count
        task: dict[str, Any] = {"kind": "poses", "rotations_only": bool(rotations_only)}
        task |= {"weight": weight, "measurement": measurement, "rejected": rejected.tolist()}
        verdict = _verdict(answer.value, as_ended(relaxation, run), reduction, run, task)
        wide = WIDE_PARTIAL_GAP if partial.any() else WIDE_GAP
        loose = relaxation.value < (1 - wide) * answer.value and not verdict.optimal
        if loose and not robust and relaxation.status == "converged":
            notice(
                f"a gap of {verdict.gap:.0%} is often caused by false measurements, which bend the "
                "map. Try robust=True (--robust)"
            )
        return PoseResult(
            nodes=graph.nodes,
            poses=NodeMap(graph.nodes[:count], poses[:count]),
            landmarks=NodeMap(graph.nodes[count:], poses[count:, :d, d].copy()),
            **vars(verdict),
            seconds=run.clock.elapsed(),
            outliers=list(graph.ends(rejected)) if len(rejected) else [],
            rejected=rejected,
            certified_poses=NodeMap(graph.nodes[:count], certified[:count]),
            refined_value=refined_value,
            certified_landmarks=NodeMap(graph.nodes[count:], certified[count:, :d, d].copy()),
            partial=int(partial.sum()),
            skipped=graph.skipped,
        )


def verify_poses(
    G: Any,
    candidate: Any = None,
    rotations_only: bool = False,
    weight: str | None = "weight",
    measurement: str = "measurement",
    **options: Unpack[Options],
) -> Verdict:
    """The cost of `candidate` as it stands, and a proven bound on the best cost.

    `candidate` is a result, a mapping from node to pose (or to a landmark's position), an array of
    poses in the graph's order, or None for the graph's own vertices. The bound comes from solving
    the relaxation, so it is as sharp for a poor candidate as for a good one.
    """
    with _run(options) as run:
        graph = _as_pose_graph(G, weight, measurement)
        reduction = Reduction(graph, rotations_only)
        terms = reduction.terms
        if not rotations_only and (partial := int(graph.edges.partial().sum())):
            notice(f"the verdict leaves out all or part of {partial} measurements")
        value = float(terms.costs(candidate_poses(candidate, reduction)).sum())
        start = (
            None
            if run.options.init is None
            else starting_rotations(run.options.init, reduction, terms)
        )
        solve = _solver(reduction, terms)
        answer, relaxation = solve(run, start)
        verdict, goal = _verdict(value, relaxation, reduction, run), _goal(relaxation, run)
        if verdict.optimal or not goal.is_met(value, relaxation.value):
            return verdict
        # The candidate may be near enough, and only the slack in the bound hides that.
        strict = replace(run, options=run.options._replace(tol=goal.gap / SHARPER))
        start = answer.poses[:, :-1, :-1]
        _, sharper = solve(strict, start)
        return max(verdict, _verdict(value, sharper, reduction, run), key=lambda v: v.bound or 0)


def _solver(reduction: Reduction, terms: Terms) -> Callable[[Run, Any], tuple[Answer, Solution]]:
    """`certified_poses` for these terms, as a function of the run and the starting rotations."""
    analysis = plan(reduction.size, terms.source, terms.target, reduction.graph.dimension)
    nodes, centre = reduction.labels(), reduction.centre
    return lambda run, start: certified_poses(analysis, terms, nodes, run, start, centre=centre)


def _refines(asked: bool | None, partial: int) -> bool:
    """Whether to refine, given how many measurements the certified cost holds only in part."""
    if partial and not asked:
        outcome = (
            "The poses are refined on all of them, with no proof; value, bound and optimal "
            "describe certified_poses. refine=False (--no-refine) gives those"
            if asked is None
            else "The poses may not fit them; refine=True (--refine) uses all of them"
        )
        notice(f"the certified cost leaves out all or part of {partial} measurements. {outcome}")
    return bool(partial if asked is None else asked)


def _as_pose_graph(G: Any, weight: str | None, measurement: str) -> PoseGraph:
    if isinstance(G, PoseGraph):
        return G
    return PoseGraph.from_networkx(G, weight=weight, measurement=measurement)


def _run(options: Options) -> AbstractContextManager[Run]:
    return open_run(**for_one_process(options, "a pose graph"))


def _goal(relaxation: Solution, run: Run) -> Goal:
    return Goal(False, run.options.tol, noise=relaxation.noise)


def _verdict(
    value: float,
    relaxation: Solution,
    reduction: Reduction,
    run: Run,
    task: dict[str, Any] | None = None,
) -> Verdict:
    bounds = [b._replace(value=reduction.bound_for_graph(b.value)) for b in Bound.of(relaxation)]
    bounds.append(Bound(0.0, "sum of squares"))
    return _goal(relaxation, run).judge(value, bounds, relaxation, task)
