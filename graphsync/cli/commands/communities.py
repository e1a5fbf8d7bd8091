"""`graphsync communities`."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Hashable, Sequence
from dataclasses import replace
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
from graphsync.errors import InputError
from graphsync.graphs.graph import Graph
from graphsync.io.graphs.export import GRAPH_OUTPUTS, write_graph
from graphsync.io.graphs.read import FORMATS
from graphsync.io.labels import csv_field, read_some_labels
from graphsync.problems.communities import (
    Communities,
    Hierarchy,
    community_hierarchy,
    detect_communities,
)
from graphsync.runtime.communicator import one_process_error
from graphsync.tables.writing import whole_file

OUTPUTS = PARTITION_OUTPUTS
FLAGS = "k", "resolution", "objective", "min_groups", "max_size", "min_size", "fixed", "directed"
VALUE_NAMES = {"modularity": "modularity", "cpm": "CPM value"}  # the report's name for each value


def resolution(word: str) -> float | str:
    try:
        return word if word == "auto" else float(word)
    except ValueError:
        raise ArgumentTypeError(f"{word!r} is neither a number nor auto") from None


def add_modularity_flags(parser: ArgumentParser) -> None:
    """The flags that define the problem, which `verify` takes too."""
    add = parser.add_argument
    add("-k", type=int, metavar="N", help="at most N groups (default: any number)")
    summary = "above 1 favours smaller groups, and auto chooses from the graph (default 1)"
    add("--resolution", type=resolution, default=1, metavar="R", help=summary)
    summary = "what to maximise: modularity (the default), or the constant Potts model"
    add("--objective", choices=list(VALUE_NAMES), help=summary)
    add("--min-groups", type=int, metavar="N", help="at least N groups; with -k N, exactly N")
    add("--max-size", type=int, metavar="N", help="at most N nodes in a group")
    add("--min-size", type=int, metavar="N", help="at least N nodes in a group")
    summary = "rows node,label: nodes with equal labels share a group, and others listed do not"
    add("--fixed", metavar="FILE", help=summary)
    add("--directed", action="store_true", help="keep the edges' directions: directed modularity")


def modularity_options(args: Namespace, nodes: Sequence[Hashable]) -> dict[str, Any]:
    """The keywords for those of the flags above that were given."""
    options = {name: getattr(args, name) for name in FLAGS if getattr(args, name) is not None}
    if args.fixed is not None:
        options["fixed"] = read_some_labels(args.fixed, nodes)
    return options


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=GRAPH_FILE)
    add_modularity_flags(parser)
    summary = "split the groups level by level, until none has more nodes than --max-size"
    add("--hierarchy", action="store_true", help=summary)
    add("--no-bound", action="store_true", help="run only the search; the bound is then trivial")
    add_search_flags(parser)
    add_graph_flags(parser)
    add_common(parser, f"{LABELS}, {LABELLED_GRAPH}, {SOLUTION}", "the groups", FORMATS)


def check_distributed(args: Namespace) -> None:
    for flag in "directed", "exact", "hierarchy":
        if getattr(args, flag):
            raise one_process_error(f"--{flag}")
    refuse_distributed_plot(args)


def run(args: Namespace) -> Report:
    options = solver_options(args)
    if args.hierarchy:
        _check_hierarchy_flags(args)
    graph = read_graph_input(args)
    if args.hierarchy:
        assert isinstance(graph, Graph)
        settings = {"resolution": args.resolution, "effort": args.effort}
        tree = community_hierarchy(graph, args.max_size, **settings, **options)
        return _hierarchy_report(args, graph, tree)
    work = {"effort": args.effort, "exact": args.exact, "bound": not args.no_bound}
    found = detect_communities(graph, **work, **modularity_options(args, graph.nodes), **options)
    return _report(args, graph, found)


def _check_hierarchy_flags(args: Namespace) -> None:
    if args.max_size is None:
        raise InputError(
            "--hierarchy needs --max-size N, the most nodes in a group of its last level."
        )
    for name in (*FLAGS, "exact"):
        value = getattr(args, name)
        is_default = value is None or value is False or value == "modularity"
        if not (is_default or name in ("resolution", "max_size")):
            flag = "-k" if name == "k" else "--" + name.replace("_", "-")
            raise InputError(f"--hierarchy does not go with {flag}. Leave one of them out.")


def _report(args: Namespace, graph: object, found: Communities) -> Report:
    count = int(found.labels.max(initial=-1)) + 1
    remarks = {"groups": f"{count:,}"}
    if args.resolution == "auto":
        remarks["resolution"] = f"{found.resolution:.6g}, chosen by description length"
    return partition_report(
        short_name(args.file),
        graph,
        found,
        VALUE_NAMES[args.objective or "modularity"],
        remarks=remarks,
        extras={"communities": count, "resolution": found.resolution},
        reading=graph_reading(args),
    )


def _hierarchy_report(args: Namespace, graph: Graph, tree: Hierarchy) -> Report:
    """The report on the top level, whose files of labels have a column for each level."""

    def write(path: str) -> None:
        columns = tree.columns()
        if path.lower().endswith(GRAPH_OUTPUTS):
            write_graph(path, graph, {"community": tree.levels[0], **columns})
            return
        with whole_file(path) as file:
            file.write(",".join(["node", *columns]) + "\n")
            for node, *labels in zip(tree.nodes, *(labels.tolist() for labels in tree.levels)):
                file.write(",".join([csv_field(node), *map(str, labels)]) + "\n")

    report = _report(args, graph, tree.top)
    counts = [int(labels.max(initial=-1)) + 1 for labels in tree.levels]
    remarks = report.remarks | {
        "levels": ", then ".join(f"{count:,}" for count in counts) + " groups"
    }
    extras = report.extras | {"levels": counts}
    return replace(report, remarks=remarks, extras=extras, write=write, seconds=tree.seconds)
