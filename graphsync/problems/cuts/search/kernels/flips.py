"""Kernels that flip single nodes: Metropolis sweeps, the crossover of two cuts, and a descent.

A graph is given as `indptr, indices, weights` in CSR form, symmetric and without self-loops. The
index arrays are unsigned, which spares Numba's test for negative indices. Where there is an
argument `nodes`, row r of those arrays belongs to node nodes[r]. `replicas.py` describes `sides`
and `pull`.

An *allowance* is the largest loss that one Metropolis step accepts. It is the temperature times an
exponentially distributed random number.
"""

import numpy as np

from graphsync.kernels.jit import Kernel, kernel, variants
from graphsync.kernels.tiles import prefetch
from graphsync.kernels.types import (
    bool_1d,
    dtype_1d,
    f64_1d,
    i8_1d,
    i8_2d,
    i32_1d,
    i64_1d,
    u32_1d,
    u64_1d,
)
from graphsync.problems.cuts.search.kernels.replicas import (
    REPLICAS,
    add_where_set,
    flip_where_cheap,
    tally_where_clear,
    zeros,
)

WEIGHT_TYPES = "int8", "int16", "int32"

# The table of random allowances has 2**DRAW_BITS entries, so that it stays in the L1 cache.
DRAW_BITS = 13
# A neighbour's replicas are prefetched this many edges ahead, which is about one trip to memory.
LOOKAHEAD = 24
# The replicas of up to this many nodes stay in the cache, and need no prefetching.
CACHED_NODES = 1 << 15
# A gain under this fraction of the absolute weights at a node may be a rounding error.
ROUNDING_NOISE = 1e-13

# Knuth's 64-bit linear congruential generator. Only the high bits of its state are used.
MULTIPLIER = np.uint64(6364136223846793005)
INCREMENT = np.uint64(1442695040888963407)


@variants(dtype=WEIGHT_TYPES)
def metropolis(dtype: str) -> Kernel:
    @kernel
    def sweep(
        indptr: u64_1d,
        indices: u32_1d,
        weights: dtype_1d,
        nodes: u32_1d,
        totals: dtype_1d,
        sides: i8_2d,
        allowances: dtype_1d,
        state: np.uint64,
        sweeps: int,
    ) -> None:
        """Flip each node in turn in the replicas where that loses at most a random allowance.

        `totals` holds the sum of each row. `allowances` has 2**DRAW_BITS + REPLICAS entries, and
        `indices` has LOOKAHEAD spare entries at its end.
        """
        prefetches = len(nodes) > CACHED_NODES
        for _ in range(sweeps):
            for row in range(len(nodes)):
                pull = zeros(weights)
                for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                    if prefetches:
                        prefetch(sides, indices[k + np.uint64(LOOKAHEAD)], 1, REPLICAS)
                    pull = add_where_set(pull, weights[k], sides, indices[k])
                state = state * MULTIPLIER + INCREMENT
                draw = state >> np.uint64(64 - DRAW_BITS)
                flip_where_cheap(sides, nodes[row], pull, totals[row], allowances, draw)

    return sweep


@variants(dtype=WEIGHT_TYPES)
def cut_values(dtype: str) -> Kernel:
    @kernel
    def add_cut_values(
        indptr: u64_1d,
        indices: u32_1d,
        weights: dtype_1d,
        nodes: u32_1d,
        sides: i8_2d,
        values: i64_1d,
    ) -> None:
        """Add the weight of each replica's cut to `values`."""
        for row in range(len(nodes)):
            pull = zeros(weights)
            for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                prefetch(sides, indices[k + np.uint64(LOOKAHEAD)], 1, REPLICAS)
                pull = add_where_set(pull, weights[k], sides, indices[k])
            tally_where_clear(values, pull, sides, nodes[row])

    return add_cut_values


@variants(dtype=WEIGHT_TYPES)
def crossing(dtype: str) -> Kernel:
    @kernel
    def cross(
        indptr: u64_1d,
        indices: u32_1d,
        weights: dtype_1d,
        rows: u32_1d,
        side: i8_1d,
        marks: i8_1d,
        queue: u32_1d,
    ) -> int:
        """Flip each connected set of nodes with equal `marks` if that improves the cut `side`.

        Returns the total gain. Node i is stored in row rows[i], and `queue` is scratch space of
        n + 1 entries. On entry, a node's mark is 1 if the other cut differs from `side` there, and
        otherwise 0. The kernel sets the second bit of the marks of the nodes that it has visited.
        """
        total_gain = 0
        for first in range(len(side)):
            mark = marks[first]
            if mark > 1:
                continue
            marks[first] = mark | 2
            queue[0] = first
            head = 0
            tail = 1
            gain = 0
            # A breadth-first search, written without branches since they would be unpredictable.
            while head < tail:
                i = queue[head]
                head += 1
                row = np.int64(rows[i])
                for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                    j = indices[k]
                    other = marks[j]
                    leaves_set = (other ^ mark) & 1
                    gain += leaves_set * weights[k] * (2 * (side[i] ^ side[j]) + 1)
                    is_new_member = other == mark
                    queue[tail] = j
                    tail += is_new_member
                    marks[j] = other | (2 * is_new_member)
            if gain > 0:
                total_gain += gain
                for place in range(tail):
                    side[queue[place]] ^= -1
        return total_gain

    return cross


@kernel
def descend(
    indptr: i64_1d,
    indices: i32_1d,
    weights: f64_1d,
    side: i8_1d,
    waiting: bool_1d,
    stack: i64_1d,
    count: int,
) -> int:
    """Take nodes from a stack, flip each if that improves `side`, and then push its neighbours.

    The nodes on the stack are stack[:count], and are marked in `waiting`. After at most n of them
    have been tried, the kernel returns the new count.
    """
    for _ in range(len(side)):
        if count == 0:
            break
        count -= 1
        i = stack[count]
        waiting[i] = False
        gain = 0.0
        load = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            gain += weights[k] * (2 * (side[i] ^ side[indices[k]]) + 1)
            load += abs(weights[k])
        if gain > ROUNDING_NOISE * load:
            side[i] ^= -1
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if not waiting[j]:
                    waiting[j] = True
                    stack[count] = j
                    count += 1
    return count
