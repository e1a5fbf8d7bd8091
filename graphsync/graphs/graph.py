"""The light graph that cuts and communities work on, and the validation that leads to it."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from graphsync.errors import InputError, notice
from graphsync.graphs.igraph_pandas import (
    frame_edges,
    frame_matrix,
    igraph_edges,
)
from graphsync.graphs.labelled import is_instance
from graphsync.graphs.matrices import checked_square, checked_symmetric, compact
from graphsync.graphs.reals import edge_attribute, edge_place
from graphsync.graphs.repeated_edges import RawEdges, merge_arcs, merge_pairs, repeats_an_arc

__all__ = ["Graph", "as_graph", "checked_symmetric", "graph_of", "is_networkx"]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An undirected weighted graph: row k of the symmetric `adjacency` belongs to `nodes[k]`.

    A self-loop's weight stands once on the diagonal. An edge of weight zero is a stored zero.
    Where directions were asked for and the input has them, `arcs[i, j]` weighs the arc i → j.
    """

    nodes: Sequence[Hashable]
    adjacency: sparse.csr_array
    arcs: sparse.csr_array | None = None

    @cached_property
    def edge_count(self) -> int:
        """The number of distinct pairs, without self-loops."""
        A = self.adjacency
        pattern = sparse.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), shape=A.shape)
        return (A.nnz - int(np.count_nonzero(pattern.diagonal()))) // 2

    def to_networkx(self) -> Any:
        """The same graph as a `networkx.Graph` (with `arcs`, a `DiGraph`), weighted by `weight`."""
        import networkx

        G = networkx.Graph() if self.arcs is None else networkx.DiGraph()
        G.add_nodes_from(self.nodes)
        upper = (
            sparse.triu(self.adjacency, format="coo") if self.arcs is None else self.arcs.tocoo()
        )
        label = self.nodes.__getitem__
        ends = map(label, upper.row.tolist()), map(label, upper.col.tolist())
        G.add_weighted_edges_from(zip(*ends, upper.data.tolist()))
        return G

    def __repr__(self) -> str:
        return f"Graph({len(self.nodes):,} nodes, {self.edge_count:,} edges)"


def is_networkx(G: Any) -> bool:
    return is_instance(G, "networkx", "Graph")


def as_graph(G: Any, weight: Hashable | None = "weight", directed: bool = False) -> Graph:
    """A checked `Graph` from networkx, igraph, a pandas frame, an adjacency matrix or a `Graph`.

    `weight` names the edge attribute; with None, every edge weighs 1. With `directed`, the result
    has `arcs` unless the input is undirected, and a matrix need not be symmetric.
    """
    if is_networkx(G):
        graph = _from_networkx(G, weight, directed)
    elif is_instance(G, "igraph", "Graph"):
        graph = graph_of(igraph_edges(G, weight), "the graph", directed)
    elif is_instance(G, "pandas", "DataFrame"):
        if (square := frame_matrix(G)) is None:
            graph = graph_of(frame_edges(G, weight), "the frame", directed)
        else:
            graph = _from_matrix(square.values, square.nodes, weight, directed)
    elif isinstance(G, Graph):
        matrix = G.arcs if directed and G.arcs is not None else G.adjacency
        graph = _from_matrix(matrix, G.nodes, weight, directed and G.arcs is not None)
    elif sparse.issparse(G) or hasattr(G, "__array__") or isinstance(G, (list, tuple)):
        graph = _from_matrix(G, None, weight, directed)
    elif isinstance(G, (str, os.PathLike)):
        raise InputError(f"{str(G)!r} is a path, not a graph. Pass read_graph({str(G)!r}).")
    else:
        raise InputError(
            f"a {type(G).__name__} is not a graph. Pass a networkx or igraph graph, a pandas "
            "frame, a SciPy or NumPy adjacency matrix, or the result of read_graph."
        )
    if directed and graph.arcs is None:
        remedy = " Files keep their directions with read_graph(..., directed=True)."
        notice(
            "the graph is undirected, so each edge runs both ways." + remedy * isinstance(G, Graph)
        )
    return graph


def graph_of(edges: RawEdges, name: str, directed: bool = False) -> Graph:
    """Merge repeated pairs, and say how. `directed` keeps the directions too, if there are any."""
    n, i, j, weight = len(edges.nodes), edges.i, edges.j, edges.weight
    if edges.parallel and weight is None and (not edges.directed or repeats_an_arc(n, i, j)):
        weight = np.ones(len(i))
    # Parallel arcs add up in each direction, and the two directions then follow the usual rule.
    adjacency, remark = merge_pairs(n, i, j, weight, edges.parallel and not edges.directed)
    if directed and edges.directed is not False:
        if edges.two_way is not None:
            back = edges.two_way & (i != j)
            i, j = np.append(i, j[back]), np.append(j, i[back])
            weight = None if weight is None else np.append(weight, weight[back])
        return Graph(edges.nodes, adjacency, merge_arcs(n, i, j, weight))
    if edges.directed:
        notice(f"{name} is directed, and was made undirected{'; ' + remark if remark else '.'}")
    elif remark:
        notice(f"{name}: {remark}")
    return Graph(edges.nodes, adjacency)


def _from_matrix(
    matrix: Any, nodes: Sequence[Hashable] | None, weight: Hashable | None, directed: bool
) -> Graph:
    A = (checked_square if directed else checked_symmetric)(matrix, "the adjacency matrix")
    nodes = range(A.shape[0]) if nodes is None else nodes
    if len(nodes) != A.shape[0]:
        raise InputError(
            f"the graph has {len(nodes)} nodes and {A.shape[0]} rows in its adjacency "
            "matrix. Give one label for each row."
        )
    if weight not in (None, "weight"):
        notice(f"weight={weight!r} plays no part: the adjacency matrix holds the weights.")
    if directed:
        arcs = A.tocoo()
        edges = RawEdges(nodes, arcs.row, arcs.col, None if weight is None else arcs.data)
        return graph_of(edges, "the matrix", directed)
    if weight is None:
        A = sparse.csr_array((np.ones(A.nnz), A.indices, A.indptr), shape=A.shape)
    return Graph(nodes, A)


def _from_networkx(G: Any, weight: Hashable | None, directed: bool) -> Graph:
    nodes = list(G)
    n, index = len(nodes), {node: k for k, node in enumerate(nodes)}
    # A multigraph's neighbour holds a mapping of parallel edges, any other's the one edge.
    adjacency = dict(G.adjacency())
    rows = [adjacency[node] for node in nodes]
    degrees = np.fromiter(map(len, rows), np.int64, n)
    i = np.repeat(np.arange(n), degrees)
    j = np.fromiter(map(index.__getitem__, chain.from_iterable(rows)), np.int64, len(i))
    edges = [edge for row in rows for edge in row.values()]
    if G.is_multigraph():
        copies = np.fromiter(map(len, edges), np.int64, len(edges))
        i, j = np.repeat(i, copies), np.repeat(j, copies)
        edges = [edge for bundle in edges for edge in bundle.values()]
    w = edge_attribute(edges, weight, edge_place(nodes, i, j))
    if G.is_directed():
        return graph_of(RawEdges(nodes, i, j, w, True, G.is_multigraph()), "the graph", directed)
    w = np.ones(len(edges)) if w is None else w
    if G.is_multigraph():
        once = i <= j
        return Graph(nodes, merge_pairs(n, i[once], j[once], w[once], parallel=True).adjacency)
    A = compact(sparse.csr_array((w, j, np.append(0, np.cumsum(degrees))), shape=(n, n)))
    A.sum_duplicates()
    return Graph(nodes, A)
