"""`read_graph`: detect a file's format from its content, read it, and merge repeated pairs."""

from collections.abc import Sequence

from graphsync.errors import InputError
from graphsync.graphs.graph import Graph, graph_of, report_laplacian
from graphsync.graphs.repeated_edges import RawEdges
from graphsync.io.graphs.declared.dimacs import read_dimacs
from graphsync.io.graphs.declared.gml import read_gml
from graphsync.io.graphs.declared.konect import read_konect
from graphsync.io.graphs.declared.matrix_market import read_matrix_market
from graphsync.io.graphs.declared.neo4j import read_neo4j
from graphsync.io.graphs.declared.node_link import read_node_link
from graphsync.io.graphs.declared.pajek import read_pajek
from graphsync.io.graphs.declared.parquet import read_parquet
from graphsync.io.graphs.declared.scipy_npz import read_npz
from graphsync.io.graphs.declared.ucinet import read_dl
from graphsync.io.graphs.declared.xml_graphs import read_xml
from graphsync.io.graphs.plain.detect import PLAIN_FORMATS, read_plain
from graphsync.io.graphs.reading import Reading, check_size, two_sided
from graphsync.io.recognise import UNREAD, marked_format
from graphsync.tables.decoding import PathLike, binary_format, display_name, read_content
from graphsync.tables.guessing.weight_column import ANY_WEIGHT, Weight
from graphsync.tables.numerals import report_rounded_literals

# The readers of the formats that declare themselves and have no columns to choose from.
READERS = {
    "mtx": read_matrix_market,
    "dimacs": read_dimacs,
    "gml": read_gml,
    "graphml": read_xml,
    "gexf": read_xml,
    "json": read_node_link,
    "dl": read_dl,
    "pajek": read_pajek,
    "konect": read_konect,
    "neo4j": read_neo4j,
    "npz": read_npz,
}
FORMATS = (*PLAIN_FORMATS, *READERS, "parquet")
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
# What to tell the user about files that are recognised, but are not graphs that we can read.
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
    """Read a graph from a file.

    Args:
        path: The file, which may be compressed. "-" is standard input.
        format: One of "edgelist" (which includes CSV and TSV), "gset", "metis", "adjacency",
            "adjlist", "sif", "mtx", "dimacs", "gml", "graphml", "gexf", "json", "dl", "pajek",
            "konect", "neo4j", "npz" and "parquet". By default it is detected from the content.
        weight: The column or attribute that holds the weights, or a column's number from 1. None
            gives every edge the weight 1. The default takes what the file offers.
        ends: The two columns that hold the ends of the edges, by title or by number from 1.
        two_mode: Whether the two ends are different kinds of node, such as users and items, even
            where their ids are equal.
        directed: Whether to keep the directions of the edges, as the graph's `arcs`.

    Returns:
        A `Graph`, which every function that takes a graph accepts.

    Raises:
        InputError: If the file is damaged, or could mean more than one graph.

    Warns:
        InputWarning: For each guess about the file's meaning, with the option that overrides it.

    Example:
        >>> graph = read_graph("calls.csv", ends=("caller", "callee"))  # doctest: +SKIP
        >>> detect_communities(graph).membership  # doctest: +SKIP
    """
    known_format(format)
    return parse_graph(
        read_content(path), display_name(path), format, weight, ends, two_mode, directed
    )


def parse_graph(
    content: bytes,
    name: str,
    format: str | None = None,
    weight: Weight = ANY_WEIGHT,
    ends: Sequence[str | int] | None = None,
    two_mode: bool = False,
    directed: bool = False,
) -> Graph:
    """`read_graph` for a file that `read_content` has already loaded."""
    try:
        edges = _raw_edges(content, name, known_format(format), Reading(weight, ends, two_mode))
        if edges.weight is not None and not binary_format(content):
            report_rounded_literals(content, edges.weight, name)
        del content  # Free the text before the matrix is built.
        if not edges.nodes:
            raise InputError(f"{name} has no nodes. Check that it was written whole.")
        check_size(name, len(edges.nodes), len(edges.i))
        graph = graph_of(two_sided(edges, name) if two_mode else edges, name, directed)
    except MemoryError:
        raise InputError(f"{name} does not fit in memory. Use a machine with more.") from None
    report_laplacian(graph.adjacency, name)
    return graph


def known_format(format: str | None) -> str | None:
    """The name in `FORMATS` for a format that the user has named, possibly by an alias."""
    if format is None:
        return None
    word = "".join(filter(str.isalnum, str(format).lower()))
    if ALIASES.get(word, word) not in FORMATS:
        raise InputError(f"{format!r} is not a graph format. Choose among {', '.join(FORMATS)}.")
    return ALIASES.get(word, word)


def _raw_edges(content: bytes, name: str, format: str | None, reading: Reading) -> RawEdges:
    binary = binary_format(content)
    if binary == "parquet" and format in (None, "parquet", "edgelist", "adjacency"):
        return read_parquet(content, name, format, reading)
    if format and format != binary and (binary or format in ("parquet", "npz")):
        raise InputError(
            f"{name} is {binary or 'text'}, and not {format}. Drop --format (format=)."
        )
    format = format or marked_format(content)
    if format in FOREIGN:
        raise InputError(f"{name} is {FOREIGN[format]}, or name its format if that is wrong.")
    if reading.ends and format not in (None, "edgelist"):
        raise InputError(
            f"{name} is read as {format}, which has no columns to choose. Drop --ends (ends=)."
        )
    if format in READERS:
        return READERS[format](content, name, reading.weight)
    return read_plain(content, name, "edgelist" if reading.ends else format, reading)
