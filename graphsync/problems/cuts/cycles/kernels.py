"""Kernels that find violated odd-cycle inequalities, and choose their multipliers.

Cycle c has the steps t from starts[c] up to starts[c + 1]. Its inequality is Σ sₜXₜ ≤ length − 2,
where Xₜ is the inner product of the rows of Y at the ends of step t, and the signs sₜ multiply to
−1. Nothing here is part of a proof: any cycles and multipliers give a true bound.
"""

from typing import NamedTuple

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import kernel, subroutine, summing_kernel
from graphsync.kernels.types import bool_1d, f32_1d, f32_2d, f64_1d, i64_1d, u32_1d
from graphsync.runtime.arrays import Array

WIDTH = 16  # columns of Y. Any multipliers are valid, so a rank that is too low costs only a little
ONE = 1 << 20  # a length of 1, in the whole numbers that the heap holds
STEP_PENALTY = ONE // 1000  # added to each step, so that of two equal cycles the shorter wins
NODE_BITS = 32  # a key of the heap holds a distance above this many bits for a node
UNREACHED = 1 << 30  # the distance of a node that the search has not reached
SCATTER = 7919  # a prime, which spreads the places at which searches enter a long row
SHORTEST_PULL = 1e-15  # on a row of Y, for it to give the row a direction


class SearchSpace(NamedTuple):
    """Scratch arrays for `violated_cycles`. All must be zero at first."""

    distance: i64_1d
    hops: i64_1d
    parent: i64_1d
    step_from_parent: i64_1d
    is_odd: i64_1d  # whether the path from the root has an odd number of negative steps
    stamp: i64_1d  # which search has last reached or finished the node
    heap: i64_1d
    X: f32_1d  # by entry of `indices`, or 0 where it has not been computed
    has_closed_cycle: bool_1d  # by entry of `indices`

    @classmethod
    def of(cls, n: int, entries: int, scans: int) -> "SearchSpace":
        by_node = np.zeros((6, n), np.int64)
        heap = np.zeros(scans + 2, np.int64)
        return cls._make([*by_node, heap, np.zeros(entries, np.float32), np.zeros(entries, bool)])


@subroutine
def pop(heap: Array, size: int) -> int:
    """Remove the least key from a binary heap, which has `size` keys afterwards."""
    least = heap[0]
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1 + (heap[2 * at + 2] < heap[2 * at + 1])
        if heap[child] >= heap[size]:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = heap[size]
    return least


@subroutine
def push(heap: Array, size: int, key: int) -> None:
    """Add a key to a binary heap of `size` keys."""
    at = size
    while at and heap[(at - 1) >> 1] > key:
        heap[at] = heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap[at] = key


