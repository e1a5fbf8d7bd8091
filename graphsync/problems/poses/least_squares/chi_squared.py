"""χ² of a pose graph: the sum over its measurements of errorᵀ · information · error."""

from functools import cached_property
from math import log

import numpy as np

from graphsync.linalg.cholesky.analysis import Analysis
from graphsync.problems.poses.certified.anchoring import PoseReduction, Terms
from graphsync.problems.poses.graph.lie_group import scales
from graphsync.problems.poses.graph.placement import Answer, AnyPoseGraph, placed
from graphsync.problems.poses.graph.validation import LARGEST_SCALE
from graphsync.problems.poses.least_squares import kernels
from graphsync.problems.poses.least_squares.normal_equations import NormalEquations
from graphsync.problems.poses.least_squares.residuals import Residuals
from graphsync.problems.poses.least_squares.rigid_alignment import RigidComponents
from graphsync.runtime.arrays import Array

# The largest error in log scale that a descent may give an edge: a factor of 3,000.
LARGEST_SCALE_MISFIT = 8.0


class ChiSquared:
    """χ² over some `rows` of a graph's edges, with what a minimiser needs to take steps.

    Poses are always one homogeneous matrix for each node of the graph. Gradients and steps have one
    row for each node of the `reduction`, in which fixed nodes are merged with the world.

    Args:
        reduction: The graph, with its fixed nodes merged.
        rows: Ascending indices of the edges that count.
        analysis: `certified.cost.plan` of the same rows, if the caller has it.
        residuals: The errors of these rows, if they are not to have the graph's own information.
        terms: The chordal cost of these rows, from which a start is made, likewise.
    """

    def __init__(
        self,
        reduction: PoseReduction,
        rows: Array,
        analysis: Analysis | None = None,
        residuals: Residuals | None = None,
        terms: Terms | None = None,
    ) -> None:
        graph = reduction.graph
        is_all = len(rows) == len(graph.edges)
        if residuals is None:
            edges = graph.edges if is_all else graph.edges.take(rows)
            residuals = Residuals.of(edges, graph.weights)
        if terms is None:
            terms = reduction.terms if is_all else reduction.terms.take(rows)
        self.reduction = reduction
        self.rows = rows
        self.terms = terms
        self.residuals = residuals
        self.edges = residuals.edges
        self.partial = self.edges.partial()
        self._analysis = analysis
        self._nodes = np.arange(len(graph.nodes))

    @cached_property
    def equations(self) -> NormalEquations:
        source = self.terms.source
        target = self.terms.target
        return NormalEquations(
            self.reduction.size, source, target, self.residuals.k, self._analysis
        )

    @cached_property
    def variable(self) -> Array:
        """For each node of the graph, its row in a step, or −1 if it is held."""
        slot = self.reduction.slot
        return self.equations.variable if slot is None else self.equations.variable[slot]

    @cached_property
    def loose_components(self) -> RigidComponents | None:
        """The components that partial measurements anchor to the world, if there are any."""
        if self.edges.similarity or not (self.reduction.anchored and self.partial.any()):
            return None
        found = RigidComponents(self.reduction, self.residuals, self.partial)
        return found if len(found.slots) else None

    def value(self, poses: Array) -> float:
        """χ² at these poses."""
        return self.residuals.evaluate(poses)

    def each(self, poses: Array) -> Array:
        """The χ² of each of the rows."""
        return self.residuals.each(poses)

    def value_and_gradient(self, poses: Array) -> tuple[float, Array]:
        """χ², and Jᵀe, which is half its gradient."""
        gradient = np.zeros((self.reduction.size, self.residuals.k))
        return self.residuals.evaluate(poses, self.variable, gradient=gradient), gradient

    def scale_misfits(self, poses: Array) -> Array:
        """For similarities, the size of each edge's unweighted error in log scale."""
        return self._misfits_of(np.log(scales(poses)))

    def _misfits_of(self, log_scales: Array) -> Array:
        with_world = np.append(log_scales, 0.0)
        seen = with_world[self.edges.target] - with_world[self.edges.source]
        return np.abs(seen - self.measured_log_scales)

    @cached_property
    def measured_log_scales(self) -> Array:
        return np.log(scales(self.edges.measurement))

    def admits(self, poses: Array) -> bool:
        """Whether a descent may go to these poses.

        Translation errors shrink as scales grow. So where the information on a scale is missing, χ²
        may fall for ever, and the scales must be kept in a range that float64 can evaluate.
        """
        if not self.edges.similarity:
            return True
        with np.errstate(all="ignore"):
            log_scales = np.log(scales(poses))
        if not np.abs(log_scales).max() <= log(LARGEST_SCALE):
            return False
        return bool(self._misfits_of(log_scales).max() <= LARGEST_SCALE_MISFIT)

    def linearise(self, poses: Array) -> tuple[float, Array]:
        """Set `equations` to JᵀJ at these poses, with every direction that is free held.

        The result is that of `value_and_gradient`, which the same pass over the edges gives.
        """
        k = self.residuals.k
        gradient = np.zeros((self.reduction.size, k))
        jacobians = np.empty((len(self.rows), 2, k, k))
        value = self.residuals.evaluate(
            poses, self.variable, jacobians=jacobians, gradient=gradient
        )
        self.equations.linearise(jacobians)
        if (loose := self.loose_components) is not None:
            self.equations.hold(loose.slots, loose.free_twists(poses))
        return value, gradient

    def moved(self, poses: Array, step: Array, length: float = 1.0) -> Array:
        """The poses T·exp(length·δ), for the twists δ in `step`."""
        out = np.empty(poses.shape)
        retract = kernels.retraction(self.residuals.d, self.residuals.k)
        retract(self._nodes, self.variable, poses, step, length, out)
        return out


def edge_chi2(graph: AnyPoseGraph, poses: Answer) -> Array:
    """The χ² of each measurement of a pose graph, at the given poses.

    A measurement's χ² is errorᵀ · information · error. The error is GTSAM's, or g2o's if the graph
    was built with `weights="g2o"`. Large entries point to the measurements that do not fit.

    Args:
        graph: A `PoseGraph`, or a networkx graph as for `optimize_poses`.
        poses: A result of `optimize_poses`; a mapping from each node to its homogeneous pose, or
            for a landmark its position; or an array of poses in the order of `graph.nodes`.

    Returns:
        One number for each measurement, in the order of `graph.edges`. Measurements that `robust`
        rejected are included. `graph.ends(rows)` gives the nodes of some rows.

    Example:
        >>> result = optimize_poses(graph, cost="chi2")
        >>> worst = edge_chi2(graph, result).argsort()[-3:]
        >>> graph.ends(worst)
    """
    graph, matrices, _ = placed(graph, poses)
    return Residuals.of(graph.edges, graph.weights).each(matrices)
