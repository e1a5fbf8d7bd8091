"""The arrays that describe one level of the search, and the kernels that work on a whole level.

Putting nodes i and j into the same group gains the weight of their edge, less the weight that the
null model expects between them:

    gain(i, j) = weight(i, j) − Σₜ coefficients[t]·volume[i, t]·volume[j, t].

The kernels know nothing else about the objective. Undirected modularity has one term t, whose
volumes are the degrees. The constant Potts model has one whose volumes count the nodes. Negative
weights, directions and fixed nodes each add terms.
"""

from typing import NamedTuple

import numpy as np

from graphsync.kernels.jit import inlined, kernel
from graphsync.kernels.tiles import prefetch
from graphsync.kernels.types import bool_1d, f32_1d, f64_1d, f64_2d, i32_1d, i64_1d, u32_1d, u64_1d

# Marks a group to which no edge has been seen yet. A sum of weights is never −0.0, even if they
# cancel, so one array can hold both the marks and the sums.
UNSEEN = -0.0
UNSEEN_BITS = np.uint64(1 << 63)
CACHED_NODES = 1 << 16  # on a level with more nodes, their labels and masses outgrow the cache
COMMITS_AHEAD = 12  # how early the data that a commit changes is prefetched
ROWS_AHEAD = 4  # how early a row is prefetched, so that it has arrived when its turn comes


class LevelEdges(NamedTuple):
    """A symmetric CSR matrix without a diagonal.

    Under MPI, the rows that another rank owns are empty.
    """

    indptr: u64_1d
    indices: u32_1d
    weights: f32_1d


class NullModel(NamedTuple):
    """The `coefficients` and `volume` of the formula above.

    `members[i]` is the number of the user's nodes that node i stands for.
    """

    coefficients: f64_1d
    volume: f64_2d
    members: i32_1d


class Scratch(NamedTuple):
    """The arrays that one thread has to itself.

    Attributes:
        links: The weight from the present node to each group. It is `UNSEEN` between two nodes.
        seen: A list of the groups that have an entry in `links`.
        awake: For each node, whether it must be visited again.
        proposal: One row in which Locale builds a node's new vector.
    """

    links: f64_1d
    seen: u32_1d
    awake: bool_1d
    proposal: f64_2d


@inlined
def is_unseen(link: float) -> bool:
    return bool(np.float64(link).view(np.uint64) == UNSEEN_BITS)


@inlined
def expected(null: NullModel, i: int, mass: f64_2d, group: int) -> float:
    """The null model's weight between node i and a group, whose total volume is `mass[group]`."""
    total = null.coefficients[0] * null.volume[i, 0] * mass[group, 0]
    for t in range(1, len(null.coefficients)):
        total += null.coefficients[t] * null.volume[i, t] * mass[group, t]
    return float(total)


@inlined
def add_volume(null: NullModel, i: int, mass: f64_2d, group: int, share: float) -> None:
    """Add `share` times the volume of node i to a group."""
    mass[group, 0] += share * null.volume[i, 0]
    for t in range(1, len(null.coefficients)):
        mass[group, t] += share * null.volume[i, t]


@inlined
def prefetch_row(edges: LevelEdges, nodes: u32_1d, turn: int) -> None:
    """Start to load the row of a node whose turn comes soon. `nodes` jump about in memory."""
    if turn + 2 * ROWS_AHEAD < len(nodes):
        prefetch(edges.indptr, nodes[turn + 2 * ROWS_AHEAD], 1, 1)
        start = edges.indptr[nodes[turn + ROWS_AHEAD]]
        if start < np.uint64(len(edges.indices)):
            prefetch(edges.indices, start, 1, 1)
            prefetch(edges.weights, start, 1, 1)


@kernel
def select_awake(order: u32_1d, awake: bool_1d, out: u32_1d) -> int:
    """Copy the awake nodes of `order` to the start of `out`, and return their number."""
    count = np.uint64(0)
    for i in order:
        out[count] = i
        count += np.uint64(awake[i])
    return int(count)


