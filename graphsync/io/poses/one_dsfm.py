"""1DSfM's `EGs.txt`: two cameras, their relative rotation by rows, and a direction."""

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.node_ids import number
from graphsync.io.poses.fields import fields_of, parse_table
from graphsync.io.poses.records import LOOKS_NUMERIC, UNKNOWN, Document
from graphsync.problems.poses.graph.edges import Edges, joined
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind, all_of
from graphsync.problems.poses.graph.lie_group import homogeneous
from graphsync.problems.poses.graph.validation import rigid

# Two ids, nine entries of a rotation, three of a direction.
FIELDS = 14
# How many lines of titles and headers may stand above the numbers.
PREAMBLE = 10


def first_row(document: Document) -> int | None:
    """Where the measurements start, if the file is in this format."""
    if (document.codes >= 0).any():
        return None
    for row in np.flatnonzero(document.codes == UNKNOWN)[:PREAMBLE].tolist():
        fields = fields_of(document.lines[row])
        if len(fields) == FIELDS and LOOKS_NUMERIC.match(fields[0]):
            return row
    return None


def to_graph(documents: list[Document], convention: str) -> PoseGraph:
    """A graph of rotations alone: every translation and its weight are zero."""
    tables = []
    for document in documents:
        rows = np.flatnonzero(document.codes == UNKNOWN)
        while not LOOKS_NUMERIC.match(fields_of(document.lines[rows[0]])[0]):
            notice(f"{document.name}, line {rows[0] + 1}: skipped as a title")
            rows = rows[1:]
        tables.append(parse_table(document.name, document.lines, rows, "", 2, FIELDS - 2, 0))
    nodes, index = number(np.concatenate([table.ids for table in tables]).ravel())
    pieces = np.split(index.reshape(-1, 2), np.cumsum([len(table.rows) for table in tables]))
    parts = []
    for table, ends in zip(tables, pieces):
        count = len(ends)
        poses = homogeneous(table.values[:, :9].reshape(-1, 3, 3), np.zeros((count, 3)))
        measurement = rigid(poses, "measurement", table.place)
        source, target = ends.T.copy()
        kind = all_of(Kind.POSE, count)
        parts.append(Edges(source, target, measurement, np.ones(count), np.zeros(count), kind))
    notice(
        f"{documents[0].name}: 1DSfM gives directions with no length, so only the rotations are "
        "used, and every position in the answer is zero"
    )
    return PoseGraph(nodes, len(nodes), joined(parts), convention)
