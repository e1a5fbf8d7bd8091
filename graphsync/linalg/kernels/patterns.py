"""Building, colouring and renumbering sparse patterns."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.runtime.arrays import Array


@kernel
def incidence(source: Array, target: Array, indptr: Array, indices: Array, slots: Array) -> None:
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
        i, j = source[e], target[e]
        if i != j:
            indices[indptr[i + 1]], slots[indptr[i + 1]] = j, 2 * e
            indices[indptr[j + 1]], slots[indptr[j + 1]] = i, 2 * e + 1
            indptr[i + 1] += 1
            indptr[j + 1] += 1


@kernel
def colour(indptr: Array, indices: Array, colours: Array, taken: Array) -> None:
    """Give each node the first colour from 1 that no neighbour has. Both outputs come zeroed."""
    for i in range(len(indptr) - 1):
        for k in range(indptr[i], indptr[i + 1]):
            taken[colours[indices[k]]] = i + 1
        free = 1
        while taken[free] == i + 1:
            free += 1
        colours[i] = free


@kernel
def renumber(
    indptr: Array,
    indices: Array,
    blocks: Array,
    place: Array,
    factor: float,
    new_indptr: Array,
    new_indices: Array,
    new_blocks: Array,
    sizes: Array,
) -> None:
    """Move row and column i to `place[i]`, times `factor`; `sizes` gets each row's Σ‖block‖_F."""
    entries = np.uint64(blocks.shape[1])
    for i in range(len(sizes)):
        at, size = np.uint64(new_indptr[place[i]]), 0.0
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
def scale_rows(indptr: Array, blocks: Array, factors: Array, out: Array) -> None:
    """Flat `blocks` times their row's factor, rounded to the precision of `out`."""
    entries = len(blocks) // (indptr[-1] or 1)
    for i in range(len(factors)):
        for k in range(np.uint64(indptr[i] * entries), np.uint64(indptr[i + 1] * entries)):
            out[k] = blocks[k] * factors[i]


@kernel
def gather_rows(Y: Array, place: Array, pending: Array) -> None:
    """Y[:] = Y[place] with no second copy, cycle by cycle. `pending` comes all true."""
    for first in range(len(place)):
        i = first
        while pending[i]:
            pending[i] = False
            j = place[i] + 0
            if j != first:
                here, there = Y[i], Y[j]
                for c in range(np.uint64(Y.shape[1])):
                    here[c], there[c] = there[c], here[c]
            i = j


@kernel
def join_components(source: Array, target: Array, root: Array) -> None:
    """Join the ends of each edge in the union-find forest `root`, and point each node at its root.

    The root of a component is its lowest node.
    """
    for e in range(source.shape[0]):
        i, j = source[e], target[e]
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
