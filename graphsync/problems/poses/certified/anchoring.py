"""A pose graph as plain relative measurements between free nodes.

The relaxation knows only edges between nodes that are free to move. So priors become edges from one
more node, the world, and fixed poses are merged into that node. Several ids of one pose become one
node. Sensor offsets are folded into the measurements, and into a lever on the target.

Folding multiplies matrices, and so rounds. A bound that is proven for the folded terms must allow
for that, and `FoldingError` keeps the account.
"""

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.node_ids import Labels, chosen
from graphsync.linalg.components import components
from graphsync.problems.poses.certified import frames
from graphsync.problems.poses.certified.terms import Terms
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.lie_group import identities, turned
from graphsync.runtime.arrays import EPS, Array

# Two ids of one pose may be fixed at places that differ by this much, relatively and absolutely.
SAME_PLACE = 1e-9


class FoldingError:
    """For each term, how far rounding may have moved its `rotation` and `translation` residuals."""

    def __init__(self, count: int) -> None:
        self.rotation = np.zeros(count)
        self.translation = np.zeros(count)

    def add(self, rows: Array | slice, poses: Array, points: Array) -> None:
        """Allow for applying these poses to the terms at `rows`, of translation `points`."""
        d = points.shape[1]
        R = poses[:, :d, :d]
        t = poses[:, :d, d]
        turns = (np.eye(d) != R).any(axis=(1, 2))
        # A stored rotation is orthogonal only up to this distortion.
        distortion = np.linalg.norm(R @ R.swapaxes(1, 2) - np.eye(d), axis=(1, 2))
        self.rotation[rows] += turns * (4 * distortion + 32 * EPS)
        self.translation[rows] += turns * (4 * EPS + distortion) * np.linalg.norm(points, axis=1)
        # Without a turn there is just one addition, whose error Knuth's TwoSum gives exactly.
        moved = t + turned(R, points)
        taken = moved - t
        lost = np.where(turns[:, None], EPS * moved, (t - (moved - taken)) + (points - taken))
        self.translation[rows] += np.linalg.norm(lost, axis=1) * points.any(axis=1)


