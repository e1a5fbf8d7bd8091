"""The edges of networkx and igraph graphs."""

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.reals import checked_weights, edge_attribute, edge_place, report_absent
from graphsync.graphs.repeated_edges import RawEdges


def networkx_arcs(G: Any, weight: Hashable | None) -> RawEdges:
    """Every entry of the graph's adjacency, sorted by row. An undirected edge stands both ways."""
    nodes = list(G)
    index = {node: k for k, node in enumerate(nodes)}
    adjacency = dict(G.adjacency())
    rows = [adjacency[node] for node in nodes]
    degrees = np.fromiter(map(len, rows), np.int64, len(nodes))
    i = np.repeat(np.arange(len(nodes)), degrees)
    j = np.fromiter(map(index.__getitem__, chain.from_iterable(rows)), np.int64, len(i))
    edges = [edge for row in rows for edge in row.values()]
    if G.is_multigraph():
        # Each neighbour maps to a dictionary of parallel edges, and not to one edge.
        copies = np.fromiter(map(len, edges), np.int64, len(edges))
        i = np.repeat(i, copies)
        j = np.repeat(j, copies)
        edges = [edge for bundle in edges for edge in bundle.values()]
    weights = edge_attribute(edges, weight, edge_place(nodes, i, j))
    return RawEdges(nodes, i, j, weights, G.is_directed(), G.is_multigraph())


def igraph_nodes(G: Any) -> Sequence[Hashable]:
    """The vertices' `name`s, or the names that `Graph.from_networkx` keeps, or else 0…n−1."""
    if key := next((key for key in ("name", "_nx_name") if key in G.vs.attributes()), None):
        if len(set(G.vs[key]) - {None}) == G.vcount():
            return list(G.vs[key])
        notice("not every vertex has a name of its own, so all go by their numbers.")
    return range(G.vcount())


def igraph_edges(G: Any, weight: Hashable | None) -> RawEdges:
    nodes = igraph_nodes(G)
    i, j = np.array(G.get_edgelist(), np.int64).reshape(-1, 2).T
    weights = None
    if weight in G.es.attributes():
        given = [1 if value is None else value for value in G.es[weight]]
        weights = checked_weights(given, weight, edge_place(nodes, i, j))
    elif len(i):
        report_absent(weight, G.es.attributes())
    return RawEdges(nodes, i, j, weights, G.is_directed(), G.has_multiple())
