"""The bound from a multicommodity flow.

An edge of positive weight has a *capacity*: what a partition loses by cutting it. An ordered pair
of nodes has a *demand*: what a partition loses by keeping it together. A unit of flow between two
nodes costs every partition one unit, since the pair is together or an edge of the path is cut. So
for any flow within the demands,

    value ≤ (the value with no loss at all) − flow + (the loads beyond the capacities).

The evidence only says which paths to take. It is a list of batches, each with some sources, a
length for every edge, and a share. Each source sends that share of its demands along shortest
paths, to all nodes within reach. Any lengths give a true bound.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from graphsync.check.communities.objective import Objective
from graphsync.check.communities.saved import counted_pieces, evidence_nodes
from graphsync.check.replay import EPS, Array, Replay, require, total

REACH = 4096  # the length of the longest path that is used
TABLE_ENTRIES = 1_000_000  # SciPy returns a table of sources times nodes; this limits its size


def check_flows(replay: Replay, objective: Objective, saved_nodes: Array) -> None:
    """Send the flow that the evidence describes, and confirm the bound that it proves."""
    n = objective.n
    first, second = evidence_nodes(replay, "edge_nodes", saved_nodes)
    fractions = replay.evidence("fractions").astype(float)
    lengths = replay.evidence("lengths")
    shares = replay.evidence("shares").astype(float)
    sources = evidence_nodes(replay, "source_nodes", saved_nodes)
    batches = counted_pieces(sources, replay.evidence("source_counts"))
    require(lengths.shape == (len(batches), len(fractions)), "a batch lacks its lengths")
    require(shares.shape == (len(batches),), "a batch lacks its share")
    require((lengths > 0).all() and (fractions >= 0).all(), "an edge's length is not positive")
    require((shares >= 0).all(), "a share of the demands is negative")

    # Each entry of `network` holds the number of its edge, plus 1.
    numbers = np.tile(np.arange(1, len(first) + 1), 2)
    ends = np.array([np.r_[first, second], np.r_[second, first]], np.int32)  # SciPy 1.14's type
    network = sp.csr_array((numbers, tuple(ends)), (n, n))
    require(network.nnz == len(numbers), "an edge of the flow's network is a loop, or is repeated")
    negative = sp.csr_array((-objective.symmetric).maximum(0))

    flow = 0.0
    load = np.zeros(len(first))
    sent_shares = np.zeros(n)
    for batch, whole_lengths, share in zip(batches, lengths, shares):
        np.add.at(sent_shares, batch, share)
        entry_lengths = (whole_lengths + fractions)[network.data - 1]
        graph = sp.csr_array((entry_lengths, network.indices, network.indptr), (n, n))
        for some in np.array_split(batch, len(batch) * n // TABLE_ENTRIES + 1):
            sent, parents, children, carried = send(objective, negative, graph, some)
            flow += share * sent
            if len(children):
                load += share * np.bincount(network[parents, children] - 1, carried, len(load))

    # No source may send more than its whole demand.
    excess = max(sent_shares.max(initial=0), 1)
    capacity = 2 * np.maximum(objective.symmetric[first, second], 0) if len(first) else load
    overload = total(np.maximum(load / excess - capacity, 0))
    off_diagonal = sp.triu(objective.symmetric, 1).data
    no_loss = total(np.append(2 * off_diagonal[off_diagonal > 0], objective.beyond_pairs()))

    # The flow and the loads are sums of positive terms. Each addition on the way to them, in a
    # tree, over the sources or over the batches, adds a relative error of at most EPS/2.
    additions = 2 * n + 2 * len(batches) + 16
    margin = additions * EPS * (flow + total(load)) / excess + 8 * EPS * objective.size
    how = f"shortest paths from {len(sources):,} sources"
    replay.confirm_bound("flows", no_loss - flow / excess + overload, margin, how)


def send(
    objective: Objective, negative: sp.csr_array, graph: sp.csr_array, sources: Array
) -> tuple[float, Array, Array, Array]:
    """Send the whole demands of the sources along their trees of shortest paths.

    Returns the total flow, and for each edge of each tree its two ends and the flow on it.
    """
    n = objective.n
    parent_table = dijkstra(graph, indices=sources, limit=REACH, return_predecessors=True)[1]
    # A *place* is a node in one tree, as an index into the flattened table. Roots are left out.
    places = np.flatnonzero(parent_table >= 0)
    trees, nodes = np.divmod(places, n)
    parents = parent_table.ravel()[places]
    supply = float(objective.repulsion.strength) * objective.sources[sources]
    demands = supply[trees] * objective.targets[nodes]
    if negative.nnz:
        demands += negative[sources].toarray().ravel()[places]

    # The edge above a node carries the demands of its whole subtree. These are added up by pointer
    # jumping: after round r, each node has those of the 2ʳ generations that start with itself.
    count = len(places)
    number_of_place = np.full(parent_table.size, count, np.int32)  # `count` stands for "none"
    number_of_place[places] = np.arange(count)
    ancestors = np.append(number_of_place[trees * n + parents], count).astype(np.intp)
    carried = np.append(demands, 0)
    while (ancestors < count).any():
        carried += np.bincount(ancestors, carried, count + 1)
        carried[count] = 0
        ancestors = ancestors[ancestors]
    return float(demands.sum()), parents, nodes, carried[:count]
