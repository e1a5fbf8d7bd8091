"""Writing g2o: the input's own lines with new vertices, or all records anew from the arrays."""

import re
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import all_numbers
from graphsync.io.poses.fields import Table, number_lines
from graphsync.io.poses.g2o import landmark_name
from graphsync.io.poses.measurements import information_of, pose_columns
from graphsync.io.poses.records import COMMENT, MEASURED, RECORDS, UNKNOWN, Document, scan
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.problems.poses.graph.edges import WORLD
from graphsync.problems.poses.graph.graph import PoseGraph

OTHER_ID = re.compile(r"^VERTEX_(?!XY|TRACKXYZ)\S+[ \t]+(\d{1,20})\s", re.MULTILINE)
REJECTED = "# rejected: "
# Beside the legacy tags, these are unknown to g2o, and have a twin that it knows.
RENAMED = ("EDGE_SE3", "LANDMARK2")


def g2o_lines(graph: PoseGraph, placed: np.ndarray, rejected: np.ndarray) -> Iterator[str]:
    """The lines of a g2o file of `graph`, with each of its nodes at its row of `placed`."""
    ids, d, poses = file_ids(graph), graph.dimension, graph.pose_count
    if ids != list(graph.nodes):
        renamed = "landmarks are numbered after the poses,"
        if ids[:poses] != list(graph.nodes[:poses]):
            renamed = "nodes are numbered from 0"
        notice(f"g2o needs a whole number for each id, so {renamed} in the graph's order")
    vertices = [
        *_lines(_tag("vertex", d, "p", False), [ids[:poses]], pose_columns(placed[:poses])),
        *_lines(_tag("vertex", d, "l", True), [ids[poses:]], placed[poses:, :d, d]),
    ]
    write = _edited if graph.documents else _composed
    return write(graph, np.array([*ids, None], object), vertices, rejected)


def file_ids(graph: PoseGraph) -> list[int]:
    """The id that each node has in a g2o file, where poses and landmarks are numbered together."""
    nodes: Any = graph.nodes
    for kept in len(nodes), graph.pose_count:
        if all_numbers(nodes[:kept], int | np.integer):
            ids = [*map(int, nodes[:kept])]
            # The files may use the next ids for vertices of other kinds, such as switches.
            texts = graph.documents if kept < len(nodes) else ()
            first = 1 + max(ids + [int(id) for _, text in texts for id in OTHER_ID.findall(text)])
            return ids + list(range(first, first + len(nodes) - kept))
    return list(range(len(nodes)))


def _lines(tag: str, ids: Iterable[Iterable[Any]], values: np.ndarray) -> Iterator[str]:
    for *named, numbers in zip(*ids, number_lines(values)):
        yield " ".join([tag, *map(str, named), numbers])


def _tag(role: str, d: int, ids: str, positional: bool) -> str:
    """The first tag of this form, or "" if g2o has none."""
    own = ((tag, record) for tag, record in RECORDS.items() if not record.legacy)
    forms = ((tag, (r.role, r.dimension, r.ids, r.positional)) for tag, r in own)
    return next((tag for tag, form in forms if form == (role, d, ids, positional)), "")


def _edited(
    graph: PoseGraph, ids: np.ndarray, vertices: list[str], rejected: np.ndarray
) -> Iterator[str]:
    """The input's lines, with vertices replaced, and moved where need be to precede all edges."""
    documents = [scan(name, text) for name, text in graph.documents]
    tables = [document.tables() for document in documents]
    sensors, spare = _sensor_ids(tables)
    unwritten, numbers = dict(zip(graph.nodes, vertices)), dict(zip(graph.nodes, ids))
    head, tail, offsets, edges_before = [], list[str](), set(), 0
    if any("POINT3" in own for own in tables):
        head.append(f"PARAMS_SE3OFFSET {spare} 0 0 0 0 0 0 1")
    for document, own, renumbered in zip(documents, tables, sensors):
        lines, measured = document.lines, np.flatnonzero(np.isin(document.codes, MEASURED))
        vertex_at: dict[int, Any] = {}
        for tag, table in own.items():
            record, rows = RECORDS[tag], table.rows.tolist()
            if record.role == "vertex":
                named = table.ids[:, 0].tolist()
                apart = record.ids == "l" and isinstance(graph.nodes[-1], str)
                vertex_at.update(zip(rows, map(landmark_name, named) if apart else named))
            elif record.legacy or tag in RENAMED:
                edges = edges_before + np.searchsorted(measured, rows)
                records = _records(graph, ids, edges, np.full((len(rows), 2), spare))
                for row, line in zip(rows, records):
                    lines[row] = line
            else:
                _respell(document, tag, table, graph, numbers, renumbered)
        own_edges = rejected - edges_before
        for row in measured[own_edges[(own_edges >= 0) & (own_edges < len(measured))]].tolist():
            lines[row] = REJECTED + lines[row]
        edges_before += len(measured)
        section = tail if tail else head
        for row, (line, code) in enumerate(zip(lines, document.codes.tolist())):
            if row in vertex_at:
                section = head
                if vertex_at[row] in unwritten:
                    head.append(unwritten.pop(vertex_at[row]))
                continue
            # Comments, and data such as laser scans, stay behind the line that they follow.
            if code != COMMENT and (code != UNKNOWN or line.startswith(("EDGE", "VERTEX"))):
                section = head if line.startswith(("VERTEX", "PARAMS")) else tail
            if code >= 0 and line.startswith("PARAMS"):
                if (offset := tuple(line.split()[:2])) in offsets:
                    continue
                offsets.add(offset)
            section.append(line)
    yield from head
    yield from unwritten.values()
    yield from tail


