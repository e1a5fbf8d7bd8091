"""From the relaxation's factor to group elements.

The factor's slices (the d rows of each node) are projected onto their d principal directions, and
then onto the group. If the relaxation is tight, that is already the optimum. If a gap to the bound
remains, the elements are improved in three ways:

- Local moves give each node in turn its best element, with the others fixed. The nodes are coloured
  so that no edge joins two of the same colour, and all nodes of one colour move at once.
- For a continuous group, the trust region then descends at rank d.
- Small problems repeat all this from projections onto random directions, which generalises the
  hyperplane rounding of Goemans and Williamson. Synchronizing signs is a Max-Cut problem, so for
  signs the cut search replaces these projections.

Components are independent, so each keeps the best elements that any attempt has given it.
"""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from graphsync.graphs.repeated_edges import merge_pairs
from graphsync.problems.cuts import search_cut
from graphsync.problems.synchronization.gauge import (
    Components,
    into_group,
    leading_axes,
    with_first_as_identity,
)
from graphsync.problems.synchronization.groups import Group, nearest_orthogonal
from graphsync.problems.synchronization.laplacian import LaplacianCost
from graphsync.problems.synchronization.losses import Loss
from graphsync.problems.synchronization.squared import rounding_noise, squared_residuals
from graphsync.relaxation.graph_rows import links_of
from graphsync.relaxation.problem import Problem
from graphsync.results.solution import Solution
from graphsync.results.verdict import Goal
from graphsync.runtime.arrays import EPS, Array, inverse_permutation
from graphsync.runtime.run import Run
from graphsync.sdp.cost import Cost
from graphsync.sdp.costs.sparse import SparseCost
from graphsync.sdp.trust_region import trust_region

# The most random projections. More have rarely found a better answer on small problems.
MOST_PROJECTIONS = 24
# The work that all random projections may share, counted in entries of measurements.
PROJECTION_WORK = 2e6
# In the same unit, Python's overhead for one colour in a pass of local moves. A graph has about as
# many colours as a node has edges.
COLOUR_WORK = 4000
# The effort of the cut search for signs. It then takes about as long as a small relaxation.
CUT_EFFORT = 0.25

# The most passes of local moves in a discrete group, where they nearly always end within ten.
DISCRETE_PASSES = 100
# In a continuous group, local moves keep making small gains, which the descent makes faster. They
# are needed only for jumps that no descent can make, such as from a rotation to a reflection.
CONTINUOUS_PASSES = 5
# A local move is made only if it gains this fraction of the node's weighted degree, so that
# rounding errors cannot move a node back and forth between equally good elements.
LEAST_GAIN = 1e-9
# Under a robust loss, local moves weigh the edges as the pseudo-Huber loss does at this ε. At a
# small ε, one edge that fits exactly would hold its node in place against all the others.
MOVE_EPSILON = 1.0
# The most times that those weights are computed. Each time needs a new matrix and moves fewer nodes
# than the last.
REWEIGHTINGS = 3

# A robust loss has no bound. Elements within this fraction of the relaxation's value count as done.
NEAR_RELAXATION = 1e-4
# A descent ends when this fraction of the value is left to gain. The rough one is enough to compare
# attempts. The final one gives the elements at least six correct digits, since their error is about
# the square root of the error in the value.
ROUGH_DESCENT = 1e-5
FINAL_DESCENT = 1e-15
# On more edges than this, an answer that is already proven optimal gets no final descent.
MOST_EDGES_POLISHED = 200_000


