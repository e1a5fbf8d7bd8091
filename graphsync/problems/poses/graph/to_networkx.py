"""Writing a pose graph as the attributes of a networkx graph, which `from_networkx` reads back."""

from typing import TYPE_CHECKING, Any

import numpy as np

from graphsync.problems.poses.graph.edges import WORLD, Edges
from graphsync.problems.poses.graph.from_networkx import Contents
from graphsync.problems.poses.graph.information import columns
from graphsync.problems.poses.graph.kinds import HAS_ROTATION, Kind

if TYPE_CHECKING:
    import networkx as nx


def to_digraph(graph: Contents) -> "nx.MultiDiGraph":
    """See `PoseGraph.to_networkx`."""
    import networkx as nx

    nodes = graph.nodes
    edges = graph.edges
    G = nx.MultiDiGraph(weights=graph.weights)
    if edges.similarity:
        G.graph["similarity"] = True
    G.add_nodes_from(nodes)
    estimates = {} if graph.estimate is None else dict(enumerate(graph.estimate))
    for name, poses in ("estimate", estimates), ("fixed", graph.fixed):
        for k, pose in poses.items():
            if not np.isnan(pose[0, 0]):
                G.nodes[nodes[k]][name] = (pose if k < graph.pose_count else pose[:-1, -1]).copy()
    for group in nx.connected_components(nx.Graph(graph.same)):
        first, *others = sorted(group)
        for k in others:
            G.nodes[nodes[k]]["same_as"] = nodes[first]
    ranges = edges.ranges().rows  # A range does not show whether its ends are poses or landmarks.
    for k in np.union1d(edges.source[ranges], edges.target[ranges]).tolist():
        G.nodes[nodes[k]]["landmark"] = k >= graph.pose_count
    for e, (i, j) in enumerate(zip(edges.source.tolist(), edges.target.tolist())):
        if i == WORLD:
            G.nodes[nodes[j]].setdefault("prior", []).append(_attributes(edges, e))
        else:
            G.add_edge(nodes[i], nodes[j], **_attributes(edges, e))
    return G


def _attributes(edges: Edges, e: int) -> dict[str, Any]:
    """The attributes that describe row e."""
    d = edges.dimension
    kind = edges.kind.item(e)
    attributes: dict[str, Any] = {}
    if edges.suspect is not None and edges.suspect[e]:
        attributes["suspect"] = True
    if edges.offsets is not None and (edges.offsets[e] != np.eye(d + 1)).any():
        if edges.source[e] == WORLD:
            attributes["offset"] = edges.offsets[e, 1].copy()
        elif HAS_ROTATION[kind] or kind == Kind.RANGE:
            attributes["offset"] = edges.offsets[e].copy()
        else:
            attributes["offset"] = edges.offsets[e, 0].copy()
    if kind == Kind.RANGE:
        attributes["measurement"] = edges.measurement.item(e, 0, d)
        attributes["translation_weight"] = edges.filled("information").item(e, 0)
        return attributes

    is_pose = HAS_ROTATION[kind]
    pose = edges.measurement[e]
    attributes["measurement"] = (pose if is_pose else pose[:d, d]).copy()
    if kind != Kind.SIMILARITY:
        if is_pose:
            attributes["rotation_weight"] = edges.rotation_weight.item(e)
        attributes["translation_weight"] = edges.translation_weight.item(e)
    if edges.information is not None and not np.isnan(edges.information[e, 0]):
        table = columns(edges.freedom)
        attributes["information"] = edges.information[e][table if is_pose else table[:d, :d]]
    if kind == Kind.BEARING_RANGE:
        attributes["polar"] = True
    return attributes
