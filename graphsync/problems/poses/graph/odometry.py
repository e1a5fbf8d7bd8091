"""Which edges are odometry, and where they alone would put the robot."""

from typing import Any

import numpy as np

from graphsync.graphs.node_ids import all_numbers
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.lie_group import identities, inverse

# GTSAM's keys name the robot in their top byte, so whole-number ids this far apart are two robots'.
OTHER_ROBOT = 2**48


def sequence(graph: PoseGraph) -> np.ndarray:
    """A rank for each node, such that poses that follow one another differ by one."""
    ids: Any = graph.nodes[: graph.pose_count]
    rank = np.full(len(graph.nodes) + 1, -2)  # landmarks, and last the world, follow nothing
    if not all_numbers(ids):
        rank[: len(ids)] = np.arange(len(ids))
        return rank
    order = sorted(range(len(ids)), key=ids.__getitem__)
    jumps = [int(ids[j]) - int(ids[i]) >= OTHER_ROBOT for i, j in zip(order, order[1:])]
    rank[order] = np.arange(len(ids)) + np.cumsum([0, *jumps])
    return rank


def odometry(graph: PoseGraph) -> np.ndarray:
    """Which edges join a pose to the next: by id, or for ids that are not numbers, as listed."""
    if not graph.edges.translation_weight.any():  # cameras, whose numbers mean nothing
        return np.zeros(len(graph.edges), bool)
    rank = sequence(graph)
    steps = np.abs(rank[graph.edges.source] - rank[graph.edges.target]) == 1
    steps &= graph.edges.kind != Kind.RANGE
    if graph.certain is not None:  # the file says which they are
        steps[: len(graph.certain)] = graph.certain
    return steps


def dead_reckoning(graph: PoseGraph) -> np.ndarray:
    """Each node's pose along a tree of edges that prefers odometry."""
    from scipy.sparse import coo_array, csgraph

    edges, count, d = graph.edges, len(graph.nodes), graph.dimension
    rows = np.flatnonzero((edges.source >= 0) & (edges.source != edges.target))
    rows = rows[np.lexsort([edges.filled("positional")[rows], ~odometry(graph)[rows]])]
    ends = np.sort([edges.source[rows], edges.target[rows]], axis=0)
    _, first = np.unique(ends[0] * count + ends[1], return_index=True)
    # The weight of a link is its place in `rows`. Links to an extra node, dearer than all others,
    # root each component at its first node.
    i, j = np.r_[ends[0, first], np.arange(count)], np.r_[ends[1, first], np.full(count, count)]
    weight = np.r_[first, len(rows) + np.arange(count)] + 1.0
    links = coo_array((weight, (i.astype(np.int32), j.astype(np.int32))), (count + 1, count + 1))
    tree = csgraph.minimum_spanning_tree(links).tocoo()
    parent = csgraph.breadth_first_order(tree, count, directed=False)[1]
    parent[count] = count
    real = tree.data <= len(rows)
    used = rows[tree.data[real].astype(int) - 1]
    offsets = edges.filled("offsets")[used]
    step = offsets[:, 0] @ edges.measurement[used] @ inverse(offsets[:, 1])
    forward = parent[edges.target[used]] == edges.source[used]
    poses = identities(count + 1, d)
    poses[edges.target[used[forward]]] = step[forward]
    poses[edges.source[used[~forward]]] = inverse(step[~forward])
    while (parent != count).any():  # each pass doubles the length of the chains composed
        poses, parent = poses[parent] @ poses, parent[parent]
    return poses[:count]
