"""A local minimum of χ² on the full information matrices, by Levenberg and Marquardt's method.

The first steps are Gauss-Newton's. Those crawl where a direction is barely measured, such as the
tilt of a drive under GPS with no height, since the curvature of the errors then outweighs the
information. So later steps are Newton's.

A long chain that turns moves along arcs, and a step along their tangents, which stretches its stiff
edges. So a step that fails is first corrected for that. And Newton's forces come from the errors
that the last step predicted, since those of the stretched edges would make the Hessian indefinite.
"""

from dataclasses import replace

import numpy as np

from graphsync.errors import notice
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.problems.poses.certified.anchoring import Reduction
from graphsync.problems.poses.certified.cost import plan
from graphsync.problems.poses.certified.solve import local_poses
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.problems.poses.least_squares.normal_equations import (
    LEAST_DAMPING,
    MOST_DAMPING,
    NormalEquations,
    descent,
)
from graphsync.problems.poses.least_squares.residuals import Residuals, full_information
from graphsync.problems.poses.least_squares.rigid_alignment import Parts
from graphsync.runtime.arrays import EPS
from graphsync.runtime.run import Run

# A step that promises less than this fraction of χ² ends the refinement.
SETTLED = 1e-8
# Good starts take under ten steps; this many mean a problem that will not settle.
MOST_STEPS = 500
# Where Gauss-Newton works, it is nearly done after so many steps.
GAUSS_NEWTON_STEPS = 6
# A step that fails gets up to so many second-order corrections, which need no new factorization.
CORRECTIONS = 4
# A further start is given up if so many steps do not take it below the best minimum so far.
TRIAL_STEPS = 30
# Its minimum is another one, and not the same in another frame, if it is this much lower.
LOWER = 1e-6


def refine(
    reduction: Reduction, rejected: np.ndarray, poses: np.ndarray, run: Run
) -> tuple[np.ndarray, float]:
    """From one pose for each of the graph's nodes, a local minimum of χ² and half its value."""
    rows = np.delete(np.arange(len(reduction.graph.edges)), rejected)
    if not len(rows):
        return poses, 0.0
    cost, home = ChiSquared(reduction, rows), poses
    starts = [poses, *_from_completed_weights(reduction, rows, run)]
    if cost.parts is not None:
        starts += cost.parts.levelled(poses)
        starts = [min(start, cost.parts.fitted(start), key=cost.half) for start in starts]
    if starts[1:]:
        starts[:2] = sorted(starts[:2], key=cost.half)
    poses = _descend(cost, starts[0], run)
    for start in starts[1:]:  # under GPS with no height, a hill can settle as a dip
        rival = cost.half(poses) * (1 - LOWER) - LOWER
        if rival > 0 and cost.half(found := _descend(cost, start, run, rival)) < rival:
            poses = found
    if cost.parts is not None:
        poses = cost.parts.returned(poses, home)
    return poses, cost.half(poses)


