"""An answer in any form that users hold one, as one homogeneous matrix for each node of a graph."""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.graphs.labelled import as_mapping, by_labels
from graphsync.graphs.node_ids import Labels, NodeMap
from graphsync.problems.poses.graph.graph import PoseGraph, as_pose_graph
from graphsync.problems.poses.graph.lie_group import identities
from graphsync.problems.poses.graph.validation import as_points, as_poses

if TYPE_CHECKING:
    import networkx as nx

AnyPoseGraph: TypeAlias = "PoseGraph | nx.DiGraph"


@runtime_checkable
class Estimate(Protocol):
    """A result of `optimize_poses`, or an `IncrementalPoses`."""

    @property
    def poses(self) -> NodeMap: ...

    @property
    def landmarks(self) -> NodeMap: ...


Answer = Estimate | Mapping[Hashable, np.ndarray] | ArrayLike


class Placed(NamedTuple):
    """A graph, a homogeneous matrix for each of its nodes, and its rejected edges."""

    graph: PoseGraph
    poses: np.ndarray
    rejected: np.ndarray


def placed(G: AnyPoseGraph, answer: Answer) -> Placed:
    """Match an answer to its graph. A networkx graph is read by the attributes that were solved."""
    task = getattr(answer, "task", None) or {}
    graph = as_pose_graph(G, task.get("weight", "weight"), task.get("measurement", "measurement"))
    rejected = np.array(getattr(answer, "rejected", ()), int)
    return Placed(graph, node_poses(graph, answer), rejected)


def node_poses(graph: PoseGraph, answer: Answer) -> np.ndarray:
    """A checked homogeneous matrix for each of `graph.nodes`. Landmarks get the identity rotation.

    A mapping must have every pose, and every landmark's position. It may leave out the landmarks if
    its poses are the graph's own estimate, as with `live.poses` and `live.graph`.
    """
    pose_ids = graph.nodes[: graph.pose_count]
    landmark_ids = graph.nodes[graph.pose_count :]
    given_poses: Any
    given_landmarks: Mapping[Hashable, np.ndarray]
    if isinstance(answer, Estimate):
        given_poses = answer.poses
        given_landmarks = answer.landmarks
        if len(given_poses) != len(pose_ids) or len(given_landmarks) != len(landmark_ids):
            raise InputError(
                "this is not the result for this graph: pass what optimize_poses returned"
            )
    elif isinstance(mapping := as_mapping(answer, "poses"), Mapping):
        given_poses = given_landmarks = mapping
    else:
        given_poses = mapping
        given_landmarks = {}

    d = graph.dimension
    poses = as_poses(
        _in_order(given_poses, pose_ids) if pose_ids else identities(0, d),
        len(pose_ids),
        d,
        "pose",
        lambda k: f"node {pose_ids[k]!r}",
        graph.similarity,
    )
    if not landmark_ids:
        return poses
    own = graph.estimate
    lacks_landmarks = not any(node in given_landmarks for node in landmark_ids)
    if lacks_landmarks and own is not None:
        is_own = np.allclose(own[: len(poses)], poses, rtol=0, atol=1e-9)
        if is_own and not np.isnan(own).any():
            return np.concatenate([poses, own[len(poses) :]])
    landmarks = as_points(
        _in_order(given_landmarks, landmark_ids),
        len(landmark_ids),
        d,
        "position",
        lambda k: f"landmark {landmark_ids[k]!r}",
    )
    return np.concatenate([poses, landmarks])


def _in_order(given: Mapping[Hashable, np.ndarray] | ArrayLike, nodes: Labels) -> ArrayLike:
    if isinstance(given, NodeMap) and given.nodes == nodes:
        return given.array
    return by_labels(given, nodes, "the answer", allow_extra=True)
