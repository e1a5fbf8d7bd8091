"""Checks of loop closures against the odometry, which need no optimization.

A robot that passes a place again closes several loops in a row, and any two of them form a short
cycle with the odometry between their ends. Random false loops have no such neighbour. This is the
pairwise consistency of Mangelson, Dominic, Eustice and Vasudevan (2018).

Some front ends also tie each keyframe to its last few, by composing the same odometry. Such edges
agree with the odometry exactly, and say nothing about the noise.
"""

from typing import NamedTuple

import numpy as np

from graphsync.linalg.components import components
from graphsync.problems.poses.certified.anchoring import Terms
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.lie_group import inverse
from graphsync.problems.poses.graph.odometry import dead_reckoning, odometry, sequence
from graphsync.runtime.arrays import Array

# Two loops are neighbours if both their ends are at most this many poses apart. Over more, odometry
# drifts so far that false loops begin to confirm each other.
REACH = 6
# More neighbours than this rarely confirm a loop that the nearest do not.
NEIGHBOURS = 4
# An error under this angle, or this fraction of a length, may be the rounding of printed numbers.
RESOLUTION = 1e-4


class LoopPairs(NamedTuple):
    """Pairs of neighbouring loops, `one` and `other`, and the χ² of the cycle of each pair.

    `is_tested` says which edges are loops that could have had a neighbour.
    """

    is_tested: Array
    one: Array
    other: Array
    chi2: Array

    def least_chi2(self) -> Array:
        """For each edge, the least χ² of its cycles. It is infinite if there are none."""
        least = np.full(len(self.is_tested), np.inf)
        np.minimum.at(least, self.one, self.chi2)
        return least

    def runs(self, limit: float) -> Array:
        """For each edge, the first of its *run*: a chain of neighbouring loops that agree."""
        return components(len(self.is_tested), self.one, self.other, where=self.chi2 <= limit)


class Trajectory(NamedTuple):
    """A graph's odometry, and its edges as motions from the earlier pose to the later one.

    Attributes:
        is_odometry: Whether each edge is odometry.
        is_relative_pose: Whether it measures a whole pose, from another pose.
        earlier: The end that comes first in the drive.
        later: The other end.
        motion: The measured pose of `later` in the frame of `earlier`.
        rank: Each node's position in the drive.
        poses: Each node's pose by dead reckoning.
    """

    is_odometry: Array
    is_relative_pose: Array
    earlier: Array
    later: Array
    motion: Array
    rank: Array
    poses: Array

    @classmethod
    def of(cls, graph: PoseGraph) -> "Trajectory":
        edges, rank = graph.edges, sequence(graph)
        motion = edges.measurement.copy()
        if edges.offsets is not None:
            motion = edges.offsets[:, 0] @ motion @ inverse(edges.offsets[:, 1])
        is_backward = rank[edges.source] > rank[edges.target]
        motion[is_backward] = inverse(motion[is_backward])
        return cls(
            odometry(graph),
            ~edges.absolute & ~edges.positional,
            np.where(is_backward, edges.target, edges.source),
            np.where(is_backward, edges.source, edges.target),
            motion,
            rank,
            dead_reckoning(graph),
        )

    def agrees_exactly(self) -> Array:
        """Which edges agree with the dead reckoning, up to rounding."""
        miss = np.abs(inverse(self.poses[self.earlier]) @ self.poses[self.later] - self.motion)
        length = np.maximum(np.linalg.norm(self.motion[:, :-1, -1], axis=1), self.step_length())
        rotation_agrees = miss[:, :, :-1].max(axis=(1, 2)) <= RESOLUTION
        position_agrees = miss[:, :, -1].max(axis=1) <= RESOLUTION * length
        return self.is_relative_pose & rotation_agrees & position_agrees

    def exact_edges(self) -> tuple[Array, Array]:
        """Which edges agree with the odometry up to rounding, and which of those are mere copies.

        A *copy* spans only a few poses, or is one of a window of exact edges that end at one pose.
        It repeats what the odometry says. A long exact edge may be a true loop in data with no
        noise.
        """
        from scipy.sparse import coo_array, csgraph

        count = len(self.poses)
        exact = self.agrees_exactly()
        # The edges of a spanning tree agree trivially. The tree takes the shortest spans first.
        span = self.rank[self.later] - self.rank[self.earlier]
        rows = first_of_each_pair(self.earlier, self.later, exact)
        rows = rows[np.lexsort([span[rows], ~self.is_odometry[rows]])]
        ends = self.earlier[rows].astype(np.int32), self.later[rows].astype(np.int32)
        tree = csgraph.minimum_spanning_tree(
            coo_array((1.0 + np.arange(len(rows)), ends), (count,) * 2)
        )
        exact[rows[tree.data.astype(int) - 1]] = False
        window = np.bincount(self.later[exact], minlength=count)[self.later]
        return exact, exact & (span <= REACH * window)

    def step_length(self) -> float:
        """The median length of the odometry, or if there is none, of all relative poses."""
        rows = self.is_odometry if self.is_odometry.any() else self.is_relative_pose
        lengths = np.linalg.norm(self.motion[rows, :-1, -1], axis=1)
        return float(np.median(lengths[lengths > 0])) if lengths.any() else 0.0

    def cycles(self, terms: Terms, among: Array) -> LoopPairs:
        """The cycles of neighbouring loops `among` these edges, with the weights of `terms`."""
        from scipy.spatial import KDTree

        is_tested = among & self.is_relative_pose & (terms.rotation_weight > 0)
        rows = np.flatnonzero(is_tested)
        if len(rows) < 2 or not self.is_odometry.any():
            return LoopPairs(np.zeros(len(among), bool), rows[:0], rows[:0], np.empty(0))
        ranks = np.column_stack([self.rank[self.earlier[rows]], self.rank[self.later[rows]]])
        tree = KDTree(ranks)
        _, near = tree.query(ranks, NEIGHBOURS + 1, p=np.inf, distance_upper_bound=REACH + 0.5)
        loop, slot = np.nonzero((near < len(rows)) & (near != np.arange(len(rows))[:, None]))
        hops = np.abs(ranks[loop] - ranks[near[loop, slot]]).sum(axis=1)
        one, other = rows[loop], rows[near[loop, slot]]

        # The cycle follows the odometry to the other loop, crosses it, and returns by odometry.
        there = inverse(self.poses[self.earlier[one]]) @ self.poses[self.earlier[other]]
        back = inverse(self.poses[self.later[other]]) @ self.poses[self.later[one]]
        squares = (there @ self.motion[other] @ back - self.motion[one])[:, :-1] ** 2

        def cycle_variance(weights: Array) -> Array:
            each = 1 / weights.clip(1e-100)
            return each[one] + each[other] + hops * np.median(each[self.is_odometry])

        angle_variance = cycle_variance(2 * terms.rotation_weight)
        squared_lever = (self.motion[other, :-1, -1] ** 2 + back[:, :-1, -1] ** 2).sum(axis=1)
        position_variance = (
            cycle_variance(terms.translation_weight) + angle_variance * squared_lever
        )
        chi2 = squares[:, :, :-1].sum(axis=(1, 2)) / (2 * angle_variance)
        chi2 += squares[:, :, -1].sum(axis=1) / position_variance
        return LoopPairs(is_tested, one, other, chi2)


def first_of_each_pair(source: Array, target: Array, among: Array) -> Array:
    """The index of the first edge, `among` these, for each ordered pair of nodes."""
    rows = np.flatnonzero(among)
    keys = source[rows] * (int(target.max()) + 1) + target[rows]
    return rows[np.unique(keys, return_index=True)[1]]
