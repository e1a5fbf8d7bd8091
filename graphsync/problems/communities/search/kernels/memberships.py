"""Locale (Wang and Kolter, 2020), in which a node may belong to several groups at once.

Each node is a nonnegative unit vector over the groups, with at most `WIDTH` entries that are not
zero. These entries are its memberships. Two nodes gain in proportion to the inner product of their
vectors. With all other nodes held, a node's best vector has a closed form: the largest positive
entries of the gradient, scaled to unit length. Memberships change gradually, so a whole cluster of
nodes can drift to another group where no single node would gain by moving first.

The two kernels visit and commit in the same way as those of `moves.py`.
"""

from typing import NamedTuple

import numpy as np

from graphsync.kernels.jit import inlined, kernel
from graphsync.kernels.tiles import prefetch
from graphsync.kernels.types import f32_2d, f64_1d, f64_2d, u32_1d, u32_2d
from graphsync.problems.communities.search.kernels.graphs import (
    CACHED_NODES,
    COMMITS_AHEAD,
    UNSEEN,
    LevelEdges,
    NullModel,
    Scratch,
    add_volume,
    expected,
    is_unseen,
    prefetch_row,
)

WIDTH = 4  # the most groups for one node; more cost as much time as they gain
PROPOSAL_WIDTH = 2 * WIDTH  # a proposal is the node's new groups, and then its memberships
# A membership under this fraction of the node's largest is dropped. It would cost as much time as
# the others, and decide nothing.
SMALLEST = 0.02
STILL = 0.98  # a node wakes its neighbours if the cosine of its old and new vector is under this


class Vectors(NamedTuple):
    """The vectors of all nodes.

    Attributes:
        slots: Row i starts with the node's groups, the largest membership first.
        shares: A float32 view of `slots`, in which the second half of row i holds the memberships.
            An unused slot has the membership 0. One cache line thus holds all of a node.
        mass: The sum of the nodes' vectors, each times its volume.
    """

    slots: u32_2d
    shares: f32_2d
    mass: f64_2d


@inlined
def set_vector(null: NullModel, vectors: Vectors, i: int, proposals: f64_2d, row: int) -> None:
    """Give node i the vector in that row of `proposals`."""
    for slot in range(WIDTH):
        share = vectors.shares[i, WIDTH + slot]
        add_volume(null, i, vectors.mass, vectors.slots[i, slot], -share)
        vectors.slots[i, slot] = proposals[row, slot]
        vectors.shares[i, WIDTH + slot] = proposals[row, WIDTH + slot]
        add_volume(null, i, vectors.mass, vectors.slots[i, slot], vectors.shares[i, WIDTH + slot])


@inlined
def prefetch_vectors(
    edges: LevelEdges, vectors: Vectors, links: f64_1d, nodes: u32_1d, turn: int
) -> None:
    """Start to load the neighbours' vectors for the turn after next, their groups for the next."""
    if len(vectors.slots) > CACHED_NODES and turn + 2 < len(nodes):
        for k in range(edges.indptr[nodes[turn + 2]], edges.indptr[nodes[turn + 2] + 1]):
            prefetch(vectors.slots, edges.indices[k], 1, 8)
        for k in range(edges.indptr[nodes[turn + 1]], edges.indptr[nodes[turn + 1] + 1]):
            for slot in range(WIDTH):
                group = vectors.slots[edges.indices[k], slot]
                prefetch(links, group, 1, 1)
                prefetch(vectors.mass, group * vectors.mass.shape[1], 1, 1)


@kernel
def spread_nodes(
    edges: LevelEdges,
    null: NullModel,
    vectors: Vectors,
    width: int,
    scratch: Scratch,
    nodes: u32_1d,
    first: int,
    last: int,
    proposals: f64_2d,
) -> float:
    """Give each awake node its best vector over at most `width` groups."""
    links, seen, awake, best = scratch
    proposing = len(proposals) > 0
    if proposing:
        for i in nodes:
            awake[i] = False
    for turn in range(first, last):
        i = nodes[turn]
        if not proposing:
            if not awake[i]:
                continue
            awake[i] = False
        prefetch_row(edges, nodes, turn)
        prefetch_vectors(edges, vectors, links, nodes, turn)

        count = np.uint64(0)
        for k in range(edges.indptr[i], edges.indptr[i + 1]):
            j = edges.indices[k]
            weight = np.float64(edges.weights[k])
            for slot in range(WIDTH):
                group = vectors.slots[j, slot]
                seen[count] = group
                count += np.uint64(is_unseen(links[group]))
                links[group] += weight * vectors.shares[j, WIDTH + slot] + 0.0

        # The masses include node i itself, and it must not count as its own neighbour.
        with_itself = 0.0
        for t in range(len(null.coefficients)):
            with_itself += null.coefficients[t] * null.volume[i, t] * null.volume[i, t]
        overlap = 0.0  # of the old vector with the positive part of the gradient
        for slot in range(WIDTH):
            group = vectors.slots[i, slot]
            share = vectors.shares[i, WIDTH + slot]
            seen[count] = group
            count += np.uint64(is_unseen(links[group]))
            links[group] += share * with_itself + 0.0
            overlap += share * max(links[group] - expected(null, i, vectors.mass, group), 0.0)

        # Keep the `width` largest entries of the gradient, by insertion into a sorted list.
        kept = 0
        floor = -np.inf
        for place in range(count):
            group = seen[place]
            gain = links[group] - expected(null, i, vectors.mass, group)
            links[group] = UNSEEN
            if gain > floor:
                spot = min(kept, width - 1)
                while spot > 0 and best[0, WIDTH + spot - 1] < gain:
                    best[0, spot] = best[0, spot - 1]
                    best[0, WIDTH + spot] = best[0, WIDTH + spot - 1]
                    spot -= 1
                best[0, spot] = group
                best[0, WIDTH + spot] = gain
                kept = min(kept + 1, width)
                floor = best[0, WIDTH + kept - 1] if kept == width else -np.inf
                floor = max(floor, min(best[0, WIDTH], SMALLEST * best[0, WIDTH]))
        if best[0, WIDTH] <= 0:  # no group attracts the node, so it joins the least repellent
            kept = 1
            best[0, WIDTH] = 1.0
            overlap = 1.0
        smallest = SMALLEST * best[0, WIDTH]
        norm = 0.0
        for slot in range(WIDTH):
            if slot >= kept or best[0, WIDTH + slot] < smallest:
                best[0, slot] = best[0, 0]
                best[0, WIDTH + slot] = 0.0
            norm += best[0, WIDTH + slot] ** 2
        norm = np.sqrt(norm)
        for slot in range(WIDTH):
            best[0, WIDTH + slot] /= norm

        if proposing:
            for column in range(PROPOSAL_WIDTH):
                proposals[turn, column] = best[0, column]
        else:
            set_vector(null, vectors, i, best, 0)
        if overlap < STILL * norm:
            for k in range(edges.indptr[i], edges.indptr[i + 1]):
                awake[edges.indices[k]] = True
    return 0.0


@kernel
def commit_vectors(null: NullModel, vectors: Vectors, nodes: u32_1d, proposals: f64_2d) -> float:
    """Give the nodes their proposed vectors."""
    for turn in range(len(nodes)):
        later = turn + COMMITS_AHEAD
        if later < len(nodes):
            prefetch(vectors.slots, nodes[later], 1, 8)
            for slot in range(WIDTH):
                prefetch(vectors.mass, int(proposals[later, slot]) * vectors.mass.shape[1], 1, 1)
        set_vector(null, vectors, nodes[turn], proposals, turn)
    return 0.0
