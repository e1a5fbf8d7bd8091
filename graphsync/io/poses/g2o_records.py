"""A graph's measurements as new lines of g2o, in the records that g2o itself reads correctly.

Two of g2o's records name a sensor offset and then ignore it, so they are avoided. For a 2D
sighting, the offset is folded into the measurement. A 3D position fix with a lever arm is written
as a prior on the whole pose, with no information on its rotation. Both have exactly the same χ² as
before.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.io.poses.records.fields import number_lines
from graphsync.io.poses.records.measurements import pose_columns, record_columns, swapped
from graphsync.io.poses.records.tags import RECORDS
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group
from graphsync.problems.poses.graph.edges import Edges
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind

# What starts the line of a measurement for which g2o has no record.
NO_RECORD = "# no record in g2o:"


class SensorTable:
    """Gives each distinct sensor offset an id, counting from `first_id`, and declares them."""

    def __init__(self, first_id: int) -> None:
        self._first_id = first_id
        self._ids: dict[bytes, int] = {}
        self._poses: list[np.ndarray] = []

    def ids_of(self, poses: np.ndarray) -> list[int]:
        ids = []
        for pose in poses:
            key = pose.tobytes()
            if key not in self._ids:
                self._ids[key] = self._first_id + len(self._poses)
                self._poses.append(pose)
            ids.append(self._ids[key])
        return ids

    def declarations(self) -> list[str]:
        if not self._poses:
            return []
        tag = f"PARAMS_SE{len(self._poses[0]) - 1}OFFSET"
        return list(tagged_lines(tag, [self._ids.values()], pose_columns(np.array(self._poses))))


def tagged_lines(tag: str, ids: Iterable[Iterable[int]], values: np.ndarray) -> Iterator[str]:
    """Lines with the tag, an entry of each column of `ids`, and a row of `values`."""
    for *named, numbers in zip(*ids, number_lines(values)):
        yield " ".join([tag, *map(str, named), numbers])


def edge_lines(
    graph: PoseGraph, ids: np.ndarray, rows: np.ndarray, sensors: SensorTable
) -> list[str]:
    """A line for each of these edges. `ids` has each node's id in the file."""
    edges = _with_planar_sightings_folded(graph.edges.take(rows))
    tags = _tags(edges, graph.pose_count)
    information = edges.information_or_weights(info.CONVENTIONS[graph.weights][edges.dimension])
    lines = np.empty(len(edges), object)
    for tag in dict.fromkeys(tags.tolist()):
        own = np.flatnonzero(tags == tag)
        lines[own] = list(_lines_of(tag, edges.take(own), information[own], ids, sensors))
    if left_out := int(np.sum(tags == "")):
        what = "priors on similarities" if graph.similarity else "ranges"
        notice(f"g2o has no record for {what}, so {left_out} of them are written as comments")
    return list(lines)


def _with_planar_sightings_folded(edges: Edges) -> Edges:
    """The same table, with each 2D sighting in the frame of the robot, and not of its sensor."""
    if edges.dimension == 3 or edges.offsets is None:
        return edges
    rows = np.flatnonzero(edges.positional & ~edges.absolute & (edges.kind != Kind.RANGE))
    sensor = edges.offsets[rows, 0]
    measurement = edges.measurement.copy()
    measurement[rows, :, 2] = lie_group.turned(sensor, measurement[rows, :, 2])
    offsets = edges.offsets.copy()
    offsets[rows] = np.eye(3)
    edges = replace(edges, measurement=measurement, offsets=offsets)
    if edges.information is None:
        return edges
    R = sensor[:, :2, :2]
    turned = R @ info.blocks(edges.information[rows], 2)[0] @ R.transpose(0, 2, 1)
    information = edges.information.copy()
    has_own = ~np.isnan(turned[:, 0, 0])
    information[rows[has_own]] = info.padded(info.packed(turned[has_own]), 2)
    return replace(edges, information=information)


def _tags(edges: Edges, pose_count: int) -> np.ndarray:
    """The tag for each edge, or "" if g2o has none."""
    d = edges.dimension
    prior = edges.absolute
    positional = edges.positional
    if edges.similarity:
        return np.where(prior, "", "EDGE_SIM3:EXPMAP")
    has_offset = (edges.filled("offsets") != np.eye(d + 1)).any(axis=(1, 2, 3))
    if d == 2 and (prior & has_offset).any():
        raise InputError(
            "g2o has no record for a 2D prior or position fix with a sensor offset. "
            "Write the poses as .tum or .kitti"
        )
    # The first rule that applies gives the tags in 2D and in 3D.
    rules = [
        (edges.kind == Kind.RANGE, "", ""),
        (prior & (edges.target >= pose_count), "EDGE_PRIOR_XY", "EDGE_POINTXYZ_PRIOR"),
        (prior & positional & ~has_offset, "EDGE_PRIOR_SE2_XY", "EDGE_SE3_XYZ_PRIOR"),
        (prior, "EDGE_PRIOR_SE2", "EDGE_SE3_PRIOR"),
        (positional, "EDGE_SE2_XY", "EDGE_SE3_TRACKXYZ"),
        (has_offset, "EDGE_SE2_OFFSET", "EDGE_SE3_OFFSET"),
        (~has_offset, "EDGE_SE2", "EDGE_SE3:QUAT"),
    ]
    return np.select([rule[0] for rule in rules], [rule[d - 1] for rule in rules], "")


def _lines_of(
    tag: str, edges: Edges, information: np.ndarray, ids: np.ndarray, sensors: SensorTable
) -> Iterator[str]:
    """The lines of edges that all have this tag."""
    if not tag and edges.similarity:
        values = record_columns(RECORDS["EDGE_SIM3:EXPMAP"], edges.measurement)
        numbers = np.hstack([values, swapped(information)])
        return tagged_lines(f"{NO_RECORD} prior", [ids[edges.target]], numbers)
    if not tag:
        _, distances, weights = edges.ranges()
        numbers = np.column_stack([distances, weights])
        if edges.offsets is not None:
            numbers = np.hstack([numbers, edges.offsets[:, :, :-1, -1].reshape(len(edges), -1)])
        return tagged_lines(f"{NO_RECORD} range", [ids[edges.source], ids[edges.target]], numbers)

    record = RECORDS[tag]
    d = edges.dimension
    named: list[Iterable[int]] = [ids[edges.target]]
    if record.role == "edge":
        named.insert(0, ids[edges.source])
    for end in record.ids.lstrip("pl"):
        named.append(sensors.ids_of(edges.filled("offsets")[:, "ab".index(end)]))
    if edges.similarity:
        information = swapped(information)
    elif record.positional:
        information = info.packed(info.blocks(information, d)[0])
    values = record_columns(record, edges.measurement)
    return tagged_lines(tag, named, np.hstack([values, information]))