class ChiSquared:
    """χ² over these `rows` of a graph's edges."""

    def __init__(self, reduction: Reduction, rows: np.ndarray) -> None:
        graph, terms = reduction.graph, reduction.terms
        edges, self.slot = graph.edges.take(rows), reduction.slot
        # The logarithm mixes the axes, so an error on a free one would leak into those measured.
        partial = edges.partial()
        plain = partial | (graph.weights == "g2o")
        self.residuals = Residuals(edges, plain)
        self.information = full_information(edges, graph.weights)
        ends, k = (terms.source[rows], terms.target[rows]), motions.freedom(graph.dimension)
        self.equations = NormalEquations(reduction.size, *ends, k)
        self.parts = None
        if reduction.anchored and partial.any():
            parts = Parts(reduction, edges, self.information, plain)
            self.parts = parts if len(parts.slots) else None

    def each(self, poses: np.ndarray) -> np.ndarray:
        errors = self.residuals.errors(poses)
        return np.einsum("ei,ei->e", errors, motions.turned(self.information, errors))

    def half(self, poses: np.ndarray) -> float:
        return float(self.each(poses).sum()) / 2

    def linearise(self, poses: np.ndarray, strain: np.ndarray | None) -> np.ndarray:
        """Set up the equations for a step from `poses`, and return the gradient.

        They are Newton's, with the forces that the errors `strain` exert, or else Gauss-Newton's.
        """
        errors, *jacobians = self.linear = self.residuals.linearised(poses)
        self.equations.linearise(jacobians, self.information)
        if self.parts is not None:
            self.equations.hold(self.parts.slots, self.parts.free_twists(poses))
        if strain is not None:
            pull = motions.turned(self.information, strain)
            self.equations.curve(self.residuals.curvature(poses, pull))
        return self.equations.gradient(errors[:, :, None])

    def stepped(
        self, poses: np.ndarray, twists: np.ndarray, factor: Cholesky, to_beat: float
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """The poses moved by a step of these equations, half their χ², and the errors predicted.

        While χ² is not under `to_beat`, the errors are pulled back to that prediction.
        """
        predicted, *jacobians = self.linear
        for slopes, end in zip(jacobians, self.equations.ends):
            predicted = predicted + motions.turned(slopes, twists[end])
        last = np.inf
        for left in range(CORRECTIONS, -1, -1):
            own = twists if self.slot is None else twists[self.slot]
            moved = poses @ motions.exponential(own, poses.shape[1] - 1)
            value = self.half(moved)
            if not (left and to_beat <= value < last):
                break
            excess, last = self.residuals.errors(moved) - predicted, value
            twists = twists + descent(factor, self.equations.gradient(excess[:, :, None]))[:, :, 0]
        return moved, value, predicted


def _from_completed_weights(reduction: Reduction, rows: np.ndarray, run: Run) -> list[np.ndarray]:
    """A second start, if one can be had by believing the axes that were not measured.

    That is about right for planar odometry and for GPS with no height, and it has none of the drift
    that a rigid fit leaves.
    """
    graph, d = reduction.graph, reduction.graph.dimension
    edges = graph.edges.take(rows)
    if edges.information is None or not (partial := edges.partial() & ~edges.filled("polar")).any():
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


def _descend(cost: ChiSquared, poses: np.ndarray, run: Run, rival: float = np.inf) -> np.ndarray:
    """A local minimum from `poses`, unless that does not soon promise to be under `rival`."""
    # The χ² of the error in storing the poses: where the optimum is zero, steps only stir that.
    floor = (EPS * np.abs(poses).max()) ** 2 * np.einsum("eii->", cost.information)
    value, damping, refused = cost.half(poses), LEAST_DAMPING, False
    gradient = strain = None
    for done in range(MOST_STEPS):
        if value > rival and (done >= TRIAL_STEPS or run.stopped()):
            break
        if run.stopped():
            notice("refinement was stopped early, so its poses may not be a minimum of χ²")
            break
        run.progress.report("refining", value=value)
        if gradient is None:
            gradient = cost.linearise(poses, strain if done >= GAUSS_NEWTON_STEPS else None)
        factor = cost.equations.factor(damping, run.stopped)
        if not factor.definite:
            damping, refused = 10 * damping, True
            continue
        twists = descent(factor, gradient)[:, :, 0]
        promised = -np.vdot(twists, gradient) / 2
        moved, lower, predicted = cost.stepped(poses, twists, factor, value)
        # Damping shortens a step, so a small promise only counts if less damping cannot be had.
        settled = promised <= SETTLED * value + floor and (refused or damping <= LEAST_DAMPING)
        if refused := not lower < value:
            damping *= 10
        else:
            poses, value, strain, gradient = moved, lower, predicted, None
            damping = max(damping / 10, LEAST_DAMPING)
        if settled or damping > MOST_DAMPING:
            break
    else:
        notice(f"refinement was still descending after {MOST_STEPS} steps, and stopped there")
    return poses
