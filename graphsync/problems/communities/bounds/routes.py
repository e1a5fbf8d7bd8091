"""The kernels of the flow bound: sending demands along shortest paths, and adapting the lengths."""

from typing import NamedTuple

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import f64_1d, f64_2d, u16_1d, u32_1d, u32_2d, u64_1d

REACH = 4096  # only a path shorter than this is worth its demand; every edge has a length from 1
NODE_VISITS = 16  # settling a node takes about as long as visiting this many edges
SHORTEST = 0.03  # is added to a price before its relative change, so that zero can grow again
MOST_OVERLOAD = 2  # one batch counts as at most this many capacities on an edge


class SparseRows(NamedTuple):
    """A CSR matrix."""

    indptr: u64_1d
    indices: u32_1d
    values: f64_1d


class EdgeState(NamedTuple):
    """An entry for each edge.

    Attributes:
        capacity: What a partition loses by cutting the edge.
        price: Its length as a fraction of `REACH`, between 0 and 1.
        whole: The whole part of its length, from 1 to `REACH`.
        fraction: The fractional part of its length, which never changes.
    """

    capacity: f64_1d
    price: f64_1d
    whole: u16_1d
    fraction: f64_1d


class PathScratch(NamedTuple):
    """The arrays that one thread needs. The kernel leaves the first three as it found them.

    Attributes:
        distance: From the source to each node. It starts as `REACH` everywhere.
        below: The flow into the subtree of each node. It starts as zero.
        buckets: For each whole distance, the row of `queue` at which its linked list starts, or 0.
        queue: Each row has a node and the next row of its list.
        tree: Row j has the parent of node j, and the entry of the edge from that parent.
        settled: The nodes in the order in which their distances became final.
        shorter: The entries of one row that shorten a path.
    """

    distance: f64_1d
    below: f64_1d
    buckets: u32_1d
    queue: u32_2d
    tree: u32_2d
    settled: u32_1d
    shorter: u32_1d


@kernel
def route(
    lengths: SparseRows,
    edge_of_entry: u32_1d,
    repulsion: SparseRows,
    supply: f64_1d,
    demand: f64_1d,
    sources: u32_1d,
    most_visits: int,
    load: f64_1d,
    scratch: PathScratch,
) -> tuple[int, int, float]:
    """Send supply[s]·demand[j] + repulsion[s, j] from each source s to each node j within reach.

    The flow is added to the `load` of each edge that it crosses. The kernel stops
    after the source with which it exceeds `most_visits`. It returns the number of sources done, the
    number of visits, and the flow sent.

    Paths are found by Dijkstra's method with Dial's buckets. No edge is shorter than 1, so the
    nodes whose distances have the same whole part may be settled in any order.
    """
    distance, below, buckets, queue, tree, settled, shorter = scratch
    done = 0
    visits = np.int64(0)
    sent = 0.0
    for source in sources:
        distance[source] = 0
        queue[1, 0] = source
        queue[1, 1] = 0
        buckets[0] = 1
        queued = 1
        taken = 0
        count = 0
        bucket = 0
        while taken < queued:
            while buckets[bucket] == 0:
                bucket += 1
            i = queue[buckets[bucket], 0]
            buckets[bucket] = queue[buckets[bucket], 1]
            taken += 1
            here = distance[i]
            if here < bucket:
                continue  # a shorter path has been found since this row was queued
            settled[count] = i
            count += 1
            visits += np.int64(lengths.indptr[i + 1] - lengths.indptr[i]) + NODE_VISITS
            found = np.uint64(0)
            for k in range(lengths.indptr[i], lengths.indptr[i + 1]):
                shorter[found] = k  # without a branch, since the CPU could not predict one
                found += np.uint64(here + lengths.values[k] < distance[lengths.indices[k]])
            for place in range(found):
                k = shorter[place]
                j = lengths.indices[k]
                old_bucket = np.uint64(distance[j])
                distance[j] = here + lengths.values[k]
                tree[j, 0] = i
                tree[j, 1] = k
                new_bucket = np.uint64(distance[j])
                if new_bucket != old_bucket:
                    queued += 1
                    queue[queued, 0] = j
                    queue[queued, 1] = buckets[new_bucket]
                    buckets[new_bucket] = queued

        for k in range(repulsion.indptr[source], repulsion.indptr[source + 1]):
            j = repulsion.indices[k]
            below[j] = repulsion.values[k] * (distance[j] < REACH)
        for turn in range(count - 1, 0, -1):
            j = settled[turn]
            flow = below[j] + supply[source] * demand[j]
            load[edge_of_entry[tree[j, 1]]] += flow
            below[tree[j, 0]] += flow
            below[j] = 0
            distance[j] = REACH
        sent += below[source]
        below[source] = 0
        distance[source] = REACH
        done += 1
        if visits > most_visits:
            break
    return done, int(visits), sent


@kernel
def adapt_lengths(
    edges: EdgeState,
    batch_loads: f64_2d,
    batch_share: float,
    rate: float,
    total_load: f64_1d,
    edge_of_entry: u32_1d,
    lengths: f64_1d,
) -> None:
    """Lengthen the edges on which a batch has used more than its share of the capacity.

    The other edges grow shorter. `batch_loads` has a row for each thread. It is added to
    `total_load`, and cleared. `lengths` gets the new length of each entry of the graph's matrix.
    """
    for edge in range(len(total_load)):
        load = 0.0
        for thread in range(len(batch_loads)):
            load += batch_loads[thread, edge]
            batch_loads[thread, edge] = 0
        total_load[edge] += load
        overload = min(load / edges.capacity[edge] - batch_share, MOST_OVERLOAD)
        price = edges.price[edge] + rate * (edges.price[edge] + SHORTEST) * overload
        edges.price[edge] = min(max(price, 0.0), 1.0)
        edges.whole[edge] = edges.price[edge] * (REACH - 1) + 1
    for k in range(len(lengths)):
        lengths[k] = edges.whole[edge_of_entry[k]] + edges.fraction[edge_of_entry[k]]
