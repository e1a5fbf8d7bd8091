"""Locale (Wang and Kolter, 2020): each node is a sparse nonnegative unit vector over the groups.

Graphs, `signs`, `volume`, `links` and `met` are as in `groups`. Row i of `slots` holds the node's
WIDTH groups and then, as float32, its membership of each: the largest first, and zero where a slot
is unused. So one cache line has all of a node. `mass` is the sum of the nodes' vectors, each times
its volume.
"""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.tiles import prefetch
from graphsync.problems.communities.search.kernels.groups import CACHED, UNMET, expected, is_unmet
from graphsync.runtime.arrays import Array

WIDTH = 4  # groups that a node may spread over: more cost as much as they gain
SMALLEST = 0.02  # of the largest membership; smaller ones cost as much time and decide nothing
STILL = 0.98  # a vector whose cosine with its last value is above this wakes no neighbour


@kernel
def spread_nodes(
    indptr: Array,
    indices: Array,
    weights: Array,
    signs: tuple[float, ...],
    volume: Array,
    order: Array,
    awake: Array,
    links: Array,
    met: Array,
    slots: Array,
    mass: Array,
    gains: Array,
    width: int,
) -> None:
    """Give each `awake` node its best vector of at most `width` groups, the others being held.

    That is the largest positive entries of the gradient, normalised; with none, the largest.
    `gains` is scratch of `width` entries.
    """
    memberships = slots.view(np.float32)
    for turn, i in enumerate(order):
        if not awake[i]:
            continue
        if len(slots) > CACHED and turn + 2 < len(order):  # as in `prefetch_turns`
            for k in range(indptr[order[turn + 2]], indptr[order[turn + 2] + 1]):
                prefetch(slots, indices[k], 1, 8)
            for k in range(indptr[order[turn + 1]], indptr[order[turn + 1] + 1]):
                for slot in range(WIDTH):
                    group = slots[indices[k], slot]
                    prefetch(links, group, 1, 1)
                    prefetch(mass, group * len(signs), 1, 1)
        awake[i] = False
        count = np.uint64(0)
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            for slot in range(WIDTH):
                if memberships[j, WIDTH + slot] == 0:
                    break
                group = slots[j, slot]
                met[count] = group
                count += np.uint64(is_unmet(links[group]))
                links[group] += np.float64(weights[k]) * memberships[j, WIDTH + slot]
        if count == 0:
            continue
        overlap = 0.0
        for slot in range(WIDTH):
            group, membership = slots[i, slot], memberships[i, WIDTH + slot]
            if membership == 0:
                break
            for t in range(len(signs)):
                mass[group, t] -= volume[i, t] * membership
            overlap += membership * max(links[group] - expected(signs, volume, i, mass, group), 0.0)
            memberships[i, WIDTH + slot] = 0

        kept, floor = 0, -np.inf
        for place in range(count):
            group = met[place]
            gain = links[group] - expected(signs, volume, i, mass, group)
            links[group] = UNMET
            if gain > floor:
                spot = min(kept, width - 1)
                while spot > 0 and gains[spot - 1] < gain:
                    gains[spot], slots[i, spot] = gains[spot - 1], slots[i, spot - 1]
                    spot -= 1
                gains[spot], slots[i, spot] = gain, group
                kept = min(kept + 1, width)
                floor = gains[kept - 1] if kept == width else -np.inf
                floor = max(floor, min(gains[0], SMALLEST * gains[0]))
        if gains[0] <= 0:
            kept, gains[0], overlap = 1, 1.0, 1.0
        while gains[kept - 1] < SMALLEST * gains[0]:
            kept -= 1
        norm = 0.0
        for slot in range(kept):
            norm += gains[slot] * gains[slot]
        norm = np.sqrt(norm)
        for slot in range(kept):
            memberships[i, WIDTH + slot] = gains[slot] / norm
            for t in range(len(signs)):
                mass[slots[i, slot], t] += volume[i, t] * memberships[i, WIDTH + slot]
        if overlap < STILL * norm:
            for k in range(indptr[i], indptr[i + 1]):
                awake[indices[k]] = True


@kernel
def adopt_memberships(
    volume: Array, nodes: Array, theirs: Array, slots: Array, mass: Array
) -> None:
    """Give `nodes` the vectors that another thread chose for them."""
    memberships = slots.view(np.float32)
    for i in nodes:
        for slot in range(WIDTH):
            old, before = slots[i, slot], memberships[i, WIDTH + slot]
            slots[i, slot], slots[i, WIDTH + slot] = theirs[i, slot], theirs[i, WIDTH + slot]
            for t in range(volume.shape[1]):
                mass[old, t] -= volume[i, t] * before
                mass[slots[i, slot], t] += volume[i, t] * memberships[i, WIDTH + slot]
