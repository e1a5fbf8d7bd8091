"""Finding violated odd-cycle inequalities, and choosing their multipliers.

Cycle c has the steps starts[c] ≤ t < starts[c + 1]. Its inequality is Σ sₜXₜ ≤ length − 2, where
Xₜ is the inner product of the rows of Y at the ends of step t, and the signs sₜ multiply to −1.
"""

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import kernel, summing_kernel
from graphsync.runtime.arrays import Array

WIDTH = 16  # columns of Y. Any multipliers are valid, so a rank that is too low costs only a little
ONE = 1 << 20  # a length of 1, in the whole numbers that the heap holds
TOLL = ONE // 1000  # added to each step, so that of two equally violated cycles the shorter wins
NODE_BITS = 32  # a key of the heap is a distance above a node
FAR = 1 << 30  # the distance of a node that has not been reached


@summing_kernel
def violated_cycles(
    indptr: Array,
    indices: Array,
    Y: Array,
    roots: Array,
    scans: int,
    each: int,
    least: float,
    starts: Array,
    steps: Array,
    slack: Array,
) -> int:
    """From each root, scan at most `scans` edges for at most `each` cycles. Returns their number.

    A step is 2·(its entry in `indices`), plus 1 if its sign is negative, and has length 1 − sX. A
    cycle is violated by its `slack`, 2 less its length, which must exceed `least`. Dijkstra's
    search gives each step its shorter sign. An edge outside the tree then closes a cycle, with the
    sign that makes the cycle odd.
    """
    n, count, end = len(Y), 0, 0
    far, hops = np.empty(n, np.int64), np.empty(n, np.int64)
    parent, through = np.empty(n, np.int64), np.empty(n, np.int64)
    odd, stamp = np.empty(n, np.int64), np.zeros(n, np.int64)
    heap, X = np.empty(scans + 2, np.int64), np.zeros(len(indices), np.float32)
    closed = np.zeros(len(indices), np.bool_)
    for turn in range(len(roots)):
        root, reached, done = roots[turn], 2 * turn + 1, 2 * turn + 2
        far[root], hops[root], odd[root], parent[root], stamp[root] = 0, 0, 0, root, reached
        heap[0], size, left, most = root, 1, scans, count + each
        while size and left and count < most:
            i, size, at = heap[0] & ((1 << NODE_BITS) - 1), size - 1, 0
            while 2 * at + 1 < size:
                child = 2 * at + 1 + (heap[2 * at + 2] < heap[2 * at + 1])
                if heap[child] >= heap[size]:
                    break
                heap[at], at = heap[child], child
            heap[at] = heap[size]
            if stamp[i] == done:
                continue
            stamp[i], degree = done, indptr[i + 1] - indptr[i]
            # A row that is too long for the search is entered at a place that varies.
            first = indptr[i] + (root * 7919 % (degree - left + 1) if degree > left else 0)
            for k in range(first, first + min(degree, left)):
                j, left, x = np.int64(indices[k]), left - 1, X[k]
                if x == 0:
                    for column in range(Y.shape[1]):
                        x += Y[i, column] * Y[j, column]
                    X[k] = x
                if stamp[j] != done:
                    onward = far[i] + TOLL + int(ONE * abs(1 - abs(x)))
                    if onward < (far[j] if stamp[j] == reached else FAR):
                        far[j], hops[j], odd[j] = onward, hops[i] + 1, odd[i] ^ (x < 0)
                        parent[j], through[j], stamp[j] = i, 2 * k + (x < 0), reached
                        key, at, size = onward << NODE_BITS | j, size, size + 1
                        while at and heap[(at - 1) >> 1] > key:
                            heap[at], at = heap[(at - 1) >> 1], (at - 1) >> 1
                        heap[at] = key
                    continue
                if closed[k] or j == parent[i] or count == most:
                    continue
                # The paths from both ends are followed back until they meet, or grow too long.
                negative = 1 ^ odd[i] ^ odd[j]
                room = int(ONE * (1 - least + (-x if negative else x)))
                one, other, length = i, j, 1
                while one != other and room > 0:
                    if hops[one] < hops[other]:
                        one, other = other, one
                    room -= far[one] - far[parent[one]] - TOLL
                    one, length = parent[one], length + 1
                if room <= 0 or end + length > len(steps):
                    continue
                steps[end], meeting, front, back = 2 * k + negative, one, end + 1, end + length
                one, other = i, j
                while one != meeting:
                    steps[front], one, front = through[one], parent[one], front + 1
                while other != meeting:
                    steps[back - 1], other, back = through[other], parent[other], back - 1
                slack[count], closed[k] = least + room / ONE, True
                count, end = count + 1, end + length
                starts[count] = end
    return count


@kernel
def primal_dual(
    indptr: Array,
    indices: Array,
    edge_of: Array,
    i: Array,
    j: Array,
    weights: Array,
    Y: Array,
    inertia: Array,
    starts: Array,
    edges: Array,
    signs: Array,
    rates: Array,
    multipliers: Array,
    sums: Array,
    iterations: int,
) -> float:
    """Raise the multipliers of violated cycles and lower the others, then sweep Y once; repeat.

    The sweep sees the multipliers extrapolated by their last change, which keeps the two from
    circling each other. Each iteration adds the multipliers to `sums`. Returns the Lagrangian,
    which the bound from these multipliers can only exceed.
    """
    x, reweighted, value = np.empty_like(weights), np.empty_like(weights), 0.0
    for _ in range(iterations):
        value = 0.0
        for e in range(len(weights)):
            x[e] = tiles.inner(tiles.load(Y, i[e], 1, WIDTH), tiles.load(Y, j[e], 1, WIDTH))
            reweighted[e] = weights[e]
            value += weights[e] * (1 - x[e])
        for c in range(len(multipliers)):
            excess, last = np.float32(2), multipliers[c]
            for t in range(np.uint64(starts[c]), np.uint64(starts[c + 1])):
                excess += signs[t] * x[edges[t]] - np.float32(1)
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
            if size > 1e-15:
                tiles.store(Y, v, tiles.scaled(np.float32(1) / size, pull))
    return value / 2
