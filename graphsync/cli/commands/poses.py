"""`graphsync poses`: optimize a pose graph from files, and write or draw the answer."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from functools import cache, partial
from typing import Any

from graphsync.cli.arguments import SOLUTION, add_common, check_format, solver_options
from graphsync.cli.pose_input import POSE_FORMATS, add_pose_flags, left_out, pose_reading
from graphsync.cli.report import DIGITS, Report, short_name
from graphsync.errors import InputError
from graphsync.io.poses.covariances import write_covariances
from graphsync.io.poses.files import POSE_OUTPUTS, read_pose_graph, write_poses
from graphsync.plot.poses import plot_poses
from graphsync.problems.poses.certified.frames import FRAMES
from graphsync.problems.poses.costs import COSTS
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.least_squares.covariances import pose_covariances
from graphsync.problems.poses.optimize import optimize_poses
from graphsync.problems.poses.result import PoseResult

OUTPUTS = *POSE_OUTPUTS, ".cov", ".npz"

# What a report calls the value of each cost.
QUANTITIES = {"chordal": "cost", "chi2": "chi-squared"}


def add_cost_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--cost",
        choices=COSTS,
        default="chordal",
        type=str.lower,
        help="chi2 uses the full information matrices, as g2o and GTSAM do; chordal (the default) "
        "reduces each to two weights, as SE-Sync does",
    )


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        metavar="FILE",
        nargs="+",
        help="g2o, TORO, iSAM, GTSAM, Open3D, PyFG or 1DSfM files, read as one graph",
    )
    add_cost_flag(parser)
    add("--robust", action="store_true", help="reject false loop closures")
    add(
        "--trust",
        metavar="WORDS",
        help="what --robust must keep: odometry, priors or none, with commas "
        "(default odometry,priors)",
    )
    add(
        "--refine",
        action=BooleanOptionalAction,
        help="end with a local solve on the full information (default: only if the certified "
        "cost leaves part of a measurement out)",
    )
    add(
        "--frame",
        choices=FRAMES,
        default="origin",
        type=str.lower,
        help="where a part with no prior has its first pose (default origin)",
    )
    add("--ellipses", action="store_true", help="draw the positions' uncertainty in the --plot")
    add_pose_flags(parser)
    outputs = (
        "FILE.g2o, FILE.pyfg, FILE.tum, FILE.kitti or FILE.json (Open3D) for the poses, FILE.cov "
        f"for their covariances, {SOLUTION}"
    )
    add_common(parser, outputs, "the map, before and after", None)


def run(args: Namespace) -> Report:
    options = solver_options(args)
    check_format(args, POSE_FORMATS)
    _check_flags(args)
    graph = read_pose_graph(*args.files, **pose_reading(args))
    cost = "chi2" if graph.similarity else args.cost
    if not graph.similarity:
        args.compile_ahead.plan = f"poses {graph.dimension}D {cost}"
    result = optimize_poses(
        graph,
        args.rotations_only,
        args.robust,
        args.refine,
        cost=args.cost,
        frame=args.frame,
        trusted=args.trust,
        **options,
    )
    caveats, extras = _details(args, graph, result)
    name = ", ".join(map(short_name, args.files))
    covariances = cache(partial(pose_covariances, graph, result))

    def write(path: str) -> None:
        if _is_for_covariances(path):
            write_covariances(path, covariances())
        else:
            write_poses(path, graph, result)

    return Report(
        subject=name,
        nodes=len(graph.nodes),
        edges=len(graph.edges),
        quantity=QUANTITIES[cost],
        maximize=False,
        result=result,
        seconds=result.seconds,
        caveats=caveats,
        extras=extras,
        reading=pose_reading(args),
        write=write,
        draw=lambda at: plot_poses(
            at, graph, result, name, covariances() if args.ellipses else None
        ),
    )


def _check_flags(args: Namespace) -> None:
    if args.trust is not None and not args.robust:
        raise InputError("--trust only matters with --robust. Add that, or leave --trust out.")
    if args.ellipses and args.plot is None:
        raise InputError("--ellipses only matters with --plot. Add that, or leave --ellipses out.")
    if args.rotations_only and (args.ellipses or any(map(_is_for_covariances, args.output))):
        raise InputError("covariances need whole poses. Leave out --rotations-only.")


def _details(
    args: Namespace, graph: PoseGraph, result: PoseResult
) -> tuple[dict[str, str], dict[str, Any]]:
    """The report's further lines of text, and its further fields in JSON."""
    is_chi2 = args.cost == "chi2" or graph.similarity
    caveats, extras = left_out(graph, args.rotations_only or is_chi2)
    extras["chi2"] = result.chi2
    if args.robust:
        extras["outliers"] = result.outliers
        caveats["outliers"] = f"{len(result.outliers):,} rejected; the proof covers the edges kept"
    if (refined := result.refined_value) is not None:
        extras["refined_value"] = refined
        caveats["refined"] = (
            f"{refined:.{DIGITS}g}, half of chi-squared at the poses written; no proof"
        )
    elif not is_chi2 and result.chi2 is not None:
        caveats["chi-squared"] = (
            f"{result.chi2:.{DIGITS}g} at these poses; --cost chi2 minimises it"
        )
    return caveats, extras


def _is_for_covariances(path: str) -> bool:
    return path.lower().endswith(".cov")
