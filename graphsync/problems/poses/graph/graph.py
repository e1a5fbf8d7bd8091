"""A pose graph: its nodes, its measurements, and the ways to build one."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.graphs.labelled import aligned_rows
from graphsync.graphs.node_ids import Labels, chosen, id_array, number, positions
from graphsync.problems.poses.graph.edges import WORLD, Edges, joined
from graphsync.problems.poses.graph.from_gtsam import as_digraph
from graphsync.problems.poses.graph.from_networkx import Contents, from_digraph
from graphsync.problems.poses.graph.information import Place, check_convention
from graphsync.problems.poses.graph.to_networkx import to_digraph
from graphsync.problems.poses.graph.validation import (
    Ends,
    as_offsets,
    as_points,
    as_poses,
    both_kinds,
    range_edges,
    refuse,
    similarity_edges,
    tell_of_singular_blocks,
    weighed,
)
from graphsync.runtime.options import check_flags

if TYPE_CHECKING:
    import networkx as nx

Ids = Iterable[Hashable]


@dataclass(frozen=True, eq=False, repr=False)
class PoseGraph:
    """Poses and landmarks in 2D or 3D, and measurements of them.

    Build one with `read_pose_graph`, `from_arrays`, `from_networkx` or `from_gtsam`. The `with_`
    methods return a larger graph and leave this one as it is. In all of them, a weight, an
    information matrix or an offset is given either once for all measurements or once for each.

    Attributes:
        nodes: The ids of the poses, then those of the landmarks.
        pose_count: How many of `nodes` are poses.
        edges: All measurements, including priors and sightings. Their ends index `nodes`.
        weights: The convention that turns information matrices into weights and residuals.
        fixed: For each node that is held, its index in `nodes` and its homogeneous pose.
        same: Pairs of indices in `nodes` that are two names of one pose.
        estimate: The input's own pose for each node, NaN where it has none; or None.
        documents: The name and text of each file read, so that a writer can keep their records.
        uncertainty: What the matrices in those files are, if the caller said.
        skipped: How many measurements in the files are of kinds that the graph cannot hold.
        certain: Whether each edge that was read is odometry, if the file says so; or None.
    """

    nodes: Labels
    pose_count: int
    edges: Edges
    weights: str = "se-sync"
    fixed: dict[int, np.ndarray] = field(default_factory=dict)
    same: tuple[tuple[int, int], ...] = ()
    estimate: np.ndarray | None = None
    documents: tuple[tuple[str, str], ...] = ()
    uncertainty: str | None = None
    skipped: int = 0
    certain: np.ndarray | None = None

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.edges.dimension

    @property
    def similarity(self) -> bool:
        """Whether each pose has a scale, and is a matrix [sR t; 0 1]."""
        return self.edges.similarity

    def __repr__(self) -> str:
        counts = [f"{self.pose_count} poses" + (" with scale" if self.similarity else "")]
        if landmarks := len(self.nodes) - self.pose_count:
            counts.append(f"{landmarks} landmarks")
        return f"PoseGraph({self.dimension}D, {', '.join(counts)}, {len(self.edges)} edges)"

    @classmethod
    def from_arrays(
        cls,
        source: Ids,
        target: Ids,
        measurement: ArrayLike,
        rotation_weight: ArrayLike | None = None,
        translation_weight: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
        weights: str = "se-sync",
        offset: ArrayLike | None = None,
        similarity: bool = False,
    ) -> "PoseGraph":
        """A graph in which `measurement[e]` is the pose of `target[e]` in the frame of `source[e]`.

        Args:
            source: The id of each edge's first pose: integers of any size, or any hashable values.
            target: The id of each edge's second pose.
            measurement: Homogeneous matrices, 3×3 in 2D or 4×4 in 3D.
            rotation_weight: The weight κ of the chordal cost. The default comes from
                `information`, or is 1.
            translation_weight: The weight τ, likewise.
            information: Inverse covariances, with the translation first.
            weights: The convention by which `information` is read: "se-sync", "gtsam" or "g2o".
            offset: The pose on the robot of the sensor whose motion was measured.
            similarity: Whether the poses have a scale, as in monocular SLAM. Measurements are then
                [sR t; 0 1]. Their `information`, by default the identity, is on translation,
                rotation and log scale, in that order.

        Returns:
            The graph. Its nodes are sorted if they are numbers, and otherwise listed as they come.

        Example:
            >>> forward = np.array([[1, 0, 1], [0, 1, 0], [0, 0, 1]])
            >>> PoseGraph.from_arrays([0, 1], [1, 2], [forward, forward], information=np.eye(3))
            PoseGraph(2D, 3 poses, 2 edges)
        """
        check_flags(similarity=similarity)
        convention = check_convention(weights)
        source, target, measurement, kappa, tau = aligned_rows(
            source=source,
            target=target,
            measurement=measurement,
            rotation_weight=rotation_weight,
            translation_weight=translation_weight,
        )
        source_ids, target_ids, place = _both_ends(source, target, "edge")
        if not len(source_ids):
            raise InputError("source and target are empty: give at least one edge")
        count = len(source_ids)
        poses = as_poses(measurement, count, None, "measurement", place, similarity)
        nodes, ends = _numbered(source_ids, target_ids)
        if similarity:
            _refuse_for_similarities(kappa, tau, offset)
            edges = similarity_edges(ends, poses, information, place)
        else:
            offsets = as_offsets(offset, offset, count, poses.shape[1] - 1, place)
            edges = weighed(
                ends, poses, (kappa, tau), information, convention, place, offsets=offsets
            )
        tell_of_singular_blocks(edges)
        return cls(nodes, len(nodes), edges, convention)

    @classmethod
    def from_networkx(
        cls,
        G: "nx.DiGraph",
        weights: str | None = None,
        *,
        weight: str | None = "weight",
        measurement: str = "measurement",
        similarity: bool | None = None,
    ) -> "PoseGraph":
        """The graph in a `DiGraph` or `MultiDiGraph`, with the attributes of `to_networkx`.

        Args:
            G: The graph.
            weights: As for `from_arrays`. The default is `G.graph["weights"]`, or else "se-sync".
            weight: The edge attribute that stands in for missing weights and information.
            measurement: The edge attribute that holds the measurement.
            similarity: As for `from_arrays`. The default is `G.graph["similarity"]`, or False.
        """
        return cls(*from_digraph(G, weights, weight, measurement, similarity))

    @classmethod
    def from_gtsam(cls, factors: Any, values: Any = None) -> "PoseGraph":
        """The graph in a `gtsam.NonlinearFactorGraph`, with `gtsam.Values` as its estimate.

        The nodes are GTSAM's keys. A factor with a robust noise model is marked as one that
        `robust=True` may reject. A factor that cannot be converted is an error that names it.
        """
        return cls.from_networkx(as_digraph(factors, values))

    def to_networkx(self) -> "nx.MultiDiGraph":
        """A `MultiDiGraph` that `optimize_poses` reads back as the same problem.

        An edge's `measurement` is a pose, the position of a landmark, or for a range one number.
        The edge also has its weights and, where they apply, `information`, `offset`, `polar` and
        `suspect`. A node may have `prior`, a list of such attribute dictionaries; `fixed` and
        `estimate`, each a pose or a position; `same_as`; and `landmark`.
        """
        return to_digraph(Contents(*(getattr(self, name) for name in Contents._fields)))

    def with_priors(
        self,
        nodes: Ids,
        poses: ArrayLike,
        rotation_weight: ArrayLike | None = None,
        translation_weight: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> "PoseGraph":
        """Add measurements of whole poses in the world, made by a sensor at `offset` on each.

        `poses` are homogeneous matrices. The other arguments are as for `from_arrays`.
        """
        index, place = self._find(nodes, "prior")
        count, d = len(index), self.dimension
        if not count:
            return self
        self._need_poses(index, place)
        _, poses, kappa, tau = aligned_rows(
            by_node=True,
            nodes=nodes,
            poses=poses,
            rotation_weight=rotation_weight,
            translation_weight=translation_weight,
        )
        measured = as_poses(poses, count, d, "prior", place, self.similarity)
        ends = np.full(count, WORLD), index
        if self.similarity:
            _refuse_for_similarities(kappa, tau, offset)
            return self._with(similarity_edges(ends, measured, information, place))
        offsets = as_offsets(None, offset, count, d, place)
        return self._with(
            weighed(ends, measured, (kappa, tau), information, self.weights, place, offsets=offsets)
        )

    def with_positions(
        self,
        nodes: Ids,
        points: ArrayLike,
        weight: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> "PoseGraph":
        """Add position fixes in the world, such as GPS, from an antenna at `offset` on each pose.

        `weight` is 1/variance. `information` may be singular, as for a height alone. Landmarks can
        have fixes too, with no offset.
        """
        index, place = self._find(nodes, "position fix")
        count, d = len(index), self.dimension
        if not count:
            return self
        self._need_rigid("position fixes")
        if offset is not None:
            self._need_poses(index, place)
        _, points, weight = aligned_rows(by_node=True, nodes=nodes, points=points, weight=weight)
        measured = as_points(points, count, d, "position", place)
        ends = np.full(count, WORLD), index
        weights = None, weight
        offsets = as_offsets(None, offset, count, d, place)
        return self._with(
            weighed(ends, measured, weights, information, self.weights, place, True, offsets)
        )

    def with_landmarks(
        self,
        nodes: Ids,
        landmarks: Ids,
        points: ArrayLike,
        weight: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> "PoseGraph":
        """Add sightings: a sensor at `offset` on `nodes[e]` saw `landmarks[e]` at `points[e]`.

        `weight` is 1/variance. Landmarks need ids that no pose has.
        """
        index, place = self._find(nodes, "sighting")
        _, landmarks, points, weight = aligned_rows(
            by_node=True, nodes=nodes, landmarks=landmarks, points=points, weight=weight
        )
        seen = id_array(landmarks, "landmarks")
        count, d = len(index), self.dimension
        if len(seen) != count:
            raise InputError(
                f"{count} poses saw {len(seen)} landmarks: give one of each a sighting"
            )
        if not count:
            return self
        self._need_rigid("landmarks")
        self._need_poses(index, place)
        graph = self._with_new_landmarks(seen)
        target = positions(graph.nodes, seen)
        if (clash := target < self.pose_count).any():
            row = int(clash.argmax())
            raise InputError(both_kinds(place(row), graph.nodes[target[row]]))
        measured = as_points(points, count, d, "position", place)
        ends = index, target
        weights = None, weight
        offsets = as_offsets(offset, None, count, d, place)
        return graph._with(
            weighed(ends, measured, weights, information, self.weights, place, True, offsets)
        )

    def with_ranges(
        self,
        source: Ids,
        target: Ids,
        distances: ArrayLike,
        weight: ArrayLike = 1,
        *,
        offset: ArrayLike | None = None,
        target_offset: ArrayLike | None = None,
    ) -> "PoseGraph":
        """Add measured distances between poses or landmarks, as from UWB or acoustic beacons.

        Args:
            source: One end of each range. An id that the graph lacks becomes a new landmark.
            target: The other end, likewise.
            distances: The measured distances.
            weight: 1/variance. Each range costs weight·(distance − measured)².
            offset: The position of the antenna on the source, in that pose's own frame.
            target_offset: The same for the target. On a landmark, an offset must be zero.

        Returns:
            The graph with these ranges after its other edges.

        Example:
            >>> graph.with_ranges([0, 1, 2], ["beacon"] * 3, [5.0, 4.2, 3.6], weight=100)
            PoseGraph(2D, 3 poses, 1 landmarks, 5 edges)
        """
        source, target, distances, weight = aligned_rows(
            source=source, target=target, distances=distances, weight=weight
        )
        source_ids, target_ids, place = _both_ends(source, target, "range")
        if not len(source_ids):
            return self
        self._need_rigid("ranges")
        graph = self._with_new_landmarks(source_ids)._with_new_landmarks(target_ids)
        ends = positions(graph.nodes, source_ids), positions(graph.nodes, target_ids)
        offsets = as_offsets(offset, target_offset, len(source_ids), self.dimension, place)
        if offsets is not None:
            has_arm = offsets[:, :, :-1, -1].any(axis=2)
            is_landmark = np.column_stack(ends) >= self.pose_count
            refuse(
                np.asarray((has_arm & is_landmark).any(axis=1)),
                place,
                "a landmark has no rotation, so it cannot have an offset. Give offset for an "
                "antenna on the source, and target_offset for one on the target",
            )
        return graph._with(range_edges(ends, distances, weight, self.dimension, place, offsets))

    def with_fixed(self, nodes: Ids, poses: ArrayLike) -> "PoseGraph":
        """Hold poses exactly at these homogeneous matrices, or landmarks at these positions."""
        index, place = self._find(nodes, "fixed node")
        count, d = len(index), self.dimension
        if not count:
            return self
        _, poses = aligned_rows(by_node=True, nodes=nodes, poses=poses)
        if (index >= self.pose_count).all():
            held = as_points(poses, count, d, "fixed position", place)
        else:
            self._need_poses(index, place)
            held = as_poses(poses, count, d, "fixed pose", place, self.similarity)
        return replace(self, fixed=self.fixed | dict(zip(index.tolist(), held)), documents=())

    def ends(self, rows: np.ndarray) -> tuple[tuple[Hashable, Hashable], ...]:
        """The ids (u, v) of the edges at these indices, with None for the world."""
        labels = (*self.nodes, None)
        sources = chosen(labels, self.edges.source[rows])
        return tuple(zip(sources, chosen(labels, self.edges.target[rows])))

    def _with(self, more: Edges) -> "PoseGraph":
        tell_of_singular_blocks(more)
        return replace(self, edges=joined([self.edges, more]), documents=())

    def _with_new_landmarks(self, ids: np.ndarray) -> "PoseGraph":
        """The graph with a landmark for each of these ids that it does not have yet."""
        known = set(self.nodes)
        new = tuple(node for node in number(ids)[0] if node not in known)
        estimate = self.estimate
        if estimate is not None:
            estimate = np.concatenate([estimate, np.full((len(new), *estimate.shape[1:]), np.nan)])
        return replace(self, nodes=self.nodes + new, estimate=estimate)

    def _find(self, nodes: Ids, what: str) -> tuple[np.ndarray, Place]:
        """The index of each of these nodes, and the `Place` that calls each row a `what`."""
        ids = id_array(nodes, "nodes")

        def place(row: int) -> str:
            return f"{what} {row} (node {ids.item(row)!r})"

        index = positions(self.nodes, ids)
        if (index < 0).any():
            raise InputError(
                f"{place(int(index.argmin()))}: the graph has no such node. "
                "Correct the id, or add an edge to that node first"
            )
        return index, place

    def _need_poses(self, index: np.ndarray, place: Place) -> None:
        if (clash := index >= self.pose_count).any():
            row = int(clash.argmax())
            raise InputError(both_kinds(place(row), self.nodes[index[row]]))

    def _need_rigid(self, what: str) -> None:
        if self.similarity:
            raise InputError(
                f"a graph of similarities cannot have {what}. It holds only similarities between "
                "poses, priors on whole poses, and fixed poses"
            )


def _both_ends(source: Ids, target: Ids, what: str) -> tuple[np.ndarray, np.ndarray, Place]:
    """The two arrays of ids, and the `Place` that calls each row a `what`."""
    first = id_array(source, "source")
    second = id_array(target, "target")
    if len(first) != len(second):
        raise InputError(
            f"source has {len(first)} ids and target {len(second)}: give both ends of each {what}"
        )
    return first, second, lambda row: f"{what} {row} ({first.item(row)!r} → {second.item(row)!r})"


def _numbered(source: np.ndarray, target: np.ndarray) -> tuple[Labels, Ends]:
    """The distinct ids, and each edge's ends as indices into them."""
    if source.dtype == target.dtype != object:
        nodes, index = number(np.concatenate([source, target]))
        return nodes, (index[: len(source)], index[len(source) :])
    # Ids with no order of their own are listed as they come, edge by edge.
    nodes, index = number(np.column_stack([source, target]).ravel())
    return nodes, (index[0::2].copy(), index[1::2].copy())


def _refuse_for_similarities(*weights_and_offset: ArrayLike | None) -> None:
    if any(given is not None for given in weights_and_offset):
        raise InputError(
            "similarities take no rotation_weight, translation_weight or offset. Give an "
            "information matrix on translation, rotation and log scale"
        )


def as_pose_graph(
    G: "PoseGraph | nx.DiGraph", weight: str | None = "weight", measurement: str = "measurement"
) -> PoseGraph:
    """`G` itself, or what a networkx graph holds in the edge attributes of these names."""
    if isinstance(G, PoseGraph):
        return G
    return PoseGraph.from_networkx(G, weight=weight, measurement=measurement)
