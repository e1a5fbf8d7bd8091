"""Pose graphs from and to networkx."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from graphsync.errors import InputError
from graphsync.graphs.node_ids import Labels
from graphsync.problems.poses.graph.edges import WORLD, Edges, joined
from graphsync.problems.poses.graph.information import check_convention, columns
from graphsync.problems.poses.graph.kinds import Kind
from graphsync.problems.poses.graph.lie_group import freedom
from graphsync.problems.poses.graph.validation import (
    as_offsets,
    as_points,
    as_poses,
    both_kinds,
    floats,
    tell_of_singular_blocks,
    weighed,
)

if TYPE_CHECKING:
    import networkx as nx

# A source, or None for the world; a target; and the attributes of the measurement.
Row = tuple[Hashable, Hashable, Mapping[str, Any]]

# The dimension of a measurement of each shape, and whether it is a position.
SHAPES = {(3, 3): (2, False), (4, 4): (3, False), (2,): (2, True), (3,): (3, True)}


class Contents(NamedTuple):
    """The fields of a `PoseGraph` that a networkx graph can hold."""

    nodes: Labels
    pose_count: int
    edges: Edges
    weights: str
    fixed: dict[int, np.ndarray]
    same: tuple[tuple[int, int], ...]
    estimate: np.ndarray | None


def from_digraph(G: Any, weights: str | None, weight: str | None, measurement: str) -> Contents:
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
    convention = check_convention(G.graph.get("weights", "se-sync") if weights is None else weights)
    rows: list[Row] = [*G.edges(data=True), *_priors(G)]
    if not rows:
        raise InputError(f"the graph has {len(G)} nodes and no edges: add the measurements")
    groups, d = _groups(rows, measurement)
    nodes, pose_count = _poses_then_landmarks(G, rows, groups, d)
    index = {None: WORLD} | {node: number for number, node in enumerate(nodes)}
    tables = [
        _table([rows[k] for k in members], form, index, convention, weight, measurement)
        for form, members in groups.items()
    ]
    edges = joined(tables)
    if len(tables) > 1:
        edges = edges.take(np.argsort(np.concatenate(list(groups.values()))))
    tell_of_singular_blocks(edges)

    estimate = None
    if estimates := _node_poses(G, "estimate", index, pose_count, d):
        estimate = np.full((len(nodes), d + 1, d + 1), np.nan)
        estimate[list(estimates)] = list(estimates.values())
    same = [(node, other) for node, other in G.nodes(data="same_as") if other is not None]
    for node, other in same:
        if other not in G or max(index[node], index[other]) >= pose_count:
            raise InputError(f"node {node!r}: same_as={other!r} must join two poses of the graph")
    fixed = _node_poses(G, "fixed", index, pose_count, d)
    pairs = tuple((index[node], index[other]) for node, other in same)
    return Contents(nodes, pose_count, edges, convention, fixed, pairs, estimate)


def _place(row: Row) -> str:
    return f"the prior of node {row[1]!r}" if row[0] is None else f"edge {row[0]!r} → {row[1]!r}"


def _priors(G: Any) -> Iterator[Row]:
    for node, priors in G.nodes(data="prior"):
        if priors is not None:
            for prior in priors if isinstance(priors, list | tuple) else [priors]:
                if not isinstance(prior, Mapping):
                    raise InputError(
                        f"node {node!r}: give its prior as a dictionary with the attributes of an "
                        "edge, such as {'measurement': pose, 'weight': 100}, or a list of those"
                    )
                yield None, node, prior


def _shape(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, np.ndarray):
        return value.shape
    try:
        return None if value is None else np.shape(value)
    except ValueError:  # ragged
        return (len(value), -1)


def _groups(rows: list[Row], measurement: str) -> tuple[dict[tuple[Any, ...], list[int]], int]:
    """The rows that can be stacked together, by the form of their attributes; and the dimension."""
    groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
    for k, (source, _, attributes) in enumerate(rows):
        get = attributes.get
        shapes = _shape(get(measurement)), _shape(get("information")), _shape(get("offset"))
        weights = get("rotation_weight") is None, get("translation_weight") is None
        groups[(*shapes, source is None, *weights)].append(k)
    dimensions: dict[int, str] = {}
    for (shape, *_), members in groups.items():
        place = _place(rows[members[0]])
        if shape not in SHAPES:
            found = "is missing" if shape is None else f"has shape {shape}"
            raise InputError(
                f"{place}: the attribute {measurement!r} {found}. Give a homogeneous 3×3 or 4×4 "
                "pose, or the position of a landmark"
            )
        dimensions.setdefault(SHAPES[shape][0], place)
    if len(dimensions) > 1:
        raise InputError(
            f"{dimensions[2]} is 2D and {dimensions[3]} is 3D: give all measurements in one "
            "dimension"
        )
    return groups, next(iter(dimensions))


def _poses_then_landmarks(
    G: Any, rows: list[Row], groups: dict[tuple[Any, ...], list[int]], d: int
) -> tuple[tuple[Hashable, ...], int]:
    """A landmark is a node that an edge, or its own attribute, gives a position and no more."""
    landmarks = {
        node
        for name in ("estimate", "fixed")
        for node, value in G.nodes(data=name)
        if _shape(value) == (d,)
    }
    for (shape, _, _, prior, *_), members in groups.items():
        if len(shape) == 1 and not prior:
            landmarks.update(rows[k][1] for k in members)
    if landmarks:
        for (shape, _, offset, prior, *_), members in groups.items():
            target_is_pose = len(shape) == 2 or (prior and offset is not None)
            for k in members:
                for node in rows[k][: 2 if target_is_pose else 1]:
                    if node in landmarks:
                        raise InputError(both_kinds(_place(rows[k]), node))
    poses = [node for node in G if node not in landmarks]
    return (*poses, *(node for node in G if node in landmarks)), len(poses)


def _table(
    rows: list[Row],
    form: tuple[Any, ...],
    index: dict[Any, int],
    convention: str,
    weight: str | None,
    measurement: str,
) -> Edges:
    shape, information_shape, offset_shape, prior, *missing = form
    (d, positional), count = SHAPES[shape], len(rows)

    def place(row: int) -> str:
        return _place(rows[row])

    def column(name: Any, default: Any = None) -> np.ndarray:
        values = [attributes.get(name, default) for _, _, attributes in rows]
        try:
            return floats(values, name)
        except InputError:
            for row, value in enumerate(values):
                if _shape(value) != _shape(values[0]):
                    raise InputError(f"{place(row)}: give {name} as on the other edges") from None
                floats(value, f"{place(row)}: {name}")
            raise

    convert = as_points if positional else as_poses
    measured = convert(column(measurement), count, d, "measurement", place)
    information = None
    if information_shape is not None:
        if len(information_shape) != 2:
            raise InputError(f"{place(0)}: give information as a square matrix, translation first")
        information = column("information")
    fallback = column(weight, 1.0) if information is None else None
    kappa, tau = (
        fallback if absent else column(name)
        for name, absent in zip(("rotation_weight", "translation_weight"), missing)
    )
    offsets = None
    if offset_shape is not None:
        offsets = _offsets(column("offset"), d, prior, positional, place)
    ends = np.array([[index[row[end]] for row in rows] for end in (0, 1)], np.int64)
    given = (ends[0], ends[1]), measured, (kappa, tau), information
    edges = weighed(*given, convention, place, positional, offsets)
    if shape == (2,) and not prior and (polar := column("polar", False) != 0).any():
        return replace(edges, kind=np.where(polar, Kind.BEARING_RANGE, edges.kind).astype(np.uint8))
    return edges


def _offsets(given: np.ndarray, d: int, prior: bool, positional: bool, place: Any) -> Any:
    """A prior's sensor is on its target, a sighting's on its source, and an edge's on both."""
    count, both = len(given), not prior and not positional
    if both and given.shape[1:] == (2, d + 1, d + 1):
        ends = [as_poses(given[:, end], count, d, "offset", place) for end in (0, 1)]
        return np.stack(ends, axis=1)
    if given.shape[1:] not in ((d,), (d + 1, d + 1)):
        raise InputError(f"{place(0)}: give offset as the sensor's {d}D pose or position")
    offsets: Any = as_offsets(given, count, d, int(prior), place)
    if both:
        offsets[:, 1] = offsets[:, 0]
    return offsets