class Rounding:
    """Turns a solution of `problem`, the relaxation of `loss`, into elements of the group.

    Attributes:
        Q: The best elements so far, for the nodes that this process holds.
        values: The loss of those elements in each component.
        is_continuous: Whether the elements can move continuously.
    """

    def __init__(self, loss: Loss, problem: Problem, group: Group, run: Run) -> None:
        self.loss = loss
        self.problem = problem
        self.group = group
        self.run = run
        self.parts = Components.of(loss.edges, run.comm)
        self.is_continuous = not group.discrete and problem.d > 1
        self.Q = np.zeros((len(problem.nodes), problem.d, problem.d))
        self.values = np.full(self.parts.count, np.inf)

    @cached_property
    def cost(self) -> Cost:
        cost = self.problem.build_cost(self.run.comm, self.run.pool)
        if self.is_continuous and isinstance(cost, LaplacianCost):
            cost.factor_laplacian(self.run)
        return cost

    def elements(self, relaxation: Solution, polishes: bool = True) -> Array:
        """Return the best elements found, for all nodes. With `polishes`, to full accuracy."""
        parts = self.parts
        run = self.run
        Y = self.problem.inner_factor(relaxation.factor)
        Y = Y.reshape(len(self.Q), self.problem.d, Y.shape[1])
        first = into_group(parts.times(Y, leading_axes(Y, parts)), self.group, parts)
        self.offer(first)

        # A robust loss has no bound, and its relaxation may have stopped at a poor critical point.
        # In a discrete group, local moves can escape from that, so they are always tried.
        is_doubtful = relaxation.bound is None and self.group.discrete and not run.stopped()
        if is_doubtful or not self.is_finished(relaxation):
            self.improve(first)
        are_signs = self.problem.d == 1 and self.group.nearest is nearest_orthogonal
        if not are_signs or run.comm.distributed:
            self._try_random_projections(Y, relaxation)
        elif is_doubtful or not self.is_finished(relaxation):
            self.improve(self._signs_by_cut(Y[:, 0]))

        is_small = run.comm.allreduce(len(self.loss.edges.H)) <= MOST_EDGES_POLISHED
        may_polish = polishes and self.is_continuous
        if may_polish and (is_small or not self.is_finished(relaxation)) and not run.stopped():
            self.polish()
        return run.comm.concatenate(with_first_as_identity(self.Q, parts))

    def offer(self, Q: Array) -> None:
        """Keep these elements in each component where they are the best so far."""
        comm = self.run.comm
        losses = self.loss.by_edge(comm.concatenate(Q))
        values = comm.allreduce(np.bincount(self.parts.of_edge, losses, self.parts.count))
        better = values < self.values
        self.values[better] = values[better]
        nodes = better[self.parts.label]
        self.Q[nodes] = Q[nodes]

    def improve(self, Q: Array) -> None:
        """Improve Q by local moves and a rough descent, and keep the result where it is best."""
        if isinstance(self.cost, SparseCost):
            Q = _move_locally(self.cost, Q, self.group, self.run)
        elif not self.is_continuous:
            for _ in range(REWEIGHTINGS):
                self.offer(Q)
                before = Q
                Q = _move_locally(self._reweighted_cost(Q), Q, self.group, self.run)
                if not self.run.comm.allreduce_max(not np.array_equal(Q, before)):
                    break
        if self.is_continuous:
            Q = _descend(self.cost, Q, ROUGH_DESCENT, self.run)
        self.offer(Q)

    def polish(self) -> None:
        """Descend from the best elements to full accuracy."""
        self.offer(_descend(self.cost, self.Q, FINAL_DESCENT, self.run))

    def noise(self) -> float:
        """Return the squared loss that the rounding of the measurements explains."""
        edges = self.loss.edges
        comm = self.run.comm
        return rounding_noise(edges, squared_residuals(edges, comm.concatenate(self.Q)), comm)

    def is_finished(self, relaxation: Solution) -> bool:
        """Return whether nothing is left to gain, or no time is left.

        A robust loss has no bound, and the relaxation's value stands in for one.
        """
        lowest = relaxation.value if relaxation.bound is None else max(relaxation.bound, 0)
        value = max(float(self.values.sum()), lowest)
        if Goal(False, self.run.options.tol).is_met(value, lowest) or self.run.stopped():
            return True
        if relaxation.bound is None:
            return value <= relaxation.noise
        return lowest == 0 and value <= self.noise()

    def _try_random_projections(self, Y: Array, relaxation: Solution) -> None:
        parts = self.parts
        rng = np.random.default_rng(self.run.options.seed)  # the same directions on every rank
        for _ in range(self._projection_count(relaxation)):
            if self.is_finished(relaxation):
                break
            axes = np.linalg.qr(rng.standard_normal((parts.count, Y.shape[2], self.problem.d)))[0]
            preference = self.run.rng.random(len(Y))
            self.improve(into_group(parts.times(Y, axes), self.group, parts, preference))

    def _projection_count(self, relaxation: Solution) -> int:
        comm = self.run.comm
        is_near = self.values.sum() <= (1 + NEAR_RELAXATION) * relaxation.value
        if relaxation.bound is None and is_near:
            return 0
        is_tight = relaxation.rank <= comm.allreduce_max(self.problem.node_rows.max(initial=0))
        if is_tight and not self.group.discrete:
            return 0  # every projection would give the same elements
        edges = comm.allreduce(len(self.loss.edges.H))
        nodes = comm.allreduce(len(self.Q))
        work = edges * self.problem.d**2 + COLOUR_WORK * (1 + edges / nodes)
        return min(int(PROJECTION_WORK / work), MOST_PROJECTIONS)

    def _reweighted_cost(self, Q: Array) -> SparseCost:
        """Return a squared loss that lies above the pseudo-Huber loss, and touches it at Q."""
        edges = self.loss.edges
        weight = edges.weight / np.sqrt(squared_residuals(edges, Q) + MOVE_EPSILON**2)
        problem = Loss(replace(edges, weight=weight), None).problem()
        cost = problem.build_cost(self.run.comm, self.run.pool)
        assert isinstance(cost, SparseCost)
        return cost

    def _signs_by_cut(self, Y: Array) -> Array:
        """Find signs by the cut search, in which the two sides of the cut are +1 and −1.

        An edge's weight is its loss when its two signs are equal, less its loss when they differ.
        """
        edges = self.loss.edges
        m = len(Y)
        equal = np.ones((m, 1, 1))
        negated = replace(self.loss, edges=replace(edges, H=-edges.H))
        savings = self.loss.by_edge(equal) - negated.by_edge(equal)
        A = links_of(merge_pairs(m, edges.source, edges.target, savings, parallel=True)[0])
        side = search_cut(A, Y, CUT_EFFORT, np.inf, self.run)
        return np.where(side != 0, -1.0, 1.0).reshape(m, 1, 1)


