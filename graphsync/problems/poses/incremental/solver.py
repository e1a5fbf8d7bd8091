"""Keeping an estimate at the minimum of the pose cost while edges are added.

A loop changes the factor of the Gauss-Newton matrix only along its path to the root, as in iSAM
(Kaess, Ranganathan and Dellaert, 2008). The gradient is always exact, so a factor that has aged
only slows the descent. It is made anew, in a fresh order, when it has aged or filled up.
"""

from math import inf
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.linalg.blockcsr import incidence
from graphsync.linalg.cholesky.factor import Cholesky, damping_ladder
from graphsync.linalg.cholesky.ordering import analyse
from graphsync.linalg.cholesky.updatable import RowFactor
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.incremental import kernels as live
from graphsync.problems.poses.incremental.edges import LiveEdges, grown
from graphsync.runtime.arrays import EPS, Array
from graphsync.runtime.clock import Clock

# A descent ends when about this fraction of the cost is left to gain.
SETTLED = 2e-4
# A step that gains what it promised to within this fraction shows a factor that is still good.
FAITHFUL = 0.3
MOST_STEPS = 30  # a descent that needs more is lost, and the graph is better solved afresh
# Damping, as a fraction of the diagonal, for directions that nothing measures.
LEAST_DAMPING, MOST_DAMPING = 1e-13, 0.1

# A model of time, in visits to a block during a solve. It keeps the answer free of the clock.
UPDATE_VISITS = 6  # for each block on a loop's path
REFACTOR_VISITS, REFACTOR_VISITS_EACH = 200_000, 100  # for a new factor, and for each of its blocks
MOST_PENDING = 0.3  # of all edges: so many new ones are better factored at once


