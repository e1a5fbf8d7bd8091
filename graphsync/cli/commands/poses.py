"""`graphsync poses`."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from functools import cache, partial

from graphsync.cli.arguments import SOLUTION, add_common, check_format, solver_options
from graphsync.cli.pose_input import POSE_FORMATS, add_pose_flags, left_out, pose_reading
from graphsync.cli.report import DIGITS, Report, short_name
from graphsync.errors import InputError
from graphsync.io.poses.covariances import write_covariances
from graphsync.io.poses.files import POSE_OUTPUTS, read_pose_graph, write_poses
from graphsync.plot.poses import plot_poses
from graphsync.problems.poses.certified.anchoring import FRAMES
from graphsync.problems.poses.least_squares.covariances import pose_covariances
from graphsync.problems.poses.optimize import optimize_poses

OUTPUTS = *POSE_OUTPUTS, ".cov", ".npz"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        metavar="FILE",
        nargs="+",
        help="g2o, TORO, iSAM, GTSAM, Open3D or 1DSfM files, read as one graph",
    )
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
        "FILE.g2o, FILE.tum, FILE.kitti or FILE.json (Open3D) for the poses, FILE.cov for their "
        f"covariances, {SOLUTION}"
    )
    add_common(parser, outputs, "the map, before and after", None)


def run(args: Namespace) -> Report:
    options = solver_options(args)
    check_format(args, POSE_FORMATS)
    if args.trust is not None and not args.robust:
        raise InputError("--trust only matters with --robust. Add that, or leave --trust out.")
    if args.ellipses and args.plot is None:
        raise InputError("--ellipses only matters with --plot. Add that, or leave --ellipses out.")
    if args.rotations_only and (args.ellipses or any(map(_is_for_covariances, args.output))):
        raise InputError("covariances need whole poses. Leave out --rotations-only.")
    graph = read_pose_graph(*args.files, **pose_reading(args))
    result = optimize_poses(
        graph,
        args.rotations_only,
        args.robust,
        args.refine,
        frame=args.frame,
        trusted=args.trust,
        **options,
    )
    caveats, extras = left_out(graph, args.rotations_only)
    if args.robust:
        extras["outliers"] = result.outliers
        caveats["outliers"] = f"{len(result.outliers):,} rejected; the proof covers the edges kept"
    if (refined := result.refined_value) is not None:
        extras["refined_value"] = refined
        caveats["refined"] = (
            f"{refined:.{DIGITS}g}, half of chi-squared at the poses written; no proof"
        )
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
        quantity="cost",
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


def _is_for_covariances(path: str) -> bool:
    return path.lower().endswith(".cov")
