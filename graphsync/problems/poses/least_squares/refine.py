"""Minimising χ² on the full information matrices: which starts to try, and how long to go on.

χ² has many local minima, and `descent.py` finds the one nearest to its start. With no initial
guess, the cheapest of `starts.py` is tried first. Where the noise is moderate, a few factorizations
lead from there to the global minimum. If they do not, the descent begins again from the best start.

The chordal cost, from which all starts come, leaves out partial measurements such as GPS with no
height. A graph that has them gets up to two more starts, and each start is first moved rigidly to
fit them (`rigid_alignment.py`).
"""

import numpy as np

from graphsync.errors import notice
from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.descent import Descent, descend
from graphsync.problems.poses.least_squares.starts import (
    initial_poses,
    locally_optimal_start,
    relaxed_start,
    start_from_completed_weights,
)
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

# The descent ends when a step promises to gain less than this fraction of χ².
TOLERANCE = 1e-10
# From a good start, the descent needs at most this many factorizations.
QUICK_FACTORS = 5
# A further start is given up if so many do not take it below the best minimum so far.
TRIAL_FACTORS = 30
# This many mean a problem that will not settle.
MOST_FACTORS = 500
# Two descents have found the same minimum if their χ² differ by less than this, relatively or
# absolutely.
SAME_MINIMUM = 1e-6


def refine(
    reduction: PoseReduction,
    rejected: Array,
    poses: Array,
    run: Run,
    analysis: Analysis | None = None,
) -> tuple[Array, float]:
    """`minimise` over the edges that are not `rejected`. Returns the poses and half their χ²."""
    rows = np.delete(np.arange(len(reduction.graph.edges)), rejected)
    if not len(rows):
        return poses, 0.0
    poses, value = minimise(ChiSquared(reduction, rows, analysis), poses, run)
    return poses, value / 2


def minimise(
    cost: ChiSquared,
    poses: Array | None,
    run: Run,
    tol: float = TOLERANCE,
    first_start: Array | None = None,
) -> tuple[Array, float]:
    """A local minimum of χ² and its value, from these `poses` or else with no initial guess.

    Poses are one homogeneous matrix for each node of the graph. A component with no prior keeps its
    first node where the start has it. `first_start` is `initial_poses`, if the caller has those
    already. A notice is given if the descent had to stop early.
    """
    if poses is not None:
        best = _from_several_starts(cost, np.ascontiguousarray(poses), run, tol)
    elif cost.partial.any():
        best = _from_several_starts(cost, locally_optimal_start(cost, run), run, tol)
    else:
        start = initial_poses(cost, run) if first_start is None else first_start
        best = _from_no_guess(cost, start, run, tol)
    if not best.converged and run.stopped():
        notice("refinement was stopped early, so its poses may not be a minimum of χ²")
    elif not best.converged:
        notice(f"refinement was still descending after {MOST_FACTORS} steps, and stopped there")
    return best.poses, best.value


def _from_no_guess(cost: ChiSquared, start: Array, run: Run, tol: float) -> Descent:
    quick = descend(cost, start, run, tol, QUICK_FACTORS)
    if quick.converged or run.stopped():
        return quick
    careful = descend(cost, relaxed_start(cost, run), run, tol, MOST_FACTORS)
    if quick.value < _clearly_below(careful):
        return descend(cost, quick.poses, run, tol, MOST_FACTORS)
    return careful


def _from_several_starts(cost: ChiSquared, given: Array, run: Run, tol: float) -> Descent:
    """The lowest minimum from `given`, and from the starts that partial measurements call for.

    Several are needed because, under GPS with no height, a hill can settle as a dip.
    """
    starts = [given]
    if (completed := start_from_completed_weights(cost, run)) is not None:
        starts.append(completed)
    loose = cost.loose_components
    if loose is not None:
        starts += loose.levelled(given)
        starts = [min(start, loose.fitted(start), key=cost.value) for start in starts]
    if len(starts) > 1:
        starts[:2] = sorted(starts[:2], key=cost.value)
    best = descend(cost, starts[0], run, tol, MOST_FACTORS)
    for start in starts[1:]:
        if _clearly_below(best) <= 0:
            break
        trial = descend(cost, start, run, tol, TRIAL_FACTORS)
        if trial.value < _clearly_below(best):
            best = trial if trial.converged else descend(cost, trial.poses, run, tol, MOST_FACTORS)
    if loose is None:
        return best
    poses = loose.shifted_back(best.poses, given)
    return Descent(poses, cost.value(poses), best.converged)


def _clearly_below(descent: Descent) -> float:
    """The χ² under which a point belongs to another minimum than this one."""
    return descent.value * (1 - SAME_MINIMUM) - SAME_MINIMUM
