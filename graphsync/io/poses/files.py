"""Pose graphs and poses, from files and to files. Formats are recognised by their content."""

import os
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.io.poses import g2o, one_dsfm, open3d, pyfg, trajectories
from graphsync.io.poses.fields import fields_of, refuse_thousands
from graphsync.io.poses.g2o_writer import file_ids, g2o_lines
from graphsync.io.poses.measurements import UNCERTAINTIES
from graphsync.io.poses.records import CODES, LOOKS_NUMERIC, scan
from graphsync.problems.poses.graph.graph import PoseGraph, as_pose_graph
from graphsync.problems.poses.graph.information import check_convention
from graphsync.problems.poses.result import PoseResult, placed
from graphsync.tables.decoding import PathLike, display_name, read_bytes
from graphsync.tables.writing import whole_file

POSE_OUTPUTS = (".g2o", ".tum", ".kitti", ".json", ".pyfg")

# Enough of a file's start to pass its comments and reach a record.
SNIFFED_BYTES = 1 << 16


def read_pose_graph(
    *paths: PathLike, weights: str = "se-sync", uncertainty: str | None = None
) -> PoseGraph:
    """Read g2o, TORO, iSAM, GTSAM, Open3D or 1DSfM files as one graph. "-" is standard input.

    `weights` says what the rotation block of an information matrix means: "se-sync", "g2o" or
    "gtsam". `uncertainty` says what the matrices are: "information", its upper triangular "sqrt",
    or "covariance". The default goes by the records, with a notice where those cannot tell. Poses
    are listed by id, and edges as in the files.
    """
    check_convention(weights)
    if uncertainty not in (None, *UNCERTAINTIES):
        known = ", ".join(UNCERTAINTIES)
        raise InputError(f"uncertainty={uncertainty!r} is not known: use one of {known}")
    if not paths:
        raise InputError("read_pose_graph needs a file: name one or more")
    files = [(display_name(path), read_bytes(path)) for path in paths]
    return parse_pose_graph(files, weights, uncertainty)


def parse_pose_graph(
    files: list[tuple[str, bytes]], weights: str = "se-sync", uncertainty: str | None = None
) -> PoseGraph:
    """`read_pose_graph` for the names and the `read_bytes` of files that are already read."""
    for name, text in files:
        if open3d.JSON.match(text):
            if len(files) > 1 or uncertainty not in (None, "information"):
                raise InputError(
                    f"{name} is JSON. Open3D's has no ids and always holds information, so give "
                    "it by itself, and leave out uncertainty (--uncertainty)"
                )
            return open3d.to_graph(name, text, weights)
    texts = tuple((name, text.decode()) for name, text in files)
    for name, decoded in texts:
        refuse_thousands(name, decoded)
    documents = [scan(name, text) for name, text in texts]
    named = [document for document in documents if pyfg.is_pyfg(document)]
    if named:
        if len(named) < len(documents):
            raise InputError(
                f"{named[0].name} is a PyFG file, and the others are not. Solve it by itself"
            )
        return replace(pyfg.to_graph(documents, weights, uncertainty), documents=texts)
    rotations = [document for document in documents if one_dsfm.first_row(document) is not None]
    if not rotations:
        return replace(g2o.to_graph(documents, weights, uncertainty), documents=texts)
    if len(rotations) < len(documents):
        raise InputError(
            f"{rotations[0].name} is a 1DSfM file, and the others are not. Solve it by itself"
        )
    return one_dsfm.to_graph(documents, weights)


def is_pose_graph(text: bytes) -> bool:
    """Whether the result of `read_bytes` starts like a file for `read_pose_graph`."""
    start = text[:SNIFFED_BYTES].decode(errors="replace")
    if open3d.JSON.match(text):
        return '"PoseGraph' in start
    for fields in map(fields_of, start.split("\n")[:-1]):
        if len(fields) > 3 and fields[0] in CODES and all(map(LOOKS_NUMERIC.match, fields[1:4])):
            return True
    return one_dsfm.first_row(scan("", start)) is not None


def read_poses(path: PathLike, graph: PoseGraph) -> dict[Hashable, np.ndarray]:
    """An answer for `graph`, from g2o's, TORO's or Open3D's vertices, TUM or KITTI, for `verify`.

    Poses map to homogeneous matrices and landmarks to positions.
    """
    name, text = display_name(path), read_bytes(path)
    if open3d.JSON.match(text):
        poses = open3d.read_nodes(name, text)
        if len(poses) != graph.pose_count:
            raise InputError(
                f"{name} has {len(poses)} poses and the graph {graph.pose_count}. "
                "Give one node for each pose, in the graph's order"
            )
        return dict(zip(graph.nodes, poses))
    refuse_thousands(name, decoded := text.decode())
    document = scan(name, decoded)
    if pyfg.is_pyfg(document):
        return dict(pyfg.vertices(document).items())
    if not (document.codes >= 0).any():
        return dict(zip(graph.nodes, trajectories.read_trajectory(document, graph)))
    nodes, pose_count, estimate = g2o.vertices(document)
    labels: dict[Any, Hashable] = dict(zip(file_ids(graph), graph.nodes))
    return {
        labels.get(node, node): pose if k < pose_count else pose[:-1, -1]
        for k, (node, pose) in enumerate(zip(nodes, estimate))
        if not np.isnan(pose[0, 0])
    }


def write_poses(
    path: PathLike, graph: Any, result: PoseResult, times: ArrayLike | None = None
) -> None:
    """Write the answer for `graph`, in the format that the extension names.

    `.g2o` is the whole graph with new vertices; a graph that was read from files keeps their other
    records, and rejected edges are commented out. `.json` is Open3D's graph. `.tum` and `.kitti`
    hold the poses in 3D, in the order of their ids. TUM's times are `times`, one for each pose of
    `result.poses`, or else the ids.
    """
    graph, extension = as_pose_graph(graph), os.path.splitext(path)[1].lower()
    nodes = placed(graph, result)
    if extension == ".g2o":
        lines = g2o_lines(graph, nodes, result.rejected)
    elif extension == ".pyfg":
        lines = pyfg.pyfg_lines(graph, nodes, result.rejected)
    elif extension == ".json":
        lines = open3d.json_lines(graph, nodes, result.rejected)
    elif extension == ".tum":
        lines = trajectories.tum_lines(graph, nodes[: graph.pose_count], times)
    elif extension == ".kitti":
        lines = trajectories.kitti_lines(graph, nodes[: graph.pose_count])
    else:
        raise InputError(
            f"{path}: poses are written as {', '.join(POSE_OUTPUTS)}. Use one of these"
        )
    with whole_file(path) as file:
        file.writelines(f"{line}\n" for line in lines)
