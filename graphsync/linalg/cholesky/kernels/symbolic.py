"""Walks over the elimination tree (Liu, 1990), in which every parent comes after its children.

A root's parent is the number of nodes, so arrays that are indexed by a parent have a spare entry.
"""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.runtime.arrays import Array


@kernel
def trace_fill(
    indptr: Array,
    indices: Array,
    order: Array,
    unit_of: Array,
    limit: int,
    parent: Array,
    seen: Array,
    cursor: Array,
    nodes: Array,
    reach_starts: Array,
    reach: Array,
) -> bool:
    """Find each unit's `parent`, and add one to `cursor[j]` for each block column of unit j.

    `parent` comes filled with the number of units, and `seen` with the number of nodes. If `nodes`
    has room, also write each column's node at the cursor, and into `reach` the (unit, position)
    of the columns that belong to each step. Gives up past `limit` columns.
    """
    total = 0
    for k in range(len(order)):
        node = order[k]
        own = unit_of[node]
        for q in range(indptr[node], indptr[node + 1]):
            j = unit_of[indices[q]]
            while j < own and seen[j] != k:
                seen[j] = k
                if len(nodes):
                    nodes[cursor[j]], reach[total, 0], reach[total, 1] = node, j, cursor[j]
                cursor[j] += 1
                total += 1
                if parent[j] > own:
                    parent[j] = own
                j = parent[j]
        reach_starts[k + 1] = total
        if total > limit:
            return False
    return True


@kernel
def find_supernodes(parent: Array, counts: Array, short: int, padding: float, work: Array) -> None:
    """Number the steps in postorder, and join long rows into supernodes (Ashcraft and Grimes).

    A row of more than `short` blocks is in a supernode, and so are its ancestors. A supernode
    joins its parent if that stores no more zeros than `padding` times its last row's length.
    `work` comes zeroed. Its first row gets the postorder, and its second the postorder of the last
    step of each step's supernode, or zero.
    """
    n = len(parent)
    post, last, size, width, cursor = work[0], work[1], work[2], work[3], work[4]
    for k in range(n):
        above, count = parent[k], np.int64(counts[k])
        size[k] += 1
        size[above] += size[k]
        if count > short or last[k]:
            width[k] += 1
            last[k] = 1
            if above < n:
                last[above] = 1
                if width[k] * (width[above] + 1 + counts[above] - count) <= padding * count:
                    width[above] += width[k]
                    last[k] = -1
    cursor[n] = n
    for k in range(n - 1, -1, -1):
        post[k] = cursor[parent[k]]
        cursor[parent[k]] -= size[k]
        cursor[k] = post[k] - 1
        last[k] = last[parent[k]] if last[k] < 0 else last[k] * post[k]


@kernel
def add_up_subtrees(parent: Array, weight: Array) -> None:
    for k in range(len(parent)):
        weight[parent[k]] += weight[k]


@kernel
def inherit(parent: Array, label: Array) -> None:
    """Each negative label becomes that of the parent."""
    for k in range(len(parent) - 1, -1, -1):
        if label[k] < 0:
            label[k] = label[parent[k]]
