"""What the commands for cuts and communities share: the search's flags, outputs and report."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from graphsync.cli.report import DIGITS, Report
from graphsync.errors import InputError
from graphsync.io.graphs.export import GRAPH_OUTPUTS, write_graph
from graphsync.io.labels import write_labels
from graphsync.plot.groups import plot_groups
from graphsync.results.partition import Partition

PARTITION_OUTPUTS = (".csv", ".npz", *GRAPH_OUTPUTS)
LABELLED_GRAPH = "FILE.gexf or FILE.graphml for the graph with its labels"


def add_search_flags(parser: ArgumentParser) -> None:
    summary = "multiply the search's work (default 1)"
    parser.add_argument("--effort", type=float, default=1, metavar="N", help=summary)
    summary = "go on until the answer is proven optimal, or until --time-limit or Ctrl-C"
    parser.add_argument("--exact", action="store_true", help=summary)


def refuse_distributed_plot(args: Namespace) -> None:
    """Refuse the outputs that need the whole graph, which no process holds under MPI."""
    if args.plot:
        raise InputError("--distributed cannot draw a graph that no process holds. Drop --plot.")
    for path in args.output:
        if path.lower().endswith(GRAPH_OUTPUTS):
            raise InputError(
                f"--distributed cannot write {path}, because no process holds the whole graph. "
                "Write the labels to a .csv file."
            )


def partition_report(
    name: str, graph: Any, result: Partition, quantity: str, **details: Any
) -> Report:
    """The report on a partition of `graph`, whose value is called `quantity`.

    `graph` is a `Graph`, or under MPI this rank's rows of it. `details` are further fields of the
    `Report`.
    """
    title = f"{name}: {quantity} {result.value:.{DIGITS}g}"

    def write(path: str) -> None:
        if path.lower().endswith(GRAPH_OUTPUTS):
            write_graph(path, graph, {result.label_name: result.labels})
        else:
            write_labels(path, graph.nodes, result.labels)

    return Report(
        subject=name,
        nodes=len(graph.nodes),
        edges=graph.edge_count,
        quantity=quantity,
        maximize=True,
        result=result,
        seconds=result.seconds,
        write=write,
        draw=partial(plot_groups, graph, result.labels, title=title),
        **details,
    )
