"""`graphsync maxcut`."""

from argparse import ArgumentParser, Namespace

from graphsync.cli.arguments import LABELS, SOLUTION, add_common, solver_options
from graphsync.cli.graph_input import GRAPH_FILE, add_graph_flags, graph_reading, read_graph_input
from graphsync.cli.partitions import (
    LABELLED_GRAPH,
    PARTITION_OUTPUTS,
    add_search_flags,
    partition_report,
    refuse_distributed_plot,
)
from graphsync.cli.report import Report, short_name
from graphsync.io.graphs.read import FORMATS
from graphsync.problems.cuts import max_cut

OUTPUTS = PARTITION_OUTPUTS


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=GRAPH_FILE)
    add_search_flags(parser)
    add_graph_flags(parser)
    add_common(parser, f"{LABELS}, {LABELLED_GRAPH}, {SOLUTION}", "the cut", FORMATS)


def check_distributed(args: Namespace) -> None:
    refuse_distributed_plot(args)


def run(args: Namespace) -> Report:
    options = solver_options(args)
    graph = read_graph_input(args)
    cut = max_cut(graph, args.effort, exact=args.exact, **options)
    return partition_report(short_name(args.file), graph, cut, "cut", reading=graph_reading(args))
