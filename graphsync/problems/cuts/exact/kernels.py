"""Kernels for the bound at one node of branch and bound: a dense relaxation with triangles.

A *literal* is 2v for the sign of node v, and 2v + 1 for its opposite. Of any three signs two are
equal, so the three products of a triangle's literals sum to at least −1. Square matrices have n
rows, padded with zeros to a multiple of WIDTH columns. A proof rests on `contract` and `reweighted`
alone, which are exact. The other kernels only choose what is to be proven.
"""

import numpy as np

from graphsync.kernels import tiles
from graphsync.kernels.jit import inlined, kernel, subroutine, summing_kernel
from graphsync.kernels.types import f32_1d, f32_2d, f64_1d, f64_2d, i32_1d, i32_2d, u32_1d
from graphsync.runtime.arrays import Array

WIDTH = 32  # columns of a piece of a row, which is held in registers. Y has a few such pieces
EXACT_MULTIPLIERS = 2.0**50  # whole multipliers with a smaller sum are added to weights exactly
RIDGE = np.float32(0.02)  # added to YᵀY in the barrier, so that a short column is not thrown far
BARRIER_LAG = 2  # sweeps that share one gradient of the barrier; more would make it oscillate
SHORTEST_SQUARE = 1e-9  # of the pull on a row of Y, for it to give the row a direction

# In the search for triangles, one int32 holds an entry of X in fixed point above its column.
FRACTION_BITS = 14
INDEX_BITS = 13
PARTNERS = 64  # of a node, at most, whose triangles one search looks at
SLOTS_PER_TRIANGLE = 16  # in the table of hashes; a collision only hides a triangle for one round
HASH_FACTORS = 7_368_787, 104_729  # two primes


@inlined
def combination(A: Array, v: int, M: Array, piece: int) -> Array:
    """That piece of row v of A·M. Two sums are kept, so that their additions can overlap."""
    pieces = M.shape[1] // WIDTH
    count = len(M)
    even = tiles.zeros(M, 1, WIDTH)
    odd = tiles.zeros(M, 1, WIDTH)
    for k in range(0, count - 1, 2):
        row = k * pieces + piece
        at = np.uint64(k)
        even = tiles.add_scaled(even, A[v, at], tiles.load(M, row, 1, WIDTH))
        odd = tiles.add_scaled(odd, A[v, at + np.uint64(1)], tiles.load(M, row + pieces, 1, WIDTH))
    if count % 2:
        last = tiles.load(M, (count - 1) * pieces + piece, 1, WIDTH)
        even = tiles.add_scaled(even, A[v, count - 1], last)
    return tiles.add_scaled(even, 1, odd)


@subroutine
def sign(u: int, v: int) -> int:
    """−1 if exactly one of two literals is an opposite, and otherwise 1."""
    return 1 - 2 * ((u ^ v) & 1)


@kernel
def contract(i: u32_1d, j: u32_1d, weights: f64_1d, literals: i32_1d, W: f64_2d) -> float:
    """Add the edges to W, each node replaced by its literal. Returns the constant that is left."""
    constant = 0.0
    for e in range(len(weights)):
        a = literals[i[e]]
        b = literals[j[e]]
        constant += ((a ^ b) & 1) * weights[e]
        if a >> 1 != b >> 1:
            W[b >> 1, a >> 1] = W[a >> 1, b >> 1] = W[a >> 1, b >> 1] + sign(a, b) * weights[e]
    return constant


@kernel
def reweighted(V: f64_2d, triangles: i32_2d, multipliers: f32_1d) -> float:
    """Change the weights V by the multipliers, rounded down to whole numbers.

    Returns a constant c such that each cut's old weight is at most its new weight plus c. It is
    infinite if the multipliers are too large to be added exactly.
    """
    constant = 0.0
    total = 0.0
    for t in range(len(multipliers)):
        multiplier = np.floor(np.float64(multipliers[t]))
        if multiplier > 0:
            for k in range(3):
                u = triangles[t, k]
                v = triangles[t, (k + 1) % 3]
                V[v >> 1, u >> 1] = V[u >> 1, v >> 1] = V[u >> 1, v >> 1] - multiplier * sign(u, v)
                constant += multiplier * sign(u, v) / 2
            constant += multiplier / 2
            total += multiplier
    return constant if total < EXACT_MULTIPLIERS else np.inf


