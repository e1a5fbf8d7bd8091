"""Writing g2o: the input's own lines with new vertices, or else all records from the arrays.

The order of the lines suits both g2o and GTSAM. g2o needs each vertex and offset before the edges
that use it. GTSAM's 2D reader stops, in silence, at the first line whose tag is not followed by two
numbers. So FIX lines and comments come after the last edge.
"""

import re
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from graphsync.errors import InputError, notice, printable
from graphsync.graphs.node_ids import all_numbers
from graphsync.io.poses.g2o import landmark_name
from graphsync.io.poses.g2o_records import NO_RECORD, SensorTable, edge_lines, tagged_lines
from graphsync.io.poses.pyfg import is_pyfg
from graphsync.io.poses.records.document import COMMENT, MEASURED, UNKNOWN, Document, scan
from graphsync.io.poses.records.fields import Rows, number_lines
from graphsync.io.poses.records.measurements import record_columns
from graphsync.io.poses.records.tags import RECORDS
from graphsync.io.poses.records.uncertainty import information_of
from graphsync.problems.poses.graph.graph import PoseGraph

REJECTED = "# rejected: "
# g2o keeps an id in a signed 32-bit integer, and loads no vertex with a negative one.
LARGEST_G2O_ID = 2**31 - 1
# The id of a vertex that is no landmark, in the text of a file.
OTHER_ID = re.compile(r"^VERTEX_(?!XY|TRACKXYZ)\S+[ \t]+(\d{1,20})\s", re.MULTILINE)
# Besides the legacy tags, these are unknown to g2o, and have an equivalent that it knows.
RENAMED = ("EDGE_SE3", "LANDMARK2")
# g2o ignores the offset of these records.
OFFSET_IGNORED = ("EDGE_SE2_POINTXY_OFFSET", "EDGE_SE3_XYZ_PRIOR")
# The focal lengths and the principal point that g2o gives a similarity by default.
DEFAULT_CAMERA = 1.0, 1.0, 0.0, 0.0
# The measurements that GTSAM's readG2o takes with the meaning that they have here.
GTSAM_READS = ("EDGE_SE2", "EDGE_SE3:QUAT")
# A line that GTSAM's 2D reader gets past, and the start of a line that g2o may take for a record.
GTSAM_PASSES = re.compile(r"\s*$|\s*\S+\s+[-+]?\d+\s+[-+]?\d")
LOOKS_LIKE_TAG = re.compile(r"[A-Z][A-Z\d_:]+\s")


@dataclass
class Output:
    """The lines of the file that is being written, in three runs."""

    declarations: list[str] = field(default_factory=list)
    measurements: list[str] = field(default_factory=list)
    last: list[str] = field(default_factory=list)


def g2o_lines(graph: PoseGraph, poses: np.ndarray, rejected: np.ndarray) -> list[str]:
    """The lines of a g2o file of `graph`, with each of its nodes at its row of `poses`."""
    if graph.similarity and graph.dimension == 2:
        raise InputError("g2o has no record for a 2D similarity. Write the poses as .tum or .kitti")
    ids = file_ids(graph)
    _tell_of_ids(graph, ids)
    documents = [scan(name, text) for name, text in graph.documents]
    # A graph that an earlier release pickled may have skipped records that are known today.
    lines_of_edges = sum(int(np.isin(document.codes, MEASURED).sum()) for document in documents)
    if lines_of_edges == len(graph.edges) and not is_pyfg(documents[0]):
        output = Editor(graph, ids, poses, documents).edited(rejected)
    else:
        output = _composed(graph, ids, poses, rejected)
    if graph.weights == "gtsam":
        _tell_what_gtsam_misses(output)
    return output.declarations + output.measurements + output.last


def file_ids(graph: PoseGraph) -> list[int]:
    """The id that each node has in a g2o file, where poses and landmarks are numbered together."""
    if all_numbers(graph.nodes, int | np.integer):
        return np.array(graph.nodes, object).tolist()
    pose_ids = graph.nodes[: graph.pose_count]
    if not (pose_ids and all_numbers(pose_ids, int | np.integer)):
        return list(range(len(graph.nodes)))
    ids = [int(id) for id in np.array(pose_ids, object)]
    # The files may use the next ids for vertices of other kinds, such as switches.
    others = [int(id) for _, text in graph.documents for id in OTHER_ID.findall(text)]
    first = 1 + max(ids + others)
    return ids + list(range(first, first + len(graph.nodes) - len(ids)))


def _tell_of_ids(graph: PoseGraph, ids: list[int]) -> None:
    if ids != list(graph.nodes):
        keeps_poses = ids[: graph.pose_count] == list(graph.nodes[: graph.pose_count])
        how = (
            "landmarks are numbered after the poses,"
            if keeps_poses
            else "nodes are numbered from 0"
        )
        notice(f"g2o needs a whole number for each id, so {how} in the graph's order")
    if not 0 <= min(ids) <= max(ids) <= LARGEST_G2O_ID:
        outside = min(ids) if min(ids) < 0 else max(ids)
        notice(
            f"the ids were kept, but g2o itself cannot load the file, since it reads only ids from "
            f"0 to {LARGEST_G2O_ID} and one is {outside}. GTSAM reads its own keys. For g2o, "
            "number the nodes from 0"
        )