@summing_kernel
def violated_cycles(
    indptr: i64_1d,
    indices: u32_1d,
    Y: f32_2d,
    roots: i64_1d,
    scans: int,
    each: int,
    least: float,
    starts: i64_1d,
    steps: i64_1d,
    violations: f64_1d,
    space: SearchSpace,
) -> int:
    """From each root, scan at most `scans` edges for at most `each` cycles. Returns their number.

    A step is 2·(its entry in `indices`), plus 1 if its sign is negative, and has length 1 − sX. A
    cycle's violation is 2 less its length, and must exceed `least`. Dijkstra's search gives each
    step its shorter sign. An edge outside the search tree then closes a cycle, with the sign that
    makes the cycle odd.
    """
    distance, hops, parent, step_from_parent, is_odd, stamp, heap, X, has_closed_cycle = space
    count = 0
    end = 0
    for turn in range(len(roots)):
        root = roots[turn]
        reached = 2 * turn + 1
        finished = 2 * turn + 2
        distance[root] = hops[root] = is_odd[root] = 0
        parent[root] = heap[0] = root
        stamp[root] = reached
        size = 1
        scans_left = scans
        most = count + each
        while size and scans_left and count < most:
            size -= 1
            i = pop(heap, size) & ((1 << NODE_BITS) - 1)
            if stamp[i] == finished:
                continue
            stamp[i] = finished
            degree = indptr[i + 1] - indptr[i]
            first = indptr[i]
            if degree > scans_left:
                first += root * SCATTER % (degree - scans_left + 1)
            for k in range(first, first + min(degree, scans_left)):
                scans_left -= 1
                j = np.int64(indices[k])
                x = X[k]
                if x == 0:
                    for column in range(Y.shape[1]):
                        x += Y[i, column] * Y[j, column]
                    X[k] = x
                if stamp[j] != finished:
                    onward = distance[i] + STEP_PENALTY + int(ONE * abs(1 - abs(x)))
                    if onward < (distance[j] if stamp[j] == reached else UNREACHED):
                        distance[j] = onward
                        hops[j] = hops[i] + 1
                        is_odd[j] = is_odd[i] ^ (x < 0)
                        parent[j] = i
                        step_from_parent[j] = 2 * k + (x < 0)
                        stamp[j] = reached
                        push(heap, size, onward << NODE_BITS | j)
                        size += 1
                    continue
                if has_closed_cycle[k] or j == parent[i] or count == most:
                    continue

                # Follow the paths from both ends back until they meet, or grow too long.
                negative = 1 ^ is_odd[i] ^ is_odd[j]
                room = int(ONE * (1 - least + (-x if negative else x)))
                one = i
                other = j
                length = 1
                while one != other and room > 0:
                    if hops[one] < hops[other]:
                        one, other = other, one
                    room -= distance[one] - distance[parent[one]] - STEP_PENALTY
                    one = parent[one]
                    length += 1
                if room <= 0 or end + length > len(steps):
                    continue

                # The cycle is the closing edge, the path up from i, and the path down to j.
                meeting = one
                steps[end] = 2 * k + negative
                at = end
                one = i
                while one != meeting:
                    at += 1
                    steps[at] = step_from_parent[one]
                    one = parent[one]
                end += length
                at = end
                other = j
                while other != meeting:
                    at -= 1
                    steps[at] = step_from_parent[other]
                    other = parent[other]
                violations[count] = least + room / ONE
                has_closed_cycle[k] = True
                count += 1
                starts[count] = end
    return count


@kernel
def primal_dual(
    indptr: i64_1d,
    indices: u32_1d,
    edge_of: u32_1d,
    i: u32_1d,
    j: u32_1d,
    weights: f32_1d,
    Y: f32_2d,
    inertia: f32_1d,
    starts: i64_1d,
    edges: u32_1d,
    signs: f32_1d,
    rates: f32_1d,
    x: f32_1d,
    reweighted: f32_1d,
    multipliers: f32_1d,
    sums: f32_1d,
    iterations: int,
) -> float:
    """Raise the multipliers of violated cycles and lower the others, then sweep Y once; repeat.

    The sweep sees the multipliers extrapolated by their last change, which keeps the two from
    circling each other (Chambolle and Pock, 2011). Each iteration adds the multipliers to `sums`.
    `x` and `reweighted` are scratch space, with one entry for each edge. Returns the Lagrangian,
    which the bound from these multipliers can only exceed.
    """
    value = 0.0
    for _ in range(iterations):
        value = 0.0
        for e in range(len(weights)):
            x[e] = tiles.inner(tiles.load(Y, i[e], 1, WIDTH), tiles.load(Y, j[e], 1, WIDTH))
            reweighted[e] = weights[e]
            value += weights[e] * (1 - x[e])
        for c in range(len(multipliers)):
            excess = np.float32(2)
            for t in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
                excess += signs[t] * x[edges[t]] - np.float32(1)
            last = multipliers[c]
            multipliers[c] = now = max(np.float32(0), last + rates[c] * excess)
            sums[c] += now
            value -= last * excess
            ahead = now + now - last
            if ahead:
                for t in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
                    reweighted[edges[t]] += signs[t] * ahead
        for v in range(len(Y)):
            pull = tiles.scaled(inertia[v], tiles.load(Y, v, 1, WIDTH))
            for k in range(np.uint64(indptr[v]), np.uint64(indptr[v + 1])):
                neighbour = tiles.load(Y, indices[k], 1, WIDTH)
                pull = tiles.add_scaled(pull, -reweighted[edge_of[k]], neighbour)
            size = np.sqrt(tiles.inner(pull, pull))
            if size > SHORTEST_PULL:
                tiles.store(Y, v, tiles.scaled(np.float32(1) / size, pull))
    return value / 2
