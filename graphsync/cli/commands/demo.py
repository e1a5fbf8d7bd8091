"""`graphsync demo`: a first run that needs no file."""

from argparse import ArgumentParser, Namespace

import numpy as np

from graphsync.cli.arguments import LABELS, SOLUTION, add_common, solver_options
from graphsync.cli.partitions import partition_report
from graphsync.cli.report import Report
from graphsync.graphs.graph import Graph
from graphsync.graphs.repeated_edges import merge_pairs
from graphsync.problems.cuts import max_cut

OUTPUTS = ".csv", ".npz"


def add_arguments(parser: ArgumentParser) -> None:
    add_common(parser, f"{LABELS}, {SOLUTION}", "the cut", None)


def run(args: Namespace) -> Report:
    """The largest cut of the Petersen graph: a pentagon, a pentagram, and five spokes."""
    k = np.arange(5)
    i, j = np.r_[k, 5 + k, k], np.r_[(k + 1) % 5, 5 + (k + 2) % 5, 5 + k]
    graph = Graph(range(10), merge_pairs(10, i, j, None)[0])
    cut = max_cut(graph, **solver_options(args))
    remarks = {
        "sides": " | ".join(" ".join(map(str, np.flatnonzero(cut.labels == s))) for s in (0, 1)),
        "next": "graphsync maxcut FILE, graphsync communities FILE, graphsync poses FILE",
    }
    return partition_report("Max-Cut of the Petersen graph", graph, cut, "cut", remarks=remarks)
