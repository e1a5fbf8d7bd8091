"""The flags that say how a graph file is read, and reading it by them."""

from argparse import ArgumentParser, Namespace
from typing import Any

from scipy import sparse

from graphsync.distributed.graph import DistributedRows, graph_rows
from graphsync.errors import notice
from graphsync.graphs.graph import Graph
from graphsync.io.graphs.chunks import is_large, read_chunk
from graphsync.io.graphs.raw_edges import ANY_WEIGHT, Reading
from graphsync.io.graphs.read import known_format, parse_graph, read_graph
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.run import open_run

GRAPH_FILE = (
    "an edge list, CSV, matrix, Gset, Matrix Market, METIS, DIMACS, GML, GraphML, GEXF, JSON, "
    "Pajek or KONECT file, among others; it may be compressed, and - is standard input"
)


def add_graph_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--weight",
        type=lambda word: None if word.lower() == "none" else word,
        default=ANY_WEIGHT,
        metavar="COLUMN",
        help="the name or number (from 1) of the weights' column, or none",
    )
    parser.add_argument(
        "--ends",
        type=lambda words: [word.strip() for word in words.split(",")],
        metavar="A,B",
        help="the names or numbers (from 1) of the two columns that hold the ends",
    )
    parser.add_argument(
        "--two-mode",
        action="store_true",
        help="the two ends are different kinds of node, even where their ids are equal",
    )


def graph_reading(args: Namespace) -> dict[str, Any]:
    """The keywords for `read_graph`. A saved proof keeps them, to read the file the same way."""
    return {
        "format": args.format,
        "weight": args.weight,
        "ends": args.ends,
        "two_mode": args.two_mode,
        "directed": getattr(args, "directed", False),
    }


def parse_graph_input(text: bytes, name: str, args: Namespace) -> Graph:
    return parse_graph(text, name, **graph_reading(args))


def read_graph_input(args: Namespace) -> Graph | DistributedRows:
    """The graph in `args.file`, or under MPI this rank's rows of it."""
    if args.comm is None:
        return read_graph(args.file, **graph_reading(args))
    with open_run(comm=args.comm, progress=False) as reading:
        assert isinstance(reading.comm, MPICommunicator)
        rows, interrupted = _read_rows(args, reading.comm), reading.stopped()
    if interrupted:
        raise KeyboardInterrupt
    return rows


def _read_rows(args: Namespace, comm: MPICommunicator) -> DistributedRows:
    with comm.together():
        format, reading = known_format(args.format), Reading(args.weight, args.ends, args.two_mode)
    if edges := read_chunk(args.file, format, reading, comm):
        return DistributedRows.from_edges(edges.nodes, edges.i, edges.j, edges.weight, False, comm)
    graph = Graph([], sparse.csr_array((0, 0)))
    with comm.together():
        if comm.rank == 0:
            if is_large(args.file):
                notice(
                    f"{args.file} is read whole by rank 0. Only a plain, uncompressed edge list of "
                    "whole numbers, Gset file or Matrix Market file is read by all ranks in chunks."
                )
            graph = read_graph(args.file, **graph_reading(args))
    rows = graph_rows(graph, "weight", comm)
    assert isinstance(rows, DistributedRows)
    return rows
