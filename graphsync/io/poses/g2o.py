"""Reading g2o and its relatives: the tables of some files, checked and joined into a pose graph."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.graphs.node_ids import Labels, chosen, number
from graphsync.io.poses.records.document import (
    Document,
    describe,
    refuse_other_similarities,
    tell_of_unknown,
)
from graphsync.io.poses.records.fields import LOOKS_NUMERIC, Rows
from graphsync.io.poses.records.measurements import differ, measurements, record_poses
from graphsync.io.poses.records.tags import RECORDS, Record, RecordLayout
from graphsync.io.poses.records.uncertainty import guess_uncertainty
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph import lie_group
from graphsync.problems.poses.graph.edges import WORLD, Edges, joined
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.kinds import Kind, all_of
from graphsync.problems.poses.graph.validation import (
    both_kinds,
    similarity_edges,
    tell_of_singular_blocks,
)
from graphsync.tables.limits import check_limit

# The sensors' poses by (file, dimension, id). Under the file None is the first of any file.
Sensors = dict[tuple[int | None, int, int], np.ndarray]


@dataclass
class Section:
    """The lines of one tag in one file. `index` has the nodes that each line names."""

    file: int
    tag: str
    table: Rows
    index: np.ndarray

    @property
    def record(self) -> Record:
        return RECORDS[self.tag]


def to_graph(documents: list[Document], convention: str, uncertainty: str | None) -> PoseGraph:
    """One graph from these files, with its edges in the order of their lines."""
    sections = _sections(documents)
    measured = [section for section in sections if section.record.is_measurement]
    if not measured:
        raise _nothing_measured(documents, sections)
    skipped = sum(map(tell_of_unknown, documents))
    d = _dimension(sections)
    nodes, pose_count = _number_nodes(sections)
    check_limit("NODES", len(nodes), documents[0].name)
    check_limit("EDGES", sum(len(section.table) for section in measured), documents[0].name)
    estimate = _estimate(sections, len(nodes), d)

    sensors = _sensors(sections)
    tables = []
    for file in range(len(documents)):
        own = {section.tag: section.table for section in sections if section.file == file}
        guess = uncertainty or guess_uncertainty(own)
        planes = own.get("VERTEX_PLANE")
        for section in (section for section in measured if section.file == file):
            meaning = guess if section.record.legacy else uncertainty or "information"
            tables.append(_edges(section, sensors, planes, meaning, convention))
    edges = joined(tables)
    if len(measured) > 1:
        files = np.concatenate([np.full(len(section.table), section.file) for section in measured])
        rows = np.concatenate([section.table.rows for section in measured])
        edges = edges.take(np.lexsort([rows, files]))

    _tell_of_readings(measured)
    tell_of_singular_blocks(edges)
    if isinstance(nodes[-1], str):
        notice(
            f"{documents[0].name}: some ids name both a pose and a landmark, so the landmarks were "
            f"taken to be numbered apart, and are called {nodes[pose_count]!r} and so on"
        )
    return PoseGraph(
        nodes,
        pose_count,
        edges,
        convention,
        fixed=dict(_fixed(sections, estimate)),
        same=_same(sections, edges),
        estimate=estimate,
        uncertainty=uncertainty,
        skipped=skipped,
    )


def vertices(document: Document) -> tuple[Labels, int, np.ndarray]:
    """A file's vertices: their ids (poses first), how many are poses, and their estimates."""
    sections = [section for section in _sections([document]) if section.record.role == "vertex"]
    if not sections:
        raise InputError(f"{document.name} has no vertices. Name a file that holds the poses")
    nodes, pose_count = _number_nodes(sections)
    estimate = _estimate(sections, len(nodes), _dimension(sections))
    assert estimate is not None
    return nodes, pose_count, estimate


def landmark_name(id: object) -> str:
    """A landmark's label where landmarks are numbered apart from poses, as GTSAM prints it."""
    return f"l{id}"


