"""Variable elimination: removing nodes from a cut problem without changing its optimum.

A node is removed by putting it on its better side, for every way of placing the nodes that it is
connected to. What it gains there is a function of those nodes, which is called a table. Any order
of removal is valid. The saved order only keeps the tables small.

Entry k of a table is for the sides that the binary digits of k give to its nodes, with the first
node as the highest digit. Flipping all nodes changes nothing, so the entries for which the first
node is on side 1 are not stored.
"""

from collections import defaultdict
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from graphsync.check.cuts.integer_graph import Graph, divisor, merged, remaining
from graphsync.check.replay import Array, require

LARGEST_TABLE = 2**31  # bytes; the solver's own limit is lower
# Tables are added in blocks of this shape, which have long rows and stay in the processor's cache.
COLUMN_DIGITS = 8
ROWS_AT_ONCE = 512

# For each node, the weight of the edge to each of its neighbours.
Neighbours = list[dict[int, int]]


class Table(NamedTuple):
    nodes: list[int]  # ascending
    entries: Array


def eliminated(graph: Graph, order: Array) -> Graph:
    """The graph that is left when the nodes of `order` are removed, in that order."""
    require(graph.weights.dtype == np.int64, "the weights are too large for variable elimination")
    # The nodes are renumbered so that they go in ascending order.
    count = len(order)
    position = np.argsort(np.append(order, np.flatnonzero(remaining(graph.n, order))))
    # The weights are made as small as they can be while they are even.
    common = divisor(graph)
    weights = graph.weights // common * 2
    neighbours: Neighbours = [{} for _ in range(graph.n)]
    for u, v, weight in zip(
        position[graph.i].tolist(), position[graph.j].tolist(), weights.tolist()
    ):
        neighbours[u][v] = neighbours[v][u] = weight

    gain, later = remove_small_nodes(neighbours, count)
    # Only the difference between a node's two sides matters, and that is at most the sum of its
    # weights. So tables may wrap around in any type that holds this sum, unless they are kept.
    largest = max((sum(map(abs, neighbours[v].values())) for v in later), default=0)
    kind = np.min_scalar_type(-largest - 1) if graph.n - count <= 1 else np.dtype(np.int64)
    waiting: dict[int, list[Table]] = defaultdict(list)  # the tables, by their first node
    for v in later:
        table, gain_of_node = without_node(detach(neighbours, v), waiting.pop(v, []), kind)
        gain += gain_of_node
        if len(table.nodes) > 1:
            waiting[table.nodes[0]].append(table)
    for tables in waiting.values():
        for table in tables:
            add_table_as_edges(neighbours, table)

    # Going back to the graph's own unit rounds up, which can only raise a cut.
    edges = [
        (u - count, v - count, -(-common * weight // 2))
        for u in range(count, graph.n)
        for v, weight in neighbours[u].items()
        if u < v
    ]
    i, j, left = np.array(edges, object).reshape(-1, 3).T
    constant = graph.constant - (-common * gain // 2)
    return merged(graph.n - count, i.astype(np.int64), j.astype(np.int64), left, constant)


def remove_small_nodes(neighbours: Neighbours, count: int) -> tuple[int, list[int]]:
    """Remove those of the first `count` nodes that need no table. Returns (the gain, the rest).

    These are the nodes with at most three neighbours, none of which has had to wait. Most nodes of
    a sparse graph are among them, and this is far faster than NumPy is on tiny tables.
    """
    gain = 0
    later = []
    is_blocked = [False] * len(neighbours)
    for v in range(count):
        if is_blocked[v] or len(neighbours[v]) > 3:
            later.append(v)
            for u in neighbours[v]:
                is_blocked[u] = True
            continue
        edges = detach(neighbours, v)
        whole = sum(edges.values())
        together = max(whole, 0)
        gain += together
        # With one neighbour alone on its side, v cuts either the edge to it or all the others.
        alone = {u: max(weight, whole - weight) - together for u, weight in edges.items()}
        add_as_edges(neighbours, alone)
    return gain, later


def without_node(edges: dict[int, int], tables: list[Table], kind: np.dtype) -> tuple[Table, int]:
    """Combine a node's edges and tables into one table over its neighbours.

    Also returns the amount by which the first entry exceeds the sum of the first entries of
    `tables`. Those amounts add up to the gain of all removed nodes, even if the entries wrap.
    """
    nodes = sorted(set(edges).union(*(table.nodes[1:] for table in tables)))
    if not nodes:
        return Table([], np.zeros(1, kind)), 0
    require(2 ** len(nodes) * kind.itemsize <= LARGEST_TABLE, "the elimination order is too wide")
    # The entries are laid out as a matrix. The first nodes number its rows.
    split = max(len(nodes) - COLUMN_DIGITS, 1)
    row_nodes = nodes[:split]
    column_nodes = nodes[split:]
    edges_by_row = subset_sums([edges.get(u, 0) for u in row_nodes]).astype(kind)
    edges_by_column = subset_sums([edges.get(u, 0) for u in column_nodes]).astype(kind)
    terms = [(with_columns(table, column_nodes), positions(row_nodes, table)) for table in tables]

    def gains(rows: Array) -> Array:
        """What the edges and tables gain in those rows, with the node itself on side 0."""
        sums = edges_by_row[rows, None] + edges_by_column
        for matrix, own_rows in terms:
            sums += matrix.take(own_rows[rows], axis=0)
        return sums

    last_row = len(edges_by_row) - 1
    entries = np.empty((len(edges_by_row) // 2, len(edges_by_column)), kind)
    for first in range(0, len(entries), ROWS_AT_ONCE):
        rows = np.arange(first, min(first + ROWS_AT_ONCE, len(entries)))
        stay = gains(rows)
        # On side 1, the node gains what it does on side 0 with all the others flipped.
        advantage = gains(last_row - rows)[:, ::-1].copy() - stay
        advantage *= advantage > 0
        np.add(stay, advantage, out=entries[first : first + ROWS_AT_ONCE])
        if first == 0:
            first_advantage = int(advantage[0, 0])
    return Table(nodes, entries.ravel()), first_advantage


def with_columns(table: Table, column_nodes: list[int]) -> Array:
    """The table as a matrix with one column for each way of placing `column_nodes`."""
    missing = [k for k, u in enumerate(column_nodes) if u not in table.nodes]
    if not missing:
        return table.entries.reshape(-1, 2 ** len(column_nodes))
    # The nodes after the last missing one number runs of entries, which are copied whole.
    runs = positions(column_nodes[: missing[-1] + 1], table)
    run_length = 2 ** (len(column_nodes) - missing[-1] - 1)
    repeated = table.entries.reshape(-1, runs[-1] + 1, run_length).take(runs, axis=1)
    return repeated.reshape(len(repeated), -1)


def positions(nodes: list[int], table: Table) -> Array:
    """For each way of placing `nodes`, the number that the digits of the table's nodes form."""
    shared = [u for u in nodes if u in table.nodes]
    return subset_sums([2 ** shared[::-1].index(u) if u in shared else 0 for u in nodes])


def subset_sums(terms: list[int]) -> Array:
    """For each k under 2^len(terms), the sum of the terms at the binary digits of k that are 1."""
    if len(terms) <= COLUMN_DIGITS:
        return binary_digits(len(terms)) @ np.array(terms, np.int64)
    half = len(terms) // 2
    return np.add.outer(subset_sums(terms[:half]), subset_sums(terms[half:])).ravel()


@cache
def binary_digits(count: int) -> Array:
    """Row k holds the digits of k, the highest first."""
    return np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1


def add_table_as_edges(neighbours: Neighbours, table: Table) -> None:
    require(len(table.nodes) <= 3, "an elimination leaves a table over more than three nodes")
    gains = (table.entries - table.entries[0]).tolist()
    if len(table.nodes) == 2:
        add_as_edges(neighbours, dict.fromkeys(table.nodes, gains[1]))
    else:
        add_as_edges(neighbours, dict(zip(table.nodes, gains[:0:-1])))


def add_as_edges(neighbours: Neighbours, alone: dict[int, int]) -> None:
    """Add edges among at most three nodes, which gain `alone[u]` if u is alone on its side.

    Every cut is even, since the weights were at first. So the halving is exact.
    """
    for a, b in combinations(alone, 2):
        third = sum(alone.values()) - alone[a] - alone[b]
        weight = (alone[a] + alone[b] - third) // 2
        neighbours[a][b] = neighbours[b][a] = neighbours[a].get(b, 0) + weight


def detach(neighbours: Neighbours, v: int) -> dict[int, int]:
    """Remove the edges of v, and return them."""
    edges = neighbours[v]
    neighbours[v] = {}
    for u in edges:
        del neighbours[u][v]
    return edges
