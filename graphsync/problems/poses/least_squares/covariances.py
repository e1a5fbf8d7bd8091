"""Marginal covariances: the diagonal blocks of the inverse of JᵀJ, for whitened Jacobians J.

The measurements may leave some direction free, such as the heading of a map with one position fix.
Then JᵀJ is singular, and the variances along that direction are infinite. Rounding hides this: such
a matrix often factors all the same, and gives variances that are merely huge. So the factor is
first tested on a random vector. If it fails, a tiny multiple of the diagonal is added (damping). A
variance is then reported as infinite if it depends on the damping, which is estimated from random
solves.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import chosen, positions
from graphsync.linalg.cholesky.factor import Cholesky
from graphsync.linalg.cholesky.inverse import inverse_blocks
from graphsync.problems.poses.certified.anchoring import PoseReduction
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.placement import Answer, AnyPoseGraph, placed
from graphsync.problems.poses.least_squares.chi_squared import ChiSquared
from graphsync.problems.poses.least_squares.normal_equations import solved
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import open_run
from graphsync.runtime.threads import ONE_THREAD, ThreadPool

# The first of these dampings that lets a singular matrix factor is used. They start so low because
# the softest modes of a long drive are hardly stiffer than that.
DAMPINGS = [10.0**power for power in range(-15, -8)]
# A variance is infinite if the damping accounts for more than this fraction of it.
UNBOUNDED = 0.01
# That fraction is estimated from so many random solves.
SAMPLES = 8
# A factor is faithful if it recovers a vector to within this fraction, and each node's part of the
# vector to within the second.
OVERALL_ERROR = 0.01
LOCAL_ERROR = 0.5

NO_ROWS = np.empty(0, int)


def pose_covariances(
    graph: AnyPoseGraph,
    result: Answer,
    nodes: Iterable[Hashable] | None = None,
    *,
    progress: bool | None = None,
) -> Mapping[Hashable, Array]:
    """The marginal covariances of the poses and landmarks of an answer.

    They come from the full information matrices, without the edges that `robust` rejected. A part
    of the graph that has no prior has its first pose held, with a covariance of zero.

    Args:
        graph: A `PoseGraph` or a networkx graph.
        result: What `optimize_poses` returned, or a mapping from node to pose.
        nodes: The ids whose covariances are wanted. The default is all of them.
        progress: Whether to show a progress bar. By default, a long run shows one on a terminal.

    Returns:
        A matrix for each node. A pose's is the covariance of δ in T·exp(δ): it is in the pose's own
        frame, translation first, 3×3 or 6×6, and for a similarity has the log scale last. A
        landmark's is that of its position in the world. A direction that nothing measures has an
        infinite variance.

    Example:
        >>> result = optimize_poses(graph, cost="chi2")
        >>> pose_covariances(graph, result, [7])[7].diagonal() ** 0.5
    """
    if (getattr(result, "task", None) or {}).get("rotations_only"):
        raise InputError("covariances need whole poses. Solve without rotations_only")
    graph, poses, rejected = placed(graph, result)
    with open_run(progress=progress) as run:

        def pause() -> None:
            run.progress.report("covariances")
            if run.stopped():  # There is no partial answer to return.
                raise KeyboardInterrupt

        marginals = Marginals(graph, poses, rejected, run.pool, run.stopped)
        return marginals.of(nodes, pause)


class Marginals:
    """The factor of JᵀJ at one homogeneous matrix for each of the graph's nodes.

    Attributes:
        due_to_damping: For each variance, the part that the damping accounts for: the damping times
            minus the variance's derivative by it.
    """

    def __init__(
        self,
        graph: PoseGraph,
        poses: Array,
        rejected: Array = NO_ROWS,
        pool: ThreadPool = ONE_THREAD,
        stop: Callable[[], object] = lambda: None,
    ) -> None:
        reduction = PoseReduction(graph)
        cost = ChiSquared(reduction, np.delete(np.arange(len(graph.edges)), rejected))
        equations = cost.equations
        _, jacobians = cost.residuals.linearised(poses, cost.variable)
        equations.linearise(jacobians)
        self.graph = graph
        self.slot = reduction.slot
        self.held = equations.variable < 0
        self.due_to_damping = np.where(equations.stiffness > 0, 0.0, np.inf)
        self._scale = np.sqrt(equations.stiffness)
        self._rng = np.random.default_rng(0)

        self.factor = equations.factor([0.0], stop, pool)
        if self.factor.definite and self._is_faithful(self.factor, equations.ends, jacobians):
            return
        self.factor = equations.factor(DAMPINGS, stop, pool)
        if stop():
            raise KeyboardInterrupt
        if not self.factor.definite:
            raise InputError(
                "the information matrices lie too far apart for float64. Narrow their range"
            )
        for _ in range(SAMPLES):
            self.due_to_damping += self.factor.damping / SAMPLES * self._response(self.factor) ** 2

    @property
    def is_regular(self) -> bool:
        """Whether the measurements leave no direction of any node free."""
        graph = self.graph
        slots = np.arange(len(graph.nodes)) if self.slot is None else self.slot
        is_free = self.due_to_damping[slots] > 0
        is_free[graph.pose_count :, graph.dimension :] = False  # a landmark has no rotation
        return not is_free[~self.held[slots]].any()

    def _response(self, factor: Cholesky) -> Array:
        """The twists that a random force causes. The softest modes dominate them."""
        return solved(factor, self._scale * self._rng.standard_normal(self._scale.shape))

    def _is_faithful(self, factor: Cholesky, ends: Array, jacobians: Array) -> bool:
        """Whether solving with the factor undoes a product with J and then with Jᵀ."""
        twists = self._response(factor)
        errors = np.einsum("esab,esb->ea", jacobians, twists[ends])
        force = np.zeros(twists.shape)
        np.add.at(force, ends, np.einsum("esab,ea->esb", jacobians, errors))
        missed = ((self._scale * (twists - solved(factor, force))) ** 2).sum(axis=1)
        size = ((self._scale * twists) ** 2).sum(axis=1)
        is_close_overall = missed.sum() <= OVERALL_ERROR**2 * size.sum()
        return bool(is_close_overall and (missed <= LOCAL_ERROR**2 * size).all())

    def of(
        self, nodes: Iterable[Hashable] | None, pause: Callable[[], object] = lambda: None
    ) -> dict[Hashable, Array]:
        """The covariances of these nodes, or of all. `pause` is as for `inverse_blocks`."""
        graph = self.graph
        d = self.graph.dimension
        index = _indices(graph, nodes)
        slots = index if self.slot is None else self.slot[index]
        blocks = inverse_blocks(self.factor, slots, pause)
        blocks = (blocks + blocks.transpose(0, 2, 1)) / 2
        variances = np.einsum("iaa->ia", blocks)  # This is a view.
        is_pose = index < graph.pose_count
        is_held = self.held[slots]

        free = self.due_to_damping[slots] > UNBOUNDED * variances
        free[~is_pose, d:] = False
        free[is_held] = False
        blocks[free[:, :, None] | free[:, None, :]] = 0
        blocks[is_held] = 0
        variances[free] = np.inf
        labels = chosen(graph.nodes, index)
        if free.any():
            loose = labels[int(free.any(axis=1).argmax())]
            notice(
                f"the measurements leave some direction of node {loose!r} free, as far as float64 "
                "can tell, so its variance is infinite. Add a prior that holds it"
            )
        return {
            node: block if whole else block[:d, :d]
            for node, block, whole in zip(labels, blocks, is_pose)
        }


def _indices(graph: PoseGraph, nodes: Iterable[Hashable] | None) -> Array:
    if nodes is None:
        return np.arange(len(graph.nodes))
    if isinstance(nodes, str) or not isinstance(nodes, Iterable):
        raise InputError(f"nodes={nodes!r} is not a list of ids. Give one, such as [{nodes!r}]")
    ids = list(nodes)
    index = positions(graph.nodes, ids)
    if (index < 0).any():
        raise InputError(f"the graph has no node {ids[int(index.argmin())]!r}. Correct the id")
    return index