def _vertex_lines(
    graph: PoseGraph, ids: list[int], poses: np.ndarray, pose_tag: str | None = None
) -> list[str]:
    """A line for each of the graph's nodes, in order."""
    is_planar = graph.dimension == 2
    count = graph.pose_count
    if graph.similarity:
        pose_tag = "VERTEX_SIM3:EXPMAP"
    pose_tag = pose_tag or ("VERTEX_SE2" if is_planar else "VERTEX_SE3:QUAT")
    columns = record_columns(RECORDS[pose_tag], poses[:count])
    if graph.similarity:
        columns = np.hstack([columns, np.tile(DEFAULT_CAMERA, (count, 1))])
    landmark_tag = "VERTEX_XY" if is_planar else "VERTEX_TRACKXYZ"
    return [
        *tagged_lines(pose_tag, [ids[:count]], columns),
        *tagged_lines(landmark_tag, [ids[count:]], poses[count:, :-1, -1]),
    ]


def _composed(graph: PoseGraph, ids: list[int], poses: np.ndarray, rejected: np.ndarray) -> Output:
    """The whole graph, from its arrays."""
    sensors = SensorTable(0)
    lines = edge_lines(graph, np.array(ids, object), np.arange(len(graph.edges)), sensors)
    output = Output(sensors.declarations() + _vertex_lines(graph, ids, poses))
    output.last += [f"FIX {ids[node]}" for node in graph.fixed]
    false = set(rejected.tolist())
    for e, line in enumerate(lines):
        if e in false:
            output.last.append(REJECTED + line)
        else:
            (output.last if line.startswith(NO_RECORD) else output.measurements).append(line)
    output.measurements += [f"EQUIV {ids[i]} {ids[j]}" for i, j in graph.same]
    return output


def _tell_what_gtsam_misses(output: Output) -> None:
    tags = dict.fromkeys(line.partition(" ")[0] for line in output.measurements)
    missed = [tag for tag in tags if tag.startswith("EDGE") and tag not in GTSAM_READS]
    if missed:
        notice(
            f"GTSAM's readG2o will not load this graph whole, since it skips, changes or refuses "
            f"{printable(', '.join(missed))}. To keep those measurements, use result.to_gtsam() "
            "with your own factors"
        )