def _sensor_ids(tables: list[dict[str, Table]]) -> tuple[list[dict[int, int]], int]:
    """For each file, new ids for the offsets that differ from an earlier file's; and a spare id."""
    listed = [
        (file, id, (tag, *values))
        for file, own in enumerate(tables)
        for tag, table in own.items()
        if RECORDS[tag].role == "offset"
        for id, values in zip(table.ids[:, 0].tolist(), table.values.tolist())
    ]
    fresh = count(1 + max((id for _, id, _ in listed), default=-1))
    first: dict[int, tuple[int, Any]] = {}
    renumbered: list[dict[int, int]] = [{} for _ in tables]
    for file, id, pose in listed:
        owner, earlier = first.setdefault(id, (file, pose))
        if owner != file and earlier != pose:
            renumbered[file][id] = next(fresh)
    return renumbered, next(fresh)


def _respell(
    document: Document,
    tag: str,
    table: Table,
    graph: PoseGraph,
    numbers: dict[Any, int],
    sensors: dict[int, int],
) -> None:
    """Change only the fields that g2o would misread: ids that clash, and other kinds of matrix."""
    record, lines, rows = RECORDS[tag], document.lines, table.rows.tolist()
    before = 1 + len(record.ids) + record.values
    converted = graph.uncertainty not in (None, "information")
    if record.role in ("edge", "prior") and (converted or table.values.shape[1] == record.values):
        information = information_of(record, table, graph.uncertainty or "information")
        for row, matrix in zip(rows, number_lines(information)):
            lines[row] = " ".join([*lines[row].split()[:before], matrix])
    apart = isinstance(graph.nodes[-1], str)
    if tag == "FIX" and apart:
        for row in set(rows):
            lines[row] = "FIX"
        for row, id in zip(rows, table.ids[:, 0].tolist()):
            lines[row] += f" {id if id in numbers else numbers[landmark_name(id)]}"
    for column, letter in enumerate(record.ids):
        if apart if letter == "l" else letter in "oab" and sensors:
            for row, id in zip(rows, table.ids[:, column].tolist()):
                new = numbers.get(landmark_name(id), id) if letter == "l" else sensors.get(id, id)
                fields = lines[row].split()
                lines[row] = " ".join([*fields[: column + 1], str(new), *fields[column + 2 :]])


def _composed(
    graph: PoseGraph, ids: np.ndarray, vertices: list[str], rejected: np.ndarray
) -> Iterator[str]:
    edges, d = graph.edges, graph.dimension
    sensors, sensor_ids = np.eye(d + 1).reshape(1, -1), np.zeros((len(edges), 2), int)
    if edges.offsets is not None:
        sensors, index = np.unique(edges.offsets.reshape(2 * len(edges), -1), False, True, axis=0)
        sensor_ids = index.reshape(-1, 2)
    records = _records(graph, ids, np.arange(len(edges)), sensor_ids)
    sighted = (edges.source == WORLD) | (edges.target >= graph.pose_count)
    if edges.offsets is not None or (d == 3 and sighted.any()):
        poses = pose_columns(sensors.reshape(-1, d + 1, d + 1))
        yield from _lines(_tag("offset", d, "o", False), [range(len(poses))], poses)
    yield from vertices
    yield from (f"FIX {ids[node]}" for node in graph.fixed)
    false = set(rejected.tolist())
    yield from (REJECTED * (e in false) + line for e, line in enumerate(records))
    yield from (f"EQUIV {ids[i]} {ids[j]}" for i, j in graph.same)


def _records(
    graph: PoseGraph, ids: np.ndarray, chosen: np.ndarray, sensor_ids: np.ndarray
) -> Iterator[str]:
    """A line for each of these edges, from the graph's arrays."""
    edges, d = graph.edges.take(chosen), graph.dimension
    shifted = (edges.filled("offsets") != np.eye(d + 1)).any(axis=(1, 2, 3))
    traits = edges.source == WORLD, edges.target >= graph.pose_count, edges.filled("positional")
    forms = np.column_stack([*traits, shifted]) @ [1, 2, 4, 8]
    information = edges.information_or_weights(info.CONVENTIONS[graph.weights][d])
    records = {}
    for form in np.unique(forms).tolist():
        rows = np.flatnonzero(forms == form)
        tag = _edge_tag(d, *(bool(form >> bit & 1) for bit in range(4)))
        record = RECORDS[tag]
        named = [ids[edges.target[rows]]]
        if record.role == "edge":
            named.insert(0, ids[edges.source[rows]])
        named += [sensor_ids[rows, "ab".index(end)] for end in record.ids.lstrip("pl")]
        size = d if record.positional else motions.freedom(d)
        block = info.packed(info.columns(motions.freedom(d))[:size, :size])
        measured = pose_columns(edges.measurement[rows])[:, : record.values]
        records[form] = _lines(tag, named, np.hstack([measured, information[rows][:, block]]))
    return (next(records[form]) for form in forms.tolist())


def _edge_tag(d: int, prior: bool, landmark: bool, positional: bool, shifted: bool) -> str:
    role, nodes = "prior" if prior else "edge", ("" if prior else "p") + ("l" if landmark else "p")
    sensors = "b" if prior else "a" if landmark else "ab"
    with_sensors = _tag(role, d, nodes + sensors, positional)
    # In 3D g2o's own prior takes a sensor, where a dialect's does not.
    if with_sensors and (shifted or (d == 3 and prior)):
        return with_sensors
    if shifted:
        raise InputError(
            "g2o has no record for a 2D prior or position fix with a sensor offset. "
            "Write the poses as .tum or .kitti"
        )
    return _tag(role, d, nodes, positional) or with_sensors
