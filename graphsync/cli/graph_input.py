"""The flags that say how a graph file is read, and reading it by them."""

from argparse import ArgumentParser, Namespace
from typing import Any

from graphsync.distributed.graph import DistributedRows
from graphsync.graphs.graph import Graph
from graphsync.io.graphs.on_ranks import read_rows
from graphsync.io.graphs.read import read_graph
from graphsync.io.graphs.reading import Reading
from graphsync.runtime.mpi import MPICommunicator
from graphsync.runtime.run import open_run
from graphsync.tables.guessing.weight_column import ANY_WEIGHT

GRAPH_FILE = (
    "an edge list, CSV, Parquet, matrix, Gset, Matrix Market, METIS, GML, GraphML, GEXF, JSON, "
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


def read_graph_input(args: Namespace) -> Graph | DistributedRows:
    """The graph in `args.file`, or under MPI this rank's rows of it."""
    if args.comm is None:
        return read_graph(args.file, **graph_reading(args))
    with open_run(comm=args.comm, progress=False) as run:
        assert isinstance(run.comm, MPICommunicator)
        with run.comm.together():
            reading = Reading(args.weight, args.ends, args.two_mode)
        rows = read_rows(args.file, args.format, reading, run.comm)
        interrupted = run.stopped()
    if interrupted:
        raise KeyboardInterrupt
    return rows
