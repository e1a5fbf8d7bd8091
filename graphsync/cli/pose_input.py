"""The flags that say how pose files are read, which `poses` and `verify` share."""

from argparse import ArgumentParser, Namespace
from typing import Any

from graphsync.problems.poses import PoseGraph

POSE_FORMATS = ("g2o", "toro", "isam", "gtsam", "open3d", "1dsfm", "pyfg")


def add_pose_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--rotations-only", action="store_true", help="leave translations out of the cost"
    )
    parser.add_argument(
        "--weights",
        choices=("se-sync", "g2o", "gtsam"),
        default="se-sync",
        type=str.lower,
        help="whose convention the information matrices follow (default se-sync)",
    )
    parser.add_argument(
        "--uncertainty",
        choices=("information", "sqrt", "covariance"),
        type=str.lower,
        help="what the file's matrices are (default: by its records, with a note if in doubt)",
    )


def pose_reading(args: Namespace) -> dict[str, Any]:
    """The keywords for `read_pose_graph`. A saved proof keeps them, for `check` to use."""
    return {"weights": args.weights, "uncertainty": args.uncertainty}


def left_out(graph: PoseGraph, covers_partial: bool) -> tuple[dict[str, str], dict[str, Any]]:
    """What a report says of the measurements that its verdict does not cover.

    The result is the lines for the text, and the counts for JSON. `covers_partial` says whether
    measurements of part of a pose are no gap in the verdict, as under χ² or with rotations only.
    """
    partial = 0 if covers_partial or graph.similarity else int(graph.edges.partial().sum())
    counts = {"skipped": graph.skipped, "partial": partial}
    meanings = {
        "skipped": "of other kinds; neither the answer nor the proof covers them",
        "partial": "that the cost and its proof leave out, wholly or in part",
    }
    caveats = {
        name: f"{count:,} measurement{'s' * (count > 1)} {meanings[name]}"
        for name, count in counts.items()
        if count
    }
    return caveats, counts
