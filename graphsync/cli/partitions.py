"""What the commands for cuts and communities share: the search's flags, and the report."""

from argparse import ArgumentParser, Namespace
from functools import partial
from typing import Any

from graphsync.cli.report import DIGITS, Report
from graphsync.errors import InputError
from graphsync.io.labels import write_labels
from graphsync.plot.groups import plot_groups
from graphsync.results.partition import Partition


def add_search_flags(parser: ArgumentParser) -> None:
    summary = "multiply the search's work (default 1)"
    parser.add_argument("--effort", type=float, default=1, metavar="N", help=summary)
    summary = "go on until the answer is proven optimal, or until --time-limit or Ctrl-C"
    parser.add_argument("--exact", action="store_true", help=summary)


def refuse_distributed_plot(args: Namespace) -> None:
    if args.plot:
        raise InputError("--distributed cannot draw a graph that no process holds. Drop --plot.")


def partition_report(
    name: str, graph: Any, result: Partition, quantity: str, **details: Any
) -> Report:
    title = f"{name}: {quantity} {result.value:.{DIGITS}g}"
    return Report(
        subject=name,
        nodes=len(graph.nodes),
        edges=graph.edge_count,
        quantity=quantity,
        maximize=True,
        result=result,
        seconds=result.seconds,
        write=partial(write_labels, nodes=graph.nodes, labels=result.labels),
        draw=partial(plot_groups, graph, result.labels, title=title),
        **details,
    )
