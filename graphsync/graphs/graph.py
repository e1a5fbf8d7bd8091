"""`Graph`, on which cuts and communities work, and its construction from the user's objects."""

import os
from collections.abc import Hashable, Iterator, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from graphsync.errors import InputError, notice
from graphsync.graphs.from_packages import igraph_edges, networkx_arcs
from graphsync.graphs.labelled import is_arrow, is_instance, square_by_labels
from graphsync.graphs.matrices import checked_square, checked_symmetric, compact, is_laplacian
from graphsync.graphs.repeated_edges import RawEdges, merge_arcs, merge_pairs, repeats_an_arc

if TYPE_CHECKING:
    import networkx

__all__ = ["Graph", "as_graph", "checked_symmetric", "graph_of", "is_networkx", "report_laplacian"]


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """An undirected weighted graph, as `read_graph` returns it.

    Attributes:
        nodes: The names of the nodes. Row and column k of each matrix belong to `nodes[k]`.
        adjacency: The symmetric matrix of weights. A self-loop's weight stands once on the
            diagonal, and an edge of weight zero is a stored zero.
        arcs: If directions were asked for and the input has them, the matrix whose entry (i, j)
            is the weight of the arc i → j. Otherwise None.
    """

    nodes: Sequence[Hashable]
    adjacency: sparse.csr_array
    arcs: sparse.csr_array | None = None

    @cached_property
    def edge_count(self) -> int:
        """The number of distinct pairs of nodes that are joined, not counting self-loops."""
        A = self.adjacency
        pattern = sparse.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), shape=A.shape)
        return (A.nnz - int(np.count_nonzero(pattern.diagonal()))) // 2

    def to_networkx(self) -> "networkx.Graph":
        """The same graph as a `networkx.Graph`, or a `DiGraph` if it has `arcs`.

        The weights are in the edge attribute "weight".
        """
        import networkx

        if self.arcs is None:
            G = networkx.Graph()
            entries = sparse.triu(self.adjacency, format="coo")
        else:
            G = networkx.DiGraph()
            entries = self.arcs.tocoo()
        G.add_nodes_from(self.nodes)
        sources = map(self.nodes.__getitem__, entries.row.tolist())
        targets = map(self.nodes.__getitem__, entries.col.tolist())
        G.add_weighted_edges_from(zip(sources, targets, entries.data.tolist()))
        return G

    def __repr__(self) -> str:
        return f"Graph({len(self.nodes):,} nodes, {self.edge_count:,} edges)"


def is_networkx(G: object) -> bool:
    return is_instance(G, "networkx", "Graph")


def as_graph(G: Any, weight: Hashable | None = "weight", directed: bool = False) -> Graph:
    """A checked `Graph` from any object that the solvers accept as a graph.

    Args:
        G: A networkx or igraph graph, a pandas, Polars or Arrow table, a list of edges, an
            adjacency matrix, or a `Graph`.
        weight: The edge attribute or column that holds the weights. With None, every edge weighs 1.
        directed: Whether to keep directions. The result then has `arcs` unless the input is
            undirected, and a matrix need not be symmetric.
    """
    if isinstance(G, Graph):
        has_arcs = directed and G.arcs is not None
        graph = _from_matrix(G.arcs if has_arcs else G.adjacency, G.nodes, weight, has_arcs)
    else:
        graph = _from_foreign(G, weight, directed)
        report_laplacian(graph.adjacency, "the graph")
    if directed and graph.arcs is None:
        message = "the graph is undirected, so each edge runs both ways."
        if isinstance(G, Graph):
            message += " Files keep their directions with read_graph(..., directed=True)."
        notice(message)
    return graph


def graph_of(edges: RawEdges, name: str, directed: bool = False) -> Graph:
    """The `Graph` of these edges, with a notice if repeated pairs had to be merged.

    With `directed`, it keeps the directions too, unless the input says that it has none.
    """
    n = len(edges.nodes)
    i = edges.i
    j = edges.j
    weight = edges.weight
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


def report_laplacian(adjacency: sparse.csr_array, name: str) -> None:
    """Give a notice if the weights form a Laplacian, which is easily passed by mistake."""
    if is_laplacian(adjacency):
        notice(
            f"{name} looks like a Laplacian, and was read as it stands: its entries are weights, "
            "and its diagonal self-loops. For the graph of a Laplacian L, give diag(L) − L."
        )


