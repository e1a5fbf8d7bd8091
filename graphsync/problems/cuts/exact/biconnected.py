"""The biconnected components, by the depth-first search of Hopcroft and Tarjan (1973)."""

import numpy as np

from graphsync.kernels.jit import kernel
from graphsync.kernels.types import i32_1d, i64_1d
from graphsync.problems.cuts.integer_graph import IntegerGraph, neighbour_lists
from graphsync.runtime.arrays import Array


def biconnected_parts(graph: IntegerGraph) -> tuple[Array, list[Array], list[IntegerGraph]]:
    """(the part of each edge, the nodes of each part in ascending order, each part as a graph).

    Each part has at most one node in common with all parts before it.
    """
    n = graph.n
    if 2 * graph.by_node(np.ones(len(graph.i), np.int64)).min() >= n:  # too dense to fall apart
        return np.zeros(len(graph.i), np.int64), [np.arange(n)], [graph]
    number, part_of_node, *scratch = np.full((6, n), -1, np.int64)
    _search(*neighbour_lists(n, graph.i, graph.j), number, part_of_node, tuple(scratch))
    # An edge is in the same part as the tree edge above its lower end.
    part_of_edge = part_of_node[np.where(number[graph.i] > number[graph.j], graph.i, graph.j)]

    members = []
    graphs = []
    by_part = np.argsort(part_of_edge, kind="stable")
    for edges in np.split(by_part, np.cumsum(np.bincount(part_of_edge))[:-1]):
        nodes, ends = np.unique(np.append(graph.i[edges], graph.j[edges]), return_inverse=True)
        i, j = ends.reshape(2, -1)
        members.append(nodes)
        graphs.append(IntegerGraph(len(nodes), i, j, graph.weights[edges]))
    return part_of_edge, members, graphs


@kernel
def _search(
    indptr: i64_1d,
    neighbours: i32_1d,
    number: i64_1d,
    part: i64_1d,
    scratch: tuple[i64_1d, i64_1d, i64_1d, i64_1d],
) -> None:
    """Give each node its `number` in the search, and the `part` of the tree edge above it.

    All arrays but the first two must be filled with −1. `lowest[v]` becomes the lowest number that
    an edge from the subtree of v reaches. If that is not above v's parent, v starts a new part.
    """
    parent, lowest, next_entry, visited = scratch
    count = 0
    for root in range(len(number)):
        v = root if number[root] < 0 else -1
        while v >= 0:
            if number[v] < 0:
                number[v] = lowest[v] = count
                next_entry[v] = indptr[v]
                visited[count] = v
                count += 1
            if next_entry[v] == indptr[v + 1]:
                if parent[v] >= 0:
                    lowest[parent[v]] = min(lowest[parent[v]], lowest[v])
                v = parent[v]
                continue
            u = neighbours[next_entry[v]]
            next_entry[v] += 1
            if number[u] < 0:
                parent[u] = v
                v = u
            else:
                lowest[v] = min(lowest[v], number[u])

    parts = 0
    for v in visited:
        if parent[v] >= 0 and lowest[v] >= number[parent[v]]:
            part[v] = parts
            parts += 1
        elif parent[v] >= 0:
            part[v] = part[parent[v]]
