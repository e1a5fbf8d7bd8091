"""The loops of Newton's method with ranges. A complex number is two adjacent real columns here."""

from math import sqrt

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import f64_1d, f64_2d, f64_3d, i64_1d, i64_2d

# A range's spring is computed as if its length were at least this fraction of the measured one,
# because it would be infinite at zero.
SHORTEST = 1e-6


@kernel
def weigh(
    spans: f64_2d, weights: f64_1d, distances: f64_1d, pulls: f64_2d, springs: f64_1d
) -> float:
    """Σ weight·(‖span‖ − distance)². Writes the `springs`, and half the gradient as `pulls`."""
    total = 0.0
    for k in range(len(spans)):
        squared = 0.0
        for c in range(spans.shape[1]):
            squared += spans[k, c] ** 2
        spring = weights[k]
        if distances[k] > 0:
            length = sqrt(squared)
            squared = (length - distances[k]) ** 2
            spring *= 1 - distances[k] / max(length, SHORTEST * distances[k])
        total += weights[k] * squared
        springs[k] = spring
        for c in range(spans.shape[1]):
            pulls[k, c] = spring * spans[k, c]
    return total


@kernel
def project(X: f64_3d, gradient: f64_3d, dual: f64_3d) -> None:
    """Write Λ to `dual`, and make the rotation rows of `gradient` tangent to the constraints."""
    m, h, _ = dual.shape
    for i in range(m):
        for a in range(h):
            for b in range(a + 1):
                total = 0.0
                for c in range(X.shape[2]):
                    total += gradient[i, a, c] * X[i, b, c] + gradient[i, b, c] * X[i, a, c]
                dual[i, a, b] = dual[i, b, a] = total / 2
        for a in range(h):
            for b in range(h):
                for c in range(X.shape[2]):
                    gradient[i, a, c] -= dual[i, a, b] * X[i, b, c]


@kernel
def range_blocks(
    rows: i64_1d, pairs: i64_2d, along: f64_2d, products: f64_2d, diagonal: f64_3d, blocks: f64_3d
) -> None:
    """Add the ranges' outer products to `diagonal`, and write a block for each of the `pairs`.

    Entry k of the ranges' matrix is in the column `rows[k]`, and has the vector `along[k]`. A
    pair's block is the outer product of its two vectors, plus multiplication by its number in
    `products`.
    """
    q = along.shape[1]
    for k in range(len(rows)):
        for a in range(q):
            for b in range(q):
                diagonal[rows[k], a, b] += along[k, a] * along[k, b]
    for k in range(len(pairs)):
        for a in range(q):
            for b in range(q):
                blocks[k, a, b] = along[pairs[k, 0], a] * along[pairs[k, 1], b]
            blocks[k, a, a] += products[k, 0]
        for a in range(0, q - 1, 2):
            blocks[k, a, a + 1] -= products[k, 1]
            blocks[k, a + 1, a] += products[k, 1]


@kernel
def node_blocks(
    X: f64_3d, numbers: f64_1d, dual: f64_3d, penalties: f64_1d, diagonal: f64_3d, blocks: f64_3d
) -> None:
    """Write the blocks within each node: `numbers` on the diagonal, less Λ, plus the penalty.

    The penalty is on the symmetric part of (step)·Yᵀ, for the node's rotation rows Y. `blocks` gets
    the pairs of rotation rows in the order of `numpy.triu_indices`.
    """
    m, h, _ = dual.shape
    q = X.shape[2]
    pair = 0
    for i in range(m):
        first = i * (h + 1)
        for c in range(q):
            for e in range(q):
                gram = 0.0
                for a in range(h):
                    gram += X[i, a, c] * X[i, a, e]
                for a in range(h):
                    diagonal[first + a, c, e] = penalties[i] * (gram + X[i, a, c] * X[i, a, e])
                diagonal[first + h, c, e] = 0.0
            for a in range(h):
                diagonal[first + a, c, c] += numbers[first + a] - dual[i, a, a]
            diagonal[first + h, c, c] = numbers[first + h]
        for a in range(h):
            for b in range(a + 1, h):
                for c in range(q):
                    for e in range(q):
                        blocks[pair, c, e] = penalties[i] * X[i, b, c] * X[i, a, e]
                    blocks[pair, c, c] -= dual[i, a, b]
                pair += 1
