"""The χ² of poses that minimise the chordal cost, and a notice if it is plainly above its minimum.

The chordal cost keeps about the weakest axis of each information matrix. Where the axes differ
widely, its optimum can misfit the strong ones badly. Finding the minimum of χ² would take as long
as the solve itself, so only a few gradient steps are tried. What they gain is certainly possible.
"""

import numpy as np

from graphsync.errors import notice
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.residuals import Residuals, on_angles, square_roots
from graphsync.problems.poses.valuation import Valuation
from graphsync.runtime.arrays import Array

# With isotropic information χ² is at most about the chordal cost. Above this multiple of that
# cost, χ² may be far from its minimum, and the steps are tried.
SUSPECT = 1.25
# The notice is given if the steps lower χ² to this fraction.
PLAINLY_LOWER = 0.8
STEPS = 4
STEP_LENGTH = 0.7  # under 1, since neighbouring poses all move at once


def chi2_of_chordal_answer(
    reduction: PoseReduction, rows: Array, poses: Array, chordal: Valuation, advise: bool
) -> float:
    """χ² over these rows. If `advise`, and it is plainly above its minimum, a notice says so."""
    graph = reduction.graph
    edges = graph.edges if len(rows) == len(graph.edges) else graph.edges.take(rows)
    # `Residuals.of` would give a notice on indefinite matrices, which do not harm the chordal cost.
    roots, _ = square_roots(on_angles(edges, graph.weights), graph.dimension)
    residuals = Residuals(edges, edges.residual_codes(graph.weights), roots)
    chi2 = residuals.evaluate(poses)
    if advise and chi2 > SUSPECT * chordal.value > SUSPECT * chordal.noise:
        cost = ChiSquared(reduction, rows, residuals=residuals)
        if _can_reach(cost, poses, PLAINLY_LOWER * chi2):
            notice(
                f"these poses have a χ² of {chi2:.6g}, well above its minimum. The default cost "
                "reduces each information matrix to two weights, which suits this graph poorly. "
                "cost='chi2' (--cost chi2) minimises χ² on the full matrices, and proves that"
            )
    return chi2


def _can_reach(cost: ChiSquared, poses: Array, wanted: float) -> bool:
    """Whether a few scaled gradient steps take χ² under `wanted`."""
    terms, roots, size = cost.terms, cost.residuals.roots, cost.reduction.size
    d = terms.d
    # The scale is a rough diagonal of the Hessian, in which a turn also swings the edge's far end.
    shift = np.einsum("eab,eab->e", roots[:, :, :d], roots[:, :, :d])
    turn = np.einsum("eab,eab->e", roots[:, :, d:], roots[:, :, d:])
    swing = shift * np.einsum("ea,ea->e", terms.measurement[:, :d, d], terms.measurement[:, :d, d])
    ends = np.concatenate([terms.source, terms.target])
    scale = np.empty((size, roots.shape[1]))
    scale[:, :d] = np.bincount(ends, np.concatenate([shift, shift]), size)[:, None]
    scale[:, d:] = np.bincount(ends, np.concatenate([turn + swing, turn]), size)[:, None]
    scale[scale == 0] = 1
    variable = np.arange(size) if cost.reduction.slot is None else cost.reduction.slot.copy()
    if cost.reduction.anchored:
        variable[variable == 0] = -1
    cost.variable = variable
    for _ in range(STEPS):
        gradient = cost.value_and_gradient(poses)[1]
        poses = cost.moved(poses, gradient / scale, -STEP_LENGTH)
        if cost.value(poses) < wanted:
            return True
    return False
