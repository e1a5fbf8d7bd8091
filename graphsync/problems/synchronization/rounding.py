"""From the relaxation's factor to group elements, improved where the bound leaves room."""

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from graphsync.graphs.repeated_edges import merge_pairs
from graphsync.problems.cuts import search_cut
from graphsync.problems.synchronization.gauge import (
    Components,
    from_first,
    into_group,
    leading_axes,
)
from graphsync.problems.synchronization.groups import Group, nearest_orthogonal
from graphsync.problems.synchronization.losses import Loss
from graphsync.problems.synchronization.squared import noise_of
from graphsync.relaxation.graph_rows import links_of
from graphsync.relaxation.problem import Problem
from graphsync.results.solution import Solution
from graphsync.results.verdict import Goal
from graphsync.runtime.arrays import EPS, Array, inverse_permutation
from graphsync.runtime.run import Run
from graphsync.sdp.cost import Cost
from graphsync.sdp.costs.sparse import SparseCost
from graphsync.sdp.trust_region import trust_region

MOST_TRIES = 24  # random projections; on small problems more have rarely found a better answer
TRY_WORK = 2e6  # entries of measurements that all tries together may visit in one pass
COLOUR_WORK = 4000  # the same for Python's part of a pass, for each edge that a node has
ANNEALING_EFFORT = 0.25  # about as long as the relaxation of a small problem
DISCRETE_PASSES = 100  # local moves end by themselves, nearly always within ten
SMOOTH_PASSES = 5  # enough to turn over the nodes that the trust region could not
NEAR = 1e-4  # elements this near to the value of a KKT point are as good as it is
GAIN = 1e-9  # of a node's scale: a smaller gain is a tie
# The fraction of the value that is left to gain when a descent at rank d ends: enough to tell the
# tries apart, and then so little that the elements, whose error is its root, have six digits.
ROUGH, SHARP = 1e-5, 1e-15
SHARPENED_EDGES = 200_000  # beyond, an answer that is proven already is left as it is
# Local moves weigh the edges as the robust loss does at this ε. At a small one, an edge that fits
# exactly would hold its node against all others.
MOVE_EPSILON = 1.0
REWEIGHTINGS = 3  # each costs a new matrix, and later ones move few nodes


def move_locally(cost: SparseCost, Q: Array, group: Group, run: Run) -> Array:
    """Give each node in turn its best element, with the others held."""
    assert cost.order is not None
    Q, d = Q[cost.order], cost.d
    for _ in range(DISCRETE_PASSES if group.discrete or d == 1 else SMOOTH_PASSES):
        moved = False
        for start, stop in pairwise(cost.colours.tolist()):
            pull = -cost.multiply(Q.reshape(-1, d), start, stop).reshape(-1, d, d)
            best, own = group.nearest(pull), Q[start:stop]
            better = np.einsum("iab,iab->i", pull, best - own) > GAIN * cost.scale[start:stop]
            own[better] = best[better]
            moved |= bool(better.any())
        if not run.comm.allreduce_max(moved) or run.stopped():
            break
    return Q[inverse_permutation(cost.order)]


def descend(cost: Cost, Q: Array, fraction: float, run: Run) -> Array:
    """The trust region at rank d. It never changes the sign of a determinant."""
    order = np.arange(len(Q)) if cost.order is None else cost.order
    point = cost.at(Q[order].reshape(-1, cost.d))
    # Where the value drowns in the cost's rounding, the gradient still leads to the last digit.
    target = fraction * max(point.value - cost.rounding(point), 0) + EPS**2 * cost.trace
    return trust_region(cost, point, target, run)[0].Y.reshape(Q.shape)[inverse_permutation(order)]