def _sections(documents: list[Document]) -> list[Section]:
    for document in documents:
        refuse_other_similarities(document)
    return [
        Section(file, tag, table, np.empty(0, int))
        for file, document in enumerate(documents)
        for tag, table in document.tables().items()
        if len(table) and RECORDS[tag].role != "switch"
    ]


def _nothing_measured(documents: list[Document], sections: list[Section]) -> InputError:
    names = ", ".join(document.name for document in documents)
    unknown = [kind for document in documents for kind in document.unknown().items()]
    if not sections and all(LOOKS_NUMERIC.match(tag) for tag, _ in unknown):
        return InputError(
            f"{names}: no line starts with a tag such as EDGE_SE2, so this is not a pose graph. "
            "If it is a trajectory, name the file that holds the measurements"
        )
    count = sum(len(section.table) for section in sections if section.record.role == "vertex")
    skipped = f" Not known: {describe(unknown)}." if unknown else ""
    return InputError(
        f"{names}: {count} vertices and no edges, so there is nothing to optimize.{skipped} "
        "Export the graph with its measurements (EDGE_SE2 or EDGE_SE3:QUAT records), "
        "or name the file that holds them too"
    )


def _dimension(sections: list[Section]) -> int:
    """2 or 3. All records must agree on that, and on whether the poses have a scale."""
    # Offsets do not count, since some tools declare a 3D sensor in every file.
    spatial = [s for s in sections if s.record.dimension and s.record.role != "offset"]
    first, *others = sorted(spatial, key=lambda section: (section.file, section.table.rows[0]))
    for other in others:
        if other.record.dimension != first.record.dimension:
            raise InputError(
                f"{other.table.place(0)}: {other.tag} is {other.record.dimension}D, but "
                f"{first.tag} ({first.table.place(0)}) is {first.record.dimension}D. Keep 2D and "
                "3D graphs in separate files and runs"
            )
        if (other.record.kind == Kind.SIMILARITY) != (first.record.kind == Kind.SIMILARITY):
            raise InputError(
                f"{other.table.place(0)}: {other.tag} and {first.tag} ({first.table.place(0)}) mix "
                "similarities with records that have no scale. Keep only one kind"
            )
    return first.record.dimension


def _number_nodes(sections: list[Section]) -> tuple[Labels, int]:
    """Set each section's `index`. Returns the ids, poses before landmarks, and the pose count."""
    named = [section.table.ids[:, : len(section.record.node_ids)] for section in sections]
    ids, index = number(np.concatenate([columns.ravel() for columns in named]))
    pieces = np.split(index, np.cumsum([columns.size for columns in named]))
    is_kind = {"p": np.zeros(len(ids), bool), "l": np.zeros(len(ids), bool)}
    for section, columns, piece in zip(sections, named, pieces):
        section.index = piece.reshape(columns.shape)
        if section.record.role not in ("prior", "fix"):
            for column, letter in zip(section.index.T, section.record.node_ids):
                is_kind[letter][column] = True
    is_pose = is_kind["p"]
    is_landmark = is_kind["l"]
    for section in sections:
        if section.record.role in ("prior", "fix"):
            _check_declared(section, ids, is_pose, is_landmark)
    if not is_landmark.any():
        return ids, len(ids)

    as_pose = np.cumsum(is_pose) - 1
    as_landmark = is_pose.sum() + np.cumsum(is_landmark) - 1
    # An id that lacks the expected kind gets the other. RTAB-Map puts a landmark's prior on a pose,
    # and FIX may name either kind.
    renumbered = {
        "p": np.where(is_pose, as_pose, as_landmark),
        "l": np.where(is_landmark, as_landmark, as_pose),
    }
    for section in sections:
        for column, letter in zip(section.index.T, section.record.node_ids):
            column[:] = renumbered[letter][column]
    poses = chosen(ids, np.flatnonzero(is_pose))
    landmarks = chosen(ids, np.flatnonzero(is_landmark))
    if (is_pose & is_landmark).any():
        landmarks = tuple(map(landmark_name, landmarks))
    return poses + landmarks, len(poses)