def _move_locally(cost: SparseCost, Q: Array, group: Group, run: Run) -> Array:
    """Give each node its best element. The nodes of one colour share no edge, and move together."""
    assert cost.order is not None
    d = cost.d
    Q = Q[cost.order]
    for _ in range(DISCRETE_PASSES if group.discrete or d == 1 else CONTINUOUS_PASSES):
        moved = False
        for start, stop in pairwise(cost.colours.tolist()):
            # With its neighbours held, a node's cost is a constant less 2⟨pull, Q⟩.
            pull = -cost.multiply(Q.reshape(-1, d), start, stop).reshape(-1, d, d)
            best = group.nearest(pull)
            current = Q[start:stop]
            gains = np.einsum("iab,iab->i", pull, best - current)
            better = gains > LEAST_GAIN * cost.scale[start:stop]
            current[better] = best[better]
            moved |= bool(better.any())
        if not run.comm.allreduce_max(moved) or run.stopped():
            break
    return Q[inverse_permutation(cost.order)]


def _descend(cost: Cost, Q: Array, fraction: float, run: Run) -> Array:
    """Run the trust region at rank d, until about `fraction` of the value is left to gain.

    It moves continuously, so rotations stay rotations.
    """
    order = np.arange(len(Q)) if cost.order is None else cost.order
    point = cost.at(Q[order].reshape(-1, cost.d))
    # A value that is smaller than its own rounding error cannot set the target. The gradient is
    # still accurate then, so the second term lets the descent go on to machine precision.
    target = fraction * max(point.value - cost.rounding(point), 0) + EPS**2 * cost.trace
    point = trust_region(cost, point, target, run)[0]
    return point.Y.reshape(Q.shape)[inverse_permutation(order)]
