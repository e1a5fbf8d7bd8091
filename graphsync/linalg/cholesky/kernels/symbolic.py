"""Walks over the elimination tree (Liu, 1990), in which every parent comes after its children.

A root's parent is the number of nodes, so arrays that are indexed by a parent have a spare entry.
"""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import f64_1d, i32_1d, i64_2d, u32_1d, u32_2d


@kernel
def trace_fill(
    indptr: u32_1d,
    indices: u32_1d,
    order: u32_1d,
    unit_of: u32_1d,
    limit: int,
    parent: u32_1d,
    seen: u32_1d,
    cursor: u32_1d,
    nodes: u32_1d,
    reach_starts: u32_1d,
    reach: u32_2d,
) -> bool:
    """Find the elimination tree and the pattern of the factor, in the terms of `layout.Fill`.

    It is called twice. With an empty `nodes`, it finds each unit's `parent`, and counts the block
    columns of unit j in `cursor[j]`. In the second call, `cursor` holds each unit's start, and it
    fills `nodes`, `reach_starts` and `reach`. `parent` must come filled with the number of units
    at first, and `seen` with the number of nodes. Returns False if there are over `limit` columns.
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
                    nodes[cursor[j]] = node
                    reach[total, 0] = j
                    reach[total, 1] = cursor[j]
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
def find_supernodes(
    parent: u32_1d, counts: u32_1d, short: int, padding: float, work: i64_2d
) -> None:
    """Number the steps in postorder, and join long rows into supernodes (Ashcraft and Grimes).

    A row of more than `short` blocks belongs to a supernode, and so do its ancestors in the tree.
    A supernode is merged with its parent if the zeros that this adds are at most `padding` times
    the length of its last row.

    `work` must come zeroed. Its first row receives each step's number in postorder. Its second row
    receives the number of the last step in each step's supernode, or zero for a short row.
    """
    n = len(parent)
    post = work[0]
    last = work[1]
    size = work[2]
    width = work[3]
    cursor = work[4]
    for k in range(n):
        above = parent[k]
        count = np.int64(counts[k])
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
def add_up_subtrees(parent: u32_1d, weight: f64_1d) -> None:
    """Replace each weight by the total weight of its subtree."""
    for k in range(len(parent)):
        weight[parent[k]] += weight[k]


@kernel
def inherit(parent: u32_1d, label: i32_1d) -> None:
    """Each negative label becomes that of the parent."""
    for k in range(len(parent) - 1, -1, -1):
        if label[k] < 0:
            label[k] = label[parent[k]]