class LiveSolver:
    """`poses` has a homogeneous matrix for each node; a landmark's rotation means nothing.

    `rows[:count]` are the edges in use, and `leaves` has the node that each one placed, or zero.

    Until the world has two edges, the map floats: `held` is its best-joined pose, and the user's
    frame is the one in which `anchor` is at `anchor_pose`. If the first pose were held, the whole
    map could swing about it at almost no cost, and each swing would age the factor.
    """

    def __init__(self, edges: LiveEdges, first: int) -> None:
        self.edges, self.d, self.k = edges, edges.d, freedom(edges.d)
        self.held, self.anchor, self.anchor_pose = first, first, np.eye(self.d + 1)
        self._frame: Array | None = None
        self.poses, self.trial = np.tile(self.anchor_pose, (2, len(edges.labels), 1, 1))
        self.gradient, self.trial_gradient, self.step = np.zeros((3, len(self.poses), self.k))
        self.rows, self.leaves = np.zeros((2, 256), np.int64)
        self.count = self.factored = self.factored_nodes = 0
        self.factor: RowFactor | None = None
        self.cost = self.noise = self.waste = self.fresh_blocks = 0.0
        self.shortest_path = inf

    def reserve(self, nodes: int) -> None:
        if nodes > len(self.poses):
            for name in "trial", "gradient", "trial_gradient", "step", "poses":
                setattr(self, name, grown(getattr(self, name), nodes))
            self.trial[:] = self.poses

    def in_world(self, nodes: Any) -> Array:
        """A copy of these poses, in the user's frame."""
        if self._frame is None:
            frame = np.empty_like(self.anchor_pose)
            live.place(self.poses[self.anchor], frame, self.anchor_pose, False)
            self._frame = frame
        return self._frame @ self.poses[nodes]

    def anchor_by(self, e: int) -> None:
        """Take the user's frame from the prior e, which then has no residual."""
        self.anchor, self._frame = self.edges.ends.item(e, 1), None
        live.place(self.edges.terms[e], self.poses[0], self.anchor_pose, True)

    def stop_floating(self) -> None:
        """Move to the user's frame, where edges from the world can be taken."""
        self.restart(slice(1, None), self.in_world(slice(1, None)))
        self.held, self.anchor, self.anchor_pose = 0, 0, self.poses[0].copy()

    def restart(self, nodes: Any, poses: Array) -> None:
        self.factor = self._frame = None
        self.poses[nodes] = poses

    def take(self, e: int, leaf: int) -> None:
        """Use edge e. If it has a new end, that `leaf` goes where the edge puts it."""
        if self.count == len(self.rows):
            self.rows, self.leaves = (grown(a, self.count + 1) for a in (self.rows, self.leaves))
        if leaf:
            i, j = self.edges.ends[e].tolist()
            live.place(self.edges.terms[e], self.poses[i], self.poses[j], leaf == j)
        self.rows[self.count], self.leaves[self.count] = e, leaf
        self.count += 1

    def settle(self, clock: Clock) -> bool:
        """Descend to the minimum. False if that was not reached by short steps."""
        self.reserve(len(self.edges.labels))
        if not self._extend():
            self._refactor()
        fresh, retract = False, live.retraction(self.d)
        for _ in range(MOST_STEPS):
            factor = self.factor
            assert factor is not None
            promised = factor.descent(self.gradient, self.step)
            self.waste += factor.blocks - self.fresh_blocks
            enough, length = SETTLED * self.cost + self.noise, 1.0
            while True:
                retract(factor.elimination, self.poses, self.step, length, self.trial)
                gain = self.cost - (cost := self._evaluate(self.trial, self.trial_gradient))
                if gain > 0 or promised * length <= enough or length < 1e-3 or not fresh:
                    break
                length /= 3
            if gain > 0:
                self.poses, self.trial, self.cost = self.trial, self.poses, cost
                self.gradient, self.trial_gradient = self.trial_gradient, self.gradient
                self._frame = None
            # The step was exact for the model, so what is left is the square of the model's error.
            error = abs(gain - promised) / promised if promised > 0 else 0.0
            left = promised * max(error, 4 * error**2)
            if min(promised, 4 * left) <= SETTLED * self.cost + self.noise or clock.remaining() < 0:
                return True
            if fresh and not gain > 0:
                return False
            if fresh := not error <= FAITHFUL:
                self._refactor()
        return False

    def exact_cost(self) -> float:
        """`cost`, with the edges that no descent has seen yet."""
        return self._evaluate(self.poses, np.empty_like(self.gradient))

    def _evaluate(self, poses: Array, gradient: Array, first: int = 0) -> float:
        if not first:
            gradient[: len(self.edges.labels)] = 0
        cost = live.evaluation(self.d)(
            self.rows[first : self.count], self.edges.arrays, poses, gradient
        )
        gradient[0] = gradient[self.held] = 0
        return cost

    def _jacobians(self, first: int, settled: bool) -> tuple[Array, Array]:
        """The ends that move, and the Jacobians by them, of the edges in use from `first` on."""
        rows, k = self.rows[first : self.count], self.k
        ends, J = np.empty((len(rows), 2), np.int64), np.empty((len(rows), 2, k, k))
        live.linearisation(self.d)(rows, self.edges.arrays, self.poses, settled, self.held, ends, J)
        return ends, J

    def _extend(self) -> bool:
        """Take the new edges into the factor. False if it had better be made anew."""
        factor, first = self.factor, self.factored
        if (
            factor is None
            or len(self.edges.labels) > factor.capacity
            or self.count - first > 20 + MOST_PENDING * self.count
            or self.waste > REFACTOR_VISITS + REFACTOR_VISITS_EACH * self.fresh_blocks
        ):
            return False
        leaves = self.leaves[first : self.count]
        placed = leaves.tolist()
        # A node that was named, but held back, when the factor was made has a row there already.
        if any(0 < leaf < self.factored_nodes for leaf in placed):
            return False
        if (visits := factor.add_rows(*self._jacobians(first, False), leaves)) is None:
            return False
        for visited, leaf in zip(visits.tolist(), placed):
            if not leaf:
                self.shortest_path = min(self.shortest_path, visited)
                self.waste += UPDATE_VISITS * (visited - self.shortest_path)
        self.cost += self._evaluate(self.poses, self.gradient, first)
        self.factored = self.count
        return True

    def _refactor(self) -> None:
        m, k, self.factor = len(self.edges.labels), self.k, None
        if self.held:
            degrees = np.bincount(self.edges.ends[self.rows[: self.count]].ravel(), minlength=m)
            degrees[self.edges.is_landmark[:m]] = 0  # the map could still turn about a landmark
            self.held = int(degrees.argmax())
        ends, J = self._jacobians(0, True)
        diagonal, blocks = np.zeros((m, k, k)), np.empty((len(J), k, k))
        live.normal_blocks(k)(ends, J, diagonal, blocks)
        analysis = analyse(incidence(m, ends[:, 0].copy(), ends[:, 1].copy()), k, copies=5)
        if analysis is None:
            raise InputError("not enough memory for the factor of this graph. Remove some edges")
        stiffness = np.einsum("iaa->ia", diagonal)
        ladder = damping_ladder(LEAST_DAMPING, MOST_DAMPING)
        factor = Cholesky.damped(analysis, diagonal, blocks, ladder)
        self.factor = RowFactor(factor, 256 + m // 4, 20_000 + 3 * analysis.blocks)
        self.factored, self.factored_nodes = self.count, m
        self.fresh_blocks, self.waste, self.shortest_path = self.factor.blocks, 0.0, inf
        self.cost = self._evaluate(self.poses, self.gradient)
        # The cost of rounding the poses: where the optimum is zero, steps only stir that.
        self.noise = (16 * EPS * abs(self.poses[:m]).max()) ** 2 * stiffness.sum()
