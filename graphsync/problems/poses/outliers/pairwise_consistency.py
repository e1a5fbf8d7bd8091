"""Loop closures that a neighbouring one confirms, as in pairwise consistency (Mangelson et al.).

A robot that passes a place again closes several loops in a row, and any two of them form a short
cycle with the odometry between their ends. Random false loops have no such neighbour.
"""

import numpy as np

from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.lie_group import freedom, inverse
from graphsync.problems.poses.graph.odometry import dead_reckoning, odometry, sequence
from graphsync.problems.poses.outliers.studentized import CHI_SQUARED_99

# Two loops are neighbours if both their ends are at most this many poses apart. Over more, odometry
# drifts so far that false loops begin to confirm each other.
REACH = 6
# More neighbours than this rarely confirm a loop that the nearest do not.
NEIGHBOURS = 4


def unconfirmed(graph: PoseGraph, terms: Terms) -> np.ndarray:
    """Which edges are loop closures that agree with no neighbour. `terms` gives the weights."""
    miss = disagreement(graph, terms, ~odometry(graph))
    return miss > CHI_SQUARED_99[freedom(graph.dimension)]


def disagreement(graph: PoseGraph, terms: Terms, among: np.ndarray) -> np.ndarray:
    """For each loop `among` these edges, the least χ² of a cycle with a neighbour.

    It is infinite for a loop with no neighbour, and NaN for an edge that cannot be tested so.
    """
    from scipy.spatial import KDTree

    edges, d, steps = graph.edges, graph.dimension, odometry(graph)
    loops = among & (edges.source >= 0) & ~edges.filled("positional") & (terms.rotation_weight > 0)
    rows, least = np.flatnonzero(loops), np.full(len(edges), np.nan)
    if len(rows) < 2 or not steps.any():
        return least
    rank, offsets = sequence(graph), edges.filled("offsets")[rows]
    i, j = edges.source[rows], edges.target[rows]
    Z, backward = (
        offsets[:, 0] @ edges.measurement[rows] @ inverse(offsets[:, 1]),
        rank[i] > rank[j],
    )
    i, j, Z[backward] = np.where(backward, j, i), np.where(backward, i, j), inverse(Z[backward])
    ends = np.column_stack([rank[i], rank[j]])
    _, near = KDTree(ends).query(ends, NEIGHBOURS + 1, p=np.inf, distance_upper_bound=REACH + 0.5)
    one, slot = np.nonzero((near < len(rows)) & (near != np.arange(len(rows))[:, None]))
    other = near[one, slot]

    X = dead_reckoning(graph)
    there, back = inverse(X[i[one]]) @ X[i[other]], inverse(X[j[other]]) @ X[j[one]]
    squares = (there @ Z[other] @ back - Z[one])[:, :d] ** 2
    hops = np.abs(ends[one] - ends[other]).sum(axis=1)

    def variance(weights: np.ndarray) -> np.ndarray:
        each = 1 / weights.clip(1e-100)
        return each[rows[one]] + each[rows[other]] + hops * np.median(each[steps])

    turn, arm = variance(2 * terms.rotation_weight), sum(T[:, :d, d] ** 2 for T in (Z[other], back))
    shift = variance(terms.translation_weight) + turn * np.sum(arm, axis=1)
    cost = squares[:, :, :d].sum(axis=(1, 2)) / (2 * turn) + squares[:, :, d].sum(axis=1) / shift
    least[rows] = np.inf
    np.minimum.at(least, rows[one], cost)
    return least