class Rounding:
    """Keeps the best elements that it has seen for each component."""

    def __init__(self, loss: Loss, problem: Problem, group: Group, run: Run) -> None:
        self.loss, self.problem, self.group, self.run = loss, problem, group, run
        self.parts = Components.of(loss.edges, run.comm)
        self.smooth = not group.discrete and problem.d > 1
        self.Q = np.zeros((len(problem.nodes), problem.d, problem.d))
        self.values = np.full(self.parts.count, np.inf)

    @cached_property
    def cost(self) -> Cost:
        return self.problem.build_cost(self.run.comm, self.run.pool)

    def offer(self, Q: Array) -> None:
        comm, label, losses = self.run.comm, self.parts.label, self.loss.by_edge
        values = comm.allreduce(
            np.bincount(self.parts.of_edge, losses(comm.concatenate(Q)), self.parts.count)
        )
        better = values < self.values
        self.Q[better[label]], self.values[better] = Q[better[label]], values[better]

    def improve(self, Q: Array) -> None:
        if isinstance(self.cost, SparseCost):
            Q = move_locally(self.cost, Q, self.group, self.run)
        elif not self.smooth:
            for _ in range(REWEIGHTINGS):
                self.offer(Q)
                Q, before = move_locally(self.reweighted(Q), Q, self.group, self.run), Q
                if not self.run.comm.allreduce_max(not np.array_equal(Q, before)):
                    break
        self.offer(descend(self.cost, Q, ROUGH, self.run) if self.smooth else Q)

    def reweighted(self, Q: Array) -> SparseCost:
        """The squared loss that lies above the robust one and touches it at Q."""
        edges = self.loss.edges
        weight = edges.weight / np.sqrt(self.loss.squared_residuals(Q) + MOVE_EPSILON**2)
        cost = (
            Loss(replace(edges, weight=weight), None)
            .problem()
            .build_cost(self.run.comm, self.run.pool)
        )
        assert isinstance(cost, SparseCost)
        return cost

    def annealed(self, Y: Array) -> Array:
        """Signs. Under any loss an edge has two values, so the best signs are a largest cut."""
        edges, m = self.loss.edges, len(Y)
        same = np.ones((m, 1, 1))
        opposite = replace(self.loss, edges=replace(edges, H=-edges.H))
        gain = self.loss.by_edge(same) - opposite.by_edge(same)
        A = links_of(merge_pairs(m, edges.source, edges.target, gain, parallel=True)[0])
        side = search_cut(A, Y, ANNEALING_EFFORT, np.inf, self.run)
        return np.where(side != 0, -1.0, 1.0).reshape(m, 1, 1)

    def noise(self) -> float:
        """The squared loss that the last digits of the measurements explain."""
        return noise_of(self.loss.edges, self.run.comm.concatenate(self.Q), self.run.comm)

    def finished(self, relaxation: Solution) -> bool:
        """Whether no more can be gained, or no time is left. A KKT point stands in for a bound."""
        lowest = relaxation.value if relaxation.bound is None else max(relaxation.bound, 0)
        value = max(float(self.values.sum()), lowest)
        if Goal(False, self.run.options.tol).is_met(value, lowest) or self.run.stopped():
            return True
        if relaxation.bound is None:
            return value <= relaxation.noise
        return lowest == 0 and value <= self.noise()

    def tries(self, relaxation: Solution) -> int:
        """How many random projections to round, beyond the leading one."""
        if relaxation.bound is None and self.values.sum() <= (1 + NEAR) * relaxation.value:
            return 0
        comm, d = self.run.comm, self.problem.d
        if (
            relaxation.rank <= comm.allreduce_max(self.problem.node_rows.max(initial=0))
            and not self.group.discrete
        ):
            return 0  # they would all give the same
        edges, nodes = comm.allreduce(len(self.loss.edges.H)), comm.allreduce(len(self.Q))
        return min(int(TRY_WORK / (edges * d * d + COLOUR_WORK * (1 + edges / nodes))), MOST_TRIES)

    def elements(self, relaxation: Solution, sharpen: bool = True) -> Array:
        """Project on the leading directions, and then on random ones while a gap remains."""
        parts, group, run, d = self.parts, self.group, self.run, self.problem.d
        Y = self.problem.inner_factor(relaxation.factor)
        Y = Y.reshape(len(self.Q), d, Y.shape[1])
        first = into_group(parts.times(Y, leading_axes(Y, parts)), group, parts)
        self.offer(first)
        # A KKT point of the robust loss can be a poor one, and discrete moves may leave it.
        doubtful = relaxation.bound is None and group.discrete and not run.stopped()
        if doubtful or not self.finished(relaxation):
            self.improve(first)
        if d == 1 and group.nearest is nearest_orthogonal and not run.comm.distributed:
            if doubtful or not self.finished(relaxation):
                self.improve(self.annealed(Y[:, 0]))
        else:
            rng = np.random.default_rng(run.options.seed)  # the same directions on every rank
            for _ in range(self.tries(relaxation)):
                if self.finished(relaxation):
                    break
                axes = np.linalg.qr(rng.standard_normal((parts.count, Y.shape[2], d)))[0]
                self.improve(into_group(parts.times(Y, axes), group, parts, run.rng.random(len(Y))))
        small = run.comm.allreduce(len(self.loss.edges.H)) <= SHARPENED_EDGES
        wanted = sharpen and self.smooth and (small or not self.finished(relaxation))
        if wanted and not run.stopped():
            self.offer(descend(self.cost, self.Q, SHARP, run))
        return run.comm.concatenate(from_first(self.Q, parts))
