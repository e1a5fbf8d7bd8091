"""Trajectories, one pose a line: TUM (`time x y z qx qy qz qw`) and KITTI ([R t] by rows)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import EXACT_FLOATS, all_numbers
from graphsync.io.poses.fields import fields_of, number_lines, parse_table
from graphsync.io.poses.measurements import pose_columns, table_poses
from graphsync.io.poses.records import LOOKS_NUMERIC, UNKNOWN, Document
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.information import ROUNDED
from graphsync.problems.poses.graph.lie_group import identities, in_space
from graphsync.problems.poses.graph.validation import floats, rigid

TUM_FIELDS, KITTI_FIELDS = 8, 12


def default_times(graph: PoseGraph) -> np.ndarray:
    """The ids of the poses, where floats can hold them all; otherwise 0, 1, 2…"""
    ids: Any = graph.nodes[: graph.pose_count]
    exact = all_numbers(ids) and all(abs(id) < EXACT_FLOATS for id in ids)
    return np.array(ids if exact else range(len(ids)), float)


def tum_lines(graph: PoseGraph, poses: np.ndarray, times: Any) -> Iterator[str]:
    times = default_times(graph) if times is None else floats(times, "times")
    if times.shape != (len(poses),) or not np.isfinite(times).all():
        raise InputError(
            f"times has shape {times.shape}: give {len(poses)} finite times, one a pose"
        )
    rows = np.column_stack([times, pose_columns(in_space(poses))])
    return number_lines(rows[np.argsort(times, kind="stable")])


def kitti_lines(graph: PoseGraph, poses: np.ndarray) -> Iterator[str]:
    order = np.argsort(default_times(graph), kind="stable")
    return number_lines(in_space(poses)[order, :3].reshape(-1, KITTI_FIELDS))


def read_trajectory(document: Document, graph: PoseGraph) -> np.ndarray:
    """One pose for each of the graph's: by time where the times are its ids, or else in order."""
    name, lines = document.name, document.lines
    rows = np.flatnonzero(document.codes == UNKNOWN)
    while len(rows) and not LOOKS_NUMERIC.match(fields_of(lines[rows[0]])[0]):
        notice(f"{name}, line {rows[0] + 1}: skipped as a title")
        rows = rows[1:]
    width = len(fields_of(lines[rows[0]])) if len(rows) else 0
    if width not in (TUM_FIELDS, KITTI_FIELDS):
        raise InputError(
            f"{name} has no g2o vertices, and lines of {width} numbers. Give the poses as g2o, "
            f"as TUM ({TUM_FIELDS} numbers a line) or as KITTI ({KITTI_FIELDS})"
        )
    table = parse_table(name, lines, rows, "", 0, width, 0)
    if len(rows) != graph.pose_count:
        raise InputError(
            f"{name} has {len(rows)} poses and the graph {graph.pose_count}. "
            "Give one line for each pose, in the order of their ids"
        )
    times, line_of = default_times(graph), np.arange(len(rows))
    if width == KITTI_FIELDS:
        poses = identities(len(rows), 3)
        poses[:, :3] = table.values.reshape(-1, 3, 4)
        rigid(poses, "pose", table.place)
    else:
        poses = table_poses(table, table.values[:, 1:], 3)
        if np.array_equal(np.sort(table.values[:, 0]), np.sort(times)):
            line_of = np.argsort(table.values[:, 0], kind="stable")
    if graph.dimension == 2:
        tilt = np.abs(poses[:, 2, :3] - [0, 0, 1]).max(axis=1)
        if (raised := np.maximum(tilt, np.abs(poses[:, 2, 3] - poses[0, 2, 3])) > ROUNDED).any():
            raise InputError(
                f"{table.place(int(raised.argmax()))}: the pose leaves the x–y plane, and the "
                "graph is 2D. Give planar poses, turned about z"
            )
        poses = poses[:, [0, 1, 3]][:, :, [0, 1, 3]]
    return poses[line_of[np.argsort(np.argsort(times, kind="stable"))]]
