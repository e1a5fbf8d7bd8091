"""Trajectories with one pose a line: TUM (`time x y z qx qy qz qw`) and KITTI ([R t] by rows)."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from graphsync.errors import InputError
from graphsync.graphs.labelled import by_labels
from graphsync.graphs.node_ids import all_numbers
from graphsync.io.poses.records.document import Document
from graphsync.io.poses.records.fields import Rows, fields_of, number_lines, parse_rows
from graphsync.io.poses.records.measurements import pose_columns, table_poses
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.information import ROUNDED
from graphsync.problems.poses.graph.lie_group import identities, in_space, without_scale
from graphsync.problems.poses.graph.validation import floats, rigid
from graphsync.tables.numerals import EXACT_INTEGERS

TUM_FIELDS = 8
KITTI_FIELDS = 12


def default_times(graph: PoseGraph) -> np.ndarray:
    """The ids of the poses, if floats can hold them all exactly; otherwise 0, 1, 2…"""
    ids = np.fromiter(graph.nodes[: graph.pose_count], object)
    if all_numbers(ids.tolist()) and (np.abs(ids) < EXACT_INTEGERS).all():
        return ids.astype(float)
    return np.arange(len(ids), dtype=float)


def _trajectory(graph: PoseGraph, poses: np.ndarray) -> np.ndarray:
    """The poses without the landmarks, as rigid poses in 3D."""
    if not graph.pose_count:
        raise InputError("the graph has only landmarks, and so no trajectory. Write it as .g2o")
    poses = poses[: graph.pose_count]
    return in_space(without_scale(poses) if graph.similarity else poses)


def tum_lines(graph: PoseGraph, poses: np.ndarray, times: ArrayLike | None) -> Iterator[str]:
    """The lines in the order of `times`, which has one for each pose."""
    if times is None:
        stamps = default_times(graph)
    else:
        stamps = floats(by_labels(times, graph.nodes[: graph.pose_count], "times"), "times")
    if stamps.shape != (graph.pose_count,) or not np.isfinite(stamps).all():
        raise InputError(
            f"times has shape {stamps.shape}: give {graph.pose_count} finite times, one a pose"
        )
    rows = np.column_stack([stamps, pose_columns(_trajectory(graph, poses))])
    return number_lines(rows[np.argsort(stamps, kind="stable")])


def kitti_lines(graph: PoseGraph, poses: np.ndarray) -> Iterator[str]:
    """The lines in the order of the ids."""
    order = np.argsort(default_times(graph), kind="stable")
    return number_lines(_trajectory(graph, poses)[order, :3].reshape(-1, KITTI_FIELDS))


def read_trajectory(document: Document, graph: PoseGraph) -> np.ndarray:
    """One pose for each of the graph's: by time if the times are its ids, and else in order."""
    rows = document.rows_of_numbers()
    width = len(fields_of(document.lines[rows[0]])) if len(rows) else 0
    if width not in (TUM_FIELDS, KITTI_FIELDS):
        raise InputError(
            f"{document.name} has no g2o vertices, and lines of {width} numbers. Give the poses as "
            f"g2o, as TUM ({TUM_FIELDS} numbers a line) or as KITTI ({KITTI_FIELDS})"
        )
    table = parse_rows(document.name, document.lines, rows, "", 0, width, 0)
    if len(rows) != graph.pose_count:
        raise InputError(
            f"{document.name} has {len(rows)} poses and the graph {graph.pose_count}. "
            "Give one line for each pose, in the order of their ids"
        )
    times = default_times(graph)
    lines_by_id = np.arange(len(rows))
    if width == KITTI_FIELDS:
        poses = identities(len(rows), 3)
        poses[:, :3] = table.values.reshape(-1, 3, 4)
        rigid(poses, "pose", table.place)
    else:
        poses = table_poses(table, table.values[:, 1:], 3)
        if np.array_equal(np.sort(table.values[:, 0]), np.sort(times)):
            lines_by_id = np.argsort(table.values[:, 0], kind="stable")
    if graph.dimension == 2:
        poses = _in_the_plane(poses, table)
    rank_of_id = np.argsort(np.argsort(times, kind="stable"))
    return poses[lines_by_id[rank_of_id]]


def _in_the_plane(poses: np.ndarray, table: Rows) -> np.ndarray:
    tilt = np.abs(poses[:, 2, :3] - [0, 0, 1]).max(axis=1)
    rise = np.abs(poses[:, 2, 3] - poses[0, 2, 3])
    table.refuse(
        np.maximum(tilt, rise) > ROUNDED,
        "the pose leaves the x–y plane, and the graph is 2D. Give planar poses, turned about z",
    )
    return poses[:, [0, 1, 3]][:, :, [0, 1, 3]]
