"""Pose graphs and poses, from files and to files. Inputs are recognised by their content."""

import os
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.io.poses import g2o, one_dsfm, open3d, pyfg, trajectories
from graphsync.io.poses.g2o_writer import file_ids, g2o_lines
from graphsync.io.poses.records.document import Document, scan
from graphsync.io.poses.records.fields import refuse_thousands
from graphsync.io.poses.records.uncertainty import UNCERTAINTIES
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.information import check_convention
from graphsync.problems.poses.graph.placement import Answer, AnyPoseGraph, placed
from graphsync.tables.decoding import PathLike, display_name, read_bytes
from graphsync.tables.writing import whole_file

POSE_OUTPUTS = (".g2o", ".tum", ".kitti", ".json", ".pyfg")


def read_pose_graph(
    *paths: PathLike, weights: str = "se-sync", uncertainty: str | None = None
) -> PoseGraph:
    """Read g2o, TORO, iSAM, GTSAM, PyFG, Open3D or 1DSfM files as one pose graph.

    Args:
        paths: One or more files, in which equal ids are one node. "-" is standard input.
        weights: What the rotation block of an information matrix means, and which residual χ² has:
            "se-sync", "g2o" or "gtsam".
        uncertainty: What the matrices in the files are: "information", its upper triangular
            "sqrt", or "covariance". The default goes by the records, with a notice where those
            cannot tell.

    Returns:
        The graph, with its poses in the order of their ids, and its edges as in the files.

    Example:
        >>> read_pose_graph("intel.g2o", weights="g2o")
        PoseGraph(2D, 1728 poses, 2512 edges)
    """
    if not paths:
        raise InputError("read_pose_graph needs a file: name one or more")
    files = [(display_name(path), read_bytes(path)) for path in paths]
    return parse_pose_graph(files, weights, uncertainty)


def parse_pose_graph(
    files: list[tuple[str, bytes]], weights: str = "se-sync", uncertainty: str | None = None
) -> PoseGraph:
    """`read_pose_graph` for files that are already read, each as its name and its `read_bytes`."""
    check_convention(weights)
    if uncertainty not in (None, *UNCERTAINTIES):
        known = ", ".join(UNCERTAINTIES)
        raise InputError(f"uncertainty={uncertainty!r} is not known: use one of {known}")
    for name, text in files:
        if open3d.JSON.match(text):
            if len(files) > 1 or uncertainty not in (None, "information"):
                raise InputError(
                    f"{name} is JSON. Open3D's has no ids and always holds information, so give "
                    "it by itself, and leave out uncertainty (--uncertainty)"
                )
            return open3d.to_graph(name, text, weights)
    texts = tuple((name, text.decode()) for name, text in files)
    documents = [_scanned(name, text) for name, text in texts]
    if _all_or_none(documents, map(one_dsfm.is_one_dsfm, documents), "1DSfM"):
        return one_dsfm.to_graph(documents, weights)
    format = pyfg if _all_or_none(documents, map(pyfg.is_pyfg, documents), "PyFG") else g2o
    return replace(format.to_graph(documents, weights, uncertainty), documents=texts)


def _scanned(name: str, text: str) -> Document:
    refuse_thousands(name, text)
    return scan(name, text)


def _all_or_none(documents: list[Document], in_format: Iterable[bool], format: str) -> bool:
    """Whether the files are in a format that cannot be mixed with others."""
    names = [document.name for document, is_in in zip(documents, in_format) if is_in]
    if 0 < len(names) < len(documents):
        raise InputError(
            f"{names[0]} is a {format} file, and the others are not. Solve it by itself"
        )
    return bool(names)


def read_poses(path: PathLike, graph: PoseGraph) -> dict[Hashable, np.ndarray]:
    """Read an answer for `graph` that another tool wrote, for `verify` or `edge_chi2`.

    Args:
        path: The vertices of a g2o, TORO, PyFG or Open3D file, or a TUM or KITTI trajectory.
        graph: The graph whose nodes they belong to.

    Returns:
        A mapping from each pose to its homogeneous matrix, and from each landmark to its position.

    Example:
        >>> verify(graph, read_poses("from_gtsam.g2o", graph), cost="chi2").optimal
        True
    """
    name = display_name(path)
    text = read_bytes(path)
    if open3d.JSON.match(text):
        _refuse_lost_scales(name, graph)
        poses = open3d.read_nodes(name, text)
        if len(poses) != graph.pose_count:
            raise InputError(
                f"{name} has {len(poses)} poses and the graph {graph.pose_count}. "
                "Give one node for each pose, in the graph's order"
            )
        return dict(zip(graph.nodes, poses))
    document = _scanned(name, text.decode())
    if not document.rows_of("VERTEX_SIM3:EXPMAP"):
        _refuse_lost_scales(name, graph)
    if pyfg.is_pyfg(document):
        return pyfg.vertices(document)
    if not document.has_records():
        return dict(zip(graph.nodes, trajectories.read_trajectory(document, graph)))
    nodes, pose_count, estimate = g2o.vertices(document)
    labels: dict[Hashable, Hashable] = dict(zip(file_ids(graph), graph.nodes))
    return {
        labels.get(node, node): pose if k < pose_count else pose[:-1, -1]
        for k, (node, pose) in enumerate(zip(nodes, estimate))
        if not np.isnan(pose[0, 0])
    }


def _refuse_lost_scales(name: str, graph: PoseGraph) -> None:
    if graph.similarity:
        raise InputError(
            f"{name} has no scales, and the graph's poses are similarities. Give the answer as "
            "g2o's VERTEX_SIM3:EXPMAP"
        )


def write_poses(
    path: PathLike, graph: AnyPoseGraph, result: Answer, times: ArrayLike | None = None
) -> None:
    """Write the answer for `graph`, in the format that the extension names.

    Args:
        path: With `.g2o`, the file is the whole graph with new vertices. A graph that was read from
            files keeps their other records, and rejected edges are commented out. `.pyfg` is the
            same for a graph that was read from PyFG, and `.json` is Open3D's graph. `.tum` and
            `.kitti` hold only the poses, in 3D and without scale, in the order of their ids.
        graph: A `PoseGraph` or a networkx graph. For a live map, `live.graph`.
        result: What `optimize_poses` returned, or a mapping from node to pose such as `live.poses`.
        times: For TUM, a time for each pose in the graph's order. The default is the ids.

    Example:
        >>> write_poses("best.g2o", graph, optimize_poses(graph, cost="chi2"))
    """
    extension = os.path.splitext(path)[1].lower()
    graph, poses, rejected = placed(graph, result)
    lines: Iterable[str]
    if extension == ".g2o":
        lines = g2o_lines(graph, poses, rejected)
    elif extension == ".pyfg":
        lines = pyfg.pyfg_lines(graph, poses, rejected)
    elif extension == ".json":
        lines = open3d.json_lines(graph, poses, rejected)
    elif extension == ".tum":
        lines = trajectories.tum_lines(graph, poses, times)
    elif extension == ".kitti":
        lines = trajectories.kitti_lines(graph, poses)
    else:
        raise InputError(
            f"{path}: poses are written as {', '.join(POSE_OUTPUTS)}. Use one of these"
        )
    with whole_file(path) as file:
        file.writelines(f"{line}\n" for line in lines)