@subroutine
def multiply(A: Array, M: Array, out: Array, lower: bool) -> None:
    """Set `out` to A·M. With `lower`, only the pieces on and under the diagonal are set."""
    pieces = M.shape[1] // WIDTH
    for v in range(len(out)):
        for piece in range(v // WIDTH + 1 if lower else pieces):
            tiles.store(out, v * pieces + piece, combination(A, v, M, piece))


@subroutine
def invert(M: Array, pivot: Array) -> None:
    """Replace M by (M + RIDGE·I)⁻¹, by Gauss-Jordan elimination. `pivot` holds one row."""
    size = len(M)
    pieces = len(M) // WIDTH
    for k in range(size):
        scale = np.float32(1) / (M[k, k] + RIDGE)
        M[k, k] = 1
        for column in range(size):
            pivot[column] = scale * M[k, column]
        for row in range(size):
            factor = -M[row, k]
            M[row, k] = 0
            for piece in range(pieces):
                old = tiles.load(M, row * pieces + piece, 1, WIDTH)
                step = tiles.load(pivot, piece, 1, WIDTH)
                tiles.store(M, row * pieces + piece, tiles.add_scaled(old, factor, step))
        for column in range(size):
            M[k, column] = pivot[column]


@subroutine
def sweep(C: Array, Y: Array, R: Array, barrier: float, inertia: Array, pull: Array) -> None:
    """Move each row of Y to its best position under the weights C and the push of R.

    Where the multipliers have cancelled most of its weights, a row moves as if its `inertia` held
    it. `pull` holds one row.
    """
    pieces = Y.shape[1] // WIDTH
    for v in range(len(Y)):
        along = np.float32(0)
        square = np.float32(0)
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
        if SHORTEST_SQUARE < square < np.inf:
            for piece in range(pieces):
                part = tiles.scaled(1 / np.sqrt(square), tiles.load(pull, piece, 1, WIDTH))
                tiles.store(Y, v * pieces + piece, part)


@summing_kernel
def primal_dual(
    W: f64_2d,
    Y: f32_2d,
    X: f32_2d,
    R: f32_2d,
    triangles: i32_2d,
    multipliers: f32_1d,
    rates: f64_1d,
    inertia: f64_1d,
    barrier: float,
    iterations: int,
) -> float:
    """Alternate between moving the multipliers and sweeping over Y. Returns the Lagrangian.

    This is the dense form of `cycles.kernels.primal_dual`, with barrier·log det(YᵀY) added to the
    objective. A triangle's step size is the harmonic sum of the `rates` of its nodes. C holds the
    weights as the multipliers have changed them. At the end X is YYᵀ, and R is the gradient of the
    barrier.
    """
    n, stride = W.shape
    width = Y.shape[1]
    count = len(multipliers)
    C = np.empty((n, stride), np.float32)
    transposed = np.empty((width, stride), np.float32)
    M = np.empty((width, width), np.float32)
    row = np.empty(width, np.float32)
    places = np.empty((count, 6), np.uint32)  # of the three pairs, under and above the diagonal
    signs = np.empty((count, 3), np.float32)
    step_sizes = np.empty(count, np.float32)
    applied = np.empty(count, np.float32)  # the multiplier that C has been changed by
    x = X.ravel()
    weights = C.ravel()
    for v in range(n):
        for u in range(stride):
            C[v, u] = W[v, u]
    for k in range(width):
        for u in range(n, stride):
            transposed[k, u] = 0
    for t in range(count):
        resistance = 0.0
        for k in range(3):
            u = triangles[t, k]
            v = triangles[t, (k + 1) % 3]
            high = max(u, v) >> 1
            low = min(u, v) >> 1
            places[t, k] = high * stride + low
            places[t, k + 3] = low * stride + high
            signs[t, k] = sign(u, v)
            resistance += 1 / rates[u >> 1]
        step_sizes[t] = 1 / resistance
        applied[t] = 0
    value = 0.0
    for turn in range(iterations + 1):  # the last turn only computes X and the value
        for v in range(n):
            for k in range(width):
                transposed[k, v] = Y[v, k]
        multiply(Y, transposed, X, turn < iterations)
        moving = np.float32(turn < iterations)
        value = 0.0
        for t in range(count):
            slack = np.float32(1)
            last = multipliers[t]
            for k in range(3):
                slack += signs[t, k] * x[places[t, k]]
            multipliers[t] = now = max(np.float32(0), last - moving * step_sizes[t] * slack)
            ahead = now + now - last
            change = ahead - applied[t]
            applied[t] = ahead
            value += float(now * slack)
            for k in range(3):
                weight = weights[places[t, k]] - signs[t, k] * change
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


@subroutine
def hashed(a: int, b: int, c: int, size: int) -> int:
    """A hash under `size`, a power of two. It ignores order, and taking all three opposites."""
    low = min(a, b, c)
    high = max(a, b, c)
    flip = low & 1
    middle = a + b + c - low - high
    mixed = (low ^ flip) * HASH_FACTORS[0] + (middle ^ flip) * HASH_FACTORS[1] + (high ^ flip)
    return mixed & (size - 1)


@kernel
def separate(
    X: f32_2d,
    triangles: i32_2d,
    multipliers: f32_1d,
    count: int,
    each: int,
    least: float,
    turn: int,
) -> int:
    """Renew the list of `count` triangles, and return its new length.

    Triangles are dropped if their multiplier is zero, or if a tie has merged two of their nodes.
    For each node, up to `each` are added that are violated by more than `least`. A table of hashes
    keeps a triangle from being listed twice.

    For a pair a, b, the worst triangle has the third node c with the largest |X[a, c] ± X[b, c]|.
    That is found on whole numbers whose last bits name their column, so one maximum gives both.
    """
    n, stride = X.shape
    size = 64
    kept = 0
    while size < SLOTS_PER_TRIANGLE * len(multipliers):
        size *= 2
    known = np.zeros(size, np.bool_)
    for t in range(count):
        a = triangles[t, 0]
        b = triangles[t, 1]
        c = triangles[t, 2]
        if multipliers[t] > 0 and a ^ b > 1 and b ^ c > 1 and a ^ c > 1:
            triangles[kept, 0] = a
            triangles[kept, 1] = b
            triangles[kept, 2] = c
            multipliers[kept] = multipliers[t]
            known[hashed(a, b, c, size)] = True
            kept += 1
    Q = np.empty((n, stride), np.int32)
    one = 1 << FRACTION_BITS + INDEX_BITS
    for a in range(n):
        for b in range(stride):
            Q[a, b] = np.int32(X[a, b] * np.float32(1 << FRACTION_BITS)) << INDEX_BITS
    enough = int((1 + least) * one)
    partners = np.empty(n, np.int64)
    for a in range(n):
        # A violated triangle has a pair with an entry above a third. Each pair is looked at from
        # one of its ends. If there are too many, successive turns take different ones.
        found = 0
        for ahead in range(1, n // 2 + 1):
            partners[found] = b = a + ahead - n * (a + ahead >= n)
            found += abs(Q[a, b]) > enough // 3
        skip = 1 + found // (PARTNERS + 1)
        for first in range(each):
            worst = enough
            second = -1
            third = -1
            for k in range(first * skip + turn % skip, found, each * skip):
                b = partners[k]
                reach = np.int32(0)
                flip = np.int32(-(Q[a, b] > 0))  # (x ^ flip) − flip is −x if this is −1
                for c in range(stride):
                    both = np.int32(Q[a, c] + np.int32(np.int32(Q[b, c] ^ flip) - flip))
                    reach = max(reach, np.int32(abs(both) | np.int32(c)))
                if reach + abs(Q[a, b]) > worst:
                    c = reach & ((1 << INDEX_BITS) - 1)
                    u = 2 * b - flip
                    w = 2 * c + (Q[a, c] + (1 + 2 * flip) * Q[b, c] > 0)
                    if c < n and c != a and c != b and not known[hashed(2 * a, u, w, size)]:
                        worst = reach + abs(Q[a, b])
                        second = u
                        third = w
            if second >= 0 and kept < len(multipliers):
                triangles[kept, 0] = 2 * a
                triangles[kept, 1] = second
                triangles[kept, 2] = third
                multipliers[kept] = 0
                known[hashed(2 * a, second, third, size)] = True
                kept += 1
    return kept


@summing_kernel
def rounded(W: f64_2d, X: f32_2d, pivot: int, signs: f64_1d) -> float:
    """Set `signs` from a row of X, make all single flips that gain, and return the cut's weight."""
    n = len(W)
    fields = np.zeros(n)
    value = 0.0
    moved = True
    for v in range(n):
        signs[v] = 1 if X[pivot, v] >= 0 else -1
        for u in range(n):
            fields[u] += signs[v] * W[v, u]
    while moved:
        moved = False
        for v in range(n):
            if signs[v] * fields[v] > 0:
                signs[v] = -signs[v]
                moved = True
                for u in range(n):
                    fields[u] += 2 * signs[v] * W[v, u]
    for v in range(n):
        for u in range(v):
            value += W[v, u] * (signs[u] != signs[v])
    return value