def _check_declared(
    section: Section, ids: Labels, is_pose: np.ndarray, is_landmark: np.ndarray
) -> None:
    """A prior or a FIX may only name a node that a vertex or an edge has."""
    column = section.index[:, 0]
    if not (known := (is_pose | is_landmark)[column]).all():
        row = int(known.argmin())
        raise InputError(
            f"{section.table.place(row)}: {section.tag} names id {ids[column[row]]}, which no "
            "vertex or edge has. Correct the id, or remove the line"
        )
    needs_pose = section.record.role == "prior" and section.record.node_ids == "p"
    if needs_pose and not is_pose[column].all():
        row = int(is_pose[column].argmin())
        raise InputError(both_kinds(section.table.place(row), ids[column[row]]))


def _check_repeats(
    section: Section, rows: np.ndarray, poses: np.ndarray, earlier: np.ndarray
) -> None:
    """Refuse the `poses` at these rows if they differ from the `earlier` ones of the same ids."""
    clashes = differ(poses, earlier)
    if clashes.any():
        row = rows[clashes.argmax()]
        raise InputError(
            f"{section.table.place(row)}: {section.tag} {section.table.ids[row, 0]} is declared "
            "twice, with different values. If they belong to two robots or runs, give each its own "
            "ids (GTSAM's writeG2o drops the letters of its keys); otherwise remove one"
        )


def _sensors(sections: list[Section]) -> Sensors:
    sensors: Sensors = {}
    for section in sections:
        if section.record.role == "offset":
            d = section.record.dimension
            poses = record_poses(section.record, section.table)
            ids = section.table.ids[:, 0].tolist()
            first = [sensors.setdefault((section.file, d, id), at) for id, at in zip(ids, poses)]
            _check_repeats(section, np.arange(len(ids)), poses, np.array(first))
            for id, pose in zip(ids, poses):
                sensors.setdefault((None, d, id), pose)
    return sensors


def _offsets(section: Section, sensors: Sensors) -> np.ndarray | None:
    """The `offsets` column. A file's own declaration of an id comes before another file's."""
    d = section.record.dimension
    table = section.table
    if not section.record.ids.endswith(("a", "b")):
        return None
    offsets = lie_group.identities(2 * len(table), d).reshape(-1, 2, d + 1, d + 1)
    for column, letter in enumerate(section.record.ids):
        if letter not in "ab":
            continue
        ids, index = number(table.ids[:, column])
        poses = []
        for k, id in enumerate(ids):
            assert isinstance(id, int)
            pose = sensors.get((section.file, d, id), sensors.get((None, d, id)))
            if pose is None:
                identity = "0 0 0" if d == 2 else "0 0 0 0 0 0 1"
                raise InputError(
                    f"{table.place(int(np.argmax(index == k)))}: {section.tag} uses the sensor "
                    f"offset {id}, which no PARAMS_SE{d}OFFSET record declares. Add one; for no "
                    f"offset, 'PARAMS_SE{d}OFFSET {id} {identity}'"
                )
            poses.append(pose)
        offsets[:, "ab".index(letter)] = np.array(poses)[index]
    return offsets if (offsets != np.eye(d + 1)).any() else None


def _edges(
    section: Section, sensors: Sensors, planes: Rows | None, uncertainty: str, convention: str
) -> Edges:
    record = section.record
    table = section.table
    seen = None
    if planes is not None and record.layout is RecordLayout.PLANE:
        by_id = dict(zip(planes.ids[:, 0].tolist(), planes.values[:, :4]))
        seen = np.array([by_id[id] for id in table.ids[:, 1].tolist()])
    poses, information = measurements(record, table, uncertainty, convention, seen)
    source = np.full(len(table), WORLD) if record.role == "prior" else section.index[:, 0].copy()
    target = section.index[:, -1].copy()
    if record.kind == Kind.SIMILARITY:
        matrices = information[:, info.columns(7)]
        return similarity_edges((source, target), poses, matrices, table.place)

    kappa, tau = info.to_weights(information, record.dimension, convention, table.place)
    kind = all_of(record.kind, len(table))
    if section.tag == "EDGE_SE3_PRIOR":  # This is how g2o is given a position with a lever arm.
        ignores_rotation = ~information[:, info.columns(6)[3:]].any(axis=(1, 2))
        kind[ignores_rotation & (poses[:, :3, :3] == np.eye(3)).all(axis=(1, 2))] = Kind.POSITION
    return Edges(source, target, poses, kappa, tau, kind, information, _offsets(section, sensors))


