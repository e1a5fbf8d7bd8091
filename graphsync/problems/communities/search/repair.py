"""Forcing a partition into the limits, when no sequence of improving moves gets it there.

This looks at the sizes of the groups and never at the edges, and it changes as few nodes as it
easily can. It always succeeds, because `Limits.of` has refused limits that cannot be met. The
search then improves the result by moves that keep the limits.
"""

import numpy as np

from graphsync.problems.communities.limits import Limits
from graphsync.runtime.arrays import Array


def repaired(labels: Array, members: Array, pins: Array, limits: Limits) -> Array:
    """Labels within the limits, for the nodes of the finest level.

    The nodes marked in `pins` must all be in different groups. Such a node stands for `members[i]`
    of the user's nodes, and any other node for one.
    """
    labels = _pooled(labels.astype(np.int64), members, pins, limits.min_size)
    pinned = np.flatnonzero(pins)
    repeated = np.delete(pinned, np.unique(labels[pinned], return_index=True)[1])
    labels[repeated] = labels.max() + 1 + np.arange(len(repeated))

    # Keep an allowed number of groups: those with a pinned node, and then the largest.
    fewest, most = limits.group_counts
    sizes = np.bincount(labels, members, fewest).astype(np.int64)
    held = np.bincount(labels[pinned], members[pinned], len(sizes)).astype(np.int64)
    count = min(max(np.count_nonzero((sizes >= limits.min_size) | (held > 0)), fewest), most)
    kept = np.lexsort((-sizes, held == 0))[:count]
    least = np.maximum(held[kept], limits.min_size)
    wanted = np.zeros_like(sizes)
    wanted[kept] = _adjusted(sizes[kept], least, limits.max_size, limits.n)

    # Each group gives up its surplus of free nodes, and these fill the groups that are short.
    free = np.flatnonzero(~pins)
    free = free[np.argsort(labels[free], kind="stable")]
    place_in_group = np.arange(len(free)) - np.searchsorted(labels[free], labels[free])
    leaving = free[place_in_group < (sizes - wanted)[labels[free]]]
    labels[leaving] = np.repeat(np.arange(len(sizes)), np.maximum(wanted - sizes, 0))
    return np.unique(labels, return_inverse=True)[1].astype(np.uint32)


def _pooled(labels: Array, members: Array, pins: Array, min_size: int) -> Array:
    """Merge groups that are too small with each other, until each pool is large enough.

    Such groups are mostly small components of the graph. They cost less in a pool of their own
    than attached to a large group.
    """
    sizes = np.bincount(labels, members)
    small = (sizes > 0) & (sizes < min_size)
    small[labels[pins]] = False
    pool_of = np.arange(len(sizes))
    pool = 0
    filled = min_size
    for group in np.flatnonzero(small).tolist():
        if filled >= min_size:
            pool = group
            filled = 0
        pool_of[group] = pool
        filled += sizes[group]
    return pool_of[labels]


def _adjusted(sizes: Array, least: Array, most: int, total: int) -> Array:
    """Sizes between `least` and `most` that add up to `total`. The `sizes` are in falling order."""
    sizes = np.clip(sizes, least, most)
    missing = total - int(sizes.sum())
    if missing > 0:  # the smallest groups grow first
        room = (most - sizes)[::-1]
        return sizes + np.diff(np.minimum(room.cumsum(), missing), prepend=0)[::-1]
    return sizes - np.diff(np.minimum((sizes - least).cumsum(), -missing), prepend=0)


def any_partition(limits: Limits) -> Array:
    """Some labels within the limits, for the user's nodes. Nodes stay alone where they may."""
    labels = np.arange(limits.n)
    if limits.are_absent:
        return labels
    fixed = np.full(limits.n, -1) if limits.fixed is None else limits.fixed
    names, parts = np.unique(np.where(fixed < 0, labels, -1 - fixed), return_inverse=True)
    return repaired(np.arange(len(names)), np.bincount(parts), names < 0, limits)[parts]
