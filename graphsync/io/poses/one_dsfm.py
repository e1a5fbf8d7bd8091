"""1DSfM's `EGs.txt`: on each line two cameras, their relative rotation by rows, and a direction."""

import numpy as np

from graphsync.errors import notice
from graphsync.graphs.node_ids import number
from graphsync.io.poses.records.document import UNKNOWN, Document
from graphsync.io.poses.records.fields import LOOKS_NUMERIC, fields_of, parse_rows
from graphsync.problems.poses.graph.edges import Edges, joined
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind, all_of
from graphsync.problems.poses.graph.lie_group import homogeneous
from graphsync.problems.poses.graph.validation import rigid

# After its two ids, a line has the nine entries of a rotation and the three of a direction.
VALUES = 12
# How many lines of titles and headers may stand above the numbers.
PREAMBLE = 10


def is_one_dsfm(document: Document) -> bool:
    """Whether the file has no tags, and one of its first lines has this format's numbers."""
    if document.has_records():
        return False
    rows = np.flatnonzero(document.codes == UNKNOWN)[:PREAMBLE].tolist()
    lines = [fields_of(document.lines[row]) for row in rows]
    return any(len(fields) == 2 + VALUES and LOOKS_NUMERIC.match(fields[0]) for fields in lines)


def to_graph(documents: list[Document], convention: str) -> PoseGraph:
    """A graph of rotations alone: every translation and its weight are zero."""
    tables = [
        parse_rows(document.name, document.lines, document.rows_of_numbers(), "", 2, VALUES, 0)
        for document in documents
    ]
    nodes, index = number(np.concatenate([table.ids for table in tables]).ravel())
    pieces = np.split(index.reshape(-1, 2), np.cumsum([len(table) for table in tables]))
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
