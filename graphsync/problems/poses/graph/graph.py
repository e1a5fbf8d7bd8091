"""A pose graph: its nodes, its measurements, and the ways to build one from arrays."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.graphs.node_ids import Labels, chosen, id_array, number, positions
from graphsync.problems.poses.graph.edges import WORLD, Edges, joined
from graphsync.problems.poses.graph.from_gtsam import as_digraph
from graphsync.problems.poses.graph.from_networkx import Contents, from_digraph, to_digraph
from graphsync.problems.poses.graph.information import Place, check_convention
from graphsync.problems.poses.graph.validation import (
    as_offsets,
    as_points,
    as_poses,
    both_kinds,
    floats,
    tell_of_singular_blocks,
    weighed,
)

if TYPE_CHECKING:
    import networkx as nx


@dataclass(frozen=True, eq=False, repr=False)
class PoseGraph:
    """Poses and landmarks in 2D or 3D, and measurements of them.

    Build one with `read_pose_graph`, `from_arrays`, `from_networkx` or `from_gtsam`. The `with_`
    methods return a larger graph and leave this one as it is.

    Attributes:
        nodes: The ids of the poses, then those of the landmarks.
        pose_count: How many of `nodes` are poses.
        edges: All measurements, priors and sightings included, by position in `nodes`.
        weights: The convention that turns information into weights.
        fixed: Homogeneous poses at which nodes are held, by position in `nodes`.
        same: Pairs of positions in `nodes` that name one pose.
        estimate: The input's own pose for each node, NaN where it has none; or None.
        documents: The name and text of each file read, so that a writer can keep their records.
        uncertainty: What the matrices in those files are, if the caller said.
        skipped: How many measurements in the files are of kinds that the graph cannot hold.
        certain: For the edges read from a file that says so, whether each is odometry; or None.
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

    def __repr__(self) -> str:
        landmarks = len(self.nodes) - self.pose_count
        counts = f"{self.pose_count} poses" + (f", {landmarks} landmarks" if landmarks else "")
        return f"PoseGraph({self.dimension}D, {counts}, {len(self.edges)} edges)"

    @classmethod
    def from_arrays(
        cls,
        source: Any,
        target: Any,
        measurement: ArrayLike,
        rotation_weight: ArrayLike | None = None,
        translation_weight: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
        weights: str = "se-sync",
        offset: ArrayLike | None = None,
    ) -> "PoseGraph":
        """A graph in which `measurement[e]` is the pose of `target[e]` in the frame of `source[e]`.

        Ids are integers of any size, or any hashable values. Measurements are homogeneous, 3×3 or
        4×4. Give the weights κ and τ, or `information` matrices (translation first) to be read by
        the convention `weights`; either once or once an edge. Missing weights are 1. `offset` is
        the pose on the robot of the sensor whose motion was measured.
        """
        source, target = id_array(source, "source"), id_array(target, "target")
        count, place = len(source), _edge_place(source, target)
        if count != len(target) or not count:
            raise InputError(
                f"source has {count} ids and target {len(target)}: "
                "give both ends of each edge, and at least one edge"
            )
        poses = as_poses(measurement, count, None, "measurement", place)
        offsets = as_offsets(offset, count, poses.shape[1] - 1, 0, place)
        if offsets is not None:
            offsets[:, 1] = offsets[:, 0]
        if source.dtype == target.dtype != object:
            nodes, index = number(np.concatenate([source, target]))
            ends = index[:count], index[count:]
        else:  # ids with no order of their own are listed as they come, edge by edge
            nodes, index = number(np.column_stack([source, target]).ravel())
            ends = index[0::2].copy(), index[1::2].copy()
        given = rotation_weight, translation_weight
        convention = check_convention(weights)
        edges = weighed(ends, poses, given, information, convention, place, offsets=offsets)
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
    ) -> "PoseGraph":
        """The graph in a `DiGraph` or `MultiDiGraph`, with the attributes of `to_networkx`."""
        return cls(*from_digraph(G, weights, weight, measurement))

    @classmethod
    def from_gtsam(cls, factors: Any, values: Any = None) -> "PoseGraph":
        """The graph in a `gtsam.NonlinearFactorGraph`, with `values` as its estimate.

        Nodes are GTSAM's keys. A factor that cannot be taken is an error that names it.
        """
        return cls.from_networkx(as_digraph(factors, values))

    def to_networkx(self) -> "nx.MultiDiGraph":
        """A `MultiDiGraph` that `optimize_poses` reads back as the same problem.

        An edge has `measurement` (a pose, or the position of a landmark), its weights, and where
        they were given `information`, `offset` and `polar`. A node may have `prior`, a list of such
        attribute dictionaries; `fixed` and `estimate`, each a pose or a position; and `same_as`.
        """
        return to_digraph(Contents(*(getattr(self, name) for name in Contents._fields)))

    def with_priors(
        self,
        nodes: Any,
        poses: ArrayLike,
        rotation_weight: ArrayLike | None = None,
        translation_weight: ArrayLike | None = None,
        *,
        information: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> "PoseGraph":
        """Add measurements of whole poses in the world, made by a sensor at `offset` on each."""
        index, place = self._find(nodes, "prior")
        count, d = len(index), self.dimension
        if not count:
            return self
        self._need_poses(index, place)
        measured = as_poses(poses, count, d, "prior", place)
        offsets = as_offsets(offset, count, d, 1, place)
        ends, given = (np.full(count, WORLD), index), (rotation_weight, translation_weight)
        return self._with(
            weighed(ends, measured, given, information, self.weights, place, offsets=offsets)
        )

    def with_positions(
        self,
        nodes: Any,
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
        if offset is not None:
            self._need_poses(index, place)
        measured = as_points(points, count, d, "position", place)
        ends, offsets = (np.full(count, WORLD), index), as_offsets(offset, count, d, 1, place)
        return self._with(
            weighed(ends, measured, (0, weight), information, self.weights, place, True, offsets)
        )

    def with_landmarks(
        self,
        nodes: Any,
        landmarks: Any,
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
        seen, count, d = id_array(landmarks, "landmarks"), len(index), self.dimension
        if len(seen) != count:
            raise InputError(
                f"{count} poses saw {len(seen)} landmarks: give one of each a sighting"
            )
        if not count:
            return self
        self._need_poses(index, place)
        known = set(self.nodes)
        labels = self.nodes + tuple(node for node in number(seen)[0] if node not in known)
        target = positions(labels, seen)
        if (clash := target < self.pose_count).any():
            row = int(clash.argmax())
            raise InputError(both_kinds(place(row), labels[target[row]]))
        measured = as_points(points, count, d, "position", place)
        ends, offsets = (index, target), as_offsets(offset, count, d, 0, place)
        more = weighed(ends, measured, (0, weight), information, self.weights, place, True, offsets)
        estimate = self.estimate
        if estimate is not None:
            unknown = np.full((len(labels) - len(self.nodes), d + 1, d + 1), np.nan)
            estimate = np.concatenate([estimate, unknown])
        return replace(self._with(more), nodes=labels, estimate=estimate)

    def with_fixed(self, nodes: Any, poses: ArrayLike) -> "PoseGraph":
        """Hold poses exactly at these homogeneous matrices, or landmarks at these positions."""
        index, place = self._find(nodes, "fixed node")
        if not len(index):
            return self
        given = floats(poses, "poses")
        if (index >= self.pose_count).all():
            held = as_points(given, len(index), self.dimension, "fixed position", place)
        else:
            self._need_poses(index, place)
            held = as_poses(given, len(index), self.dimension, "fixed pose", place)
        return replace(self, fixed=self.fixed | dict(zip(index.tolist(), held)), documents=())

    def ends(self, rows: np.ndarray) -> tuple[tuple[Hashable, Hashable], ...]:
        """These edges as (u, v), with None for the world."""
        labels = (*self.nodes, None)
        source, target = self.edges.source[rows], self.edges.target[rows]
        return tuple(zip(chosen(labels, source), chosen(labels, target)))

    def _with(self, more: Edges) -> "PoseGraph":
        tell_of_singular_blocks(more)
        return replace(self, edges=joined([self.edges, more]), documents=())

    def _find(self, nodes: Any, what: str) -> tuple[np.ndarray, Place]:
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


def _edge_place(source: np.ndarray, target: np.ndarray) -> Place:
    return lambda row: f"edge {row} ({source.item(row)!r} → {target.item(row)!r})"


def as_pose_graph(G: Any) -> PoseGraph:
    """`G` itself, or what a networkx graph holds."""
    return G if isinstance(G, PoseGraph) else PoseGraph.from_networkx(G)
