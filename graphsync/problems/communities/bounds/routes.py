"""Routing demands along shortest paths, for the flow bound."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.runtime.arrays import Array

ONE = 4096  # lengths are whole numbers up to this; a path so long is not worth its demand


@kernel
def route(
    indptr: Array,
    indices: Array,
    lengths: Array,
    supply: Array,
    demand: Array,
    sources: Array,
    most_visits: int,
    load: Array,
    distance: Array,
    below: Array,
    tree: Array,
    queue: Array,
    first: Array,
    shorter: Array,
) -> tuple[int, int, float]:
    """Send supply[s]·demand[j] from each source s to each j that is nearer than ONE.

    The flow is added to the `load` of the entries that it crosses. Stops after the source that
    exceeds `most_visits` of entries, and returns (sources done, visits, flow sent).

    This is Dijkstra's method with a linked list for each distance (Dial's buckets). The lists start
    at `first`, all zero, and a row of `queue` has (node, next row). `distance` is all ONE and
    `below` all zero. These three are left as they were. A row of `tree` has the parent of that
    node, the entry from the parent, and the node that was settled at that turn. `shorter` has
    room for a row's entries.
    """
    done, visits, sent = 0, np.int64(0), 0.0
    for source in sources:
        distance[source], queue[1, 0], queue[1, 1], first[0] = 0, source, 0, 1
        used, taken, settled, reach = 1, 0, 0, 0
        while taken < used:
            while first[reach] == 0:
                reach += 1
            i, first[reach] = queue[first[reach], 0], queue[first[reach], 1]
            taken += 1
            if distance[i] != reach:
                continue
            tree[settled, 2] = i
            settled += 1
            visits += np.int64(indptr[i + 1] - indptr[i]) + 16
            count = np.uint64(0)
            for k in range(indptr[i], indptr[i + 1]):  # no branch, since none could be predicted
                shorter[count] = k
                count += np.uint64(reach + lengths[k] < distance[indices[k]])
            for place in range(count):
                k = shorter[place]
                j, onward = indices[k], np.uint64(reach + lengths[k])
                distance[j], tree[j, 0], tree[j, 1] = onward, i, k
                used += 1
                queue[used, 0], queue[used, 1], first[onward] = j, first[onward], used
        for turn in range(settled - 1, 0, -1):
            j = tree[turn, 2]
            flow = below[j] + supply[source] * demand[j]
            load[tree[j, 1]] += flow
            below[tree[j, 0]] += flow
            below[j], distance[j] = 0, ONE
        sent += below[source]
        below[source], distance[source] = 0, ONE
        done += 1
        if visits > most_visits:
            break
    return done, int(visits), sent