def _same(sections: list[Section], edges: Edges) -> tuple[tuple[int, int], ...]:
    """The pairs that EQUIV makes one pose: those with no edge to say how they differ."""
    listed = [section for section in sections if section.record.role == "same"]
    if not listed:
        return ()
    pairs = [(i, j) for section in listed for i, j in section.index.tolist()]
    linked = set(zip(edges.source.tolist(), edges.target.tolist()))
    same = tuple(pair for pair in pairs if pair not in linked and pair[::-1] not in linked)
    if len(same) < len(pairs):
        notice(
            f"{listed[0].table.place(0)}: {len(pairs) - len(same)} EQUIV records mark edges that "
            "TORO may contract to save time. Those edges keep their transforms and their weights"
        )
    return same


def _tell_of_readings(measured: list[Section]) -> None:
    """Give one notice for each way in which the records were not taken quite as they stand."""
    messages: dict[str, str] = {}
    for section in measured:
        record = section.record
        place = section.table.place(0)
        if record.information and section.table.values.shape[1] == record.values:
            messages.setdefault(
                "bare", f"{place}: {section.tag} has no information; the identity is used"
            )
        if "s" in record.ids:
            messages.setdefault(
                "switchable",
                f"{place}: switchable edges are read as ordinary ones. robust=True (--robust) "
                "rejects those that are false",
            )
        if record.layout is RecordLayout.EXPMAP:
            messages.setdefault(
                "expmap",
                f"{place}: g2o measures the error of {section.tag} in the frame of the world, so "
                "its χ² changes when the whole map moves. Here the error is in the frame of the "
                "edge, as for EDGE_SE3:QUAT",
            )
    for message in messages.values():
        notice(message)


def _estimate(sections: list[Section], count: int, d: int) -> np.ndarray | None:
    """The vertices as a pose for each of `count` nodes, with NaN for a node that has none."""
    listed = [section for section in sections if section.record.role == "vertex"]
    if not listed:
        return None
    estimate = np.full((count, d + 1, d + 1), np.nan)
    for section in listed:
        poses = record_poses(section.record, section.table, zero_allowed=True)
        usable = ~np.isnan(poses[:, 0, 0])
        if not usable.all():
            notice(
                f"{section.table.place(int(usable.argmin()))}: {np.sum(~usable)} vertices have a "
                "zero quaternion, and so no estimate. The solver needs none"
            )
        rows = np.flatnonzero(usable)
        nodes = section.index[rows, 0]
        poses = poses[rows]
        if len(listed) > 1:
            _check_repeats(section, rows, poses, estimate[nodes])
        estimate[nodes[::-1]] = poses[::-1]  # Reversed, so that the first of any repeats stays.
        if np.bincount(nodes).max(initial=0) > 1:
            _check_repeats(section, rows, poses, estimate[nodes])
    return estimate


def _fixed(
    sections: list[Section], estimate: np.ndarray | None
) -> Iterator[tuple[int, np.ndarray]]:
    for section in (section for section in sections if section.record.role == "fix"):
        for row, node in enumerate(section.index[:, 0].tolist()):
            if estimate is None or np.isnan(estimate[node, 0, 0]):
                raise InputError(
                    f"{section.table.place(row)}: FIX holds id {section.table.ids[row, 0]} at its "
                    "vertex, and it has no usable one. Add the vertex, or remove the line"
                )
            yield node, estimate[node]
