"""Reading g2o and its kin: the tables of some files, checked and joined into one pose graph."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import Labels, chosen, number
from graphsync.io.poses.fields import Table
from graphsync.io.poses.measurements import guess_uncertainty, measurements, table_poses
from graphsync.io.poses.records import (
    LOOKS_NUMERIC,
    RECORDS,
    Document,
    Record,
    describe,
    refuse_other_problems,
    tell_of_unknown,
)
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group as motions
from graphsync.problems.poses.graph.edges import WORLD, Edges, joined
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import all_of
from graphsync.problems.poses.graph.validation import both_kinds, tell_of_singular_blocks
from graphsync.tables.limits import check_limit

# Two spellings of one vertex or offset may differ by this much, for their size, in six digits.
PRINTED = 1e-5


@dataclass
class Part:
    """The lines of one tag in one file. `index` numbers the nodes that they name."""

    file: int
    tag: str
    table: Table
    index: np.ndarray

    @property
    def record(self) -> Record:
        return RECORDS[self.tag]


def to_graph(documents: list[Document], convention: str, uncertainty: str | None) -> PoseGraph:
    parts = _parts(documents)
    measured = [part for part in parts if part.record.role in ("edge", "prior")]
    if not measured:
        raise _nothing_measured(documents, parts)
    skipped = sum(map(tell_of_unknown, documents))
    d = _dimension(parts)
    nodes, pose_count = _number_nodes(parts)
    check_limit("NODES", len(nodes), documents[0].name)
    check_limit("EDGES", sum(len(part.index) for part in measured), documents[0].name)
    estimate = _estimate(parts, len(nodes), d)

    sensors, tables = _sensors(parts), []
    for file in range(len(documents)):
        own = {part.tag: part.table for part in parts if part.file == file}
        guess = uncertainty or guess_uncertainty(own)
        for part in (part for part in measured if part.file == file):
            meaning = guess if part.record.legacy else uncertainty or "information"
            tables.append(_edges(part, sensors, own.get("VERTEX_PLANE"), meaning, convention))
    edges = joined(tables)
    if len(measured) > 1:  # back into the order of the lines
        files = np.repeat([part.file for part in measured], [len(part.index) for part in measured])
        edges = edges.take(np.lexsort([np.concatenate([p.table.rows for p in measured]), files]))
    _tell_of_readings(measured)
    tell_of_singular_blocks(edges)
    if nodes[pose_count:] and isinstance(nodes[-1], str):
        notice(
            f"{documents[0].name}: some ids name both a pose and a landmark, so the landmarks were "
            f"taken to be numbered apart, and are called {nodes[pose_count]!r} and so on"
        )
    fixed, same = dict(_fixed(parts, estimate)), _same(parts, edges)
    return PoseGraph(
        nodes, pose_count, edges, convention, fixed, same, estimate, (), uncertainty, skipped
    )


def vertices(document: Document) -> tuple[Labels, int, np.ndarray]:
    """A file's vertices: their ids (poses first), how many are poses, and their estimates."""
    parts = [part for part in _parts([document]) if part.record.role == "vertex"]
    if not parts:
        raise InputError(f"{document.name} has no vertices. Name a file that holds the poses")
    nodes, pose_count = _number_nodes(parts)
    estimate = _estimate(parts, len(nodes), _dimension(parts))
    assert estimate is not None
    return nodes, pose_count, estimate


def landmark_name(id: int) -> str:
    """A landmark's label where landmarks are numbered apart from poses, as GTSAM prints it."""
    return f"l{id}"


def _parts(documents: list[Document]) -> list[Part]:
    for document in documents:
        refuse_other_problems(document)
    return [
        Part(file, tag, table, np.empty(0, int))
        for file, document in enumerate(documents)
        for tag, table in document.tables().items()
        if len(table.rows) and RECORDS[tag].role != "switch"
    ]


def _nothing_measured(documents: list[Document], parts: list[Part]) -> InputError:
    names = ", ".join(document.name for document in documents)
    if not parts and all(LOOKS_NUMERIC.match(tag) for each in documents for tag in each.unknown()):
        return InputError(
            f"{names}: no line starts with a tag such as EDGE_SE2, so this is not a pose graph. "
            "If it is a trajectory, name the file that holds the measurements"
        )
    count = sum(len(part.table.rows) for part in parts if part.record.role == "vertex")
    unknown = describe(kind for document in documents for kind in document.unknown().items())
    skipped = f" Not known: {unknown}." if unknown else ""
    return InputError(
        f"{names}: {count} vertices and no edges, so there is nothing to optimize.{skipped} "
        "Export the graph with its measurements (EDGE_SE2 or EDGE_SE3:QUAT records), "
        "or name the file that holds them too"
    )


