"""Open3D's `PoseGraph` JSON. Matrices are listed by columns, and information has rotation first.

An edge's `transformation` takes the source's points to the target's frame, so it is the pose of
Open3D's source in the frame of its target. Here that edge runs from the target to the source.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from graphsync.errors import InputError, notice
from graphsync.io.poses.records.fields import whole_number
from graphsync.problems.poses.graph import information as info
from graphsync.problems.poses.graph.graph import PoseGraph
from graphsync.problems.poses.graph.odometry import odometry
from graphsync.problems.poses.graph.validation import (
    floats,
    rigid,
    tell_of_singular_blocks,
    weighed,
)
from graphsync.problems.poses.least_squares.residuals import on_angles
from graphsync.tables.limits import check_limit
from graphsync.tables.nested import parse_json

# The start of a JSON object or list, perhaps under a comment or a Markdown fence.
JSON = re.compile(rb'\s*((//|```).*\n\s*)?(\{\s*["}]|\[\s*[\[{])')
# Takes an information matrix from rotation first to translation first, and back.
SWAP = [3, 4, 5, 0, 1, 2]


def to_graph(name: str, text: bytes, convention: str) -> PoseGraph:
    """The graph in a JSON file. Its nodes are numbered from 0, in the order of the file."""
    content = parse_json(text, name)
    estimate = _poses(content, name)
    items = _items(content, "edges", name)
    check_limit("EDGES", len(items), name)

    def place(row: int) -> str:
        return f"{name}, edge {row}"

    tail, head = np.empty((2, len(items)), np.int64)
    for row, item in enumerate(items):
        for key, ends in ("source_node_id", head), ("target_node_id", tail):
            node = whole_number(str(item.get(key)), f"{place(row)}, {key}")
            if not 0 <= node < len(estimate):
                raise InputError(
                    f"{place(row)}: {key} is {node}. Give the position of a node, from 0 to "
                    f"{len(estimate) - 1}"
                )
            ends[row] = node
    poses = rigid(_matrices(items, "transformation", 4, place), "transformation", place)
    scale = info.angle_scale(3, convention)[info.columns(6)]
    with np.errstate(over="ignore"):
        information = _matrices(items, "information", 6, place)[:, SWAP][:, :, SWAP] * scale
    edges = weighed((tail, head), poses, (None, None), information, convention, place)
    tell_of_singular_blocks(edges)
    nodes = tuple(range(len(estimate)))
    certain = np.array([not item.get("uncertain") for item in items])
    return PoseGraph(nodes, len(nodes), edges, convention, estimate=estimate, certain=certain)


def read_nodes(name: str, text: bytes) -> np.ndarray:
    """The pose of each node."""
    return _poses(parse_json(text, name), name)


def _poses(content: Any, name: str) -> np.ndarray:
    def place(row: int) -> str:
        return f"{name}, node {row}"

    items = _items(content, "nodes", name)
    check_limit("NODES", len(items), name)
    return rigid(_matrices(items, "pose", 4, place), "pose", place)


def _items(content: Any, key: str, name: str) -> list[dict[str, Any]]:
    items = content.get(key) if isinstance(content, dict) else None
    if not (items and isinstance(items, list) and all(isinstance(item, dict) for item in items)):
        raise InputError(
            f"{name} is JSON with no list of {key}, so it is not Open3D's PoseGraph. Save the "
            "graph with its edges, by open3d.io.write_pose_graph or as g2o"
        )
    return items


def _matrices(items: list[dict[str, Any]], key: str, size: int, place: info.Place) -> np.ndarray:
    matrices = np.empty((len(items), size, size))
    for row, item in enumerate(items):
        entries = floats(item.get(key, []), f"{place(row)}: {key}")
        if entries.shape != (size * size,):
            raise InputError(f"{place(row)}: give {key} as one list of {size * size} numbers")
        matrices[row] = entries.reshape(size, size).T
    return matrices


def json_lines(graph: PoseGraph, poses: np.ndarray, rejected: np.ndarray) -> Iterator[str]:
    """The graph with these poses, and without its rejected edges, as Open3D would prune them."""
    edges = graph.edges
    count = len(graph.nodes)
    only_between_poses = not (edges.absolute | edges.positional).any() and graph.pose_count == count
    is_plain = edges.offsets is None and not graph.same and not graph.similarity
    if graph.dimension == 2 or not (only_between_poses and is_plain):
        raise InputError(
            "Open3D's JSON holds only 3D poses and the edges between them, with no priors, "
            "landmarks, ranges, scales or sensor offsets. Write this graph as .g2o, .tum or .kitti"
        )
    if graph.nodes != tuple(range(count)):
        notice("Open3D has no ids, so nodes are numbered from 0 in the graph's order")
    if graph.fixed:
        notice("Open3D's JSON cannot mark a pose as fixed; pass one as its reference_node")
    information = on_angles(edges, graph.weights)[:, info.columns(6)[SWAP][:, SWAP]]
    steps = odometry(graph)

    def described(kind: str, **fields: Any) -> dict[str, Any]:
        return {"class_name": kind, **fields, "version_major": 1, "version_minor": 0}

    kept = [
        described(
            "PoseGraphEdge",
            confidence=1.0,
            information=information[e].ravel().tolist(),
            source_node_id=int(edges.target[e]),
            target_node_id=int(edges.source[e]),
            transformation=edges.measurement[e].T.ravel().tolist(),
            uncertain=not steps[e],
        )
        for e in np.delete(np.arange(len(edges)), rejected)
    ]
    nodes = [described("PoseGraphNode", pose=pose.T.ravel().tolist()) for pose in poses]
    yield json.dumps(described("PoseGraph", edges=kept, nodes=nodes))
