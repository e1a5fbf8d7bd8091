"""Which unknown each node of a pose graph depends on, and in which frame it is.

The saved dual has one block for each unknown pose. Ids that name the same pose share one unknown.
If the graph has priors or fixed poses, unknown 0 is the world's frame: a prior is an edge from it,
and a fixed pose is a known motion away from it.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from graphsync.check import inputs
from graphsync.check.lagrangian import WIDE, WIDE_EPS, components
from graphsync.check.poses.rotations import made_rigid
from graphsync.check.replay import Array, require

WORLD = -1  # the source of a prior


class Motions(NamedTuple):
    """Homogeneous matrices in extended precision, with bounds on the errors of their two parts."""

    matrices: Array
    rotation_error: Array
    translation_error: Array

    def then(self, motions: Array, error: Array | float = 0.0) -> "Motions":
        """The products with these matrices on the right, whose linear parts have that `error`."""
        product = self.matrices @ motions
        d = product.shape[1] - 1
        turns = (self.matrices[:, :d, :d] != np.eye(d)).any(axis=(1, 2))
        size = np.sqrt((motions[:, :d, :d] ** 2).sum(axis=(1, 2)))
        step = np.sqrt((motions[:, :d, d] ** 2).sum(axis=1))
        end = np.sqrt((product[:, :d, d] ** 2).sum(axis=1))
        # A product with the identity is exact, and so is adding zero.
        relative_error = self.rotation_error + turns * d**2 * WIDE_EPS
        translation_error = self.translation_error + relative_error * step
        translation_error += (step > 0) * WIDE_EPS * end
        return Motions(product, relative_error * size + error, translation_error)

    def then_rigid(self, motions: Array) -> "Motions":
        """The products with the nearest exactly rigid motions."""
        return self.then(made_rigid(motions), _error_of_made_rigid(motions))

    def made_rigid(self) -> "Motions":
        error = self.rotation_error + _error_of_made_rigid(self.matrices)
        return Motions(made_rigid(self.matrices), error, self.translation_error)


def _error_of_made_rigid(motions: Array) -> Array:
    R = motions[:, :-1, :-1]
    return 16 * WIDE_EPS * (np.eye(R.shape[1]) != R).any(axis=(1, 2))


def pose_numbers(graph: Any) -> Array:
    """A number for each node, which is the same for all ids of one pose."""
    return components(len(graph.nodes), *np.array(graph.same, int).reshape(-1, 2).T)


class Slots:
    """The pose of node v is unknown `slot[v]`, followed by the motion `frame[v]`.

    The arrays have one more entry at their end, so that `WORLD` indexes them too.
    """

    def __init__(self, graph: Any, edges: Any, saved_nodes: Sequence[Hashable]) -> None:
        nodes = inputs.as_saved(graph.nodes)
        n = len(nodes)
        d = graph.dimension
        require(len(set(nodes)) == n, "two nodes have the same name in the file")
        self.count = len(saved_nodes)
        position = {node: k for k, node in enumerate(saved_nodes)}
        own_slot = np.array([position.get(node, -1) for node in nodes])
        pose_of = pose_numbers(graph)
        slot = np.full(n, -1)
        np.maximum.at(slot, pose_of, own_slot)
        frame = np.tile(np.eye(d + 1, dtype=WIDE), (n + 1, 1, 1))
        if graph.fixed or (edges.source == WORLD).any():
            require((own_slot != 0).all(), "the proof takes one of the nodes for the world")
        for node, pose in graph.fixed.items():
            slot[pose_of[node]] = 0
            frame[pose_of[node]] = pose
        self.slot = np.append(slot[pose_of], 0)
        self.frame = frame[np.append(pose_of, n)]
        require((self.slot >= 0).all(), "the proof is about other nodes than this input has")

        self.in_world = np.append(np.isin(pose_of, pose_of[list(graph.fixed)]), True)
        self.centre = self._centre(edges)
        self.frame[self.in_world, :d, d] -= self.centre

    def _centre(self, edges: Any) -> Array:
        """A new origin for the world, among the points that tie the graph to it.

        This changes no minimum, and keeps large coordinates from rounding everything else.
        """
        from_world = self.in_world[edges.source]
        ranges = edges.ranges()
        ties = edges.translation_weight.copy()
        ties[ranges.rows] = ranges.weights
        ties *= from_world != self.in_world[edges.target]
        if not ties.any():
            ties = 1.0 * (from_world | self.in_world[edges.target])
        steps = edges.measurement.copy()
        steps[ranges.rows, :-1, -1] = 0  # a range is tied to its source itself
        starts = (self.frame[edges.source].astype(float) @ steps)[:, :-1, -1]
        ends = self.frame[edges.target, :-1, -1].astype(float)
        points = np.where(from_world[:, None], starts, ends)
        first = points[ties.argmax()]  # so that the mean of equal points is exactly that point
        return first + ties @ (points - first) / (ties.sum() or 1)

    def frames(self, nodes: Array) -> Motions:
        """The frames of these nodes. Only moving the origin has rounded them."""
        matrices = self.frame[nodes]
        moved = np.linalg.norm(matrices[:, :-1, -1].astype(float), axis=1) * (nodes != WORLD)
        return Motions(matrices, np.zeros(len(nodes)), WIDE_EPS * moved)

    def positions(self, poses: Array) -> Array:
        """The position of each unknown in an answer."""
        positions = np.tile(self.centre, (self.count, 1))
        own = ~self.in_world[:-1]
        positions[self.slot[:-1][own]] = poses[own, :-1, -1]
        return positions
