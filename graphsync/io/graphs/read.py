"""`read_graph`: detect a file's format from its content, read it, and merge repeated pairs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.graph import Graph, graph_of
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.adjacency import is_matrix, read_matrix
from graphsync.io.graphs.dimacs import read_dimacs
from graphsync.io.graphs.edge_list import read_edge_list
from graphsync.io.graphs.gml import read_gml
from graphsync.io.graphs.gset import is_gset, read_gset
from graphsync.io.graphs.konect import read_konect
from graphsync.io.graphs.layout import Layout, find_layout, first_rows
from graphsync.io.graphs.lists import (
    FIRST_NEIGHBOUR,
    comma_lists,
    could_be_lists,
    list_format,
    read_lists,
)
from graphsync.io.graphs.matrix_market import read_matrix_market
from graphsync.io.graphs.metis import is_metis, read_metis
from graphsync.io.graphs.node_link import read_node_link
from graphsync.io.graphs.pajek import read_pajek
from graphsync.io.graphs.printed import plain_rows
from graphsync.io.graphs.raw_edges import ANY_WEIGHT, Reading, Weight, check_promise, two_modes
from graphsync.io.graphs.ucinet import read_dl
from graphsync.io.graphs.xml_graphs import read_xml
from graphsync.io.recognise import UNREAD, marked_format
from graphsync.tables.decoding import PathLike, display_name, read_bytes
from graphsync.tables.table import Table

MARKED = {
    "mtx": read_matrix_market,
    "dimacs": read_dimacs,
    "gml": read_gml,
    "graphml": read_xml,
    "gexf": read_xml,
    "json": read_node_link,
    "dl": read_dl,
    "pajek": read_pajek,
    "konect": read_konect,
}
FORMATS = ("edgelist", "gset", "metis", "adjacency", *FIRST_NEIGHBOUR, *MARKED)
ALIASES = {
    **dict.fromkeys(("csv", "tsv", "edges", "snap"), "edgelist"),
    **dict.fromkeys(("rudy", "biqmac"), "gset"),
    **dict.fromkeys(("matrixmarket", "mm"), "mtx"),
    "nodelink": "json",
    "ucinet": "dl",
    "matrix": "adjacency",
    "chaco": "metis",
    "col": "dimacs",
    "net": "pajek",
}
FOREIGN = {
    "poses": "a pose graph. Use `graphsync poses` (read_pose_graph)",
    "sdpa": "an SDPA problem. Use `graphsync solve` (read_sdpa)",
    "qubo": "a QUBO. Use `graphsync qubo` (read_qubo)",
    "lfs": "a Git LFS pointer, and not the data. Fetch that with `git lfs pull`",
    **{
        format: f"{title}. Export the graph as a CSV of edges, GraphML or GML"
        for format, title in UNREAD.items()
    },
}


def read_graph(
    path: PathLike,
    format: str | None = None,
    weight: Weight = ANY_WEIGHT,
    *,
    ends: Sequence[str | int] | None = None,
    two_mode: bool = False,
    directed: bool = False,
) -> Graph:
    """Read a graph file, which may be compressed; "-" is standard input.

    `format` is detected from the content unless given: "edgelist" (CSV and TSV too), "gset",
    "metis", "adjacency", "adjlist", "sif", "mtx", "dimacs", "gml", "graphml", "gexf", "json",
    "dl", "pajek" or "konect". `weight` names the column or attribute of the weights, or numbers
    the column from 1; None ignores weights. `ends` are the two columns that hold the ends. With
    `two_mode` those are different kinds of node, even where their ids are equal. `directed` keeps
    the directions, as the graph's `arcs`.
    """
    known_format(format)
    return parse_graph(
        read_bytes(path), display_name(path), format, weight, ends, two_mode, directed
    )


def parse_graph(
    text: bytes,
    name: str,
    format: str | None = None,
    weight: Weight = ANY_WEIGHT,
    ends: Sequence[str | int] | None = None,
    two_mode: bool = False,
    directed: bool = False,
) -> Graph:
    """`read_graph`, for text that `read_bytes` has given."""
    reading = Reading(weight, ends, two_mode)
    format = known_format(format) or marked_format(text)
    if format in FOREIGN:
        raise InputError(f"{name} is {FOREIGN[format]}, or name its format if that is wrong.")
    if ends and format not in (None, "edgelist"):
        raise InputError(
            f"{name} is read as {format}, which has no columns to choose. Drop --ends (ends=)."
        )
    try:
        if format in MARKED:
            edges = MARKED[format](text, name, weight)
        else:
            edges = _read_table(text, name, "edgelist" if ends else format, reading)
        del text
        if not edges.nodes:
            raise InputError(f"{name} has no nodes. Check that it was written whole.")
        check_promise(name, len(edges.nodes), len(edges.i))
        return graph_of(_two_sided(edges, name) if two_mode else edges, name, directed)
    except MemoryError:
        raise InputError(f"{name} does not fit in memory. Use a machine with more.") from None


def known_format(format: str | None) -> str | None:
    """The format's own name, given any of its names."""
    if format is None:
        return None
    word = "".join(filter(str.isalpha, str(format).lower()))
    if ALIASES.get(word, word) not in FORMATS:
        raise InputError(f"{format!r} is not a graph format. Choose among {', '.join(FORMATS)}.")
    return ALIASES.get(word, word)


def _read_table(text: bytes, name: str, format: str | None, reading: Reading) -> RawEdges:
    """The formats that are bare rows of fields, and differ in how those fit together."""
    text, weight = plain_rows(text, reading.weight)
    reading = replace(reading, weight=weight)
    if format in (None, "adjlist") and (lists := comma_lists(text, name, asked=bool(format))):
        return read_lists(lists, "adjlist", weight)
    # Lists of neighbours have no header, though their first lines may look like one.
    separator, top = first_rows(text)
    table = None
    if format in FIRST_NEIGHBOUR or (format is None and could_be_lists(top)):
        table = Table(text, name, separator=separator)
        if format := format or list_format(table):
            return read_lists(table, format, weight)
    layout = find_layout(text, name)
    if table is None or (table.start, table.separator) != (layout.start, layout.separator):
        table = Table(text, name, layout.start, separator=layout.separator)
    if format == "edgelist" or not len(table):
        return read_edge_list(table, layout, reading)
    if format == "adjacency" or (format is None and is_matrix(table, layout, reading)):
        return read_matrix(table, layout, reading)
    if format == "metis" or (format is None and is_metis(table)):
        return read_metis(table, weight)
    if format == "gset" or _is_counted(table, layout):
        return read_gset(table, layout, reading)
    return read_edge_list(table, layout, reading)


def _is_counted(table: Table, layout: Layout) -> bool:
    if layout.header is None:
        return is_gset(table)
    # A title above the counts may have passed for a header.
    return table.widths[0] == 2 < table.widest and table.row(0)[-1] == str(len(table) - 1)


def _two_sided(edges: RawEdges, name: str) -> RawEdges:
    """Make two nodes of each one that stands at both ends."""
    (left, i), (right, j) = (np.unique(end, return_inverse=True) for end in (edges.i, edges.j))
    if not len(np.intersect1d(left, right)):
        return edges
    if edges.directed is False:
        raise InputError(f"{name} is undirected, so its edges have no first end. Drop --two-mode.")
    sides = ([edges.nodes[k] for k in side.tolist()] for side in (left, right))
    return replace(
        two_modes(name, next(sides), next(sides), i, j, edges.weight), parallel=edges.parallel
    )
