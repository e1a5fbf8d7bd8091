"""Reading a pose graph from the attributes of a networkx graph.

The shape of an edge's measurement says what it is: a homogeneous matrix is a pose, a vector is the
position of a landmark, and a single number is a range. Edges whose attributes have the same shapes
form a group, and each group is checked and converted as one array.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.node_ids import Labels
from graphsync.graphs.reals import report_absent
from graphsync.problems.poses.graph.edges import WORLD, Edges, joined
from graphsync.problems.poses.graph.information import Place, check_convention
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.graph.validation import (
    Ends,
    as_offsets,
    as_points,
    as_poses,
    as_weights,
    both_kinds,
    floats,
    range_edges,
    similarity_edges,
    tell_of_singular_blocks,
    weighed,
)
from graphsync.runtime.options import check_flags

if TYPE_CHECKING:
    import networkx as nx

Shape = tuple[int, ...]

# The dimension that a pose or a position of each shape implies.
DIMENSIONS: dict[Shape | None, int] = {(3, 3): 2, (4, 4): 3, (2,): 2, (3,): 3}


class Contents(NamedTuple):
    """The fields of a `PoseGraph` that a networkx graph can hold."""

    nodes: Labels
    pose_count: int
    edges: Edges
    weights: str
    fixed: dict[int, np.ndarray]
    same: tuple[tuple[int, int], ...]
    estimate: np.ndarray | None


class Row(NamedTuple):
    """One measurement. The source of a prior is None."""

    source: Hashable
    target: Hashable
    attributes: Mapping[Any, Any]

    @property
    def place(self) -> str:
        if self.source is None:
            return f"the prior of node {self.target!r}"
        return f"edge {self.source!r} → {self.target!r}"


class Form(NamedTuple):
    """What the measurements of one group share. A shape is None if the attribute is missing."""

    measurement: Shape | None
    information: Shape | None
    offset: Shape | None
    is_prior: bool
    has_rotation_weight: bool
    has_translation_weight: bool

    @property
    def is_range(self) -> bool:
        return self.measurement == () and not self.is_prior

    @property
    def is_position(self) -> bool:
        return self.measurement in ((2,), (3,))


class Reading(NamedTuple):
    """What holds for the whole graph: the caller's choices, and the dimension."""

    convention: str
    weight: str | None
    measurement: str
    similarity: bool
    d: int


def from_digraph(
    G: "nx.DiGraph",
    weights: str | None,
    weight: str | None,
    measurement: str,
    similarity: bool | None,
) -> Contents:
    """See `PoseGraph.from_networkx`."""
    _check_directed(G)
    convention = check_convention(G.graph.get("weights", "se-sync") if weights is None else weights)
    if similarity is None:
        similarity = G.graph.get("similarity", False)
    check_flags(similarity=similarity)
    rows = [*map(Row._make, G.edges(data=True)), *_priors(G)]
    if not rows:
        raise InputError(f"the graph has {len(G)} nodes and no edges: add the measurements")
    if not any(weight in row.attributes for row in rows):
        report_absent(weight, rows[0].attributes)

    members = _groups(rows, measurement)
    groups = {form: [rows[k] for k in numbers] for form, numbers in members.items()}
    d = _dimension(G, groups, measurement)
    reading = Reading(convention, weight, measurement, bool(similarity), d)
    landmarks = _landmarks(G, groups, d)
    if landmarks and similarity:
        node = next(node for node in G if node in landmarks)
        raise InputError(f"node {node!r} is a landmark, which a graph of similarities cannot have")
    poses = [node for node in G if node not in landmarks]
    nodes = (*poses, *(node for node in G if node in landmarks))
    index: dict[Hashable, int] = {None: WORLD} | {node: k for k, node in enumerate(nodes)}

    edges = joined([Group(own, form, reading).edges(index) for form, own in groups.items()])
    if len(groups) > 1:
        edges = edges.take(np.argsort(np.concatenate(list(members.values()))))
    tell_of_singular_blocks(edges)

    estimate = None
    if estimates := _node_poses(G, "estimate", index, len(poses), reading):
        estimate = np.full((len(nodes), d + 1, d + 1), np.nan)
        estimate[list(estimates)] = list(estimates.values())
    fixed = _node_poses(G, "fixed", index, len(poses), reading)
    same = _same(G, index, len(poses))
    return Contents(nodes, len(poses), edges, convention, fixed, same, estimate)


