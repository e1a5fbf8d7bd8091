"""Random problems of a chosen size and seed, which `graphsync demo` and the benchmarks share."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from graphsync.runtime.arrays import Array

SMALLEST_GROUP = 20  # nodes, in `towns`
INSIDE = 0.7  # the fraction of the edges of `towns` that lie inside a group
# The standard deviations of the noise in `city`, on each axis.
TURN_NOISE = 0.01  # radians
SHIFT_NOISE = 0.05  # street blocks


def spin_glass(side: int, seed: int) -> tuple[Array, Array, Array]:
    """A side×side torus with random weights of +1 and −1, like the grids of the Gset collection.

    Returns the two ends and the weight of each edge.
    """
    node = np.arange(side * side).reshape(side, side)
    source = np.r_[node, node].ravel()
    target = np.r_[np.roll(node, 1, 0), np.roll(node, 1, 1)].ravel()
    return source, target, np.random.default_rng(seed).choice([-1.0, 1.0], len(source))


def towns(nodes: int, edges: int, seed: int) -> tuple[Array, Array]:
    """A graph with hidden groups, whose sizes follow a power law. The nodes are shuffled.

    Returns the two ends of each edge. A few edges are loops or repeats.
    """
    rng = np.random.default_rng(seed)
    sizes = SMALLEST_GROUP * (1 + rng.pareto(1.2, -(-nodes // SMALLEST_GROUP)))
    sizes = np.minimum(sizes, max(nodes / 50, SMALLEST_GROUP)).astype(int)
    # Before the shuffle, each group is a range of nodes, which stops at its entry of `stops`.
    stops = np.minimum(np.cumsum(sizes), nodes)
    source = rng.integers(nodes, size=edges)
    group = np.searchsorted(stops, source, "right")
    first = np.r_[0, stops][group]
    inside = rng.random(edges) < INSIDE
    in_same_group = first + (rng.random(edges) * (stops[group] - first)).astype(int)
    target = np.where(inside, in_same_group, rng.integers(nodes, size=edges))
    order = rng.permutation(nodes)
    return order[source], order[target]


class Drive(NamedTuple):
    """Noisy relative poses, as 4×4 matrices, and the true poses. The odometry comes first."""

    source: Array
    target: Array
    measurement: Array
    truth: Array


def city(poses: int, seed: int) -> Drive:
    """A 3D drive on a grid of streets, with a loop closure whenever it returns to a crossing.

    There are about 1.75 measurements for each pose.
    """
    rng = np.random.default_rng(seed)
    side = int(np.sqrt(poses / 3.75))
    heading = np.cumsum(rng.choice([0, 0, 0, 0, 1, 3], poses)) % 4
    # A random walk that is reflected at the edges of the city.
    xy = np.cumsum(np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[heading], axis=0) % (2 * side)
    xy = np.minimum(xy, 2 * side - xy)
    angles = np.column_stack([heading * np.pi / 2, rng.normal(0, 0.05, (poses, 2))])
    position = np.column_stack([xy, np.sin(xy.sum(axis=1) / 9)]) + rng.normal(0, 0.1, (poses, 3))
    truth = _poses(Rotation.from_euler("ZYX", angles), position)

    # A loop closure joins each visit to a crossing with the next visit to the same crossing.
    crossing = xy[:, 0] * (side + 1) + xy[:, 1]
    visits = np.argsort(crossing, kind="stable")
    again = crossing[visits[1:]] == crossing[visits[:-1]]
    source = np.r_[np.arange(poses - 1), visits[:-1][again]]
    target = np.r_[np.arange(1, poses), visits[1:][again]]
    turns = Rotation.from_rotvec(rng.normal(0, TURN_NOISE, (len(source), 3)))
    noise = _poses(turns, rng.normal(0, SHIFT_NOISE, (len(source), 3)))
    return Drive(source, target, np.linalg.inv(truth[source]) @ truth[target] @ noise, truth)


def _poses(rotations: Rotation, positions: Array) -> Array:
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3] = rotations.as_matrix()
    poses[:, :3, 3] = positions
    return poses