class PoseReduction:
    """The `terms` of a graph, one for each of its edges, over the nodes 0 … size − 1.

    Attributes:
        slot: The number here of each of the graph's nodes, or None if no number has changed.
        anchored: Whether node 0 is the world.
        centre: Where the world's origin has been moved to, to keep coordinates small.
        held: The pose of each of the graph's nodes that is fixed, under any of its ids.
        head_rotation: For each term, the rotation that was moved from the target's side into the
            measurement, or None if there was none. The chordal cost does not depend on it.
        folding: The rounding in `terms`, or None if they are the graph's own numbers.
        frame: Where `restore` puts a component that has no prior; one of `frames.FRAMES`.
    """

    def __init__(
        self, graph: PoseGraph, rotations_only: bool = False, frame: str = "origin"
    ) -> None:
        self.graph = graph
        self.rotations_only = rotations_only
        self.frame = frames.checked_frame(frame)
        self.size = len(graph.nodes)
        self.slot: Array | None = None
        self.anchored = bool(graph.fixed) or int(graph.edges.source.min()) == WORLD
        self.centre = np.zeros(graph.dimension)
        self.held = graph.fixed
        self.head_rotation: Array | None = None
        self.folding: FoldingError | None = None
        self.terms = self._own_terms()
        if graph.edges.offsets is not None:
            self._fold_offsets(graph.edges.offsets)
        if self.anchored or graph.same:
            self._merge_nodes()
        if self.terms.lever is not None and not self.terms.lever.any():
            self.terms = self.terms._replace(lever=None)

    def _own_terms(self) -> Terms:
        edges = self.graph.edges
        tau = np.zeros(len(edges)) if self.rotations_only else edges.translation_weight
        terms = Terms(
            edges.source, edges.target, edges.measurement, edges.rotation_weight, tau, None
        )
        rows, distances, weights = edges.ranges()
        if self.rotations_only or not len(rows):
            return terms
        measurement = edges.measurement.copy()
        measurement[rows, 0, -1] = 0
        distance, weight = np.zeros((2, len(edges)))
        distance[rows] = distances
        weight[rows] = weights
        return terms._replace(measurement=measurement, distance=distance, range_weight=weight)

    def _fold_offsets(self, offsets: Array) -> None:
        d = self.graph.dimension
        on_source, on_target = offsets[:, 0], offsets[:, 1]
        self.head_rotation = on_target[:, :d, :d].copy()
        self.folding = FoldingError(len(offsets))
        self.folding.add(slice(None), on_source, self.terms.measurement[:, :d, d])
        self.folding.add(slice(None), on_target, np.zeros((len(offsets), d)))
        measurement = on_source @ self.terms.measurement
        measurement[:, :d, :d] = measurement[:, :d, :d] @ self.head_rotation.swapaxes(1, 2)
        self.terms = self.terms._replace(measurement=measurement, lever=on_target[:, :d, d].copy())

    def _merge_nodes(self) -> None:
        """Give all fixed nodes the world's number, and all ids of one pose the same number."""
        graph, count = self.graph, self.size
        root = components(count, *np.array(graph.same, np.int64).reshape(-1, 2).T)
        held = {int(root[node]): pose for node, pose in graph.fixed.items()}
        for node, pose in graph.fixed.items():
            if not np.allclose(pose, held[root[node]], rtol=SAME_PLACE, atol=SAME_PLACE):
                raise InputError(
                    f"node {graph.nodes[node]!r} and another id of the same pose are fixed in "
                    "different places. Fix only one of them"
                )
        is_fixed = np.isin(root, list(held))
        self.held = {node: held[root[node]] for node in np.flatnonzero(is_fixed).tolist()}
        is_unknown = (root == np.arange(count)) & ~is_fixed
        self.slot = np.where(is_fixed, 0, (np.cumsum(is_unknown) - 1 + self.anchored)[root])
        self.size = int(is_unknown.sum()) + self.anchored
        # The appended entries are for the source of a prior, which has the index −1.
        if self.anchored:
            self._fold_fixed_poses(np.append(is_fixed, True))
        slot = np.append(self.slot, 0)
        terms = self.terms
        self.terms = terms._replace(source=slot[terms.source], target=slot[terms.target])

    def _fold_fixed_poses(self, is_fixed: Array) -> None:
        """State each end of a term that is fixed as a known motion away from the world's centre."""
        d, terms = self.graph.dimension, self.terms
        count = len(terms.source)
        pose = np.concatenate(
            [np.reshape(list(self.held.values()), (-1, d + 1, d + 1)), identities(1, d)]
        )
        row = np.full(len(is_fixed), len(self.held))
        row[list(self.held)] = np.arange(len(self.held))
        measurement = terms.measurement.copy()
        lever = np.zeros((count, d)) if terms.lever is None else terms.lever
        tails, heads = is_fixed[terms.source], is_fixed[terms.target]

        # The centre is the weighted mean of the points that tie the graph to the world. That
        # minimises Σ τ‖point‖², on which the rounding error of the bound depends.
        for weights in terms.position_weight * [tails != heads, heads]:
            if weights.any():
                holder = pose[row[np.where(tails, terms.source, terms.target)]]
                arm = np.where(tails[:, None], measurement[:, :d, d], lever)
                points = holder[:, :d, d] + turned(holder[:, :d, :d], arm)
                # The mean of equal points must be exactly that point. A lever that is only rounding
                # would tie the map to the world's rotation with a weight too small to work with.
                first = points[weights.argmax()]
                self.centre = first + weights @ (points - first) / weights.sum()
                break
        # It is subtracted first, so that large coordinates cancel before anything else is rounded.
        pose[:, :d, d] -= self.centre
        self.folding = self.folding or FoldingError(count)
        for node, rows in (terms.source, tails), (terms.target, heads):
            centred = np.linalg.norm(pose[row[node[rows]], :d, d], axis=1)
            self.folding.translation[rows] += EPS * centred * (node[rows] != WORLD)

        starts, ends = pose[row[terms.source[tails]]], pose[row[terms.target[heads]]]
        self.folding.add(tails, starts, measurement[tails, :d, d])
        self.folding.add(heads, ends, lever[heads])
        measurement[tails] = starts @ measurement[tails]
        measurement[heads, :d, :d] = measurement[heads, :d, :d] @ ends[:, :d, :d].swapaxes(1, 2)
        lever[heads] = ends[:, :d, d] + turned(ends[:, :d, :d], lever[heads])
        if len(ends):
            if self.head_rotation is None:
                self.head_rotation = np.tile(np.eye(d), (count, 1, 1))
            self.head_rotation[heads] = ends[:, :d, :d] @ self.head_rotation[heads]
        self.terms = terms._replace(measurement=measurement, lever=lever)

    def bound_for_graph(self, bound: float) -> float:
        """A lower bound on the graph's own chordal cost, from one for any subset of `terms`.

        The square root of the cost is a norm of the residuals. By the triangle inequality, it is
        off by at most the same norm of their errors.
        """
        if self.folding is None or bound <= 0:
            return bound
        squared = self.terms.rotation_weight @ self.folding.rotation**2
        squared += self.terms.position_weight @ self.folding.translation**2
        error = np.sqrt(squared) * (1 + 1e-6)  # which covers the rounding of these sums
        return float(max(np.sqrt(bound) * (1 - 4 * EPS) - error, 0.0) ** 2)

    def labels(self) -> Labels:
        """The id of each node here: the first of its ids, or None for the world."""
        if self.slot is None:
            return self.graph.nodes
        first = np.full(self.size, -1)
        first[self.slot[::-1]] = np.arange(len(self.slot))[::-1]
        if self.anchored:
            first[0] = -1
        return chosen((*self.graph.nodes, None), first)

    def roots(self, terms: Terms, weights: Array) -> Array:
        """The lowest node of each node's component, over the `terms` of positive weight."""
        return components(self.size, terms.source, terms.target, weights > 0)

    def reduced(self, poses: Array) -> Array:
        """A pose for each node here, from one for each of the graph's nodes."""
        if self.slot is None:
            return poses
        d = self.graph.dimension
        reduced = identities(self.size, d)
        reduced[self.slot] = poses
        reduced[:, :d, d] -= self.centre
        if self.anchored:
            reduced[0] = np.eye(d + 1)
        return reduced

    def restore(self, poses: Array, terms: Terms) -> Array:
        """A pose for each of the graph's nodes, in its final frame, from a minimiser of `terms`."""
        graph, d = self.graph, self.graph.dimension
        shifts_with = turns_with = self.roots(terms, terms.position_weight)
        if shifts_with.any():
            turns_with = self.roots(terms, terms.rotation_weight + terms.position_weight)
        poses = frames.at_origin(poses, turns_with, shifts_with)
        if self.anchored:
            poses[shifts_with == 0, :d, d] += self.centre
        if self.frame == "input" and graph.estimate is not None:
            slot = np.arange(self.size) if self.slot is None else self.slot
            frames.move_to_estimate(
                poses, turns_with, shifts_with, graph.estimate, slot, self.anchored
            )
        if self.slot is not None:
            poses = poses[self.slot]
        if self.held:
            poses[list(self.held)] = list(self.held.values())
        if self.rotations_only:
            poses[:, :d, d] = 0
        return poses