def _dimension(parts: list[Part]) -> int:
    first: dict[int, Part] = {}
    for part in sorted(parts, key=lambda part: (part.file, part.table.rows[0])):
        # Some tools declare a 3D sensor in every file.
        if part.record.dimension and part.record.role != "offset":
            first.setdefault(part.record.dimension, part)
    (d, one), *others = first.items()
    for other_d, other in others:
        raise InputError(
            f"{other.table.place(0)}: {other.tag} is {other_d}D, but {one.tag} "
            f"({one.table.place(0)}) is {d}D. Keep 2D and 3D graphs in separate files and runs"
        )
    return d


def _number_nodes(parts: list[Part]) -> tuple[Labels, int]:
    """Set each part's `index`. Returns the ids, poses before landmarks, and the count of poses."""
    letters = [part.record.ids.rstrip("absof") for part in parts]
    named = [part.table.ids[:, : len(some)].ravel() for part, some in zip(parts, letters)]
    ids, index = number(np.concatenate(named))
    pose, landmark = np.zeros((2, len(ids)), bool)
    pieces = np.split(index, np.cumsum([len(piece) for piece in named]))
    for part, some, piece in zip(parts, letters, pieces):
        part.index = piece.reshape(len(part.table.rows), len(some))
        if part.record.role not in ("prior", "fix"):  # those only use the nodes that others declare
            for column, letter in zip(part.index.T, some):
                (pose if letter == "p" else landmark)[column] = True
    for part, some in zip(parts, letters):
        if part.record.role in ("prior", "fix"):
            column = part.index[:, 0]
            if not (known := (pose | landmark)[column]).all():
                row = int(known.argmin())
                raise InputError(
                    f"{part.table.place(row)}: {part.tag} names id {ids[column[row]]}, which no "
                    "vertex or edge has. Correct the id, or remove the line"
                )
            if part.record.role == "prior" and some == "p" and not pose[column].all():
                row = int(pose[column].argmin())
                raise InputError(both_kinds(part.table.place(row), ids[column[row]]))
    if not landmark.any():
        return ids, len(ids)
    as_pose, as_landmark = np.cumsum(pose) - 1, pose.sum() + np.cumsum(landmark) - 1
    # RTAB-Map puts a landmark's prior on a pose, and FIX may name either kind.
    new = {"p": np.where(pose, as_pose, as_landmark), "l": np.where(landmark, as_landmark, as_pose)}
    for part, some in zip(parts, letters):
        for column, letter in zip(part.index.T, some):
            column[:] = new[letter][column]
    poses, landmarks = (chosen(ids, np.flatnonzero(kind)) for kind in (pose, landmark))
    if (pose & landmark).any():
        landmarks = tuple(map(landmark_name, landmarks))  # type: ignore[arg-type]
    return poses + landmarks, len(poses)


def _check_repeats(part: Part, rows: np.ndarray, poses: np.ndarray, earlier: np.ndarray) -> None:
    """Refuse the `poses` at these rows if they differ from others that their ids were given."""
    differ = (np.abs(poses - earlier) > PRINTED * (1 + np.abs(earlier))).any(axis=(1, 2))
    if differ.any():
        row = rows[differ.argmax()]
        raise InputError(
            f"{part.table.place(row)}: {part.tag} {part.table.ids[row, 0]} is declared twice, with "
            "different values. If they belong to two robots or runs, give each its own ids "
            "(GTSAM's writeG2o drops the letters of its keys); otherwise remove one"
        )


def _sensors(parts: list[Part]) -> dict[tuple[int | None, int, int], np.ndarray]:
    """Offsets by (file, dimension, id), and with None for a file that declares none of its own."""
    sensors: dict[tuple[int | None, int, int], np.ndarray] = {}
    for part in parts:
        if part.record.role == "offset":
            d, table = part.record.dimension, part.table
            poses, ids = table_poses(table, table.values, d), table.ids[:, 0].tolist()
            first = [sensors.setdefault((part.file, d, id), pose) for id, pose in zip(ids, poses)]
            _check_repeats(part, np.arange(len(ids)), poses, np.array(first))
            for id, pose in zip(ids, poses):
                sensors.setdefault((None, d, id), pose)
    return sensors


