"""Local search for cuts: Metropolis sweeps over many replicas, crossing two cuts, single flips.

A graph is `indptr, indices, weights` in CSR form, symmetric and without loops; its index arrays
are unsigned, which spares Numba's test for negative indices. Where there is a `nodes`, row r of
those arrays belongs to node nodes[r]. `sides` is described in `replicas`.
"""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.problems.cuts.search.kernels.replicas import (
    add_where_set,
    flip_where_cheap,
    prefetch_row,
    tally_where_clear,
    zeros,
)
from graphsync.runtime.arrays import Array

DRAW_BITS = 13  # a table of 2**13 random allowances stays in the first-level cache
LOOKAHEAD = 24  # edges between a prefetch and its use: about one trip to memory
CACHED_NODES = 1 << 15  # the replicas of this many nodes stay near enough to need no prefetch
NOISE = 1e-13  # a gain under this share of a node's weight may be rounding

# Knuth's 64-bit linear congruential generator, of which only the top bits are used.
MULTIPLIER, INCREMENT = np.uint64(6364136223846793005), np.uint64(1442695040888963407)


@kernel
def metropolis(
    indptr: Array,
    indices: Array,
    weights: Array,
    nodes: Array,
    totals: Array,
    sides: Array,
    allowances: Array,
    state: np.uint64,
    sweeps: int,
) -> None:
    """Flip each node in turn where the cut loses at most a random entry of `allowances`.

    `totals` holds the rows' sums, `allowances` has 2**DRAW_BITS + REPLICAS entries, and `indices`
    has LOOKAHEAD entries to spare.
    """
    distant = len(nodes) > CACHED_NODES
    for _ in range(sweeps):
        for row in range(len(nodes)):
            pull = zeros(weights)
            for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                if distant:
                    prefetch_row(sides, indices[k + np.uint64(LOOKAHEAD)])
                pull = add_where_set(pull, weights[k], sides, indices[k])
            state = state * MULTIPLIER + INCREMENT
            draw = state >> np.uint64(64 - DRAW_BITS)
            flip_where_cheap(sides, nodes[row], pull, totals[row], allowances, draw)


@kernel
def add_cut_values(
    indptr: Array,
    indices: Array,
    weights: Array,
    nodes: Array,
    sides: Array,
    values: Array,
) -> None:
    """Add the weight of each replica's cut to `values`."""
    for row in range(len(nodes)):
        pull = zeros(weights)
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch_row(sides, indices[k + np.uint64(LOOKAHEAD)])
            pull = add_where_set(pull, weights[k], sides, indices[k])
        tally_where_clear(values, pull, sides, nodes[row])


@kernel
def cross(
    indptr: Array,
    indices: Array,
    weights: Array,
    rows: Array,
    side: Array,
    marks: Array,
    queue: Array,
) -> int:
    """Flip each connected set of equal `marks` (0 or 1) where that adds to the cut `side`.

    Returns the gain. Node i has row rows[i], and `queue` has n + 1 entries. `marks` is used up:
    its second bit is set on the nodes already met.
    """
    gained = 0
    for first in range(len(side)):
        mark = marks[first]
        if mark > 1:
            continue
        marks[first] = mark | 2
        queue[0] = first
        head, tail, gain = 0, 1, 0
        while head < tail:
            i = queue[head]
            head += 1
            row = np.int64(rows[i])
            for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                j = indices[k]
                other = marks[j]
                gain += ((other ^ mark) & 1) * weights[k] * (2 * (side[i] ^ side[j]) + 1)
                queue[tail] = j
                tail += other == mark
                marks[j] = other | (2 * (other == mark))
        if gain > 0:
            gained += gain
            for place in range(tail):
                side[queue[place]] ^= -1
    return gained


@kernel
def descend(
    indptr: Array,
    indices: Array,
    weights: Array,
    side: Array,
    awake: Array,
    stack: Array,
    count: int,
) -> int:
    """Make the improving flips among the `awake` nodes, which are stack[:count].

    A flip wakes its neighbours. Returns how many are awake after at most n have been tried.
    """
    for _ in range(len(side)):
        if count == 0:
            break
        count -= 1
        i = stack[count]
        awake[i] = False
        gain, size = 0.0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            gain += weights[k] * (2 * (side[i] ^ side[indices[k]]) + 1)
            size += abs(weights[k])
        if gain > NOISE * size:
            side[i] ^= -1
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if not awake[j]:
                    awake[j], stack[count] = True, j
                    count += 1
    return count
