"""The bound at one node of branch and bound: a dense relaxation with triangle inequalities.

A *literal* is 2v for the sign of node v, and 2v + 1 for its opposite. Of any three signs two are
equal, so the three products of a triangle's literals sum to at least −1. Square matrices have n
rows, padded with zeros to a multiple of WIDTH columns. A proof rests on `contract` and `reweighted`
alone, which are exact: the rest only chooses its input.
"""

from functools import partial

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import kernel, summing_kernel
from graphsync.runtime.arrays import Array

WIDTH = 32  # columns of a piece of a row, which is held in registers. Y has a few such pieces
INDEX_BITS, FRACTION_BITS = 13, 14  # a node and an entry of X share an int32
PARTNERS = 64  # of a node, at most, whose triangles one separation looks at
RIDGE = np.float32(0.02)  # under YᵀY in the barrier, so that a short column is not thrown far
BARRIER_LAG = 2  # sweeps that share one gradient of the barrier; more would make it oscillate

inner_kernel = partial(kernel, no_cpython_wrapper=True)
inlined = partial(inner_kernel, forceinline=True)


@inlined
def combination(A: Array, v: int, M: Array, piece: int) -> Array:
    """That piece of row v of A·M."""
    pieces, count = M.shape[1] // WIDTH, len(M)
    even, odd = tiles.zeros(M, 1, WIDTH), tiles.zeros(M, 1, WIDTH)
    for k in range(0, count - 1, 2):
        row, at = k * pieces + piece, np.uint64(k)
        even = tiles.add_scaled(even, A[v, at], tiles.load(M, row, 1, WIDTH))
        odd = tiles.add_scaled(odd, A[v, at + np.uint64(1)], tiles.load(M, row + pieces, 1, WIDTH))
    if count % 2:
        last = tiles.load(M, (count - 1) * pieces + piece, 1, WIDTH)
        even = tiles.add_scaled(even, A[v, count - 1], last)
    return tiles.add_scaled(even, 1, odd)


@inlined
def sign(u: int, v: int) -> int:
    """Of the product of two literals, against that of their nodes."""
    return 1 - 2 * ((u ^ v) & 1)


@kernel
def contract(i: Array, j: Array, weights: Array, literals: Array, W: Array) -> float:
    """Add the edges to W, each node replaced by its literal. Returns the constant that is left."""
    constant = 0.0
    for e in range(len(weights)):
        a, b = literals[i[e]], literals[j[e]]
        constant += ((a ^ b) & 1) * weights[e]
        if a >> 1 != b >> 1:
            W[b >> 1, a >> 1] = W[a >> 1, b >> 1] = W[a >> 1, b >> 1] + sign(a, b) * weights[e]
    return constant


@kernel
def reweighted(V: Array, triangles: Array, multipliers: Array) -> float:
    """Change the weights V by the multipliers, rounded down to whole numbers.

    Returns the c for which no cut weighed more than it does now, plus c. That is infinite if the
    multipliers are too large to be added exactly.
    """
    constant, total = 0.0, 0.0
    for t in range(len(multipliers)):
        multiplier = np.floor(np.float64(multipliers[t]))
        if multiplier > 0:
            for k in range(3):
                u, v = triangles[t, k], triangles[t, (k + 1) % 3]
                V[v >> 1, u >> 1] = V[u >> 1, v >> 1] = V[u >> 1, v >> 1] - multiplier * sign(u, v)
                constant += multiplier * sign(u, v) / 2
            constant, total = constant + multiplier / 2, total + multiplier
    return constant if total < 2.0**50 else np.inf