def _offsets(part: Part, sensors: dict) -> np.ndarray | None:
    d, count = part.record.dimension, len(part.index)
    if not part.record.ids.endswith(("a", "b")):
        return None
    offsets = motions.identities(2 * count, d).reshape(count, 2, d + 1, d + 1)
    for column, letter in enumerate(part.record.ids):
        if letter in "ab":
            ids, index = number(part.table.ids[:, column])
            poses = [sensors.get((part.file, d, id), sensors.get((None, d, id))) for id in ids]
            for k, id in enumerate(ids):
                if poses[k] is None:
                    raise InputError(
                        f"{part.table.place(int(np.argmax(index == k)))}: {part.tag} uses the "
                        f"sensor offset {id}, which no PARAMS_SE{d}OFFSET record declares. Add "
                        f"one; for no offset, 'PARAMS_SE{d}OFFSET {id} "
                        f"{'0 0 0' if d == 2 else '0 0 0 0 0 0 1'}'"
                    )
            offsets[:, "ab".index(letter)] = np.array(poses)[index]
    return offsets if (offsets != np.eye(d + 1)).any() else None


def _edges(
    part: Part, sensors: dict, planes: Table | None, uncertainty: str, convention: str
) -> Edges:
    record, table, count, seen = part.record, part.table, len(part.index), None
    if planes is not None and record.form == "plane":
        by_id = dict(zip(planes.ids[:, 0].tolist(), planes.values[:, :4]))
        seen = np.array([by_id[id] for id in table.ids[:, 1].tolist()])
    poses, information = measurements(record, table, uncertainty, convention, seen)
    return Edges(
        np.full(count, WORLD) if record.role == "prior" else part.index[:, 0].copy(),
        part.index[:, -1].copy(),
        poses,
        *info.to_weights(information, record.dimension, convention, table.place),
        all_of(record.kind, count),
        information,
        _offsets(part, sensors),
    )


def _same(parts: list[Part], edges: Edges) -> tuple[tuple[int, int], ...]:
    """The pairs that EQUIV makes one pose: those with no edge to say how they differ."""
    listed = [part for part in parts if part.record.role == "same"]
    if not listed:
        return ()
    pairs = [(i, j) for part in listed for i, j in part.index.tolist()]
    linked = set(zip(edges.source.tolist(), edges.target.tolist()))
    same = tuple(pair for pair in pairs if pair not in linked and pair[::-1] not in linked)
    if len(same) < len(pairs):
        notice(
            f"{listed[0].table.place(0)}: {len(pairs) - len(same)} EQUIV records mark edges that "
            "TORO may contract to save time. Those edges keep their transforms and their weights"
        )
    return same


def _tell_of_readings(measured: list[Part]) -> None:
    for part in measured:
        if part.record.information and part.table.values.shape[1] == part.record.values:
            notice(f"{part.table.place(0)}: {part.tag} has no information; the identity is used")
            break
    for part in measured:
        if "s" in part.record.ids:
            notice(
                f"{part.table.place(0)}: switchable edges are read as ordinary ones. "
                "robust=True (--robust) rejects those that are false"
            )
            break


def _estimate(parts: list[Part], count: int, d: int) -> np.ndarray | None:
    listed = [part for part in parts if part.record.role == "vertex"]
    if not listed:
        return None
    estimate = np.full((count, d + 1, d + 1), np.nan)
    for part in listed:
        poses = table_poses(part.table, part.table.values, d, zero_allowed=True)
        usable = ~np.isnan(poses[:, 0, 0])
        if not usable.all():
            notice(
                f"{part.table.place(int(usable.argmin()))}: {np.sum(~usable)} vertices have a zero "
                "quaternion, and so no estimate. The solver needs none"
            )
        rows = np.flatnonzero(usable)
        nodes, poses = part.index[rows, 0], poses[rows]
        if len(listed) > 1:
            _check_repeats(part, rows, poses, estimate[nodes])
        estimate[nodes[::-1]] = poses[::-1]
        if np.bincount(nodes).max(initial=0) > 1:
            _check_repeats(part, rows, poses, estimate[nodes])
    return estimate


def _fixed(parts: list[Part], estimate: np.ndarray | None) -> Iterator[tuple[int, np.ndarray]]:
    for part in parts:
        if part.record.role == "fix":
            for row, node in enumerate(part.index[:, 0].tolist()):
                if estimate is None or np.isnan(estimate[node, 0, 0]):
                    raise InputError(
                        f"{part.table.place(row)}: FIX holds id {part.table.ids[row, 0]} at its "
                        "vertex, and it has no usable one. Add the vertex, or remove the line"
                    )
                yield node, estimate[node]
