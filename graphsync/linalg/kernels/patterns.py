"""Building, colouring and renumbering sparse patterns."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import bool_1d, f32_1d, f64_1d, f64_2d, i64_1d, u32_1d


@kernel
def incidence(
    source: i64_1d, target: i64_1d, indptr: u32_1d, indices: u32_1d, slots: u32_1d
) -> None:
    """List each edge e under both its ends: `slots` holds 2e at its source, 2e + 1 at its target.

    `indptr` comes zeroed, with two entries more than there are nodes. Loops are left out.
    """
    for e in range(len(source)):
        if source[e] != target[e]:
            indptr[source[e] + 2] += 1
            indptr[target[e] + 2] += 1
    for i in range(2, len(indptr)):
        indptr[i] += indptr[i - 1]
    for e in range(len(source)):
        i = source[e]
        j = target[e]
        if i != j:
            indices[indptr[i + 1]] = j
            slots[indptr[i + 1]] = 2 * e
            indices[indptr[j + 1]] = i
            slots[indptr[j + 1]] = 2 * e + 1
            indptr[i + 1] += 1
            indptr[j + 1] += 1


@kernel
def colour(indptr: u32_1d, indices: u32_1d, colours: u32_1d, taken: i64_1d) -> None:
    """Greedy colouring: give each node the lowest colour from 1 that no neighbour has.

    `colours` and the scratch array `taken` must come zeroed.
    """
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            taken[colours[indices[k]]] = i + 1
        free = 1
        while taken[free] == i + 1:
            free += 1
        colours[i] = free


@kernel
def renumber(
    indptr: u32_1d,
    indices: u32_1d,
    blocks: f64_2d,
    place: u32_1d,
    factor: float,
    new_indptr: u32_1d,
    new_indices: u32_1d,
    new_blocks: f64_2d,
    sizes: f64_1d,
) -> None:
    """Copy a matrix times `factor`, moving its row and column i to `place[i]`.

    `new_indptr` is given. `sizes` receives the sum of the Frobenius norms of each new row's blocks.
    """
    entries = np.uint64(blocks.shape[1])
    for i in range(len(sizes)):
        at = np.uint64(new_indptr[place[i]])
        size = 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            new_indices[at] = place[indices[k]]
            if entries == 1:
                new_blocks[at, 0] = factor * blocks[k, 0]
                size += abs(factor * blocks[k, 0])
            else:
                square = 0.0
                for c in range(entries):
                    new_blocks[at, c] = factor * blocks[k, c]
                    square += (factor * blocks[k, c]) * (factor * blocks[k, c])
                size += np.sqrt(square)
            at += np.uint64(1)
        sizes[place[i]] = size


@kernel
def scale_rows(indptr: u32_1d, blocks: f64_1d, factors: f64_1d, out: f32_1d) -> None:
    """Multiply the flattened `blocks` of each row by its factor, and round them to float32."""
    entries = len(blocks) // (indptr[-1] or 1)
    for i in range(len(factors)):
        for k in range(np.uint64(indptr[i] * entries), np.uint64(indptr[i + 1] * entries)):
            out[k] = blocks[k] * factors[i]


@kernel
def gather_rows(Y: f64_2d, place: u32_1d, pending: bool_1d) -> None:
    """Y[:] = Y[place] without a copy of Y, by following the cycles of the permutation.

    `pending` is scratch space, and must come filled with True.
    """
    for first in range(len(place)):
        i = first
        while pending[i]:
            pending[i] = False
            j = place[i] + 0  # adding 0 widens it to the type of i
            if j != first:
                here = Y[i]
                there = Y[j]
                for c in range(np.uint64(Y.shape[1])):
                    here[c], there[c] = there[c], here[c]
            i = j


@kernel
def join_components(source: u32_1d, target: u32_1d, root: i64_1d) -> None:
    """Join the ends of each edge in the union-find forest `root`, and point each node at its root.

    The root of a component is its lowest node.
    """
    for e in range(source.shape[0]):
        i = source[e]
        j = target[e]
        while root[i] != i:
            root[i] = root[root[i]]
            i = root[i]
        while root[j] != j:
            root[j] = root[root[j]]
            j = root[j]
        if i < j:
            root[j] = i
        else:
            root[i] = j
    for i in range(root.shape[0]):
        root[i] = root[root[i]]
