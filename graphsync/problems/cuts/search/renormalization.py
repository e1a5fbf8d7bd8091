"""Improving a cut by flipping whole clusters of nodes.

Several good cuts, the parents, usually differ from the best one in only a few ways. A cluster is a
connected set of nodes such that each parent differs from the best cut on all of them or on none.
Contracting each cluster to one node gives a smaller graph, in which one flip moves a whole cluster.
That graph is annealed, and the method is then applied to it in turn, with its replicas as parents.

This is the genetic renormalization of Houdayer and Martin, "Renormalization for discrete
optimization" (1999).
"""

import math

import numpy as np
import scipy.sparse as sp

from graphsync.problems.cuts.search.annealing import Annealer, Candidate
from graphsync.problems.cuts.search.replica_graph import ReplicaGraph, sweeps_for_equal_work
from graphsync.runtime.arrays import Array

# At most this many replicas serve as parents. Each takes one bit of a 16-bit pattern.
MOST_PARENTS = 16
# If the graph does not shrink enough, half of the parents are dropped, which gives larger clusters.
# With fewer than this many, flipping clusters would do little more than reproduce the parents.
FEWEST_PARENTS = 4
# A contraction that keeps more than this fraction of the nodes is not worth annealing.
MOST_KEPT = 0.7
# A graph with fewer nodes than this is not contracted, since annealing alone solves it.
FEWEST_NODES = 30
# The first temperature for clusters. Their weights are larger than those of single nodes, so they
# stop moving at a higher temperature.
CLUSTER_HOT = 0.6


def renormalize_replicas(
    annealer: Annealer, sides: Array, best: Candidate, sweeps: int, time_fraction: float
) -> None:
    """Do `renormalize` with the best of the replicas `sides` as the parents."""
    renormalize(annealer, annealer.best_replicas(sides, MOST_PARENTS), best, sweeps, time_fraction)


def renormalize(
    annealer: Annealer, parents: Array, best: Candidate, sweeps: int, time_fraction: float
) -> None:
    """Improve `best` in place, by the clusters that the columns of `parents` define.

    The first contracted graph gets the work of `sweeps` sweeps of the whole graph, and each further
    one gets half as much as the one before it.
    """
    n, count = parents.shape
    if n < FEWEST_NODES or annealer.remaining() <= 0:
        return
    clusters, between = _contracted(annealer.graph, parents, best)
    if between.shape[0] > MOST_KEPT * n:
        if count > FEWEST_PARENTS:
            renormalize(annealer, parents[:, : count // 2], best, sweeps, time_fraction)
        return
    if between.nnz == 0:
        return

    graph = ReplicaGraph(between, contracted_from=annealer.graph)
    inner = Annealer(graph, annealer.rng, annealer.remaining)
    sweeps = math.ceil(sweeps_for_equal_work(sweeps, annealer.graph.visits, graph.visits))
    sides = graph.replicas()
    inner.anneal(sides, CLUSTER_HOT, sweeps, time_fraction / 2)
    no_flips = Candidate(np.zeros(len(sides), np.int8), 0)
    found = inner.combine(sides, no_flips)
    renormalize_replicas(inner, sides, found, math.ceil(sweeps / 2), time_fraction / 2)

    # The inner graph may have rounded its weights, so the gain is computed from the exact ones.
    flipped = (found.side != 0).astype(float)
    gain = round(float(flipped @ (between @ (1 - flipped))))
    if gain >= 0:
        best.side ^= found.side[clusters]
        best.value += gain


def fraction_kept(annealer: Annealer, sides: Array, best: Candidate) -> float:
    """Return the number of clusters that the best replicas define, as a fraction of the nodes."""
    parents = annealer.best_replicas(sides, MOST_PARENTS)
    _, between = _contracted(annealer.graph, parents, best)
    return between.shape[0] / len(sides)


def _contracted(graph: ReplicaGraph, parents: Array, best: Candidate) -> tuple[Array, sp.csr_array]:
    """Return each node's cluster, and the graph on the clusters."""
    # Bit k of a node's pattern tells whether parent k differs from `best` at that node.
    bits = np.uint16(1) << np.arange(parents.shape[1], dtype=np.uint16)
    patterns = (parents != best.side[:, None]) @ bits
    return graph.contracted(best.side, patterns)