class Editor:
    """Rewrites the files that a graph was read from, and changes as few lines as it can."""

    def __init__(
        self, graph: PoseGraph, ids: list[int], poses: np.ndarray, documents: list[Document]
    ) -> None:
        self.graph = graph
        self.ids = np.array(ids, object)
        self.id_of = dict(zip(graph.nodes, ids))
        self.documents = documents
        self.tables = [document.tables() for document in documents]
        self.landmarks_apart = isinstance(graph.nodes[-1], str)
        self.new_offset_ids, first_free = _offset_ids(self.tables)
        self.sensors = SensorTable(first_free)
        uses_expmap = any("EDGE_SE3:EXPMAP" in tables for tables in self.tables)
        vertices = _vertex_lines(graph, ids, poses, "VERTEX_SE3:EXPMAP" if uses_expmap else None)
        self.unwritten = dict(zip(graph.nodes, vertices))
        self.declared_offsets: set[tuple[str, ...]] = set()
        self.output = Output()

    def edited(self, rejected: np.ndarray) -> Output:
        """All the files' lines, with the edges at the indices `rejected` commented out."""
        false = np.zeros(len(self.graph.edges), bool)
        false[rejected] = True
        first_edge = 0
        for document, tables, offset_ids in zip(self.documents, self.tables, self.new_offset_ids):
            measured = np.flatnonzero(np.isin(document.codes, MEASURED))
            vertex_at: dict[int, object] = {}
            for tag, table in tables.items():
                if RECORDS[tag].role == "vertex":
                    vertex_at.update(zip(table.rows.tolist(), self._vertex_nodes(tag, table)))
                    continue
                self._respell(document.lines, tag, table, offset_ids)
                if RECORDS[tag].is_measurement:
                    edges = first_edge + np.searchsorted(measured, table.rows)
                    self._replace_misread(document.lines, tag, table.rows, edges)
            for row in measured[false[first_edge : first_edge + len(measured)]].tolist():
                document.lines[row] = REJECTED + document.lines[row]
            first_edge += len(measured)
            self._arrange(document, vertex_at)
        output = self.output
        output.declarations[:0] = self.sensors.declarations()
        output.declarations += self.unwritten.values()
        if self.graph.dimension == 2:
            _tell_where_gtsam_stops(output)
        return output

    def _vertex_nodes(self, tag: str, table: Rows) -> list[object]:
        """The node of each vertex line. A similarity keeps the camera that its line has."""
        named = table.ids[:, 0].tolist()
        if RECORDS[tag].ids == "l" and self.landmarks_apart:
            return list(map(landmark_name, named))
        cameras = table.values[:, RECORDS[tag].values :]
        if cameras.size:
            for node, camera in zip(named, number_lines(cameras)):
                if node in self.unwritten:
                    without = self.unwritten[node].rsplit(" ", len(DEFAULT_CAMERA))[0]
                    self.unwritten[node] = f"{without} {camera}"
        return named

    def _replace_misread(
        self, lines: list[str], tag: str, rows: np.ndarray, edges: np.ndarray
    ) -> None:
        """Write the measurements that g2o would skip or misread anew, from the graph's `edges`."""
        graph = self.graph
        misread = np.full(len(rows), RECORDS[tag].legacy or tag in RENAMED)
        if tag in OFFSET_IGNORED and graph.edges.offsets is not None:
            identity = np.eye(graph.dimension + 1)
            misread = (graph.edges.offsets[edges] != identity).any(axis=(1, 2, 3))
        elif RECORDS[tag].role == "prior" and RECORDS[tag].ids == "l":
            misread = graph.edges.target[edges] < graph.pose_count
        if misread.any():
            replacements = edge_lines(graph, self.ids, edges[misread], self.sensors)
            for row, line in zip(rows[misread].tolist(), replacements):
                lines[row] = line

    def _respell(self, lines: list[str], tag: str, table: Rows, offset_ids: dict[int, int]) -> None:
        """Change the fields that g2o would misread: other kinds of matrix, and clashing ids."""
        record = RECORDS[tag]
        rows = table.rows.tolist()
        uncertainty = self.graph.uncertainty or "information"
        is_bare = table.values.shape[1] == record.values
        if (
            record.is_measurement
            and not record.legacy
            and (is_bare or uncertainty != "information")
        ):
            kept = 1 + len(record.ids) + record.values
            for row, matrix in zip(rows, number_lines(information_of(record, table, uncertainty))):
                lines[row] = " ".join([*lines[row].split()[:kept], matrix])
        if tag == "FIX" and self.landmarks_apart:
            for row in rows:
                lines[row] = "FIX"
            for row, id in zip(rows, table.ids[:, 0].tolist()):
                lines[row] += f" {id if id in self.id_of else self.id_of[landmark_name(id)]}"
        for column, letter in enumerate(record.ids):
            old = table.ids[:, column].tolist()
            if letter == "l" and self.landmarks_apart:
                new = [self.id_of.get(landmark_name(id), id) for id in old]
            elif letter in "oab" and offset_ids:
                new = [offset_ids.get(id, id) for id in old]
            else:
                continue
            for row, id in zip(rows, new):
                fields = lines[row].split()
                fields[column + 1] = str(id)
                lines[row] = " ".join(fields)

    def _arrange(self, document: Document, vertex_at: dict[int, object]) -> None:
        """Put each line of a file in its run of the output."""
        output = self.output
        run = output.measurements or output.declarations
        for row, (line, code) in enumerate(zip(document.lines, document.codes.tolist())):
            if row in vertex_at:
                run = output.declarations
                if vertex_at[row] in self.unwritten:
                    run.append(self.unwritten.pop(vertex_at[row]))
                continue
            if self._goes_last(line, code):
                output.last.append(line)
                continue
            # Comments, and data such as laser scans, stay behind the line that they follow.
            if code >= 0 or line.startswith(("EDGE", "VERTEX")):
                declares = line.startswith(("VERTEX", "PARAMS"))
                run = output.declarations if declares else output.measurements
            if code >= 0 and line.startswith("PARAMS"):
                if (offset := tuple(line.split()[:2])) in self.declared_offsets:
                    continue
                self.declared_offsets.add(offset)
            run.append(line)

    def _goes_last(self, line: str, code: int) -> bool:
        if line.startswith(("FIX ", REJECTED)):
            return True
        is_text = code == COMMENT or (code == UNKNOWN and not LOOKS_LIKE_TAG.match(line))
        return is_text and self.graph.dimension == 2 and bool(line.strip())


def _tell_where_gtsam_stops(output: Output) -> None:
    """An unknown record must stay behind the line that it belongs to, even if it stops GTSAM."""
    for line in output.declarations + output.measurements[:-1]:
        if not GTSAM_PASSES.match(line):
            notice(
                f"GTSAM's readG2o will stop at the first {line.split()[0][:40]} line, and read no "
                "edge after it. For GTSAM, remove those lines"
            )
            return


def _offset_ids(tables: list[dict[str, Rows]]) -> tuple[list[dict[int, int]], int]:
    """For each file, new ids for its offsets that clash with an earlier file's; and a free id."""
    listed = [
        (file, id, (tag, *values))
        for file, own in enumerate(tables)
        for tag, table in own.items()
        if RECORDS[tag].role == "offset"
        for id, values in zip(table.ids[:, 0].tolist(), table.values.tolist())
    ]
    fresh = count(1 + max((id for _, id, _ in listed), default=-1))
    first: dict[int, tuple[int, object]] = {}
    renumbered: list[dict[int, int]] = [{} for _ in tables]
    for file, id, pose in listed:
        owner, earlier = first.setdefault(id, (file, pose))
        if owner != file and earlier != pose:
            renumbered[file][id] = next(fresh)
    return renumbered, next(fresh)