def _check_directed(G: "nx.DiGraph") -> None:
    if not hasattr(G, "is_directed"):
        raise InputError(
            f"a {type(G).__name__} is not a pose graph: give a networkx DiGraph, or the result "
            "of read_pose_graph(path) or PoseGraph.from_arrays(...)"
        )
    if not G.is_directed():
        edge = next(iter(G.edges()), "u–v")
        raise InputError(
            f"edge {edge}: an undirected graph cannot tell u→v from v→u, and a pose measurement "
            "has a direction. Use a DiGraph or a MultiDiGraph"
        )


def _priors(G: "nx.DiGraph") -> Iterator[Row]:
    for node, priors in G.nodes(data="prior"):
        if priors is None:
            continue
        for prior in priors if isinstance(priors, list | tuple) else [priors]:
            if not isinstance(prior, Mapping):
                raise InputError(
                    f"node {node!r}: give its prior as a dictionary with the attributes of an "
                    "edge, such as {'measurement': pose, 'weight': 100}, or a list of those"
                )
            yield Row(None, node, prior)


def _shape(value: Any) -> Shape | None:
    if isinstance(value, np.ndarray):
        return value.shape
    try:
        return None if value is None else np.shape(value)
    except ValueError:  # The rows have different lengths.
        return (len(value), -1)


def _groups(rows: list[Row], measurement: str) -> dict[Form, list[int]]:
    """The numbers of the rows of each form."""
    groups = defaultdict(list)
    for k, (source, _, attributes) in enumerate(rows):
        get = attributes.get
        form = (
            _shape(get(measurement)),
            _shape(get("information")),
            _shape(get("offset")),
            source is None,
            get("rotation_weight") is not None,
            get("translation_weight") is not None,
        )
        groups[form].append(k)
    return {Form(*form): members for form, members in groups.items()}


def _dimension(G: "nx.DiGraph", groups: dict[Form, list[Row]], measurement: str) -> int:
    """2 or 3, from the measurements; or if they are all ranges, from the nodes."""
    first: dict[int, str] = {}
    for form, rows in groups.items():
        if form.measurement in DIMENSIONS:
            first.setdefault(DIMENSIONS[form.measurement], rows[0].place)
        elif not form.is_range:
            found = "is missing" if form.measurement is None else f"has shape {form.measurement}"
            raise InputError(
                f"{rows[0].place}: the attribute {measurement!r} {found}. Give a homogeneous 3×3 "
                "or 4×4 pose, the position of a landmark, or for a range one number"
            )
    if len(first) > 1:
        raise InputError(
            f"{first[2]} is 2D and {first[3]} is 3D: give all measurements in one dimension"
        )
    if first:
        return next(iter(first))
    for name in "fixed", "estimate":
        for _, value in G.nodes(data=name):
            if _shape(value) in DIMENSIONS:
                return DIMENSIONS[_shape(value)]
    raise InputError(
        f"every {measurement!r} is one number, and ranges alone do not say whether the graph is 2D "
        "or 3D. Add the poses' odometry as homogeneous matrices, or fix a node"
    )


