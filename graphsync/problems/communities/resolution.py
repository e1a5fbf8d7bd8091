"""Choosing the resolution by the minimum description length.

A higher resolution gives smaller groups, and modularity cannot say which resolution is right. But a
partition also defines a model of the graph, in which each group has its own density of edges and
all pairs in different groups share one further density. Real groups make the graph cheaper to
describe in that model than the partition itself costs. So a quick search is run at the resolutions
½, 1, 2, 4, ..., and the partition with the shortest description wins.

Let eᵣ be the number of edges inside group r, and μᵣ the number that the null model expects there.
One more such pair counts the edges between groups. For B groups of sizes nᵣ, the length in nats is

    −Σ eᵣ·log(eᵣ/μᵣ) + ½·Σ log(eᵣ + 1) + log(n!/(B!·Π nᵣ!)) + log C(n − 1, B − 1).

The first sum is the log-likelihood ratio of the model against the null model, and the second is the
cost of stating the densities. The last two terms are the cost of the partition. A random graph has
no partition that pays for itself, and so gets a single group. A fixed-point rule for the
resolution, such as Newman's (2016), has no such protection, and splits it into hundreds.

Weights are turned into counts by dividing them by Σw²/Σw. Equal weights then count as 1, and sums
of unequal weights get the variance that the Poisson likelihood above assumes. Negative weights are
described in the same way as the positive ones, and separately.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search.budget import new_search
from graphsync.problems.communities.search.levels import Level
from graphsync.runtime.arrays import Array
from graphsync.runtime.run import Run

EFFORT = 0.25  # of the search at each resolution, unless the user asks for less
PAST_BEST = 2  # the resolution is doubled or halved this many times beyond the best one so far
# The doubling ends once groups have fewer nodes than this on average. As they shrink to single
# nodes, the length returns to about that of one group, which says nothing about the graph.
SMALLEST_MEAN_SIZE = 3
MOST_DOUBLINGS = 40  # only the widest ranges of weights could need more


class Candidate(NamedTuple):
    """The partition that the search found at one resolution, and its description length."""

    length: float
    resolution: float
    labels: Array


class Choice(NamedTuple):
    """The best `candidate`, and whether it describes the graph better than one group does."""

    candidate: Candidate
    has_groups: bool


def choose_resolution(objective: Objective, effort: float, run: Run) -> Choice:
    """Search at a ladder of resolutions, ignoring all limits. The graph must have an edge."""
    finest = Level.of(objective)
    describe = DescriptionLength(objective)
    # The constant Potts model compares its resolution with a density of edges.
    unit = float(objective.total_weight) / objective.n**2 if objective.name == "cpm" else 1.0
    tried: dict[float, Candidate] = {}  # by the binary logarithm of the resolution over `unit`

    def attempt(exponent: float) -> None:
        resolution = unit * 2.0**exponent
        level = finest.at_resolution_of(objective.at_resolution(resolution))
        search = new_search(level, Limits.of(objective.n), min(effort, EFFORT), run)
        labels = search.finished(search.cycle(level, level.singletons(), search.limits))
        tried[exponent] = Candidate(describe(labels), resolution, labels)

    def best() -> float:
        return min(tried, key=lambda exponent: (tried[exponent].length, abs(exponent)))

    one_group = describe(np.zeros(objective.n, np.uint32))
    attempt(0)
    for exponent in range(1, MOST_DOUBLINGS):
        past_best = tried[best()].length < one_group and exponent > best() + PAST_BEST
        if past_best or run.stopped():
            break
        attempt(exponent)
        if describe.mean_size(tried[exponent].labels) < SMALLEST_MEAN_SIZE:
            if tried[exponent].length > one_group - describe.nodes:
                del tried[exponent]  # it saves under a nat for each node, as chance can
            break
    for exponent in range(-1, -MOST_DOUBLINGS, -1):
        if exponent < best() - 1 or run.stopped():
            break
        attempt(exponent)
    for half_step in best() - 0.5, best() + 0.5:
        if half_step < max(tried) and not run.stopped():
            attempt(half_step)
    chosen = tried[best()]
    return Choice(chosen, has_groups=chosen.length < one_group or bool(run.stopped()))


class DescriptionLength:
    """Computes the length in the module's docstring. Nodes without any edge are left out."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.linked = np.any([part.sources + part.targets > 0 for part in objective.degrees], 0)
        self.nodes = int(self.linked.sum())
        graph = objective.graph
        self.weights = []  # for each sign, the counts on the entries of the graph
        for part in objective.degrees:
            weights = np.maximum(part.sign * graph.links.data / objective.heaviest, 0)
            arcs = np.maximum(part.sign * objective.arcs.links.data / objective.heaviest, 0)
            squares = graph.comm.allreduce(arcs @ arcs)
            per_count = squares / graph.comm.allreduce(arcs.sum()) if squares else 1.0
            # An undirected edge stands twice in the matrix.
            self.weights.append(weights / per_count / (1 if objective.directed else 2))

    def mean_size(self, labels: Array) -> float:
        return self.nodes / np.count_nonzero(np.bincount(labels[self.linked]))

    def __call__(self, labels: Array) -> float:
        graph = self.objective.graph
        count = int(labels.max()) + 1
        row_labels = np.repeat(labels[graph.own], np.diff(graph.links.indptr))
        bins = np.where(row_labels == labels.take(graph.links.indices), row_labels, count)
        length = 0.0
        for k, weights in enumerate(self.weights):
            edges = graph.comm.allreduce(np.bincount(bins, weights, count + 1))
            shares = self._null_shares(labels, k)
            expected = np.maximum(edges.sum() * shares, np.finfo(float).tiny)
            length += float(np.sum(np.log1p(edges) / 2 - xlogy(edges, edges / expected)))

        sizes = np.bincount(labels[self.linked])
        n = self.nodes
        groups = int(np.count_nonzero(sizes))
        length += math.lgamma(n + 1) - math.lgamma(groups + 1) - float(gammaln(sizes + 1).sum())
        return length + math.lgamma(n) - math.lgamma(groups) - math.lgamma(n - groups + 1)

    def _null_shares(self, labels: Array, k: int) -> Array:
        """The shares of the edges that the null model puts in each group, and then between groups.

        Loops are no part of the description, so the pairs of a node with itself are left out.
        """
        if self.objective.name == "cpm":
            sources = targets = self.linked / self.nodes
        else:
            sources = self.objective.degrees[k].sources
            targets = self.objective.degrees[k].targets
        products = np.bincount(labels, sources) * np.bincount(labels, targets)
        inside = products - np.bincount(labels, sources * targets)
        shares = np.maximum(np.append(inside, 1 - products.sum()), 0)
        return shares / (shares.sum() or 1)
