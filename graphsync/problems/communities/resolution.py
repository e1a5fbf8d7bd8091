"""Choosing the resolution by the minimum description length.

A higher resolution gives smaller groups, and modularity cannot say which resolution is right. But a
partition also defines a model of the graph, in which each group has its own density of edges and
all pairs in different groups share one further density. Real groups make the graph cheaper to
describe in that model than the partition itself costs. So a quick search is run at the resolutions
½, 1, 2, 4, ..., and the partition with the shortest description wins.

Let eᵣ be the number of edges inside group r, and μᵣ the number expected there in a random graph
with the same degrees. One more such pair counts the edges between groups. For B groups of sizes nᵣ,
the length in nats is

    −Σ eᵣ·log(eᵣ/μᵣ) + ½·Σ log(eᵣ + 1) + log(n!/(B!·Π nᵣ!)) + log C(n − 1, B − 1).

The first sum is the log-likelihood ratio of the model against the random graph, and the second is
the cost of stating the densities. The last two terms are the cost of the partition. A random graph
has no partition that pays for itself, and so gets a single group. A fixed-point rule for the
resolution, such as Newman's (2016), has no such protection, and splits it into hundreds.

Weights are described separately from the edges that carry them. Each weight is replaced by its
normal score: the number that has the same rank in a standard normal distribution. The model gives
each group its own mean score. If sᵣ is the sum of the scores in group r, this adds

    Σ (½·log(eᵣ + 1) − ½·sᵣ²/(eᵣ + 1))

to the length. Ranks make the choice independent of the weights' unit, and cover negative weights.
They also keep a few huge weights from passing for groups, as they would if taken for edge counts.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri, xlogy

from graphsync.problems.communities.limits import Limits
from graphsync.problems.communities.objective import Objective
from graphsync.problems.communities.search.budget import new_search
from graphsync.problems.communities.search.levels import Level
from graphsync.runtime.arrays import Array
from graphsync.runtime.communicator import Communicator
from graphsync.runtime.run import Run

EFFORT = 0.25  # of the search at each resolution, unless the user asks for less
PAST_BEST = 2  # the resolution is doubled or halved this many times beyond the best one so far
# The search is then repeated on both sides of the best resolution, at these distances in doublings.
# Where the groups are faint, the accuracy falls off within half a doubling.
FINE_STEPS = 0, 0.5, 0.25, 0
# The doubling ends once groups have fewer nodes than this on average. As they shrink to single
# nodes, the length returns to about that of one group, which says nothing about the graph.
SMALLEST_MEAN_SIZE = 3
WEIGHT_CLASSES = 200  # the number of quantiles by which the weights are ranked
MOST_DOUBLINGS = 40  # only the widest ranges of weights could need more


class TriedResolution(NamedTuple):
    """The partition that the search found at one resolution, and its description length."""

    length: float
    resolution: float
    labels: Array


class Choice(NamedTuple):
    """The best `candidate`, and whether it describes the graph better than one group does."""

    candidate: TriedResolution
    has_groups: bool


def choose_resolution(objective: Objective, effort: float, run: Run) -> Choice:
    """Search at a ladder of resolutions, ignoring all limits. Two nodes must share an edge."""
    finest = Level.of(objective)
    describe = DescriptionLength(objective)
    # The constant Potts model compares its resolution with a density of edges.
    unit = float(objective.total_weight) / objective.n**2 if objective.name == "cpm" else 1.0
    tried: dict[
        float, TriedResolution
    ] = {}  # by the binary logarithm of the resolution over `unit`

    def attempt(exponent: float, start: Array | None = None) -> None:
        resolution = unit * 2.0**exponent
        level = finest.at_resolution_of(objective.at_resolution(resolution))
        search = new_search(level, Limits.of(objective.n), min(effort, EFFORT), run)
        start = level.singletons() if start is None else start
        labels = search.finished(search.cycle(level, start, search.limits))
        tried[exponent] = TriedResolution(describe(labels), resolution, labels)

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
                del tried[exponent]  # chance alone can save up to one nat for each node
            break
    for exponent in range(-1, -MOST_DOUBLINGS, -1):
        if exponent < best() - 1 or run.stopped():
            break
        attempt(exponent)
    # Near the best resolution, the best partition is a better start than single nodes are.
    highest = max(tried)
    for distance in FINE_STEPS:
        middle = best()
        for nearby in sorted({middle - distance, middle + distance}):
            if nearby <= highest and not run.stopped():
                attempt(nearby, tried[best()].labels)
    chosen = tried[best()]
    return Choice(chosen, has_groups=chosen.length < one_group or bool(run.stopped()))


class DescriptionLength:
    """Computes the length in the module's docstring. Loops and nodes without edges are left out."""

    def __init__(self, objective: Objective) -> None:
        self.graph = objective.graph
        degrees = self.graph.comm.concatenate(np.diff(self.graph.links.indptr).astype(float))
        self.linked = degrees > 0
        self.nodes = int(self.linked.sum())
        self.shares = degrees / degrees.sum()
        equal = objective.lightest == objective.heaviest and not objective.signed
        self.scores = None if equal else normal_scores(self.graph.links.data, self.graph.comm)

    def mean_size(self, labels: Array) -> float:
        return self.nodes / np.count_nonzero(np.bincount(labels[self.linked]))

    def __call__(self, labels: Array) -> float:
        links = self.graph.links
        count = int(labels.max()) + 1
        row_labels = np.repeat(labels[self.graph.own], np.diff(links.indptr))
        # Each edge stands twice in the matrix. The last bin has the edges between groups.
        bins = np.where(row_labels == labels.take(links.indices), row_labels, count)
        edges = self.graph.comm.allreduce(np.bincount(bins, minlength=count + 1)) / 2

        pairs = np.bincount(labels, self.shares) ** 2
        inside = pairs - np.bincount(labels, self.shares**2)  # a node and itself are no pair
        shares = np.maximum(np.append(inside, 1 - pairs.sum()), np.finfo(float).tiny)
        expected = edges.sum() * shares / shares.sum()
        length = float(np.sum(np.log1p(edges) / 2 - xlogy(edges, edges / expected)))
        if self.scores is not None:
            sums = self.graph.comm.allreduce(np.bincount(bins, self.scores, count + 1)) / 2
            length += float(np.sum(np.log1p(edges) - sums**2 / (edges + 1))) / 2

        sizes = np.bincount(labels[self.linked])
        n = self.nodes
        groups = int(np.count_nonzero(sizes))
        length += math.lgamma(n + 1) - math.lgamma(groups + 1) - float(gammaln(sizes + 1).sum())
        return length + math.lgamma(n) - math.lgamma(groups) - math.lgamma(n - groups + 1)


def normal_scores(weights: Array, comm: Communicator) -> Array | None:
    """The normal score of each weight among those of all MPI ranks; None if all are the same.

    The weights are sorted into classes. Each class gets the mean of the standard normal
    distribution between its two quantiles.
    """
    limits = np.unique(comm.concatenate(weights[:: len(weights) // WEIGHT_CLASSES + 1]))
    # A weight that equals one of the limits has a class of its own, since it may be very common.
    classes = np.searchsorted(limits, weights) + np.searchsorted(limits, weights, "right")
    counts = comm.allreduce(np.bincount(classes, minlength=2 * len(limits) + 1))
    if np.count_nonzero(counts) == 1:
        return None
    quantiles = np.append(0, counts.cumsum()) / counts.sum()
    density = np.exp(-(ndtri(quantiles) ** 2) / 2) / math.sqrt(2 * math.pi)
    means: Array = -np.diff(density) * counts.sum() / np.maximum(counts, 1)
    return means.take(classes)