def _from_foreign(G: Any, weight: Hashable | None, directed: bool) -> Graph:
    if is_networkx(G):
        return _from_networkx(G, weight, directed)
    if is_instance(G, "igraph", "Graph"):
        return graph_of(igraph_edges(G, weight), "the graph", directed)
    if sparse.issparse(G) or isinstance(G, np.ndarray):
        return _from_matrix(G, None, weight, directed)
    if isinstance(G, str | os.PathLike):
        raise InputError(f"{str(G)!r} is a path, not a graph. Pass read_graph({str(G)!r}).")
    return _from_table(G, weight, directed)


def _from_table(G: Any, weight: Hashable | None, directed: bool) -> Graph:
    """The graph of a data frame, a list of edges, or a matrix in some other container."""
    # Imported here, so that other graphs do not wait for the text readers to load.
    from graphsync.graphs import from_tables
    from graphsync.tables.frames import Frame

    name = "the frame"
    if is_instance(G, "pandas", "DataFrame"):
        if from_tables.is_labelled_square(G):
            return _from_square_frame(G, weight, directed)
        # As in networkx, a pandas frame is unweighted unless a column is named as the weight.
        edges = from_tables.frame_edges(Frame.from_pandas(G, name), weight, guess_weight=False)
    elif is_instance(G, "polars", "DataFrame"):
        edges = from_tables.frame_edges(Frame.from_polars(G, name), weight)
    elif is_arrow(G):
        edges = from_tables.frame_edges(Frame.from_arrow(G, name), weight)
    elif isinstance(G, list | tuple) and not from_tables.is_list_of_edges(G):
        return _from_matrix(G, None, weight, directed)
    elif _is_edge_view(G) and "Multi" in type(G).__name__:
        raise InputError("a multigraph's edges have keys, which pass for weights. Pass the graph.")
    elif isinstance(G, list | tuple | Set | Iterator) or _is_edge_view(G):
        name = "the list of edges"
        edges = from_tables.listed_edges(G, weight, name)
    elif hasattr(G, "__array__") and len(getattr(G, "shape", "ij")) == 2:
        return _from_matrix(G, None, weight, directed)
    else:
        package = type(G).__module__.partition(".")[0]
        kind = type(G).__name__ if package == "builtins" else f"{package} {type(G).__name__}"
        raise InputError(
            f"a {kind} is not a graph. Pass a networkx or igraph graph, a list of edges, a pandas, "
            "Polars or Arrow table, a SciPy or NumPy adjacency matrix, or the result of read_graph."
        )
    return graph_of(edges, name, directed)


def _from_square_frame(frame: Any, weight: Hashable | None, directed: bool) -> Graph:
    if frame.isna().to_numpy().any():
        notice("the frame's empty cells were read as zeros.")
    # The transpose makes the nodes take their order and their types from the index.
    square = square_by_labels(frame.fillna(0).T, "the frame")
    assert square is not None
    return _from_matrix(square.values.T, square.labels, weight, directed)


def _is_edge_view(G: object) -> bool:
    """Whether this is what networkx's `G.edges(data=...)` returns."""
    return type(G).__module__.startswith("networkx") and "Edge" in type(G).__name__


def _from_matrix(
    matrix: Any, nodes: Sequence[Hashable] | None, weight: Hashable | None, directed: bool
) -> Graph:
    shape: tuple[int, ...] = getattr(matrix, "shape", ())
    if isinstance(matrix, np.ndarray) and shape[1:] in ((2,), (3,)) and shape[0] != shape[1]:
        raise InputError(
            f"the array is not square (its shape is {shape}), so it is no adjacency matrix. If "
            "each row is an edge, pass list(map(tuple, array.tolist()))."
        )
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
    arcs = networkx_arcs(G, weight)
    if arcs.directed:
        return graph_of(arcs, "the graph", directed)
    n = len(arcs.nodes)
    weights = np.ones(len(arcs.i)) if arcs.weight is None else arcs.weight
    if arcs.parallel:
        once = arcs.i <= arcs.j
        merged = merge_pairs(n, arcs.i[once], arcs.j[once], weights[once], parallel=True)
        return Graph(arcs.nodes, merged.adjacency)
    row_starts = np.searchsorted(arcs.i, np.arange(n + 1))
    A = compact(sparse.csr_array((weights, arcs.j, row_starts), shape=(n, n)))
    A.sum_duplicates()  # There are none, but this also sorts each row.
    return Graph(arcs.nodes, A)
