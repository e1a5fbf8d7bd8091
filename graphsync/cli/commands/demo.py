"""`graphsync demo`: a first run that needs no file.

With a kind of problem, it writes a generated problem to a file, and runs the command of that name
on it. The demo thus shows exactly what that command would.
"""

import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import accumulate
from tempfile import TemporaryDirectory
from typing import IO, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from graphsync import generators
from graphsync.cli.arguments import add_common, parse, solver_options
from graphsync.cli.outputs import check_outputs
from graphsync.cli.partitions import PARTITION_OUTPUTS, partition_report
from graphsync.cli.report import Report
from graphsync.errors import InputError
from graphsync.graphs.graph import Graph
from graphsync.graphs.repeated_edges import merge_pairs
from graphsync.io.poses.files import POSE_OUTPUTS
from graphsync.plot.lattice import plot_lattice
from graphsync.problems.cuts import max_cut
from graphsync.runtime.arrays import Array
from graphsync.tables.writing import whole_file

OUTPUTS = (*PARTITION_OUTPUTS, *POSE_OUTPUTS, ".cov")
SIDE = 40  # of the spin glass


def _write_spin_glass(file: IO[str]) -> None:
    np.savetxt(file, np.column_stack(generators.spin_glass(SIDE, seed=0)), "%d")


def _draw_spin_glass(report: Report, path: str) -> None:
    membership = report.result.membership
    sides = np.array([membership[node] for node in range(SIDE * SIDE)]).reshape(SIDE, SIDE)
    title = f"Max-Cut of a spin glass: {report.result.value:g}"
    plot_lattice(path, sides, *generators.spin_glass(SIDE, seed=0), title)


def _write_towns(file: IO[str]) -> None:
    pairs = np.sort(np.column_stack(generators.towns(nodes=10_000, edges=60_000, seed=0)))
    np.savetxt(file, np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0), "%d")


def _write_city(file: IO[str]) -> None:
    """As g2o. The vertices are the estimate that the odometry gives, which has drifted."""
    drive = generators.city(poses=5000, seed=0)
    odometry = drive.measurement[: len(drive.truth) - 1]
    estimate = np.array(list(accumulate(odometry, np.matmul, initial=np.eye(4))))
    for node, pose in enumerate(_as_text(estimate)):
        file.write(f"VERTEX_SE3:QUAT {node} {pose}\n")
    deviations = np.repeat([generators.SHIFT_NOISE, generators.TURN_NOISE], 3)
    information = " ".join(f"{x:g}" for x in np.diag(deviations**-2)[np.triu_indices(6)])
    for i, j, pose in zip(drive.source, drive.target, _as_text(drive.measurement)):
        file.write(f"EDGE_SE3:QUAT {i} {j} {pose} {information}\n")


def _as_text(poses: Array) -> list[str]:
    """Each pose as x y z qx qy qz qw."""
    rows = np.c_[poses[:, :3, 3], Rotation.from_matrix(poses[:, :3, :3]).as_quat()]
    return [" ".join(f"{x:.9f}" for x in row) for row in rows.tolist()]


class Demo(NamedTuple):
    subject: str
    file_name: str
    write: Callable[[IO[str]], None]
    flags: tuple[str, ...] = ()


DEMOS = {
    "maxcut": Demo(f"a spin glass on a {SIDE} by {SIDE} torus", "torus.txt", _write_spin_glass),
    "communities": Demo("a network with hidden groups", "towns.txt", _write_towns),
    "poses": Demo("a 3D drive through a city", "city.g2o", _write_city, ("--cost", "chi2")),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "kind",
        nargs="?",
        choices=DEMOS,
        help="solve a generated problem of realistic size (default: Max-Cut on 10 nodes)",
    )
    parser.add_argument(
        "--save-problem",
        metavar="FILE",
        help="keep the generated problem: as g2o for poses, and otherwise as an edge list",
    )
    add_common(parser, "the answer, in any format of that kind's command", "the answer", None)


def run(args: Namespace) -> Report:
    if args.kind is None:
        return _run_petersen(args)
    demo = DEMOS[args.kind]
    with _problem_path(args.save_problem, demo.file_name) as path:
        command = parse([args.kind, *demo.flags, "--", path])
        common = vars(args).keys() - {"command", "module"}
        vars(command).update({name: getattr(args, name) for name in common})
        check_outputs(command)
        args.compile_ahead.plan = args.kind
        if any(os.path.realpath(path) == os.path.realpath(other) for other in args.output):
            raise InputError(f"{path} is named for the problem and the answer. Rename one.")
        with whole_file(path) as file:
            demo.write(file)
        report: Report = command.module.run(command)
    if args.kind == "maxcut":
        report = replace(report, draw=partial(_draw_spin_glass, report))
    own_files = " ".join(["graphsync", args.kind, "FILE", *demo.flags])
    return replace(report, subject=demo.subject, remarks={**report.remarks, "next": own_files})


@contextmanager
def _problem_path(chosen: str | None, name: str) -> Iterator[str]:
    """Where to write the generated problem: at the `chosen` path, or else in a temporary folder."""
    if chosen:
        yield chosen
        return
    try:
        temporary = TemporaryDirectory()
    except OSError:
        raise InputError(
            "there is no writable temporary folder for the problem. Give --save-problem FILE."
        ) from None
    with temporary as folder:
        yield os.path.join(folder, name)


def _run_petersen(args: Namespace) -> Report:
    """The largest cut of the Petersen graph: a pentagon, a pentagram, and five spokes."""
    if args.save_problem is not None:
        raise InputError(f"--save-problem needs a kind of problem: {', '.join(DEMOS)}.")
    check_outputs(args, PARTITION_OUTPUTS)
    k = np.arange(5)
    source = np.r_[k, 5 + k, k]
    target = np.r_[(k + 1) % 5, 5 + (k + 2) % 5, 5 + k]
    graph = Graph(range(10), merge_pairs(10, source, target, None)[0])
    cut = max_cut(graph, **solver_options(args))
    remarks = {
        "sides": " | ".join(" ".join(map(str, np.flatnonzero(cut.labels == s))) for s in (0, 1)),
        "next": "graphsync maxcut FILE, graphsync communities FILE, graphsync poses FILE",
    }
    return partition_report("Max-Cut of the Petersen graph", graph, cut, "cut", remarks=remarks)
