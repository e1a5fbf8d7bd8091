"""Marginal covariances: diagonal blocks of the inverse of JᵀΩJ, by selected inversion."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import chosen, positions
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.updatable import RowFactor
from graphsync.problems.poses.certified.anchoring import Reduction
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.normal_equations import solved
from graphsync.problems.poses.result import PoseResult, placed
from graphsync.runtime.arrays import Array
from graphsync.runtime.threads import BLAS

# Where the matrix is singular, the least of these fractions of its diagonal that lets it factor is
# added. The soft modes of a long drive are hardly stiffer than the first.
DAMPINGS = 10.0 ** np.arange(-15, -8)
# A variance is infinite if the damping decides this fraction of it, as so many samples show.
UNBOUNDED, SAMPLES = 0.01, 8


def pose_covariances(
    graph: Any, result: PoseResult, nodes: Iterable[Hashable] | None = None
) -> Mapping[Hashable, Array]:
    """The marginal covariance of each of `nodes`, by default all, at the poses of `result`.

    A pose's is that of δ in T·exp(δ): in its own frame, translation first, 3×3 or 6×6. A landmark's
    is that of its position in the world. They come from the full information matrices, without the
    edges that `robust` rejected. A part with no prior has its first pose held, with zeros.
    """
    task = getattr(result, "task", None) or {}
    if not isinstance(graph, PoseGraph):  # read the attributes that the solve read
        names = {name: task[name] for name in ("weight", "measurement") if name in task}
        graph = PoseGraph.from_networkx(graph, **names)
    poses = placed(graph, result)
    if task.get("rotations_only"):
        raise InputError("covariances need whole poses. Solve without rotations_only")
    with BLAS.held():
        return Marginals(graph, poses, result.rejected).of(nodes)


class Marginals:
    """The factor of JᵀΩJ at one homogeneous matrix for each of the graph's nodes."""

    def __init__(self, graph: PoseGraph, poses: Array, rejected: Any = ()) -> None:
        reduction = Reduction(graph)
        self.graph, self.slot = graph, reduction.slot
        cost = ChiSquared(
            reduction, np.delete(np.arange(len(graph.edges)), np.array(rejected, int))
        )
        equations = cost.equations
        _, jacobians = cost.residuals.linearised(poses, cost.variable)
        equations.linearise(jacobians)
        self.held, stiffness = equations.variable < 0, equations.stiffness
        rng, scale = np.random.default_rng(0), np.sqrt(stiffness)

        def response(factor: Cholesky) -> Array:
            """The twists under a random force. The softest modes dominate them."""
            return solved(factor, scale * rng.standard_normal(scale.shape))

        def is_faithful(factor: Cholesky) -> bool:
            """Whether it undoes JᵀΩJ. Rounding alone can make a singular matrix factor."""
            twists = response(factor)
            errors = np.einsum("esab,esb->ea", jacobians, twists[equations.ends])
            force = np.zeros(twists.shape)
            np.add.at(force, equations.ends, np.einsum("esab,ea->esb", jacobians, errors))
            left = twists - solved(factor, force)
            miss, size = (((scale * x) ** 2).sum(axis=1) for x in (left, twists))
            return bool((miss <= size / 4).all() and miss.sum() <= UNBOUNDED**2 * size.sum())

        # This is −damping times the derivative of each variance by the damping.
        self.by_damping = np.where(stiffness > 0, 0.0, np.inf)
        factor = equations.factor([0.0])
        if not (factor.definite and is_faithful(factor)):
            factor = equations.factor(list(DAMPINGS))
            if not factor.definite:
                raise InputError(
                    "the information matrices lie too far apart for float64. Narrow their range"
                )
            for _ in range(SAMPLES):
                self.by_damping += factor.damping / SAMPLES * response(factor) ** 2
        self.factor = RowFactor(factor)

    def of(self, nodes: Iterable[Hashable] | None) -> dict[Hashable, Array]:
        graph, d = self.graph, self.graph.dimension
        index = np.arange(len(graph.nodes))
        if nodes is not None:
            if isinstance(nodes, str) or not isinstance(nodes, Iterable):
                raise InputError(
                    f"nodes={nodes!r} is not a list of ids. Give one, such as [{nodes!r}]"
                )
            index = positions(graph.nodes, nodes := list(nodes))
            if (index < 0).any():
                raise InputError(
                    f"the graph has no node {nodes[int(index.argmin())]!r}. Correct the id"
                )
        slots = index if self.slot is None else self.slot[index]
        blocks = self.factor.inverse_blocks(slots)
        blocks = (blocks + blocks.transpose(0, 2, 1)) / 2
        variances, is_pose = np.einsum("iaa->ia", blocks), index < graph.pose_count
        free = self.by_damping[slots] > UNBOUNDED * variances
        free[~is_pose, d:] = free[self.held[slots]] = False
        blocks[free[:, :, None] | free[:, None, :]] = blocks[self.held[slots]] = 0
        variances[free] = np.inf
        labels = chosen(graph.nodes, index)
        if free.any():
            loose = labels[int(free.any(axis=1).argmax())]
            notice(
                f"the measurements leave some direction of node {loose!r} free, as far as float64 "
                "can tell, so its variance is infinite. Add a prior that holds it"
            )
        return {
            v: block if pose else block[:d, :d] for v, block, pose in zip(labels, blocks, is_pose)
        }
