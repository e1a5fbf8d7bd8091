"""`graphsync communities`."""

from argparse import ArgumentParser, Namespace
from typing import Any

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
from graphsync.problems import communities

OUTPUTS = PARTITION_OUTPUTS


def add_modularity_flags(parser: ArgumentParser) -> None:
    """The flags that define the problem, which `verify` takes too."""
    parser.add_argument("-k", type=int, metavar="N", help="at most N groups (default: any number)")
    parser.add_argument(
        "--resolution",
        type=float,
        default=1,
        metavar="R",
        help="above 1 favours smaller groups (default 1)",
    )
    add = parser.add_argument
    add("--min-groups", type=int, metavar="N", help="at least N groups; with -k N, exactly N")
    add("--max-size", type=int, metavar="N", help="at most N nodes in a group")
    add("--directed", action="store_true", help="keep the edges' directions: directed modularity")


def modularity_options(args: Namespace) -> dict[str, Any]:
    names = "k", "resolution", "min_groups", "max_size", "directed"
    return {name: getattr(args, name) for name in names}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=GRAPH_FILE)
    add_modularity_flags(parser)
    add_search_flags(parser)
    add_graph_flags(parser)
    add_common(parser, f"{LABELS}, {LABELLED_GRAPH}, {SOLUTION}", "the groups", FORMATS)


def check_distributed(args: Namespace) -> None:
    communities.check_distributed(args.k, vars(args))
    refuse_distributed_plot(args)


def run(args: Namespace) -> Report:
    options = solver_options(args)
    graph = read_graph_input(args)
    work = {"effort": args.effort, "exact": args.exact}
    found = communities.detect_communities(graph, **work, **modularity_options(args), **options)
    count = int(found.labels.max(initial=-1)) + 1
    return partition_report(
        short_name(args.file),
        graph,
        found,
        "modularity",
        remarks={"groups": f"{count:,}"},
        extras={"communities": count},
        reading=graph_reading(args),
    )
