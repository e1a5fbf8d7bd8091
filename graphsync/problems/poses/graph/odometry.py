"""Which edges are odometry, and where a spanning tree of edges puts the robot."""

import numpy as np

from graphsync.graphs.node_ids import all_numbers
from graphsync.linalg.blockcsr import incidence
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kernels import compose_outwards
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.lie_group import identities, inverse

# GTSAM's keys name the robot in their top byte, so ids this far apart belong to two robots.
OTHER_ROBOT = 2**48


def sequence(graph: PoseGraph) -> np.ndarray:
    """A rank for each node, and last for the world, in which consecutive poses differ by one.

    Poses are ranked by their ids if those are numbers, and otherwise as they are listed.
    """
    ids = np.fromiter(graph.nodes[: graph.pose_count], object)
    rank = np.full(len(graph.nodes) + 1, -2)  # Landmarks and the world follow no pose.
    rank[: len(ids)] = np.arange(len(ids))
    if len(ids) and all_numbers(ids.tolist()):
        order = np.argsort(ids, kind="stable")
        whole = np.array([int(id) for id in ids[order]], object)
        rank[order] = np.arange(len(ids)) + np.r_[0, np.cumsum(np.diff(whole) >= OTHER_ROBOT)]
    return rank


def odometry(graph: PoseGraph) -> np.ndarray:
    """Which edges join a pose to the next one, in the sense of `sequence`."""
    edges = graph.edges
    if not edges.translation_weight.any():  # These are cameras, whose numbers mean nothing.
        return np.zeros(len(edges), bool)
    rank = sequence(graph)
    steps = (np.abs(rank[edges.source] - rank[edges.target]) == 1) & (edges.kind != Kind.RANGE)
    if graph.certain is not None:
        steps[: len(graph.certain)] = graph.certain
    return steps


def spread(
    source: np.ndarray, target: np.ndarray, steps: np.ndarray, known: np.ndarray, poses: np.ndarray
) -> None:
    """Fill in the `poses` that are not `known`, by composing `steps` outwards from the others.

    `steps[e]` is the pose or similarity of `target[e]` in the frame of `source[e]`. A component
    with no known node starts from its lowest node, at the pose that it has. `known` ends all true.
    """
    starts, _, slots = incidence(len(poses), source, target)
    queue = np.empty(len(poses), np.int64)
    ends = np.column_stack([source, target]).astype(np.int64, copy=False)
    compose_outwards(ends, np.ascontiguousarray(steps), starts, slots, known, poses, queue)


def spanning_edges(count: int, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The edges of a spanning forest on `count` nodes, as indices. It prefers earlier edges."""
    from scipy.sparse import coo_array, csgraph

    low = np.minimum(source, target)
    high = np.maximum(source, target)
    _, first = np.unique(low * count + high, return_index=True)
    first = first[low[first] != high[first]]
    pairs = low[first].astype(np.int32), high[first].astype(np.int32)
    tree = csgraph.minimum_spanning_tree(coo_array((first + 1.0, pairs), (count, count)))
    return tree.data.astype(int) - 1


def dead_reckoning(graph: PoseGraph) -> np.ndarray:
    """Each node's pose along a spanning tree of edges that prefers odometry.

    Each component starts at the identity. A landmark that only ranges reach is NaN.
    """
    edges = graph.edges
    count = len(graph.nodes)
    usable = ~edges.absolute & (edges.kind != Kind.RANGE)
    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort([edges.positional[rows], ~odometry(graph)[rows]])]
    used = edges.take(rows[spanning_edges(count, edges.source[rows], edges.target[rows])])

    steps = used.measurement
    if used.offsets is not None:
        steps = used.offsets[:, 0] @ steps @ inverse(used.offsets[:, 1])
    poses = identities(count, graph.dimension)
    spread(used.source, used.target, steps, np.zeros(count, bool), poses)
    ranges = edges.take(edges.kind == Kind.RANGE)
    only_ranged = np.setdiff1d(np.r_[ranges.source, ranges.target], used.target)
    poses[only_ranged[only_ranged >= graph.pose_count]] = np.nan
    return poses
