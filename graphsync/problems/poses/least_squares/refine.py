"""Minimising χ² on the full information matrices: where to start, and how long to go on.

χ² has many local minima, and `descent.py` finds the nearest. With no initial guess, the first start
is the chordal one, which costs two small linear solves (Carlone, Tron, Daniilidis and Dellaert,
"Initialization techniques for 3D SLAM", 2015). Where the noise is moderate, a few factorizations
lead from there to the global minimum. If they do not, the descent starts again from the solution
of the chordal cost's semidefinite relaxation.

The chordal cost leaves out partial measurements, such as GPS with no height. A graph that has them
gets up to two more starts, and each is first moved rigidly to fit them (`rigid_alignment.py`).
"""

from dataclasses import replace

import numpy as np

from graphsync.errors import notice
from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.problems.poses.certified.anchoring import Reduction
from graphsync.problems.poses.certified.cost import plan
from graphsync.problems.poses.certified.solve import certified_poses, chordal_start, local_poses
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.kinds import IN_CHORDAL_COST
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.descent import Descent, descend
from graphsync.runtime.run import Run

# The descent ends when a step promises to gain less than this fraction of χ².
TOLERANCE = 1e-10
# From a good start, the descent needs at most this many factorizations.
QUICK_FACTORS = 5
# The relative gap to which a relaxation is solved when it only serves as a start.
START_GAP = 1e-3
# A further start is given up if so many do not take it below the best minimum so far.
TRIAL_FACTORS = 30
# This many mean a problem that will not settle.
MOST_FACTORS = 500
# A further start has found another minimum, and not the same in another frame, if it is lower by
# this fraction.
LOWER = 1e-6


def refine(
    reduction: Reduction,
    rejected: np.ndarray,
    poses: np.ndarray,
    run: Run,
    analysis: Analysis | None = None,
) -> tuple[np.ndarray, float]:
    """From one pose for each of the graph's nodes, a local minimum of χ² and half its value."""
    rows = np.delete(np.arange(len(reduction.graph.edges)), rejected)
    if not len(rows):
        return poses, 0.0
    poses, value = minimise(ChiSquared(reduction, rows, analysis), poses, run)
    return poses, value / 2


def minimise(
    cost: ChiSquared, poses: np.ndarray | None, run: Run, tol: float = TOLERANCE
) -> tuple[np.ndarray, float]:
    """A local minimum of χ² and its value, from these poses or else with no initial guess.

    Poses are one homogeneous matrix for each node of the graph. A component with no prior keeps its
    first node where the start has it. A notice is given if the descent had to stop early.
    """
    if poses is not None:
        best = _from_several_starts(cost, np.require(poses, float, ["C", "W"]), run, tol)
    elif cost.partial.any():
        best = _from_several_starts(cost, local_start(cost.reduction, cost.rows, run), run, tol)
    else:
        best = descend(cost, initial_poses(cost, run), run, tol, QUICK_FACTORS)
        if not best.converged and not run.stopped():
            again = descend(cost, _relaxed_start(cost, run), run, tol, MOST_FACTORS)
            if best.value < again.value * (1 - LOWER):
                again = descend(cost, best.poses, run, tol, MOST_FACTORS)
            best = again
    if not best.converged and run.stopped():
        notice("refinement was stopped early, so its poses may not be a minimum of χ²")
    elif not best.converged:
        notice(f"refinement was still descending after {MOST_FACTORS} steps, and stopped there")
    return best.poses, best.value


def _from_several_starts(cost: ChiSquared, given: np.ndarray, run: Run, tol: float) -> Descent:
    """The lowest minimum from `given` and from the starts that partial measurements call for."""
    starts = [given, *_from_completed_weights(cost, run)]
    if cost.parts is not None:
        starts += cost.parts.levelled(given)
        starts = [min(start, cost.parts.fitted(start), key=cost.value) for start in starts]
    if len(starts) > 1:
        starts[:2] = sorted(starts[:2], key=cost.value)
    best = descend(cost, starts[0], run, tol, MOST_FACTORS)
    for other in starts[1:]:  # under GPS with no height, a hill can settle as a dip
        to_beat = best.value * (1 - LOWER) - LOWER
        if to_beat > 0 and (trial := descend(cost, other, run, tol, TRIAL_FACTORS)).value < to_beat:
            best = trial if trial.converged else descend(cost, trial.poses, run, tol, MOST_FACTORS)
    if cost.parts is None:
        return best
    poses = cost.parts.returned(best.poses, given)
    return Descent(poses, cost.value(poses), best.converged)


def initial_poses(cost: ChiSquared, run: Run) -> np.ndarray:
    """The chordal start: rotations by linear least squares, then the best positions for them."""
    poses = chordal_start(cost.equations.analysis, cost.terms, run)
    return cost.reduction.restore(poses, cost.terms)


def _relaxed_start(cost: ChiSquared, run: Run) -> np.ndarray:
    """The rounded solution of the chordal cost's relaxation, which avoids its local minima."""
    loose = replace(run, options=run.options._replace(tol=START_GAP))
    nodes = cost.reduction.labels()
    answer, _ = certified_poses(cost.equations.analysis, cost.terms, nodes, loose)
    return cost.reduction.restore(answer.poses, cost.terms)


def _from_completed_weights(cost: ChiSquared, run: Run) -> list[np.ndarray]:
    """A second start, if one can be had by believing the axes that were not measured.

    That is about right for planar odometry and for GPS with no height, and it has none of the drift
    that a rigid fit leaves.
    """
    reduction, edges = cost.reduction, cost.edges
    graph, d = reduction.graph, edges.dimension
    if (
        edges.information is None
        or not (partial := cost.partial & IN_CHORDAL_COST[edges.kind]).any()
    ):
        return []
    shift, turn = (np.linalg.eigvalsh(B) for B in info.blocks(edges.information[partial], d))
    relative = edges.source[partial] >= 0
    kappa, tau = edges.rotation_weight.copy(), edges.translation_weight.copy()
    believed = relative | (info.LOPSIDED * shift[:, -2] > shift[:, -1])
    tau[partial] = np.where(believed, shift.mean(axis=1), tau[partial])
    per_unit = info.CONVENTIONS[graph.weights][d]
    kappa[partial] = np.where(relative, per_unit * turn.mean(axis=1), kappa[partial])
    if not believed.any() or run.stopped():
        return []
    edges = replace(edges, rotation_weight=kappa, translation_weight=tau)
    whole = Reduction(replace(graph, edges=edges), frame=reduction.frame)
    return [local_start(whole, np.arange(len(edges)), run)]


def local_start(reduction: Reduction, rows: np.ndarray, run: Run) -> np.ndarray:
    """A pose for each of the graph's nodes, at a local minimum of these terms' certified cost."""
    terms = reduction.terms.take(rows)
    analysis = plan(reduction.size, terms.source, terms.target, reduction.graph.dimension)
    return reduction.restore(local_poses(analysis, terms, run).poses, terms)