def _landmarks(G: "nx.DiGraph", groups: dict[Form, list[Row]], d: int) -> set[Hashable]:
    """The nodes that have a position and no rotation.

    They are those that are sighted, those whose own attributes say so, and the ends of ranges that
    nothing shows to be poses.
    """
    landmarks = {node for node, flag in G.nodes(data="landmark") if flag is True}
    poses = {node for node, flag in G.nodes(data="landmark") if flag is False}
    for name in "estimate", "fixed":
        for node, value in G.nodes(data=name):
            if value is not None:
                (landmarks if _shape(value) == (d,) else poses).add(node)
    ranged: set[Hashable] = set()
    for form, rows in groups.items():
        if form.is_range:
            ranged.update(node for row in rows for node in (row.source, row.target))
        elif form.is_position and not form.is_prior:
            landmarks.update(row.target for row in rows)
    if not (landmarks or ranged):
        return landmarks
    for form, rows in groups.items():
        for row in rows:
            for node in _rotating_ends(row, form, d):
                if node in landmarks:
                    raise InputError(both_kinds(row.place, node))
                poses.add(node)
    return landmarks | (ranged - poses)


def _rotating_ends(row: Row, form: Form, d: int) -> list[Hashable]:
    """The ends of a measurement whose rotation it depends on. These must be poses."""
    ends = [row.source, row.target]
    if not form.is_range:
        target_turns = not form.is_position or (form.is_prior and form.offset is not None)
        return ends if target_turns else ends[:1]
    if form.offset is None:
        return []
    given = floats([row.attributes["offset"]], "offset", lambda _: row.place)
    arms = _offsets(given, form, d, lambda _: row.place)[0, :, :d, d]
    return [node for node, arm in zip(ends, arms) if arm.any()]


class Group:
    """Measurements of one `Form`, which can be converted together."""

    def __init__(self, rows: list[Row], form: Form, reading: Reading) -> None:
        self.rows = rows
        self.form = form
        self.reading = reading

    def place(self, row: int) -> str:
        return self.rows[row].place

    def column(self, name: str | None, default: float | None = None) -> np.ndarray:
        """One attribute of all the rows, as an array."""
        values = [row.attributes.get(name, default) for row in self.rows]
        return floats(values, str(name), self.place)

    def edges(self, index: Mapping[Hashable, int]) -> Edges:
        """The checked table, with each node at its `index`."""
        source = np.array([index[row.source] for row in self.rows], np.int64)
        target = np.array([index[row.target] for row in self.rows], np.int64)
        if self.reading.similarity:
            edges = self._similarities((source, target))
        elif self.form.is_range:
            edges = self._ranges((source, target))
        else:
            edges = self._poses_or_positions((source, target))
        if any("suspect" in row.attributes for row in self.rows):
            edges = replace(edges, suspect=self.column("suspect", False) != 0)
        return edges

    def _information(self) -> np.ndarray | None:
        if self.form.information is None:
            return None
        if len(self.form.information) != 2:
            raise InputError(
                f"{self.place(0)}: give information as a square matrix, translation first"
            )
        return self.column("information")

    def _offsets(self) -> np.ndarray | None:
        if self.form.offset is None:
            return None
        return _offsets(self.column("offset"), self.form, self.reading.d, self.place)

    def _poses_or_positions(self, ends: Ends) -> Edges:
        form = self.form
        reading = self.reading
        convert = as_points if form.is_position else as_poses
        values = self.column(reading.measurement)
        measured = convert(values, len(self.rows), reading.d, "measurement", self.place)
        information = self._information()
        fallback = self.column(reading.weight, 1.0) if information is None else None
        kappa = self.column("rotation_weight") if form.has_rotation_weight else fallback
        tau = self.column("translation_weight") if form.has_translation_weight else fallback
        edges = weighed(
            ends,
            measured,
            (kappa, tau),
            information,
            reading.convention,
            self.place,
            form.is_position,
            self._offsets(),
        )
        if form.measurement == (2,) and not form.is_prior:
            edges.kind[self.column("polar", False) != 0] = Kind.BEARING_RANGE
        return edges

    def _ranges(self, ends: Ends) -> Edges:
        form = self.form
        if form.information not in (None, (), (1,), (1, 1)):
            raise InputError(
                f"{self.place(0)}: the measurement is one number, and so a range. Give it a weight "
                "of 1/variance, and no information matrix"
            )
        if form.information is not None:
            weight = self.column("information").ravel()
        elif form.has_translation_weight:
            weight = self.column("translation_weight")
        else:
            weight = self.column(self.reading.weight, 1.0)
        distances = self.column(self.reading.measurement)
        return range_edges(ends, distances, weight, self.reading.d, self.place, self._offsets())

    def _similarities(self, ends: Ends) -> Edges:
        form = self.form
        d = self.reading.d
        count = len(self.rows)
        has_weights = form.has_rotation_weight or form.has_translation_weight
        if form.is_range or form.is_position or form.offset is not None or has_weights:
            raise InputError(
                f"{self.place(0)}: in a graph of similarities, give each measurement as a matrix "
                "[sR t; 0 1] with information or one weight, and no offset"
            )
        values = self.column(self.reading.measurement)
        measured = as_poses(values, count, d, "measurement", self.place, similarity=True)
        information = self._information()
        if information is None:
            weights = as_weights(self.column(self.reading.weight, 1.0), count, "weight", self.place)
            information = weights[:, None, None] * np.eye(freedom(d) + 1)
        return similarity_edges(ends, measured, information, self.place)


