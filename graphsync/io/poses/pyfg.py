"""PyFactorGraph's text format (PyFG), which CORA reads: poses, landmarks and ranges.

A line has a tag like g2o's, then a time, then the names of its nodes, such as A0 for the first pose
of robot A and L3 for a landmark. A measurement follows, with the upper triangle of its covariance.
The vertices of landmarks have no time. In the public data sets the vertices are the ground truth.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.io.poses.records.document import COMMENT, Document, describe, scan
from graphsync.io.poses.records.fields import (
    LOOKS_NUMERIC,
    Rows,
    fields_of,
    number_lines,
    parse_rows,
    real_number,
)
from graphsync.io.poses.records.measurements import differ, measurements, pose_columns, record_poses
from graphsync.io.poses.records.tags import Record
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.edges import WORLD, Edges, joined
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind, all_of
from graphsync.problems.poses.graph.validation import (
    LARGEST_WEIGHT,
    both_kinds,
    range_edges,
    refuse,
)
from graphsync.tables.limits import check_limit

# In `ids`, n is a node of either kind. The covariances are on true angles.
RECORDS = {
    "VERTEX_SE2": Record("vertex", 2, "p", 3),
    "VERTEX_SE3:QUAT": Record("vertex", 3, "p", 7),
    "VERTEX_XY": Record("vertex", 2, "l", 2),
    "VERTEX_XYZ": Record("vertex", 3, "l", 3),
    "VERTEX_SE2:PRIOR": Record("prior", 2, "p", 3, 6),
    "VERTEX_SE3:QUAT:PRIOR": Record("prior", 3, "p", 7, 21),
    "VERTEX_XY:PRIOR": Record("prior", 2, "n", 2, 3),
    "VERTEX_XYZ:PRIOR": Record("prior", 3, "n", 3, 6),
    "EDGE_SE2": Record("edge", 2, "pp", 3, 6),
    "EDGE_SE3:QUAT": Record("edge", 3, "pp", 7, 21),
    "EDGE_SE2_XY": Record("edge", 2, "pl", 2, 3),
    "EDGE_SE3_XYZ": Record("edge", 3, "pl", 3, 6),
    "EDGE_RANGE": Record("edge", 0, "nn", 1, 1),
}
UNTIMED = ("VERTEX_XY", "VERTEX_XYZ")

# The start of a line in this format: a tag, its time, and a name. So many lines are searched.
OPENING = re.compile(r"((VERTEX|EDGE)\S* [-+.\de]+|VERTEX_XYZ?) [a-z_]+\d+ [-+.\w]", re.IGNORECASE)
SEARCHED_LINES = 20
# A name as the robot's letters and the pose's number.
NUMBERED = re.compile(r"(\D*)(\d{1,18})")


class Section(NamedTuple):
    """The lines of one tag in one file: their numbers, and the names in each of them."""

    file: int
    tag: str
    table: Rows
    names: list[list[str]]

    @property
    def record(self) -> Record:
        return RECORDS[self.tag]


def is_pyfg(document: Document) -> bool:
    """Whether one of the first lines has a name where g2o has a number."""
    rows = np.flatnonzero(document.codes != COMMENT)[:SEARCHED_LINES].tolist()
    return any(OPENING.match(" ".join(fields_of(document.lines[row]))) for row in rows)


def to_graph(documents: list[Document], convention: str, uncertainty: str | None) -> PoseGraph:
    """One graph from these files. Its nodes are sorted by their letters, then by their numbers."""
    sections: list[Section] = []
    skipped = 0
    for file, document in enumerate(documents):
        own, unknown = _sections(file, document)
        sections += own
        skipped += unknown
    measured = [section for section in sections if section.record.role != "vertex"]
    if not measured:
        raise InputError(
            f"{documents[0].name} has vertices and no edges, so there is nothing to optimize. "
            "Export the graph with its measurements"
        )
    d = _dimension(sections)
    nodes, pose_count = _nodes(sections)
    check_limit("NODES", len(nodes), documents[0].name)
    check_limit("EDGES", sum(len(section.names) for section in measured), documents[0].name)
    index = {node: k for k, node in enumerate(nodes)}

    meaning = uncertainty or "covariance"
    edges = joined([_edges(section, index, d, meaning, convention) for section in measured])
    files = np.concatenate([np.full(len(section.names), section.file) for section in measured])
    rows = np.concatenate([section.table.rows for section in measured])
    edges = edges.take(np.lexsort([rows, files]))
    return PoseGraph(
        nodes,
        pose_count,
        edges,
        convention,
        estimate=_estimate(sections, index, d),
        uncertainty=uncertainty,
        skipped=skipped,
        certain=_odometry(nodes, edges),
    )


def vertices(document: Document) -> dict[Hashable, np.ndarray]:
    """The pose, or for a landmark the position, at each vertex of a file."""
    found: dict[Hashable, np.ndarray] = {}
    for section in _sections(0, document)[0]:
        if section.record.role == "vertex":
            poses = record_poses(section.record, section.table)
            values = poses if section.record.ids == "p" else poses[:, :-1, -1]
            found.update(zip((name for (name,) in section.names), values))
    return found


def _sections(file: int, document: Document) -> tuple[list[Section], int]:
    """The sections of a file, and the number of its measurements whose tags are not known."""
    rows: dict[str, list[int]] = defaultdict(list)
    names: dict[str, list[list[str]]] = defaultdict(list)
    unknown: dict[str, list[int]] = defaultdict(list)
    numbers = list(document.lines)  # Each line, without its time and its names.
    for row in np.flatnonzero(document.codes != COMMENT).tolist():
        tag, *fields = fields_of(document.lines[row])
        tag = tag.upper()
        place = f"{document.name}, line {row + 1}"
        if tag not in RECORDS:
            if LOOKS_NUMERIC.match(tag) and rows:
                raise InputError(
                    f"{place}: the line starts with a number, not with a tag such as EDGE_RANGE. "
                    "Put each record on one line"
                )
            unknown[tag].append(row)
            continue
        first = int(tag not in UNTIMED)
        last = first + len(RECORDS[tag].ids)
        named = fields[first:last]
        if len(fields) <= last or any(map(LOOKS_NUMERIC.match, named)):
            raise InputError(
                f"{place}: in PyFG, {tag} needs {'a time, ' * first}{last - first} names such as "
                "A0, and then its numbers. Complete or remove the line; is the file cut off?"
            )
        if first:
            real_number(fields[0], place)
        rows[tag].append(row)
        names[tag].append(named)
        numbers[row] = " ".join([tag, *fields[last:]])
    if unknown:
        notice(
            f"{document.name}: skipped {describe(unknown.items())}, as no known record of PyFG. "
            "The answer and its certificate do not cover them"
        )
    sections = []
    for tag, own in rows.items():
        record = RECORDS[tag]
        table = parse_rows(
            document.name, numbers, np.array(own), tag, 0, record.values, record.information
        )
        if table.values.shape[1] < record.values + record.information:
            raise InputError(f"{table.place(0)}: {tag} has no covariance. Complete the line")
        sections.append(Section(file, tag, table, names[tag]))
    return sections, sum(len(own) for tag, own in unknown.items() if tag.startswith("EDGE"))


def _dimension(sections: list[Section]) -> int:
    spatial = [section for section in sections if section.record.dimension]
    if not spatial:
        raise InputError(
            f"{sections[0].table.name} has only ranges, which do not say whether it is 2D or 3D. "
            "Add its vertices"
        )
    for other in spatial:
        if other.record.dimension != spatial[0].record.dimension:
            raise InputError(
                f"{other.table.place(0)}: {other.tag} and {spatial[0].tag} differ in dimension. "
                "Keep 2D and 3D graphs in separate files and runs"
            )
    return spatial[0].record.dimension


def _robot_and_number(name: str) -> tuple[str, int]:
    parts = NUMBERED.fullmatch(name)
    return (parts[1], int(parts[2])) if parts else (name, -1)


def _nodes(sections: list[Section]) -> tuple[tuple[str, ...], int]:
    """The names of the poses and then of the landmarks, and the number of poses.

    A node that no record shows to be a pose is a landmark.
    """
    named: dict[str, set[str]] = {"p": set(), "l": set(), "n": set()}
    declared: set[str] = set()
    for section in sections:
        for letter, column in zip(section.record.ids, zip(*section.names)):
            named[letter].update(column)
            if section.record.role != "prior":
                declared.update(column)
    for section in sections:
        if section.record.role == "prior":
            section.table.refuse(
                np.array([name not in declared for (name,) in section.names]),
                "the prior names a node that no vertex or edge has. Correct the name, or remove "
                "the line",
            )
    for section in sections:
        if section.record.ids.endswith("l"):
            for row, names in enumerate(section.names):
                if names[-1] in named["p"]:
                    raise InputError(both_kinds(section.table.place(row), names[-1]))
    poses = sorted(sorted(named["p"]), key=_robot_and_number)
    landmarks = sorted(sorted((named["l"] | named["n"]) - named["p"]), key=_robot_and_number)
    return (*poses, *landmarks), len(poses)


def _edges(
    section: Section, index: dict[str, int], d: int, uncertainty: str, convention: str
) -> Edges:
    record = section.record
    table = section.table
    count = len(section.names)
    target = np.array([index[names[-1]] for names in section.names])
    source = np.full(count, WORLD)
    if record.role == "edge":
        source = np.array([index[names[0]] for names in section.names])
    if section.tag == "EDGE_RANGE":
        distances, spread = table.values.T
        if uncertainty == "covariance":
            cause = "the variance of the range is not positive. Correct or remove the line"
            refuse(spread < 1 / LARGEST_WEIGHT, table.place, cause)
        power = {"covariance": -1, "information": 1, "sqrt": 2}[uncertainty]
        weights = spread.clip(-LARGEST_WEIGHT, 2 * LARGEST_WEIGHT) ** power
        return range_edges((source, target), distances, weights, d, table.place)
    poses, information = measurements(record, table, uncertainty, convention)
    information = information * info.angle_scale(d, convention)
    kappa, tau = info.to_weights(information, d, convention, table.place)
    return Edges(source, target, poses, kappa, tau, all_of(record.kind, count), information)


def _estimate(sections: list[Section], index: dict[str, int], d: int) -> np.ndarray | None:
    listed = [section for section in sections if section.record.role == "vertex"]
    if not listed:
        return None
    estimate = np.full((len(index), d + 1, d + 1), np.nan)
    for section in listed:
        nodes = [index[name] for (name,) in section.names]
        poses = record_poses(section.record, section.table)
        clashes = differ(poses, estimate[nodes])
        estimate[nodes[::-1]] = poses[::-1]  # Reversed, so that the first of any repeats stays.
        section.table.refuse(
            clashes | differ(poses, estimate[nodes]),
            "the vertex is declared twice, with different values. If they belong to two robots or "
            "runs, give each its own letter; otherwise remove one",
        )
    return estimate


def _odometry(nodes: tuple[str, ...], edges: Edges) -> np.ndarray:
    """Which edges are relative poses between consecutive poses of one robot."""
    robots, numbers = map(np.array, zip(*map(_robot_and_number, nodes)))
    same_robot = robots[edges.source] == robots[edges.target]
    consecutive = np.abs(numbers[edges.source] - numbers[edges.target]) == 1
    return same_robot & consecutive & (edges.kind == Kind.POSE) & ~edges.absolute


def pyfg_lines(graph: PoseGraph, poses: np.ndarray, rejected: np.ndarray) -> Iterator[str]:
    """The files that the graph was read from, with these poses at their vertices.

    Rejected measurements are left out, since PyFG's readers have no comments.
    """
    documents = [scan(name, text) for name, text in graph.documents]
    if not documents or not is_pyfg(documents[0]):
        raise InputError(
            "only a graph that was read from PyFG files, and not changed, can be written as PyFG. "
            "Write this one as .g2o, .tum or .kitti"
        )
    count = graph.pose_count
    values = [*number_lines(pose_columns(poses[:count])), *number_lines(poses[count:, :-1, -1])]
    value_of = dict(zip(graph.nodes, values))
    false = set(rejected.tolist())
    edge = 0
    for document in documents:
        for line in document.lines:
            tag, *fields = fields_of(line) or [""]
            record = RECORDS.get(tag := tag.upper())
            if record is None:
                yield line
            elif record.role == "vertex":
                opening = fields[: 1 + (tag not in UNTIMED)]
                yield " ".join([tag, *opening, value_of[opening[-1]]])
            else:
                if edge not in false:
                    yield " ".join([tag, *fields])
                edge += 1