@kernel
def renumber(labels: u32_1d, numbers: u32_1d) -> int:
    """Number the groups from 0 in the order of their first nodes, in place; returns their count.

    `numbers` is all zero, with an entry for each label.
    """
    count = np.uint32(0)
    for i in range(len(labels)):
        if not numbers[labels[i]]:
            count += np.uint32(1)
            numbers[labels[i]] = count
        labels[i] = numbers[labels[i]] - 1
    return int(count)


@kernel
def sort_by_label(labels: u32_1d, starts: i64_1d, nodes: u32_1d) -> None:
    """A counting sort, after which group g is `nodes[starts[g]:starts[g + 1]]`.

    `starts` is all zero, with two entries more than there are groups.
    """
    for label in labels:
        starts[label + 2] += 1
    for group in range(2, len(starts)):
        starts[group] += starts[group - 1]
    for i in range(len(labels)):
        nodes[starts[labels[i] + 1]] = i
        starts[labels[i] + 1] += 1


@kernel
def add_up_groups(null: NullModel, labels: u32_1d, mass: f64_2d, sizes: i32_1d) -> None:
    """Add each node's volume to its group's `mass`, and its members to its group's size."""
    for i in range(len(labels)):
        add_volume(null, i, mass, labels[i], 1.0)
        sizes[labels[i]] += null.members[i]


@kernel
def merge_rows(
    edges: LevelEdges,
    parts: u32_1d,
    starts: i64_1d,
    rows: u32_1d,
    first: int,
    last: int,
    out: LevelEdges,
    links: f64_1d,
) -> int:
    """Write rows `first` to `last` of a contracted graph; returns their number of entries.

    New row p is the sum of the old `rows[starts[p]:starts[p + 1]]`, in which column j has become
    column `parts[j]`. The diagonal is dropped. `out.indptr[p + 1]` is set to the length of row p,
    and `out.indices` needs one entry to spare.
    """
    end = np.uint64(0)
    for part in range(first, last):
        start = end
        links[part] = 0.0  # the row's own column then never counts as new
        for turn in range(starts[part], starts[part + 1]):
            prefetch_row(edges, rows, turn)
            i = rows[turn]
            for k in range(edges.indptr[i], edges.indptr[i + 1]):
                column = parts[edges.indices[k]]
                out.indices[end] = column
                end += np.uint64(is_unseen(links[column]))
                links[column] += edges.weights[k]
        links[part] = UNSEEN
        for k in range(start, end):
            out.weights[k] = np.float32(links[out.indices[k]]) + np.float32(0)  # never −0.0
            links[out.indices[k]] = UNSEEN
        out.indptr[part + 1] = end - start
    return int(end)


@kernel
def crossing_weights(edges: LevelEdges, labels: u32_1d, first: int, last: int, out: f64_1d) -> None:
    """For each node from `first` to `last`, the weight of its edges to other groups."""
    for i in range(first, last):
        total = 0.0
        for k in range(edges.indptr[i], edges.indptr[i + 1]):
            total += edges.weights[k] * (labels[edges.indices[k]] != labels[i])
        out[i] = total


@kernel
def join_pieces(edges: LevelEdges, labels: u32_1d, nodes: u32_1d, roots: u32_1d) -> None:
    """Give each of `nodes` the lowest node that the edges inside its group connect it to.

    `nodes` lists whole groups, each in ascending order. `roots` starts as 0, 1, 2, ..., and serves
    as the forest of a union-find.
    """
    for i in nodes:
        root = i
        for k in range(edges.indptr[i], edges.indptr[i + 1]):
            j = edges.indices[k]
            if j < i and labels[j] == labels[i]:
                while roots[j] != j:
                    roots[j] = roots[roots[j]]
                    j = roots[j]
                roots[max(j, root)] = min(j, root)
                root = min(j, root)
    for i in nodes:
        roots[i] = roots[roots[i]]