@inner_kernel
def multiply(A: Array, M: Array, out: Array, lower: bool) -> None:
    """out = A·M; only on and under the diagonal, if `lower`."""
    pieces = M.shape[1] // WIDTH
    for v in range(len(out)):
        for piece in range(v // WIDTH + 1 if lower else pieces):
            tiles.store(out, v * pieces + piece, combination(A, v, M, piece))


@inner_kernel
def invert(M: Array, pivot: Array) -> None:
    """Replace M by (M + RIDGE·I)⁻¹, by Gauss-Jordan elimination. `pivot` holds one row."""
    size, pieces = len(M), len(M) // WIDTH
    for k in range(size):
        scale, M[k, k] = np.float32(1) / (M[k, k] + RIDGE), 1
        for column in range(size):
            pivot[column] = scale * M[k, column]
        for row in range(size):
            factor, M[row, k] = -M[row, k], 0
            for piece in range(pieces):
                old, step = (
                    tiles.load(M, row * pieces + piece, 1, WIDTH),
                    tiles.load(pivot, piece, 1, WIDTH),
                )
                tiles.store(M, row * pieces + piece, tiles.add_scaled(old, factor, step))
        for column in range(size):
            M[k, column] = pivot[column]


@inner_kernel
def sweep(C: Array, Y: Array, R: Array, barrier: float, inertia: Array, pull: Array) -> None:
    """Move each row of Y to its best position under the weights C and the push of R.

    Where the multipliers have cancelled most of its weights, a row moves as if its `inertia` held
    it. `pull` holds one row.
    """
    pieces = Y.shape[1] // WIDTH
    for v in range(len(Y)):
        along, square = np.float32(0), np.float32(0)
        for piece in range(pieces):
            push = tiles.scaled(barrier, tiles.load(R, v * pieces + piece, 1, WIDTH))
            part = tiles.add_scaled(push, -1, combination(C, v, Y, piece))
            along += tiles.inner(part, tiles.load(Y, v * pieces + piece, 1, WIDTH))
            tiles.store(pull, piece, part)
        for piece in range(pieces):
            row = tiles.load(Y, v * pieces + piece, 1, WIDTH)
            part = tiles.add_scaled(
                tiles.load(pull, piece, 1, WIDTH), max(inertia[v] - along, 0), row
            )
            square += tiles.inner(part, part)
            tiles.store(pull, piece, part)
        for piece in range(pieces if 1e-9 < square < np.inf else 0):
            part = tiles.scaled(1 / np.sqrt(square), tiles.load(pull, piece, 1, WIDTH))
            tiles.store(Y, v * pieces + piece, part)


@summing_kernel
def primal_dual(
    W: Array,
    Y: Array,
    X: Array,
    R: Array,
    triangles: Array,
    multipliers: Array,
    rates: Array,
    inertia: Array,
    barrier: float,
    iterations: int,
) -> float:
    """As `cycles.primal_dual`, with barrier·log det(YᵀY) added, of which R is left the gradient.

    A triangle's step is the harmonic sum of the `rates` of its nodes. X is left as Y Yᵀ.
    """
    (n, stride), width, count = W.shape, Y.shape[1], len(multipliers)
    C, transposed = np.empty((n, stride), np.float32), np.empty((width, stride), np.float32)
    M, row = np.empty((width, width), np.float32), np.empty(width, np.float32)
    places = np.empty((count, 6), np.uint32)  # of the three pairs, under and above the diagonal
    terms = np.empty((count, 5), np.float32)  # three signs, the step, and what C has of it
    x, weights = X.ravel(), C.ravel()
    for v in range(n):
        for u in range(stride):
            C[v, u] = W[v, u]
    for k in range(width):
        for u in range(n, stride):
            transposed[k, u] = 0
    for t in range(count):
        resistance = 0.0
        for k in range(3):
            u, v = triangles[t, k], triangles[t, (k + 1) % 3]
            high, low = max(u, v) >> 1, min(u, v) >> 1
            places[t, k], places[t, k + 3] = high * stride + low, low * stride + high
            terms[t, k], resistance = sign(u, v), resistance + 1 / rates[u >> 1]
        terms[t, 3], terms[t, 4] = 1 / resistance, 0
    value = 0.0
    for turn in range(iterations + 1):
        for v in range(n):
            for k in range(width):
                transposed[k, v] = Y[v, k]
        multiply(Y, transposed, X, turn < iterations)
        moving, value = np.float32(turn < iterations), 0.0
        for t in range(count):
            slack, last = np.float32(1), multipliers[t]
            for k in range(3):
                slack += terms[t, k] * x[places[t, k]]
            multipliers[t] = now = max(np.float32(0), last - moving * terms[t, 3] * slack)
            ahead = now + now - last
            change, terms[t, 4], value = ahead - terms[t, 4], ahead, value + float(now * slack)
            for k in range(3):
                weight = weights[places[t, k]] - terms[t, k] * change
                weights[places[t, k]] = weights[places[t, k + 3]] = weight
        if turn < iterations:
            if turn % BARRIER_LAG == 0:
                multiply(transposed, Y, M, np.bool_(False))
                invert(M, row)
                multiply(Y, M, R, np.bool_(False))
            sweep(C, Y, R, barrier, inertia, row)
    for v in range(n):
        for u in range(v):
            value += W[v, u] * (1 - X[v, u])
    return value / 2


@inlined
def hashed(a: int, b: int, c: int, size: int) -> int:
    """Under `size`, a power of two. Order does not matter, nor taking all three opposites."""
    low, high = min(a, b, c), max(a, b, c)
    flip, middle = low & 1, a + b + c - low - high
    return ((low ^ flip) * 7_368_787 + (middle ^ flip) * 104_729 + (high ^ flip)) & (size - 1)


@kernel
def separate(
    X: Array, triangles: Array, multipliers: Array, count: int, each: int, least: float, turn: int
) -> int:
    """Drop the idle ones of the first `count` triangles, and add up to `each` a node.

    These are violated by more than `least`. Returns the new count. A table of hashes keeps
    triangles from being listed twice. Entries of X are compared as whole numbers, whose last bits
    name their column.
    """
    (n, stride), size, kept = X.shape, 64, 0
    while size < 16 * len(multipliers):
        size *= 2
    known = np.zeros(size, np.bool_)
    for t in range(count):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        if multipliers[t] > 0 and a ^ b > 1 and b ^ c > 1 and a ^ c > 1:
            triangles[kept, 0], triangles[kept, 1], triangles[kept, 2] = a, b, c
            multipliers[kept], known[hashed(a, b, c, size)] = multipliers[t], True
            kept += 1
    Q, one = np.empty((n, stride), np.int32), 1 << FRACTION_BITS + INDEX_BITS
    for a in range(n):
        for b in range(stride):
            Q[a, b] = np.int32(X[a, b] * np.float32(1 << FRACTION_BITS)) << INDEX_BITS
    enough, partners = int((1 + least) * one), np.empty(n, np.int64)
    for a in range(n):
        # A violated triangle has a pair whose product passes a third. Each pair has one owner.
        found = 0
        for ahead in range(1, n // 2 + 1):
            partners[found] = b = a + ahead - n * (a + ahead >= n)
            found += abs(Q[a, b]) > enough // 3
        skip = 1 + found // (PARTNERS + 1)
        for first in range(each):
            worst, second, third = enough, -1, -1
            for k in range(first * skip + turn % skip, found, each * skip):
                b, reach = partners[k], np.int32(0)
                flip = np.int32(-(Q[a, b] > 0))
                for c in range(stride):
                    both = np.int32(Q[a, c] + np.int32(np.int32(Q[b, c] ^ flip) - flip))
                    reach = max(reach, np.int32(abs(both) | np.int32(c)))
                if reach + abs(Q[a, b]) > worst:
                    c, u = reach & ((1 << INDEX_BITS) - 1), 2 * b - flip
                    w = 2 * c + (Q[a, c] + (1 + 2 * flip) * Q[b, c] > 0)
                    if c < n and c != a and c != b and not known[hashed(2 * a, u, w, size)]:
                        worst, second, third = reach + abs(Q[a, b]), u, w
            if second >= 0 and kept < len(multipliers):
                triangles[kept, 0], triangles[kept, 1], triangles[kept, 2] = 2 * a, second, third
                multipliers[kept], known[hashed(2 * a, second, third, size)] = 0, True
                kept += 1
    return kept


@summing_kernel
def rounded(W: Array, X: Array, pivot: int, signs: Array) -> float:
    """The weight of the cut `signs`: those of a row of X, after all single flips that gain."""
    n = len(W)
    fields, value, moved = np.zeros(n), 0.0, True
    for v in range(n):
        signs[v] = 1 if X[pivot, v] >= 0 else -1
        for u in range(n):
            fields[u] += signs[v] * W[v, u]
    while moved:
        moved = False
        for v in range(n):
            if signs[v] * fields[v] > 0:
                signs[v], moved = -signs[v], True
                for u in range(n):
                    fields[u] += 2 * signs[v] * W[v, u]
    for v in range(n):
        for u in range(v):
            value += W[v, u] * (signs[u] != signs[v])
    return value
