"""The steps of the Leiden method (Traag, Waltman and van Eck, 2019) on one level of a graph.

A graph is `indptr, indices, weights` in CSR form: symmetric, without loops, its index arrays
unsigned. Putting nodes i and j together earns weight(i, j) − Σₜ signs[t]·volume[i, t]·volume[j, t].
`signs` is a tuple, so its length is known when a kernel is compiled. `mass` is the volume of each
group. Scratch arrays come from the caller, which keeps compilation short: `links` holds n times
`UNMET`, and is left so; `met` has room for n + 1 groups and for the `extra` ones.
"""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.tiles import prefetch
from graphsync.runtime.arrays import Array

TIE = 1e-10  # a move must gain this fraction of the node's terms, or rounding could make it cycle
# Weights that cancel add up to +0.0, so −0.0 can mark a group that no edge has led to yet.
UNMET, UNMET_BITS = -0.0, np.uint64(1 << 63)
CACHED = 1 << 16  # nodes up to which a level stays in the cache, and needs no prefetch


@kernel
def is_unmet(link: float) -> bool:
    return bool(np.float64(link).view(np.uint64) == UNMET_BITS)


@kernel
def expected(signs: tuple[float, ...], volume: Array, i: int, mass: Array, group: int) -> float:
    """The weight that the null model puts between node i and a group."""
    total = signs[0] * volume[i, 0] * mass[group, 0]
    for t in range(1, len(signs)):
        total += signs[t] * volume[i, t] * mass[group, t]
    return float(total)


@kernel
def prefetch_turns(
    indptr: Array, indices: Array, order: Array, turn: int, labels: Array, links: Array, mass: Array
) -> None:
    """Fetch the neighbours' labels for the turn after next, and their groups for the next."""
    if len(labels) > CACHED and turn + 2 < len(order):
        for k in range(indptr[order[turn + 2]], indptr[order[turn + 2] + 1]):
            prefetch(labels, indices[k], 1, 1)
        for k in range(indptr[order[turn + 1]], indptr[order[turn + 1] + 1]):
            group = labels[indices[k]]
            prefetch(links, group, 1, 1)
            prefetch(mass, group * mass.shape[1], 1, 1)


@kernel
def move_nodes(
    indptr: Array,
    indices: Array,
    weights: Array,
    signs: tuple[float, ...],
    volume: Array,
    order: Array,
    awake: Array,
    links: Array,
    met: Array,
    labels: Array,
    mass: Array,
    sizes: Array,
    members: Array,
    spares: Array,
    extra: Array,
    max_size: int,
    missing: int,
    toll: float,
) -> None:
    """Move each `awake` node to its best group, and wake its neighbours.

    Besides its neighbours' groups a node may join the `extra` ones, or the first of `spares` that
    no node has joined so; after them all, the last. Node i stands for `members[i]` nodes of the
    finest level, and `sizes` counts those in each group. Each of them beyond `max_size` costs
    `toll`, and so does each group that is `missing`. A toll of zero turns the limits off.
    """
    spare = 0
    for turn, i in enumerate(order):
        if not awake[i]:
            continue
        prefetch_turns(indptr, indices, order, turn, labels, links, mass)
        awake[i] = False
        count, scale = np.uint64(0), 0.0
        for k in range(indptr[i], indptr[i + 1]):
            group = labels[indices[k]]
            met[count] = group
            count += np.uint64(is_unmet(links[group]))
            links[group] += weights[k]
            scale += abs(weights[k])
        home, own = labels[i], members[i]
        for t in range(len(signs)):
            mass[home, t] -= volume[i, t]
            scale += abs(volume[i, t] * mass[home, t])
        sizes[home] -= own
        missing += sizes[home] == 0
        met[count] = spares[spare]
        for group in extra:
            count += np.uint64(1)
            met[count] = group
        best, most = home, -np.inf
        for place in range(-1, np.int64(count) + 1):
            group = home if place < 0 else met[place]
            gain = links[group] - expected(signs, volume, i, mass, group)
            if toll:
                excess = min(max(sizes[group] + own - max_size, 0), own)
                gain -= toll * (excess + (missing > 0 and sizes[group] > 0))
            if gain > most:
                best, most = group, gain + (TIE * scale if place < 0 else 0.0)
        for place in range(np.int64(count)):
            links[met[place]] = UNMET
        missing -= sizes[best] == 0
        sizes[best] += own
        for t in range(len(signs)):
            mass[best, t] += volume[i, t]
        if best != home:
            spare += best == spares[spare] and spare + 1 < len(spares)
            labels[i] = best
            for k in range(indptr[i], indptr[i + 1]):
                awake[indices[k]] |= (labels[indices[k]] != best) | (weights[k] < 0)