def _node_poses(
    G: Any, name: str, index: dict[Any, int], pose_count: int, d: int
) -> dict[int, np.ndarray]:
    """A node attribute that holds a pose, or for a landmark a position, by node number."""
    found: dict[int, np.ndarray] = {}
    given = [(node, value) for node, value in G.nodes(data=name) if value is not None]
    for landmark, shape, convert in ((False, (d + 1, d + 1), as_poses), (True, (d,), as_points)):
        nodes = [node for node, _ in given if (index[node] >= pose_count) == landmark]
        values = [G.nodes[node][name] for node in nodes]
        for node, value in zip(nodes, values):
            if _shape(value) != shape:
                raise InputError(f"node {node!r}: give {name} as an array of shape {shape}")
        if nodes:
            places = [f"node {node!r}" for node in nodes]
            poses = convert(values, len(nodes), d, name, places.__getitem__)
            found.update(zip((index[node] for node in nodes), poses))
    return found


def to_digraph(graph: Contents) -> "nx.MultiDiGraph":
    import networkx as nx

    nodes, d = graph.nodes, graph.edges.dimension
    G = nx.MultiDiGraph(weights=graph.weights)
    G.add_nodes_from(nodes)
    estimates = () if graph.estimate is None else enumerate(graph.estimate)
    for name, poses in (("estimate", estimates), ("fixed", graph.fixed.items())):
        for k, pose in poses:
            if not np.isnan(pose[0, 0]):
                G.nodes[nodes[k]][name] = (pose if k < graph.pose_count else pose[:d, d]).copy()
    for group in nx.connected_components(nx.Graph(graph.same)):
        for k in group - {first := min(group)}:
            G.nodes[nodes[k]]["same_as"] = nodes[first]
    ends = zip(graph.edges.source.tolist(), graph.edges.target.tolist())
    for (i, j), attributes in zip(ends, _attributes(graph.edges)):
        if i == WORLD:
            G.nodes[nodes[j]].setdefault("prior", []).append(attributes)
        else:
            G.add_edge(nodes[i], nodes[j], **attributes)
    return G


def _attributes(edges: Edges) -> Iterator[dict[str, Any]]:
    d, table = edges.dimension, columns(freedom(edges.dimension))
    kappa, tau = edges.rotation_weight.tolist(), edges.translation_weight.tolist()
    for e, (pose, positional) in enumerate(zip(edges.measurement, edges.positional)):
        attributes: dict[str, Any] = {"measurement": (pose[:d, d] if positional else pose).copy()}
        if not positional:
            attributes["rotation_weight"] = kappa[e]
        attributes["translation_weight"] = tau[e]
        if edges.information is not None and not np.isnan(edges.information[e, 0]):
            attributes["information"] = edges.information[e][table[:d, :d] if positional else table]
        if edges.offsets is not None and (edges.offsets[e] != np.eye(d + 1)).any():
            end = 1 if edges.source[e] == WORLD else 0 if positional else slice(None)
            attributes["offset"] = edges.offsets[e, end].copy()
        if edges.kind[e] == Kind.BEARING_RANGE:
            attributes["polar"] = True
        yield attributes