def _offsets(given: np.ndarray, form: Form, d: int, place: Place) -> np.ndarray:
    """The `offsets` column, from each row's attribute `offset`.

    A prior's sensor is on its target, and that of a sighting or a range is on its source. A
    relative pose has the same sensor on both ends. A relative pose or a range may instead have a
    pair of poses, one for each end.
    """
    on_source: np.ndarray | None = given
    on_target: np.ndarray | None = given
    if given.shape[1:] == (2, d + 1, d + 1) and not (form.is_prior or form.is_position):
        on_source = given[:, 0]
        on_target = given[:, 1]
    elif given.shape[1:] not in ((d,), (d + 1, d + 1)):
        raise InputError(f"{place(0)}: give offset as the sensor's {d}D pose or position")
    elif form.is_prior:
        on_source = None
    elif form.is_position or form.is_range:
        on_target = None
    offsets = as_offsets(on_source, on_target, len(given), d, place)
    assert offsets is not None
    return offsets


def _node_poses(
    G: "nx.DiGraph", name: str, index: Mapping[Hashable, int], pose_count: int, reading: Reading
) -> dict[int, np.ndarray]:
    """A node attribute that holds a pose, or for a landmark a position, by the node's index."""
    d = reading.d
    found: dict[int, np.ndarray] = {}
    given = {node: value for node, value in G.nodes(data=name) if value is not None}
    for of_landmarks, shape in (False, (d + 1, d + 1)), (True, (d,)):
        nodes = [node for node in given if (index[node] >= pose_count) == of_landmarks]
        if not nodes:
            continue
        for node in nodes:
            if _shape(given[node]) != shape:
                raise InputError(f"node {node!r}: give {name} as an array of shape {shape}")
        values = [given[node] for node in nodes]
        place = [f"node {node!r}" for node in nodes].__getitem__
        if of_landmarks:
            poses = as_points(values, len(nodes), d, name, place)
        else:
            poses = as_poses(values, len(nodes), d, name, place, reading.similarity)
        found.update(zip((index[node] for node in nodes), poses))
    return found


def _same(
    G: "nx.DiGraph", index: Mapping[Hashable, int], pose_count: int
) -> tuple[tuple[int, int], ...]:
    """The pairs of indices that the attribute `same_as` makes one pose."""
    pairs = [(node, other) for node, other in G.nodes(data="same_as") if other is not None]
    for node, other in pairs:
        if other not in G or max(index[node], index[other]) >= pose_count:
            raise InputError(f"node {node!r}: same_as={other!r} must join two poses of the graph")
    return tuple((index[node], index[other]) for node, other in pairs)