@kernel
def adopt_moves(
    volume: Array,
    nodes: Array,
    theirs: Array,
    labels: Array,
    mass: Array,
    sizes: Array,
    members: Array,
) -> None:
    """Give `nodes` the labels that another thread chose for them."""
    for i in nodes:
        old, new = labels[i], theirs[i]
        if old != new:
            labels[i] = new
            sizes[old] -= members[i]
            sizes[new] += members[i]
            for t in range(volume.shape[1]):
                mass[old, t] -= volume[i, t]
                mass[new, t] += volume[i, t]


@kernel
def refine(
    indptr: Array,
    indices: Array,
    weights: Array,
    signs: tuple[float, ...],
    volume: Array,
    order: Array,
    labels: Array,
    parts: Array,
    mass: Array,
    alone: Array,
    links: Array,
    met: Array,
) -> None:
    """Let each node that is still `alone` join the best part within its own group.

    `parts` starts as 0..n-1 and `mass` as `volume`. Every part ends connected.
    """
    for i in order:
        if not alone[i]:
            continue
        count = np.uint64(0)
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            part = parts[j if labels[j] == labels[i] else i]
            met[count] = part
            count += np.uint64(is_unmet(links[part]))
            links[part] += weights[k]
        best, most = i, 0.0
        for place in range(count):
            part = met[place]
            gain = links[part] - expected(signs, volume, i, mass, part)
            links[part] = UNMET
            if gain > most and part != i:
                best, most = part, gain
        if best != i:
            parts[i] = best
            for t in range(len(signs)):
                mass[best, t] += volume[i, t]
            alone[best] = False


@kernel
def contract(
    indptr: Array,
    indices: Array,
    weights: Array,
    parts: Array,
    nodes: Array,
    lengths: Array,
    new_indices: Array,
    new_weights: Array,
    links: Array,
) -> int:
    """Write rows of the graph between `parts`, without loops, and return their total length.

    `nodes` lists whole parts, one after the other. `new_indices` needs one entry to spare.
    """
    start = end = np.uint64(0)
    last = len(nodes) - 1
    for place in range(len(nodes)):
        i, ahead = nodes[place], indptr[nodes[min(place + 4, last)]]
        prefetch(indices, min(ahead, np.uint64(len(indices) - 1)), 1, 1)
        prefetch(weights, min(ahead, np.uint64(len(indices) - 1)), 1, 1)
        home = parts[i]
        for k in range(indptr[i], indptr[i + 1]):
            part = parts[indices[k]]
            new_indices[end] = part
            end += np.uint64((part != home) & is_unmet(links[part]))
            links[part] += weights[k]
        if place == last or parts[nodes[place + 1]] != home:
            links[home] = UNMET
            for k in range(start, end):
                new_weights[k] = np.float32(links[new_indices[k]]) + np.float32(0)
                links[new_indices[k]] = UNMET
            lengths[home], start = end - start, end
    return int(end)


@kernel
def crossing_weights(
    indptr: Array, indices: Array, weights: Array, labels: Array, start: int, stop: int, out: Array
) -> None:
    """For each of the rows, the weight of its edges to other groups."""
    for i in range(start, stop):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += weights[k] * (labels[indices[k]] != labels[i])
        out[i] = total


@kernel
def find_pieces(indptr: Array, indices: Array, labels: Array, nodes: Array, roots: Array) -> None:
    """Give `nodes`, whole groups in ascending order, the least node of their connected piece.

    `roots` starts as 0..n-1, and serves as the forest of a union-find.
    """
    for i in nodes:
        root = i
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if j < i and labels[j] == labels[i]:
                while roots[j] != j:
                    roots[j] = roots[roots[j]]
                    j = roots[j]
                roots[max(j, root)] = min(j, root)
                root = min(j, root)
    for i in nodes:
        roots[i] = roots[roots[i]]
